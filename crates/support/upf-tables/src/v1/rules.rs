//! A session's compiled rules. They never change once published: a new [`Root`] replaces all of them at once.
//!
//! The *hot* image holds IPv4 rules, actions and a [`Directory`]. The *cold* image, which a plain IPv4 session lacks,
//! holds [`WideRule`]s and [`Extra`]s. Offsets count units from the start of an image.

use super::heap::Ref;
pub use crate::action::Mirror;
pub use crate::policy::{Ranges, wide};
use crate::{Address, plain};

/// The most units in an IPv4 list, and the most rules in another.
pub const MAX_RULES: usize = 384;
/// Actions lie within this many units of the hot image's start.
pub const MAX_ACTIONS: usize = RANGED as usize;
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
    /// What the session carries: [`Directory::IP`], [`Directory::ETHERNET`] or [`Directory::UNSTRUCTURED`].
    pub payload: u16,
    /// Offset of each [`list`] in the cold image, plus one; zero for an empty list.
    pub lists: [u16; 8],
    /// Zero.
    pub spare: u64,
}

impl Directory {
    /// IP packets, or whatever does not look like one.
    pub const IP: u16 = 0;
    /// Ethernet frames.
    pub const ETHERNET: u16 = 1;
    /// Bytes that must not be taken for IP.
    pub const UNSTRUCTURED: u16 = 2;
}

/// The small fields of a packet. Above the 32 bits of its ports, they make the word that a [`Filter`] looks at.
pub mod meta {
    /// The IP protocol.
    pub const PROTOCOL: u32 = 0xff;
    /// Position of the type of service or traffic class.
    pub const TOS_SHIFT: u32 = 8;
    /// Position of the QFI, which is zero without a PDU Session Container.
    pub const QFI_SHIFT: u32 = 16;
    /// The packet has ports.
    pub const PORTS: u32 = 1 << 22;

    /// The word for a packet's fields and its ports, which are in wire order. An IPsec SPI takes the ports' place.
    #[inline(always)]
    pub const fn word(meta: u32, ports: u32) -> u64 {
        (meta as u64) << 32 | ports as u64
    }
}

/// Tests protocol, type of service, QFI and ports with one comparison.
///
/// No packet has a bit above the 55th, so the mask carries the rule's action and flags there. Of a range of ports it
/// covers the leading bits that all of them share.
#[repr(C)]
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Filter {
    /// Which bits of the [`meta::word`] count.
    pub mask: u64,
    /// What they must be.
    pub value: u64,
}

impl Filter {
    /// The rule ends its list.
    pub const LAST: u64 = 1 << 63;
    const ACTION_SHIFT: u32 = 55;

    /// Whether a packet's word matches.
    #[inline(always)]
    pub const fn matches(&self, word: u64) -> bool {
        word & self.mask == self.value
    }

    /// Offset of the rule's action in the hot image.
    #[inline(always)]
    pub const fn action(&self) -> usize {
        (self.mask >> Self::ACTION_SHIFT) as u8 as usize
    }

    /// The filter with another action.
    pub const fn with_action(self, action: u8) -> Self {
        Self { mask: self.mask & !(0xff << Self::ACTION_SHIFT) | (action as u64) << Self::ACTION_SHIFT, ..self }
    }

    /// Whether the rule ends its list.
    #[inline(always)]
    pub const fn is_last(&self) -> bool {
        (self.mask as i64) < 0
    }
}

/// A rule for IPv4 packets.
#[repr(C)]
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Rule {
    /// Protocol, ports and action. A bit of the value outside the mask makes a rule that never matches.
    pub filter: Filter,
    /// Which bits of source and destination count, in wire order.
    pub mask: u64,
    /// What they must be.
    pub addresses: u64,
}

impl Rule {
    /// A rule that no packet matches.
    pub const NEVER: Self = Self { filter: Filter { mask: 0, value: 1 }, mask: 0, addresses: 0 };
}

/// What follows a [`Rule`] whose action is [`RANGED`]. Packets pass over it as over [`Rule::NEVER`].
#[repr(C)]
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct RuleRanges {
    /// Never matches, and names the rule's real action.
    pub filter: Filter,
    /// The ranges that the rule's filter could not express.
    pub ranges: Ranges,
    /// Zero.
    pub spare: u64,
}

/// In place of an action: the rule goes on in a [`RuleRanges`].
pub const RANGED: u8 = u8::MAX;

/// A rule for IPv6 packets, Ethernet frames or opaque payloads.
#[repr(C)]
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct WideRule {
    /// Protocol, ports and action.
    pub filter: Filter,
    /// Wanted [`wide`] bits.
    pub extras: u64,
    /// Which of them count.
    pub extras_mask: u64,
    /// Source and destination.
    pub addresses: [Address; 2],
    /// Which address bits count.
    pub masks: [Address; 2],
    /// Lowest and highest source MAC address, then the same for the destination, as numbers of two parts: the high 32
    /// bits here, and the low 16 in `macs_low`.
    pub macs_high: [[u32; 2]; 2],
    /// See `macs_high`.
    pub macs_low: [[u16; 2]; 2],
    /// The exact ranges of ports.
    pub ranges: Ranges,
}

impl WideRule {
    /// The lowest (0) or highest (1) MAC address of the source (0) or the destination (1).
    #[inline(always)]
    pub const fn mac(&self, end: usize, bound: usize) -> u64 {
        (self.macs_high[end][bound] as u64) << 16 | self.macs_low[end][bound] as u64
    }

    /// The rule with these bounds on the source's and the destination's MAC address.
    pub fn with_macs(self, macs: [[u64; 2]; 2]) -> Self {
        let macs_high = macs.map(|end| end.map(|mac| (mac >> 16) as u32));
        Self { macs_high, macs_low: macs.map(|end| end.map(|mac| mac as u16)), ..self }
    }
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
    /// The units of its [`Extra`] that are stored, above their offset in the cold image.
    pub extra: u16,
}

impl Action {
    /// Position of the number of units in `extra`.
    pub const EXTRA_UNITS_SHIFT: u32 = 12;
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

/// The less common parts of an action, the rarest last. Units of zeros at its end are not stored.
#[repr(C)]
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Extra {
    /// The counter of packets that QoS enforcement drops.
    pub policed: Ref,
    /// The counter of packets that find the buffer full.
    pub discarded: Ref,
    /// The slice's meter, if this traffic may overdraw it because its rate is guaranteed.
    pub overdrawn: Ref,
    /// The session's most buffered packets.
    pub limit: u32,
    /// Packet-rate meters.
    pub packet_rates: [Ref; 2],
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
    pub spare: u16,
    /// The tunnel's IPv6 peer.
    pub peer: Address,
    /// Volume quotas.
    pub quotas: [QuotaUse; 4],
    /// Further bit-rate meters.
    pub meters: [Ref; 6],
    /// Where copies go.
    pub mirrors: [Mirror; 2],
    /// Zero.
    pub tail: u64,
}

plain!(Directory = 32, Filter = 16, Rule = 32, RuleRanges = 32, WideRule = 128, Action = 32, QuotaUse = 8, Extra = 160);
