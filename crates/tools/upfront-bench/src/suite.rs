//! Which measurements make a run, and in what order.

use std::time::Duration;

use anyhow::Result;
use n4_load::{Direction, FrameSize, Plan};

use crate::cost::{self, Effort};
use crate::report::Results;
use crate::testbed::{Agent, Network};
use crate::verify::{Job, routed};
use crate::{control, wire};

const SIZES: [FrameSize; 3] = [FrameSize::Fixed(64), FrameSize::Imix, FrameSize::Fixed(1400)];
const WIRE_SESSIONS: u32 = 1000;
/// With fewer sessions, a rate is too brief to time and fixed costs hide the memory of a session.
const CONTROL_FROM: u32 = 10_000;

/// A group of measurements.
#[derive(Clone, Copy, Debug, PartialEq, Eq, clap::ValueEnum)]
pub enum Part {
    /// Nanoseconds per packet by session count and frame size
    Program,
    /// Nanoseconds per packet by SDF rule count, with one session
    Rules,
    /// Establishment rate, modification latency, memory, idle load and resume time
    N4,
    /// Packets per second, loss and latency across veth, with trafgen
    Wire,
}

/// What to measure.
#[derive(Clone, Debug, clap::Args)]
pub struct Options {
    /// The parts to run [default: all]
    #[arg(value_name = "PART")]
    pub parts: Vec<Part>,
    /// Fewer sessions and samples, for a first look in under a minute
    #[arg(long)]
    pub quick: bool,
    /// The session counts of `program` and `n4` [default: 1,1000,100000,1000000; with --quick 1,100000]
    #[arg(long, value_name = "N,...", value_delimiter = ',', value_parser = clap::value_parser!(u32).range(1..=16_000_000))]
    pub sessions: Vec<u32>,
}

impl Options {
    fn has(&self, part: Part) -> bool {
        self.parts.is_empty() || self.parts.contains(&part)
    }

    fn pick<T>(&self, full: T, quick: T) -> T {
        if self.quick { quick } else { full }
    }

    fn effort(&self) -> Effort {
        self.pick(
            Effort { batch: 100_000, batches: 15, singles: 10_000 },
            Effort { batch: 50_000, batches: 5, singles: 3000 },
        )
    }
}

fn step(text: String) {
    eprintln!("==> {text}");
}

/// Runs the chosen parts. What was measured before an error stays in `results`.
pub fn run(options: &Options, results: &mut Results) -> Result<()> {
    let usual = options.pick(&[1, 1000, 100_000, 1_000_000][..], &[1, 100_000]);
    for &count in if options.sessions.is_empty() { usual } else { &options.sessions } {
        by_sessions(options, count, results)?;
    }
    if options.has(Part::Rules) {
        by_rules(options, results)?;
    }
    if options.has(Part::Wire) {
        across_veth(options, results)?;
    }
    Ok(())
}

fn by_sessions(options: &Options, count: u32, results: &mut Results) -> Result<()> {
    let asked = options.parts.contains(&Part::N4) && !options.sessions.is_empty();
    let with_control = asked || options.has(Part::N4) && count >= CONTROL_FROM;
    if !with_control && !options.has(Part::Program) {
        return Ok(());
    }
    step(format!("Sessions: {count}"));
    let (network, plan) = (Network::new()?, Plan::default());
    let mut agent = Agent::start(&network, count)?;
    // This comes first, so that the packets also check what the modifications and the restart left.
    if with_control {
        let period = Duration::from_secs(options.pick(4, 1));
        results.n4.push(control::measure(&network, &mut agent, &plan, count, period)?);
    } else {
        agent.install(&plan, count)?;
    }
    if options.has(Part::Program) {
        for &size in if count == 1 || count == 100_000 && !options.quick { &SIZES } else { &SIZES[..1] } {
            let case = agent.client.attend(|sessions| cost::measure(&network, &plan, sessions, size, options.effort()));
            results.program.push(case?);
        }
    }
    Ok(())
}

fn by_rules(options: &Options, results: &mut Results) -> Result<()> {
    let network = Network::new()?;
    let mut agent = Agent::start(&network, 1)?;
    let measured = results.case(1, 0).is_some();
    for &sdf_rules in &options.pick(&[0, 1, 4, 16, 32][..], &[0, 16])[usize::from(measured)..] {
        step(format!("SDF rules: {sdf_rules}"));
        let plan = Plan { sdf_rules, ..Plan::default() };
        agent.install(&plan, 1)?;
        let case = agent.client.attend(|sessions| cost::measure(&network, &plan, sessions, SIZES[0], options.effort()));
        results.program.push(case?);
    }
    Ok(())
}

fn across_veth(options: &Options, results: &mut Results) -> Result<()> {
    let (network, plan) = (Network::new()?, Plan::default());
    let (sizes, packets) = options.pick((&SIZES[..], 1_500_000), (&SIZES[..1], 500_000));
    step("Across veth: kernel IP forwarding".into());
    for &size in sizes {
        results.wire.push(wire::measure(
            &network,
            Job::Routing,
            &network.traffic(&plan, &routed(&plan), size),
            packets,
        )?);
    }
    let mut agent = Agent::start(&network, WIRE_SESSIONS)?;
    agent.install(&plan, WIRE_SESSIONS)?;
    for direction in Direction::BOTH {
        step(format!("Across veth: {direction} of {WIRE_SESSIONS} sessions"));
        for &size in sizes {
            results.wire.push(agent.client.attend(|sessions| {
                wire::measure(&network, Job::Upf(direction), &network.traffic(&plan, sessions, size), packets)
            })?);
        }
    }
    Ok(())
}
