//! `cargo xtask dist`: builds the product and packs it.

use std::process::Command;

use anyhow::Result;

use crate::setup::{self, Package};
use crate::shell::{self, cargo, step};

const PACKER: &str = "upfront-dist";

/// What packing needs.
pub const TOOLS: &[Package] = &[("dpkg", "dpkg-deb"), ("binutils", "readelf")];

/// Writes the package and the tarball to `target/dist`.
pub fn run() -> Result<()> {
    setup::packages(TOOLS)?;
    setup::toolchain()?;
    step("Building the product (several minutes the first time)");
    shell::run(&mut cargo(["build", "--release"]))?;
    step("Packing");
    let target = shell::target_dir()?;
    let release = target.join("release");
    shell::run(Command::new(release.join(PACKER)).arg(&release).arg(target.join("dist")))
}
