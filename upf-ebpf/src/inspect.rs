//! Reads the fields of the user's packet that rules look at.

use upf_tables::mapped;
use upf_tables::rules::{container, meta, wide};

use crate::frame::Frame;
use crate::headers::{self, C_TAG, FRAGMENTED, IPV4, IPV6, S_TAG, TCP};
use crate::maps;
use crate::stage::{Cpu, MALFORMED, Step, payload, stage};

const ESP: u32 = 50;
const AH: u32 = 51;
const IPV6_FRAGMENT: u32 = 44;
/// The longest chain of IPv6 extension headers.
const MAX_EXTENSIONS: u32 = 8;

/// Values of `inspect_transport`'s `piece`, below the fragment's identification.
const WHOLE: u32 = 0;
const FIRST: u32 = 1;
const LATER: u32 = 2;

stage! {
    pub fn inspect_payload(frame, cpu) {
        let facts = &mut cpu.packet.facts;
        facts.meta = (facts.container >> 8 & u32::from(container::QFI)) << meta::QFI_SHIFT;
        (facts.ports, facts.tcp, facts.extras) = (0, 0, 0);
        if facts.payload_kind == payload::OPAQUE && facts.len != 0 {
            facts.payload_kind = match frame.view::<1>(facts.payload).ok_or(MALFORMED)?.byte(0) >> 4 {
                4 => payload::V4,
                6 => payload::V6,
                _ => payload::OPAQUE,
            };
        }
        let at = facts.payload;
        match facts.payload_kind {
            payload::V4 => inspect_v4(frame, cpu, at),
            payload::V6 => inspect_v6(frame, cpu, at),
            payload::ETHERNET => inspect_ethernet(frame, cpu),
            payload::OPAQUE if facts.len == 0 => Err(MALFORMED),
            _ => Ok(()),
        }
    }
}

stage! {
    fn inspect_ethernet(frame, cpu) {
        let facts = &mut cpu.packet.facts;
        let header = frame.view::<14>(facts.payload).filter(|_| facts.len >= 14).ok_or(MALFORMED)?;
        facts.macs = [header.mac(6).swap_bytes() >> 16, header.mac(0).swap_bytes() >> 16];
        let (mut ethertype, mut at, mut tags) = (header.number(12), facts.payload + 14, 0);
        if ethertype == S_TAG {
            let tag = frame.view::<4>(at).ok_or(MALFORMED)?;
            tags = wide::HAS_S_TAG | u64::from(tag.number(0)) << wide::S_TAG_SHIFT;
            (ethertype, at) = (tag.number(2), at + 4);
        }
        if ethertype == C_TAG {
            let tag = frame.view::<4>(at).ok_or(MALFORMED)?;
            tags |= wide::HAS_C_TAG | u64::from(tag.number(0)) << wide::C_TAG_SHIFT;
            (ethertype, at) = (tag.number(2), at + 4);
        }
        // A bridge carries a broken IP packet like any other frame; only filters on IP do not match it.
        let is_ip = match ethertype {
            IPV4 => inspect_v4(frame, cpu, at).is_ok(),
            IPV6 => inspect_v6(frame, cpu, at).is_ok(),
            _ => false,
        };
        cpu.packet.facts.extras = tags | u64::from(ethertype) << wide::ETHERTYPE_SHIFT | (u64::from(is_ip) * wide::IS_IP);
        Ok(())
    }
}

/// Checks that the IP packet at `at` fits the payload, and leaves out the padding after one that is the payload.
#[inline(always)]
fn take_length(cpu: &mut Cpu, at: u32, len: u32) -> Step {
    let facts = &mut cpu.packet.facts;
    if at + len > facts.payload + facts.len {
        return Err(MALFORMED);
    }
    if at == facts.payload {
        facts.len = len;
    }
    Ok(())
}

stage! {
    fn inspect_v4(frame, cpu, at) {
        let ip = frame.view::<20>(at).ok_or(MALFORMED)?;
        let (header, len, fragment) = ((ip.byte(0) & 15) * 4, ip.number(2), ip.number(6) & FRAGMENTED);
        if ip.byte(0) >> 4 != 4 || header < 20 || len < header {
            return Err(MALFORMED);
        }
        take_length(cpu, at, len)?;
        let facts = &mut cpu.packet.facts;
        facts.addresses = [mapped(ip.get(12)), mapped(ip.get(16))];
        facts.meta |= ip.byte(9) | ip.byte(1) << meta::TOS_SHIFT;
        let piece = piece(fragment & 0x1fff != 0, fragment != 0, ip.number(4));
        inspect_transport(frame, cpu, at + header, at + len, piece)
    }
}

#[inline(always)]
fn piece(later: bool, fragmented: bool, id: u32) -> u32 {
    id << 2 | if later { LATER } else { u32::from(fragmented) * FIRST }
}

stage! {
    fn inspect_v6(frame, cpu, at) {
        let ip = frame.view::<40>(at).ok_or(MALFORMED)?;
        let (first, len) = (u32::from_be(ip.get(0)), 40 + ip.number(4));
        if first >> 28 != 6 {
            return Err(MALFORMED);
        }
        take_length(cpu, at, len)?;
        let facts = &mut cpu.packet.facts;
        facts.addresses = [[ip.get(8), ip.get(16)], [ip.get(24), ip.get(32)]];
        facts.extras = u64::from(first) & wide::FLOW_LABEL | wide::IS_IP;
        facts.meta |= (first >> 20 & 0xff) << meta::TOS_SHIFT;
        let (mut next, mut offset, mut part) = (ip.byte(6), at + 40, WHOLE);
        for _ in 0..=MAX_EXTENSIONS {
            if part & 3 == LATER || !matches!(next, 0 | 43 | IPV6_FRAGMENT | 60) {
                facts.meta |= next;
                return inspect_transport(frame, cpu, offset, at + len, part);
            }
            let extension = frame.view::<8>(offset).filter(|_| offset + 8 <= at + len).ok_or(MALFORMED)?;
            if next == IPV6_FRAGMENT {
                let position = extension.number(2);
                part = piece(position >> 3 != 0, position & 1 != 0, u32::from_be(extension.get(4)));
                offset += 8;
            } else {
                offset += 8 + extension.byte(1) * 8;
            }
            next = extension.byte(0);
        }
        Err(MALFORMED)
    }
}

stage! {
    /// Reads the ports or the SPI. A later fragment gets what its first fragment had, and so follows the same rule.
    fn inspect_transport(frame, cpu, at, end, piece) {
        let facts = &mut cpu.packet.facts;
        let protocol = facts.meta & meta::PROTOCOL;
        if piece & 3 != LATER && (headers::has_ports(protocol) || protocol == ESP || protocol == AH) {
            let at = if protocol == AH { at + 4 } else { at };
            // Without this, a packet that is cut short would slip past every filter on ports.
            facts.ports = frame.view::<4>(at).filter(|_| at + 4 <= end).ok_or(MALFORMED)?.get(0);
            facts.meta |= u32::from(headers::has_ports(protocol)) * meta::PORTS;
            if protocol == TCP && at + 20 <= end {
                facts.tcp = at;
            }
        }
        if piece & 3 == WHOLE {
            return Ok(());
        }
        let [source, destination] = &facts.addresses;
        let mix = |hash: u64, word: u64| (hash.rotate_left(23) ^ word).wrapping_mul(0x9e37_79b9_7f4a_7c15);
        let addresses = mix(mix(mix(mix(cpu.row.geometry.seed, source[0]), source[1]), destination[0]), destination[1]);
        // IPv6 names the protocol only in the first fragment.
        let tag = if facts.payload_kind == payload::V4 { protocol } else { 0 };
        let key = [addresses, u64::from(facts.slot << 8 | tag) << 32 | u64::from(piece >> 2)];
        let inherited = meta::PROTOCOL | meta::PORTS;
        if piece & 3 == FIRST {
            let _ = maps::FRAGMENTS.insert(key, u64::from(facts.meta & inherited) << 32 | u64::from(facts.ports), 0);
        // SAFETY: the entry is one word, read once.
        } else if let Some(&first) = unsafe { maps::FRAGMENTS.get(key) } {
            (facts.ports, facts.meta) = (first as u32, facts.meta & !inherited | (first >> 32) as u32);
        }
        Ok(())
    }
}
