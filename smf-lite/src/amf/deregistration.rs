//! Deregistration (TS 23.502 4.2.2.3, TS 24.501 5.5.2): by the UE, by the network, and implicit.

use super::Amf;
use super::ue::{Expiry, Procedure, Ue};
use nas::DeregistrationType;
use nas::mm::{self, Cause};
use std::time::Duration;

/// What TS 24.501 5.3.7 adds to T3512 for the mobile reachable timer, and here also the implicit deregistration timer.
const GRACE: Duration = Duration::from_secs(4 * 60);

/// Why the network deregisters a UE.
#[derive(Debug, Clone, Copy)]
pub(super) enum Notice {
    RegisterAgain,
    Final(Cause),
}

impl Notice {
    /// The cause with the same effect in a rejection.
    pub(super) fn cause(self) -> Cause {
        match self {
            Self::RegisterAgain => Cause::IMPLICITLY_DEREGISTERED,
            Self::Final(cause) => cause,
        }
    }
}

impl Amf {
    pub(super) async fn deregistration_requested(&self, ue: &mut Ue, request: &mm::DeregistrationRequest) {
        self.drop_sessions_silently(ue).await;
        if !request.kind.switch_off {
            self.send_nas(ue, mm::DeregistrationAccept::new());
        }
        tracing::info!("{ue} has deregistered");
        self.runtime.metrics.completed("ue_deregistration");
        self.discard(ue, ngap::Cause::DEREGISTER).await;
    }

    /// The sessions end at once. An idle UE is paged, and told when it next makes contact.
    pub(super) async fn deregister(&self, ue: &mut Ue, notice: Notice) {
        if !ue.registered {
            return;
        }
        self.runtime.metrics.completed("network_deregistration");
        self.abandon_handover(ue, ngap::Cause::DEREGISTER).await;
        self.unlist(ue);
        ue.notice = Some(notice);
        ue.slicing.seats.clear();
        self.drop_sessions_silently(ue).await;
        if ue.connection.is_none() {
            return self.page(ue).await;
        }
        ue.end_procedure();
        ue.procedure = Procedure::Deregistration;
        let kind = DeregistrationType { register_again: matches!(notice, Notice::RegisterAgain), ..Default::default() };
        self.ask(ue, mm::NetworkDeregistration { kind, cause: Some(notice.cause()).filter(|_| !kind.register_again) });
    }

    pub(super) async fn deregistration_accepted(&self, ue: &mut Ue) {
        match ue.procedure {
            Procedure::Deregistration => self.discard(ue, ngap::Cause::DEREGISTER).await,
            _ => self.out_of_turn(ue),
        }
    }

    /// The mobile reachable timer.
    pub(super) fn reachable_for(&self) -> Duration {
        self.periodic_timer().duration().unwrap_or_default() + GRACE
    }

    pub(super) async fn reachability_expired(&self, ue: &mut Ue) {
        if !std::mem::replace(&mut ue.silent, true) {
            return self.start_timer(ue, Expiry::Reachability, GRACE);
        }
        if ue.registered {
            tracing::info!("{ue} is deregistered: it has missed its periodic registration");
            self.runtime.metrics.completed("implicit_deregistration");
        }
        self.forget(ue).await;
    }

    /// Forgets a UE and releases its connection, without any NAS message.
    pub(super) async fn discard(&self, ue: &mut Ue, cause: ngap::Cause) {
        self.forget(ue).await;
        self.release_connection(ue, cause).await;
    }

    /// Takes a UE out of every table but that of connections, and ends its sessions.
    pub(super) async fn forget(&self, ue: &mut Ue) {
        self.unlist(ue);
        for tmsi in [ue.tmsi.take(), ue.old_tmsi.take()].into_iter().flatten() {
            self.by_tmsi.borrow_mut().remove(&tmsi);
        }
        ue.end_procedure();
        self.turn_away(ue).await;
        (ue.security, ue.slicing) = Default::default();
        self.drop_sessions_silently(ue).await;
        ue.timers = Default::default();
    }

    fn unlist(&self, ue: &mut Ue) {
        ue.registered = false;
        let mut registered = self.by_imsi.borrow_mut();
        if let Some(imsi) = ue.imsi.filter(|imsi| registered.get(imsi).is_some_and(|listed| ue.is(listed))) {
            registered.remove(&imsi);
        }
    }

    /// The gNB needs no word of them, since the whole UE context is about to go.
    async fn drop_sessions_silently(&self, ue: &mut Ue) {
        ue.sessions.iter_mut().for_each(|session| session.active = false);
        self.drop_sessions(ue, |_| true).await;
    }
}
