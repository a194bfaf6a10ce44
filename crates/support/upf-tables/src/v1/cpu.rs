//! One row for each CPU: a copy of the settings, statistics, cached next hops and scratch space.
//!
//! A single lookup gives a packet all of these, and no CPU writes to another's row.

use super::heap::Geometry;
pub use crate::network::{HOST_MAC, Instance, MAX_GTP_ADDRESSES, MAX_INSTANCES, N3, N6, role};
pub use crate::row::{CLASSES, MAX_WORKERS, REASONS, Traffic};
use crate::{Address, plain};

/// Cached next hops on each CPU.
pub const HOPS: usize = 2048;

/// What every packet needs to know, on one cache line.
#[repr(C)]
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Settings {
    /// The N3 interface, or zero if it is tagged and so not for the fast path.
    pub n3_ifindex: u32,
    /// The same for N6.
    pub n6_ifindex: u32,
    /// The first IPv4 address of N3, in wire order.
    pub n3_address: u32,
    /// The bits of the outer source port that vary with the flow.
    pub port_mask: u16,
    /// Its other bits.
    pub port_base: u16,
    /// Non-zero to clamp the TCP MSS to what a tunnel carries.
    pub clamp_mss: u32,
    /// The largest packet that a tunnel on N3 carries, which bounds the MSS of uplink SYNs.
    pub tunnel_mtu: u32,
    /// Jiffies in a second.
    pub hz: u32,
    /// Instances in use.
    pub instances: u32,
    /// CPUs that uplink is spread over.
    pub spread: u32,
    /// Non-zero if the host is meant to forward IPv4 itself.
    pub is_router: u32,
}

/// A cached next hop, which is also the template of the headers that lead to it.
#[repr(C)]
#[derive(Clone, Copy, Debug)]
pub struct Hop {
    /// The [`Hop::key`].
    pub key: u64,
    /// The jiffy at which the kernel is asked again, so that routes are followed even without an agent.
    pub expires: u32,
    /// The interface to send on.
    pub ifindex: u32,
    /// Destination and source MAC addresses.
    pub macs: [u32; 3],
    /// The path's MTU.
    pub mtu: u16,
    /// The VLAN ID, or zero.
    pub vlan: u16,
    /// The source and destination of an IPv4 tunnel, in wire order.
    pub addresses: u64,
    /// The sum of the constant words of an outer IPv4 header.
    pub checksum: u32,
    /// The interface whose neighbour this is.
    pub routed_ifindex: u32,
    /// The IPv6 destination.
    pub destination: Address,
}

impl Hop {
    /// Marks the key of a tunnel's peer.
    pub const TUNNEL: u64 = 1 << 38;
    /// Marks a key that only the general path may use: an IPv6 destination or a tagged link.
    pub const GENERAL: u64 = 1 << 39;

    /// The key of an IPv4 destination (or an IPv6 one's hash) in an instance, under a generation of the routes.
    #[inline(always)]
    pub const fn key(routes: u64, instance: u32, destination: u32) -> u64 {
        routes << 40 | ((instance as usize % MAX_INSTANCES) as u64) << 32 | destination as u64
    }

    /// The place in the cache of a destination in an instance.
    #[inline(always)]
    pub const fn place(instance: u32, destination: u32) -> usize {
        ((destination ^ instance).wrapping_mul(0x9e37_79b1) >> 21) as usize % HOPS
    }
}

/// What [`Row::scopes`] says about a /16.
pub mod scope {
    /// How many low bits of an address no route in the /16 looks at; 32 where there is only a default route.
    pub const IGNORED_BITS: u8 = 0x3f;
    /// UEs have addresses here.
    pub const UES: u8 = 0x80;

    /// The address that stands for all that are routed as `address` is. Both are in wire order.
    #[inline(always)]
    pub const fn representative(scope: u8, address: u32) -> u32 {
        address & ((u64::MAX << (scope & IGNORED_BITS)) as u32).to_be()
    }
}

/// One CPU's row. The last row serves packets that the agent injects.
#[repr(C)]
pub struct Row {
    /// The generation of the routes; a change empties the cache of hops.
    pub routes: u64,
    /// Settings.
    pub settings: Settings,
    /// The heap's regions, of which the fields that find a slot share the first line.
    pub geometry: Geometry,
    /// Non-zero while there are Ethernet sessions.
    pub ethernet: u64,
    /// Traced packets that found their ring full.
    pub traces_lost: u64,
    /// Forwarded traffic by class.
    pub traffic: [Traffic; CLASSES],
    /// Dropped packets by reason.
    pub drops: [u64; REASONS],
    /// The network instances.
    pub instances: [Instance; MAX_INSTANCES],
    /// The local GTP-U addresses, ended by zero.
    pub gtp_addresses: [Address; MAX_GTP_ADDRESSES],
    /// The CPUs that uplink is spread over.
    pub workers: [u16; MAX_WORKERS],
    /// Cached next hops.
    pub hops: [Hop; HOPS],
    /// The [`scope`] of each IPv4 /16, indexed by its two bytes in wire order.
    pub scopes: [u8; 1 << 16],
}

/// Bytes from one row to the next. What follows a [`Row`] is the program's scratch space.
pub const ROW_BYTES: usize = (size_of::<Row>() + 24 * 1024).next_multiple_of(4096);

plain!(Settings = 40, Hop = 64);
const _: () = assert!(core::mem::offset_of!(Row, hops).is_multiple_of(64));
