//! Carries out the action that a packet matched.

use aya_ebpf::bindings::xdp_action::{XDP_DROP, XDP_TX};
use upf_tables::reason::Reason;
use upf_tables::records::{exception, mark};
use upf_tables::rules::{flag, kind};
use upf_tables::{Address, MAX_FRAME, mapped, unmapped};

use crate::frame::{Frame, redirect};
use crate::general::Entry;
use crate::headers::is_routable;
use crate::shared::Shared;
use crate::stage::{Cpu, MALFORMED, NO_SLOT, Step, Stop, instance, payload, stage, way};
use crate::{buffer, classify, enforce, lookup, punt, rewrite, route};

/// IPv6 senders need not go below this MTU (RFC 8200, 5).
const IPV6_MINIMUM_MTU: u32 = 1280;

#[inline(always)]
pub fn apply_action(frame: Frame, cpu: &mut Cpu) -> Step {
    if cpu.packet.extra.quotas[0].cell != 0 {
        enforce::check_quotas(frame, cpu)?;
    }
    match cpu.packet.action.kind {
        kind::DROP => {
            enforce::count_packet(frame, cpu, cpu.packet.action.counter)?;
            return Err(Stop(cpu.packet.action.teid));
        }
        kind::BUFFER => return buffer::buffer_packet(frame, cpu),
        _ => {}
    }
    if cpu.packet.extra.flags & flag::HOLD != 0 && cpu.packet.facts.released == 0 {
        match buffer::enqueue(frame, cpu) {
            Ok(()) => return Err(Stop::BUFFERED),
            Err(Stop::AGAIN) => {}
            refused => return refused,
        }
    }
    match cpu.packet.action.kind {
        kind::ROUTE => route_packet(frame, cpu),
        kind::TUNNEL => tunnel_packet(frame, cpu),
        _ => bridge_frame(frame, cpu),
    }
}

#[inline(always)]
fn may_be_routed(address: &Address) -> bool {
    match unmapped(address) {
        Some(v4) => is_routable(v4),
        // Not ::/64 (unspecified, loopback, mapped), ff00::/8 or fe80::/10.
        None => address[0] != 0 && address[0] & 0xff != 0xff && address[0] & 0xc0ff != 0x80fe,
    }
}

stage! {
    fn route_packet(frame, cpu) {
        let (facts, way) = (&cpu.packet.facts, &mut cpu.packet.way);
        let [source, destination] = &facts.addresses;
        let is_ip = facts.payload_kind == payload::V4 || facts.payload_kind == payload::V6 && destination[0] != 0;
        if !is_ip || !may_be_routed(source) || !may_be_routed(destination) {
            return Err(Reason::NotRoutable.into());
        }
        (way.neighbour, way.instance, way.is_tunnel) = (*destination, cpu.packet.action.peer, 0);
        route::find_way(frame, cpu)?;
        if cpu.packet.way.kind == way::TURN {
            (cpu.packet.way.hop.vlan, cpu.packet.way.hop.macs) = (0, [0; 3]);
            commit(frame, cpu)?;
            rewrite::decapsulate(frame, cpu)?;
            return turn(cpu, NO_SLOT);
        }
        check_routed(frame, cpu, 0)?;
        commit(frame, cpu)?;
        // A TCP segment that answers this one must fit a tunnel with the longest usual headers.
        rewrite::pass_router(frame, cpu, cpu.row.settings.tunnel_mtu)?;
        rewrite::decapsulate(frame, cpu)?;
        emit(frame, cpu, mark::ROUTED.into(), cpu.packet.facts.len)
    }
}

/// Makes a decapsulated packet the downlink of the session in `slot`, or of whichever has its destination.
#[inline(always)]
fn turn(cpu: &mut Cpu, slot: u32) -> Step {
    let facts = &mut cpu.packet.facts;
    (facts.slot, facts.instance, facts.from_ue) = (slot, cpu.packet.action.peer, 1);
    (facts.tunnelled, facts.container, facts.pdcp_type, facts.released) = (0, 0, 0, 0);
    Err(Stop::TURNED)
}

stage! {
    fn tunnel_packet(frame, cpu) {
        let packet = &mut cpu.packet;
        let is_v6 = packet.extra.peer[0] != 0;
        packet.way.neighbour = if is_v6 { packet.extra.peer } else { mapped(packet.action.peer) };
        (packet.way.instance, packet.way.is_tunnel) = (packet.extra.instance.into(), 1);
        route::find_way(frame, cpu)?;
        rewrite::plan_extensions(frame, cpu)?;
        let facts = &cpu.packet.facts;
        let overhead = if is_v6 { 56 } else { 36 } + cpu.packet.extensions_len;
        // A relayed packet is not routed here, so it is left as it is and the outer packet is fragmented instead.
        let is_routed = facts.tunnelled == 0 && facts.payload_kind != payload::ETHERNET;
        if is_routed {
            check_routed(frame, cpu, overhead)?;
        }
        if cpu.packet.facts.payload_kind != payload::END_MARKER {
            commit(frame, cpu)?;
        }
        if is_routed {
            rewrite::pass_router(frame, cpu, u32::from(cpu.packet.way.hop.mtu).saturating_sub(overhead))?;
        }
        rewrite::encapsulate(frame, cpu, overhead)?;
        if cpu.packet.way.kind == way::SOCKET && leads_here(frame, cpu).is_ok() {
            let facts = &mut cpu.packet.facts;
            (facts.slot, facts.payload_kind, facts.container, facts.pdcp_type, facts.released) = (NO_SLOT, payload::OPAQUE, 0, 0, 0);
            return Err(Stop::TUNNELLED);
        }
        let marks = mark::TUNNELLED | if is_routed { mark::ROUTED } else { 0 };
        emit(frame, cpu, marks.into(), cpu.packet.facts.len + overhead)
    }
}

stage! {
    /// Succeeds if the tunnel ends at this UPF, as when it is both SGW-U and PGW-U.
    fn leads_here(_, cpu) {
        if classify::is_local(&cpu.row, &cpu.packet.way.neighbour) { Ok(()) } else { Err(Stop::PASSED) }
    }
}

stage! {
    fn bridge_frame(frame, cpu) {
        if cpu.packet.facts.payload_kind != payload::ETHERNET {
            return Err(Reason::NotRoutable.into());
        }
        let index = cpu.packet.action.peer;
        let (link, way) = (instance(&cpu.row, index), &mut cpu.packet.way);
        (way.kind, way.hop.ifindex, way.hop.mtu) = (way::DIRECT, link.ifindex, u16::MAX);
        let tags = cpu.packet.facts.extras & (upf_tables::rules::wide::HAS_C_TAG | upf_tables::rules::wide::HAS_S_TAG);
        if cpu.packet.facts.len > link.mtu + if tags == 0 { 14 } else { 18 } {
            return Err(Reason::TooBig.into());
        }
        commit(frame, cpu)?;
        lookup::learn_source(frame, cpu)?;
        rewrite::strip(frame, cpu, 0)?;
        let destination = frame.front::<6>().ok_or(MALFORMED)?.mac(0);
        if destination & 1 != 0 {
            cpu.packet.record.header.instance = index as u8;
            punt::send_notice(frame, cpu, exception::FLOOD.into())?;
        } else if let Some(slot) = lookup::mac_owner(&cpu.row.geometry, index as u8, destination) {
            return turn(cpu, slot);
        }
        emit(frame, cpu, 0, 0)
    }
}

stage! {
    /// Refuses, as a router does, a packet whose TTL is spent or that is too large and may not be fragmented.
    fn check_routed(frame, cpu, overhead) {
        let (facts, notice) = (&cpu.packet.facts, &mut cpu.packet.record.header);
        let ip = frame.view::<9>(facts.payload).ok_or(MALFORMED)?;
        let mtu = u32::from(cpu.packet.way.hop.mtu).saturating_sub(overhead);
        let (ttl, mtu, may_fragment) = if facts.payload_kind == payload::V4 {
            (ip.byte(8), mtu, ip.byte(6) & 0x40 == 0)
        } else {
            (ip.byte(7), mtu.max(IPV6_MINIMUM_MTU), false)
        };
        let (kind, reason) = if ttl < 2 {
            (exception::TTL_EXPIRED, Reason::TtlExpired)
        } else if facts.len > mtu && !may_fragment {
            (exception::TOO_BIG, Reason::TooBig)
        } else {
            return Ok(());
        };
        notice.flags = if facts.tunnelled | facts.from_ue != 0 { mark::FROM_UE } else { 0 };
        notice.instance = if facts.tunnelled != 0 { cpu.packet.action.peer } else { facts.instance } as u8;
        notice.mtu = mtu as u16;
        punt::send_notice(frame, cpu, kind.into())?;
        Err(reason.into())
    }
}

stage! {
    /// The point of no return: makes sure that the packet can leave, then meters, counts, marks and mirrors it.
    fn commit(frame, cpu) {
        let (way, len) = (&cpu.packet.way, cpu.packet.facts.len);
        if way.kind != way::TURN && (way.kind != way::DIRECT || len + 128 > way.hop.mtu.into()) {
            let needs_agent = way.kind != way::DIRECT || len > way.hop.mtu.into();
            if needs_agent && len as usize > MAX_FRAME - 128 {
                return Err(Reason::TooBig.into());
            }
            if needs_agent && cpu.packet.facts.entry != Entry::Agent as u32 && !punt::has_room() {
                return Err(Reason::ExceptionsFull.into());
            }
        }
        enforce::admit_packet(frame, cpu)?;
        for index in 0..cpu.packet.extra.mirrors.len() {
            let (mirror, notice) = (&cpu.packet.extra.mirrors[index], &mut cpu.packet.record.header);
            if mirror.peer[0] | mirror.peer[1] != 0 {
                (notice.peer, notice.teid, notice.detail) = (mirror.peer, mirror.teid, mirror.tos);
                notice.mtu = cpu.packet.facts.len as u16;
                punt::send_notice(frame, cpu, exception::MIRROR.into())?;
            }
        }
        if cpu.packet.extra.remark_mask != 0 { rewrite::remark(frame, cpu) } else { Ok(()) }
    }
}

stage! {
    /// Sends a finished frame whose IP packet has `len` bytes.
    fn emit(frame, cpu, marks, len) {
        let (facts, way) = (&mut cpu.packet.facts, &cpu.packet.way);
        if way.kind == way::DIRECT && len <= way.hop.mtu.into() && facts.entry != Entry::Agent as u32 {
            let is_back = facts.entry == Entry::Driver as u32 && way.hop.ifindex == facts.ifindex;
            facts.verdict = if is_back { XDP_TX } else { redirect(way.hop.ifindex) };
            return Err(Stop::FORWARDED);
        }
        facts.verdict = XDP_DROP;
        let (kind, marks) = match way.kind {
            way::SOCKET => (exception::SOCKET, marks as u8),
            way::UNRESOLVED => (exception::TRANSMIT, marks as u8 | mark::HELD),
            way::BEHIND => (exception::TRANSMIT, marks as u8 | mark::HELD | mark::RESOLVED),
            _ => (exception::TRANSMIT, marks as u8 | mark::RESOLVED),
        };
        let header = &mut cpu.packet.record.header;
        (header.flags, header.hold, header.mtu, header.peer) = (marks, way.hold as u8, way.hop.mtu, way.neighbour);
        (header.ifindex, header.routed_ifindex) = (way.hop.ifindex, way.hop.routed_ifindex);
        let is_counted = facts.payload_kind != payload::END_MARKER;
        (header.teid, header.detail) = (if is_counted { cpu.packet.action.counter } else { 0 }, facts.len);
        let hold = route::hold(cpu).filter(|_| marks & mark::HELD != 0);
        if let Some(hold) = hold {
            hold.waiting.fetch_add(1);
        }
        let handed = punt::hand_over(frame, cpu, kind.into());
        if let (Some(hold), Err(_)) = (hold, handed) {
            hold.waiting.fetch_add(u32::MAX);
        }
        handed.and(Err(Stop::FORWARDED))
    }
}
