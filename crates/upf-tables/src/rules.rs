//! A session's compiled rules. They never change once published: a new [`Root`] replaces all of them at once.
//!
//! The *hot* image holds IPv4 rules, actions and a [`Directory`]. The *cold* image, which a plain IPv4 session lacks,
//! holds [`WideRule`]s and [`Extra`]s. Offsets count units from the start of an image.

use crate::heap::Ref;
use crate::{Address, plain};

/// The most rules in one list.
pub const MAX_RULES: usize = 256;
/// Actions lie within this many units of the hot image's start.
pub const MAX_ACTIONS: usize = 256;
/// The most units in an image.
pub const MAX_IMAGE: usize = 1024;

/// Where a session's rules are, in the one word that publishes them.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Root(pub u64);

impl Root {
    /// The root of a hot image, given the offsets of its IPv4 lists and its directory.
    pub const fn new(hot: Ref, plain: u16, tunnelled: u16, directory: u16) -> Self {
        Self(hot as u64 | (plain as u64) << 32 | (tunnelled as u64) << 42 | (directory as u64) << 52)
    }

    /// The hot image.
    #[inline(always)]
    pub const fn hot(self) -> Ref {
        self.0 as u32
    }

    /// The same image at another place.
    pub const fn moved(self, hot: Ref) -> Self {
        Self(self.0 >> 32 << 32 | hot as u64)
    }

    /// Offset of the IPv4 list for packets that came in a tunnel, or for those that did not.
    #[inline(always)]
    pub const fn list(self, tunnelled: bool) -> usize {
        (self.0 >> if tunnelled { 42 } else { 32 }) as usize % MAX_IMAGE
    }

    /// Offset of the directory, which is the image's last unit.
    #[inline(always)]
    pub const fn directory(self) -> usize {
        (self.0 >> 52) as usize % MAX_IMAGE
    }
}

/// The lists of [`WideRule`]s.
pub mod list {
    /// IPv6; add 1 for packets that came in a tunnel.
    pub const V6: usize = 0;
    /// Ethernet frames and payloads that are only relayed; add 1 for those that came in a tunnel.
    pub const OTHER: usize = 2;
    /// End Markers to relay.
    pub const MARKERS: usize = 4;
    /// How many there are.
    pub const COUNT: usize = 5;
}

/// The last unit of a hot image.
#[repr(C)]
#[derive(Clone, Copy, Debug)]
pub struct Directory {
    /// The cold image.
    pub cold: Ref,
    /// Units in the cold image.
    pub cold_units: u16,
    /// Non-zero if the session carries Ethernet frames.
    pub ethernet: u16,
    /// Offset of each [`list`] in the cold image, plus one; zero for an empty list.
    pub lists: [u16; 8],
    /// Zero.
    pub spare: u64,
}

/// The small fields of a packet, packed into the word that [`Common::meta`] is compared with.
pub mod meta {
    /// The IP protocol.
    pub const PROTOCOL: u32 = 0xff;
    /// Position of the type of service or traffic class.
    pub const TOS_SHIFT: u32 = 8;
    /// Position of the QFI, which is zero without a PDU Session Container.
    pub const QFI_SHIFT: u32 = 16;
    /// The packet has ports.
    pub const PORTS: u32 = 1 << 22;
    /// Not of the packet: the rule ends its list.
    pub const LAST: u32 = 1 << 23;
    /// Not of the packet: position of the offset of the rule's action.
    pub const ACTION_SHIFT: u32 = 24;
}

/// The part of a rule that is the same for every kind of packet.
#[repr(C)]
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Common {
    /// Wanted [`meta`] bits.
    pub meta: u32,
    /// Which of them count.
    pub meta_mask: u32,
    /// The lowest source port and how far above it the range reaches. Ports also hold the halves of an IPsec SPI.
    pub source_port: [u16; 2],
    /// The same for the destination port.
    pub destination_port: [u16; 2],
}

impl Common {
    /// Whether a packet's ports (in host order) and meta word match.
    #[inline(always)]
    pub const fn matches(&self, source_port: u32, destination_port: u32, meta: u32) -> bool {
        source_port.wrapping_sub(self.source_port[0] as u32) <= self.source_port[1] as u32
            && destination_port.wrapping_sub(self.destination_port[0] as u32) <= self.destination_port[1] as u32
            && (meta ^ self.meta) & self.meta_mask == 0
    }

    /// Offset of the rule's action in the hot image.
    #[inline(always)]
    pub const fn action(&self) -> usize {
        (self.meta >> meta::ACTION_SHIFT) as usize
    }

    /// Whether the rule ends its list.
    #[inline(always)]
    pub const fn is_last(&self) -> bool {
        self.meta & meta::LAST != 0
    }
}

/// A rule for IPv4 packets.
#[repr(C)]
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Rule {
    /// Source and destination, in wire order. A bit outside the mask makes a rule that never matches.
    pub addresses: u64,
    /// Which address bits count.
    pub mask: u64,
    /// Protocol, ports and action.
    pub common: Common,
}

/// A rule for IPv6 packets, Ethernet frames or opaque payloads.
#[repr(C)]
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct WideRule {
    /// Protocol, ports and action.
    pub common: Common,
    /// Wanted [`wide`] bits.
    pub extras: u64,
    /// Which of them count.
    pub extras_mask: u64,
    /// Source and destination.
    pub addresses: [Address; 2],
    /// Which address bits count.
    pub masks: [Address; 2],
    /// Lowest and highest source MAC address, then the same for the destination, as numbers.
    pub macs: [[u64; 2]; 2],
}

/// The fields of a packet that [`WideRule::extras`] is compared with.
pub mod wide {
    /// The IPv6 flow label, outside Ethernet sessions.
    pub const FLOW_LABEL: u64 = 0xf_ffff;
    /// Position of the EtherType. The flow label shares its bits with the tags, in Ethernet sessions.
    pub const ETHERTYPE_SHIFT: u32 = 32;
    /// Position of the C-TAG's control information.
    pub const C_TAG_SHIFT: u32 = 0;
    /// Position of the S-TAG's control information.
    pub const S_TAG_SHIFT: u32 = 16;
    /// The frame has a C-TAG.
    pub const HAS_C_TAG: u64 = 1 << 48;
    /// The frame has an S-TAG.
    pub const HAS_S_TAG: u64 = 1 << 49;
    /// The payload is IP.
    pub const IS_IP: u64 = 1 << 50;
}

/// Values of [`Action::kind`].
pub mod kind {
    /// Drop, for the reason in `teid`.
    pub const DROP: u8 = 0;
    /// Route the IP packet in the network instance in `peer`.
    pub const ROUTE: u8 = 1;
    /// Send in a GTP-U tunnel.
    pub const TUNNEL: u8 = 2;
    /// Send the Ethernet frame on the network instance in `peer`.
    pub const BRIDGE: u8 = 3;
    /// Buffer.
    pub const BUFFER: u8 = 4;
    /// Added when the fast path can carry the action out without its [`Extra`](super::Extra).
    pub const FAST: u8 = 0x80;
}

/// Bits of [`Action::container`], above the QFI.
pub mod container {
    /// The QFI.
    pub const QFI: u8 = 0x3f;
    /// Reflective QoS.
    pub const RQI: u8 = 0x40;
    /// Send a PDU Session Container.
    pub const PRESENT: u8 = 0x80;
}

/// What happens to the packets of one PDR.
#[repr(C)]
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Action {
    /// The TEID, or for plain packets the network instance, that the packet must have come by.
    pub key: u32,
    /// The outgoing TEID in wire order, or the reason for a drop.
    pub teid: u32,
    /// The tunnel's IPv4 peer in wire order, or the outgoing network instance.
    pub peer: u32,
    /// The counter of the packets that the action forwards, or that it drops.
    pub counter: Ref,
    /// The first bit-rate meters.
    pub meters: [Ref; 2],
    /// A [`kind`].
    pub kind: u8,
    /// The [`container`] to send.
    pub container: u8,
    /// The outer header's type of service.
    pub tos: u8,
    /// The traffic class for metrics; odd for downlink.
    pub class: u8,
    /// The PDR's ID.
    pub pdr: u16,
    /// Offset of the [`Extra`] in the cold image, plus one; zero for none.
    pub extra: u16,
}

/// Bits of [`Extra::flags`].
pub mod flag {
    /// Signal the first buffered packet of each QoS flow.
    pub const NOTIFY: u8 = 1;
    /// Queue behind buffered packets until their release is over.
    pub const HOLD: u8 = 2;
    /// Do not pass on an incoming PDU Session Container.
    pub const STRIP_CONTAINER: u8 = 4;
    /// A new PDU Session Container is of the uplink type.
    pub const UPLINK_CONTAINER: u8 = 8;
    /// Send the paging policy indicator.
    pub const PPI: u8 = 16;
}

/// A quota that an action draws on.
#[repr(C)]
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct QuotaUse {
    /// The [`Quota`](crate::cells::Quota).
    pub cell: Ref,
    /// Offset of the action that takes over when it is spent.
    pub otherwise: u32,
}

/// A tunnel that gets a copy of each packet.
#[repr(C)]
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Mirror {
    /// The peer; zero for none.
    pub peer: Address,
    /// The TEID, in host order.
    pub teid: u32,
    /// The outer type of service.
    pub tos: u32,
}

/// The less common parts of an action.
#[repr(C)]
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Extra {
    /// The tunnel's IPv6 peer.
    pub peer: Address,
    /// Where copies go.
    pub mirrors: [Mirror; 2],
    /// Volume quotas.
    pub quotas: [QuotaUse; 4],
    /// Further bit-rate meters.
    pub meters: [Ref; 6],
    /// Packet-rate meters.
    pub packet_rates: [Ref; 2],
    /// The slice's meter, if this traffic may overdraw it because its rate is guaranteed.
    pub overdrawn: Ref,
    /// The counter of packets that QoS enforcement drops.
    pub policed: Ref,
    /// The counter of packets that find the buffer full.
    pub discarded: Ref,
    /// The session's most buffered packets.
    pub limit: u32,
    /// The epoch in which packets may be buffered or held.
    pub epoch: u8,
    /// [`flag`]s.
    pub flags: u8,
    /// The network instance that routes the tunnel.
    pub instance: u8,
    /// The paging policy indicator.
    pub ppi: u8,
    /// New bits for the packet's own type of service.
    pub remark: u8,
    /// Which bits those replace.
    pub remark_mask: u8,
    /// Zero.
    pub spare: [u8; 10],
}

plain!(Directory = 32, Common = 16, Rule = 32, WideRule = 128, Action = 32, QuotaUse = 8, Mirror = 24, Extra = 160);
