//! Which session owns a TEID, an address or a MAC address.

use std::collections::{HashMap, HashSet};
use std::fmt;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::{Acquire, Release};

use aya::maps::{LpmTrie, MapData, lpm_trie};
use ipnet::IpNet;
use upf_tables::Address;
use upf_tables::heap::{Geometry, Head, SLOT_UNITS};
use upf_tables::key::{self, BUCKET, Kind, SLOT_BITS};

use super::{Heap, field};
use crate::host::wire_address;

/// What leads a packet to a session.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Key {
    space: u32,
    len: u8,
    bits: Address,
}

impl Key {
    pub fn teid(teid: u32) -> Self {
        Self { space: key::space(Kind::Teid, 0), len: 32, bits: [teid.into(), 0] }
    }

    pub fn prefix(instance: u8, prefix: IpNet) -> Self {
        let (kind, bits) = match prefix.network() {
            IpAddr::V4(v4) => (Kind::V4, [u32::from_le_bytes(v4.octets()).into(), 0]),
            v6 => (Kind::V6, wire_address(v6)),
        };
        Self { space: key::space(kind, instance), len: prefix.prefix_len(), bits }
    }

    /// The key of a UE that has this address, or this address's /64.
    pub fn ue(instance: u8, address: IpAddr) -> Self {
        Self::prefix(instance, IpNet::new_assert(address, if address.is_ipv4() { 32 } else { 64 }))
    }

    pub fn mac(instance: u8, mac: [u8; 6]) -> Self {
        let word = mac.iter().rev().fold(0, |word, &octet| word << 8 | u64::from(octet));
        Self { space: key::space(Kind::Mac, instance), len: 48, bits: [word, 0] }
    }

    fn host(prefix: IpNet) -> Self {
        let len = prefix.prefix_len() + if prefix.addr().is_ipv4() { 96 } else { 0 };
        Self { space: key::space(Kind::Host, 0), len, bits: wire_address(prefix.network()) }
    }

    /// The key with this space, length and bits, which `parts` gave.
    pub fn from_parts(space: u32, len: u8, bits: Address) -> Self {
        Self { space, len, bits }
    }

    pub fn parts(&self) -> (u32, u8, Address) {
        (self.space, self.len, self.bits)
    }

    pub fn kind(&self) -> Kind {
        [Kind::Teid, Kind::V4, Kind::V6, Kind::Mac]
            .into_iter()
            .find(|&kind| kind as u8 == self.space as u8)
            .unwrap_or(Kind::Host)
    }

    fn instance(&self) -> u8 {
        (self.space >> 8) as u8
    }

    pub fn as_prefix(&self) -> Option<IpNet> {
        let address = match self.kind() {
            Kind::V4 => Ipv4Addr::from((self.bits[0] as u32).to_le_bytes()).into(),
            Kind::V6 => {
                Ipv6Addr::from((u128::from(self.bits[1]) << 64 | u128::from(self.bits[0])).to_le_bytes()).into()
            }
            _ => return None,
        };
        IpNet::new(address, self.len).ok()
    }

    fn is_indexed(&self) -> bool {
        self.kind().indexed_bits() == Some(self.len)
    }

    /// The slot whose head can hold the key.
    pub fn home(&self, geometry: &Geometry) -> Option<u32> {
        let word = self.bits[0] as u32;
        match self.kind() {
            Kind::Teid if word != 0 => Some(geometry.teid_home(word)),
            Kind::V4 if self.len == 32 => Some(geometry.address_home(self.instance(), word)),
            _ => None,
        }
    }

    fn in_trie(&self) -> lpm_trie::Key<[u32; 5]> {
        let [a, b, c, d] = key::Prefixed::new(self.space, self.bits).bits;
        lpm_trie::Key::new(32 + u32::from(self.len), [self.space, a, b, c, d])
    }
}

impl fmt::Display for Key {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match (self.as_prefix(), self.kind()) {
            (Some(prefix), _) => write!(f, "address {prefix}"),
            (None, Kind::Teid) => write!(f, "TEID {:#x}", self.bits[0]),
            (None, _) => write!(f, "MAC address {}", hex::encode(&self.bits[0].to_le_bytes()[..6])),
        }
    }
}

pub struct Index {
    heap: Heap,
    geometry: Geometry,
    trie: LpmTrie<MapData, [u32; 5], u32>,
    /// What the trie holds, so that reading it takes no system call.
    in_trie: HashMap<Key, u32>,
}

/// The trie has no room for a key.
#[derive(Debug)]
pub struct Full;

impl Index {
    pub fn new(heap: Heap, geometry: Geometry, trie: LpmTrie<MapData, [u32; 5], u32>) -> anyhow::Result<Self> {
        let mut in_trie = HashMap::new();
        for entry in &trie {
            let (key, slot) = entry?;
            let [space, words @ ..] = key.data().map(u64::from);
            let bits = [words[0] | words[1] << 32, words[2] | words[3] << 32];
            in_trie.insert(Key { space: space as u32, len: key.prefix_len().wrapping_sub(32) as u8, bits }, slot);
        }
        Ok(Self { heap, geometry, trie, in_trie })
    }

    fn head_word(&self, key: &Key, slot: u32) -> (u64, u64) {
        let place = slot * SLOT_UNITS;
        match key.kind() {
            Kind::Teid => (field!(self.heap, place, Head.teid: u32).load(Acquire).into(), key.bits[0]),
            _ => (
                field!(self.heap, place, Head.address: u64).load(Acquire),
                key::home_key(key.instance(), key.bits[0] as u32),
            ),
        }
    }

    fn set_head_word(&self, key: &Key, slot: u32, word: u64) {
        match key.kind() {
            Kind::Teid => field!(self.heap, slot * SLOT_UNITS, Head.teid: u32).store(word as u32, Release),
            _ => field!(self.heap, slot * SLOT_UNITS, Head.address: u64).store(word, Release),
        }
    }

    fn at_home(&self, key: &Key) -> Option<u32> {
        key.home(&self.geometry).filter(|&slot| matches!(self.head_word(key, slot), (found, wanted) if found == wanted))
    }

    fn entries(&self, bucket: u32) -> impl Iterator<Item = &AtomicU64> {
        (0..BUCKET).map(move |entry| self.heap.u64(self.geometry.index + 2 * bucket, entry * 8))
    }

    /// The key's tag and the entries that it may be in.
    fn bucket(&self, key: &Key) -> (u64, impl Iterator<Item = &AtomicU64>) {
        let digest = key::digest(self.geometry.seed, key.space, key.bits[0]);
        let entries = self.entries(digest as u32 & self.geometry.slot_mask);
        (digest & !SLOT_BITS, entries.take(if key.is_indexed() { BUCKET } else { 0 }))
    }

    fn entry(&self, key: &Key) -> Option<&AtomicU64> {
        let (tag, mut entries) = self.bucket(key);
        entries.find(|entry| entry.load(Acquire) & !SLOT_BITS == tag)
    }

    /// The slot that has exactly this key.
    pub fn owner(&self, key: &Key) -> Option<u32> {
        self.at_home(key)
            .or_else(|| self.entry(key).map(|entry| (entry.load(Acquire) & SLOT_BITS) as u32))
            .or_else(|| self.in_trie.get(key).copied())
    }

    /// The slot that a packet for this address would reach.
    pub fn receiver(&self, instance: u8, address: IpAddr) -> Option<u32> {
        self.owner(&Key::ue(instance, address))
            .or_else(|| self.trie.get(&Key::prefix(instance, address.into()).in_trie(), 0).ok())
    }

    /// Leads the key to `slot`, taking it from any other.
    pub fn insert(&mut self, key: &Key, slot: u32) -> Result<(), Full> {
        let owner = self.owner(key);
        if owner == Some(slot) {
            return Ok(());
        }
        if let Some(owner) = owner {
            self.remove(key, owner);
        }
        if key.home(&self.geometry) == Some(slot)
            && let (0, word) = self.head_word(key, slot)
        {
            self.set_head_word(key, slot, word);
            return Ok(());
        }
        let (tag, mut entries) = self.bucket(key);
        if let Some(free) = entries.find(|entry| entry.load(Acquire) == 0) {
            free.store(tag | u64::from(slot), Release);
            return Ok(());
        }
        drop(entries);
        self.trie.insert(&key.in_trie(), slot, 0).map_err(|_| Full)?;
        self.in_trie.insert(*key, slot);
        Ok(())
    }

    /// Removes the key if it leads to `slot`.
    pub fn remove(&mut self, key: &Key, slot: u32) {
        if self.at_home(key) == Some(slot) {
            self.set_head_word(key, slot, 0);
        } else if let Some(entry) = self.entry(key).filter(|entry| entry.load(Acquire) & SLOT_BITS == u64::from(slot)) {
            entry.store(0, Release);
        } else if self.in_trie.get(key) == Some(&slot) {
            self.in_trie.remove(key);
            let _ = self.trie.remove(&key.in_trie());
        }
    }

    /// Removes whatever is not among these keys and their slots, which are sorted by slot.
    pub fn retain(&mut self, owned: &[(u32, Key)]) {
        let mut starts = vec![0; self.geometry.slot_mask as usize + 2];
        owned.iter().for_each(|&(slot, _)| starts[slot as usize + 1] += 1);
        (1..starts.len()).for_each(|slot| starts[slot] += starts[slot - 1]);
        let keys = |slot: u32| {
            let range = starts.get(slot as usize..slot as usize + 2).map_or(0..0, |ends| ends[0]..ends[1]);
            owned[range].iter().map(|(_, key)| key)
        };
        for slot in 0..=self.geometry.slot_mask {
            for sample in [Key::teid(1), Key::ue(0, Ipv4Addr::UNSPECIFIED.into())] {
                let is_kept = |key: &Key| key.kind() == sample.kind() && self.at_home(key) == Some(slot);
                if self.head_word(&sample, slot).0 != 0 && !keys(slot).any(is_kept) {
                    self.set_head_word(&sample, slot, 0);
                }
            }
            for entry in self.entries(slot) {
                let word = entry.load(Acquire);
                if word != 0 && !keys((word & SLOT_BITS) as u32).any(|key| self.bucket(key).0 == word & !SLOT_BITS) {
                    entry.store(0, Release);
                }
            }
        }
        self.prune_trie(|key, slot| key.kind() == Kind::Host || keys(slot).any(|owned| owned == key));
    }

    fn prune_trie(&mut self, keep: impl Fn(&Key, u32) -> bool) {
        for (key, _) in self.in_trie.extract_if(|key, slot| !keep(key, *slot)) {
            let _ = self.trie.remove(&key.in_trie());
        }
    }

    /// Makes these the addresses that no UE may reach.
    pub fn set_host_addresses(&mut self, prefixes: impl Iterator<Item = IpNet>) -> Result<(), Full> {
        let keys: HashSet<_> = prefixes.map(Key::host).collect();
        self.prune_trie(|key, _| key.kind() != Kind::Host || keys.contains(key));
        keys.iter().try_for_each(|key| self.insert(key, 0))
    }
}
