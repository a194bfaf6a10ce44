//! N2 handover between two gNBs of this AMF (TS 23.502 4.9.1.3), with its cancellation (4.9.1.4) and failure.

use super::session_transport::refusal;
use crate::Link;
use crate::amf::Amf;
use crate::amf::context::running::{Connection, Handover, Timer};
use crate::amf::context::ue::{Session, Ue};
use crate::services::{N2, Update};
use ngap::{AmfUeId, Cause, Intra5gs, Message, RanUeId, SessionHandover, SessionItem};
use std::time::Duration;

/// How long the target has to answer, and then the UE to arrive.
const PHASE_GUARD: Duration = Duration::from_secs(10);
/// How long the source keeps the UE's context, to forward what was still on its way there.
const SOURCE_LINGER: Duration = Duration::from_secs(1);

impl Amf {
    pub(in crate::amf) async fn prepare_handover(&self, ue: &mut Ue, required: ngap::HandoverRequired) {
        let node = required.target.node;
        let tai = required.target.tai;
        if !ue.registered
            || ue.running.handover.is_some()
            || ue.running.connection.is_none_or(|connection| !connection.has_context)
        {
            return self.refuse_handover(ue, Cause::OTHER_PROCEDURE, "another procedure is under way");
        }

        let Some(link) = self.nodes.borrow().link(node) else {
            return self.refuse_handover(ue, Cause::UNKNOWN_TARGET, &format!("gNB {node} is not connected"));
        };
        if tai.plmn != self.config.plmn || !ue.may_enter(tai.tac) {
            return self.refuse_handover(
                ue,
                Cause::TARGET_NOT_ALLOWED,
                &format!("tracking area {} is forbidden to it", tai.tac),
            );
        }

        let slices = self.nodes.borrow().slices(link, tai.tac);
        let service_area = &ue.subscription.allowed_tacs;
        let in_service_area = service_area.is_empty() || service_area.contains(&tai.tac);
        let asked: nas::SessionSet = required.sessions.iter().map(|item| item.id).collect();
        let mut sessions = Vec::<SessionHandover>::new();
        for item in required.sessions {
            let fits = |session: &Session| {
                session.active && (session.emergency || in_service_area && slices.contains(&session.slice))
            };
            if let Some(session) =
                ue.session(item.id).filter(fits).filter(|_| sessions.iter().all(|other| other.id != item.id))
                && let Some(N2::Setup(transfer)) = self
                    .peers
                    .smf
                    .update(session.context, Update::HandoverRequired(item.transfer, Some(required.target)))
                    .await
                    .n2
            {
                sessions.push(SessionHandover { id: session.id, slice: session.slice, transfer });
            }
        }

        if sessions.is_empty() {
            return self.refuse_handover(
                ue,
                Cause::HANDOVER_FAILED,
                &format!("none of its sessions can be served in TAC {}", tai.tac),
            );
        }

        let Some((next_hop, amf)) =
            ue.next_hop().and_then(|hop| Some((hop, self.add_route(link, None, ue.me.upgrade()?)?)))
        else {
            return self.refuse_handover(ue, Cause::OVERLOAD, "there are too many connections");
        };
        let moving = sessions.iter().map(|session| session.id).collect();
        ue.running.handover = Some(Box::new(Handover { link, amf, ran: None, asked: asked.iter().collect(), moving }));
        self.start_timer(ue, Timer::Handover, PHASE_GUARD);

        let request = ngap::HandoverRequest {
            amf,
            kind: Intra5gs,
            cause: required.cause.unwrap_or(Cause::HANDOVER_DESIRABLE),
            ambr: self.ue_ambr(ue),
            algorithms: ue.algorithms(),
            next_hop,
            sessions,
            slices: ue.slicing.grant.allowed(),
            partial_slices: ue.slicing.grant.partly_allowed(),
            container: required.container,
            restrictions: ue.restrictions(),
            guami: self.config.guami(),
        };
        self.send(link, request);
    }

    /// A message on the connection that a handover has made towards its target.
    pub(in crate::amf) async fn handle_target(&self, ue: &mut Ue, id: AmfUeId, message: Message) {
        let Some(handover) = ue.running.handover.as_ref().filter(|handover| handover.amf == id) else { return };
        match (message, handover.ran) {
            (Message::HandoverAcknowledge(admitted), None) => self.command_handover(ue, admitted).await,
            (Message::HandoverFailure(failure), None) => {
                self.drop_connection(id);
                let why = format!("the target refuses: {}", failure.cause.unwrap_or(Cause::UNSPECIFIED));
                self.fail_handover(ue, &why).await;
            }
            (Message::HandoverNotify(notify), Some(_)) => self.complete_handover(ue, notify).await,
            (Message::ContextReleaseRequest(_), _) => self.fail_handover(ue, "the target has given up").await,
            (message, _) => self.indicate_error(handover.link, message.ue(), Cause::WRONG_STATE, "unexpected"),
        }
    }

    async fn command_handover(&self, ue: &mut Ue, admitted: ngap::HandoverAcknowledge) {
        let Some(handover) = &ue.running.handover else { return };
        let Some(source) = ue.running.connection else { return };
        if !self.move_route(handover.amf, handover.link, admitted.ran, ue) {
            return self.fail_handover(ue, "the target gives an identifier that is in use").await;
        }

        let mut sessions = Vec::new();
        let mut released = Vec::new();
        for &id in &handover.asked {
            let item = admitted.sessions.iter().find(|item| item.id == id && handover.moving.contains(&id));
            let answer = match item.zip(ue.session(id)) {
                Some((item, session)) => {
                    self.peers.smf.update(session.context, Update::HandoverAdmitted(item.transfer.clone())).await.n2
                }
                None => None,
            };
            match answer {
                Some(N2::Mobility(transfer)) => sessions.push(SessionItem { id, transfer }),
                _ => released.push(refusal(id, Cause::HANDOVER_FAILED)),
            }
        }

        if sessions.is_empty() {
            return self.fail_handover(ue, "the target admits none of its sessions").await;
        }

        if let Some(handover) = &mut ue.running.handover {
            handover.ran = Some(admitted.ran);
            handover.moving = sessions.iter().map(|item| item.id).collect();
        }

        self.start_timer(ue, Timer::Handover, PHASE_GUARD);
        let amf = source.amf;
        let ran = source.ran;
        let container = admitted.container;
        self.send(source.link, ngap::HandoverCommand { amf, ran, kind: Intra5gs, sessions, released, container });
    }

    pub(in crate::amf) fn relay_ran_status(&self, ue: &Ue, status: ngap::RanStatus) {
        if let Some(Handover { link, amf, ran: Some(ran), .. }) = ue.running.handover.as_deref() {
            self.send(*link, ngap::DownlinkRanStatus { amf: *amf, ran: *ran, status });
        }
    }

    async fn complete_handover(&self, ue: &mut Ue, notify: ngap::HandoverNotify) {
        let (Some(handover), Some(source)) = (ue.running.handover.take(), ue.running.connection) else { return };
        ue.stop_timer(Timer::Handover);
        ue.running.connection = Some(Connection { link: handover.link, amf: handover.amf, ran: notify.ran, ..source });
        ue.location = notify.location.filter(|at| at.tai.plmn == self.config.plmn).unwrap_or(ue.location);
        for session in handover.moving.iter().filter_map(|id| ue.session(*id)) {
            self.peers.smf.update(session.context, Update::HandoverComplete).await;
        }

        self.deactivate(ue, |session| !handover.moving.contains(&session.id)).await;
        self.close_route(source.amf, Cause::HANDOVER_SUCCEEDED, SOURCE_LINGER);
        self.runtime.metrics.completed("n2_handover");
        self.catch_up(ue).await;
    }

    pub(in crate::amf) async fn cancel_handover(&self, ue: &mut Ue) {
        if self.abandon_handover(ue, Cause::HANDOVER_CANCELLED).await.is_some() {
            self.runtime.metrics.completed("handover_cancel");
        }
        if let Some(Connection { link, amf, ran, .. }) = ue.running.connection {
            self.send(link, ngap::HandoverCancelAcknowledge { amf, ran });
        }
        self.catch_up(ue).await;
    }

    pub(in crate::amf) async fn handover_expired(&self, ue: &mut Ue) {
        self.fail_handover(ue, "the target or the UE stays silent").await;
    }

    pub(super) async fn target_lost(&self, ue: &mut Ue, id: AmfUeId) {
        if ue.running.handover.as_ref().is_some_and(|handover| handover.amf == id) {
            self.fail_handover(ue, "the target is gone").await;
        }
    }

    async fn fail_handover(&self, ue: &mut Ue, why: &str) {
        match self.abandon_handover(ue, Cause::HANDOVER_FAILED).await {
            Some(Handover { ran: None, .. }) => {
                self.refuse_handover(ue, Cause::HANDOVER_FAILED, why);
                self.catch_up(ue).await;
            }
            // The UE has been sent away from the source, so it comes back as an idle one.
            Some(_) => {
                self.runtime.metrics.rejected("n2_handover", "lost", &*ue, why);
                self.release_connection(ue, Cause::HANDOVER_FAILED).await;
            }
            None => {}
        }
    }

    /// Undoes whatever a handover has prepared in the SMFs and the target.
    pub(super) async fn abandon_handover(&self, ue: &mut Ue, cause: Cause) -> Option<Handover> {
        let handover = *ue.running.handover.take()?;
        ue.stop_timer(Timer::Handover);
        self.close_route(handover.amf, cause, Duration::ZERO);
        for session in handover.asked.iter().filter_map(|id| ue.session(*id)) {
            self.peers.smf.update(session.context, Update::HandoverCancelled).await;
        }
        Some(handover)
    }

    fn refuse_handover(&self, ue: &Ue, cause: Cause, why: &str) {
        self.runtime.metrics.rejected("n2_handover", "refused", ue, why);
        if let Some(Connection { link, amf, ran, .. }) = ue.running.connection {
            self.send(link, ngap::HandoverPreparationFailure { amf, ran, cause });
        }
    }
}
