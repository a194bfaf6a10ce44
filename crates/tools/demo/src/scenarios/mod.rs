//! The scenarios. Each tells what it does, and fails if real packets show otherwise.

mod amfs;
mod anchors;
mod attach;
mod deregister;
mod handover;
mod paging;
mod qos_flow;
mod relocation;
mod roaming;
mod slice_admission;
mod slice_limits;
mod slice_validity;
mod ulcl;

use crate::network::{IMSI, Network, PATIENCE, Plan, Program, output};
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
    /// The UE moves to another AMF's area, and keeps its keys and its session
    AmfChange,
    /// An AMF passes the UE and its security context to the AMF of its slice
    AmfReallocationDirect,
    /// An AMF has the gNB take the UE to the AMF of its slice
    AmfReallocationRan,
    /// A TCP flow survives the replacement of its slice, and gets the new slice's limit
    SliceReplacement,
    /// A slice is valid in one cell, and is then retired gradually
    TemporarySlice,
    /// An NSACF holds a slice at its limits, also over a restart
    SliceAdmission,
    /// Slices that only part of the registration area has
    PartialSlice,
    /// A slice is registered when it is needed, and goes when it is not used
    OnDemandSlice,
    /// A flooded slice is held at its limit, and another loses nothing
    SliceIsolation,
    /// A UPF's host is lost, and another UPF is drained: the session comes back elsewhere
    UpfFailover,
    /// An application steers flows to edge servers, while a TCP flow to the central one carries on
    Ulcl,
    /// The UE moves, loses its session and gets one with a nearer anchor
    Ssc2,
    /// The UE gets a nearer anchor first, by a second session or a second prefix, and keeps the old one for a while
    Ssc3,
    /// Handovers and Service Requests insert, change and remove a UPF, and lose nothing
    UpfRelocation,
    /// A visitor has one session through its home network and one that breaks out locally
    HomeRouted,
}

/// A network with slices 1, 2 and 3 everywhere, and these further keys of the core.
fn sliced(core: &str) -> Plan {
    Plan {
        core: format!("slices = [1, 2, 3]\n{core}"),
        gnbs: [(); 2].map(|()| "tac = 1\nslices = [1, 2, 3]".into()),
        ..Plan::default()
    }
}

/// A further UE with a session in a slice, which also asks for the slices `others`.
fn in_slice(sst: u8, others: &str) -> String {
    format!("slices = [{others}{sst}]\n[[ue.session]]\ntype = \"ipv4\"\nslice = {sst}")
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
    /// The network that the scenario needs.
    pub fn plan(self) -> Plan {
        match self {
            Self::Attach | Self::Paging | Self::QosFlow | Self::Deregister => Plan::default(),
            Self::XnHandover | Self::N2Handover => handover::plan(),
            Self::AmfChange => amfs::change_plan(),
            Self::AmfReallocationDirect => amfs::reallocation_plan(false),
            Self::AmfReallocationRan => amfs::reallocation_plan(true),
            Self::SliceReplacement => slice_limits::replacement_plan(),
            Self::TemporarySlice => slice_validity::temporary_plan(),
            Self::SliceAdmission => slice_admission::plan(),
            Self::PartialSlice => slice_validity::partial_plan(),
            Self::OnDemandSlice => slice_validity::on_demand_plan(),
            Self::SliceIsolation => slice_limits::isolation_plan(),
            Self::UpfFailover => anchors::failover_plan(),
            Self::Ulcl => ulcl::plan(),
            Self::Ssc2 => anchors::ssc_plan(2),
            Self::Ssc3 => anchors::ssc_plan(3),
            Self::UpfRelocation => relocation::plan(),
            Self::HomeRouted => roaming::plan(),
        }
    }

    /// Starts the programs and plays the scenario. While `recorded`, transfers are kept short.
    pub fn play(self, network: &mut Network, recorded: bool) -> Result<()> {
        step("Starting upf-agent");
        network.start(Program::Upf)?;
        for link in ["n3", "n6"] {
            let shown = network.upf.ip(&format!("link show {link}"))?;
            ensure!(shown.contains(" xdp "), "the XDP program is not attached natively to {link}: {shown}");
        }
        note("the XDP program runs natively in the drivers of n3 and n6");
        for site in 0..network.sites.len() {
            network.start(Program::Site(site))?;
            note(format_args!("UPF {} runs in a namespace of its own", site + 2));
        }
        step(format_args!("Starting smf-lite, with subscriber {IMSI} and keys made up for this run"));
        network.provision(&[])?;
        if network.is_split() {
            [Program::Hub, Program::SecondAmf].into_iter().try_for_each(|program| network.start(program))?;
            note("two more processes are the NRF with the NSSF, NSACF, UDM and AUSF, and a second AMF");
        }
        if network.home.is_some() {
            network.start(Program::Home)?;
            note("another process is the core of the subscriber's home network, with UPF 2");
        }
        network.start(Program::Core)?;
        let are_up = || network.api("GET", "/v1/status", "").is_ok_and(|status| !status.contains("\"up\":false"));
        lab::wait_until("every UPF to be associated", PATIENCE, are_up)?;
        note("it is associated with the UPF over PFCP");
        step("Starting ran-sim: two gNBs connect, and the UE registers with 5G-AKA and asks for a session");
        network.start(Program::Ran)?;
        network.await_sessions(self.plan().sessions.iter().filter(|session| !session.contains("manual")).count())?;
        if !network.is_split() {
            note(output(network.smf_lite()?.arg("ues"))?);
        }
        match self {
            Self::Attach => attach::play(network, recorded),
            Self::Paging => paging::play(network),
            Self::XnHandover => handover::play(network, false),
            Self::N2Handover => handover::play(network, true),
            Self::QosFlow => qos_flow::play(network),
            Self::Deregister => deregister::play(network),
            Self::AmfChange => amfs::change(network),
            Self::AmfReallocationDirect => amfs::reallocation(network, false),
            Self::AmfReallocationRan => amfs::reallocation(network, true),
            Self::SliceReplacement => slice_limits::replacement(network),
            Self::TemporarySlice => slice_validity::temporary(network),
            Self::SliceAdmission => slice_admission::play(network),
            Self::PartialSlice => slice_validity::partial(network),
            Self::OnDemandSlice => slice_validity::on_demand(network),
            Self::SliceIsolation => slice_limits::isolation(network),
            Self::UpfFailover => anchors::failover(network),
            Self::Ulcl => ulcl::play(network),
            Self::Ssc2 => anchors::ssc2(network),
            Self::Ssc3 => anchors::ssc3(network),
            Self::UpfRelocation => relocation::play(network),
            Self::HomeRouted => roaming::play(network),
        }
    }
}
