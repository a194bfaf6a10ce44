//! `cargo xtask test`: formatting, lints and every test.

use std::ffi::OsString;
use std::path::PathBuf;
use std::process::Command;
use std::time::Instant;
use std::{env, fs};

use anyhow::{Context, Result, ensure};

use crate::setup;
use crate::shell::{self, cargo, step, workspace};

/// The hidden subcommand through which cargo starts each test binary.
pub const RUNNER: &str = "run-test-binary";

/// Crates that stand outside the workspace.
const XDP_PROGRAM: &str = "upf-ebpf";
const FUZZ_TARGETS: &str = "fuzz";

/// Runs every check, also after one has failed; `filters` go to the test binaries.
pub fn run(filters: &[OsString]) -> Result<()> {
    shell::require_root("run the tests that make network namespaces and load the XDP program")?;
    setup::everything()?;
    let checks: [(&str, &dyn Fn() -> Result<()>); 3] =
        [("rustfmt", &formatting), ("clippy", &lints), ("tests", &|| tests(filters))];
    let mut summary = Vec::new();
    let mut failed = Vec::new();
    for (index, (name, check)) in checks.iter().enumerate() {
        step(format!("[{}/{}] {name}", index + 1, checks.len()));
        let started = Instant::now();
        let outcome = check().inspect_err(|error| eprintln!("error: {error:#}"));
        let verdict = if outcome.is_ok() { "passed" } else { "FAILED" };
        summary.push(format!("{name} {verdict} in {} s", started.elapsed().as_secs()));
        failed.extend(outcome.err().map(|_| *name));
    }
    step(summary.join(", "));
    ensure!(failed.is_empty(), "failed: {}", failed.join(", "));
    Ok(())
}

fn formatting() -> Result<()> {
    shell::run(&mut cargo(["fmt", "--all", "--check"]))?;
    for dir in [XDP_PROGRAM, FUZZ_TARGETS] {
        shell::run(&mut cargo(["fmt", "--check", "--manifest-path", &format!("{dir}/Cargo.toml")]))?;
    }
    Ok(())
}

fn lints() -> Result<()> {
    let deny = ["--all-targets", "--", "-D", "warnings"];
    let target_dir = shell::target_dir()?;
    ebpf_build::clippy(&workspace().join(XDP_PROGRAM), &target_dir)?;
    shell::run(cargo(["clippy", "--workspace"]).args(deny))?;
    let manifest = format!("{FUZZ_TARGETS}/Cargo.toml");
    shell::run(cargo(["clippy", "--manifest-path", &manifest, "--target-dir"]).arg(target_dir).args(deny))
}

fn tests(filters: &[OsString]) -> Result<()> {
    // End-to-end tests start the binaries of other packages, which `cargo test` alone does not build.
    shell::run(&mut cargo(["build", "--workspace", "--all-targets"]))?;
    let runner = runner()?;
    shell::run(cargo(["test", "--workspace", "--no-fail-fast", "--config", &runner, "--"]).args(filters))
}

/// The setting that makes cargo start each test binary through [`run_binary`].
pub fn runner() -> Result<String> {
    let xtask = env::current_exe().context("cannot find the running executable")?;
    // A build replaces this executable when it enables more features of a dependency.
    let xtask = xtask.to_string_lossy().trim_end_matches(" (deleted)").to_owned();
    Ok(format!("target.'cfg(target_os = \"linux\")'.runner = [{xtask:?}, {RUNNER:?}]"))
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
