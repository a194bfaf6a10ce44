//! The SMF. Each session takes its events one at a time; each procedure of TS 23.502 has a file.

mod activation;
mod association;
mod establishment;
mod handover;
mod install;
mod modification;
mod n1;
mod n4;
mod pool;
mod qos;
mod release;
mod replacement;
mod report;
mod router;
mod rules;
mod session;

use crate::config::{Config, Role};
use crate::runtime::{Runtime, Shared};
use crate::seats::Seats;
use crate::services::{Communication, ContextId, NewSession, PolicyObserver, SessionManagement, SessionPolicy};
use crate::services::{SubscriberData, SubscriberObserver, Transfer, Update};
use crate::view;
use association::Upf;
use async_trait::async_trait;
use futures_util::StreamExt;
use ids5g::Imsi;
use n4::N4;
use pool::Addresses;
use session::{Expiry, Session};
use std::cell::{Cell, OnceCell, RefCell};
use std::collections::{BTreeSet, HashMap};
use std::rc::{Rc, Weak};
use std::time::Duration;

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
    pub(crate) n4: N4,
    upfs: Vec<Upf>,
    sessions: RefCell<HashMap<ContextId, Entry>>,
    by_imsi: RefCell<BTreeSet<(Imsi, ContextId)>>,
    addresses: RefCell<Addresses>,
    last_id: Cell<u32>,
}

/// A session, with what must be known of it without waiting for its turn.
struct Entry {
    session: Rc<Shared<Session>>,
    upf: usize,
    /// The UPF's name for it.
    seid: pfcp::Seid,
}

/// What happens to a session, besides a call from the AMF.
enum Event {
    Expired(Expiry),
    Report(Box<pfcp::SessionReportRequest>),
    RouterSolicited,
    PolicyChanged,
    SubscriptionChanged,
    /// Its UPF has lost its sessions.
    Restore,
    /// Its UPF is going away, or its address has an owner who wants it.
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
            n4: N4::new(runtime.clone(), config.smf.n4.ip(), recovery),
            upfs: config.upfs.iter().filter(|_| config.has(Role::Smf)).map(Upf::new).collect(),
            runtime,
            config,
            udm,
            pcf,
            seats,
            amf: OnceCell::new(),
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
            sessions.iter().filter(|(_, entry)| upf.is_none_or(|upf| upf == entry.upf)).map(|(id, _)| *id).collect();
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
            Event::Report(report) => self.reported(session, &report).await,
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
            Event::PolicyChanged => self.policy_updated(session).await,
            Event::SubscriptionChanged => self.subscription_updated(session).await,
            Event::Restore => self.install(session, session.plan.clone()).await.err().unwrap_or_default(),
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

    /// Starts or restarts one of a session's timers.
    fn start_timer(&self, session: &mut Session, expiry: Expiry, delay: Duration) {
        let (smf, context) = (self.me.clone(), session.context);
        let action = move || smf.upgrade().into_iter().for_each(|smf| smf.post(context, Event::Expired(expiry)));
        session.timers[expiry as usize] = Some(self.runtime.after(delay, action));
    }

    pub(crate) fn count(&self) -> usize {
        self.sessions.borrow().len()
    }

    pub(crate) fn contexts(&self, imsi: Imsi) -> Vec<ContextId> {
        self.by_imsi
            .borrow()
            .range((imsi, ContextId(0))..=(imsi, ContextId(u64::MAX)))
            .map(|(_, context)| *context)
            .collect()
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
        (!session.releasing).then(|| session.describe(self.upfs[session.upf].address))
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
        match update {
            _ if session.ended => Transfer::default(),
            Update::N1(octets) => self.receive_nas(session, &octets).await,
            Update::Unreachable => self.unreachable(session).await,
            _ if session.releasing => Transfer::default(),
            Update::Release => self.command_release(session, nas::sm::Cause::REGULAR_DEACTIVATION, 0).await,
            Update::Reactivate => self.command_release(session, nas::sm::Cause::REACTIVATION_REQUESTED, 0).await,
            Update::Replace(slice) => self.replace_slice(session, slice).await,
            Update::Activate => session.setup_request(),
            Update::Deactivate => self.deactivate(session).await,
            Update::SetupDone(octets) => self.activated(session, &octets).await,
            Update::SetupFailed(octets) => self.activation_failed(session, &octets).await,
            Update::ModifyDone(octets) => self.ran_modified(session, &octets).await,
            Update::ModifyFailed(octets) => self.ran_refused(session, &octets).await,
            Update::Notify(octets) => self.ran_notified(session, &octets).await,
            Update::PathSwitch(octets) => self.switch_path(session, &octets).await,
            Update::HandoverRequired(octets) => session.prepare_handover(&octets),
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
