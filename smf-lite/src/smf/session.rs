//! What the SMF knows of one PDU session.

use super::leg::Path;
use super::qos::Qos;
use crate::runtime::Timer;
use crate::services::{ContextId, FlowRule, HomeQos, Steering};
use crate::view;
use ids5g::{Dnn, Imsi, Rates, SessionType, Snssai, Tunnel};
use ipnet::Ipv6Net;
use std::net::{Ipv4Addr, SocketAddr};
use std::{fmt, rc::Rc, time::Instant};

/// A session's timers.
#[derive(Debug, Clone, Copy)]
pub(super) enum Expiry {
    /// T3591 or T3592.
    Nas,
    /// How long downlink packets are dropped after paging has failed.
    Unreachable,
    /// How long a forwarding tunnel and a UPF that the session has left stay.
    Forwarding,
    /// The time between unsolicited router advertisements.
    Advertisement,
    /// How long a gNB has to answer a modification.
    Ran,
    /// How long the End Marker behind another UPF's buffer is waited for.
    Drain,
    /// The lifetime of the old address after a change of anchor in SSC mode 3.
    Address,
}

/// Which part of a session this SMF has.
pub(super) enum Part {
    Whole,
    /// All but the anchor, which is in the UE's home network.
    Visited(Box<Visit>),
    /// The anchor alone. Another SMF talks to the UE and the gNB.
    Home,
}

/// What a V-SMF knows of the home network's part.
pub(super) struct Visit {
    /// The session's slice there.
    pub(super) slice: Snssai,
    /// Its URI in the H-SMF, and its QoS.
    pub(super) granted: Option<(String, HomeQos)>,
}

/// A steering rule of the session, and where its traffic leaves.
pub(super) struct Steered {
    pub(super) rule: Rc<Steering>,
    pub(super) dnai: Option<String>,
}

/// What a gNB has been asked to modify.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Awaited {
    Qos,
    Tunnel,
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
    /// The target's tracking area, and the tunnel that it has been told.
    pub(super) tac: Option<u32>,
    pub(super) uplink: Option<Tunnel>,
    pub(super) admitted: Option<ngap::transfer::HandoverAdmitted>,
}

pub(super) struct Session {
    /// Also the TEID on which the SMF takes router solicitations.
    pub(super) context: ContextId,
    pub(super) part: Part,
    pub(super) imsi: Imsi,
    pub(super) id: u8,
    pub(super) dnn: Dnn,
    /// The Network Instance of its slice, if that is not the DNN.
    pub(super) instance: Option<Rc<str>>,
    pub(super) seat: Option<crate::seats::Seat>,
    /// The slice that it is moving to, until the UE has been told.
    pub(super) alternative: Option<Snssai>,
    pub(super) ssc_mode: u8,
    /// Whether it can have a second IPv6 prefix.
    pub(super) multi_homing: bool,
    pub(super) kind: SessionType,
    pub(super) emergency: bool,
    pub(super) ipv4: Option<Ipv4Addr>,
    pub(super) ipv6: Option<Ipv6Net>,
    /// Whether each of those came from the subscription.
    pub(super) fixed: (bool, bool),
    pub(super) subscribed_ambr: Option<Rates>,

    /// The prefix of the anchor that it is leaving, and until when the UE may use it.
    pub(super) old_prefix: Option<(Ipv6Net, Instant)>,
    /// The UE has been asked for a session to take this one's place.
    pub(super) retiring: bool,

    /// Where the UE was last seen.
    pub(super) tac: Option<u32>,
    pub(super) path: Path,
    pub(super) steering: Vec<Steered>,
    /// The UPFs that have failed it. They get another try when the UE moves or the policy or the UPFs change.
    pub(super) avoided: Vec<usize>,
    pub(super) usage: view::Volume,

    /// What the UE has been told.
    pub(super) qos: Rc<Qos>,
    /// What the gNB has been told, while it has been asked for resources.
    pub(super) in_ran: Option<Rc<Qos>>,
    /// The tunnel that the gNB sends to, if that is certain.
    pub(super) told: Option<Tunnel>,
    pub(super) awaited: Option<Awaited>,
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
    pub(super) timers: [Option<Timer>; 7],
}

impl Session {
    pub(super) fn stop_timer(&mut self, expiry: Expiry) {
        self.timers[expiry as usize] = None;
    }

    pub(super) fn is_active(&self) -> bool {
        self.gnb().is_some()
    }

    /// The gNB's end of the tunnel, while the user plane is up.
    pub(super) fn gnb(&self) -> Option<Tunnel> {
        self.path.access.plan.downlink.tunnel()
    }

    pub(super) fn slice(&self) -> Snssai {
        self.path.access.plan.slice
    }

    pub(super) fn is_whole(&self) -> bool {
        matches!(self.part, Part::Whole)
    }

    pub(super) fn seen_in(&mut self, tac: Option<u32>) {
        if tac.is_some() && tac != self.tac {
            (self.tac, self.avoided) = (tac, Vec::new());
        }
    }

    pub(super) fn identity(&self) -> view::SessionIdentity {
        view::SessionIdentity {
            id: self.id,
            dnn: self.dnn.clone(),
            slice: self.slice(),
            ipv4: self.ipv4,
            ipv6: self.ipv6,
        }
    }

    pub(super) fn describe(&self, address: impl Fn(usize) -> SocketAddr) -> view::Session {
        let (access, qos) = (&self.path.access, &self.path.access.plan.qos);
        let dedicated =
            qos.rules.iter().map(|rule| view::NamedFlow { name: rule.policy.name.clone(), flow: rule.flow() });
        view::Session {
            identity: self.identity(),
            kind: self.kind,
            ssc_mode: self.ssc_mode,
            upf: address(access.upf),
            anchor: (!matches!(self.part, Part::Visited(_))).then(|| address(self.path.last().upf)),
            dnais: self.steering.iter().filter_map(|steered| steered.dnai.clone()).collect(),
            uplink: access.tunnels.uplink,
            downlink: self.gnb(),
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
