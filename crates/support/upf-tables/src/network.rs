//! The network instances, and the links by which packets enter them.

use crate::{Address, plain};

/// The most network instances, N3 included.
pub const MAX_INSTANCES: usize = 64;
/// The instance of the N3 interface.
pub const N3: u8 = 0;
/// The instance of the N6 interface, and of names that are not configured.
pub const N6: u8 = 1;
/// The most local GTP-U addresses.
pub const MAX_GTP_ADDRESSES: usize = 16;

/// Bits of [`Instance::roles`].
pub mod role {
    /// GTP-U arrives here.
    pub const GTP: u16 = 1;
    /// Packets for UEs arrive here.
    pub const DATA: u16 = 2;
    /// The next hop is always the host's end of a veth pair.
    pub const HOST: u16 = 4;
}

/// A network instance's way in and out.
#[repr(C)]
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Instance {
    /// The interface that the program is attached to.
    pub ifindex: u32,
    /// The interface that has the addresses and routes: the same, or a VLAN device on it.
    pub routed_ifindex: u32,
    /// The routing table, where `fib_flags` asks for one.
    pub table: u32,
    /// Flags for `bpf_fib_lookup`.
    pub fib_flags: u32,
    /// The VLAN ID, or zero.
    pub vlan: u16,
    /// [`role`]s.
    pub roles: u16,
    /// The MTU.
    pub mtu: u32,
    /// The interface's MAC address, in wire order.
    pub mac: u64,
    /// The source of its IPv4 and IPv6 tunnels.
    pub sources: [Address; 2],
}

/// The MAC address of the host's end of a veth pair, in wire order.
pub const HOST_MAC: u64 = u64::from_le_bytes([2, 0x55, 0x50, 0x46, 0, 1, 0, 0]);

/// An interface and VLAN by which packets enter an instance. It is one word, so that it changes at once.
#[repr(transparent)]
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Ingress(u64);

impl Ingress {
    const VLAN_SHIFT: u32 = 32;
    const INSTANCE_SHIFT: u32 = 56;

    /// The way into `instance`. An untagged link has VLAN zero.
    #[inline(always)]
    pub const fn new(ifindex: u32, vlan: u16, instance: u8) -> Self {
        Self(ifindex as u64 | (vlan as u64) << Self::VLAN_SHIFT | (instance as u64) << Self::INSTANCE_SHIFT)
    }

    /// Whether this is the way in by that interface and VLAN.
    #[inline(always)]
    pub const fn is_by(self, ifindex: u32, vlan: u16) -> bool {
        self.0 << u8::BITS >> u8::BITS == Self::new(ifindex, vlan, 0).0
    }

    /// The instance that it leads into.
    #[inline(always)]
    pub const fn instance(self) -> u32 {
        (self.0 >> Self::INSTANCE_SHIFT) as u32
    }

    /// Whether this entry ends its list.
    #[inline(always)]
    pub const fn is_end(self) -> bool {
        self.0 == 0
    }
}

plain!(Instance = 64, Ingress = 8);
