//! Decides whether a frame is the UPF's, and takes a G-PDU's headers apart.

use aya_ebpf::helpers::bpf_get_smp_processor_id;
use upf_tables::cpu::{MAX_GTP_ADDRESSES, MAX_INSTANCES, Row, role};
use upf_tables::reason::Reason;
use upf_tables::records::{exception, inject};
use upf_tables::{Address, GTPU_PORT, mapped};

use crate::frame::Frame;
use crate::headers::{C_TAG, END_MARKER, FRAGMENTED, G_PDU, IPV4, IPV6, PDU_SESSION_CONTAINER, UDP, is_routable};
use crate::shared::opaque;
use crate::stage::{Cpu, MALFORMED, Step, Stop, instance, payload, stage};
use crate::{lookup, maps, punt};

/// The longest chain of GTP-U extension headers.
const MAX_EXTENSIONS: u32 = 16;

/// The EtherType, the VLAN ID, and the offset of what follows them.
#[inline(always)]
fn link(frame: Frame) -> Option<(u32, u32, u32)> {
    let ethertype = frame.front::<14>()?.number(12);
    if ethertype != C_TAG {
        return Some((ethertype, 0, 14));
    }
    let tagged = frame.front::<18>()?;
    Some((tagged.number(16), tagged.number(14) & 0xfff, 18))
}

/// A whole datagram to the GTP-U port. Fragments are not: the host reassembles them for the agent's socket.
struct Datagram {
    peer: Address,
    local: Address,
    udp: u32,
    end: u32,
}

#[inline(always)]
fn datagram(frame: Frame, ethertype: u32, at: u32) -> Option<Datagram> {
    let found = if ethertype == IPV4 {
        let ip = frame.view::<20>(at)?;
        if ip.byte(0).wrapping_sub(0x45) > 10 || ip.number(6) & FRAGMENTED != 0 || ip.byte(9) != UDP {
            return None;
        }
        let (udp, end) = (at + (ip.byte(0) & 15) * 4, at + ip.number(2));
        Datagram { peer: mapped(ip.get(12)), local: mapped(ip.get(16)), udp, end }
    } else if ethertype == IPV6 {
        let ip = frame.view::<40>(at).filter(|ip| ip.byte(6) == UDP)?;
        let (udp, end) = (at + 40, at + 40 + ip.number(4));
        Datagram { peer: [ip.get(8), ip.get(16)], local: [ip.get(24), ip.get(32)], udp, end }
    } else {
        return None;
    };
    (frame.view::<4>(found.udp)?.number(2) == u32::from(GTPU_PORT)).then_some(found)
}

#[inline(always)]
pub fn is_local(row: &Row, address: &Address) -> bool {
    for index in 0..MAX_GTP_ADDRESSES {
        let local = &row.gtp_addresses[index];
        if local[0] | local[1] == 0 {
            break;
        }
        if (local[0] ^ address[0]) | (local[1] ^ address[1]) == 0 {
            return true;
        }
    }
    false
}

/// The CPU that a G-PDU's TEID sends it to. The G-PDUs of one tunnel all take one queue, so they stay in order.
#[inline(always)]
pub fn spreading_cpu(frame: Frame) -> Option<u32> {
    // SAFETY: the helper takes no arguments.
    let row = &maps::cpu(unsafe { bpf_get_smp_processor_id() })?.row;
    let (ethertype, _, at) = link(frame)?;
    let found = datagram(frame, ethertype, at).filter(|found| is_local(row, &found.local))?;
    let gtp = frame.view::<16>(found.udp).filter(|gtp| gtp.byte(9) >= END_MARKER)?;
    let hash = u32::from_be(gtp.get(12)).wrapping_mul(0x9e37_79b1) >> 16;
    let index = ((hash * row.settings.spread) >> 16) as usize;
    Some(row.workers[opaque(index) % row.workers.len()].into())
}

stage! {
    /// Succeeds, with the instance noted, if one with `wanted` roles is on this interface and VLAN.
    fn find_instance(_, cpu, vlan, wanted) {
        for index in 0..MAX_INSTANCES {
            if opaque(index) >= cpu.row.settings.instances as usize {
                break;
            }
            let instance = &cpu.row.instances[index];
            if instance.ifindex == cpu.packet.facts.ifindex
                && u32::from(instance.vlan) == vlan
                && u32::from(instance.roles) & wanted != 0
            {
                cpu.packet.facts.instance = index as u32;
                return Ok(());
            }
        }
        Err(Stop::PASSED)
    }
}

stage! {
    pub fn classify_frame(frame, cpu) {
        let (ethertype, vlan, at) = link(frame).ok_or(Stop::PASSED)?;
        if datagram(frame, ethertype, at).is_some_and(|found| is_local(&cpu.row, &found.local)) {
            find_instance(frame, cpu, vlan, role::GTP.into())?;
            return parse_tunnel(frame, cpu);
        }
        if cpu.row.ethernet != 0 && find_instance(frame, cpu, 0, role::DATA.into()).is_ok() {
            match lookup::find_ethernet(frame, cpu) {
                Err(Stop::PASSED) => {}
                found => return found.and(whole_frame(frame, cpu)),
            }
        }
        find_instance(frame, cpu, vlan, role::DATA.into())?;
        plain(frame, cpu, ethertype, at)
    }
}

stage! {
    /// Passes a frame, unless the host would forward it only because the agent has switched forwarding on.
    pub fn pass_to_host(frame, cpu) {
        let (_, vlan, at) = link(frame).filter(|&(ethertype, ..)| ethertype == IPV4).ok_or(Stop::PASSED)?;
        find_instance(frame, cpu, vlan, u32::MAX)?;
        let (mac, ip) = (frame.front::<6>().ok_or(Stop::PASSED)?.mac(0), frame.view::<20>(at).ok_or(Stop::PASSED)?);
        let (destination, own) = (ip.get(16), instance(&cpu.row, cpu.packet.facts.instance).mac);
        let is_transit = mac == own && is_routable(destination) && !lookup::is_host(mapped(destination));
        Err(if is_transit { Reason::NoSession.into() } else { Stop::PASSED })
    }
}

stage! {
    pub fn classify_injected(frame, cpu, kind) {
        match kind as u8 {
            inject::TUNNELLED => parse_tunnel(frame, cpu),
            inject::ETHERNET => whole_frame(frame, cpu),
            _ => {
                let (ethertype, _, at) = link(frame).ok_or(MALFORMED)?;
                plain(frame, cpu, ethertype, at)
            }
        }
    }
}

#[inline(always)]
fn whole_frame(frame: Frame, cpu: &mut Cpu) -> Step {
    let facts = &mut cpu.packet.facts;
    (facts.payload_kind, facts.len) = (payload::ETHERNET, frame.len());
    Ok(())
}

#[inline(always)]
fn plain(frame: Frame, cpu: &mut Cpu, ethertype: u32, at: u32) -> Step {
    let facts = &mut cpu.packet.facts;
    facts.payload_kind = match ethertype {
        IPV4 => payload::V4,
        IPV6 => payload::V6,
        _ => return Err(Stop::PASSED),
    };
    (facts.payload, facts.len) = (at, frame.len().saturating_sub(at));
    Ok(())
}

stage! {
    pub fn parse_tunnel(frame, cpu) {
        let (ethertype, _, at) = link(frame).ok_or(MALFORMED)?;
        let found = datagram(frame, ethertype, at).ok_or(MALFORMED)?;
        let header = frame.view::<16>(found.udp).ok_or(MALFORMED)?;
        let (flags, message) = (header.byte(8), header.byte(9));
        if message != G_PDU && message != END_MARKER {
            // Path management is the agent's.
            return Err(Stop::PASSED);
        }
        // VPP's UPF writes a length that is too large. The payload's own length still shows whether it is whole.
        let udp_end = found.udp + header.number(4);
        let end = udp_end.min(found.udp + 16 + header.number(10));
        let (facts, notice) = (&mut cpu.packet.facts, &mut cpu.packet.record.header);
        (facts.tunnelled, facts.teid) = (1, u32::from_be(header.get(12)));
        (notice.peer, notice.local, notice.teid, notice.detail) = (found.peer, found.local, facts.teid, header.number(0));
        if message == END_MARKER {
            facts.payload_kind = payload::END_MARKER;
        }
        facts.payload = found.udp + if flags & 7 == 0 { 16 } else { 20 };
        if flags >> 4 != 3 || udp_end > found.end || found.end > frame.len() {
            return Err(MALFORMED);
        }
        if flags & 4 != 0 {
            parse_extensions(frame, cpu)?;
        }
        let facts = &mut cpu.packet.facts;
        facts.len = end.checked_sub(facts.payload).ok_or(MALFORMED)?;
        Ok(())
    }
}

stage! {
    fn parse_extensions(frame, cpu) {
        for _ in 0..=MAX_EXTENSIONS {
            let kind = frame.view::<1>(cpu.packet.facts.payload.wrapping_sub(1)).ok_or(MALFORMED)?.byte(0);
            if kind == 0 {
                return Ok(());
            }
            parse_extension(frame, cpu, kind)?;
        }
        Err(MALFORMED)
    }
}

stage! {
    /// TS 29.281, 5.2.1.
    fn parse_extension(frame, cpu, kind) {
        let facts = &mut cpu.packet.facts;
        let word = frame.view::<4>(facts.payload).ok_or(MALFORMED)?.get::<u32>(0);
        let words = word & 0xff;
        if words == 0 {
            return Err(MALFORMED);
        }
        match kind {
            PDU_SESSION_CONTAINER => facts.container = 1 << 24 | word >> 8 & if words > 1 { 0xff_ffff } else { 0xffff },
            0xc0 if words == 1 => (facts.pdcp_type, facts.pdcp) = (kind, word & 0xff_ffff),
            0x03 | 0x82 if words == 2 => (facts.pdcp_type, facts.pdcp) = (kind, word),
            // The RAN's containers mean nothing to a UPF, and types below 0x80 need not be understood.
            0..=0x84 | 0xc0 => {}
            _ => {
                punt::send_notice(frame, cpu, exception::UNKNOWN_EXTENSION.into())?;
                return Err(Reason::UnknownExtension.into());
            }
        }
        facts.payload += words * 4;
        Ok(())
    }
}
