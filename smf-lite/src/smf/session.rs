//! What the SMF knows of one PDU session.

use super::qos::Qos;
use crate::runtime::Timer;
use crate::services::{ContextId, FlowRule};
use crate::view;
use ids5g::{Dnn, Imsi, Rates, SessionType, Snssai, Tunnel};
use ipnet::Ipv6Net;
use std::net::{Ipv4Addr, SocketAddr};
use std::{fmt, rc::Rc};

/// A session's timers.
#[derive(Debug, Clone, Copy)]
pub(super) enum Expiry {
    /// T3591 or T3592.
    Nas,
    /// How long downlink packets are dropped after paging has failed.
    Unreachable,
    /// How long a handover's forwarding tunnel stays.
    Forwarding,
    /// The time between unsolicited router advertisements.
    Advertisement,
}

/// What the UPF does with downlink packets.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Downlink {
    Buffer,
    Drop,
    Forward(Tunnel),
}

/// All that may change in a session's rules in the UPF.
#[derive(Debug, Clone, PartialEq, Eq)]
pub(super) struct Plan {
    pub(super) slice: Snssai,
    /// The seconds of silence that the UPF is to report.
    pub(super) inactivity: Option<u32>,
    pub(super) downlink: Downlink,
    pub(super) qos: Rc<Qos>,
    /// Where data that a source gNB forwards is relayed to.
    pub(super) relay: Option<Tunnel>,
}

/// The tunnel ends that the UPF has chosen.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub(super) struct Tunnels {
    pub(super) uplink: Option<Tunnel>,
    /// For the SMF's router advertisements.
    pub(super) control: Option<Tunnel>,
    pub(super) relay: Option<Tunnel>,
}

/// A command that awaits the UE's answer.
pub(super) struct Pending {
    pub(super) message: Vec<u8>,
    pub(super) transaction: u8,
    pub(super) retransmissions: u8,
    /// What a modification changes, in case it has to be undone.
    pub(super) before: Option<(Rc<Qos>, Vec<FlowRule>)>,
}

/// A handover between its preparation and its end.
#[derive(Debug, Clone)]
pub(super) struct Move {
    pub(super) direct_path: bool,
    pub(super) admitted: Option<ngap::transfer::HandoverAdmitted>,
}

pub(super) struct Session {
    /// Also the SMF's SEID, and the TEID on which it takes router solicitations.
    pub(super) context: ContextId,
    pub(super) imsi: Imsi,
    pub(super) id: u8,
    pub(super) dnn: Dnn,
    /// The Network Instance of its slice, if that is not the DNN.
    pub(super) instance: Option<Rc<str>>,
    pub(super) seat: Option<crate::seats::Seat>,
    /// The slice that it is moving to, until the UE has been told.
    pub(super) alternative: Option<Snssai>,
    pub(super) ssc_mode: u8,
    pub(super) kind: SessionType,
    pub(super) emergency: bool,
    pub(super) ipv4: Option<Ipv4Addr>,
    pub(super) ipv6: Option<Ipv6Net>,
    /// Whether each of those came from the subscription.
    pub(super) fixed: (bool, bool),
    pub(super) subscribed_ambr: Option<Rates>,

    pub(super) upf: usize,
    /// The UPF's SEID, and the association that it belongs to.
    pub(super) in_upf: Option<(pfcp::Seid, u32)>,
    pub(super) tunnels: Tunnels,
    pub(super) plan: Plan,
    pub(super) usage: view::Volume,

    /// What the UE has been told.
    pub(super) qos: Rc<Qos>,
    /// What the gNB has been told, while it has been asked for resources.
    pub(super) in_ran: Option<Rc<Qos>>,
    /// The flows that the UE has asked for.
    pub(super) requested: Vec<FlowRule>,
    /// The names of flows that the gNB or the UE would not have.
    pub(super) refused: Vec<String>,
    /// The policy must be looked at again when the session is free.
    pub(super) stale: bool,

    /// The transaction of the establishment, until the gNB has first set the session up.
    pub(super) establishing: Option<u8>,
    pub(super) pending: Option<Box<Pending>>,
    pub(super) handover: Option<Box<Move>>,
    /// How often the AMF has been asked to deliver the downlink data that waits in the UPF.
    pub(super) wake_ups: u8,
    /// Its user plane and addresses are gone.
    pub(super) releasing: bool,
    /// It is out of every table.
    pub(super) ended: bool,
    pub(super) timers: [Option<Timer>; 4],
}

impl Session {
    pub(super) fn stop_timer(&mut self, expiry: Expiry) {
        self.timers[expiry as usize] = None;
    }

    pub(super) fn is_active(&self) -> bool {
        matches!(self.plan.downlink, Downlink::Forward(_))
    }

    pub(super) fn identity(&self) -> view::SessionIdentity {
        view::SessionIdentity {
            id: self.id,
            dnn: self.dnn.clone(),
            slice: self.plan.slice,
            ipv4: self.ipv4,
            ipv6: self.ipv6,
        }
    }

    pub(super) fn describe(&self, upf: SocketAddr) -> view::Session {
        let qos = &self.plan.qos;
        let dedicated =
            qos.rules.iter().map(|rule| view::NamedFlow { name: rule.policy.name.clone(), flow: rule.flow() });
        view::Session {
            identity: self.identity(),
            kind: self.kind,
            upf,
            uplink: self.tunnels.uplink,
            downlink: if let Downlink::Forward(tunnel) = self.plan.downlink { Some(tunnel) } else { None },
            ambr: qos.ambr,
            flows: std::iter::once(view::NamedFlow { name: "default".into(), flow: qos.default })
                .chain(dedicated)
                .collect(),
            usage: self.usage,
        }
    }
}

impl fmt::Display for Session {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        write!(f, "UE {} session {}", self.imsi, self.id)
    }
}
