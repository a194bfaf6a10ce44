//! Builds a Rust crate for the eBPF target, from a build script or from `xtask`.
//!
//! The crate stands outside the workspace, with its own lock file and profile, and has one binary, `upf-ebpf`.

mod toolchain;

use std::path::{Path, PathBuf};
use std::process::{Command, ExitStatus, Stdio};
use std::{env, fmt, fs, io};

pub use toolchain::{Compiler, LINKER_VERSION, PINNED_RUST, find_linker};

const TARGET: &str = "bpfel-unknown-none";
const BINARY: &str = "upf-ebpf";

/// Why the eBPF object could not be built.
#[non_exhaustive]
pub enum Error {
    /// No Rust compiler on this machine has `core`, or its source, for the eBPF target.
    NoCompiler,
    /// `bpf-linker` is missing or does not start.
    NoLinker,
    /// Cargo ran and failed; its diagnostics are on standard error.
    Cargo(ExitStatus),
    /// A program could not be started, or a file could not be read or written.
    Io {
        /// What was being done.
        action: String,
        /// What the system answered.
        source: io::Error,
    },
}

impl fmt::Display for Error {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::NoCompiler => write!(f, "no Rust compiler for eBPF is installed: run `cargo xtask setup`"),
            Self::NoLinker => write!(f, "bpf-linker is not installed: run `cargo xtask setup`"),
            Self::Cargo(status) => write!(f, "cargo failed on the XDP program ({status})"),
            Self::Io { action, source } => write!(f, "cannot {action}: {source}"),
        }
    }
}

// A build script's `main` prints its error with `Debug`, and the reader needs the fixing command.
impl fmt::Debug for Error {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(self, f)
    }
}

impl std::error::Error for Error {}

fn io_error(action: impl Into<String>) -> impl FnOnce(io::Error) -> Error {
    move |source| Error::Io { action: action.into(), source }
}

/// Builds the crate at `crate_dir` and returns the path of the object, which is in `out_dir`.
///
/// In a build script it also tells cargo which files the object depends on.
pub fn build(crate_dir: &Path, out_dir: &Path) -> Result<PathBuf, Error> {
    let crate_dir = fs::canonicalize(crate_dir).map_err(io_error(format!("open {}", crate_dir.display())))?;
    let target_dir = target_dir(out_dir)?;
    let compiler = Compiler::find().ok_or(Error::NoCompiler)?;
    run(compiler.cargo("build"), &crate_dir, &target_dir)?;

    let built = target_dir.join(TARGET).join("release").join(BINARY);
    let object = out_dir.join(BINARY);
    fs::copy(&built, &object).map_err(io_error(format!("copy {}", built.display())))?;
    if env::var_os("OUT_DIR").is_some() {
        let dep_info = fs::read_to_string(built.with_extension("d")).map_err(io_error("read the dependency list"))?;
        let manifests = ["Cargo.toml", "Cargo.lock"].map(|name| crate_dir.join(name));
        for input in sources(&dep_info).into_iter().chain(manifests) {
            println!("cargo::rerun-if-changed={}", input.display());
        }
    }
    Ok(object)
}

/// Runs clippy on the crate at `crate_dir`, with warnings denied.
pub fn clippy(crate_dir: &Path, out_dir: &Path) -> Result<(), Error> {
    let mut cargo = Compiler::find().ok_or(Error::NoCompiler)?.cargo("clippy");
    cargo.args(["--", "-D", "warnings"]);
    run(cargo, crate_dir, &target_dir(out_dir)?)
}

/// Every profile of the host build gets the same object, so all share one directory under cargo's own.
fn target_dir(out_dir: &Path) -> Result<PathBuf, Error> {
    fs::create_dir_all(out_dir).map_err(io_error(format!("create {}", out_dir.display())))?;
    let out_dir = fs::canonicalize(out_dir).map_err(io_error(format!("open {}", out_dir.display())))?;
    let tagged = |dir: &&Path| fs::read_to_string(dir.join("CACHEDIR.TAG")).is_ok_and(|tag| tag.contains("by cargo"));
    let root = out_dir.ancestors().find(tagged);
    Ok(root.unwrap_or(&out_dir).join("ebpf"))
}

fn run(mut cargo: Command, crate_dir: &Path, target_dir: &Path) -> Result<(), Error> {
    let linker = find_linker().ok_or(Error::NoLinker)?;
    let arch = env::var("CARGO_CFG_TARGET_ARCH").unwrap_or_else(|_| env::consts::ARCH.into());
    let flags = [
        format!("--cfg=bpf_target_arch=\"{arch}\""),
        format!("-Clinker={}", linker.display()),
        // Version 3 of the instruction set has the atomic operations; BTF is made from debug information.
        "-Ctarget-cpu=v3".into(),
        "-Cdebuginfo=2".into(),
        "-Clink-arg=--btf".into(),
    ];
    let status = cargo
        .current_dir(crate_dir)
        .env("CARGO_ENCODED_RUSTFLAGS", flags.join("\x1f"))
        .env("CARGO_TARGET_DIR", target_dir)
        .env("CARGO_BUILD_BUILD_DIR", target_dir)
        .stdin(Stdio::null())
        // Cargo would read a build script's standard output as instructions.
        .stdout(io::stderr())
        .status()
        .map_err(io_error("start cargo"))?;
    if status.success() { Ok(()) } else { Err(Error::Cargo(status)) }
}

/// The prerequisites of the Makefile rule that cargo writes beside a binary.
fn sources(dep_info: &str) -> Vec<PathBuf> {
    let list = dep_info.lines().next().and_then(|rule| rule.split_once(": ")).map_or("", |(_, list)| list);
    list.replace("\\ ", "\0").split_whitespace().map(|path| path.replace('\0', " ").into()).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn source_paths_may_hold_spaces() {
        let found = sources("/my\\ code/out: /my\\ code/main.rs /lib.rs\n");
        assert_eq!(found, [Path::new("/my code/main.rs"), Path::new("/lib.rs")]);
    }
}
