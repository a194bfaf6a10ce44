//! Running other programs, as the user or as root, and telling the user about it.

use std::ffi::{OsStr, OsString};
use std::io::{BufRead, BufReader};
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};
use std::{env, fs};

use anyhow::{Context, Result, ensure};

/// The top of the checkout.
pub fn workspace() -> &'static Path {
    let xtask = Path::new(env!("CARGO_MANIFEST_DIR"));
    xtask.parent().unwrap_or(xtask)
}

/// Cargo's output directory, found from this executable so that every way of configuring it counts.
pub fn target_dir() -> Result<PathBuf> {
    let executable = env::current_exe().context("cannot find the running executable")?;
    Ok(executable.ancestors().nth(2).context("xtask is not in a target directory")?.to_owned())
}

/// Whether `flag` is given, with its value in the same argument or in the next.
pub fn has_flag(args: &[OsString], flag: &str) -> bool {
    args.iter().any(|arg| arg.as_encoded_bytes().starts_with(flag.as_bytes()))
}

/// Announces a step.
pub fn step(text: impl AsRef<str>) {
    eprintln!("==> {}", text.as_ref());
}

/// Cargo, at the top of the checkout.
pub fn cargo<S: AsRef<OsStr>>(args: impl IntoIterator<Item = S>) -> Command {
    let mut command = Command::new(env::var_os("CARGO").unwrap_or_else(|| "cargo".into()));
    command.current_dir(workspace()).args(args);
    // `cargo run` describes xtask's own package in these. Build scripts that watch them would run again after
    // every plain `cargo build`.
    for (name, _) in env::vars_os() {
        if name.to_str().is_some_and(|name| name.starts_with("CARGO_PKG_") || name.starts_with("CARGO_MANIFEST_")) {
            command.env_remove(name);
        }
    }
    command
}

/// Runs a command on the user's terminal, and fails if it does.
pub fn run(command: &mut Command) -> Result<()> {
    let status = command.status().with_context(|| format!("cannot start `{}`", describe(command)))?;
    ensure!(status.success(), "`{}` failed ({status})", describe(command));
    Ok(())
}

/// Like [`run`], but gives each line of the command's standard output to `read`.
pub fn run_reading(command: &mut Command, mut read: impl FnMut(&str)) -> Result<()> {
    let child = command.stdout(Stdio::piped()).spawn();
    let mut child = child.with_context(|| format!("cannot start `{}`", describe(command)))?;
    for line in BufReader::new(child.stdout.take().context("there is no pipe")?).split(b'\n') {
        read(&String::from_utf8_lossy(&line?));
    }

    let status = child.wait()?;
    ensure!(status.success(), "`{}` failed ({status})", describe(command));
    Ok(())
}

/// The standard output of a command, if it starts and succeeds.
pub fn output(command: &mut Command) -> Option<String> {
    let output = command.env("LC_ALL", "C").stdin(Stdio::null()).output().ok()?;
    output.status.success().then(|| String::from_utf8_lossy(&output.stdout).into_owned())
}

/// Becomes the command, so that signals and the exit status are its own. Returns only on failure.
pub fn exec(command: &mut Command) -> Result<()> {
    Err(command.exec()).with_context(|| format!("cannot start `{}`", describe(command)))
}

/// Makes `dir` an empty directory, whatever it was before.
pub fn empty_dir(dir: &Path) -> Result<()> {
    if dir.exists() {
        fs::remove_dir_all(dir).with_context(|| format!("cannot remove {}", dir.display()))?;
    }
    fs::create_dir_all(dir).with_context(|| format!("cannot create {}", dir.display()))
}

fn describe(command: &Command) -> String {
    let program = Path::new(command.get_program()).file_name().unwrap_or_default();
    let words: Vec<_> = [program].into_iter().chain(command.get_args()).map(OsStr::to_string_lossy).collect();
    words.join(" ")
}

/// `PATH` with the administrator's directories, which Debian leaves out for other users.
fn full_path() -> OsString {
    let mut path = env::var_os("PATH").unwrap_or_else(|| "/usr/bin:/bin".into());
    path.push(":/usr/local/sbin:/usr/sbin:/sbin");
    path
}

/// Whether a program is installed.
pub fn has_program(name: &str) -> bool {
    env::split_paths(&full_path()).any(|dir| dir.join(name).is_file())
}

fn is_root() -> bool {
    rustix::process::geteuid().is_root()
}

/// Makes sure that [`as_root`] will work; sudo asks for its password now rather than after a long build.
pub fn require_root(purpose: &str) -> Result<()> {
    if is_root() {
        return Ok(());
    }
    ensure!(has_program("sudo"), "root is needed to {purpose}, and sudo is not installed: run this as root");
    step(format!("Using sudo to {purpose}"));
    run(Command::new("sudo").arg("true")).with_context(|| format!("root is needed to {purpose}"))
}

/// A command that runs as root, with the variables that steer the product and its tests.
pub fn as_root(program: impl AsRef<OsStr>) -> Command {
    const PASSED: [&str; 6] = ["UPFRONT_", "RUST_", "PROPTEST_", "CARGO_MANIFEST_DIR", "NO_COLOR", "LD_LIBRARY_PATH"];
    let mut command = Command::new(if is_root() { "env" } else { "sudo" });
    if !is_root() {
        command.arg("env");
    }
    let passed = env::vars_os()
        .filter(|(name, _)| name.to_str().is_some_and(|name| PASSED.iter().any(|prefix| name.starts_with(prefix))));
    for (mut assignment, value) in passed.chain([("PATH".into(), full_path())]) {
        assignment.push("=");
        assignment.push(value);
        command.arg(assignment);
    }
    command.arg(program);
    command
}
