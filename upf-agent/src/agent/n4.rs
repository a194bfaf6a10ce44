//! The N4 endpoint: each request is applied once and answered, and the agent's own are retransmitted.

use std::net::SocketAddr;
use std::ops::Range;
use std::time::Instant;

use pfcp::reliable::{Event, Pending, RequestKey};
use pfcp::{Body, Cause, Frame, MessageBody, MessageType, Seid};
use serde::{Deserialize, Serialize};

use super::{Agent, BUDGET};
use crate::journal::Entry;
use crate::net::Batch;
use crate::session::Refusal;

/// The most unanswered usage reports that wait for their SMF to come back.
const MAX_PARKED: usize = 262_144;
/// How often an unanswered usage report is tried anew, when its SMF is heard from.
const REVIVALS: u8 = 3;

/// What a request of the agent's is for.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Errand {
    pub association: u32,
    pub purpose: Purpose,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Purpose {
    Heartbeat,
    /// A node report, or a request to release the association.
    Node,
    /// A report of the session with this SEID, which is tried anew so many times.
    Session(u64, u8),
}

impl Purpose {
    pub fn session(seid: u64, has_usage: bool) -> Self {
        Self::Session(seid, if has_usage { REVIVALS } else { 0 })
    }
}

/// Datagrams that wait for the journal to be written.
#[derive(Default)]
pub struct Outbox {
    bytes: Vec<u8>,
    datagrams: Vec<(Range<usize>, SocketAddr)>,
    /// The requests that they answer, and when those arrived.
    answered: Vec<(MessageType, Instant)>,
}

impl Outbox {
    fn push(&mut self, bytes: &[u8], to: SocketAddr) {
        self.datagrams.push((self.bytes.len()..self.bytes.len() + bytes.len(), to));
        self.bytes.extend_from_slice(bytes);
    }
}

/// A response, and the SEID for its header.
pub type Answer = (Seid, Body);

impl Agent {
    pub(super) fn handle_n4(&mut self, batch: &Batch) {
        let (arrived, mut encoded) = (Instant::now(), Vec::new());
        for datagram in batch.iter() {
            let allowed = &self.config.pfcp.allow;
            if !allowed.is_empty() && !allowed.iter().any(|prefix| prefix.contains(&datagram.from.ip())) {
                warn_limited!("ignoring PFCP from {}, which pfcp.allow does not list", datagram.from);
                self.metrics.discarded("not_allowed");
                continue;
            }
            if self.plan.barred_from_n4.contains(&datagram.ifindex) {
                warn_limited!("ignoring PFCP from {}, which came from a data network", datagram.from);
                self.metrics.discarded("not_allowed");
                continue;
            }
            let mut frames = pfcp::frames(datagram.data).peekable();
            if frames.peek().is_none() {
                self.metrics.discarded("malformed");
            }
            for frame in frames {
                if frame.header.message_type.is_request() || frame.header.version != 1 {
                    self.handle_request(&frame, datagram.from, arrived, &mut encoded);
                } else {
                    self.handle_response(&frame, datagram.from);
                }
            }
        }
    }

    fn handle_request(&mut self, frame: &Frame<'_>, from: SocketAddr, arrived: Instant, encoded: &mut Vec<u8>) {
        let (kind, key) = (frame.header.message_type, RequestKey::new(from, frame));
        if let Some(response) = self.responses.get(arrived, &key) {
            self.metrics.discarded("duplicate");
            return self.outbox.push(response, from);
        }
        let answer = match frame.decode() {
            Ok(body) => self.dispatch(body, frame.header.seid, from),
            Err(error) => {
                warn_limited!("rejecting a {kind:?} from {from}: {error}");
                let known = self.session_for(frame.header.seid, from).map(|session| Seid(session.cp_seid));
                let seid = known.or(frame.f_seid().map(|f_seid| f_seid.seid)).unwrap_or_default();
                frame.rejection(error, &self.node_id, self.recovery).map(|body| (seid, body))
            }
        };
        encoded.clear();
        let Some((_, body)) =
            answer.filter(|(seid, body)| body.encode_message(*seid, frame.header.sequence, encoded).is_ok())
        else {
            return self.metrics.discarded("malformed");
        };
        if kind != MessageType::HeartbeatRequest {
            self.change_responses(1, |responses| responses.insert(arrived, key, encoded));
        }
        // A rejection changed nothing, so a successor may as well judge its request again.
        if body.cause().is_some_and(Cause::is_accepted) {
            let RequestKey { peer, sequence, digest } = key;
            self.journal.append(&Entry::Response { peer, sequence, digest, at: self.now, bytes: encoded });
        }
        self.metrics.answered(kind, body.cause());
        self.outbox.answered.push((kind, arrived));
        self.outbox.push(encoded, from);
    }

    fn dispatch(&mut self, body: Body, seid: Seid, from: SocketAddr) -> Option<Answer> {
        let kind = body.message_type();
        let node = match body {
            Body::SessionEstablishmentRequest(request) => return Some(self.establish(request, from)),
            Body::SessionModificationRequest(request) => return Some(self.modify(seid, request, from)),
            Body::SessionDeletionRequest(_) => return Some(self.delete(seid, from)),
            Body::HeartbeatRequest(request) => Ok(self.heartbeat(&request, from)),
            Body::AssociationSetupRequest(request) => self.set_up_association(&request, from),
            Body::AssociationUpdateRequest(request) => self.update_association(&request, from),
            Body::AssociationReleaseRequest(request) => self.release_association(&request, from),
            Body::PfdManagementRequest(request) => self.manage_pfds(request, from),
            _ => Err(Refusal::new(Cause::ServiceNotSupported, "this UPF does not take such requests")),
        };
        let body = node.unwrap_or_else(|refusal| {
            log_refusal(kind, from, &refusal);
            Body::response_to(kind, refusal.cause, refusal.offending_ie, &self.node_id, self.recovery)
        });
        body.map(|body| (Seid(0), body))
    }

    /// The plain acceptance of a node request.
    pub(super) fn acceptance(&self, request: MessageType) -> Option<Body> {
        Body::response_to(request, Cause::Accepted, None, &self.node_id, self.recovery)
    }

    fn handle_response(&mut self, frame: &Frame<'_>, from: SocketAddr) {
        let Some(pending) = self.requests.handle_response(from, &frame.header) else { return };
        self.settle_request(&pending, "answered");
        let Errand { association, purpose } = pending.token;
        match (frame.decode(), purpose) {
            (Ok(Body::HeartbeatResponse(response)), _) => {
                self.heartbeat_answered(association, Some(response.recovery_time_stamp))
            }
            (Err(_), Purpose::Heartbeat) => self.heartbeat_answered(association, None),
            (Ok(Body::SessionReportResponse(response)), Purpose::Session(seid, _)) => {
                self.report_answered(seid, &response)
            }
            (Err(error), _) => warn_limited!("cannot read a response from {from}: {error}"),
            _ => {}
        }
    }

    fn settle_request(&mut self, pending: &Pending<Errand>, outcome: &str) {
        if let Ok(frame) = Frame::parse(&pending.bytes) {
            self.metrics.sent(frame.header.message_type, outcome);
        }
        if pending.token.purpose != Purpose::Heartbeat {
            self.journal.append(&Entry::Settled(pending.sequence));
        }
    }

    /// Sends a request and keeps at it. Returns whether it was taken.
    pub(super) fn request(&mut self, to: SocketAddr, seid: u64, body: &impl MessageBody, errand: Errand) -> bool {
        while self.parked.contains_key(&self.requests.next_sequence()) {
            self.requests.set_next_sequence(self.requests.next_sequence() + 1);
        }
        match self.requests.send(Instant::now(), to, Seid(seid), body, errand) {
            Ok(pending) => {
                if errand.purpose != Purpose::Heartbeat {
                    self.journal.append(&journalled(pending));
                }
                self.outbox.push(&pending.bytes, to);
                true
            }
            Err(error) => {
                warn_limited!("cannot send a {:?} to {to}: {error}", body.message_type());
                self.metrics.discarded("backlog");
                false
            }
        }
    }

    pub(super) fn retransmit(&mut self) {
        for _ in 0..BUDGET {
            match self.requests.poll(Instant::now()) {
                None => break,
                Some(Event::Retransmit(pending)) => self.outbox.push(&pending.bytes, pending.peer),
                Some(Event::TimedOut(pending)) => self.give_up(pending),
            }
        }
    }

    fn give_up(&mut self, mut pending: Pending<Errand>) {
        match &mut pending.token.purpose {
            Purpose::Session(_, revivals @ 1..) if self.parked.len() < MAX_PARKED => {
                *revivals -= 1;
                self.metrics.sent(MessageType::SessionReportRequest, "timeout");
                self.parked.insert(pending.sequence, pending);
                return;
            }
            Purpose::Heartbeat => self.heartbeat_failed(pending.token.association),
            _ => warn_limited!("{} did not answer a report", pending.peer),
        }
        self.settle_request(&pending, "timeout");
    }

    /// Sends an SMF that answers again the usage reports that it missed.
    pub(super) fn revive_reports(&mut self, association: u32) {
        let room = (super::start::MAX_PENDING / 2).saturating_sub(self.requests.len());
        let mut missed: Vec<_> =
            self.parked.extract_if(|_, it| it.token.association == association).take(room).collect();
        missed.sort_unstable_by_key(|&(sequence, _)| sequence);
        for (_, pending) in missed {
            if let Err(error) = self.requests.restore(Instant::now(), pending.peer, pending.bytes, pending.token) {
                warn_limited!("cannot send a usage report again: {error}");
            }
        }
    }

    pub(super) fn flush_outbox(&mut self) {
        let Outbox { bytes, datagrams, answered } = &mut self.outbox;
        if datagrams.is_empty() {
            return;
        }
        if let Err(error) = self.n4.send_all(datagrams.drain(..).map(|(range, to)| (&bytes[range], to))) {
            warn_limited!("cannot send PFCP: {error}");
        }
        bytes.clear();
        let now = Instant::now();
        answered.drain(..).for_each(|(kind, arrived)| self.metrics.took(kind, now - arrived));
    }
}

pub fn journalled(pending: &Pending<Errand>) -> Entry<'_> {
    Entry::Request { peer: pending.peer, sequence: pending.sequence, errand: pending.token, bytes: &pending.bytes }
}

pub fn log_refusal(kind: MessageType, from: SocketAddr, refusal: &Refusal) {
    warn_limited!(cause = u8::from(refusal.cause), "rejecting a {kind:?} from {from}: {}", refusal.reason);
}
