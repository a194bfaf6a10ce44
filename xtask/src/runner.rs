//! Starts the test binaries for cargo, so that only those that need root get it.

use std::ffi::OsString;
use std::path::PathBuf;
use std::process::Command;
use std::{env, fs};

use anyhow::{Context, Result};

use crate::shell;

/// The hidden subcommand through which cargo starts each test binary.
pub const SUBCOMMAND: &str = "run-test-binary";

/// The setting that makes cargo start each test binary through [`run_binary`].
pub fn setting() -> Result<String> {
    let xtask = env::current_exe().context("cannot find the running executable")?;
    // A build replaces this executable when it enables more features of a dependency.
    let xtask = xtask.to_string_lossy().trim_end_matches(" (deleted)").to_owned();
    Ok(format!("target.'cfg(target_os = \"linux\")'.runner = [{xtask:?}, {SUBCOMMAND:?}]"))
}

/// Starts one test binary: as root if its package uses the lab, otherwise as the user.
pub fn run_binary(args: &[OsString]) -> Result<()> {
    let (binary, args) = args.split_first().context("no test binary was named")?;
    let package = PathBuf::from(env::var_os("CARGO_MANIFEST_DIR").context("only cargo calls this command")?);
    let manifest = fs::read_to_string(package.join("Cargo.toml")).context("cannot read the package's manifest")?;
    let mut command = if uses_lab(&manifest) { shell::as_root(binary) } else { Command::new(binary) };
    // These tests mostly wait for timers, and those that need every CPU take turns by themselves.
    if package.ends_with("tests") && !args.iter().any(|arg| arg.to_string_lossy().starts_with("--test-threads")) {
        command.args(env::var_os("RUST_TEST_THREADS").is_none().then_some("--test-threads=6"));
    }
    shell::exec(command.args(args))
}

fn uses_lab(manifest: &str) -> bool {
    manifest.lines().any(|line| line == "name = \"lab\"" || line.split([' ', '.', '=']).next() == Some("lab"))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_packages_that_use_the_lab_get_root() {
        assert!(uses_lab(include_str!("../../crates/tools/lab/Cargo.toml")));
        assert!(uses_lab("[dev-dependencies]\nlab = { path = \"../lab\" }\n"));
        assert!(uses_lab("[dependencies]\nlab.path = \"../lab\"\n"));
        assert!(!uses_lab("description = \"no lab here\"\n[dependencies]\nlabels = \"1\"\n"));
    }
}
