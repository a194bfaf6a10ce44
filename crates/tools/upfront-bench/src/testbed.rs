//! The network of a measurement, and the agent in it.
//!
//! ```text
//! ran ---- n3 [ upf ] n6 ---- dn
//!               n4
//!               |
//!              smf
//! ```

use std::collections::BTreeMap;
use std::fs;
use std::net::{Ipv4Addr, SocketAddr, UdpSocket};
use std::path::{Path as FilePath, PathBuf};
use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail, ensure};
use lab::{Host, Lab, Process};
use n4_load::{Addresses, Client, Direction, Family, FrameSize, Mac, Macs, Pace, Plan, Report, Session, Traffic};
use pfcp::Timestamp;
use serde::Deserialize;

use crate::bpf::Program;
use crate::cpu;

const N4: Ipv4Addr = Ipv4Addr::new(198, 18, 4, 1);
const SMF: Ipv4Addr = Ipv4Addr::new(198, 18, 4, 2);
/// The far end of every wire.
pub const FAR_END: &str = "eth0";
/// As fast as the agent answers.
pub const FLAT_OUT: Pace = Pace { window: 128, rate: None };

/// The four hosts, addressed as [`Plan::default`] expects.
pub struct Network {
    /// Holds the hosts and their files.
    pub lab: Lab,
    /// The gNB's host.
    pub ran: Host,
    /// The UPF's host.
    pub upf: Host,
    /// The server's host.
    pub dn: Host,
    smf: Host,
    /// The ends of N3 and N6.
    pub macs: Macs,
}

/// The places that a packet of one direction passes.
pub struct Path<'a> {
    /// Who sends it.
    pub sender: &'a Host,
    /// The UPF's interface on which it arrives.
    pub ingress: &'static str,
    /// Who receives it.
    pub receiver: &'a Host,
    /// The receiver's Ethernet address.
    pub next_hop: Mac,
}

impl Network {
    /// Builds it, with no agent yet.
    pub fn new() -> Result<Self> {
        let lab = Lab::new("bench")?;
        let ran = lab.host("ran")?;
        let upf = lab.host("upf")?;
        let dn = lab.host("dn")?;
        let smf = lab.host("smf")?;
        for (n, host) in [(3, &ran), (4, &smf), (6, &dn)] {
            let link = format!("n{n}");
            lab.wire((&upf, &link), (host, FAR_END))?;
            upf.address(&link, &format!("198.18.{n}.1/24"))?;
            host.address(FAR_END, &format!("198.18.{n}.2/24"))?;
            // Nothing should be timed while a neighbour is being resolved.
            upf.ip(&format!("neighbour replace 198.18.{n}.2 lladdr {} dev {link}", Mac(host.mac(FAR_END)?)))?;
        }
        upf.sysctl("net.ipv4.ip_forward", "1")?;

        let macs = Macs {
            gnb: Mac(ran.mac(FAR_END)?),
            upf_n3: Mac(upf.mac("n3")?),
            upf_n6: Mac(upf.mac("n6")?),
            server: Mac(dn.mac(FAR_END)?),
        };
        Ok(Self { lab, ran, upf, dn, smf, macs })
    }

    /// Builds it with everything that a site may use: IPv6, a second UPF, and routers to many gNBs and servers.
    pub fn with_routers() -> Result<Self> {
        let network = Self::new()?;
        let upf = &network.upf;
        let ipv6 = Addresses::of(Family::Ipv6);
        upf.address("n3", &format!("{}/64", ipv6.upf_n3))?;
        upf.address("n6", &format!("{}/64", ipv6.upf_n6))?;
        upf.sysctl("net.ipv6.conf.all.forwarding", "1")?;

        for (addresses, everywhere) in [(Addresses::of(Family::Ipv4), "0.0.0.0/0"), (ipv6, "::/0")] {
            let Addresses { gnb, far_upf, server, gnbs, .. } = addresses;
            upf.ip(&format!("neighbour replace {gnb} lladdr {} dev n3", network.macs.gnb))?;
            upf.ip(&format!("neighbour replace {far_upf} lladdr {} dev n3", network.macs.gnb))?;
            upf.ip(&format!("neighbour replace {server} lladdr {} dev n6", network.macs.server))?;
            upf.ip(&format!("route add {gnbs} via {gnb}"))?;
            upf.ip(&format!("route add {everywhere} via {server}"))?;
        }
        Ok(network)
    }

    /// The way of `direction`.
    pub fn path(&self, direction: Direction) -> Path<'_> {
        match direction {
            Direction::Uplink => {
                Path { sender: &self.ran, ingress: "n3", receiver: &self.dn, next_hop: self.macs.server }
            }
            Direction::Downlink => {
                Path { sender: &self.dn, ingress: "n6", receiver: &self.ran, next_hop: self.macs.gnb }
            }
        }
    }

    /// The traffic of `sessions` on this network.
    pub fn traffic<'a>(&self, plan: &'a Plan, sessions: &'a [Session], size: FrameSize) -> Traffic<'a> {
        Traffic { plan, sessions, macs: self.macs, size }
    }

    /// The program that is natively attached to one of the UPF's interfaces.
    pub fn attached(&self, interface: &str) -> Result<Program> {
        const NATIVE: u64 = 1;
        let links: serde_json::Value = serde_json::from_str(&self.upf.ip(&format!("-json link show {interface}"))?)?;
        let xdp = &links[0]["xdp"];
        let id = xdp["prog"]["id"].as_u64().filter(|_| xdp["mode"] == NATIVE);
        Program::by_id(id.with_context(|| format!("{interface} has no XDP program in native mode"))? as u32)
    }

    /// Two UDP sockets that are connected across N4: the SMF's, and one beside the agent.
    pub fn n4_sockets(&self) -> Result<[UdpSocket; 2]> {
        let near = self.smf.udp((SMF, 0))?;
        let far = self.upf.udp((N4, 0))?;
        near.connect(far.local_addr()?)?;
        far.connect(near.local_addr()?)?;
        Ok([near, far])
    }

    /// The agent's state directory.
    pub fn state_dir(&self) -> PathBuf {
        self.lab.dir().join("state")
    }
}

/// Which agent to start, and how.
#[derive(Clone, Debug)]
pub struct Launch {
    binary: PathBuf,
    max_sessions: u32,
    configuration: String,
}

impl Launch {
    /// The program `binary`, with room for `sessions`.
    pub fn new(binary: &FilePath, sessions: u32) -> Self {
        Self { binary: binary.into(), max_sessions: sessions.max(1024), configuration: String::new() }
    }

    /// The same with the text of a configuration file.
    pub fn configured(self, configuration: String) -> Self {
        Self { configuration, ..self }
    }

    fn spawn(&self, network: &Network) -> Result<Process> {
        let file = network.lab.dir().join("upf-agent.toml");
        fs::write(&file, &self.configuration)?;

        let mut command = network.upf.command(&self.binary);
        command.args(["run", "--n3", "n3", "--n6", "n6", "--n4", &N4.to_string()]);
        command.args(["--max-sessions", &self.max_sessions.to_string()]).arg("--config").arg(file);
        command.arg("--state-dir").arg(network.state_dir()).arg("--pin-dir").arg(network.lab.bpffs()?);
        network.lab.spawn("upf-agent", &mut command)
    }

    /// What the agent that runs on `network` has counted so far.
    pub fn counters(&self, network: &Network) -> Result<Counters> {
        let output = network.upf.command(&self.binary).args(["status", "--json"]).output()?;
        ensure!(output.status.success(), "`upf-agent status` failed: {}", String::from_utf8_lossy(&output.stderr));
        serde_json::from_slice(&output.stdout).context("cannot read the agent's status")
    }
}

/// The packet counters of `upf-agent status`.
#[derive(Clone, Debug, Deserialize)]
#[non_exhaustive]
pub struct Counters {
    /// By direction.
    traffic: BTreeMap<String, Forwarded>,
    /// By reason.
    pub drops: BTreeMap<String, u64>,
    /// Forwarded packets that took the general path. An older agent may not tell.
    pub general_packets: Option<u64>,
}

#[derive(Clone, Debug, Deserialize)]
struct Forwarded {
    packets: u64,
}

impl Counters {
    /// Packets that were forwarded, in both directions.
    pub fn forwarded(&self) -> u64 {
        self.traffic.values().map(|direction| direction.packets).sum()
    }

    /// Packets that were dropped for `reason`.
    pub fn dropped(&self, reason: &str) -> u64 {
        self.drops.get(reason).copied().unwrap_or(0)
    }
}

/// A running agent, and an association with it.
pub struct Agent {
    /// The SMF's end.
    pub client: Client,
    process: Process,
    launch: Launch,
    started: Timestamp,
}

impl Agent {
    /// Starts this checkout's with room for `sessions`, on the last CPU alone.
    pub fn start(network: &Network, sessions: u32) -> Result<Self> {
        Self::launch(network, Launch::new(&lab::binary("upf-agent")?, sessions))
    }

    /// Starts any, on the last CPU alone.
    pub fn launch(network: &Network, launch: Launch) -> Result<Self> {
        let client = Client::new(network.smf.udp((SMF, pfcp::PORT))?, SocketAddr::from((N4, pfcp::PORT)))?;
        let process = cpu::on(cpu::ends()?.1, || launch.spawn(network))?;
        let mut agent = Self { client, process, launch, started: Timestamp(0) };
        agent.started = agent.wait_until_ready()?;
        agent.client.associate()?;
        Ok(agent)
    }

    fn wait_until_ready(&mut self) -> Result<Timestamp> {
        let deadline = Instant::now() + Duration::from_secs(120);
        while self.process.is_running() && Instant::now() < deadline {
            if let Some(stamp) = self.client.heartbeat(Duration::from_millis(20))? {
                return Ok(stamp);
            }
        }
        bail!("upf-agent did not answer a heartbeat. Its log:\n{}", self.process.log())
    }

    /// The process ID.
    pub fn id(&self) -> u32 {
        self.process.id()
    }

    /// Runs requests from the first CPU, and fails unless every one is accepted.
    pub fn request(&mut self, run: impl FnOnce(&mut Client) -> Result<Report> + Send) -> Result<Report> {
        let report = cpu::on(cpu::ends()?.0, || run(&mut self.client))?;
        let log = self.process.log();
        let tail = &log[log.floor_char_boundary(log.len().saturating_sub(2000))..];
        ensure!(report.is_clean(), "upf-agent accepted {report}. Its log ends:\n{tail}");
        Ok(report)
    }

    /// Replaces whatever sessions it has with `count` new ones.
    pub fn install(&mut self, plan: &Plan, count: u32) -> Result<Report> {
        self.request(|client| client.delete(FLAT_OUT))?;
        self.request(|client| client.establish(plan, count, FLAT_OUT))
    }

    /// Kills it and starts another, and returns the time until that one has modified an old session.
    pub fn restart(&mut self, network: &Network, plan: &Plan) -> Result<Duration> {
        self.process.kill()?;
        let start = Instant::now();
        self.process = self.launch.spawn(network)?;
        ensure!(self.wait_until_ready()? == self.started, "upf-agent started clean. Its log:\n{}", self.process.log());
        self.request(|client| client.modify(plan, 1, FLAT_OUT))?;
        Ok(start.elapsed())
    }
}
