//! Packs the built programs, their manuals and the files of `deploy/` into a Debian package and a tarball.
//!
//! Both hold the same tree: the package below `/usr`, and the tarball below a directory that stands for `/usr/local`.

mod debian;
pub mod licences;
mod tree;

use std::path::{Path, PathBuf};
use std::process::Command;
use std::{env, fs};

use anyhow::{Context, Result, ensure};

/// The programs that are shipped. The demo needs the last two.
pub const PROGRAMS: [&str; 4] = ["upf-agent", "smf-lite", "ran-sim", "upfront-demo"];

/// A file of the checkout.
pub fn source(path: &str) -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join("../../..").join(path)
}

/// What goes into the archives.
pub struct Packer {
    programs: PathBuf,
    /// The version in the archives' names and the package's metadata.
    pub version: String,
    /// The dependencies' licence texts.
    pub notices: String,
    /// Whether to strip the programs and compress the package, which takes time.
    pub is_small: bool,
}

impl Packer {
    /// Packs the [`PROGRAMS`] that are in this directory.
    pub fn new(programs: PathBuf) -> Self {
        Self { programs, version: env!("CARGO_PKG_VERSION").into(), notices: String::new(), is_small: true }
    }

    /// Writes the tarball into `out`, and returns its path.
    pub fn tarball(&self, out: &Path) -> Result<PathBuf> {
        let name = format!("upfront-{}-linux-{}", self.version, env::consts::ARCH);
        let (stage, archive) = (tempfile::tempdir()?, out.join(format!("{name}.tar.gz")));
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
        let (deb, tarball, sums) = (self.deb(out)?, self.tarball(out)?, out.join("SHA256SUMS"));
        let names = [&deb, &tarball].into_iter().filter_map(|path| path.file_name());
        fs::write(&sums, output(Command::new("sha256sum").current_dir(out).args(names))?)?;
        Ok([deb, tarball, sums])
    }
}

/// Runs a command to its end and returns what it printed.
pub fn output(command: &mut Command) -> Result<String> {
    let name = command.get_program().display().to_string();
    let output = command.output().with_context(|| format!("cannot start {name}"))?;
    let [stdout, stderr] = [&output.stdout, &output.stderr].map(|bytes| String::from_utf8_lossy(bytes));
    ensure!(output.status.success(), "{name} failed ({}): {}{}", output.status, stdout, stderr.trim_end());
    Ok(stdout.into_owned())
}
