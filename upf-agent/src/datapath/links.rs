//! The program's attachment to interfaces. Links are pinned, so they outlive the agent and a successor updates them.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};
use std::{fs, io};

use anyhow::{Context, anyhow};
use aya::Ebpf;
use aya::programs::links::{FdLink, PinnedLink};
use aya::programs::{ProgramError, TestRun, TestRunOptions, Xdp};
use tracing::{info, warn};

use crate::config::{Config, XdpMode};

pub const LINK_PREFIX: &str = "link-";

pub struct Attachment {
    pub name: String,
    pub mode: &'static str,
}

pub struct Links {
    ebpf: Ebpf,
    entry: &'static str,
    dir: PathBuf,
    mode: XdpMode,
    /// By interface index.
    pub attached: BTreeMap<u32, Attachment>,
}

/// Removes a link's pin, and with it the program from the interface.
pub fn unpin(path: &Path) -> io::Result<()> {
    // The kernel frees an unpinned link some time later, but at once when its last descriptor is closed.
    let link = PinnedLink::from_pin(path);
    fs::remove_file(path)?;
    if link.is_ok() {
        std::thread::sleep(std::time::Duration::from_millis(100));
    }
    Ok(())
}

impl Links {
    pub fn new(ebpf: Ebpf, entry: &'static str, config: &Config) -> Self {
        Self { ebpf, entry, dir: config.pin_dir.clone(), mode: config.xdp_mode, attached: BTreeMap::new() }
    }

    fn program(&mut self, name: &str) -> anyhow::Result<&mut Xdp> {
        Ok(self.ebpf.program_mut(name).context("the object lacks a program")?.try_into()?)
    }

    /// Runs the program for injected frames once, and returns its result.
    pub fn inject(&mut self, data: &[u8]) -> anyhow::Result<u32> {
        let options = TestRunOptions { data_in: Some(data), ..Default::default() };
        Ok(self.program("upf_inject")?.test_run(options)?.return_value)
    }

    /// How many instructions the verifier looked at, of the million that it allows.
    pub fn verified_instructions(&mut self) -> Option<u32> {
        self.program(self.entry).ok()?.info().ok()?.verified_instruction_count()
    }

    fn pin(&self, ifindex: u32, mode: &str) -> PathBuf {
        self.dir.join(format!("{LINK_PREFIX}{ifindex}-{mode}"))
    }

    /// Puts this agent's program on exactly these interfaces.
    pub fn sync(&mut self, wanted: &BTreeMap<u32, String>) -> anyhow::Result<()> {
        let modes: &[_] = match self.mode {
            XdpMode::Auto => &["native", "generic"],
            XdpMode::Native => &["native"],
            XdpMode::Generic => &["generic"],
        };
        for entry in fs::read_dir(&self.dir)?.flatten() {
            let is_wanted =
                wanted.keys().any(|&ifindex| modes.iter().any(|mode| self.pin(ifindex, mode) == entry.path()));
            if !is_wanted && entry.file_name().to_string_lossy().starts_with(LINK_PREFIX) {
                unpin(&entry.path())?;
            }
        }
        self.attached.retain(|ifindex, _| wanted.contains_key(ifindex));
        for (&ifindex, name) in wanted {
            if self.attached.contains_key(&ifindex) {
                continue;
            }
            let mode = match modes.iter().find(|mode| self.replace(ifindex, mode).is_ok()) {
                Some(mode) => mode,
                None => self.attach(ifindex, name, modes)?,
            };
            info!("XDP runs on {name} in {mode} mode");
            self.attached.insert(ifindex, Attachment { name: name.clone(), mode });
        }
        Ok(())
    }

    /// Swaps the program in an earlier agent's link, atomically.
    fn replace(&mut self, ifindex: u32, mode: &str) -> anyhow::Result<()> {
        let path = self.pin(ifindex, mode);
        let link = FdLink::from(PinnedLink::from_pin(&path)?).try_into()?;
        let program = self.program(self.entry)?;
        // The link of an interface that has been deleted cannot be updated.
        let id = program.attach_to_link(link).inspect_err(|_| drop(fs::remove_file(&path)))?;
        Ok(program.take_link(id).map(drop)?)
    }

    fn attach(&mut self, ifindex: u32, name: &str, modes: &[&'static str]) -> anyhow::Result<&'static str> {
        let mut failure = anyhow!("no XDP mode is allowed");
        for &mode in modes {
            let (path, program) = (self.pin(ifindex, mode), self.program(self.entry)?);
            let flags = if mode == "native" { aya::programs::XdpMode::Driver } else { aya::programs::XdpMode::Skb };
            let error = match program.attach_to_if_index(ifindex, flags) {
                Ok(id) => {
                    FdLink::try_from(program.take_link(id)?)?.pin(path)?;
                    if mode == "generic" && modes.len() > 1 {
                        warn!("falling back to generic XDP on {name}, which is several times slower: {failure}");
                    }
                    return Ok(mode);
                }
                Err(ProgramError::SyscallError(error)) => error.io_error,
                Err(error) => io::Error::other(error),
            };
            if matches!(error.raw_os_error(), Some(libc::EBUSY | libc::EEXIST)) {
                return Err(anyhow!(
                    "{name} has another XDP program: stop its owner, run `upf-agent detach` with the directories of an \
                     earlier agent, or run `ip link set {name} xdp off`"
                ));
            }
            failure = anyhow!("{name} refuses {mode} XDP ({error}): run `upf-agent doctor`");
        }
        Err(failure)
    }
}
