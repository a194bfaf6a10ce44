//! The scenarios. Each tells what it does, and fails if real packets show otherwise.

mod attach;
mod deregister;
mod handover;
mod paging;
mod qos_flow;

use crate::network::{IMSI, Network, Program, output};
use anyhow::{Result, ensure};
use std::fmt::Display;

/// What the demo shows.
#[derive(Debug, Clone, Copy, PartialEq, Eq, clap::ValueEnum)]
pub enum Scenario {
    /// A UE registers, pings and transfers data through XDP
    Attach,
    /// Packets for an idle UE wait in the UPF while the UE is paged
    Paging,
    /// The UE moves between gNBs that talk to each other
    XnHandover,
    /// The UE moves through the core, with its packets forwarded through the UPF
    N2Handover,
    /// A guaranteed flow is added, changed and removed while the session runs
    QosFlow,
    /// The UE leaves and returns, and is then removed by the operator
    Deregister,
}

/// Announces a step.
pub fn step(text: impl Display) {
    println!("\n==> {text}");
}

/// Shows a step's outcome.
pub fn note(text: impl Display) {
    text.to_string().lines().for_each(|line| println!("    {line}"));
}

impl Scenario {
    /// Starts the programs and plays the scenario. While `recorded`, transfers are kept short.
    pub fn play(self, network: &mut Network, recorded: bool) -> Result<()> {
        step("Starting upf-agent");
        network.start(Program::Upf)?;
        for link in ["n3", "n6"] {
            let shown = network.upf.ip(&format!("link show {link}"))?;
            ensure!(shown.contains(" xdp "), "the XDP program is not attached natively to {link}: {shown}");
        }
        note("the XDP program runs natively in the drivers of n3 and n6");
        step(format_args!("Starting smf-lite, with subscriber {IMSI} and keys made up for this run"));
        network.provision(&[])?;
        network.start(Program::Core)?;
        note("it is associated with the UPF over PFCP");
        step("Starting ran-sim: two gNBs connect, and the UE registers with 5G-AKA and asks for a session");
        network.start(Program::Ran)?;
        network.await_sessions(1)?;
        note(output(network.smf_lite()?.arg("ues"))?);
        match self {
            Self::Attach => attach::play(network, recorded),
            Self::Paging => paging::play(network),
            Self::XnHandover => handover::play(network, false),
            Self::N2Handover => handover::play(network, true),
            Self::QosFlow => qos_flow::play(network),
            Self::Deregister => deregister::play(network),
        }
    }
}
