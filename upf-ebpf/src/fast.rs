//! The fast path: untagged IPv4 in IPv4 between N3 and N6, for actions that the agent has marked as simple.
//!
//! It answers `None`, with the frame untouched, to anything else, and to a packet that needs the clock or a route.

use aya_ebpf::bindings::xdp_action::{XDP_DROP, XDP_TX};
use upf_tables::GTPU_PORT;
use upf_tables::cells::Meter;
use upf_tables::cpu::{CLASSES, Hop, N3, N6, Row, scope};
use upf_tables::heap::{CELLS_AT, HOME_AT, Head, Ref, SLOT_UNITS};
use upf_tables::key::{self, Kind};
use upf_tables::reason::Reason;
use upf_tables::rules::{Action, Root, container, kind, meta};

use crate::enforce::{self, Counted};
use crate::frame::{Frame, View, redirect};
use crate::general::Entry;
use crate::headers::{self, FRAGMENTED, G_PDU, IPV4, PDU_SESSION_CONTAINER, TCP, TCP_SYN, UDP};
use crate::maps::{self, Object};
use crate::matching::{self, Flow};
use crate::shared::{Shared, is_ahead, jiffies};
use crate::stage::Cpu;
use crate::{lookup, punt};

/// Lists of more than four times so many rules are left to the general path, which keeps the verifier's work small.
const ROUNDS: usize = 12;

/// An IPv4 header without options and the eight bytes after it.
type Packet = View<28>;

#[inline(always)]
pub fn forward(frame: Frame, cpu: &mut Cpu, entry: Entry) -> Option<u32> {
    let end = frame.end();
    let front = frame.front_until::<42>(end)?;
    if front.get::<u16>(12) != (IPV4 as u16).to_be() {
        return None;
    }
    if front.get::<u32>(30) == cpu.row.settings.n3_address {
        uplink(frame, cpu, front, end, entry)
    } else {
        downlink(frame, cpu, front.further(14, end)?, end, entry)
    }
}

#[inline(always)]
fn uplink(frame: Frame, cpu: &mut Cpu, front: View<42>, end: usize, entry: Entry) -> Option<u32> {
    let (row, gtp) = (&cpu.row, front.further::<66>(0, end)?);
    let teid = u32::from_be(gtp.get(46));
    let home = Slot::fetch(row.geometry.teid_home(teid), false)?;

    let frame_len = front.distance(end);
    let is_plain_udp = gtp.byte(14) == 0x45 && gtp.number(20) & FRAGMENTED == 0 && gtp.byte(23) == UDP;
    if !is_plain_udp
        || gtp.get::<u16>(36) != GTPU_PORT.to_be()
        || frame.ifindex() != row.settings.n3_ifindex
        || gtp.number(16) + 14 != frame_len
        || gtp.number(38) + 34 != frame_len
        || gtp.number(44) + 50 != frame_len
    {
        return None;
    }
    // A sequence number makes no difference when there is an extension header.
    let (flags_and_type, tail) = (gtp.number(42), gtp.get::<u64>(50));
    let (outer, qfi) = if flags_and_type & !0x200 == 0x3400 | G_PDU
        && tail & 0xff00_00ff_ff00_0000 == 1 << 32 | u64::from(PDU_SESSION_CONTAINER) << 24
    {
        (44, (tail >> 48) as u32 & u32::from(container::QFI))
    } else if flags_and_type == 0x3000 | G_PDU {
        (36, 0)
    } else {
        return None;
    };
    let packet: Packet = front.further(14 + outer, end)?;
    let len = packet.number(2);
    if len + 14 + outer as u32 != frame_len {
        return None;
    }
    let flow = flow(row, packet, end, len, qfi)?;
    let destination = (flow.addresses >> 32) as u32;
    // No hop is cached for a destination that cannot be routed, but zero also stands for the default route.
    if !headers::is_routable(flow.addresses as u32) || destination == 0 {
        return None;
    }
    let representative = scope::representative(row.scopes[destination as u16 as usize], destination);

    let is_home = home.head().teid.load() == teid;
    let slot = if is_home { home } else { Slot::indexed(row, key::space(Kind::Teid, 0), teid.into(), false)? };
    let action = action(slot, true, &flow, teid, kind::ROUTE)?;
    let now = jiffies();
    let hop = hop(row, Hop::key(row.routes, action.peer, representative), action.peer, representative, now, len)?;
    admit(frame, action, slot, false, len, now)?;

    headers::decrement_ttl(packet, 0);
    let Some(front) = frame.move_front(outer as i32).then(|| frame.front::<14>()).flatten() else {
        return Some(no_room(cpu));
    };
    headers::write_macs(front, hop);
    front.set_number(12, IPV4);
    let ifindex = hop.ifindex;
    tally(cpu, action, len);
    Some(send(frame, ifindex, entry))
}

#[inline(always)]
fn downlink(frame: Frame, cpu: &mut Cpu, packet: Packet, end: usize, entry: Entry) -> Option<u32> {
    let (row, destination) = (&cpu.row, packet.get::<u32>(16));
    let home = Slot::fetch(row.geometry.address_home(N6, destination), true)?;

    let len = packet.number(2);
    let padding = packet.distance(end).checked_sub(len)?;
    if frame.ifindex() != row.settings.n6_ifindex {
        return None;
    }
    let flow = flow(row, packet, end, len, 0)?;
    let is_home = home.head().address.load() == key::home_key(N6, destination);
    let slot = if is_home { home } else { Slot::indexed(row, key::space(Kind::V4, N6), destination.into(), true)? };
    let action = action(slot, false, &flow, N6.into(), kind::TUNNEL)?;
    let outer = if action.container == 0 { 36 } else { 44 };
    let (now, key) = (jiffies(), Hop::key(row.routes, N3.into(), action.peer) | Hop::TUNNEL);
    let hop = hop(row, key, N3.into(), action.peer, now, len + outer)?;
    let port = headers::source_port(&row.settings, flow.addresses, flow.word as u32);
    admit(frame, action, slot, true, len, now)?;

    headers::decrement_ttl(packet, 0);
    let resized = (padding == 0 || frame.trim(padding)) && frame.move_front(-(outer as i32));
    let Some(front) = resized.then(|| frame.front::<58>()).flatten() else { return Some(no_room(cpu)) };
    headers::write_macs(front, hop);
    front.set_number(12, IPV4);
    let id = row.traffic[usize::from(action.class) % CLASSES].packets as u16;
    headers::write_ipv4(front, 14, hop, action.tos, len + outer, id);
    if action.container == 0 {
        headers::write_udp_gtp(front, 34, port, len + 16, 0x3000 | G_PDU, action.teid);
    } else {
        headers::write_udp_gtp(front, 34, port, len + 24, 0x3400 | G_PDU, action.teid);
        let flow = u64::from(action.container & !container::PRESENT);
        front.set(50, u64::from(PDU_SESSION_CONTAINER) << 24 | 1 << 32 | flow << 48);
    }
    let ifindex = hop.ifindex;
    tally(cpu, action, len);
    Some(send(frame, ifindex, entry))
}

/// A session's slot.
#[derive(Clone, Copy)]
struct Slot {
    number: u32,
    start: Object,
}

impl Slot {
    /// Starts to load all the lines that a default bearer needs, so that their cache misses overlap.
    #[inline(always)]
    fn fetch(number: u32, downlink: bool) -> Option<Self> {
        let start = maps::slot(number)?;
        start.get::<u64>(if downlink { HOME_AT } else { HOME_AT + 2 } as usize).load();
        start.get::<u64>(Self::cells(downlink) as usize).load();
        Some(Self { number, start })
    }

    #[inline(always)]
    fn indexed(row: &Row, space: u32, word: u64, downlink: bool) -> Option<Self> {
        Self::fetch(lookup::in_index(&row.geometry, space, word)?, downlink)
    }

    /// Offset of a direction's counter, which its meter follows.
    #[inline(always)]
    fn cells(downlink: bool) -> u32 {
        CELLS_AT + 2 * u32::from(downlink)
    }

    #[inline(always)]
    fn head(self) -> &'static Head {
        self.start.get(0)
    }

    /// The object at `place`, which is likely to be at this offset in the slot and then needs no lookup.
    #[inline(always)]
    fn reach(self, place: Ref, likely: u32) -> Option<Object> {
        if place == self.number * SLOT_UNITS + likely {
            Some(self.start.further(likely as usize))
        } else {
            Object::at(place)
        }
    }
}

/// What the rules look at, unless the packet has options, is a fragment, expires here or may need its MSS clamped.
#[inline(always)]
fn flow(row: &Row, packet: Packet, end: usize, len: u32, qfi: u32) -> Option<Flow> {
    let (first, protocol) = (u32::from(packet.get::<u16>(0)), packet.byte(9));
    if first & 0xff != 0x45 || packet.number(6) & FRAGMENTED != 0 || packet.byte(8) < 2 || len < 28 {
        return None;
    }
    if protocol == TCP {
        if row.settings.clamp_mss != 0 && packet.further::<34>(0, end)?.byte(33) & TCP_SYN != 0 {
            return None;
        }
    } else if protocol != UDP {
        return None;
    }
    Some(Flow {
        addresses: packet.get(12),
        word: meta::word(
            protocol | first & 0xff << meta::TOS_SHIFT | qfi << meta::QFI_SHIFT | meta::PORTS,
            packet.get(20),
        ),
    })
}

#[inline(always)]
fn action(slot: Slot, tunnelled: bool, flow: &Flow, key: u32, kind: u8) -> Option<&'static Action> {
    let root = Root(slot.head().root.load());
    if root.0 == 0 {
        return None;
    }
    let hot = slot.reach(root.hot(), HOME_AT)?;
    let action = hot.get::<Action>(matching::first_v4::<ROUNDS>(hot, root.list(tunnelled), flow, key)?);
    (action.kind == kind | kind::FAST).then_some(action)
}

#[inline(always)]
fn hop(row: &Row, key: u64, instance: u32, destination: u32, now: u32, len: u32) -> Option<&Hop> {
    let hop = &row.hops[Hop::place(instance, destination)];
    (hop.key == key && is_ahead(hop.expires, now) && len <= hop.mtu.into()).then_some(hop)
}

/// Meters and counts the packet. The agent fills an action's meters from the first.
#[inline(always)]
fn admit(frame: Frame, action: &Action, slot: Slot, downlink: bool, len: u32, now: u32) -> Option<()> {
    if action.meters[0] != 0 {
        let first = slot.reach(action.meters[0], Slot::cells(downlink) + 1)?.get::<Meter>(0);
        enforce::has_credit(first).then_some(())?;
        if let Some(second) = maps::cell::<Meter>(action.meters[1]) {
            enforce::has_credit(second).then_some(())?;
            enforce::charge(second, len);
        }
        enforce::charge(first, len);
    }
    match enforce::count(slot.reach(action.counter, Slot::cells(downlink))?.get(0), len, now) {
        Counted::Quietly => {}
        Counted::Due => punt::alarm(frame, action.counter, slot.number),
        Counted::Closed => return None,
    }
    Some(())
}

#[inline(always)]
fn tally(cpu: &mut Cpu, action: &Action, len: u32) {
    enforce::tally(&mut cpu.row, action.class, len);
}

#[inline(always)]
fn send(frame: Frame, ifindex: u32, entry: Entry) -> u32 {
    if entry == Entry::Driver && ifindex == frame.ifindex() { XDP_TX } else { redirect(ifindex) }
}

#[inline(always)]
fn no_room(cpu: &mut Cpu) -> u32 {
    crate::general::count_drop(&mut cpu.row, Reason::NoHeadroom as u32);
    XDP_DROP
}
