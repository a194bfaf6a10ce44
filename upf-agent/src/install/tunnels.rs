//! Which sessions send into which tunnel, and which SMFs use which GTP-U peer.

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::hash::{BuildHasher, RandomState};
use std::net::IpAddr;

use upf_tables::slot::SLOT_BITS;

use crate::config::Gtpu;
use crate::session::{Session, Tunnel};

/// The most peers that are supervised. Further ones carry traffic all the same.
const MAX_PEERS: usize = 65_536;

pub struct Tunnels {
    hasher: RandomState,
    /// For each tunnel of each session, the tunnel's hash above the session's slot.
    slots: BTreeSet<u64>,
    max_peers: usize,
    /// For each supervised peer, its number of tunnels by association.
    users: HashMap<IpAddr, BTreeMap<u32, u32>>,
    /// The first tunnel to each peer that supervision does not know of yet.
    to_new_peers: Vec<Tunnel>,
}

impl Tunnels {
    pub fn new(config: &Gtpu) -> Self {
        Self {
            hasher: RandomState::new(),
            slots: BTreeSet::new(),
            max_peers: if config.echo_interval_ms == 0 { 0 } else { MAX_PEERS },
            users: HashMap::new(),
            to_new_peers: Vec::new(),
        }
    }

    fn hash(&self, peer: IpAddr, teid: u32) -> u64 {
        self.hasher.hash_one((peer, teid)) & !SLOT_BITS
    }

    /// Notes that a session which used the `old` tunnels uses the `new` ones.
    pub fn replace(&mut self, session: &Session, old: &[Tunnel], new: &[Tunnel]) {
        new.iter().filter(|it| !old.contains(it)).for_each(|&tunnel| self.add(tunnel, session));
        old.iter().filter(|it| !new.contains(it)).for_each(|&tunnel| self.remove(tunnel, session));
    }

    fn add(&mut self, tunnel: Tunnel, session: &Session) {
        self.slots.insert(self.hash(tunnel.peer, tunnel.teid) | u64::from(session.slot));
        if self.users.len() >= self.max_peers && !self.users.contains_key(&tunnel.peer) {
            return;
        }

        let users = self.users.entry(tunnel.peer).or_insert_with(|| {
            self.to_new_peers.push(tunnel);
            BTreeMap::new()
        });
        *users.entry(session.association).or_default() += 1;
    }

    fn remove(&mut self, tunnel: Tunnel, session: &Session) {
        self.slots.remove(&(self.hash(tunnel.peer, tunnel.teid) | u64::from(session.slot)));
        // The association stays until `prune`: SMFs release a failed path's sessions and still want to hear of it.
        if let Some(count) = self.users.get_mut(&tunnel.peer).and_then(|users| users.get_mut(&session.association)) {
            *count = count.saturating_sub(1);
        }
    }

    /// The slots of the sessions that may send into this tunnel. Rarely one of them does not.
    pub fn slots(&self, peer: IpAddr, teid: u32) -> impl Iterator<Item = u32> {
        let hash = self.hash(peer, teid);
        self.slots.range(hash..=hash | SLOT_BITS).map(|entry| (entry & SLOT_BITS) as u32)
    }

    /// The associations that have had tunnels to a peer since it was last pruned.
    pub fn users(&self, peer: IpAddr) -> Vec<u32> {
        self.users.get(&peer).into_iter().flat_map(BTreeMap::keys).copied().collect()
    }

    /// Forgets the associations that have no tunnel to a peer, and returns whether any is left.
    pub fn prune(&mut self, peer: IpAddr) -> bool {
        let Some(users) = self.users.get_mut(&peer) else { return false };
        users.retain(|_, count| *count != 0);
        if users.is_empty() {
            self.users.remove(&peer);
            return false;
        }
        true
    }

    /// A tunnel to each peer that has come into use since the last call.
    pub fn take_new_peers(&mut self) -> Vec<Tunnel> {
        std::mem::take(&mut self.to_new_peers)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_tunnel_leads_to_its_sessions_and_a_peer_is_known_while_it_has_any() {
        let peer = IpAddr::from([192, 0, 2, 9]);
        let [first, second] = [1, 2].map(|teid| Tunnel { peer, teid, instance: 0 });
        let session = Session::new(5, 77, 9, peer, Default::default());
        let mut tunnels = Tunnels::new(&Gtpu::default());

        tunnels.replace(&session, &[], &[first]);
        tunnels.replace(&session, &[first], &[second]);
        assert_eq!(tunnels.take_new_peers(), [first]);
        assert_eq!([1, 2].map(|teid| tunnels.slots(peer, teid).next()), [None, Some(5)]);
        assert!(tunnels.prune(peer));

        tunnels.replace(&session, &[second], &[]);
        assert_eq!(tunnels.users(peer), [77]);
        assert!(!tunnels.prune(peer));
        assert!(tunnels.users(peer).is_empty());
    }
}
