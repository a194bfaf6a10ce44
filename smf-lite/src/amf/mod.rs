//! The AMF. Each UE takes its events one at a time; each procedure of TS 23.502 has a file.

mod authentication;
mod configuration_update;
mod connection;
mod deregistration;
mod handover;
mod n1;
mod node;
mod paging;
mod path_switch;
mod presence;
mod registration;
mod relocation;
mod roaming;
mod security_mode;
mod service_request;
mod sessions;
mod slice_changes;
mod slices;
mod ue;

use crate::catalog::Catalog;
use crate::config::Config;
use crate::runtime::{Runtime, Shared};
use crate::seats::Seats;
use crate::services::{AmfPeers, PresenceObserver, SubscriberData, SubscriberObserver, Transfer};
use crate::services::{Authentication, Communication, ContextId, EquipmentCheck, SessionManagement, SliceSelection};
use crate::{Link, Output, view};
use connection::Route;
use ids5g::Imsi;
use ngap::AmfUeId;
use node::Nodes;
use std::cell::{Cell, OnceCell, RefCell};
use std::collections::{BTreeMap, HashMap};
use std::rc::{Rc, Weak};
use std::time::Duration;
use ue::{Expiry, Ue};

type UeRef = Rc<Shared<Ue>>;

/// The functions that an AMF calls.
pub(crate) struct Peers {
    pub(crate) ausf: Rc<dyn Authentication>,
    pub(crate) udm: Rc<dyn SubscriberData>,
    pub(crate) eir: Rc<dyn EquipmentCheck>,
    pub(crate) nssf: Rc<dyn SliceSelection>,
    pub(crate) smf: Rc<dyn SessionManagement>,
    pub(crate) seats: Rc<Seats>,
    /// None in a core of one process.
    pub(crate) amfs: Option<Rc<dyn AmfPeers>>,
}

/// No borrow of these tables is held across an `await`.
pub(crate) struct Amf {
    me: Weak<Self>,
    runtime: Rc<Runtime>,
    config: Rc<Config>,
    catalog: Rc<Catalog>,
    review: RefCell<slice_changes::Review>,
    peers: Peers,
    pub(crate) observer: OnceCell<Weak<dyn PresenceObserver>>,
    nodes: RefCell<Nodes>,
    routes: RefCell<HashMap<AmfUeId, Route>>,
    last_id: Cell<u32>,
    by_tmsi: RefCell<HashMap<u32, UeRef>>,
    /// The registered UEs.
    by_imsi: RefCell<BTreeMap<Imsi, UeRef>>,
}

/// What happens to a UE, besides a message from its gNB.
enum Event {
    ConnectionLost(AmfUeId),
    Expired(Expiry),
    Transfer(ContextId, Transfer),
    SessionReleased(ContextId),
    SubscriptionChanged,
    /// The subscriber has registered with another context.
    Superseded,
    /// It has gone to another AMF, with its sessions.
    Moved,
    DeregistrationRequested,
}

impl Amf {
    pub(crate) fn new(runtime: Rc<Runtime>, config: Rc<Config>, catalog: Rc<Catalog>, peers: Peers) -> Rc<Self> {
        Rc::new_cyclic(|me| Self {
            me: me.clone(),
            runtime,
            config,
            peers,
            observer: OnceCell::new(),
            catalog,
            review: RefCell::default(),
            nodes: RefCell::default(),
            routes: RefCell::default(),
            // A gNB may still hold identifiers from before a restart.
            last_id: Cell::new(u32::from_ne_bytes(nas::random()) >> 2),
            by_tmsi: RefCell::default(),
            by_imsi: RefCell::default(),
        })
    }

    fn post(&self, ue: UeRef, event: Event) {
        let Some(amf) = self.me.upgrade() else { return };
        self.runtime.spawn(async move { amf.handle(&mut *ue.lock().await, event).await });
    }

    /// `false` if the subscriber is not registered.
    fn post_to(&self, imsi: Imsi, event: Event) -> bool {
        let ue = self.by_imsi.borrow().get(&imsi).cloned();
        ue.map(|ue| self.post(ue, event)).is_some()
    }

    async fn handle(&self, ue: &mut Ue, event: Event) {
        match event {
            Event::ConnectionLost(id) => self.connection_lost(ue, id).await,
            Event::Expired(expiry) if ue.timers[expiry as usize].take_if(|timer| timer.has_expired()).is_none() => {}
            Event::Expired(Expiry::Nas) => self.nas_timer_expired(ue).await,
            Event::Expired(Expiry::Paging) => self.paging_expired(ue).await,
            Event::Expired(Expiry::Reachability) => self.reachability_expired(ue).await,
            Event::Expired(Expiry::Handover) => self.handover_expired(ue).await,
            Event::Expired(Expiry::Slices) => self.slices_unused(ue).await,
            Event::Moved => self.let_go(ue).await,
            Event::Transfer(context, transfer) => self.deliver(ue, context, transfer).await,
            Event::SessionReleased(context) => self.session_released(ue, context),
            Event::SubscriptionChanged => self.subscription_changed(ue).await,
            Event::Superseded => self.discard(ue, ngap::Cause::CORE_RELEASE).await,
            Event::DeregistrationRequested => self.deregister(ue, deregistration::Notice::RegisterAgain).await,
        }
        self.expose(ue);
    }

    /// Starts or restarts one of a UE's timers.
    fn start_timer(&self, ue: &mut Ue, expiry: Expiry, delay: Duration) {
        let (amf, target) = (self.me.clone(), ue.me.clone());
        ue.timers[expiry as usize] = Some(self.runtime.after(delay, move || {
            if let Some((amf, ue)) = amf.upgrade().zip(target.upgrade()) {
                amf.post(ue, Event::Expired(expiry));
            }
        }));
    }

    fn send(&self, link: Link, message: impl Into<ngap::Message>) {
        let message = message.into();
        match message.encode() {
            Ok(octets) => self.runtime.emit(Output::N2(link, message.stream(), octets)),
            Err(error) => tracing::error!(%error, "cannot encode {}", message.name()),
        }
    }

    pub(crate) fn registered(&self) -> usize {
        self.by_imsi.borrow().len()
    }

    pub(crate) fn request_deregistration(&self, imsi: Imsi) -> bool {
        self.post_to(imsi, Event::DeregistrationRequested)
    }

    /// Registered UEs without their sessions, which are the SMF's to describe.
    pub(crate) async fn describe(&self, from: Option<Imsi>, limit: usize) -> Vec<(view::Ue, Vec<ContextId>)> {
        let start = from.map_or(std::ops::Bound::Unbounded, std::ops::Bound::Included);
        let range = (start, std::ops::Bound::Unbounded);
        let ues: Vec<_> =
            self.by_imsi.borrow().range(range).take(limit).map(|(imsi, ue)| (*imsi, ue.clone())).collect();
        let mut described = Vec::new();
        for (imsi, ue) in ues {
            let ue = ue.lock().await;
            let gnb = ue.connection.as_ref().and_then(|connection| self.nodes.borrow().id(connection.link));
            let view = view::Ue {
                imsi,
                imeisv: ue.pei.as_ref().map(ToString::to_string),
                connected: ue.connection.is_some(),
                gnb: gnb.map(|id| id.to_string()),
                tac: ue.location.tai.tac,
                cell: ue.location.cell,
                slices: ue.slicing.grant.usable.clone(),
                emergency: ue.emergency,
                mico: ue.mico,
                sessions: Vec::new(),
            };
            described.push((view, ue.sessions.iter().map(|session| session.context).collect()));
        }
        described
    }
}

impl Communication for Amf {
    fn transfer(&self, imsi: Imsi, context: ContextId, transfer: Transfer) {
        self.post_to(imsi, Event::Transfer(context, transfer));
    }

    fn released(&self, imsi: Imsi, context: ContextId) {
        self.post_to(imsi, Event::SessionReleased(context));
    }
}

impl SubscriberObserver for Amf {
    fn subscriber_changed(&self, imsi: Imsi) {
        self.post_to(imsi, Event::SubscriptionChanged);
    }
}
