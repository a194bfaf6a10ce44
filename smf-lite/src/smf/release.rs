//! PDU session release (TS 23.502 4.3.4.2), by the UE or by the network.

use super::Smf;
use super::session::Session;
use crate::services::{N2, Transfer};
use nas::sm::{self, Cause};
use ngap::transfer::{Reason, Transfer as _};
use std::net::IpAddr;
use std::rc::Weak;

impl Smf {
    /// Frees the user plane at once, and then waits for the UE to confirm. `transaction` is the UE's, or 0.
    pub(super) async fn command_release(&self, session: &mut Session, cause: Cause, transaction: u8) -> Transfer {
        if session.releasing {
            return Transfer::default();
        }
        self.free(session).await;
        let command = sm::ReleaseCommand { cause, alternative: session.alternative.take() };
        let n1 = self.command(session, transaction, command, None);
        Transfer { n1: Some(n1), n2: Reason(ngap::Cause::NORMAL_RELEASE).encode().ok().map(N2::Release) }
    }

    /// The addresses go back last, so that no UPF sees two sessions with one of them.
    async fn free(&self, session: &mut Session) {
        if std::mem::replace(&mut session.releasing, true) {
            return;
        }
        (session.timers, session.pending, session.handover) = Default::default();
        self.delete_in_upf(session).await;
        session.seat = None;
        let addresses =
            session.ipv4.map(IpAddr::V4).into_iter().chain(session.ipv6.map(|prefix| prefix.network().into()));
        addresses.for_each(|address| self.addresses.borrow_mut().free(address, session.context));
        if session.establishing.is_none() && session.tunnels.uplink.is_some() {
            tracing::info!("{session} on {} is released", session.dnn);
            self.runtime.metrics.completed("session_release");
        }
    }

    /// Ends a session without any more signalling to the UE.
    pub(super) async fn end(&self, session: &mut Session) {
        self.free(session).await;
        if std::mem::replace(&mut session.ended, true) {
            return;
        }
        session.end_procedure();
        self.sessions.borrow_mut().remove(&session.context);
        self.by_imsi.borrow_mut().remove(&(session.imsi, session.context));
        if let Some(amf) = self.amf.get().and_then(Weak::upgrade) {
            amf.released(session.imsi, session.context);
        }
    }
}
