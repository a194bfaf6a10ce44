//! Keeps a UPF in step with a session's plan, and puts the session back when the UPF has lost it (TS 23.527 4.3).

use super::Smf;
use super::association::State;
use super::n4::Failure;
use super::rules::{CONTROL_PDR, RELAY_PDR, UPLINK_PDR};
use super::session::{Downlink, Plan, Session, Tunnels};
use crate::services::{N2, Transfer};
use ids5g::{Teid, Tunnel};
use ngap::transfer::{Reason, Transfer as _};
use pfcp::{Body, Cause, CreatedPdr, FTeid, Seid};
use std::net::IpAddr;

impl Tunnels {
    fn note(&mut self, created: &[CreatedPdr]) {
        for pdr in created {
            let Some(FTeid::Fixed { teid, ipv4, ipv6 }) = pdr.f_teid else { continue };
            let tunnel =
                ipv4.map(IpAddr::V4).or(ipv6.map(IpAddr::V6)).map(|address| Tunnel { address, teid: Teid(teid.0) });
            match pdr.pdr_id {
                UPLINK_PDR => self.uplink = tunnel,
                CONTROL_PDR => self.control = tunnel,
                RELAY_PDR => self.relay = tunnel,
                _ => {}
            }
        }
    }
}

impl Smf {
    /// Makes `plan` the session's. If the UPF will not have it, the session is released, and the error tells the UE.
    pub(super) async fn install(&self, session: &mut Session, plan: Plan) -> Result<(), Transfer> {
        match self.try_install(session, plan).await {
            Ok(()) => Ok(()),
            Err(failure) => Err(self.upf_failed(session, &failure).await),
        }
    }

    pub(super) async fn upf_failed(&self, session: &mut Session, failure: &Failure) -> Transfer {
        let why = format!("UPF {}: {failure}", self.upfs[session.upf].address);
        self.runtime.metrics.rejected("session_update", "upf", &*session, why);
        self.command_release(session, nas::sm::Cause::REACTIVATION_REQUESTED, 0).await
    }

    /// A refusal leaves the session and the UPF as they were.
    pub(super) async fn try_install(&self, session: &mut Session, plan: Plan) -> Result<(), Failure> {
        let upf = &self.upfs[session.upf];
        if session.releasing {
            return Ok(());
        }
        if let Some((seid, epoch)) = session.in_upf.filter(|(_, epoch)| *epoch == upf.epoch.get()) {
            let request = session.modification(&plan);
            let outcome = if request == Default::default() {
                Ok(None)
            } else {
                self.n4.request(upf.address, seid, request).await.map(Some)
            };
            match outcome {
                Ok(response) => {
                    if let Some(Body::SessionModificationResponse(response)) = response {
                        session.tunnels.note(&response.created_pdrs);
                        self.record_usage(session, &response.usage_reports, false);
                    }
                    session.plan = plan;
                    return Ok(());
                }
                Err(_) if epoch != upf.epoch.get() => {}
                Err(Failure::Refused(Cause::NoEstablishedAssociation)) => upf.lose("it knows no association"),
                Err(Failure::Refused(Cause::SessionContextNotFound)) => {}
                Err(failure) => return Err(failure),
            }
        }
        (session.in_upf, session.plan) = (None, plan);
        // Without an association there is nothing to do yet: a new one restores every session.
        if matches!(upf.state.get(), State::Unassociated | State::Stopped) {
            Ok(())
        } else {
            self.restore(session).await
        }
    }

    /// With the tunnel ends that the gNB already has, if the UPF allows, so that nobody else notices.
    async fn restore(&self, session: &mut Session) -> Result<(), Failure> {
        let mut outcome = self.create_in_upf(session).await;
        if matches!(outcome, Err(Failure::Refused(cause)) if cause != Cause::NoEstablishedAssociation) {
            (session.tunnels, session.in_ran, session.handover) = Default::default();
            (session.plan.downlink, session.plan.relay) = (Downlink::Buffer, None);
            outcome = self.create_in_upf(session).await;
            // The gNB learns the new tunnel when data next wakes the session.
            let n2 = Reason(ngap::Cause::NO_TRANSPORT).encode().ok().map(N2::Release).filter(|_| outcome.is_ok());
            self.transfer(session, Transfer { n1: None, n2 });
        }
        match outcome {
            Ok(()) => self.runtime.metrics.completed("session_restoration"),
            Err(_) if self.upfs[session.upf].state.get() == State::Unassociated => {}
            Err(failure) => return Err(failure),
        }
        // Whatever was buffered has gone with the old session.
        session.wake_ups = 0;
        Ok(())
    }

    pub(super) async fn create_in_upf(&self, session: &mut Session) -> Result<(), Failure> {
        let upf = &self.upfs[session.upf];
        let request = session.establishment(&session.plan, self.n4.address, self.config.smf.usage_period_seconds);
        let epoch = upf.epoch.get();
        let response = self.n4.request(upf.address, Seid(0), request).await.inspect_err(|failure| {
            if matches!(failure, Failure::Refused(Cause::NoEstablishedAssociation)) && epoch == upf.epoch.get() {
                upf.lose("it knows no association");
            }
        });
        let Body::SessionEstablishmentResponse(pfcp::SessionEstablishmentResponse {
            up_f_seid: Some(f_seid),
            created_pdrs,
            ..
        }) = response?
        else {
            return Err(Failure::Other("its answer has no F-SEID".into()));
        };
        session.in_upf = Some((f_seid.seid, epoch));
        session.tunnels.note(&created_pdrs);
        self.note_seid(session, f_seid.seid);
        session.tunnels.uplink.map(drop).ok_or_else(|| Failure::Other("its answer has no F-TEID".into()))
    }

    pub(super) async fn delete_in_upf(&self, session: &mut Session) {
        let upf = &self.upfs[session.upf];
        if let Some((seid, epoch)) = session.in_upf.take().filter(|(_, epoch)| *epoch == upf.epoch.get()) {
            let outcome = match upf.state.get() {
                State::Silent => Err(Failure::Silent),
                _ => self.n4.request(upf.address, seid, pfcp::SessionDeletionRequest::default()).await,
            };
            match outcome {
                Ok(Body::SessionDeletionResponse(response)) => {
                    self.record_usage(session, &response.usage_reports, true)
                }
                Err(Failure::Silent | Failure::Other(_)) if epoch == upf.epoch.get() => upf.delete_later(seid),
                _ => {}
            }
        }
        self.note_seid(session, Seid(0));
    }

    fn note_seid(&self, session: &Session, seid: Seid) {
        if let Some(entry) = self.sessions.borrow_mut().get_mut(&session.context) {
            entry.seid = seid;
        }
    }
}
