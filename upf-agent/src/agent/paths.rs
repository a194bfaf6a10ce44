//! GTP-U peers: which sessions use which tunnel, echo supervision, and Error Indications.

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::hash::{BuildHasher, RandomState};
use std::net::IpAddr;

use pfcp::{
    ErrorIndicationReport, FTeid, NodeReportRequest, NodeReportType, PathReport, ReportType, SessionReportRequest, Teid,
};
use upf_tables::key::SLOT_BITS;

use super::Agent;
use crate::clock::Millis;
use crate::config::Gtpu;
use crate::journal::Entry;
use crate::net::gtpu;
use crate::session::{Session, Tunnel};

/// The most peers that are supervised. Further ones carry traffic all the same.
const MAX_PEERS: usize = 65_536;
/// An Error Indication for one tunnel is reported at most this often.
const REPORT_INTERVAL: Millis = 1000;
const MAX_RECENT_ERRORS: usize = 16_384;

struct Peer {
    instance: u8,
    /// Tunnels to it, by association.
    users: BTreeMap<u32, u32>,
    due: Millis,
    sequence: u16,
    /// Requests since the last response.
    unanswered: u32,
    has_failed: bool,
}

pub struct Paths {
    interval: Millis,
    hasher: RandomState,
    /// For each tunnel of each session, the tunnel's hash above the session's slot.
    tunnels: BTreeSet<u64>,
    peers: HashMap<IpAddr, Peer>,
    /// Each peer's `due`.
    schedule: BTreeSet<(Millis, IpAddr)>,
    /// Tunnels whose Error Indication has been reported since `recent_since`.
    recent: BTreeSet<u64>,
    recent_since: Millis,
}

impl Paths {
    pub fn new(config: &Gtpu) -> Self {
        let (tunnels, peers, schedule, recent) = Default::default();
        Self {
            interval: config.echo_interval_ms.into(),
            hasher: RandomState::new(),
            tunnels,
            peers,
            schedule,
            recent,
            recent_since: 0,
        }
    }

    fn hash(&self, peer: IpAddr, teid: u32) -> u64 {
        self.hasher.hash_one((peer, teid)) & !SLOT_BITS
    }

    pub fn add(&mut self, tunnel: Tunnel, session: &Session, now: Millis) {
        self.tunnels.insert(self.hash(tunnel.peer, tunnel.teid) | u64::from(session.slot));
        if self.interval == 0 || self.peers.len() >= MAX_PEERS && !self.peers.contains_key(&tunnel.peer) {
            return;
        }
        let peer = self.peers.entry(tunnel.peer).or_insert_with(|| {
            let (due, users) = (now + self.interval, BTreeMap::new());
            self.schedule.insert((due, tunnel.peer));
            Peer { instance: tunnel.instance, users, due, sequence: rand::random(), unanswered: 0, has_failed: false }
        });
        *peer.users.entry(session.association).or_default() += 1;
    }

    pub fn remove(&mut self, tunnel: Tunnel, session: &Session) {
        self.tunnels.remove(&(self.hash(tunnel.peer, tunnel.teid) | u64::from(session.slot)));
        // A failed path remembers who was told, since SMFs release its sessions and still want to hear of its recovery.
        if let Some(count) = self.peers.get_mut(&tunnel.peer).and_then(|peer| peer.users.get_mut(&session.association))
        {
            *count = count.saturating_sub(1);
        }
    }

    fn reschedule(&mut self, address: IpAddr, due: Millis) {
        if let Some(peer) = self.peers.get_mut(&address) {
            self.schedule.remove(&(std::mem::replace(&mut peer.due, due), address));
            self.schedule.insert((due, address));
        }
    }

    pub fn next_due(&self) -> Option<Millis> {
        self.schedule.first().map(|&(due, _)| due)
    }

    pub fn failed(&self) -> impl Iterator<Item = IpAddr> {
        self.peers.iter().filter(|(_, peer)| peer.has_failed).map(|(&address, _)| address)
    }

    pub fn len(&self) -> usize {
        self.peers.len()
    }

    pub fn restore_failure(&mut self, address: IpAddr) {
        self.peers.entry(address).and_modify(|peer| peer.has_failed = true);
    }
}

/// A failed path that no session uses is forgotten after so many more requests.
const FORGET_AFTER: u32 = 1000;

impl Agent {
    pub(super) fn watch_paths(&mut self) {
        for _ in 0..super::BUDGET {
            let Some(&(_, address)) = self.paths.schedule.first().filter(|&&(due, _)| due <= self.now) else { break };
            self.paths.schedule.pop_first();
            let Some(peer) = self.paths.peers.get_mut(&address) else { continue };
            if !peer.has_failed || peer.unanswered > FORGET_AFTER {
                peer.users.retain(|_, count| *count != 0);
            }
            if peer.users.is_empty() {
                self.paths.peers.remove(&address);
                continue;
            }
            let fails_now = !peer.has_failed && peer.unanswered >= self.config.gtpu.n3_requests;
            let wait = if peer.has_failed || fails_now { self.paths.interval } else { self.config.gtpu.t3_ms.into() };
            if peer.unanswered == 0 || peer.has_failed {
                peer.sequence = peer.sequence.wrapping_add(1);
            }
            peer.unanswered = peer.unanswered.saturating_add(1);
            let (request, instance) = (gtpu::echo_request(peer.sequence), peer.instance);
            self.paths.reschedule(address, self.now + wait);
            if fails_now { self.report_path(address, true) } else { self.send_gtp(&request, address, instance, 0) }
        }
    }

    pub(super) fn echo_answered(&mut self, address: IpAddr, sequence: u16) {
        let Some(peer) = self.paths.peers.get_mut(&address).filter(|it| it.sequence == sequence && it.unanswered != 0)
        else {
            return;
        };
        peer.unanswered = 0;
        if peer.has_failed {
            self.report_path(address, false);
        }
        self.paths.reschedule(address, self.now + self.paths.interval);
    }

    fn report_path(&mut self, address: IpAddr, has_failed: bool) {
        let Some(peer) = self.paths.peers.get_mut(&address) else { return };
        peer.has_failed = has_failed;
        warn_limited!("the GTP-U path to {address} has {}", if has_failed { "failed" } else { "recovered" });
        self.journal.append(&Entry::Path(address, has_failed));
        let report = Some(PathReport { peers: vec![address.into()], ..Default::default() });
        let base = NodeReportRequest { node_id: self.node_id.clone(), ..Default::default() };
        let request = match has_failed {
            true => NodeReportRequest { report_type: NodeReportType::UPFR, path_failure: report, ..base },
            false => NodeReportRequest { report_type: NodeReportType::UPRR, path_recovery: report, ..base },
        };
        peer.users
            .keys()
            .copied()
            .collect::<Vec<_>>()
            .into_iter()
            .for_each(|association| self.tell(association, &request));
    }

    /// A peer says that it has no tunnel `teid` at `address`.
    pub(super) fn error_indicated(&mut self, teid: u32, address: IpAddr) {
        let (paths, now) = (&mut self.paths, self.now);
        if now >= paths.recent_since + REPORT_INTERVAL {
            (paths.recent, paths.recent_since) = (BTreeSet::new(), now);
        }
        let hash = paths.hash(address, teid);
        let slots: Vec<_> =
            paths.tunnels.range(hash..=hash | SLOT_BITS).map(|entry| (entry & SLOT_BITS) as u32).take(16).collect();
        if slots.is_empty()
            || paths.recent.len() >= MAX_RECENT_ERRORS
            || !paths.recent.insert(hash)
            || self.is_backlogged()
        {
            return;
        }
        let report =
            ErrorIndicationReport { remote_f_teids: vec![FTeid::new(Teid(teid), address)], ..Default::default() };
        let request = SessionReportRequest {
            report_type: ReportType::ERIR,
            error_indication_report: Some(report),
            ..Default::default()
        };
        for slot in slots {
            let Some(session) = self.sessions.take(slot) else { continue };
            if session.rules().tunnels(&self.catalog).iter().any(|tunnel| (tunnel.peer, tunnel.teid) == (address, teid))
            {
                self.send_report(&session, &request);
            }
            self.sessions.put(session);
        }
    }
}
