//! The namespaces, the configuration files and the processes.

use crate::http;
pub use crate::plan::Plan;
use crate::plan::{AMFS, POOL, POOL_V6, SBI};
use anyhow::{Context, Result, ensure};
use lab::{Capture, Host, Lab, Process};
use ran_sim::Status;
use std::fs::{self, OpenOptions};
use std::io::Write;
use std::net::{IpAddr, Ipv4Addr};
use std::os::unix::fs::OpenOptionsExt;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::time::Duration;

/// The server in the data network.
pub const SERVER: Ipv4Addr = Ipv4Addr::new(198, 18, 6, 2);
/// Its IPv6 address.
pub const SERVER_V6: &str = "2001:db8:6::2";
/// The first UE's subscription, in the PLMN that is set aside for tests.
pub const IMSI: &str = "001010000000001";
/// How long anything may take on a busy machine.
pub const PATIENCE: Duration = Duration::from_secs(30);

const UPF_API: u16 = 9090;
const CORE_API: u16 = 9091;

/// The subscription of a UE, by its number.
pub fn imsi(ue: usize) -> String {
    format!("00101{:010}", ue + 1)
}

/// One of the processes.
#[derive(Debug, Clone, Copy)]
pub enum Program {
    /// `upf-agent`.
    Upf,
    /// `smf-lite`.
    Core,
    /// `ran-sim`.
    Ran,
    /// In a split core, the `smf-lite` with the NRF, NSSF, NSACF, UDM and AUSF.
    Hub,
    /// In a split core, the `smf-lite` with the second AMF.
    SecondAmf,
}

/// The hosts, and the programs that have been started on them.
pub struct Network {
    processes: [Option<Process>; 5],
    /// Two gNBs and the UE.
    pub ran: Host,
    /// The UPF.
    pub upf: Host,
    /// The control plane.
    pub core: Host,
    /// The data network.
    pub dn: Host,
    /// The UE's K and OPc, made up for this run.
    pub keys: [String; 2],
    upf_arguments: Vec<String>,
    /// The hosts of the hub and of the second AMF.
    split: Option<[Host; 2]>,
    /// How many UEs there are, and more flags for their subscriptions.
    subscribers: (usize, Vec<&'static str>),
    /// What owns all of this.
    pub lab: Lab,
}

/// Runs a command to its end and returns what it printed.
pub fn output(command: &mut Command) -> Result<String> {
    let output = command.output()?;
    ensure!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr).trim_end());
    Ok(String::from_utf8(output.stdout)?)
}

fn sum(metrics: &str, parts: &[&str]) -> f64 {
    let chosen = metrics.lines().filter(|line| !line.starts_with('#') && parts.iter().all(|part| line.contains(part)));
    chosen.filter_map(|line| line.rsplit(' ').next()?.parse::<f64>().ok()).sum()
}

impl Network {
    /// Wires the hosts and writes the configuration. Nothing runs yet.
    pub fn build(plan: &Plan) -> Result<Self> {
        for name in ["upf-agent", "smf-lite", "ran-sim"] {
            lab::binary(name)?;
        }
        let lab = Lab::new("demo")?;
        let (ran, upf, core, dn) = (lab.host("ran")?, lab.host("upf")?, lab.host("core")?, lab.host("dn")?);
        let links = [(2, &core, &ran), (3, &upf, &ran), (4, &upf, &core), (6, &upf, &dn)];
        for (number, near, far) in links.into_iter().chain(plan.second_n6.then_some((8, &upf, &dn))) {
            let link = if number == 8 { "n6b".into() } else { format!("n{number}") };
            lab.wire((near, &link), (far, &link))?;
            near.address(&link, &format!("198.18.{number}.1/24"))?;
            far.address(&link, &format!("198.18.{number}.2/24"))?;
        }
        ran.address("n2", "198.18.2.3/24")?;
        ran.address("n3", "198.18.3.3/24")?;
        upf.address("n6", "2001:db8:6::1/64")?;
        dn.address("n6", &format!("{SERVER_V6}/64"))?;
        dn.ip(&format!("route add {POOL} via 198.18.6.1"))?;
        dn.ip(&format!("route add {POOL_V6} via 2001:db8:6::1"))?;
        core.ip("route add 198.18.3.1 via 198.18.4.1")?;
        upf.sysctl("net.ipv4.ip_forward", "1")?;
        upf.sysctl("net.ipv6.conf.all.forwarding", "1")?;
        let keys = [(); 2].map(|()| nas::random::<16>().iter().map(|octet| format!("{octet:02x}")).collect());
        // Each UE's device takes answers from the server, though only the first has the route to it.
        ["all", "default"]
            .into_iter()
            .try_for_each(|scope| ran.sysctl(&format!("net.ipv4.conf.{scope}.rp_filter"), "0"))?;
        let split = plan.split.then(|| Self::split_core(&lab, &core, &ran)).transpose()?;
        let (upf_arguments, subscribers) = (plan.upf.clone(), (1 + plan.more_ues.len(), plan.subscription.clone()));
        let network =
            Self { processes: Default::default(), ran, upf, core, dn, keys, upf_arguments, split, subscribers, lab };
        network.configure(plan)?;
        Ok(network)
    }

    /// Two more hosts. Each pair of the core's three has a link of its own, so that a capture sees each packet once.
    fn split_core(lab: &Lab, core: &Host, ran: &Host) -> Result<[Host; 2]> {
        let (hub, amf) = (lab.host("hub")?, lab.host("amf")?);
        let hosts = [core, &hub, &amf];
        for (near, far) in [(0, 1), (0, 2), (1, 2)] {
            lab.wire((hosts[near], &format!("sbi{far}")), (hosts[far], &format!("sbi{near}")))?;
            for (here, there) in [(near, far), (far, near)] {
                hosts[here].ip(&format!("address add {} peer {} dev sbi{there}", SBI[here], SBI[there]))?;
            }
        }
        lab.wire((&amf, "n2"), (ran, "n2b"))?;
        amf.address("n2", &format!("{}/24", AMFS[1]))?;
        ran.address("n2b", "198.18.7.2/24")?;
        amf.ip("route add 198.18.2.0/24 via 198.18.7.2")?;
        Ok([hub, amf])
    }

    fn configure(&self, plan: &Plan) -> Result<()> {
        for (process, name) in ["smf-lite", "hub", "second-amf"].iter().enumerate().take(if plan.split { 3 } else { 1 })
        {
            self.write(&format!("{name}.toml"), &plan.core_file(process))?;
        }
        self.write("upf-agent.toml", &plan.upf_config)?;
        self.write("ran-sim.toml", &plan.ran_file(&self.keys)).map(drop)
    }

    /// Whether the core is several processes.
    pub fn is_split(&self) -> bool {
        self.split.is_some()
    }

    /// The name and the host of a process.
    fn place(&self, program: Program) -> (&'static str, &Host) {
        match (program, &self.split) {
            (Program::Upf, _) => ("upf-agent", &self.upf),
            (Program::Ran, _) => ("ran-sim", &self.ran),
            (Program::Hub, Some([hub, _])) => ("hub", hub),
            (Program::SecondAmf, Some([_, amf])) => ("second-amf", amf),
            _ => ("smf-lite", &self.core),
        }
    }

    /// A file in the lab's directory.
    pub fn path(&self, name: &str) -> PathBuf {
        self.lab.dir().join(name)
    }

    /// Writes a file there that only root can read.
    pub fn write(&self, name: &str, text: &str) -> Result<PathBuf> {
        let path = self.path(name);
        OpenOptions::new()
            .write(true)
            .create(true)
            .truncate(true)
            .mode(0o600)
            .open(&path)?
            .write_all(text.as_bytes())?;
        Ok(path)
    }

    /// Records N2, N3, N4, N6 and the SBI into one file.
    pub fn capture(&self, path: &Path) -> Result<Capture> {
        let mut links = vec![(&self.ran, "n2"), (&self.ran, "n3"), (&self.core, "n4"), (&self.dn, "n6")];
        links.extend(self.dn.ip("link show n6b").is_ok().then_some((&self.dn, "n6b")));
        if let Some([hub, _]) = &self.split {
            links.extend([(&self.ran, "n2b"), (&self.core, "sbi1"), (&self.core, "sbi2"), (hub, "sbi2")]);
        }
        Capture::start(path, &links)
    }

    /// `smf-lite` on its host, with its configuration.
    pub fn smf_lite(&self) -> Result<Command> {
        self.core_process(Program::Core)
    }

    fn core_process(&self, program: Program) -> Result<Command> {
        let (name, host) = self.place(program);
        let mut command = host.command(lab::binary("smf-lite")?);
        command.arg("--config").arg(self.path(&format!("{name}.toml")));
        // The user's own settings are for their own core.
        std::env::vars_os()
            .filter(|(name, _)| name.as_encoded_bytes().starts_with(b"SMF_LITE_"))
            .for_each(|(name, _)| _ = command.env_remove(name));
        Ok(command)
    }

    /// `ran-sim` on its host, with its control socket.
    pub fn ran_sim(&self) -> Result<Command> {
        let mut command = self.ran.command(lab::binary("ran-sim")?);
        command.arg("--control").arg(self.path("ran-sim.sock"));
        Ok(command)
    }

    /// Adds the UEs' subscribers, or replaces them with ones that have these further flags.
    pub fn provision(&self, flags: &[&str]) -> Result<()> {
        (0..self.subscribers.0).try_for_each(|ue| {
            let mut command = self.smf_lite()?;
            command.args(["subscriber", "add", "--replace", "--imsi", &imsi(ue)]).args(&self.subscribers.1).args(flags);
            output(command.env("SMF_LITE_K", &self.keys[0]).env("SMF_LITE_OPC", &self.keys[1])).map(drop)
        })
    }

    /// Starts a program, and waits until it is ready.
    pub fn start(&mut self, program: Program) -> Result<()> {
        let name = self.place(program).0;
        let mut command = match program {
            Program::Upf => self.upf.command(lab::binary("upf-agent")?),
            Program::Ran => self.ran_sim()?,
            _ => self.core_process(program)?,
        };
        command.arg("run");
        match program {
            Program::Upf => {
                command.args(["--n3", "n3", "--n6", "n6", "--n4", "198.18.4.1"]).args(&self.upf_arguments);
                command.arg("--config").arg(self.path("upf-agent.toml"));
                command.arg("--state-dir").arg(self.path("upf-state")).arg("--pin-dir").arg(self.lab.bpffs()?);
            }
            Program::Core | Program::Hub | Program::SecondAmf => {}
            Program::Ran => _ = command.arg("--config").arg(self.path("ran-sim.toml")),
        }
        let mut process = self.lab.spawn(name, &mut command)?;
        let ready = lab::wait_until(&format!("{name} to be ready"), 2 * PATIENCE, || {
            !process.is_running()
                || match program {
                    Program::Upf => self.upf_api("/readyz").is_ok(),
                    Program::Core | Program::Hub | Program::SecondAmf => {
                        http::request(self.place(program).1, CORE_API, "GET", "/readyz", "").is_ok()
                    }
                    Program::Ran => self.status().is_ok_and(|status| status.gnbs.iter().all(|gnb| gnb.up)),
                }
        });
        ensure!(process.is_running(), "{name} has stopped");
        self.processes[program as usize] = Some(process);
        ready
    }

    /// Provisions the UE, starts all three programs, and waits until the UE has its sessions.
    pub fn start_all(&mut self, sessions: usize) -> Result<()> {
        self.provision(&[])?;
        [Program::Upf, Program::Core, Program::Ran].into_iter().try_for_each(|program| self.start(program))?;
        self.await_sessions(sessions)
    }

    /// A program that has been started.
    pub fn process(&mut self, program: Program) -> Result<&mut Process> {
        self.processes[program as usize].as_mut().with_context(|| format!("{program:?} has not been started"))
    }

    /// Asks the API of `smf-lite`.
    pub fn api(&self, method: &str, path: &str, body: &str) -> Result<String> {
        http::request(&self.core, CORE_API, method, path, body)
    }

    /// The UE as the core sees it.
    pub fn ue_in_core(&self) -> Result<serde_json::Value> {
        Ok(serde_json::from_str(&self.api("GET", &format!("/v1/ues/{IMSI}"), "")?)?)
    }

    /// The sum of the samples of a process of the core that have `part` in their name or labels.
    pub fn core_metric(&self, program: Program, part: &str) -> Result<u64> {
        Ok(sum(&http::request(self.place(program).1, CORE_API, "GET", "/metrics", "")?, &[part]) as u64)
    }

    /// Runs `smf-lite slices` beside a process of the core.
    pub fn slices(&self, program: Program, arguments: &str) -> Result<String> {
        output(self.core_process(program)?.arg("slices").args(arguments.split_whitespace()))
    }

    /// The sum of the samples of one of the UPF's metrics that have each of `labels`.
    pub fn upf_sum(&self, name: &str, labels: &[&str]) -> Result<f64> {
        Ok(sum(&self.upf_api("/metrics")?, &[&[name], labels].concat()))
    }

    /// The octets that the UPF has forwarded in a slice.
    pub fn slice_bytes(&self, sst: u8) -> Result<f64> {
        self.upf_sum("upf_bytes_total", &[&format!("slice=\"{sst}\"")])
    }

    /// Asks the API of `upf-agent`.
    pub fn upf_api(&self, path: &str) -> Result<String> {
        http::request(&self.upf, UPF_API, "GET", path, "")
    }

    /// The sum of the UPF's samples whose name and labels start with `series`.
    pub fn upf_metric(&self, series: &str) -> Result<f64> {
        let metrics = self.upf_api("/metrics")?;
        let is_series = |name: &str| {
            name.strip_prefix(series).is_some_and(|rest| rest.is_empty() || rest.starts_with(['{', ',', '}']))
        };
        let values: Vec<f64> = metrics
            .lines()
            .filter_map(|line| line.rsplit_once(' '))
            .filter(|(name, _)| is_series(name))
            .filter_map(|(_, value)| value.parse().ok())
            .collect();
        ensure!(!values.is_empty(), "the UPF has no metric {series}");
        Ok(values.iter().sum())
    }

    /// Gives `ran-sim ctl` a command.
    pub fn control(&self, command: &str) -> Result<String> {
        output(self.ran_sim()?.arg("ctl").args(command.split(' '))).with_context(|| format!("ran-sim ctl {command}"))
    }

    /// The gNBs and the UE as `ran-sim` sees them.
    pub fn status(&self) -> Result<Status> {
        Ok(serde_json::from_str(&self.control("status")?)?)
    }

    /// Waits until the simulator's status meets a condition.
    pub fn await_ran(&self, what: &str, condition: impl Fn(&Status) -> bool) -> Result<()> {
        lab::wait_until(what, PATIENCE, || self.status().is_ok_and(|status| condition(&status)))
    }

    /// Waits until the core's view of the UE meets a condition.
    pub fn await_core(&self, what: &str, condition: impl Fn(&serde_json::Value) -> bool) -> Result<()> {
        lab::wait_until(what, PATIENCE, || self.ue_in_core().is_ok_and(|ue| condition(&ue)))
    }

    /// Waits until the UE has `count` sessions, each with its user plane and its addresses on its device.
    pub fn await_sessions(&self, count: usize) -> Result<()> {
        let on_device = |address| self.is_on_device(address);
        self.await_ran("the UE to have its sessions", |status| {
            let sessions = &status.ues[0].sessions;
            let complete = |session: &ran_sim::SessionStatus| {
                session.ipv4.is_none_or(|address| on_device(address.into()))
                    && (!session.kind.has_ipv6() || session.ipv6.is_some_and(|address| on_device(address.into())))
            };
            sessions.len() == count && sessions.iter().all(complete)
        })?;
        // An AMF does not show the sessions of an SMF in another process.
        if self.is_split() {
            return Ok(());
        }
        self.await_core("the user plane to be up", |ue| {
            (0..count).all(|index| ue["sessions"][index]["downlink"].is_object())
        })
    }

    fn is_on_device(&self, address: IpAddr) -> bool {
        self.ran.ip(&format!("address show up to {address}")).is_ok_and(|shown| shown.contains("uesim"))
    }

    /// Waits until a UE's first session has its IPv4 address on its device.
    pub fn await_device(&self, ue: usize) -> Result<()> {
        lab::wait_until("a UE to have its session", PATIENCE, || {
            self.address_of(ue).is_ok_and(|address| self.is_on_device(address.into()))
        })
    }

    /// The IPv4 address of the first UE's first session.
    pub fn ue_address(&self) -> Result<Ipv4Addr> {
        self.address_of(0)
    }

    /// The same for any UE.
    pub fn address_of(&self, ue: usize) -> Result<Ipv4Addr> {
        self.status()?.ues[ue].sessions.first().and_then(|session| session.ipv4).context("the UE has no IPv4 session")
    }

    /// The end of each program's log.
    pub fn logs(&self) -> String {
        let tail = |name: &str| {
            let log = fs::read_to_string(self.path(&format!("{name}.log"))).ok()?;
            let lines: Vec<_> = log.lines().collect();
            Some(format!("--- {name}\n{}\n", lines[lines.len().saturating_sub(12)..].join("\n")))
        };
        ["upf-agent", "hub", "smf-lite", "second-amf", "ran-sim"].into_iter().filter_map(tail).collect()
    }
}
