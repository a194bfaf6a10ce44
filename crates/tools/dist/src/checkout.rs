//! The checkout's files and programs, and running others on them.

use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::{Context, Result, ensure};

/// The programs that are shipped. The demo needs the last two.
pub const PROGRAMS: [&str; 4] = ["upf-agent", "smf-lite", "ran-sim", "upfront-demo"];

/// A file of the checkout.
pub fn source(path: &str) -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join("../../..").join(path)
}

/// Runs a command to its end and returns what it printed.
pub fn output(command: &mut Command) -> Result<String> {
    let name = command.get_program().display().to_string();
    let output = command.output().with_context(|| format!("cannot start {name}"))?;
    let [stdout, stderr] = [&output.stdout, &output.stderr].map(|bytes| String::from_utf8_lossy(bytes));
    ensure!(output.status.success(), "{name} failed ({}): {}{}", output.status, stdout, stderr.trim_end());
    Ok(stdout.into_owned())
}
