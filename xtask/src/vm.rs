//! `cargo xtask test --vm`: runs the test that boots Debian's kernel with the package.

use std::env;

use anyhow::Result;

use crate::guest::{self, Flavour};
use crate::shell::{self, cargo};
use crate::{runner, setup};

/// The name of the test, which is ignored in an ordinary run.
pub const TEST: &str = "the_package_forwards_and_upgrades_without_loss_on_the_oldest_kernel";

const TOOLS: &[setup::Package] = &[("kmod", "modinfo"), ("systemd", "systemctl")];

/// Runs the test, which reads `UPFRONT_VM_DIR`.
pub fn run() -> Result<()> {
    shell::require_root("make network namespaces for the virtual machine")?;
    let kernel = guest::kernel(Flavour::Generic)?;
    setup::packages(&[setup::LAB, TOOLS, crate::dist::TOOLS].concat())?;
    setup::toolchain()?;
    let inherited = env::var_os("PATH").unwrap_or_default();
    let path = env::join_paths(env::split_paths(&inherited).chain(guest::emulator()?))?;

    // The same selection as for the other tests, so that each finds the other's build.
    shell::run(&mut cargo(["build", "--workspace", "--all-targets"]))?;
    let mut test = cargo(["test", "--workspace", "--test", "vm", "--config", &runner::setting()?]);
    shell::run(test.args(["--", "--ignored", "--nocapture"]).env("UPFRONT_VM_DIR", kernel).env("PATH", path))
}
