//! Packs the built programs, their manuals and the files of `deploy/` into a Debian package and a tarball.
//!
//! Both hold the same tree: the package below `/usr`, and the tarball below a directory that stands for `/usr/local`.

mod checkout;
mod debian;
pub mod licences;
mod packer;
mod tree;

use std::path::{Path, PathBuf};
use std::process::Command;
use std::{env, fs};

use anyhow::{Context, Result};

pub use checkout::{PROGRAMS, output, source};
pub use packer::Packer;

impl Packer {
    /// Writes the tarball into `out`, and returns its path.
    pub fn tarball(&self, out: &Path) -> Result<PathBuf> {
        let name = format!("upfront-{}-linux-{}", self.version, env::consts::ARCH);
        let stage = tempfile::tempdir()?;
        let archive = out.join(format!("{name}.tar.gz"));
        tree::write(self, &stage.path().join(&name))?;
        // Only below /usr does zsh look into the directory for vendors.
        let zsh = stage.path().join(&name).join("share/zsh");
        fs::rename(zsh.join("vendor-completions"), zsh.join("site-functions"))?;
        // Without entries for directories, unpacking leaves those of /usr/local as they are.
        let files = tree::files(stage.path())?;
        let gzip = if self.is_small { "gzip -9n" } else { "gzip -1n" };
        let mut tar = Command::new("tar");
        tar.args(["--create", "--owner=root:0", "--group=root:0", "--use-compress-program", gzip, "--file"]);
        output(tar.arg(&archive).arg("-C").arg(stage.path()).args(files))?;
        Ok(archive)
    }

    /// Writes both archives and `SHA256SUMS` into `out`, in place of an earlier release, and returns their paths.
    pub fn release(&self, out: &Path) -> Result<[PathBuf; 3]> {
        fs::create_dir_all(out).with_context(|| format!("cannot create {}", out.display()))?;
        for file in tree::files(out)? {
            let name = file.to_string_lossy();
            if name.starts_with("upfront") && (name.ends_with(".deb") || name.ends_with(".tar.gz")) {
                fs::remove_file(out.join(&file))?;
            }
        }
        let deb = self.deb(out)?;
        let tarball = self.tarball(out)?;
        let sums = out.join("SHA256SUMS");
        let names = [&deb, &tarball].into_iter().filter_map(|path| path.file_name());
        fs::write(&sums, output(Command::new("sha256sum").current_dir(out).args(names))?)?;
        Ok([deb, tarball, sums])
    }
}
