//! `cargo xtask test`: formatting, lints, the tests, the checks on Linux 6.1, and a list of what was left out.

use std::ffi::OsString;
use std::time::Instant;

use anyhow::{Result, ensure};

use crate::guest::Unavailable;
use crate::shell::{self, cargo, step, workspace};
use crate::{runner, setup, validators, verifier, vm};

/// Crates that stand outside the workspace.
const XDP_PROGRAM: &str = "upf-ebpf";
const FUZZ_TARGETS: &str = "fuzz";

/// The test that is ignored unless it is given TRex's client library.
const TREX_TEST: &str = "trex::trex_builds_every_sessions_packets_in_the_right_ratio";

/// What a run has left out, each with its reason.
type Skipped = Vec<String>;

type Check<'a> = (&'static str, &'a dyn Fn(&mut Skipped) -> Result<()>);

/// Runs every check, also after one has failed; `filters` go to the test binaries.
pub fn run(filters: &[OsString]) -> Result<()> {
    shell::require_root("run the tests that make network namespaces and load the XDP program")?;
    everything_needed()?;
    let checks: [Check; 5] = [
        ("rustfmt", &|_| formatting()),
        ("clippy", &|_| lints()),
        ("tests", &|skipped| tests(filters, skipped)),
        ("Linux 6.1's verifier", &|_| oldest_verifier(filters)),
        ("the package on Linux 6.1", &|skipped| oldest_kernel(filters, skipped)),
    ];

    let mut summary = Vec::new();
    let mut failed = Vec::new();
    let mut skipped = Skipped::new();
    for (index, (name, check)) in checks.iter().enumerate() {
        step(format!("[{}/{}] {name}", index + 1, checks.len()));
        let started = Instant::now();
        let verdict = match check(&mut skipped) {
            Ok(()) => "passed",
            Err(error) if error.is::<Unavailable>() => {
                skipped.push(format!("{name}: {error}"));
                "skipped"
            }
            Err(error) => {
                eprintln!("error: {error:#}");
                failed.push(*name);
                "FAILED"
            }
        };
        summary.push(format!("{name} {verdict} in {} s", started.elapsed().as_secs()));
    }

    skipped.iter().for_each(|what| step(format!("Skipped {what}")));
    step(summary.join(", "));
    ensure!(failed.is_empty(), "failed: {}", failed.join(", "));
    Ok(())
}

/// Installs everything that building, the demo and the tests need.
pub fn everything_needed() -> Result<()> {
    setup::packages(&[setup::LAB, setup::TESTS, crate::dist::TOOLS].concat())?;
    validators::install()?;
    setup::linters(&setup::toolchain()?)?;
    step("The eBPF toolchain and the system packages are in place");
    Ok(())
}

fn formatting() -> Result<()> {
    shell::run(&mut cargo(["fmt", "--all", "--check"]))?;
    for dir in [XDP_PROGRAM, FUZZ_TARGETS] {
        shell::run(&mut cargo(["fmt", "--all", "--check", "--manifest-path", &format!("{dir}/Cargo.toml")]))?;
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

fn tests(filters: &[OsString], skipped: &mut Skipped) -> Result<()> {
    // End-to-end tests start the binaries of other packages, which `cargo test` alone does not build.
    shell::run(&mut cargo(["build", "--workspace", "--all-targets"]))?;
    let runner = runner::setting()?;
    let mut test = cargo(["test", "--workspace", "--no-fail-fast", "--config", &runner, "--"]);
    let outcome = shell::run_reading(test.args(filters), |line| {
        println!("{line}");
        skipped.extend(ignored_test(line));
    });

    let trex_entry = skipped.iter().position(|entry| entry.starts_with(TREX_TEST));
    if let Some(index) = trex_entry
        && let Some(python) = validators::trex_python()?
    {
        skipped.remove(index);
        let mut test = cargo(["test", "--workspace", "--test", "load", "--", "--ignored", "--exact", TREX_TEST]);
        shell::run(test.env("UPFRONT_TREX_PYTHON", python))?;
    }
    outcome
}

/// The name and the reason, if this line of a test binary's output is about an ignored test.
fn ignored_test(line: &str) -> Option<String> {
    let (name, reason) = line.strip_prefix("test ")?.split_once(" ... ignored")?;
    Some(format!("{name}: {}", reason.strip_prefix(", ").unwrap_or("no reason is given")))
}

fn oldest_verifier(filters: &[OsString]) -> Result<()> {
    ensure!(filters.is_empty(), Unavailable("a filter chose the tests; `cargo xtask verify` runs this by itself"));
    verifier::check(&shell::target_dir()?.join("debug/upf-agent"))
}

fn oldest_kernel(filters: &[OsString], skipped: &mut Skipped) -> Result<()> {
    // The run of the other tests has listed this one as ignored.
    skipped.retain(|entry| !entry.starts_with(vm::TEST));
    ensure!(filters.is_empty(), Unavailable("a filter chose the tests; `cargo xtask test --vm` runs this by itself"));
    vm::run()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_ignored_test_is_listed_with_its_reason() {
        assert_eq!(ignored_test("test vm::boots ... ignored, needs QEMU").unwrap(), "vm::boots: needs QEMU");
        assert_eq!(ignored_test("test bare ... ignored").unwrap(), "bare: no reason is given");
        assert_eq!(ignored_test("test an_ignored_ie ... ok"), None);
        assert_eq!(ignored_test("test result: ok. 3 passed; 0 failed; 1 ignored"), None);
    }
}
