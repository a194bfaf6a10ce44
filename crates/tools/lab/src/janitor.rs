//! Removal of labs. Each lab has a shell that waits on a pipe from this process and then runs `remove.sh`, so even
//! SIGKILL leaves nothing behind.

use std::collections::BTreeMap;
use std::io::Write;
use std::os::unix::process::CommandExt;
use std::path::Path;
use std::process::{Child, Command, Stdio};
use std::sync::{Mutex, MutexGuard, OnceLock, PoisonError, RwLock};
use std::{fs, thread};

use anyhow::{Context, Result, anyhow};
use signal_hook::consts::{SIGHUP, SIGINT, SIGTERM};
use signal_hook::iterator::Signals;

pub(crate) const SCRIPT_NAME: &str = "remove.sh";

static JANITORS: Mutex<BTreeMap<String, Child>> = Mutex::new(BTreeMap::new());

/// Held for writing from a fatal signal to the end of the process.
static ENDING: RwLock<()> = RwLock::new(());

fn janitors() -> MutexGuard<'static, BTreeMap<String, Child>> {
    JANITORS.lock().unwrap_or_else(PoisonError::into_inner)
}

/// Runs `change`, unless a signal is ending the process: what it made then would outlive the clean-up.
pub(crate) fn unless_ending<T>(change: impl FnOnce() -> T) -> T {
    let _guard = ENDING.read();
    change()
}

/// Starts the janitor of a new lab.
pub(crate) fn watch(lab: &str, dir: &Path) -> Result<()> {
    static HANDLER: OnceLock<std::io::Result<()>> = OnceLock::new();
    HANDLER.get_or_init(clean_on_signal).as_ref().map_err(|error| anyhow!("cannot handle signals: {error}"))?;
    unless_ending(|| {
        let script = dir.join(SCRIPT_NAME);
        fs::write(&script, include_str!("remove.sh")).with_context(|| format!("cannot write {}", script.display()))?;
        let janitor = Command::new("sh")
            .args(["-c", r#"trap '' HUP INT TERM; read -r order; [ "$order" = keep ] || exec sh "$0""#])
            .arg(script)
            .stdin(Stdio::piped())
            .stdout(Stdio::null())
            .process_group(0)
            .spawn()
            .context("cannot start sh")?;
        janitors().insert(lab.into(), janitor);
        Ok(())
    })
}

/// Removes a lab, unless it was kept.
pub(crate) fn clean(lab: &str) {
    finish(lab, "clean");
}

/// Ends a lab's janitor and leaves the lab.
pub(crate) fn dismiss(lab: &str) {
    finish(lab, "keep");
}

fn finish(lab: &str, word: &str) {
    unless_ending(|| {
        let janitor = janitors().remove(lab);
        janitor.into_iter().for_each(|janitor| order(janitor, word));
    });
}

fn order(mut janitor: Child, word: &str) {
    // A janitor that cannot be told or awaited is gone already, and the script reports its own failures.
    if let Some(mut pipe) = janitor.stdin.take() {
        let _ = writeln!(pipe, "{word}");
    }
    let _ = janitor.wait();
}

fn clean_on_signal() -> std::io::Result<()> {
    let mut signals = Signals::new([SIGINT, SIGTERM, SIGHUP])?;
    thread::Builder::new().name("lab-signals".into()).spawn(move || {
        if let Some(signal) = signals.forever().next() {
            let _guard = ENDING.write();
            std::mem::take(&mut *janitors()).into_values().for_each(|janitor| order(janitor, "clean"));
            let _ = signal_hook::low_level::emulate_default_handler(signal);
        }
    })?;
    Ok(())
}
