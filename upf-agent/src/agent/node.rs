//! Associations, heartbeats and PFD management (TS 29.244, 6.2).

use std::borrow::Cow;
use std::net::{IpAddr, SocketAddr};
use std::time::Duration;

use pfcp::flow::FlowDescription;
use pfcp::{
    AsRspFlags, AssociationReleaseFlags, AssociationReleaseRequest, AssociationSetupRequest, AssociationSetupResponse,
    AssociationUpdateRequest, Body, Cause, CpFunctionFeatures, HeartbeatRequest, MessageType, NodeAddress, NodeId,
    PfdManagementRequest, Timer, Timestamp, UpFunctionFeatures, ie_type,
};
use serde::{Deserialize, Serialize};
use tracing::info;

use super::Agent;
use super::n4::{Errand, Purpose};
use crate::catalog::{MAX_APPLICATION_BYTES, MAX_APPLICATIONS};
use crate::clock::Millis;
use crate::journal::Entry;
use crate::logging::printable;
use crate::session::Refusal;

const MAX_ASSOCIATIONS: usize = 256;
const MAX_ALTERNATIVE_ADDRESSES: usize = 16;

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Association {
    pub id: u32,
    /// The Node ID, in lower case and safe to show.
    pub name: String,
    /// Where the setup came from.
    pub address: SocketAddr,
    /// Other addresses that it may send from.
    alternatives: Vec<IpAddr>,
    recovery: u32,
    features: u16,
    /// It listens on the port that it sends from, not on PFCP's.
    uses_source_port: bool,
    #[serde(skip)]
    pub sessions: u32,
    /// When the next heartbeat is due; `None` while one awaits its answer.
    #[serde(skip, default = "at_once")]
    next_heartbeat: Option<Millis>,
    /// When its sessions go unless it answers.
    #[serde(skip)]
    pub deadline: Option<Millis>,
}

fn at_once() -> Option<Millis> {
    Some(0)
}

impl Association {
    pub fn next_due(&self) -> Option<Millis> {
        self.next_heartbeat.into_iter().chain(self.deadline).min()
    }

    pub fn owns(&self, address: IpAddr) -> bool {
        self.address.ip() == address || self.alternatives.contains(&address)
    }

    /// Where requests to one of its addresses go.
    pub fn endpoint(&self, address: IpAddr) -> SocketAddr {
        let mut endpoint = if address == self.address.ip() { self.address } else { (address, pfcp::PORT).into() };
        endpoint.set_port(if self.uses_source_port { self.address.port() } else { pfcp::PORT });
        endpoint
    }

    pub fn supports(&self, feature: CpFunctionFeatures) -> bool {
        CpFunctionFeatures::from_bits_retain(self.features).contains(feature)
    }
}

fn name(node_id: &NodeId) -> String {
    match node_id {
        NodeId::Ip(address) => address.to_string(),
        NodeId::Fqdn(name) => printable(&name.as_str().chars().take(255).collect::<String>().to_lowercase()),
    }
}

fn alternatives(node_id: &NodeId, listed: &[NodeAddress]) -> Vec<IpAddr> {
    let own = if let NodeId::Ip(address) = node_id { Some(*address) } else { None };
    let listed = listed.iter().flat_map(|it| [it.ipv4.map(IpAddr::from), it.ipv6.map(IpAddr::from)]).flatten();
    own.into_iter().chain(listed).take(MAX_ALTERNATIVE_ADDRESSES).collect()
}

fn features(has_pools: bool) -> UpFunctionFeatures {
    use UpFunctionFeatures as F;
    let buffering = F::DDND | F::DLBD | F::UDBC;
    let usage = F::QUOAC | F::MNOP | F::VTIME | F::NORP;
    let addresses = F::FTUP | F::FRRT | F::IP6PL | if has_pools { F::UEIP } else { F::empty() };
    buffering | usage | addresses | F::PFDM | F::EMPU
}

impl Agent {
    /// The association of a node, if the request comes from it.
    pub(super) fn association_of(&self, node_id: &NodeId, from: SocketAddr) -> Result<&Association, Refusal> {
        let name = name(node_id);
        self.associations.values().find(|it| it.name == name && it.owns(from.ip())).ok_or_else(|| {
            Refusal::new(Cause::NoEstablishedAssociation, format!("node {name} has no association from this address"))
        })
    }

    pub(super) fn require_journal(&mut self) -> Result<(), Refusal> {
        if self.journal.has_room() { Ok(()) } else { Err(Refusal::no_resources("the journal's disk is full")) }
    }

    pub(super) fn refuse_while_draining(&self) -> Result<(), Refusal> {
        self.drain_deadline.map_or(Ok(()), |_| Err(Refusal::no_resources("this UPF is being drained")))
    }

    fn store_association(&mut self, association: Association) {
        self.journal.append(&Entry::Association(Cow::Borrowed(&association)));
        self.associations.insert(association.id, association);
    }

    pub(super) fn set_up_association(
        &mut self,
        request: &AssociationSetupRequest,
        from: SocketAddr,
    ) -> Result<Option<Body>, Refusal> {
        self.refuse_while_draining()?;
        self.require_journal()?;
        let (name, recovery) = (name(&request.node_id), request.recovery_time_stamp.0);
        let mut kept = None;
        if let Some(old) = self.associations.values_mut().find(|it| it.name == name) {
            // Another host may take over a node's name only once that node has stopped answering.
            if !old.owns(from.ip()) && old.deadline.is_none() {
                old.next_heartbeat = old.next_heartbeat.and(Some(0));
                return Err(Refusal::new(Cause::Rejected, format!("node {name} is associated from {}", old.address)));
            }
            match (old.id, old.sessions) {
                old_state if old.recovery == recovery || request.session_retention.is_some() => kept = Some(old_state),
                (id, _) => self.end_association(id, "it has restarted"),
            }
        } else if self.associations.len() >= MAX_ASSOCIATIONS {
            return Err(Refusal::no_resources(format!("there are {MAX_ASSOCIATIONS} associations already")));
        }
        let fresh = || std::iter::repeat_with(rand::random).find(|id| !self.associations.contains_key(id)).unwrap_or(0);
        let (id, sessions) = kept.unwrap_or_else(|| (fresh(), 0));
        let is_port_taken = self.n4.local == (from.ip(), pfcp::PORT).into()
            || self.associations.values().any(|it| it.id != id && it.address.ip() == from.ip());
        info!("associated with {name} at {from}");
        self.requests.cancel_where(|it| it.token == Errand { association: id, purpose: Purpose::Heartbeat });
        self.store_association(Association {
            id,
            name,
            address: from,
            alternatives: alternatives(&request.node_id, &request.alternative_smf_addresses),
            recovery,
            features: request.cp_function_features.unwrap_or_default().bits(),
            uses_source_port: is_port_taken,
            sessions,
            next_heartbeat: Some(self.now + Millis::from(self.config.pfcp.heartbeat_interval_ms)),
            deadline: None,
        });
        self.revive_reports(id);
        let response = AssociationSetupResponse {
            node_id: self.node_id.clone(),
            cause: Cause::Accepted,
            recovery_time_stamp: self.recovery,
            up_function_features: Some(features(self.catalog.has_pools())),
            flags: kept.and(request.session_retention.as_ref()).map(|_| AsRspFlags::PSREI),
            ..Default::default()
        };
        Ok(Some(response.into()))
    }

    pub(super) fn update_association(
        &mut self,
        request: &AssociationUpdateRequest,
        from: SocketAddr,
    ) -> Result<Option<Body>, Refusal> {
        let mut association = self.association_of(&request.node_id, from)?.clone();
        self.require_journal()?;
        association.features = request.cp_function_features.map_or(association.features, |it| it.bits());
        if !request.alternative_smf_addresses.is_empty() {
            association.alternatives = alternatives(&request.node_id, &request.alternative_smf_addresses);
        }
        self.store_association(association);
        Ok(self.acceptance(MessageType::AssociationUpdateRequest))
    }

    pub(super) fn release_association(
        &mut self,
        request: &AssociationReleaseRequest,
        from: SocketAddr,
    ) -> Result<Option<Body>, Refusal> {
        self.end_association(self.association_of(&request.node_id, from)?.id, "it asked for that");
        Ok(self.acceptance(MessageType::AssociationReleaseRequest))
    }

    fn end_association(&mut self, id: u32, why: &str) {
        let Some(association) = self.associations.remove(&id) else { return };
        info!("released the association with {} and its {} sessions: {why}", association.name, association.sessions);
        let slots: Vec<_> = self.sessions.iter_from(0).filter(|it| it.association == id).map(|it| it.slot).collect();
        for slot in slots {
            if let Some(mut session) = self.sessions.take(slot) {
                let rules = session.rules();
                self.uninstall(&mut session, &rules);
            }
        }
        self.requests.cancel_where(|pending| pending.token.association == id);
        self.parked.retain(|_, pending| pending.token.association != id);
        self.change_responses(0, |responses| responses.forget_peer(association.address.ip()));
        self.journal.append(&Entry::AssociationGone(id));
    }

    pub(super) fn heartbeat(&mut self, request: &HeartbeatRequest, from: SocketAddr) -> Option<Body> {
        // Where several nodes share an address, only the port tells who sent this.
        let mut here = self.associations.values().filter(|it| it.address.ip() == from.ip());
        let alone = here.clone().count() == 1;
        if let Some(id) = here.find(|it| alone || it.address == from).map(|it| it.id) {
            self.heard_from(id, Some(request.recovery_time_stamp));
        }
        self.acceptance(MessageType::HeartbeatRequest)
    }

    fn heard_from(&mut self, id: u32, recovery: Option<Timestamp>) {
        let Some(association) = self.associations.get_mut(&id) else { return };
        // An older stamp is a message that was delayed (TS 23.007, 19A).
        if recovery.is_some_and(|stamp| stamp.0.wrapping_sub(association.recovery) as i32 > 0) {
            return self.end_association(id, "it has restarted");
        }
        if association.deadline.take().is_some() {
            info!("{} answers again", association.name);
        }
        self.revive_reports(id);
    }

    pub(super) fn heartbeat_answered(&mut self, id: u32, recovery: Option<Timestamp>) {
        if let Some(association) = self.associations.get_mut(&id) {
            association.next_heartbeat = Some(self.now + Millis::from(self.config.pfcp.heartbeat_interval_ms));
        }
        self.heard_from(id, recovery);
    }

    pub(super) fn heartbeat_failed(&mut self, id: u32) {
        let Some(association) = self.associations.get_mut(&id) else { return };
        association.next_heartbeat = Some(self.now);
        association.uses_source_port ^= self.n4.local != (association.address.ip(), pfcp::PORT).into();
        if association.deadline.is_none() {
            let retained = self.config.pfcp.retain_sessions_ms;
            warn_limited!("{} does not answer heartbeats; its sessions stay for {retained} ms", association.name);
            association.deadline = Some(self.now + Millis::from(retained));
        }
    }

    pub(super) fn watch_associations(&mut self) {
        let now = self.now;
        let is_drained = self.drain_deadline.is_some_and(|deadline| deadline <= now);
        let due = self.associations.values().filter(|it| is_drained || it.next_due().is_some_and(|due| due <= now));
        for (id, to, deadline) in due.map(|it| (it.id, it.endpoint(it.address.ip()), it.deadline)).collect::<Vec<_>>() {
            if is_drained || deadline.is_some_and(|deadline| deadline <= now) {
                self.end_association(id, if is_drained { "the drain's time is up" } else { "it stopped answering" });
                continue;
            }
            let request = HeartbeatRequest { recovery_time_stamp: self.recovery, ..Default::default() };
            let is_sent = self.request(to, 0, &request, Errand { association: id, purpose: Purpose::Heartbeat });
            self.associations.entry(id).and_modify(|it| it.next_heartbeat = (!is_sent).then_some(now + 1000));
        }
    }

    /// Sends a node-level request to an association.
    pub(super) fn tell(&mut self, id: u32, body: &impl pfcp::MessageBody) {
        if let Some(to) = self.associations.get(&id).map(|it| it.endpoint(it.address.ip())) {
            self.request(to, 0, body, Errand { association: id, purpose: Purpose::Node });
        }
    }

    /// Asks every SMF for a graceful release (clause 5.18.1).
    pub(super) fn drain(&mut self, seconds: u32) {
        let period = Timer::at_least(Duration::from_secs(seconds.into()));
        let granted = period.duration().map_or(Millis::MAX / 2, |it| it.as_millis() as Millis);
        info!("draining: new sessions are refused, and the rest end in {} s at the latest", granted / 1000);
        self.drain_deadline = Some(self.now + granted);
        let request = AssociationUpdateRequest {
            node_id: self.node_id.clone(),
            release_request: Some(AssociationReleaseFlags::SARR),
            graceful_release_period: Some(period),
            ..Default::default()
        };
        self.associations.keys().copied().collect::<Vec<_>>().into_iter().for_each(|id| self.tell(id, &request));
    }

    pub(super) fn manage_pfds(
        &mut self,
        request: PfdManagementRequest,
        from: SocketAddr,
    ) -> Result<Option<Body>, Refusal> {
        if !self.associations.values().any(|it| it.owns(from.ip())) {
            return Err(Refusal::new(Cause::NoEstablishedAssociation, "there is no association from this address"));
        }
        self.require_journal()?;
        let refuse = |cause, reason: String| Refusal::new(cause, reason).blaming(ie_type::PFD_CONTENTS);
        let mut applications =
            if request.applications.is_empty() { Default::default() } else { self.catalog.provisioned.clone() };
        for application in request.applications {
            let (id, mut flows) = (application.application_id, Vec::new());
            for contents in application.contexts.into_iter().flat_map(|context| context.contents) {
                if !contents.urls.is_empty() || !contents.domain_names.is_empty() || contents.custom.is_some() {
                    return Err(refuse(
                        Cause::ServiceNotSupported,
                        format!("application {id:?}: only flow descriptions are supported"),
                    ));
                }
                flows.extend(contents.flow_descriptions);
            }
            if let Some(error) = flows.iter().find_map(|flow| flow.parse::<FlowDescription>().err()) {
                return Err(refuse(Cause::MandatoryIeIncorrect, format!("application {id:?}: {error}")));
            }
            _ = if flows.is_empty() { applications.remove(&id) } else { applications.insert(id, flows) };
        }
        let bytes: usize = applications.iter().flat_map(|(id, flows)| flows.iter().chain([id])).map(String::len).sum();
        if applications.len() > MAX_APPLICATIONS || bytes > MAX_APPLICATION_BYTES {
            return Err(Refusal::no_resources("there would be too many PFDs"));
        }
        let old = std::mem::replace(&mut self.catalog.provisioned, applications);
        let users: Vec<_> =
            self.sessions.iter_from(0).filter(|it| it.traits.uses_applications).map(|it| it.slot).collect();
        if let Some(refusal) = users.iter().find_map(|&slot| self.recompile(slot).err()) {
            self.catalog.provisioned = old;
            users.iter().for_each(|&slot| drop(self.recompile(slot)));
            return Err(Refusal::no_resources(format!("a session cannot take the new PFDs: {}", refusal.reason)));
        }
        self.journal.append(&Entry::Applications(Cow::Borrowed(&self.catalog.provisioned)));
        Ok(self.acceptance(MessageType::PfdManagementRequest))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_manual_lists_every_feature_as_it_is_advertised() {
        let manual = include_str!("../../../docs/conformance.md");
        for (name, feature) in UpFunctionFeatures::all().iter_names() {
            let row = manual.lines().find(|line| line.starts_with('|') && line.contains(&format!("`{name}`")));
            let state = row.unwrap_or_else(|| panic!("{name} is not listed")).split('|').nth(2).unwrap().trim();
            assert_eq!(features(true).contains(feature), state.starts_with("supported"), "{name}");
            assert_eq!(features(false).contains(feature), state == "supported", "{name}");
        }
    }
}
