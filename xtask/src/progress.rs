//! A build that shows how far along it is, also where cargo draws no bar.

use std::collections::HashSet;
use std::io::{IsTerminal, stderr};
use std::time::{Duration, Instant};

use anyhow::Result;

use crate::shell::{self, cargo, step};

const INTERVAL: Duration = Duration::from_secs(15);

/// Builds the binaries of `packages`.
pub fn build(profile: &str, packages: &[&str]) -> Result<()> {
    let selection: Vec<&str> = packages.iter().flat_map(|&package| ["--package", package]).collect();
    let mut build = cargo(["build", "--profile", profile]);
    build.args(&selection);
    if stderr().is_terminal() {
        return shell::run(&mut build);
    }

    let tree = ["tree", "--edges", "normal,build", "--prefix", "none", "--format", "{p}"];
    let total = count_crates(&shell::output(cargo(tree).args(&selection)).unwrap_or_default());
    let started = Instant::now();
    let mut reported = started;
    let mut built = HashSet::new();
    shell::run_reading(build.arg("--message-format=json-render-diagnostics"), |message| {
        built.extend(finished_package(message).map(str::to_owned));
        if reported.elapsed() >= INTERVAL {
            reported = Instant::now();
            step(format!("{} of {total} crates are built, after {} s", built.len(), started.elapsed().as_secs()));
        }
    })
}

/// The number of different crates in the output of `cargo tree`.
fn count_crates(tree: &str) -> usize {
    tree.lines().map(|line| line.trim_end_matches(" (*)")).filter(|line| !line.is_empty()).collect::<HashSet<_>>().len()
}

/// The package, if this message of cargo's says that more of it than its build script is compiled.
fn finished_package(message: &str) -> Option<&str> {
    let rest = message.strip_prefix(r#"{"reason":"compiler-artifact","package_id":""#)?;
    rest.split('"').next().filter(|_| !rest.contains(r#""kind":["custom-build"]"#))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn cargos_tree_and_its_build_messages_count_the_same_crates() {
        let scratch = std::env::temp_dir().join(format!("upfront-progress-{}", std::process::id()));
        let selection = ["--offline", "--package", "ebpf-build"];
        let tree = shell::output(cargo(["tree", "--prefix", "none", "--format", "{p}"]).args(selection)).unwrap();
        let mut check = cargo(["check", "--message-format=json-render-diagnostics", "--target-dir"]);
        let messages = shell::output(check.arg(&scratch).args(selection)).unwrap();
        std::fs::remove_dir_all(scratch).unwrap();

        let built: HashSet<_> = messages.lines().filter_map(finished_package).collect();
        assert!(built.iter().any(|package| package.contains("ebpf-build")), "{messages}");
        assert_eq!(count_crates(&tree), built.len());
    }
}
