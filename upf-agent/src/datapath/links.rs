//! The program's attachment to interfaces. Links are pinned, so they outlive the agent and a successor updates them.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};
use std::{fs, io};

use anyhow::{Context, ensure};
use aya::Ebpf;
use aya::programs::links::{FdLink, PinnedLink};
use aya::programs::{ProgramError, TestRun, TestRunOptions, Xdp};
use tracing::{info, warn};

use crate::config::{Config, XdpMode};

pub const LINK_PREFIX: &str = "link-";

const NATIVE: &str = "native";
const GENERIC: &str = "generic";

#[derive(Debug, thiserror::Error)]
#[error("{name} refuses {mode} XDP ({error}): run `upf-agent doctor`")]
struct Refused {
    name: String,
    mode: &'static str,
    error: io::Error,
}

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
    // The kernel frees an unpinned link some time later, and the interface is not free until then.
    fs::remove_file(path).map(|()| std::thread::sleep(std::time::Duration::from_millis(100)))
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
    ///
    /// All get the same mode, because the kernel loses a frame that native XDP redirects to a driver without it.
    pub fn sync(&mut self, wanted: &BTreeMap<u32, String>) -> anyhow::Result<()> {
        let was_generic = wanted.keys().any(|&ifindex| self.pin(ifindex, GENERIC).exists());
        match self.mode {
            XdpMode::Generic => self.sync_as(wanted, GENERIC),
            XdpMode::Native => self.sync_as(wanted, NATIVE),
            // Trying native mode again would take the program off for a moment.
            XdpMode::Auto if was_generic => {
                if self.attached.is_empty() {
                    warn!("staying with generic XDP, which is several times slower; --xdp-mode native tries again");
                }
                self.sync_as(wanted, GENERIC)
            }
            XdpMode::Auto => self.sync_as(wanted, NATIVE).or_else(|error| {
                let Some(refused) = error.downcast_ref::<Refused>() else { return Err(error) };
                warn!("falling back to generic XDP on all interfaces, which is several times slower: {refused}");
                self.sync_as(wanted, GENERIC)
            }),
        }
    }

    fn sync_as(&mut self, wanted: &BTreeMap<u32, String>, mode: &'static str) -> anyhow::Result<()> {
        for entry in fs::read_dir(&self.dir)?.flatten() {
            let is_wanted = wanted.keys().any(|&ifindex| self.pin(ifindex, mode) == entry.path());
            if !is_wanted && entry.file_name().to_string_lossy().starts_with(LINK_PREFIX) {
                unpin(&entry.path())?;
            }
        }
        self.attached.retain(|ifindex, attachment| wanted.contains_key(ifindex) && attachment.mode == mode);
        for (&ifindex, name) in wanted {
            if !self.attached.contains_key(&ifindex) {
                self.replace(ifindex, mode).or_else(|_| self.attach(ifindex, name, mode))?;
                info!("XDP runs on {name} in {mode} mode");
                self.attached.insert(ifindex, Attachment { name: name.clone(), mode });
            }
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

    fn attach(&mut self, ifindex: u32, name: &str, mode: &'static str) -> anyhow::Result<()> {
        let (path, program) = (self.pin(ifindex, mode), self.program(self.entry)?);
        let flags = if mode == NATIVE { aya::programs::XdpMode::Driver } else { aya::programs::XdpMode::Skb };
        let error = match program.attach_to_if_index(ifindex, flags) {
            Ok(id) => return Ok(FdLink::try_from(program.take_link(id)?)?.pin(path).map(drop)?),
            Err(ProgramError::SyscallError(error)) => error.io_error,
            Err(error) => io::Error::other(error),
        };
        ensure!(
            !matches!(error.raw_os_error(), Some(libc::EBUSY | libc::EEXIST)),
            "{name} has another XDP program: stop its owner, run `upf-agent detach` with the directories of an earlier \
             agent, or run `ip link set {name} xdp off`"
        );
        Err(Refused { name: name.into(), mode, error }.into())
    }
}
