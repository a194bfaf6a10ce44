//! The SMF. Each session takes its events one at a time; each procedure of TS 23.502 has a file.

mod activation;
mod anchoring;
mod association;
mod continuity;
mod establishment;
mod handover;
mod home;
mod install;
mod leg;
mod modification;
mod n1;
mod n4;
mod pool;
mod qos;
mod release;
mod relocation;
mod replacement;
mod report;
mod requests;
mod router;
mod rules;
mod selection;
mod session;
mod steering;
mod upf;
mod visited;

use crate::config::{Config, Role};
use crate::runtime::{Runtime, Shared, Timer};
use crate::seats::Seats;
use crate::services::{Communication, ContextId, NewSession, PolicyObserver, SessionManagement, SessionPolicy};
use crate::services::{HomeOrder, OtherSmfs, SessionEvent, SessionObserver};
use crate::services::{SubscriberData, SubscriberObserver, Transfer, Update};
use crate::view;
use async_trait::async_trait;
use futures_util::StreamExt;
use ids5g::{Dnn, Imsi};
use n4::N4;
use pool::Addresses;
use session::{Expiry, Part, Session};
use std::cell::{Cell, OnceCell, RefCell};
use std::collections::{BTreeSet, HashMap};
use std::rc::{Rc, Weak};
use std::time::{Duration, Instant};
use upf::Upf;

/// How many sessions a sweep over all of them works on at once, so that it does not flood a UPF.
const SWEEP_WIDTH: usize = 64;

/// No borrow of these tables is held across an `await`.
pub(crate) struct Smf {
    me: Weak<Self>,
    runtime: Rc<Runtime>,
    config: Rc<Config>,
    udm: Rc<dyn SubscriberData>,
    pcf: Rc<dyn SessionPolicy>,
    seats: Rc<Seats>,
    pub(crate) amf: OnceCell<Weak<dyn Communication>>,
    /// Set in a core with service-based interfaces.
    pub(crate) smfs: OnceCell<Weak<dyn OtherSmfs>>,
    pub(crate) observers: RefCell<Vec<Weak<dyn SessionObserver>>>,
    pub(crate) n4: N4,
    upfs: Vec<Upf>,
    sessions: RefCell<HashMap<ContextId, Entry>>,
    by_imsi: RefCell<BTreeSet<(Imsi, ContextId)>>,
    addresses: RefCell<Addresses>,
    /// The sessions that went with their UPF, and when it last answered. Each is forgotten after a while.
    outages: RefCell<HashMap<(Imsi, Dnn), (Instant, Timer)>>,
    last_id: Cell<u32>,
}

/// A session, with what must be known of it without waiting for its turn.
struct Entry {
    session: Rc<Shared<Session>>,
    /// Each leg's SEID, its UPF, and that UPF's SEID.
    legs: Vec<(pfcp::Seid, usize, pfcp::Seid)>,
}

impl Entry {
    fn is_in(&self, upf: usize) -> bool {
        self.legs.iter().any(|leg| leg.1 == upf)
    }
}

/// What happens to a session, besides a call from the AMF.
enum Event {
    Expired(Expiry),
    Report(pfcp::Seid, Box<pfcp::SessionReportRequest>),
    RouterSolicited,
    PolicyChanged,
    SubscriptionChanged,
    Ordered(Box<HomeOrder>),
    /// One of its UPFs has lost its sessions.
    Restore,
    /// One of its UPFs is draining, or does not answer.
    Stranded,
    /// Another UPF has come up.
    UpfsChanged,
    /// Its address has an owner who wants it.
    Displaced,
}

impl Smf {
    pub(crate) fn new(
        runtime: Rc<Runtime>,
        config: Rc<Config>,
        udm: Rc<dyn SubscriberData>,
        pcf: Rc<dyn SessionPolicy>,
        seats: Rc<Seats>,
        recovery: pfcp::Timestamp,
    ) -> Rc<Self> {
        let smf = Rc::new_cyclic(|me| Self {
            me: me.clone(),
            n4: N4::new(runtime.clone(), &config.smf, recovery),
            upfs: config.upfs.iter().filter(|_| config.has(Role::Smf)).map(Upf::new).collect(),
            runtime,
            config,
            udm,
            pcf,
            seats,
            amf: OnceCell::new(),
            smfs: OnceCell::new(),
            observers: RefCell::default(),
            outages: RefCell::default(),
            sessions: RefCell::default(),
            by_imsi: RefCell::default(),
            addresses: RefCell::default(),
            // A UPF may still send reports about the sessions of an earlier run.
            last_id: Cell::new(u32::from_ne_bytes(nas::random())),
        });
        (0..smf.upfs.len()).for_each(|index| smf.runtime.spawn(smf.clone().keep_associated(index)));
        smf
    }

    fn session(&self, context: ContextId) -> Option<Rc<Shared<Session>>> {
        self.sessions.borrow().get(&context).map(|entry| entry.session.clone())
    }

    fn post(&self, context: ContextId, event: Event) {
        let Some(smf) = self.me.upgrade() else { return };
        self.runtime.spawn(async move { smf.handle(context, event).await });
    }

    /// Gives an event to every session, or to those of one UPF.
    fn sweep(&self, upf: Option<usize>, event: fn() -> Event) {
        let Some(smf) = self.me.upgrade() else { return };
        let sessions = self.sessions.borrow();
        let chosen: Vec<_> =
            sessions.iter().filter(|(_, entry)| upf.is_none_or(|upf| entry.is_in(upf))).map(|(id, _)| *id).collect();
        self.runtime.spawn(async move {
            futures_util::stream::iter(chosen)
                .for_each_concurrent(SWEEP_WIDTH, |context| smf.handle(context, event()))
                .await;
        });
    }

    async fn handle(&self, context: ContextId, event: Event) {
        let Some(session) = self.session(context) else { return };
        let session = &mut *session.lock().await;
        let transfer = match event {
            Event::Report(leg, report) => self.reported(session, leg, &report).await,
            _ if session.ended => return,
            Event::Expired(expiry)
                if session.timers[expiry as usize].take_if(|timer| timer.has_expired()).is_none() =>
            {
                return;
            }
            Event::Expired(Expiry::Nas) => self.nas_timer_expired(session).await,
            Event::Expired(Expiry::Unreachable) => self.resume_buffering(session).await,
            Event::Expired(Expiry::Forwarding) => self.end_forwarding(session).await,
            Event::Expired(Expiry::Advertisement) | Event::RouterSolicited => return self.advertise(session),
            Event::Expired(Expiry::Ran) => self.ran_silent(session).await,
            Event::Expired(Expiry::Drain) => self.drained(session).await,
            Event::Expired(Expiry::Address) => self.address_expired(session).await,
            Event::Ordered(order) => self.follow_order(session, *order).await,
            Event::Stranded => self.stranded(session).await,
            Event::UpfsChanged => {
                session.avoided.clear();
                self.stranded(session).await
            }
            Event::PolicyChanged => self.policy_updated(session).await,
            Event::SubscriptionChanged => self.subscription_updated(session).await,
            Event::Restore => self.restore_all(session).await,
            Event::Displaced => self.command_release(session, nas::sm::Cause::REACTIVATION_REQUESTED, 0).await,
        };
        self.transfer(session, transfer);
    }

    /// Hands the AMF what a session has to say of its own accord.
    fn transfer(&self, session: &Session, transfer: Transfer) {
        if let Some(amf) =
            self.amf.get().and_then(Weak::upgrade).filter(|_| transfer.n1.is_some() || transfer.n2.is_some())
        {
            amf.transfer(session.imsi, session.context, transfer);
        }
    }

    fn other_smfs(&self) -> Option<Rc<dyn OtherSmfs>> {
        self.smfs.get()?.upgrade()
    }

    fn expose(&self, session: &Session, event: &SessionEvent) {
        for observer in self.observers.borrow().iter().filter_map(Weak::upgrade) {
            observer.session_event(session.imsi, &session.identity(), event);
        }
    }

    /// Starts or restarts one of a session's timers.
    fn start_timer(&self, session: &mut Session, expiry: Expiry, delay: Duration) {
        let (smf, context) = (self.me.clone(), session.context);
        let action = move || smf.upgrade().into_iter().for_each(|smf| smf.post(context, Event::Expired(expiry)));
        session.timers[expiry as usize] = Some(self.runtime.after(delay, action));
    }

    pub(crate) fn count(&self) -> usize {
        self.sessions.borrow().len()
    }

    /// Whether a session has this address, or the /64 around it.
    pub(crate) fn has_address(&self, address: std::net::IpAddr) -> bool {
        let first = ipnet::IpNet::new(address, if address.is_ipv4() { 32 } else { 64 }).map(|prefix| prefix.network());
        first.is_ok_and(|first| self.addresses.borrow().holder(first).is_some())
    }

    fn contexts(&self, imsi: Imsi) -> Vec<ContextId> {
        self.by_imsi
            .borrow()
            .range((imsi, ContextId(0))..=(imsi, ContextId(u64::MAX)))
            .map(|(_, context)| *context)
            .collect()
    }

    /// TS 29.502 5.2.2.2.1: an AMF or V-SMF that has lost a session, as by a restart, asks for it again.
    pub(crate) async fn release_earlier(&self, imsi: Imsi, id: u8) {
        for earlier in self.contexts(imsi) {
            if self.owner(earlier).await == Some((imsi, id)) {
                self.release(earlier).await;
            }
        }
    }

    /// Whose session a context is, and its identity.
    pub(crate) async fn owner(&self, context: ContextId) -> Option<(Imsi, u8)> {
        let session = self.session(context)?;
        let session = session.lock().await;
        (!session.ended).then_some((session.imsi, session.id))
    }

    pub(crate) async fn describe(&self, context: ContextId) -> Option<view::Session> {
        let session = self.session(context)?;
        let session = session.lock().await;
        (!session.releasing).then(|| session.describe(|upf| self.upfs[upf].address))
    }
}

#[async_trait(?Send)]
impl SessionManagement for Smf {
    async fn create(&self, request: NewSession) -> Result<ContextId, Vec<u8>> {
        self.begin_establishment(request).await
    }

    async fn update(&self, context: ContextId, update: Update) -> Transfer {
        let Some(session) = self.session(context) else { return Transfer::default() };
        let session = &mut *session.lock().await;
        if let Update::Activate(at) | Update::SetupDone(_, at) | Update::PathSwitch(_, at) = &update {
            session.seen_in(at.map(|at| at.tai.tac));
        }
        match update {
            // An H-SMF has nothing to do with an AMF.
            _ if session.ended || matches!(session.part, Part::Home) => Transfer::default(),
            Update::N1(octets) => self.receive_nas(session, &octets).await,
            Update::Unreachable => self.unreachable(session).await,
            _ if session.releasing => Transfer::default(),
            Update::Release => self.command_release(session, nas::sm::Cause::REGULAR_DEACTIVATION, 0).await,
            Update::Reactivate => self.command_release(session, nas::sm::Cause::REACTIVATION_REQUESTED, 0).await,
            Update::Replace(slice) => self.replace_slice(session, slice).await,
            Update::Activate(_) => self.activate(session).await,
            Update::Deactivate => self.deactivate(session).await,
            Update::SetupDone(octets, _) => self.activated(session, &octets).await,
            Update::SetupFailed(octets) => self.activation_failed(session, &octets).await,
            Update::ModifyDone(octets) => self.ran_modified(session, &octets).await,
            Update::ModifyFailed(octets) => self.ran_refused(session, &octets).await,
            Update::Notify(octets) => self.ran_notified(session, &octets).await,
            Update::PathSwitch(octets, _) => self.switch_path(session, &octets).await,
            Update::HandoverRequired(octets, target) => {
                self.prepare_handover(session, &octets, target.map(|target| target.tai.tac)).await
            }
            Update::HandoverAdmitted(octets) => self.handover_admitted(session, &octets).await,
            Update::HandoverComplete => self.complete_handover(session).await,
            Update::HandoverCancelled => self.cancel_handover(session).await,
        }
    }

    fn knows(&self, context: ContextId) -> bool {
        self.sessions.borrow().contains_key(&context)
    }

    async fn release(&self, context: ContextId) {
        if let Some(session) = self.session(context) {
            self.end(&mut *session.lock().await).await;
        }
    }
}

impl PolicyObserver for Smf {
    fn policy_changed(&self) {
        self.sweep(None, || Event::PolicyChanged);
    }
}

impl SubscriberObserver for Smf {
    fn subscriber_changed(&self, imsi: Imsi) {
        for context in self.contexts(imsi) {
            self.post(context, Event::SubscriptionChanged);
        }
    }
}
