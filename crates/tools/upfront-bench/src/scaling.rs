//! How many packets a second one CPU and two CPUs take through the program.

use std::thread;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail, ensure};
use n4_load::Direction;
use serde::Serialize;

use crate::bpf::replay::Player;
use crate::cost::Effort;
use crate::cpu;
use crate::installation::{Installation, Stream, Tally};
use crate::statistics::median;

const SAMPLE_INTERVAL: Duration = Duration::from_millis(10);
/// The shortest time with all CPUs at work that counts as a measurement.
const LEAST_OVERLAP: Duration = Duration::from_millis(100);

/// One direction of one site. A rate includes the time of the tight loop's driver.
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct Scaling {
    /// The site, as it was asked for.
    pub site: String,
    /// The sessions, of which each CPU has one half.
    pub sessions: u32,
    /// The way that the packets go.
    pub direction: Direction,
    /// Packets a second while only one CPU works, as the mean of the two.
    pub one_cpu_per_second: f64,
    /// Packets a second of both together.
    pub two_cpus_per_second: f64,
    /// The second rate over the first.
    pub ratio: f64,
    /// The same ratio for kernel route lookups, which write nothing shared. It is what the machine allows.
    pub route_lookup_ratio: f64,
}

/// What one CPU plays.
#[derive(Clone, Copy)]
struct Worker<'a> {
    cpu: usize,
    stream: &'a Stream,
}

#[derive(Clone, Copy)]
enum Subject {
    Upf,
    RouteLookup,
}

impl Worker<'_> {
    fn player(&self, subject: Subject) -> &Player {
        match subject {
            Subject::Upf => &self.stream.upf,
            Subject::RouteLookup => &self.stream.route_lookup,
        }
    }

    fn play(&self, subject: Subject, packets: u32) -> Result<Tally> {
        cpu::pin(self.cpu)?;
        match subject {
            Subject::Upf => Ok(self.stream.time_upf(packets)?.1),
            Subject::RouteLookup => self.stream.time_route_lookup(packets).map(|_| Tally::default()),
        }
    }
}

/// Packets a second, round by round.
#[derive(Default)]
struct Rates {
    alone: Vec<f64>,
    together: Vec<f64>,
}

impl Rates {
    /// The machine changes speed less within a round than between rounds.
    fn ratio(&self) -> f64 {
        median(self.together.iter().zip(&self.alone).map(|(together, alone)| together / alone).collect())
    }
}

/// Measures one direction. It must run inside the UPF's host, on a thread that may use two CPUs.
pub fn measure(installation: &Installation, direction: Direction, effort: Effort) -> Result<Scaling> {
    let cpus = cpu::two_cores()?.context("measuring scaling takes two CPUs")?;
    ensure!(installation.sessions.len() >= 2, "measuring scaling takes a session for each of two CPUs");

    // Neighbouring sessions go to different CPUs, as RSS would send them, so that a shared cache line shows.
    let stream = |parity| {
        let sessions: Vec<_> = installation.sessions.iter().skip(parity).step_by(2).copied().collect();
        installation.streams(direction, &sessions, effort.singles)?.pop().context("there is no traffic")
    };
    let streams = [stream(0)?, stream(1)?];
    let workers = [0, 1].map(|n| Worker { cpu: cpus[n], stream: &streams[n] });

    let before = installation.counters()?;
    let mut meter = Meter { packets: 10 * effort.batch, tally: Tally::default() };
    let mut upf = Rates::default();
    let mut route_lookup = Rates::default();
    for _ in 0..effort.batches.div_ceil(3) {
        for (subject, rates) in [(Subject::Upf, &mut upf), (Subject::RouteLookup, &mut route_lookup)] {
            let first = meter.rate(subject, &workers[..1])?;
            rates.together.push(meter.rate(subject, &workers)?);
            rates.alone.push(first.midpoint(meter.rate(subject, &workers[1..])?));
        }
    }
    installation.audit(&before, meter.tally)?;

    Ok(Scaling {
        site: installation.plan.site.name.clone(),
        sessions: installation.plan.count,
        direction,
        ratio: upf.ratio(),
        route_lookup_ratio: route_lookup.ratio(),
        one_cpu_per_second: median(upf.alone),
        two_cpus_per_second: median(upf.together),
    })
}

struct Meter {
    /// How many packets each CPU plays in one go.
    packets: u32,
    tally: Tally,
}

/// The packets that all workers had played at one moment.
struct Sample {
    time: Instant,
    sent: u64,
}

impl Meter {
    /// Packets a second of `workers` together. The kernel starts their runs one after the other, so only the time in
    /// which all are at work counts. The runs are made longer until that is long enough.
    fn rate(&mut self, subject: Subject, workers: &[Worker]) -> Result<f64> {
        loop {
            if let [first, .., last] = &self.sample(subject, workers)?[..]
                && last.time - first.time >= LEAST_OVERLAP
            {
                return Ok((last.sent - first.sent) as f64 / (last.time - first.time).as_secs_f64());
            }
            if self.packets > 100_000_000 {
                bail!("the CPUs never worked at the same time: the machine is too busy");
            }
            self.packets *= 2;
        }
    }

    /// Runs the workers once, and returns the samples that were taken while every one of them was at work.
    fn sample(&mut self, subject: Subject, workers: &[Worker]) -> Result<Vec<Sample>> {
        let packets = self.packets;
        let count = |worker: &Worker| Ok(worker.player(subject).played()?.sent);
        let counts = || workers.iter().map(count).collect::<Result<Vec<u64>>>();
        let starts = counts()?;

        thread::scope(|scope| {
            let threads: Vec<_> = workers.iter().map(|it| scope.spawn(move || it.play(subject, packets))).collect();
            let mut samples = Vec::new();
            while !threads.iter().any(|thread| thread.is_finished()) {
                thread::sleep(SAMPLE_INTERVAL);
                let now = counts()?;
                let time = Instant::now();
                if now.iter().zip(&starts).all(|(now, start)| (1..packets.into()).contains(&(now - start))) {
                    samples.push(Sample { time, sent: now.iter().sum() });
                }
            }

            for thread in threads {
                self.tally += thread.join().unwrap_or_else(|cause| std::panic::resume_unwind(cause))?;
            }
            Ok(samples)
        })
    }
}
