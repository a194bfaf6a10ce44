//! Packets across veth pairs: trafgen sends, an XDP program counts what arrives, and probes take the latency.

use std::net::SocketAddrV4;
use std::path::Path;
use std::time::{Duration, Instant, SystemTime};

use anyhow::{Context, Result, ensure};
use lab::{Host, Process, Tap};
use n4_load::{Direction, Latency, Traffic, export};
use serde::Serialize;

use crate::bpf::{Map, programs};
use crate::cpu;
use crate::testbed::{FAR_END, Network};
use crate::verify::Job;

/// No other frame has this size, so the sink knows a probe by its length.
const PROBE_SIZE: u16 = 200;
const PROBE_INTERVAL: Duration = Duration::from_millis(1);
const PROBE_TIMEOUT: Duration = Duration::from_millis(50);
const RUN_TIMEOUT: Duration = Duration::from_secs(120);

/// One run of the generator.
#[derive(Clone, Debug, Serialize)]
pub struct Delivery {
    /// What forwarded the packets.
    pub path: String,
    /// The frame size on N6.
    pub frame_size: String,
    /// Packets that the generator sent.
    pub offered: u64,
    /// Packets that reached the far end.
    pub delivered: u64,
    /// Their rate, between the first arrival and the last.
    pub delivered_per_second: f64,
    /// Probes that were sent meanwhile and arrived intact.
    pub probes: usize,
    /// Their one-way delay.
    pub latency: Latency,
}

impl Delivery {
    /// The share of the offered packets that did not arrive.
    pub fn loss_percent(&self) -> f64 {
        100.0 * self.offered.saturating_sub(self.delivered) as f64 / self.offered as f64
    }
}

/// Starts trafgen on one CPU of `host`, to send `packets` from a configuration or pcap file.
pub fn trafgen(network: &Network, host: &Host, file: &Path, packets: u64, options: &[&str]) -> Result<Process> {
    let mut command = host.command("trafgen");
    // Without the last two flags trafgen retunes the whole machine's socket memory and interrupts.
    command.args(["--out", FAR_END, "--cpus", "1", "--no-cpu-stats", "--no-sock-mem", "--notouch-irq"]);
    command.arg("--in").arg(file).args(["--num", &packets.to_string()]).args(options);
    network.lab.spawn("trafgen", &mut command).context("trafgen is in the netsniff-ng package")
}

struct Prober<'a> {
    job: Job,
    traffic: &'a Traffic<'a>,
    sender: Tap,
    receiver: Tap,
    sent: u64,
}

impl Prober<'_> {
    /// Sends one numbered frame. If it arrives in time, checks every field of it and returns its delay.
    fn probe(&mut self) -> Result<Option<Duration>> {
        self.sent += 1;
        let session = &self.traffic.sessions[self.sent as usize % self.traffic.sessions.len()];
        let mut frame = self.traffic.frame(self.job.direction(), session, PROBE_SIZE);
        let mark = self.sent.to_be_bytes();
        let at = frame.len() - 8;
        frame[at..].copy_from_slice(&mark);
        let start = SystemTime::now().duration_since(SystemTime::UNIX_EPOCH)?;
        // A full queue is loss, not a fault.
        if self.sender.send(&frame).is_err_and(|error| error.raw_os_error() == Some(libc::ENOBUFS)) {
            return Ok(None);
        }
        while let Some(arrived) = self.receiver.receive(PROBE_TIMEOUT)? {
            if !arrived.outgoing
                && arrived.bytes.len() == self.job.length_after(PROBE_SIZE)
                && arrived.bytes.ends_with(&mark)
            {
                self.job.verify(self.traffic, session, &frame, &arrived.bytes)?;
                return Ok(Some(arrived.time.saturating_sub(start)));
            }
        }
        Ok(None)
    }
}

/// Sends `packets` of `traffic` as fast as trafgen can, through whatever forwards on the UPF's host.
pub fn measure(network: &Network, job: Job, traffic: &Traffic, packets: u64) -> Result<Delivery> {
    let direction = job.direction();
    let plan = traffic.plan;
    let path = network.path(direction);
    let (to, name) = match job {
        Job::Upf(Direction::Uplink) => (SocketAddrV4::new(plan.server, Traffic::SERVER_PORT), "UPF uplink"),
        Job::Upf(Direction::Downlink) => (SocketAddrV4::new(plan.gnb, 2152), "UPF downlink"),
        Job::Routing => (SocketAddrV4::new(plan.gnb, Traffic::UE_PORT), "kernel IP forwarding"),
    };
    let counter = Map::array(&[[0; 8]])?;
    let sink = programs::sink(&counter, to, job.length_after(PROBE_SIZE))?;
    let ifindex = path.receiver.ifindex(FAR_END)?;
    let _link = path.receiver.enter(|| sink.attach(ifindex))?;
    let sender = Tap::open(path.sender, FAR_END)?;
    let receiver = Tap::open(path.receiver, FAR_END)?;
    let mut prober = Prober { job, traffic, sender, receiver, sent: 0 };
    lab::wait_until("a first packet to cross", Duration::from_secs(10), || !matches!(prober.probe(), Ok(None)))?;

    let file = network.lab.dir().join("trafgen.cfg");
    export::file(&file, |out| export::trafgen(traffic, direction, out))?;
    let mut generator = trafgen(network, path.sender, &file, packets, &["--gap", "0"])?;
    let mut delays = Vec::new();
    let mut arrivals = vec![(Instant::now(), 0)];
    // trafgen takes the first CPU.
    cpu::on(cpu::ends()?.1, || {
        let deadline = Instant::now() + RUN_TIMEOUT;
        while generator.is_running() && Instant::now() < deadline {
            std::thread::sleep(PROBE_INTERVAL);
            let count = counter.count()?;
            if arrivals.last().is_some_and(|&(_, last)| count > last) {
                arrivals.push((Instant::now(), count));
                delays.extend(prober.probe()?);
            }
        }
        Ok(())
    })?;
    ensure!(generator.wait(Duration::ZERO)?.success(), "trafgen failed:\n{}", generator.log());
    // A probe that arrives has waited behind whatever was still queued.
    prober.probe()?;
    // The first entry is from before trafgen was ready, and the last may be from after it had finished.
    let steady = arrivals.get(1..arrivals.len() - 1).unwrap_or_default();
    let [(start, first), .., (end, last)] = steady else { anyhow::bail!("too little of {name} arrived to be timed") };
    Ok(Delivery {
        path: name.to_owned(),
        frame_size: traffic.size.to_string(),
        offered: packets,
        delivered: counter.count()?,
        delivered_per_second: (last - first) as f64 / (*end - *start).as_secs_f64(),
        probes: delays.len(),
        latency: Latency::of(delays),
    })
}
