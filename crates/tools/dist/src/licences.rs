//! The dependencies' licences: whether they are acceptable, and the texts that must travel with the programs.

use std::collections::{BTreeMap, BTreeSet};
use std::path::{Path, PathBuf};
use std::process::Command;
use std::{env, fs};

use anyhow::{Context, Result, ensure};
use serde_json::Value;

use crate::checkout::{PROGRAMS, output, source};

/// Licences that ask no more of those who ship Upfront than to keep a notice.
const ALLOWED: [&str; 10] = [
    "0BSD",
    "Apache-2.0",
    "BSD-2-Clause",
    "BSD-3-Clause",
    "BSL-1.0",
    "CDLA-Permissive-2.0",
    "ISC",
    "MIT",
    "Unicode-3.0",
    "Zlib",
];

/// A crate that is not the project's own.
pub struct Dependency {
    /// Its name and version.
    pub name: String,
    /// Its SPDX expression, which is empty if it declares none.
    pub licence: String,
    /// Whether it is needed to build what is shipped, and not only for tests.
    pub is_shipped: bool,
    dir: PathBuf,
}

/// Whether an SPDX expression can be met with allowed licences alone.
pub fn is_allowed(licence: &str) -> bool {
    // Older crates write "MIT/Apache-2.0".
    spdx::Expression::parse_mode(licence, spdx::ParseMode::LAX)
        .is_ok_and(|it| it.evaluate(|wanted| wanted.license.id().is_some_and(|id| ALLOWED.contains(&id.name))))
}

fn list(value: &Value) -> impl Iterator<Item = &Value> {
    value.as_array().into_iter().flatten()
}

fn dependencies_of(manifest: &str, shipped: &[&str]) -> Result<Vec<Dependency>> {
    let mut cargo = Command::new(env::var_os("CARGO").unwrap_or_else(|| "cargo".into()));
    cargo.args(["metadata", "--format-version=1", "--filter-platform=host-tuple", "--manifest-path"]);
    let metadata: Value = serde_json::from_str(&output(cargo.arg(source(manifest)))?)?;
    let text = |value: &Value| value.as_str().unwrap_or_default().to_owned();
    let roots = list(&metadata["packages"]).filter(|it| shipped.iter().any(|name| it["name"] == *name));
    let (mut pending, mut reached): (Vec<_>, _) = (roots.map(|it| &it["id"]).collect(), BTreeSet::new());
    while let Some(id) = pending.pop() {
        if reached.insert(text(id)) {
            let node =
                list(&metadata["resolve"]["nodes"]).find(|node| node["id"] == *id).context("a crate is unresolved")?;
            let is_built = |edge: &&Value| list(&edge["dep_kinds"]).any(|it| it["kind"] != "dev");
            pending.extend(list(&node["deps"]).filter(is_built).map(|edge| &edge["pkg"]));
        }
    }
    let foreign = list(&metadata["packages"]).filter(|it| !it["source"].is_null());
    let dependency = |it: &Value| Dependency {
        name: format!("{} {}", text(&it["name"]), text(&it["version"])),
        licence: text(&it["license"]),
        is_shipped: reached.contains(&text(&it["id"])),
        dir: Path::new(&text(&it["manifest_path"])).with_file_name(""),
    };
    Ok(foreign.map(dependency).collect())
}

/// The dependencies of the workspace and of the XDP program. Fails if one has a licence that is not allowed.
pub fn check() -> Result<Vec<Dependency>> {
    let mut all = dependencies_of("Cargo.toml", &PROGRAMS)?;
    all.extend(dependencies_of("upf-ebpf/Cargo.toml", &["upf-ebpf"])?);
    let refused = all.iter().filter(|it| !is_allowed(&it.licence)).map(|it| format!("{} ({:?})", it.name, it.licence));
    let refused: Vec<_> = refused.collect();
    ensure!(refused.is_empty(), "these dependencies have a licence that is not allowed: {}", refused.join(", "));
    Ok(all)
}

/// The shipped dependencies, and each of their distinct licence texts once.
pub fn notices() -> Result<String> {
    let (mut names, mut texts) = (BTreeSet::new(), BTreeMap::<String, BTreeSet<String>>::new());
    for dependency in check()?.into_iter().filter(|it| it.is_shipped) {
        names.insert(format!("{}: {}\n", dependency.name, dependency.licence));
        for entry in fs::read_dir(&dependency.dir)? {
            let entry = entry?;
            let name = entry.file_name().to_string_lossy().to_uppercase();
            if ["LICEN", "COPYING", "COPYRIGHT", "NOTICE"].iter().any(|it| name.starts_with(it))
                && entry.path().is_file()
            {
                let text = String::from_utf8_lossy(&fs::read(entry.path())?).trim().replace("\r\n", "\n");
                texts.entry(text).or_default().insert(dependency.name.clone());
            }
        }
    }
    let mut notices = format!("The programs are built with these crates:\n\n{}", String::from_iter(names));
    for (text, users) in texts {
        notices += &format!("\n==== {}\n\n{text}\n", Vec::from_iter(users).join(", "));
    }
    Ok(notices)
}
