//! The namespaces, the configuration files and the processes.

use crate::http;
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

const POOL: &str = "10.64.0.0/12";
const POOL_V6: &str = "2001:db8:cafe::/48";
const UPF_API: u16 = 9090;
const CORE_API: u16 = 9091;

/// What differs between uses of the network.
pub struct Plan {
    /// More keys of the core's `[amf]` table.
    pub amf: String,
    /// More keys of its `[smf]` table.
    pub smf: String,
    /// The keys of the UE's `[[ue.session]]` tables.
    pub sessions: Vec<String>,
    /// More arguments of `upf-agent run`.
    pub upf: Vec<String>,
}

impl Default for Plan {
    fn default() -> Self {
        let session = format!("type = \"ipv4\"\nroutes = [\"{SERVER}/24\"]");
        Self { amf: String::new(), smf: String::new(), sessions: vec![session], upf: Vec::new() }
    }
}

/// One of the three programs.
#[derive(Debug, Clone, Copy)]
pub enum Program {
    /// `upf-agent`.
    Upf,
    /// `smf-lite`.
    Core,
    /// `ran-sim`.
    Ran,
}

/// The hosts, and the programs that have been started on them.
pub struct Network {
    processes: [Option<Process>; 3],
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
    /// What owns all of this.
    pub lab: Lab,
}

/// Runs a command to its end and returns what it printed.
pub fn output(command: &mut Command) -> Result<String> {
    let output = command.output()?;
    ensure!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr).trim_end());
    Ok(String::from_utf8(output.stdout)?)
}

impl Network {
    /// Wires the hosts and writes the configuration. Nothing runs yet.
    pub fn build(plan: &Plan) -> Result<Self> {
        for name in ["upf-agent", "smf-lite", "ran-sim"] {
            lab::binary(name)?;
        }
        let lab = Lab::new("demo")?;
        let (ran, upf, core, dn) = (lab.host("ran")?, lab.host("upf")?, lab.host("core")?, lab.host("dn")?);
        for (number, near, far) in [(2, &core, &ran), (3, &upf, &ran), (4, &upf, &core), (6, &upf, &dn)] {
            let link = format!("n{number}");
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
        let network =
            Self { processes: Default::default(), ran, upf, core, dn, keys, upf_arguments: plan.upf.clone(), lab };
        network.configure(plan)?;
        Ok(network)
    }

    fn configure(&self, Plan { amf, smf, sessions, .. }: &Plan) -> Result<()> {
        let core = format!(
            "plmn = \"001-01\"\ndatabase = \"subscribers.db\"\n\n\
             [amf]\nn2 = \"198.18.2.1\"\n{amf}\n\n[smf]\nn4 = \"198.18.4.2\"\n{smf}\n\n[[upf]]\naddress = \"198.18.4.1\"\n\n\
             [[dnn]]\nname = \"internet\"\nipv4_pool = \"{POOL}\"\nipv6_pool = \"{POOL_V6}\"\nethernet = true\ndns = [\"{SERVER}\"]\n"
        );
        self.write("smf-lite.toml", &core)?;
        let [k, opc] = &self.keys;
        let gnb = |id| {
            format!(
                "[[gnb]]\nid = {id}\nn2 = \"198.18.2.{0}\"\nn3 = \"198.18.3.{0}\"\ntac = 1\nslices = [\"1\"]\n\n",
                id + 1
            )
        };
        let mut ran = format!("plmn = \"001-01\"\namf = \"198.18.2.1\"\n\n{}{}", gnb(1), gnb(2));
        ran += &format!("[[ue]]\nimsi = \"{IMSI}\"\nk = \"{k}\"\nopc = \"{opc}\"\n");
        ran.extend(sessions.iter().map(|session| format!("\n[[ue.session]]\n{session}\n")));
        self.write("ran-sim.toml", &ran).map(drop)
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

    /// Records N2, N3, N4 and N6 into one file.
    pub fn capture(&self, path: &Path) -> Result<Capture> {
        Capture::start(path, &[(&self.ran, "n2"), (&self.ran, "n3"), (&self.core, "n4"), (&self.dn, "n6")])
    }

    /// `smf-lite` on its host, with its configuration.
    pub fn smf_lite(&self) -> Result<Command> {
        let mut command = self.core.command(lab::binary("smf-lite")?);
        command.arg("--config").arg(self.path("smf-lite.toml"));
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

    /// Adds the UE's subscriber, or replaces it with one that has these further flags.
    pub fn provision(&self, flags: &[&str]) -> Result<()> {
        let mut command = self.smf_lite()?;
        command.args(["subscriber", "add", "--replace", "--imsi", IMSI]).args(flags);
        output(command.env("SMF_LITE_K", &self.keys[0]).env("SMF_LITE_OPC", &self.keys[1])).map(drop)
    }

    /// Starts a program, and waits until it is ready.
    pub fn start(&mut self, program: Program) -> Result<()> {
        let (name, mut command) = match program {
            Program::Upf => ("upf-agent", self.upf.command(lab::binary("upf-agent")?)),
            Program::Core => ("smf-lite", self.smf_lite()?),
            Program::Ran => ("ran-sim", self.ran_sim()?),
        };
        command.arg("run");
        match program {
            Program::Upf => {
                command.args(["--n3", "n3", "--n6", "n6", "--n4", "198.18.4.1"]).args(&self.upf_arguments);
                command.arg("--state-dir").arg(self.path("upf-state")).arg("--pin-dir").arg(self.lab.bpffs()?);
            }
            Program::Core => {}
            Program::Ran => _ = command.arg("--config").arg(self.path("ran-sim.toml")),
        }
        let mut process = self.lab.spawn(name, &mut command)?;
        let ready = lab::wait_until(&format!("{name} to be ready"), 2 * PATIENCE, || {
            !process.is_running()
                || match program {
                    Program::Upf => self.upf_api("/readyz").is_ok(),
                    Program::Core => self.api("GET", "/readyz", "").is_ok(),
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
        let on_device = |address: IpAddr| {
            self.ran.ip(&format!("address show up to {address}")).is_ok_and(|shown| shown.contains("uesim"))
        };
        self.await_ran("the UE to have its sessions", |status| {
            let sessions = &status.ues[0].sessions;
            let complete = |session: &ran_sim::SessionStatus| {
                session.ipv4.is_none_or(|address| on_device(address.into()))
                    && (!session.kind.has_ipv6() || session.ipv6.is_some_and(|address| on_device(address.into())))
            };
            sessions.len() == count && sessions.iter().all(complete)
        })?;
        self.await_core("the user plane to be up", |ue| {
            (0..count).all(|index| ue["sessions"][index]["downlink"].is_object())
        })
    }

    /// The IPv4 address of the UE's first session.
    pub fn ue_address(&self) -> Result<Ipv4Addr> {
        self.status()?.ues[0].sessions.first().and_then(|session| session.ipv4).context("the UE has no IPv4 session")
    }

    /// The end of each program's log.
    pub fn logs(&self) -> String {
        let tail = |name: &str| {
            let log = fs::read_to_string(self.path(&format!("{name}.log"))).ok()?;
            let lines: Vec<_> = log.lines().collect();
            Some(format!("--- {name}\n{}\n", lines[lines.len().saturating_sub(12)..].join("\n")))
        };
        ["upf-agent", "smf-lite", "ran-sim"].into_iter().filter_map(tail).collect()
    }
}
