//! How a packet finds its session: the home slot of its key, then the index, then the prefix trie.

use crate::heap::Geometry;
use crate::{Address, plain};

/// What a key names.
#[repr(u8)]
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Kind {
    /// A local TEID, in host order in the first word.
    Teid = 1,
    /// A UE's IPv4 address or prefix.
    V4,
    /// A UE's IPv6 prefix.
    V6,
    /// A MAC address behind a UE.
    Mac,
    /// An address of the host, IPv4-mapped if need be.
    Host,
}

impl Kind {
    /// Bits in a key that the index can hold. Other lengths go to the trie.
    pub const fn indexed_bits(self) -> Option<u8> {
        match self {
            Self::Teid | Self::V4 => Some(32),
            Self::V6 => Some(64),
            Self::Mac => Some(48),
            Self::Host => None,
        }
    }
}

/// A key of the trie, without its prefix length.
#[repr(C)]
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Prefixed {
    /// The [`space`] of the key.
    pub space: u32,
    /// The key, in wire order from the first byte.
    pub bits: [u32; 4],
}

/// A learned MAC address's session.
#[repr(C)]
#[derive(Clone, Copy, Debug)]
pub struct Learned {
    /// The session's slot.
    pub slot: u32,
    /// The slot's generation when the address was learned.
    pub generation: u32,
}

plain!(Prefixed = 20, Learned = 8);

impl Prefixed {
    /// The key for `bits` in `space`.
    #[inline(always)]
    pub const fn new(space: u32, bits: Address) -> Self {
        Self { space, bits: [bits[0] as u32, (bits[0] >> 32) as u32, bits[1] as u32, (bits[1] >> 32) as u32] }
    }
}

/// Entries in a bucket of the index, which fill one cache line.
pub const BUCKET: usize = 8;
/// The bits of an index entry that hold the slot. The others hold the key's [`digest`].
pub const SLOT_BITS: u64 = (1 << 24) - 1;

/// Separates the keys of each kind and network instance.
#[inline(always)]
pub const fn space(kind: Kind, instance: u8) -> u32 {
    kind as u32 | (instance as u32) << 8
}

/// The keyed hash of an indexed key. Its low bits pick the bucket and its high 40, never all zero, are stored.
///
/// A false match is harmless, because a session's rules check the key again.
#[inline(always)]
pub const fn digest(seed: u64, space: u32, word: u64) -> u64 {
    let x = (word ^ seed).wrapping_mul(0xbf58_476d_1ce4_e5b9);
    let x = (x ^ x >> 32 ^ (space as u64) << 20).wrapping_mul(0x94d0_49bb_1331_11eb);
    let x = (x ^ x >> 29).wrapping_mul(0x9e37_79b9_7f4a_7c15);
    (x ^ x >> 32) | 1 << 63
}

/// What [`Head::address`](crate::heap::Head::address) holds for an IPv4 address in wire order.
#[inline(always)]
pub const fn home_key(instance: u8, address: u32) -> u64 {
    (instance as u64) << 32 | address as u64
}

impl Geometry {
    /// The slot that a TEID chosen by the UPF stands for.
    #[inline(always)]
    pub const fn teid_home(&self, teid: u32) -> u32 {
        teid.wrapping_mul(self.teid_factor) >> (self.slot_shift & 31)
    }

    /// The TEID of `slot` that `random` picks.
    pub const fn teid_for(&self, slot: u32, random: u32) -> u32 {
        // Newton's iteration doubles the correct bits of the inverse, starting from three.
        let (mut inverse, mut round) = (self.teid_factor, 0);
        while round < 4 {
            inverse = inverse.wrapping_mul(2_u32.wrapping_sub(self.teid_factor.wrapping_mul(inverse)));
            round += 1;
        }
        (slot << self.slot_shift | random & ((1 << self.slot_shift) - 1)).wrapping_mul(inverse)
    }

    /// The slot that a session with this IPv4 address prefers. Neighbouring addresses take neighbouring slots, so a
    /// pool does not collide with itself; the high bits and the instance move each pool to a place of its own.
    #[inline(always)]
    pub const fn address_home(&self, instance: u8, address: u32) -> u32 {
        let address = u32::from_be(address);
        let pool = address & !self.slot_mask | instance as u32;
        address.wrapping_add(pool.wrapping_mul(0x9e37_79b1) >> (self.slot_shift & 31)) & self.slot_mask
    }
}

#[cfg(test)]
mod tests {
    use std::collections::HashSet;

    use super::*;
    use crate::Plain;

    fn geometry() -> Geometry {
        Geometry { teid_factor: 0x8f3a_61d7, slot_shift: 22, slot_mask: 1023, ..Geometry::zeroed() }
    }

    #[test]
    fn a_chosen_teid_leads_back_to_its_slot() {
        for slot in 0..1024_u32 {
            assert_eq!(geometry().teid_home(geometry().teid_for(slot, slot.wrapping_mul(0x0123_4567))), slot);
        }
    }

    #[test]
    fn a_pool_as_large_as_the_table_has_no_collision() {
        let homes: HashSet<_> = (0..1024_u32).map(|n| geometry().address_home(1, (0x0a2d_0000 + n).to_be())).collect();
        assert_eq!(homes.len(), 1024);
    }
}
