//! The time that a program takes for one packet, with no driver and no wire.

use std::hint::black_box;

use anyhow::{Result, ensure};
use n4_load::{Direction, FrameSize, Plan, Session, Traffic};
use serde::Serialize;

use crate::bpf::programs::{self, Packet, Script, State};
use crate::bpf::{Flavour, Map, Program};
use crate::cpu;
pub use crate::statistics::median;
use crate::statistics::{midmean, scatter, shuffle};
use crate::testbed::Network;
use crate::verify::{Job, routed};

/// Read between single runs, to push the last one out of the nearest cache.
const EVICTION_BYTES: usize = 256 << 10;

/// How much to measure.
#[derive(Clone, Copy, Debug)]
pub struct Effort {
    /// Packets in one batch of the tight loop.
    pub batch: u32,
    /// Batches, of which the median counts.
    pub batches: usize,
    /// Single runs, of which the middle half counts.
    pub singles: usize,
}

/// Nanoseconds per packet by the two methods.
#[derive(Clone, Copy, Debug, Default, Serialize)]
pub struct Cost {
    /// Back to back.
    pub loop_ns: f64,
    /// One packet per system call, with caches partly cold.
    pub single_ns: f64,
}

/// One kind of traffic. Every cost but `empty` has an empty program's time, measured beside it, taken off.
#[derive(Clone, Debug, Serialize)]
pub struct Case {
    /// The sessions over which the packets are spread at random.
    pub sessions: usize,
    /// SDF rules in each direction, of which the last matches.
    pub sdf_rules: u16,
    /// The frame size on N6.
    pub frame_size: String,
    /// The UPF on uplink.
    pub uplink: Cost,
    /// The UPF on downlink.
    pub downlink: Cost,
    /// A plain XDP router.
    pub router: Cost,
    /// An empty program, with all the overhead of the method.
    pub empty: Cost,
    /// One kernel route lookup, in single runs.
    pub route_lookup_ns: f64,
}

/// A program, the job that it is to do, and the traffic for it.
pub struct Subject<'a> {
    program: Program,
    job: Job,
    traffic: Traffic<'a>,
    ifindex: u32,
    network: &'a Network,
}

impl<'a> Subject<'a> {
    /// Any XDP program that forwards on `network`. Its methods must run inside the UPF's host.
    pub fn new(network: &'a Network, program: Program, job: Job, traffic: Traffic<'a>) -> Result<Self> {
        let ifindex = network.upf.ifindex(network.path(job.direction()).ingress)?;
        Ok(Self { program, job, traffic, ifindex, network })
    }

    /// Times the frame of the `n`th sample, and checks every field of the result.
    fn single(&self, n: usize) -> Result<f64> {
        let sessions = self.traffic.sessions;
        let sizes = self.traffic.size.cycle();
        let session = &sessions[scatter(n, sessions.len())];
        let frame = self.traffic.frame(self.job.direction(), session, sizes[n % sizes.len()]);
        let run = self.program.run(self.ifindex, &frame, 1)?;
        ensure!(run.is_sent(), "{:?} ended in XDP verdict {}", self.job, run.verdict);
        self.job.verify(&self.traffic, session, &frame, &run.frame)?;
        Ok(run.nanoseconds.into())
    }

    /// Prepares the tight loop: every session in turn, in a shuffled order.
    pub fn tight_loop(&self) -> Result<TightLoop<'_>> {
        let traffic = &self.traffic;
        let direction = self.job.direction();
        let packet = |(session, size)| {
            let headers = traffic.headers(direction, session, size);
            programs::packet(&headers, Traffic::length(direction, size), self.job.length_after(size))
        };
        let mut order: Vec<Packet> = traffic.packets().map(packet).collect();
        shuffle(&mut order);
        let largest = traffic.size.cycle().iter().copied().max().unwrap_or(64);
        let state = Map::array(&[State::default()])?;
        let target = Map::calling(&self.program)?;
        let script = Script {
            packets: &Map::array(&order)?,
            count: order.len(),
            header_length: traffic.headers(direction, &traffic.sessions[0], largest).len(),
            state: &state,
            target: &target,
            next_hop: self.network.path(direction).next_hop,
        };
        let load = |flavour| Ok((programs::driver(&script, flavour)?, programs::empty(flavour)?));
        let (driver, empty) = Flavour::first_accepted(load)?;
        let frame = traffic.frame(direction, &traffic.sessions[0], largest);
        let ready = TightLoop { subject: self, driver, empty, state, target, frame };
        // The first visit to a session may cost more than the later ones.
        ready.batch(order.len() as u32)?;
        Ok(ready)
    }
}

/// A [`Subject`] behind the driver program.
pub struct TightLoop<'a> {
    subject: &'a Subject<'a>,
    driver: Program,
    empty: Program,
    state: Map,
    target: Map,
    frame: Vec<u8>,
}

impl TightLoop<'_> {
    /// Nanoseconds per packet over `packets`: the subject's own, then the driver's with an empty program.
    /// It fails unless each packet left with the right length and next hop.
    pub fn batch(&self, packets: u32) -> Result<(f64, f64)> {
        let Subject { program, ifindex, job, .. } = self.subject;
        self.target.call(&self.empty)?;
        let floor = f64::from(self.driver.run(*ifindex, &self.frame, packets)?.nanoseconds);
        self.target.call(program)?;
        let before = self.state.count()?;
        let run = self.driver.run(*ifindex, &self.frame, packets)?;
        // Each repetition checks the one before it, which leaves the last to its verdict.
        let forwarded = self.state.count()? - before + u64::from(run.is_sent());
        ensure!(
            forwarded == u64::from(packets),
            "{job:?} forwarded {forwarded} of {packets} packets in the tight loop"
        );
        Ok((f64::from(run.nanoseconds) - floor, floor))
    }
}

/// Measures the attached program and the references, in turns so that all meet the same disturbances.
pub fn measure(network: &Network, plan: &Plan, sessions: &[Session], size: FrameSize, effort: Effort) -> Result<Case> {
    let routed = routed(plan);
    let upf = |direction| {
        let program = network.attached(network.path(direction).ingress)?;
        Subject::new(network, program, Job::Upf(direction), network.traffic(plan, sessions, size))
    };
    let router = Subject::new(network, programs::router()?, Job::Routing, network.traffic(plan, &routed, size))?;
    let subjects = [upf(Direction::Uplink)?, upf(Direction::Downlink)?, router];

    network.upf.enter(|| {
        cpu::pin(cpu::ends()?.0)?;
        let looped = loops(&subjects, effort)?;
        let singles = singles(&subjects, plan, effort)?;

        let cost = |n: usize| Cost { loop_ns: looped.subjects[n], single_ns: singles.subjects[n] - singles.empty };
        let [uplink, downlink, router] = std::array::from_fn(cost);
        Ok(Case {
            sessions: sessions.len(),
            sdf_rules: plan.sdf_rules,
            frame_size: size.to_string(),
            uplink,
            downlink,
            router,
            empty: Cost { loop_ns: looped.empty, single_ns: singles.empty },
            route_lookup_ns: singles.route_lookup - singles.empty,
        })
    })
}

/// Nanoseconds in the tight loop.
struct Looped {
    /// Above the empty program.
    subjects: [f64; 3],
    /// With the first subject's frames.
    empty: f64,
}

fn loops(subjects: &[Subject; 3], effort: Effort) -> Result<Looped> {
    let loops = subjects.iter().map(Subject::tight_loop).collect::<Result<Vec<_>>>()?;
    let mut times: [Vec<f64>; 3] = Default::default();
    let mut empty = Vec::new();
    for _ in 0..effort.batches {
        for (n, tight) in loops.iter().enumerate() {
            let (own, floor) = tight.batch(effort.batch)?;
            times[n].push(own);
            if n == 0 {
                empty.push(floor);
            }
        }
    }
    Ok(Looped { subjects: times.map(median), empty: median(empty) })
}

/// Nanoseconds in single runs, each with the method's overhead.
struct Singles {
    subjects: [f64; 3],
    empty: f64,
    route_lookup: f64,
}

fn singles(subjects: &[Subject; 3], plan: &Plan, effort: Effort) -> Result<Singles> {
    const DROPPED: u32 = 1;
    const ROUTE_FOUND: u32 = 0;

    let empty_program = programs::empty(Flavour::PLAIN)?;
    let lookup_program = programs::route_lookup(plan.server)?;
    let ballast = vec![1u8; EVICTION_BYTES];
    let evict = || black_box(black_box(&ballast).iter().step_by(64).fold(0, |sum, octet| sum ^ octet));
    let reference = |program: &Program, verdict| {
        evict();
        let run = program.run(subjects[0].ifindex, &[0; 64], 1)?;
        ensure!(run.verdict == verdict, "a reference program returned {}", run.verdict);
        Ok(f64::from(run.nanoseconds))
    };

    let mut times: [Vec<f64>; 3] = Default::default();
    let mut empty = Vec::new();
    let mut route_lookup = Vec::new();
    for sample in 0..effort.singles {
        for (n, subject) in subjects.iter().enumerate() {
            evict();
            // The directions must not warm each other's session.
            times[n].push(subject.single(sample + n * effort.singles)?);
        }
        empty.push(reference(&empty_program, DROPPED)?);
        route_lookup.push(reference(&lookup_program, ROUTE_FOUND)?);
    }
    Ok(Singles { subjects: times.map(midmean), empty: midmean(empty), route_lookup: midmean(route_lookup) })
}
