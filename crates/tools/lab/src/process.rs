//! A program that runs in the background of a lab.

use std::fs::{self, File};
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::{Child, Command, ExitStatus, Stdio};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use anyhow::{Context, Result};
use rustix::process::{Pid, Signal, kill_process};

use crate::wait::wait_until;

/// A running program. Dropping it kills the program, unless its lab was kept.
#[derive(Debug)]
pub struct Process {
    child: Child,
    log: PathBuf,
    kept: Arc<AtomicBool>,
}

impl Process {
    pub(crate) fn spawn(command: &mut Command, log: PathBuf, kept: Arc<AtomicBool>) -> Result<Self> {
        let file = File::options().create(true).append(true).open(&log);
        let file = file.with_context(|| format!("cannot open {}", log.display()))?;
        // In a group of its own, Ctrl-C reaches the program only through the lab's orderly removal.
        let child = command.stdin(Stdio::null()).stdout(file.try_clone()?).stderr(file).process_group(0).spawn();
        let child = child.with_context(|| format!("cannot start {}", command.get_program().display()))?;
        Ok(Self { child, log, kept })
    }

    /// The process ID.
    pub fn id(&self) -> u32 {
        self.child.id()
    }

    /// The file that takes the program's standard output and error.
    pub fn log_path(&self) -> &Path {
        &self.log
    }

    /// What the program, and earlier ones of the same name, have written so far.
    pub fn log(&self) -> String {
        String::from_utf8_lossy(&fs::read(&self.log).unwrap_or_default()).into_owned()
    }

    /// Whether the program has not ended yet.
    pub fn is_running(&mut self) -> bool {
        matches!(self.child.try_wait(), Ok(None))
    }

    /// Sends a signal, such as `libc::SIGTERM`, unless the program has ended.
    pub fn signal(&mut self, signal: i32) -> Result<()> {
        if self.is_running() {
            let signal = Signal::from_named_raw(signal).with_context(|| format!("there is no signal {signal}"))?;
            // The ID is still this child's, because it has not been reaped.
            kill_process(Pid::from_child(&self.child), signal).context("cannot send a signal")?;
        }
        Ok(())
    }

    /// Waits for the program to end by itself.
    pub fn wait(&mut self, timeout: Duration) -> Result<ExitStatus> {
        wait_until(&format!("the end of process {}", self.id()), timeout, || !self.is_running())?;
        Ok(self.child.wait()?)
    }

    /// Ends the program with SIGTERM; it is an error if that takes more than 20 seconds.
    pub fn stop(&mut self) -> Result<ExitStatus> {
        self.signal(libc::SIGTERM)?;
        self.wait(Duration::from_secs(20))
    }

    /// Ends the program with SIGKILL.
    pub fn kill(&mut self) -> Result<ExitStatus> {
        self.child.kill()?;
        Ok(self.child.wait()?)
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        if !self.kept.load(Ordering::Relaxed) {
            // The lab's removal kills whatever is left.
            let _ = self.kill();
        }
    }
}
