//! The SMFs that are associated, and the heartbeats that tell whether they still are (TS 29.244, 6.2.2 and 6.2.6).

use std::collections::BTreeMap;
use std::net::{IpAddr, SocketAddr};

use pfcp::{
    AssociationSetupRequest, AssociationUpdateRequest, Cause, CpFunctionFeatures, NodeAddress, NodeId, Timestamp,
};
use tracing::info;

use crate::clock::Millis;
use crate::config::Pfcp;
use crate::logging::printable;
use crate::session::Refusal;
use crate::store::record;

const MAX_ASSOCIATIONS: usize = 256;
const MAX_ALTERNATIVE_ADDRESSES: usize = 16;
/// When a heartbeat that could not be sent is tried again.
const RETRY: Millis = 1000;

#[derive(Clone, Debug)]
pub struct Association {
    id: u32,
    /// The Node ID, in lower case and safe to show.
    name: String,
    /// Where the setup came from.
    address: SocketAddr,
    /// Other addresses that it may send from.
    alternatives: Vec<IpAddr>,
    recovery: Timestamp,
    features: CpFunctionFeatures,
    /// It listens on the port that it sends from, not on PFCP's.
    uses_source_port: bool,
    /// When the next heartbeat is due; `None` while one awaits its answer.
    next_heartbeat: Option<Millis>,
    /// When its sessions go unless it answers.
    deadline: Option<Millis>,
}

impl Association {
    pub fn id(&self) -> u32 {
        self.id
    }

    pub fn name(&self) -> &str {
        &self.name
    }

    pub fn address(&self) -> SocketAddr {
        self.address
    }

    pub fn is_reachable(&self) -> bool {
        self.deadline.is_none()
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
        self.features.contains(feature)
    }

    fn next_due(&self) -> Option<Millis> {
        self.next_heartbeat.into_iter().chain(self.deadline).min()
    }

    pub fn entry(&self) -> record::Entry<'static> {
        record::Entry::Association(record::Association {
            id: self.id,
            name: self.name.clone(),
            address: self.address,
            alternatives: self.alternatives.clone(),
            recovery: self.recovery.0,
            features: self.features.bits(),
            uses_source_port: self.uses_source_port,
        })
    }
}

impl From<record::Association> for Association {
    fn from(record: record::Association) -> Self {
        Self {
            id: record.id,
            name: record.name,
            address: record.address,
            alternatives: record.alternatives,
            recovery: Timestamp(record.recovery),
            features: CpFunctionFeatures::from_bits_retain(record.features),
            uses_source_port: record.uses_source_port,
            next_heartbeat: Some(0),
            deadline: None,
        }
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

/// What a setup means for the association that its node had.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Earlier {
    None,
    /// It goes on under this ID, with its sessions.
    Kept(u32),
    /// It is to be ended first.
    Restarted(u32),
}

/// What an association's timer asks of the caller.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Due {
    Heartbeat,
    /// It has been silent for too long, and is to be ended.
    Lost,
}

pub struct Associations {
    by_id: BTreeMap<u32, Association>,
    /// The UPF's own socket.
    local: SocketAddr,
    heartbeat_interval: Millis,
    /// How long the sessions of an SMF that does not answer are kept.
    retention: Millis,
}

impl Associations {
    pub fn new(config: &Pfcp, local: SocketAddr) -> Self {
        Self {
            by_id: BTreeMap::new(),
            local,
            heartbeat_interval: config.heartbeat_interval_ms.into(),
            retention: config.retain_sessions_ms.into(),
        }
    }

    pub fn restore(&mut self, record: record::Association) {
        self.by_id.insert(record.id, record.into());
    }

    pub fn get(&self, id: u32) -> Option<&Association> {
        self.by_id.get(&id)
    }

    pub fn iter(&self) -> impl Iterator<Item = &Association> + Clone {
        self.by_id.values()
    }

    pub fn ids(&self) -> Vec<u32> {
        self.by_id.keys().copied().collect()
    }

    /// The association of a node, if the request comes from it.
    pub fn of_node(&self, node_id: &NodeId, from: SocketAddr) -> Result<&Association, Refusal> {
        let name = name(node_id);
        self.iter().find(|it| it.name == name && it.owns(from.ip())).ok_or_else(|| {
            Refusal::new(Cause::NoEstablishedAssociation, format!("node {name} has no association from this address"))
        })
    }

    /// The sender of a message that names no node. Where several share an address, only the port tells.
    pub fn of_sender(&self, from: SocketAddr) -> Option<u32> {
        let mut here = self.iter().filter(|it| it.address.ip() == from.ip());
        let is_alone = here.clone().count() == 1;
        here.find(|it| is_alone || it.address == from).map(|it| it.id)
    }

    /// Judges a setup. If it may go ahead, `set_up` follows.
    pub fn admit(&mut self, request: &AssociationSetupRequest, from: SocketAddr) -> Result<Earlier, Refusal> {
        let name = name(&request.node_id);
        let is_full = self.by_id.len() >= MAX_ASSOCIATIONS;
        let Some(old) = self.by_id.values_mut().find(|it| it.name == name) else {
            return match is_full {
                true => Err(Refusal::no_resources(format!("there are {MAX_ASSOCIATIONS} associations already"))),
                false => Ok(Earlier::None),
            };
        };

        // Another host may take over a node's name only once that node has stopped answering.
        if !old.owns(from.ip()) && old.is_reachable() {
            old.next_heartbeat = old.next_heartbeat.and(Some(0));
            return Err(Refusal::new(Cause::Rejected, format!("node {name} is associated from {}", old.address)));
        }
        let is_kept = old.recovery == request.recovery_time_stamp || request.session_retention.is_some();
        Ok(if is_kept { Earlier::Kept(old.id) } else { Earlier::Restarted(old.id) })
    }

    pub fn set_up(
        &mut self,
        request: &AssociationSetupRequest,
        from: SocketAddr,
        earlier: Earlier,
        now: Millis,
    ) -> &Association {
        let id = match earlier {
            Earlier::Kept(id) => id,
            _ => std::iter::repeat_with(rand::random).find(|id| !self.by_id.contains_key(id)).unwrap_or(0),
        };
        let is_port_taken = self.local == (from.ip(), pfcp::PORT).into()
            || self.iter().any(|it| it.id != id && it.address.ip() == from.ip());

        let association = Association {
            id,
            name: name(&request.node_id),
            address: from,
            alternatives: alternatives(&request.node_id, &request.alternative_smf_addresses),
            recovery: request.recovery_time_stamp,
            features: request.cp_function_features.unwrap_or_default(),
            uses_source_port: is_port_taken,
            next_heartbeat: Some(now + self.heartbeat_interval),
            deadline: None,
        };
        self.by_id.insert(id, association);
        &self.by_id[&id]
    }

    pub fn update(&mut self, id: u32, request: &AssociationUpdateRequest) -> Option<&Association> {
        let association = self.by_id.get_mut(&id)?;
        association.features = request.cp_function_features.unwrap_or(association.features);
        if !request.alternative_smf_addresses.is_empty() {
            association.alternatives = alternatives(&request.node_id, &request.alternative_smf_addresses);
        }
        Some(association)
    }

    pub fn remove(&mut self, id: u32) -> Option<Association> {
        self.by_id.remove(&id)
    }

    /// Whether a Recovery Time Stamp is newer than the known one. An older one was delayed (TS 23.007, 19A).
    pub fn has_restarted(&self, id: u32, recovery: Timestamp) -> bool {
        self.get(id).is_some_and(|it| recovery.0.wrapping_sub(it.recovery.0) as i32 > 0)
    }

    pub fn note_alive(&mut self, id: u32) {
        if let Some(association) = self.by_id.get_mut(&id)
            && association.deadline.take().is_some()
        {
            info!("{} answers again", association.name);
        }
    }

    pub fn next_due(&self) -> Option<Millis> {
        self.iter().filter_map(Association::next_due).min()
    }

    /// The timers that have run out.
    pub fn due(&self, now: Millis) -> Vec<(u32, Due)> {
        let has_passed = |time: Option<Millis>| time.is_some_and(|time| time <= now);
        let due = self.iter().filter(|it| has_passed(it.next_due()));
        due.map(|it| (it.id, if has_passed(it.deadline) { Due::Lost } else { Due::Heartbeat })).collect()
    }

    fn schedule_heartbeat(&mut self, id: u32, due: Option<Millis>) {
        self.by_id.entry(id).and_modify(|it| it.next_heartbeat = due);
    }

    pub fn heartbeat_sent(&mut self, id: u32) {
        self.schedule_heartbeat(id, None);
    }

    pub fn heartbeat_not_sent(&mut self, id: u32, now: Millis) {
        self.schedule_heartbeat(id, Some(now + RETRY));
    }

    pub fn heartbeat_answered(&mut self, id: u32, now: Millis) {
        self.schedule_heartbeat(id, Some(now + self.heartbeat_interval));
    }

    /// The next one goes at once, and to the SMF's other port.
    pub fn heartbeat_failed(&mut self, id: u32, now: Millis) {
        let Some(association) = self.by_id.get_mut(&id) else { return };
        association.next_heartbeat = Some(now);
        association.uses_source_port ^= self.local != (association.address.ip(), pfcp::PORT).into();

        if association.deadline.is_none() {
            let retention = self.retention;
            warn_limited!("{} does not answer heartbeats; its sessions stay for {retention} ms", association.name);
            association.deadline = Some(now + retention);
        }
    }
}

#[cfg(test)]
mod tests;
