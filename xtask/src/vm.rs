//! `cargo xtask test --vm`: runs the test that boots Debian's kernel with the package.

use std::env;

use anyhow::Result;

use crate::guest::{self, Flavour};
use crate::setup;
use crate::shell::{self, cargo};

const TOOLS: &[setup::Package] = &[("kmod", "modinfo"), ("systemd", "systemctl")];

/// Runs the test, which reads `UPFRONT_VM_DIR`.
pub fn run() -> Result<()> {
    shell::require_root("make network namespaces for the virtual machine")?;
    setup::packages(&[setup::LAB, TOOLS, crate::dist::TOOLS].concat())?;
    setup::toolchain()?;
    let kernel = guest::kernel(Flavour::Generic)?;
    let inherited = env::var_os("PATH").unwrap_or_default();
    let path = env::join_paths(env::split_paths(&inherited).chain(guest::emulator()?))?;

    // The same selection as for the other tests, so that each finds the other's build.
    shell::run(&mut cargo(["build", "--workspace", "--all-targets"]))?;
    let mut test = cargo(["test", "--workspace", "--test", "vm", "--config", &crate::test::runner()?]);
    shell::run(test.args(["--", "--ignored", "--nocapture"]).env("UPFRONT_VM_DIR", kernel).env("PATH", path))
}
