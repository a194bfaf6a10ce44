//! Hands each message to its procedure. A request is applied once, however often it comes.

use std::net::SocketAddr;
use std::time::Instant;

use pfcp::reliable::RequestKey;
use pfcp::{Body, Cause, Frame, MessageBody, MessageType, Seid};

use super::context::{Context, log_refusal};
use super::procedures::{association, deletion, establishment, modification, pfd_management, session_report};
use super::requests::{Due, Purpose, Subject};
use crate::host::Batch;
use crate::session::Refusal;

/// Serves what has arrived on the N4 socket. The answers wait in the endpoint.
pub fn receive(cx: &mut Context<'_>, batch: &mut Batch) {
    cx.endpoint.receive(batch);
    let arrived = Instant::now();
    let mut encoded = Vec::new();

    for datagram in batch.iter() {
        if !cx.endpoint.admits(&datagram) {
            continue;
        }
        let mut frames = pfcp::frames(datagram.data).peekable();
        if frames.peek().is_none() {
            cx.endpoint.discard("malformed");
        }
        for frame in frames {
            if frame.header.message_type.is_request() || frame.header.version != 1 {
                handle_request(cx, &frame, datagram.from, arrived, &mut encoded);
            } else {
                handle_response(cx, &frame, datagram.from);
            }
        }
    }
}

fn handle_request(cx: &mut Context<'_>, frame: &Frame<'_>, from: SocketAddr, arrived: Instant, encoded: &mut Vec<u8>) {
    let kind = frame.header.message_type;
    let key = RequestKey::new(from, frame);
    if let Some(response) = cx.store.response(arrived, &key) {
        cx.endpoint.discard("duplicate");
        return cx.endpoint.queue(response, from);
    }

    let Some((seid, body)) = answer(cx, frame, from) else { return cx.endpoint.discard("malformed") };
    encoded.clear();
    if body.encode_message(seid, frame.header.sequence, encoded).is_err() {
        return cx.endpoint.discard("malformed");
    }

    if kind != MessageType::HeartbeatRequest {
        cx.store.cache_response(arrived, key, encoded);
    }
    // A rejection changed nothing, so a successor may as well judge its request again.
    if body.cause().is_some_and(Cause::is_accepted) {
        cx.store.append_response(cx.now, key, encoded);
    }
    cx.endpoint.queue(encoded, from);
    cx.endpoint.note_answer(kind, body.cause(), arrived);
}

/// The response to a request, and the SEID for its header.
fn answer(cx: &mut Context<'_>, frame: &Frame<'_>, from: SocketAddr) -> Option<(Seid, Body)> {
    let kind = frame.header.message_type;
    let seid = frame.header.seid;
    let request = match frame.decode() {
        Ok(request) => request,
        Err(error) => {
            warn_limited!("rejecting a {kind:?} from {from}: {error}");
            let known = cx.session_of(seid, from).map(|session| Seid(session.cp_seid));
            let cp_seid = known.or(frame.f_seid().map(|f_seid| f_seid.seid)).unwrap_or_default();
            return frame.rejection(error, cx.node.id(), cx.node.recovery()).map(|body| (cp_seid, body));
        }
    };

    let outcome = match request {
        Body::SessionEstablishmentRequest(request) => return Some(establishment::establish(cx, request, from)),
        Body::SessionModificationRequest(request) => return Some(modification::modify(cx, seid, request, from)),
        Body::SessionDeletionRequest(_) => return Some(deletion::delete(cx, seid, from)),
        Body::AssociationSetupRequest(request) => association::set_up(cx, &request, from).map(|it| Some(it.into())),
        other => answer_plainly(cx, other, from).map(|()| cx.node.acceptance(kind)),
    };
    let body = outcome.unwrap_or_else(|refusal| {
        log_refusal(kind, from, &refusal);
        cx.node.rejection(kind, &refusal)
    });
    body.map(|body| (Seid(0), body))
}

/// Applies a request whose response says no more than whether it was accepted.
fn answer_plainly(cx: &mut Context<'_>, request: Body, from: SocketAddr) -> Result<(), Refusal> {
    match request {
        Body::HeartbeatRequest(request) => {
            association::heartbeat(cx, &request, from);
            Ok(())
        }
        Body::AssociationUpdateRequest(request) => association::update(cx, &request, from),
        Body::AssociationReleaseRequest(request) => association::release(cx, &request, from),
        Body::PfdManagementRequest(request) => pfd_management::manage(cx, request, from),
        _ => Err(Refusal::new(Cause::ServiceNotSupported, "this UPF does not take such requests")),
    }
}

fn handle_response(cx: &mut Context<'_>, frame: &Frame<'_>, from: SocketAddr) {
    let Some(Subject { association, purpose }) = cx.requests.answered(from, &frame.header, cx.store) else { return };
    match (frame.decode(), purpose) {
        (Ok(Body::HeartbeatResponse(response)), _) => {
            association::heartbeat_answered(cx, association, Some(response.recovery_time_stamp));
        }
        (Err(_), Purpose::Heartbeat) => association::heartbeat_answered(cx, association, None),
        (Ok(Body::SessionReportResponse(response)), Purpose::SessionReport { seid, .. }) => {
            session_report::answered(cx, seid, &response);
        }
        (Err(error), _) => warn_limited!("cannot read a response from {from}: {error}"),
        _ => {}
    }
}

/// Sends again, or gives up, at most `budget` of the agent's requests.
pub fn retransmit(cx: &mut Context<'_>, budget: usize) {
    for _ in 0..budget {
        match cx.requests.poll(Instant::now(), cx.store) {
            None => break,
            Some(Due::Retransmit { to, bytes }) => cx.endpoint.queue(&bytes, to),
            Some(Due::Parked) => {}
            Some(Due::GivenUp { subject, .. }) if subject.purpose == Purpose::Heartbeat => {
                cx.associations.heartbeat_failed(subject.association, cx.now);
            }
            Some(Due::GivenUp { to, .. }) => warn_limited!("{to} did not answer a report"),
        }
    }
}
