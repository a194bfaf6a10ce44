//! `cargo xtask demo`: builds the product and hands over to its demo runner.

use std::ffi::OsString;
use std::process::Command;

use anyhow::Result;

use crate::setup;
use crate::shell::{self, cargo, step};

const RUNNER: &str = "upfront-demo";

/// Runs the demo with the user's arguments.
pub fn run(args: &[OsString]) -> Result<()> {
    let runner = shell::target_dir()?.join("release").join(RUNNER);
    if args.iter().any(|arg| arg == "--help" || arg == "-h") {
        shell::run(&mut cargo(["build", "--release", "--package", RUNNER]))?;
        return shell::exec(Command::new(runner).args(args));
    }
    shell::require_root("make network namespaces and load the XDP program")?;
    setup::packages(setup::LAB)?;
    setup::toolchain()?;
    step("Building the product (several minutes the first time)");
    shell::run(&mut cargo(["build", "--release"]))?;
    step("Starting the demo");
    shell::exec(shell::as_root(runner).args(args))
}
