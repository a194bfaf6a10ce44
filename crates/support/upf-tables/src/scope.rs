//! Scopes: how much of a destination the host's routes look at. Destinations that agree in so much share a hop.

use crate::{Address, plain};

/// What is known of the addresses in one IPv4 /16.
#[repr(transparent)]
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Ipv4Scope(pub u8);

impl Ipv4Scope {
    /// Set if UEs have addresses in the /16.
    pub const UES: u8 = 0x80;
    const IGNORED_BITS: u8 = 0x3f;

    /// The scope of a /16 whose routes look at `longest` bits at most.
    pub const fn for_routes_of(longest: u8) -> Self {
        // Only addresses with the same scope may share a hop, which takes all 16 bits unless no route cares.
        Self(match longest {
            0 => 32,
            1..=16 => 16,
            _ => 32_u8.saturating_sub(longest),
        })
    }

    /// How many low bits of an address no route looks at; 32 where there is only a default route.
    #[inline(always)]
    pub const fn ignored_bits(self) -> u8 {
        self.0 & Self::IGNORED_BITS
    }

    /// Whether UEs have addresses in the /16.
    #[inline(always)]
    pub const fn has_ues(self) -> bool {
        self.0 >= Self::UES
    }

    /// The address that stands for all that are routed as `address` is. Both are in wire order.
    #[inline(always)]
    pub const fn representative(self, address: u32) -> u32 {
        address & ((u64::MAX << self.ignored_bits()) as u32).to_be()
    }
}

/// The length of the prefix that decides an IPv6 destination's route: up to 64 bits, or else all of them.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Ipv6Scope(pub u8);

impl Ipv6Scope {
    /// Each address has a hop of its own.
    pub const HOST: Self = Self(65);

    /// The address that stands for all that are routed as `address` is.
    #[inline(always)]
    pub const fn representative(self, address: &Address) -> Address {
        match self.0 {
            0 => [0, 0],
            bits @ 1..=64 => [address[0] & (u64::MAX << (64 - bits)).to_be(), 0],
            _ => *address,
        }
    }
}

/// A trie over the first 64 bits of IPv6 addresses that takes one octet at each step, from node zero.
///
/// An entry is an [`Ipv6Scope`], or [`Self::NODE`] plus the number of the node for the next octet.
#[repr(transparent)]
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Ipv6Scopes(pub [[u8; 256]; Self::NODES]);

impl Ipv6Scopes {
    /// The most nodes.
    pub const NODES: usize = 128;
    /// Marks an entry that leads to another node.
    pub const NODE: u8 = 0x80;

    /// The scope of the addresses that start with these 64 bits, in wire order.
    #[inline(always)]
    pub fn of(&self, prefix: u64) -> Ipv6Scope {
        let mut node = 0;
        for octet in 0..8 {
            let entry = self.0[node][usize::from((prefix >> (8 * octet)) as u8)];
            if entry < Self::NODE {
                return Ipv6Scope(entry);
            }
            node = usize::from(entry) % Self::NODES;
        }
        Ipv6Scope::HOST
    }
}

/// Marks for blocks of IPv6 addresses. Blocks share marks, which costs a packet only a needless look for a UE.
pub const UE_BLOCKS: usize = 4096;
/// The length of a block's prefix.
pub const UE_BLOCK_BITS: u8 = 40;

/// The mark of the block that holds the addresses that start with these 64 bits, in wire order.
#[inline(always)]
pub const fn ue_block(prefix: u64) -> usize {
    let block = prefix << (64 - UE_BLOCK_BITS) >> (64 - UE_BLOCK_BITS);
    (block.wrapping_mul(0x9e37_79b9_7f4a_7c15) >> (u64::BITS - UE_BLOCKS.ilog2())) as usize
}

plain!(Ipv4Scope = 1, Ipv6Scopes = 32_768);
