//! `cargo xtask test --vm`: fetches Debian's kernel, without installing it, and runs the test that boots it.

use std::path::{Path, PathBuf};
use std::process::Command;
use std::{env, fs};

use anyhow::{Context, Result, ensure};

use crate::setup;
use crate::shell::{self, cargo, output, step};

const KERNEL: &str = "linux-image-amd64";
const TOOLS: &[setup::Package] =
    &[("qemu-system-x86", "qemu-system-x86_64"), ("kmod", "modinfo"), ("systemd", "systemctl")];

/// Runs the test, which reads `UPFRONT_VM_DIR`.
pub fn run() -> Result<()> {
    ensure!(env::consts::ARCH == "x86_64", "the guest runs this machine's programs, and is set up only for x86-64");
    shell::require_root("make network namespaces for the virtual machine")?;
    setup::packages(&[setup::LAB, TOOLS, crate::dist::TOOLS].concat())?;
    setup::toolchain()?;
    let dir = unpack(&shell::target_dir()?.join("vm"))?;
    // The same selection as for the other tests, so that each finds the other's build.
    shell::run(&mut cargo(["build", "--workspace", "--all-targets"]))?;
    let mut test = cargo(["test", "--workspace", "--test", "vm", "--config", &crate::test::runner()?]);
    shell::run(test.args(["--", "--ignored", "--nocapture"]).env("UPFRONT_VM_DIR", dir))
}

/// The directory that holds the files of the kernel's package and of a static BusyBox.
fn unpack(base: &Path) -> Result<PathBuf> {
    let own =
        env::var_os("UPFRONT_VM_KERNEL").map(fs::canonicalize).transpose().context("cannot find UPFRONT_VM_KERNEL")?;
    let dir = base.join(own.as_deref().and_then(Path::file_stem).unwrap_or("debian-6.1".as_ref()));
    if dir.exists() {
        return Ok(dir);
    }
    setup::apt_update()?;
    let work = base.join("download");
    let _ = fs::remove_dir_all(&work);
    fs::create_dir_all(&work).with_context(|| format!("cannot create {}", work.display()))?;
    let mut wanted = vec!["busybox-static".to_owned()];
    if own.is_none() {
        let depends = output(Command::new("apt-cache").args(["depends", KERNEL])).unwrap_or_default();
        let image = depends.split_whitespace().find(|word| word.starts_with("linux-image-6.1."));
        wanted.push(
            image
                .context("apt offers no Linux 6.1 here: set UPFRONT_VM_KERNEL to Debian 12's linux-image-6.1.*.deb")?
                .into(),
        );
    }
    step(format!("Unpacking {} into {}; nothing is installed", wanted.join(" and "), dir.display()));
    shell::run(Command::new("apt-get").current_dir(&work).args(["download", "-q"]).args(wanted))?;
    let downloaded = fs::read_dir(&work)?.map(|entry| Ok(entry?.path())).collect::<Result<Vec<_>>>()?;
    for package in downloaded.into_iter().chain(own) {
        shell::run(Command::new("dpkg-deb").arg("--extract").arg(package).arg(work.join("files")))?;
    }
    fs::rename(work.join("files"), &dir)?;
    fs::remove_dir_all(work)?;
    Ok(dir)
}
