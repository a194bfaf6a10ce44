//! Sending NGAP, in an order that keeps a UE's NAS messages in theirs.
//!
//! A gNB holds the NAS message of a context or session request until the radio is ready, and passes a Downlink NAS
//! Transport on at once. The UE would take the later count and then discard the earlier one as a replay. So while such
//! a request awaits its answer, every other message for that UE waits here.

use super::context::gnbs::{Hold, Outgoing, RadioProcedure, Route};
use super::{Amf, AmfTimer};
use crate::{Link, Output};
use ngap::{AmfUeId, FurtherMessage, Message, MoreIes};
use std::collections::VecDeque;
use std::time::Duration;

/// How long messages wait for a gNB that does not answer; less than the NAS timers and the release guard.
const HOLD_GUARD: Duration = Duration::from_secs(4);
/// The most messages that wait for one connection. One more, and they all go.
const MAX_HELD: usize = 64;
const UE_STREAM: u16 = 1;

fn started_by(message: &Message) -> Option<RadioProcedure> {
    match message {
        Message::ContextSetupRequest(_) => Some(RadioProcedure::ContextSetup),
        Message::SessionSetupRequest(_) => Some(RadioProcedure::SessionSetup),
        Message::SessionModifyRequest(_) => Some(RadioProcedure::SessionModify),
        Message::SessionReleaseCommand(_) => Some(RadioProcedure::SessionRelease),
        _ => None,
    }
}

fn ended_by(message: &Message) -> Option<RadioProcedure> {
    match message {
        Message::ContextSetupResponse(_) => Some(RadioProcedure::ContextSetup),
        Message::SessionSetupResponse(_) => Some(RadioProcedure::SessionSetup),
        Message::SessionModifyResponse(_) => Some(RadioProcedure::SessionModify),
        Message::SessionReleaseResponse(_) => Some(RadioProcedure::SessionRelease),
        _ => None,
    }
}

impl Amf {
    pub(super) fn send(&self, link: Link, message: impl Into<Message>) {
        self.send_with(link, message, &MoreIes::default());
    }

    pub(super) fn send_with(&self, link: Link, message: impl Into<Message>, more: &MoreIes) {
        let message = message.into();
        let octets = match message.encode_with(more) {
            Ok(octets) => octets,
            Err(error) => return tracing::error!(%error, "cannot encode {}", message.name()),
        };

        // The gNB waits for these answers, and may not go on without them.
        let is_answer = matches!(
            message,
            Message::ErrorIndication(_)
                | Message::PathSwitchFailure(_)
                | Message::HandoverPreparationFailure(_)
                | Message::HandoverCancelAcknowledge(_)
        );
        let mut routes = self.routes.borrow_mut();
        let id = message.ue().amf.filter(|_| !is_answer);
        match id.and_then(|id| Some((id, routes.get_mut(&id).filter(|route| route.link == link)?))) {
            Some((id, route)) => self.send_in_order(id, route, Outgoing { octets, starts: started_by(&message) }),
            None => self.runtime.emit(Output::N2(link, message.stream(), octets)),
        }
    }

    /// None of these carries NAS.
    pub(super) fn send_further(&self, link: Link, message: impl Into<FurtherMessage>) {
        let message = message.into();
        match message.encode() {
            Ok(octets) => self.runtime.emit(Output::N2(link, message.ue().amf.map_or(0, |_| UE_STREAM), octets)),
            Err(error) => tracing::error!(%error, "cannot encode {}", message.name()),
        }
    }

    fn send_in_order(&self, id: AmfUeId, route: &mut Route, outgoing: Outgoing) {
        if let Some(hold) = &mut route.hold {
            hold.queue.push_back(outgoing);
            if hold.queue.len() > MAX_HELD {
                self.send_held(route);
            }
            return;
        }

        self.runtime.emit(Output::N2(route.link, UE_STREAM, outgoing.octets));
        route.hold = outgoing.starts.map(|awaited| {
            let _guard = self.runtime.start(HOLD_GUARD, &self.me, AmfTimer::HoldGuard(id));
            Box::new(Hold { awaited, queue: VecDeque::new(), _guard })
        });
    }

    /// Sends all that waits, without waiting for any more answers.
    pub(super) fn send_held(&self, route: &mut Route) {
        for outgoing in route.hold.take().into_iter().flat_map(|hold| hold.queue) {
            self.runtime.emit(Output::N2(route.link, UE_STREAM, outgoing.octets));
        }
    }

    pub(super) fn hold_expired(&self, id: AmfUeId) {
        if let Some(route) = self.routes.borrow_mut().get_mut(&id) {
            self.send_held(route);
        }
    }

    /// Lets messages go on if `message` is the answer that they wait for, or shows that none will come.
    pub(super) fn note_answer(&self, link: Link, message: &Message) {
        let Some(id) = message.ue().amf else { return };
        let mut routes = self.routes.borrow_mut();
        let Some(route) = routes.get_mut(&id).filter(|route| route.link == link) else { return };

        if matches!(
            message,
            Message::ContextSetupFailure(_) | Message::ContextReleaseRequest(_) | Message::ErrorIndication(_)
        ) {
            self.send_held(route);
        } else if let Some(hold) = route.hold.take_if(|hold| Some(hold.awaited) == ended_by(message)) {
            for outgoing in hold.queue {
                self.send_in_order(id, route, outgoing);
            }
        }
    }
}
