//! Changes the packet: TTL, marking and MSS, and the headers around it.

use aya_ebpf::helpers::generated::bpf_csum_diff;
use upf_tables::MAX_FRAME;
use upf_tables::reason::Reason;
use upf_tables::rules::{container, flag};

use crate::frame::Frame;
use crate::headers::{self, C_TAG, END_MARKER, G_PDU, IPV4, IPV6, PDU_SESSION_CONTAINER, TCP_SYN, UDP};
use crate::shared::opaque;
use crate::stage::{Cpu, MALFORMED, Step, Stop, instance, payload, stage};

const NO_ROOM: Stop = Stop(Reason::NoHeadroom as u32);
const TCP_OPTION_BYTES: u32 = 40;
/// The most that `bpf_csum_diff` sums in one call on Linux 6.1.
const SUM_BLOCK: usize = 512;

stage! {
    /// Decrements the TTL, and keeps a TCP connection's segments within `mtu` if that is asked for.
    pub fn pass_router(frame, cpu, mtu) {
        let facts = &cpu.packet.facts;
        let (ip, is_v4) = (frame.view::<12>(facts.payload).ok_or(MALFORMED)?, facts.payload_kind == payload::V4);
        if is_v4 {
            headers::decrement_ttl(ip, 0);
        } else {
            ip.set(7, ip.get::<u8>(7).wrapping_sub(1));
        }
        if cpu.row.settings.clamp_mss != 0 && facts.tcp != 0 {
            let _ = clamp_mss(frame, cpu, mtu.saturating_sub(if is_v4 { 40 } else { 60 }));
        }
        Ok(())
    }
}

stage! {
    fn clamp_mss(frame, cpu, most) {
        let facts = &cpu.packet.facts;
        let tcp = frame.view::<20>(facts.tcp).filter(|tcp| tcp.byte(13) & TCP_SYN != 0).ok_or(MALFORMED)?;
        let end = (facts.tcp + (tcp.byte(12) >> 4) * 4).min(facts.payload + facts.len);
        cpu.packet.cursor = facts.tcp + 20;
        for _ in 0..TCP_OPTION_BYTES {
            clamp_option(frame, cpu, end, most)?;
        }
        Ok(())
    }
}

stage! {
    /// Steps over the TCP option at the cursor, lowering it to `most` if it is the MSS. Stops after the last.
    fn clamp_option(frame, cpu, end, most) {
        let (at, start) = (cpu.packet.cursor, cpu.packet.facts.tcp);
        let option = frame.view::<4>(at).filter(|option| at + 4 <= end && option.byte(0) != 0).ok_or(MALFORMED)?;
        cpu.packet.cursor += if option.byte(0) == 1 { 1 } else { option.byte(1).max(2) };
        if option.number(0) == 0x0204 {
            let (tcp, old) = (frame.view::<20>(start).ok_or(MALFORMED)?, option.get::<u16>(2));
            option.set_number(2, option.number(2).min(most));
            // At an odd offset, the bytes fall in the opposite halves of the checksum's words.
            let turn = (at.wrapping_sub(start) & 1) * 8;
            tcp.set(16, headers::amend(tcp.get(16), old.rotate_left(turn), option.get::<u16>(2).rotate_left(turn)));
        }
        Ok(())
    }
}

stage! {
    /// Marks the user's own packet.
    pub fn remark(frame, cpu) {
        let (facts, extra) = (&cpu.packet.facts, &cpu.packet.extra);
        let shift = match facts.payload_kind {
            payload::V4 => 0,
            payload::V6 => 4,
            _ => return Ok(()),
        };
        let ip = frame.view::<12>(facts.payload).ok_or(MALFORMED)?;
        let old = ip.get::<u16>(0);
        ip.set_number(0, ip.number(0) & !(u32::from(extra.remark_mask) << shift) | u32::from(extra.remark) << shift);
        if shift == 0 {
            ip.set(10, headers::amend(ip.get(10), old, ip.get(0)));
        }
        Ok(())
    }
}

stage! {
    /// Leaves exactly the payload, behind `room` bytes for new headers.
    pub fn strip(frame, cpu, room) {
        let facts = &mut cpu.packet.facts;
        let excess = frame.len().saturating_sub(facts.payload + facts.len);
        if excess != 0 && !frame.trim(excess) || !frame.move_front(facts.payload.wrapping_sub(room) as i32) {
            return Err(NO_ROOM);
        }
        facts.payload = room;
        Ok(())
    }
}

/// Writes the Ethernet header in front of `room` more bytes of headers, and returns where those start.
#[inline(always)]
fn write_link(frame: Frame, cpu: &mut Cpu, room: u32, ethertype: u32) -> Result<u32, Stop> {
    let at = if cpu.packet.way.hop.vlan == 0 { 14 } else { 18 };
    strip(frame, cpu, at + room)?;
    let (front, hop) = (frame.front::<18>().ok_or(NO_ROOM)?, &cpu.packet.way.hop);
    headers::write_macs(front, hop);
    if hop.vlan == 0 {
        front.set_number(12, ethertype);
    } else {
        front.set(12, (C_TAG << 16 | u32::from(hop.vlan)).to_be());
        front.set_number(16, ethertype);
    }
    Ok(at)
}

stage! {
    pub fn decapsulate(frame, cpu) {
        let ethertype = if cpu.packet.facts.payload_kind == payload::V4 { IPV4 } else { IPV6 };
        write_link(frame, cpu, 0, ethertype).map(drop)
    }
}

/// The PDU Session Container's first three octets (TS 38.415, 5.5.2), if one is to be sent.
#[inline(always)]
fn outgoing_container(cpu: &Cpu) -> Option<u32> {
    let (own, extra) = (cpu.packet.action.container, &cpu.packet.extra);
    let incoming = if extra.flags & flag::STRIP_CONTAINER == 0 { cpu.packet.facts.container } else { 0 };
    if own == 0 && incoming == 0 {
        return None;
    }
    let is_uplink = if incoming != 0 { incoming & 0xf0 == 0x10 } else { extra.flags & flag::UPLINK_CONTAINER != 0 };
    let flow = if own != 0 { u32::from(own & !container::PRESENT) } else { incoming >> 8 & 0x7f };
    Some(if is_uplink {
        0x10 | (flow & u32::from(container::QFI)) << 8
    } else if extra.flags & flag::PPI != 0 {
        (flow | 0x80) << 8 | u32::from(extra.ppi) << 21
    } else {
        flow << 8 | if incoming & 0x8000 != 0 { incoming & 0xe0_8000 } else { 0 }
    })
}

stage! {
    /// Lays out the optional part of the outgoing GTP-U header, so that no incoming flag or field leaks into it.
    pub fn plan_extensions(_, cpu) {
        let container = outgoing_container(cpu);
        let (packet, mut len) = (&mut cpu.packet, 1);
        packet.extensions = [0; 6];
        let mut append = |kind: u32, first: u32| {
            let words = first & 0xff;
            packet.extensions[opaque(len as usize - 1) & 3] |= kind << 24;
            packet.extensions[opaque(len as usize) & 3] = first;
            len += words;
        };
        if let Some(octets) = container {
            append(PDU_SESSION_CONTAINER, octets << 8 | if octets & 0x8000 != 0 { 2 } else { 1 });
        }
        if packet.facts.pdcp_type != 0 {
            append(packet.facts.pdcp_type, packet.facts.pdcp);
        }
        packet.extensions_len = if len == 1 { 0 } else { len * 4 };
        Ok(())
    }
}

stage! {
    /// Puts `overhead` bytes of outer IP, UDP and GTP-U headers around the payload.
    pub fn encapsulate(frame, cpu, overhead) {
        let is_v6 = cpu.packet.extra.peer[0] != 0;
        let at = write_link(frame, cpu, overhead, if is_v6 { IPV6 } else { IPV4 })?;
        let (packet, row) = (&cpu.packet, &cpu.row);
        let (facts, action, len) = (&packet.facts, &packet.action, packet.facts.len + overhead);
        let udp = if is_v6 {
            let (ip, source) = (frame.view::<40>(at).ok_or(NO_ROOM)?, instance(row, packet.way.instance).sources[1]);
            ip.set(0, (6 << 28 | u32::from(action.tos) << 20).to_be());
            ip.set(4, ((len - 40) << 16 | UDP << 8 | 64).to_be());
            ip.set(8, source[0]);
            ip.set(16, source[1]);
            ip.set(24, packet.extra.peer[0]);
            ip.set(32, packet.extra.peer[1]);
            at + 40
        } else {
            let id = row.traffic[usize::from(action.class)].packets as u16;
            headers::write_ipv4(frame.view::<20>(at).ok_or(NO_ROOM)?, 0, &packet.way.hop, action.tos, len, id);
            at + 20
        };
        let [source, destination] = &facts.addresses;
        let ends = source[0] ^ destination[0].rotate_left(16) ^ source[1] >> 32 ^ destination[1] >> 32 << 32;
        let port = headers::source_port(&row.settings, ends, facts.ports);
        let flags = if packet.extensions_len == 0 { 0x3000 } else { 0x3400 };
        let message = if facts.payload_kind == payload::END_MARKER { END_MARKER } else { G_PDU };
        let udp_len = at + len - udp;
        headers::write_udp_gtp(frame.view::<16>(udp).ok_or(NO_ROOM)?, 0, port, udp_len, flags | message, action.teid);
        for word in 0..5 {
            if word * 4 >= packet.extensions_len {
                break;
            }
            frame.view::<4>(udp + 16 + word * 4).ok_or(NO_ROOM)?.set(0, packet.extensions[word as usize]);
        }
        if is_v6 { checksum_udp(frame, cpu, udp, udp_len) } else { Ok(()) }
    }
}

stage! {
    /// Fills in the checksum, which IPv6 demands, of the datagram of `len` bytes at offset `at`.
    fn checksum_udp(frame, cpu, at, len) {
        // The addresses, which the pseudo-header repeats, come right before the datagram.
        let (summed, copy) = (len as usize + 32, &mut cpu.packet.record.frame);
        if !frame.copy::<MAX_FRAME>(at.wrapping_sub(32), copy.as_mut_ptr(), summed as u32) {
            return Err(Reason::TooBig.into());
        }
        let end = opaque(summed);
        if end > MAX_FRAME {
            return Err(Reason::TooBig.into());
        }
        // SAFETY: the record has room after the longest frame.
        unsafe { copy.as_mut_ptr().add(end).cast::<u32>().write_volatile(0) };
        let mut sum = u32::from((len as u16).to_be()) + (UDP << 8);
        for start in (0..MAX_FRAME).step_by(SUM_BLOCK) {
            if start >= opaque(summed) {
                break;
            }
            let words = (opaque(summed - start + 3) / 4).min(SUM_BLOCK / 4);
            let bytes = (opaque(words.wrapping_sub(1)) % (SUM_BLOCK / 4) + 1) * 4;
            // SAFETY: the block lies within the record.
            sum = unsafe { bpf_csum_diff(core::ptr::null_mut(), 0, copy.as_mut_ptr().add(start).cast(), bytes as u32, sum) } as u32;
        }
        let checksum = !headers::fold(sum) as u16;
        frame.view::<8>(at).ok_or(NO_ROOM)?.set(6, if checksum == 0 { u16::MAX } else { checksum });
        Ok(())
    }
}
