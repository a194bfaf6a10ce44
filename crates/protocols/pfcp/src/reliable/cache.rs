//! The receiver's half: responses kept for requests that come again.

use std::collections::HashMap;
use std::net::{IpAddr, SocketAddr};
use std::time::{Duration, Instant};

use xxhash_rust::xxh3::{xxh3_64, xxh3_64_with_seed};

use super::blocks::Blocks;
use crate::Frame;

/// The index is in so many parts, so that no request waits while all of it is hashed anew.
const SHARDS: usize = 256;

/// What makes two requests the same one.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct RequestKey {
    /// The sender's address and port.
    pub peer: SocketAddr,
    /// The sequence number.
    pub sequence: u32,
    /// XXH3 of the request, so that a restarted peer that reuses a number gets no stale answer. It may be stored.
    pub digest: u64,
}

impl RequestKey {
    /// The key of a received request.
    pub fn new(peer: SocketAddr, request: &Frame<'_>) -> Self {
        // The first octet is left out: a retransmission may be bundled differently.
        Self { peer, sequence: request.header.sequence, digest: xxh3_64(&request.bytes()[1..]) }
    }

    /// The key in one word, which keeps the index small. A lookup checks the whole key.
    fn fold(&self) -> u64 {
        let seed = self.digest ^ (u64::from(self.sequence) << 16 | u64::from(self.peer.port()));
        match self.peer.ip() {
            IpAddr::V4(v4) => xxh3_64_with_seed(&v4.octets(), seed),
            IpAddr::V6(v6) => xxh3_64_with_seed(&v6.octets(), seed),
        }
    }
}

/// The bounds of a [`ResponseCache`]. At any of them the oldest responses go.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct CacheLimits {
    /// The most responses.
    pub entries: usize,
    /// The most bytes of responses. Each entry takes about 120 bytes more.
    pub bytes: usize,
    /// How long a response is kept. It should exceed a peer's T1 × N1.
    pub age: Duration,
}

impl Default for CacheLimits {
    fn default() -> Self {
        Self { entries: 262_144, bytes: 32 << 20, age: Duration::from_secs(30) }
    }
}

#[derive(Debug)]
struct Entry {
    key: RequestKey,
    stored: Instant,
    response: Box<[u8]>,
}

/// The responses to recent requests.
#[derive(Debug)]
pub struct ResponseCache {
    limits: CacheLimits,
    /// Oldest first. `entries[i]` has the serial number `first + i`.
    entries: Blocks<Entry>,
    first: u64,
    /// By folded key.
    serials: Box<[HashMap<u64, u64>]>,
    bytes: usize,
}

impl Default for ResponseCache {
    fn default() -> Self {
        Self::new(CacheLimits::default())
    }
}

impl ResponseCache {
    /// An empty cache.
    pub fn new(limits: CacheLimits) -> Self {
        Self { limits, entries: Blocks::new(), first: 0, serials: vec![HashMap::new(); SHARDS].into(), bytes: 0 }
    }

    /// The response that this request already got.
    pub fn get(&self, now: Instant, key: &RequestKey) -> Option<&[u8]> {
        let folded = key.fold();
        let entry = self.entries.get((self.serials[folded as usize % SHARDS].get(&folded)? - self.first) as usize)?;
        (entry.key == *key && !self.is_stale(entry, now)).then_some(&entry.response)
    }

    /// Keeps `response` from `now` on. Entries leave in the order in which they came.
    pub fn insert(&mut self, now: Instant, key: RequestKey, response: &[u8]) {
        if response.len() > self.limits.bytes || self.limits.entries == 0 {
            return;
        }
        while self.entries.get(0).is_some_and(|oldest| {
            self.entries.len() >= self.limits.entries
                || self.bytes + response.len() > self.limits.bytes
                || self.is_stale(oldest, now)
        }) {
            self.pop();
        }
        self.push(Entry { key, stored: now, response: response.into() });
    }

    /// Drops what has grown too old, and gives the memory back once nothing is left. Call it now and then.
    pub fn expire(&mut self, now: Instant) {
        while self.entries.get(0).is_some_and(|oldest| self.is_stale(oldest, now)) {
            self.pop();
        }
        if self.is_empty() && self.first != 0 {
            *self = Self::new(self.limits);
        }
    }

    /// Drops the responses to every port of `peer`. It takes time in proportion to the whole cache.
    pub fn forget_peer(&mut self, peer: IpAddr) {
        let is_theirs = |entry: &Entry| entry.key.peer.ip().to_canonical() == peer.to_canonical();
        if self.entries.iter_from(0).any(is_theirs) {
            let mut old = std::mem::replace(self, Self::new(self.limits));
            let entries = std::iter::from_fn(|| old.entries.pop_front());
            entries.filter(|entry| !is_theirs(entry)).for_each(|entry| self.push(entry));
        }
    }

    /// Each key with the time it was stored and its response, oldest first.
    pub fn iter(&self) -> impl Iterator<Item = (&RequestKey, Instant, &[u8])> {
        self.iter_from(0)
    }

    /// The same without the oldest `skipped`.
    pub fn iter_from(&self, skipped: usize) -> impl Iterator<Item = (&RequestKey, Instant, &[u8])> {
        self.entries.iter_from(skipped).map(|entry| (&entry.key, entry.stored, &*entry.response))
    }

    /// How many responses are kept.
    pub fn len(&self) -> usize {
        self.entries.len()
    }

    /// Whether no response is kept.
    pub fn is_empty(&self) -> bool {
        self.entries.len() == 0
    }

    fn is_stale(&self, entry: &Entry, now: Instant) -> bool {
        now.saturating_duration_since(entry.stored) >= self.limits.age
    }

    fn push(&mut self, entry: Entry) {
        let folded = entry.key.fold();
        self.serials[folded as usize % SHARDS].insert(folded, self.first + self.entries.len() as u64);
        self.bytes += entry.response.len();
        self.entries.push_back(entry);
    }

    fn pop(&mut self) {
        let Some(entry) = self.entries.pop_front() else { return };
        let folded = entry.key.fold();
        // A newer entry may have taken the key over.
        if let std::collections::hash_map::Entry::Occupied(slot) = self.serials[folded as usize % SHARDS].entry(folded)
            && *slot.get() == self.first
        {
            slot.remove();
        }
        self.first += 1;
        self.bytes -= entry.response.len();
    }
}
