//! What is known of one SMF, and where it is reached.

use std::net::{IpAddr, SocketAddr};

use pfcp::{CpFunctionFeatures, Timestamp};

use crate::clock::Millis;
use crate::config::Dialect;
use crate::host::Route;
use crate::n4::dialect::{self, Habits};
use crate::store::record;

#[derive(Clone, Debug)]
pub struct Association {
    pub(super) id: u32,
    /// The Node ID, in lower case and safe to show.
    pub(super) name: String,
    /// Where the setup came from.
    pub(super) address: SocketAddr,
    /// Other addresses that it may send from.
    pub(super) alternatives: Vec<IpAddr>,
    pub(super) recovery: Timestamp,
    pub(super) features: CpFunctionFeatures,
    /// It listens on the port that it sends from, not on PFCP's.
    pub(super) uses_source_port: bool,
    /// The UPF's address that it knows, if the socket has several.
    pub(super) local: Option<IpAddr>,
    /// It is reached where its requests come from, and not at the address in its F-SEIDs.
    pub(super) is_behind_nat: bool,
    /// It has been set up again without saying whether it still wants its sessions.
    pub(super) is_renewed: bool,
    pub(super) pinned: Option<Dialect>,
    pub(super) recognised: Option<Dialect>,
    /// When the next heartbeat is due; `None` while one awaits its answer.
    pub(super) next_heartbeat: Option<Millis>,
    /// When its sessions go unless it answers.
    pub(super) deadline: Option<Millis>,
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
    pub fn route(&self, address: IpAddr) -> Route {
        let mut endpoint = if address == self.address.ip() { self.address } else { (address, pfcp::PORT).into() };
        endpoint.set_port(if self.uses_source_port { self.address.port() } else { pfcp::PORT });
        self.route_to(endpoint)
    }

    /// Where a session's reports go, and where else they are tried while they go unanswered.
    ///
    /// An SMF in a container names an address in its F-SEIDs that may be of no use outside. One that has listed
    /// several addresses knows which of them has the session.
    pub fn report_routes(&self, cp_address: IpAddr) -> (Route, Option<Route>) {
        let named = self.route(cp_address);
        let source = self.route(self.address.ip());
        let has_listed = || self.alternatives.len() > usize::from(self.name.parse::<IpAddr>().is_ok());
        match self.is_behind_nat {
            _ if named == source || has_listed() => (named, None),
            true => (source, Some(named)),
            false => (named, Some(source)),
        }
    }

    /// The route to an endpoint of its, from the UPF's address that it knows.
    pub fn route_to(&self, remote: SocketAddr) -> Route {
        Route { remote, local: self.local }
    }

    pub fn is_renewed(&self) -> bool {
        self.is_renewed
    }

    pub fn habits(&self) -> Habits {
        let dialect = self.pinned.or(self.recognised).or(dialect::from_features(self.features));
        Habits { dialect, is_pinned: self.pinned.is_some() }
    }

    /// Whether one of its requests may still give away which SMF it is.
    pub fn is_unrecognised(&self) -> bool {
        self.pinned.or(self.recognised).is_none()
    }

    pub fn supports(&self, feature: CpFunctionFeatures) -> bool {
        self.features.contains(feature)
    }

    pub(super) fn hasten_heartbeat(&mut self) {
        self.next_heartbeat = self.next_heartbeat.and(Some(0));
    }

    pub(super) fn next_due(&self) -> Option<Millis> {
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
            local: self.local,
            is_behind_nat: self.is_behind_nat,
            is_renewed: self.is_renewed,
            dialect: self.recognised.map(Into::into),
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
            local: record.local,
            is_behind_nat: record.is_behind_nat,
            is_renewed: record.is_renewed,
            pinned: None,
            recognised: record.dialect.map(Into::into),
            next_heartbeat: Some(0),
            deadline: None,
        }
    }
}
