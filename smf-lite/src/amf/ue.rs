//! What the AMF knows of one UE.

use super::{UeRef, deregistration::Notice, handover::Handover, registration::Registration};
use super::{relocation::Arrival, slices::Slicing};
use crate::Link;
use crate::runtime::{Shared, Timer};
use crate::services::{AccessData, ContextId, Presence, Transfer};
use ids5g::{Imsi, Snssai};
use nas::aka::Secret;
use nas::{Capabilities, Pei, SessionSet, mm, security};
use ngap::{AmfUeId, Location, RanUeId};
use std::fmt;
use std::rc::{Rc, Weak};

/// A UE's timers.
#[derive(Debug, Clone, Copy)]
pub(super) enum Expiry {
    /// T3522, T3550, T3555, T3560 or T3570, whichever guards the message that awaits its answer.
    Nas,
    /// T3513.
    Paging,
    /// The mobile reachable timer, and after it the implicit deregistration timer.
    Reachability,
    /// The time that a handover may take.
    Handover,
    /// The earliest deregistration inactivity timer of a slice.
    Slices,
}

/// The mobility management procedure that is under way.
#[derive(Default)]
pub(super) enum Procedure {
    #[default]
    None,
    Registration(Box<Registration>),
    ConfigurationUpdate,
    Deregistration,
}

/// A UE's N2 connection.
#[derive(Debug, Clone, Copy)]
pub(super) struct Connection {
    pub(super) link: Link,
    pub(super) amf: AmfUeId,
    pub(super) ran: RanUeId,
    /// A message has been verified on it, so from now on all must be (TS 24.501 4.4.4.3).
    pub(super) secured: bool,
    /// The gNB asked for a UE context.
    pub(super) wants_context: bool,
    /// The gNB has been sent one.
    pub(super) has_context: bool,
}

#[derive(Debug, Clone, Copy)]
pub(super) struct Session {
    pub(super) id: u8,
    pub(super) context: ContextId,
    pub(super) slice: Snssai,
    /// The slice that the UE has asked for, which `slice` may stand in for.
    pub(super) asked: Snssai,
    /// The gNB still knows it by another slice.
    pub(super) renamed: bool,
    pub(super) emergency: bool,
    /// The gNB has, or has been asked for, resources for it.
    pub(super) active: bool,
}

pub(super) struct Ue {
    pub(super) me: Weak<Shared<Ue>>,
    /// Set only once the UE has proven it.
    pub(super) imsi: Option<Imsi>,
    pub(super) pei: Option<Pei>,
    pub(super) registered: bool,
    pub(super) emergency: bool,
    pub(super) mico: bool,
    pub(super) tmsi: Option<u32>,
    /// The previous 5G-TMSI, valid until the UE confirms the new one.
    pub(super) old_tmsi: Option<u32>,

    pub(super) security: Option<security::Context>,
    pub(super) capabilities: Capabilities,
    /// KgNB with count 0, or the latest NH with its count.
    pub(super) hop: (u8, Secret<32>),

    pub(super) connection: Option<Connection>,
    pub(super) location: Location,
    pub(super) radio_capability: Option<ngap::Octets>,

    pub(super) subscription: AccessData,
    pub(super) slicing: Slicing,
    pub(super) sessions: Vec<Session>,

    pub(super) arrival: Option<Box<Arrival>>,
    /// The AMF that has passed it on, until the gNB has been told.
    pub(super) old_amf: std::cell::Cell<Option<String>>,
    /// The uplink and downlink count with which another AMF was last given its keys.
    pub(super) lent: Option<(u32, u32)>,
    pub(super) procedure: Procedure,
    /// The message that awaits its answer, and how often it has been sent again.
    pub(super) unanswered: Option<Box<(mm::Message, u8)>>,
    pub(super) handover: Option<Box<Handover>>,
    /// What SMFs sent while the UE was idle or busy.
    pub(super) parked: Vec<(ContextId, Transfer)>,
    pub(super) pagings: u8,
    /// The mobile reachable timer has run out.
    pub(super) silent: bool,
    /// It has not answered its last paging.
    pub(super) missed_paging: bool,
    /// What observers have been told of it.
    pub(super) exposed: Option<Presence>,
    /// A container of Steering of Roaming that it has yet to get.
    pub(super) steering: Option<Vec<u8>>,
    /// It has got one, and may acknowledge that once.
    pub(super) steered: bool,
    /// The subscription has changed and the UE has not been told.
    pub(super) outdated: bool,
    /// The UE was deregistered while idle and has not been told.
    pub(super) notice: Option<Notice>,
    pub(super) timers: [Option<Timer>; 5],
}

impl Ue {
    pub(super) fn new(location: Location) -> UeRef {
        Rc::new_cyclic(|me| {
            Shared::new(Self {
                me: me.clone(),
                imsi: None,
                pei: None,
                registered: false,
                emergency: false,
                mico: false,
                tmsi: None,
                old_tmsi: None,
                security: None,
                capabilities: Capabilities::new(0, 0),
                hop: (0, Secret([0; 32])),
                connection: None,
                location,
                radio_capability: None,

                subscription: AccessData::default(),
                slicing: Slicing::default(),
                arrival: None,
                old_amf: None.into(),
                lent: None,
                sessions: Vec::new(),
                procedure: Procedure::None,
                unanswered: None,
                handover: None,
                parked: Vec::new(),
                pagings: 0,
                silent: false,
                missed_paging: false,
                exposed: None,
                steering: None,
                steered: false,
                outdated: false,
                notice: None,
                timers: Default::default(),
            })
        })
    }

    pub(super) fn is(&self, other: &UeRef) -> bool {
        std::ptr::eq(self.me.as_ptr(), Rc::as_ptr(other))
    }

    pub(super) fn stop_timer(&mut self, expiry: Expiry) {
        self.timers[expiry as usize] = None;
    }

    /// Ends the procedure under way, with its retransmissions.
    pub(super) fn end_procedure(&mut self) -> Procedure {
        self.unanswered = None;
        self.stop_timer(Expiry::Nas);
        std::mem::take(&mut self.procedure)
    }

    pub(super) fn registration(&mut self) -> Option<&mut Registration> {
        match &mut self.procedure {
            Procedure::Registration(registration) => Some(registration),
            _ => None,
        }
    }

    pub(super) fn session(&self, id: u8) -> Option<Session> {
        self.sessions.iter().find(|session| session.id == id).copied()
    }

    pub(super) fn set_active(&mut self, id: u8, active: bool) {
        self.sessions.iter_mut().filter(|session| session.id == id).for_each(|session| session.active = active);
    }

    pub(super) fn session_ids(&self) -> SessionSet {
        self.sessions.iter().map(|session| session.id).collect()
    }

    /// Whether the UE is in a non-allowed area, where it may only signal (TS 23.501 5.3.4.1.1).
    pub(super) fn is_restricted(&self) -> bool {
        let allowed = &self.subscription.allowed_tacs;
        !allowed.is_empty() && !allowed.contains(&self.location.tai.tac)
    }

    pub(super) fn may_enter(&self, tac: u32) -> bool {
        self.emergency || !self.subscription.forbidden_tacs.contains(&tac)
    }

    pub(super) fn algorithms(&self) -> ngap::Algorithms {
        ngap::Algorithms(self.capabilities.octets())
    }

    pub(super) fn restrictions(&self) -> Option<ngap::Restrictions> {
        let AccessData { forbidden_tacs, allowed_tacs, .. } = &self.subscription;
        let restricted = !(self.emergency || forbidden_tacs.is_empty() && allowed_tacs.is_empty());
        restricted.then(|| ngap::Restrictions {
            plmn: self.location.tai.plmn,
            forbidden: forbidden_tacs.clone(),
            allowed: allowed_tacs.clone(),
        })
    }

    /// The key for the next gNB. The NH with count 1 is never used (TS 33.501 6.9.2.1.1).
    pub(super) fn next_hop(&mut self) -> Option<ngap::NextHop> {
        let security = self.security.as_ref()?;
        let steps = if self.hop.0 == 0 { 2 } else { 1 };
        for _ in 0..steps {
            self.hop = (self.hop.0 % 8 + 1, security.next_hop(&self.hop.1));
        }
        Some(ngap::NextHop { count: self.hop.0 % 8, key: ngap::Key(self.hop.1.0) })
    }
}

impl fmt::Display for Ue {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        match self.imsi {
            Some(imsi) => write!(f, "UE {imsi}"),
            None => write!(f, "a UE in cell {}", self.location.cell),
        }
    }
}
