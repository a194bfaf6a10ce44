//! Finds a compiler and a linker for eBPF.

use std::env;
use std::ffi::OsStr;
use std::path::PathBuf;
use std::process::{Command, Stdio};

use crate::TARGET;

/// The rustup toolchain that `cargo xtask setup` installs where the distribution has no compiler for eBPF.
pub const PINNED_RUST: &str = "1.96.0";

/// The release of `bpf-linker` that `cargo xtask setup` installs.
pub const LINKER_VERSION: &str = "0.13.0";

const SYSTEM_RUSTC: &str = "/usr/bin/rustc";
const SYSTEM_CLIPPY: &str = "/usr/bin/cargo-clippy";

/// A Rust compiler that can build for eBPF.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Compiler {
    /// A rustup toolchain, by name, that builds `core` from its `rust-src` component.
    Rustup(String),
    /// The distribution's compiler, which ships `core` for the target.
    System,
}

impl Compiler {
    /// The first usable one of: rustup's [`PINNED_RUST`], rustup's nightly, the distribution's.
    ///
    /// `UPFRONT_EBPF_TOOLCHAIN` names the only one to consider: a rustup toolchain, or `system`.
    pub fn find() -> Option<Self> {
        let candidates = match env::var("UPFRONT_EBPF_TOOLCHAIN") {
            Ok(name) if name == "system" => vec![Self::System],
            Ok(name) => vec![Self::Rustup(name)],
            Err(_) => vec![Self::Rustup(PINNED_RUST.into()), Self::Rustup("nightly".into()), Self::System],
        };
        candidates.into_iter().find(|compiler| compiler.has_core() && compiler.suits_linker())
    }

    /// Whether the clippy that belongs to this compiler is installed.
    pub fn has_clippy(&self) -> bool {
        let mut clippy = match self {
            Self::Rustup(name) => rustup_run(name, "cargo-clippy"),
            Self::System => clean(SYSTEM_CLIPPY),
        };
        output(clippy.arg("--version")).is_some()
    }

    /// `cargo SUBCOMMAND` for a release build for the eBPF target.
    pub(crate) fn cargo(&self, subcommand: &str) -> Command {
        let cargo = env::var_os("CARGO").unwrap_or_else(|| "cargo".into());
        let mut command = match self {
            Self::Rustup(name) if subcommand == "clippy" => rustup_run(name, "cargo-clippy"),
            Self::Rustup(name) => rustup_run(name, "cargo"),
            Self::System if subcommand == "clippy" => clean(SYSTEM_CLIPPY),
            Self::System => clean(&cargo),
        };
        command.args([subcommand, "--release", "--target", TARGET]).env("RUSTC_BOOTSTRAP", "1");
        match self {
            // Cargo would take the first `rustc` on PATH, which need not be rustup's.
            Self::Rustup(_) => {
                command.arg("-Zbuild-std=core").envs(self.sysroot().map(|root| ("RUSTC", root.join("bin/rustc"))))
            }
            Self::System => command.env("RUSTC", SYSTEM_RUSTC).env("CARGO", cargo),
        };
        command
    }

    fn rustc(&self) -> Command {
        match self {
            Self::Rustup(name) => rustup_run(name, "rustc"),
            Self::System => clean(SYSTEM_RUSTC),
        }
    }

    fn has_core(&self) -> bool {
        let core = match self {
            Self::Rustup(_) => "src/rust/library/core",
            Self::System => TARGET,
        };
        self.sysroot().is_some_and(|sysroot| sysroot.join("lib/rustlib").join(core).is_dir())
    }

    fn sysroot(&self) -> Option<PathBuf> {
        output(self.rustc().args(["--print", "sysroot"])).map(|sysroot| sysroot.trim().into())
    }

    /// LLVM reads the bitcode of older releases only, and nightly moves on before a linker is rebuilt.
    fn suits_linker(&self) -> bool {
        let compiler = output(self.rustc().arg("-vV")).and_then(|text| number_after(&text, "LLVM version: "));
        let libraries = find_linker().and_then(|linker| output(Command::new("ldd").arg(linker)));
        let linker = libraries.and_then(|text| number_after(&text, "libLLVM.so.").or(number_after(&text, "libLLVM-")));
        compiler.zip(linker).is_none_or(|(compiler, linker)| compiler <= linker)
    }
}

/// A `bpf-linker` that starts, on `PATH` or where `cargo install` puts programs.
pub fn find_linker() -> Option<PathBuf> {
    let cargo_home = env::var_os("CARGO_HOME").map(PathBuf::from).or_else(|| Some(env::home_dir()?.join(".cargo")));
    env::split_paths(&env::var_os("PATH").unwrap_or_default())
        .chain(cargo_home.map(|home| home.join("bin")))
        .map(|dir| dir.join("bpf-linker"))
        .find(|linker| linker.is_file() && output(Command::new(linker).arg("--version")).is_some())
}

fn rustup_run(toolchain: &str, program: &str) -> Command {
    let mut command = clean("rustup");
    command.env("RUSTUP_AUTO_INSTALL", "0").args(["run", toolchain, program]);
    command
}

/// A command that inherits nothing of the host build which started this process.
fn clean(program: impl AsRef<OsStr>) -> Command {
    let mut command = Command::new(program);
    for (name, _) in env::vars_os() {
        if name.to_str().is_some_and(describes_host_build) {
            command.env_remove(name);
        }
    }
    command
}

fn describes_host_build(variable: &str) -> bool {
    const NAMES: [&str; 9] =
        ["CARGO", "DEBUG", "HOST", "OPT_LEVEL", "OUT_DIR", "PROFILE", "RUSTFLAGS", "RUSTUP_TOOLCHAIN", "TARGET"];
    const PREFIXES: [&str; 12] = [
        "CARGO_BUILD_",
        "CARGO_CFG_",
        "CARGO_ENCODED_",
        "CARGO_FEATURE_",
        "CARGO_INCREMENTAL",
        "CARGO_MANIFEST_",
        "CARGO_PKG_",
        "CARGO_PROFILE_",
        "CARGO_TARGET_",
        "CLIPPY_",
        "RUSTC",
        "RUSTDOC",
    ];
    NAMES.contains(&variable) || PREFIXES.iter().any(|prefix| variable.starts_with(prefix))
}

fn output(command: &mut Command) -> Option<String> {
    let output = command.stdin(Stdio::null()).output().ok()?;
    output.status.success().then(|| String::from_utf8_lossy(&output.stdout).into_owned())
}

fn number_after(text: &str, marker: &str) -> Option<u32> {
    text.split_once(marker)?.1.split(|c: char| !c.is_ascii_digit()).next()?.parse().ok()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_host_builds_wrapper_and_flags_are_dropped_and_registry_settings_kept() {
        for name in ["RUSTC", "RUSTC_WORKSPACE_WRAPPER", "CLIPPY_ARGS", "CARGO_ENCODED_RUSTFLAGS", "RUSTUP_TOOLCHAIN"] {
            assert!(describes_host_build(name), "{name}");
        }
        for name in ["CARGO_HOME", "CARGO_NET_OFFLINE", "CARGO_HTTP_PROXY", "CARGO_MAKEFLAGS", "RUSTUP_HOME", "PATH"] {
            assert!(!describes_host_build(name), "{name}");
        }
    }

    #[test]
    fn llvm_releases_are_read_from_rustc_and_ldd() {
        assert_eq!(number_after("release: 1.97.0\nLLVM version: 22.1.4\n", "LLVM version: "), Some(22));
        assert_eq!(number_after("\tlibLLVM.so.21.1 => /usr/lib/libLLVM.so.21.1", "libLLVM.so."), Some(21));
        assert_eq!(number_after("\tstatically linked", "libLLVM.so."), None);
    }
}
