//! Heartbeats, and the setup, update and release of associations (clauses 6.2.2 and 6.2.6 to 6.2.8).

use std::net::SocketAddr;
use std::time::{Duration, Instant};

use pfcp::{
    AsRspFlags, AssociationReleaseFlags, AssociationReleaseRequest, AssociationSetupRequest, AssociationSetupResponse,
    AssociationUpdateRequest, Cause, HeartbeatRequest, Timer, Timestamp,
};
use tracing::info;

use crate::clock::Millis;
use crate::n4::associations::{Due, Earlier};
use crate::n4::context::Context;
use crate::n4::node::features;
use crate::n4::requests::Purpose;
use crate::session::Refusal;
use crate::store::record::Entry;

pub fn set_up(
    cx: &mut Context<'_>,
    request: &AssociationSetupRequest,
    from: SocketAddr,
) -> Result<AssociationSetupResponse, Refusal> {
    cx.node.refuse_while_draining()?;
    cx.store.require_room()?;
    let earlier = cx.associations.admit(request, from)?;
    if let Earlier::Restarted(id) = earlier {
        end(cx, id, "it has restarted");
    }

    let association = cx.associations.set_up(request, from, earlier, cx.now);
    info!("associated with {} at {from}", association.name());
    cx.store.append(&association.entry());
    cx.requests.cancel_heartbeat(association.id());
    cx.requests.revive(association.id(), Instant::now());

    let has_retained = matches!(earlier, Earlier::Kept(_)) && request.session_retention.is_some();
    Ok(AssociationSetupResponse {
        node_id: cx.node.id().clone(),
        cause: Cause::Accepted,
        recovery_time_stamp: cx.node.recovery(),
        up_function_features: Some(features(cx.installer.catalog.has_pools())),
        flags: has_retained.then_some(AsRspFlags::PSREI),
        ..Default::default()
    })
}

pub fn update(cx: &mut Context<'_>, request: &AssociationUpdateRequest, from: SocketAddr) -> Result<(), Refusal> {
    let id = cx.associations.of_node(&request.node_id, from)?.id();
    cx.store.require_room()?;
    if let Some(association) = cx.associations.update(id, request) {
        cx.store.append(&association.entry());
    }
    Ok(())
}

pub fn release(cx: &mut Context<'_>, request: &AssociationReleaseRequest, from: SocketAddr) -> Result<(), Refusal> {
    let id = cx.associations.of_node(&request.node_id, from)?.id();
    end(cx, id, "it asked for that");
    Ok(())
}

/// Ends an association with its sessions and requests.
fn end(cx: &mut Context<'_>, id: u32, why: &str) {
    let Some(association) = cx.associations.remove(id) else { return };
    let slots = cx.installer.sessions.slots_where(|session| session.association == id);
    info!("released the association with {} and its {} sessions: {why}", association.name(), slots.len());

    for slot in slots {
        if let Some(mut session) = cx.installer.sessions.take(slot) {
            let rules = session.rules();
            cx.installer.uninstall(&mut session, &rules, cx.now);
        }
    }
    cx.requests.cancel_all(id);
    cx.store.forget_responses(association.address().ip());
    cx.store.append(&Entry::AssociationGone(id));
}

pub fn heartbeat(cx: &mut Context<'_>, request: &HeartbeatRequest, from: SocketAddr) {
    if let Some(id) = cx.associations.of_sender(from) {
        heard_from(cx, id, Some(request.recovery_time_stamp));
    }
}

pub fn heartbeat_answered(cx: &mut Context<'_>, id: u32, recovery: Option<Timestamp>) {
    cx.associations.heartbeat_answered(id, cx.now);
    heard_from(cx, id, recovery);
}

fn heard_from(cx: &mut Context<'_>, id: u32, recovery: Option<Timestamp>) {
    if recovery.is_some_and(|recovery| cx.associations.has_restarted(id, recovery)) {
        return end(cx, id, "it has restarted");
    }
    cx.associations.note_alive(id);
    cx.requests.revive(id, Instant::now());
}

/// Sends the heartbeats that are due, and ends the associations whose time is up.
pub fn supervise(cx: &mut Context<'_>) {
    if cx.node.is_drained(cx.now) {
        cx.associations.ids().into_iter().for_each(|id| end(cx, id, "the drain's time is up"));
    }

    for (id, due) in cx.associations.due(cx.now) {
        let heartbeat = HeartbeatRequest { recovery_time_stamp: cx.node.recovery(), ..Default::default() };
        match due {
            Due::Lost => end(cx, id, "it stopped answering"),
            Due::Heartbeat if cx.send_to_node(id, &heartbeat, Purpose::Heartbeat) => cx.associations.heartbeat_sent(id),
            Due::Heartbeat => cx.associations.heartbeat_not_sent(id, cx.now),
        }
    }
}

/// Asks every SMF for a graceful release (clause 5.18.1).
pub fn drain(cx: &mut Context<'_>, seconds: u32) {
    let period = Timer::at_least(Duration::from_secs(seconds.into()));
    let granted = period.duration().map_or(Millis::MAX / 2, |it| it.as_millis() as Millis);
    info!("draining: new sessions are refused, and the rest end in {} s at the latest", granted / 1000);
    cx.node.start_drain(cx.now + granted);

    let request = AssociationUpdateRequest {
        node_id: cx.node.id().clone(),
        release_request: Some(AssociationReleaseFlags::SARR),
        graceful_release_period: Some(period),
        ..Default::default()
    };
    for id in cx.associations.ids() {
        cx.send_to_node(id, &request, Purpose::Node);
    }
}
