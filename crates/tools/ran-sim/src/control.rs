//! What a user can make the simulator do, and what it shows.

use ids5g::{Dnn, Imsi, Plmn, Rates, SessionType, Snssai};
use serde::{Deserialize, Serialize};
use std::collections::BTreeMap;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

/// An action. `ue` and `gnb` count from 0 in the order of the configuration; `session` counts from 1.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize, clap::Subcommand)]
#[allow(missing_docs, reason = "the fields are explained above")]
pub enum Command {
    /// Show the gNBs and UEs as JSON
    Status,
    /// Switch a UE on: it registers and sets its sessions up
    Register { ue: usize },
    /// Have a UE deregister
    Deregister {
        ue: usize,
        /// Do not wait for the answer
        #[arg(long)]
        switch_off: bool,
    },
    /// Have the gNB release a UE for inactivity
    Idle { ue: usize },
    /// Have an idle UE send a Service Request for its sessions
    Wake { ue: usize },
    /// Have an idle UE camp on another gNB
    Move { ue: usize, gnb: usize },
    /// Hand a UE over through Xn
    XnHandover { ue: usize, gnb: usize },
    /// Hand a UE over through the core
    N2Handover {
        ue: usize,
        gnb: usize,
        /// Cancel the handover once it is prepared
        #[arg(long)]
        cancel: bool,
    },
    /// Have a UE release a session
    Release { ue: usize, session: u8 },
    /// Have a UE set a released session up again
    Establish { ue: usize, session: u8 },
    /// Have a UE ask for a guaranteed rate for UDP to and from a remote port
    RequestFlow { ue: usize, session: u8, port: u16, kbps: u32 },
    /// Have a UE give up a flow that it asked for
    DropFlow { ue: usize, session: u8, qfi: u8 },
    /// Take a UE out of coverage, or bring it back
    Coverage {
        ue: usize,
        #[arg(action = clap::ArgAction::Set)]
        on: bool,
    },
    /// Have a gNB refuse, or again admit, new sessions, flows and handovers
    Admission {
        gnb: usize,
        #[arg(action = clap::ArgAction::Set)]
        on: bool,
    },
}

/// The whole simulator.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct Status {
    /// The gNBs.
    pub gnbs: Vec<GnbStatus>,
    /// The UEs.
    pub ues: Vec<UeStatus>,
}

/// One gNB.
#[derive(Debug, Clone, Default, Serialize, Deserialize)]
pub struct GnbStatus {
    /// Whether NG Setup has succeeded.
    pub up: bool,
    /// How many UE contexts it has.
    pub contexts: usize,
    /// Packets that reached it through a handover's forwarding tunnel.
    pub forwarded: u64,
    /// End Markers that reached it through one.
    pub end_markers: u64,
}

/// One UE.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct UeStatus {
    /// Its subscription.
    pub imsi: Imsi,
    /// Whether it is registered.
    pub registered: bool,
    /// Whether it has a radio connection.
    pub connected: bool,
    /// The gNB that it is connected to or camps on.
    pub gnb: usize,
    /// Its 5G-TMSI.
    pub tmsi: Option<u32>,
    /// Its Allowed NSSAI.
    pub slices: Vec<Snssai>,
    /// Its Partially Allowed NSSAI.
    pub partly_allowed: Vec<Snssai>,
    /// Its Partially Rejected NSSAI.
    pub partly_rejected: Vec<Snssai>,
    /// The AMF set of its 5G-GUTI.
    pub amf_set: Option<u16>,
    /// The networks that its home network has steered it to, best first for the slices of its sessions.
    pub preferred_plmns: Vec<Plmn>,
    /// The sessions that are established.
    pub sessions: Vec<SessionStatus>,
}

/// One session.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct SessionStatus {
    /// The PDU session identity.
    pub id: u8,
    /// The place of its `[[ue.session]]` table, from 0.
    pub table: usize,
    /// What it carries.
    #[serde(rename = "type")]
    pub kind: SessionType,
    /// Its data network.
    pub dnn: Option<Dnn>,
    /// The slice that it runs in.
    pub slice: Option<Snssai>,
    /// The slice of a visitor's home network that this stands for.
    pub home_slice: Option<Snssai>,
    /// The seconds that it had left when the UE was asked for another in its place.
    pub lifetime: Option<u16>,
    /// Its IPv4 address.
    pub ipv4: Option<Ipv4Addr>,
    /// Its IPv6 address, once a router advertisement has given the prefix.
    pub ipv6: Option<Ipv6Addr>,
    /// The address before that one, and the seconds that it had left when it was last advertised.
    pub old_ipv6: Option<(Ipv6Addr, u32)>,
    /// Its DNS servers.
    pub dns: Vec<IpAddr>,
    /// Its MTU.
    pub mtu: Option<u16>,
    /// Its session AMBR.
    pub ambr: Rates,
    /// The 5QI of each flow, by QFI.
    pub flows: BTreeMap<u8, u8>,
    /// The downlink packets of each flow, by QFI.
    pub received: BTreeMap<u8, u64>,
}
