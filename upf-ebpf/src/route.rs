//! Finds the way out. The kernel is asked only when this CPU's cache of hops has no fresh answer.

use aya_ebpf::bindings::{
    BPF_FIB_LKUP_RET_FRAG_NEEDED, BPF_FIB_LKUP_RET_FWD_DISABLED, BPF_FIB_LKUP_RET_NO_NEIGH, BPF_FIB_LKUP_RET_SUCCESS,
};
use aya_ebpf::helpers::generated::bpf_fib_lookup;
use upf_tables::cpu::{HOST_MAC, Hop, MAX_INSTANCES, role, scope};
use upf_tables::heap::{HOLDS, Hold};
use upf_tables::reason::Reason;
use upf_tables::{Address, mapped, unmapped};

use crate::frame::Frame;
use crate::shared::{Shared, is_ahead, jiffies, opaque};
use crate::stage::{Cpu, MALFORMED, Step, instance, stage, way};
use crate::{headers, lookup, maps, punt};

const AF_INET: u8 = 2;
const AF_INET6: u8 = 10;

/// `struct bpf_fib_lookup`, without its unions. It is in the row, since Linux 6.1 allows little stack at this depth.
#[repr(C, align(8))]
pub struct Query {
    family: u8,
    protocol: u8,
    ports: [u16; 2],
    /// The packet's length going in; the MTU coming out, if it is too long.
    len: u16,
    ifindex: u32,
    tos: u32,
    source: Address,
    /// The neighbour, coming out.
    destination: Address,
    table: u32,
    source_mac: [u16; 3],
    destination_mac: [u16; 3],
}

/// Asks the kernel for the way of a packet of `len` bytes, and returns its result code.
#[inline(always)]
fn ask(frame: Frame, cpu: &mut Cpu, len: u16) -> u32 {
    let (way, query) = (&cpu.packet.way, &mut cpu.packet.query);
    let link = instance(&cpu.row, way.instance);
    (query.family, query.source, query.destination) = match unmapped(&way.neighbour) {
        Some(v4) => (AF_INET, [link.sources[0][1] >> 32, 0], [v4.into(), 0]),
        None => (AF_INET6, link.sources[1], way.neighbour),
    };
    (query.len, query.ifindex, query.tos, query.table) = (len, link.routed_ifindex, 0, link.table);
    let mut flags = link.fib_flags;
    if way.is_tunnel == 0 {
        // A UE's packet takes only routes through its instance's interface (BPF_FIB_LOOKUP_OUTPUT).
        (query.source, flags) = ([0; 2], flags | 2);
    }
    // SAFETY: the query has the kernel's layout and size.
    unsafe {
        bpf_fib_lookup(frame.0.cast(), core::ptr::from_mut(query).cast(), size_of::<Query>() as i32, flags) as u32
    }
}

#[inline(always)]
fn copy_hop(target: &mut Hop, source: &Hop) {
    crate::matching::copy_words(target, Some(source));
}

stage! {
    /// Fills in the way to `way.neighbour` in `way.instance`.
    pub fn find_way(frame, cpu) {
        let (row, way, now) = (&cpu.row, &cpu.packet.way, jiffies());
        let destination = &way.neighbour;
        let (short, lifetime, general) = match unmapped(destination) {
            Some(v4) if way.is_tunnel != 0 => (v4, row.settings.hz, 0),
            Some(v4) => {
                let scope = row.scopes[v4 as u16 as usize];
                // A session may take this address at any time, and nobody tells the cache.
                (scope::representative(scope, v4), if scope & scope::UES == 0 { row.settings.hz } else { 1 }, 0)
            }
            None => {
                let folded = (destination[0].rotate_left(19) ^ destination[1]).wrapping_mul(0x9e37_79b9_7f4a_7c15);
                ((folded >> 32) as u32, row.settings.hz, Hop::GENERAL)
            }
        };
        let may_be_ue = way.is_tunnel == 0 && (general != 0 || lifetime == 1);
        if may_be_ue && find_receiver(frame, cpu).is_ok() {
            return Ok(());
        }
        let (row, way) = (&cpu.row, &mut cpu.packet.way);
        let tunnel = u64::from(way.is_tunnel) * Hop::TUNNEL;
        let (key, place) = (Hop::key(row.routes, way.instance, short) | tunnel, Hop::place(way.instance, short));
        let (cached, wanted) = (&row.hops[place], if general == 0 { [0; 2] } else { way.neighbour });
        way.hold = (place % HOLDS) as u32;
        if cached.key & !Hop::GENERAL == key
            && is_ahead(cached.expires, now)
            && (cached.destination[0] ^ wanted[0]) | (cached.destination[1] ^ wanted[1]) == 0
        {
            copy_hop(&mut way.hop, cached);
            way.kind = way::DIRECT;
            return Ok(());
        }
        (way.hop.key, way.hop.expires, way.hop.destination) = (key | general, now.wrapping_add(lifetime), wanted);
        resolve_way(frame, cpu)?;
        keep_order(frame, cpu)?;
        let way = &mut cpu.packet.way;
        if way.kind == way::DIRECT {
            way.hop.key |= if way.hop.vlan == 0 { 0 } else { Hop::GENERAL };
            copy_hop(&mut cpu.row.hops[opaque(place) % upf_tables::cpu::HOPS], &way.hop);
        }
        Ok(())
    }
}

stage! {
    /// Succeeds, with the way set to turn, if the destination is a UE.
    fn find_receiver(_, cpu) {
        let way = &mut cpu.packet.way;
        lookup::owner(&cpu.row.geometry, way.instance as u8, way.neighbour).ok_or(Reason::NoRoute)?;
        way.kind = way::TURN;
        Ok(())
    }
}

#[inline(always)]
fn macs(destination: u64, source: u64) -> [u32; 3] {
    [destination as u32, (destination >> 32 | source << 16) as u32, (source >> 16) as u32]
}

stage! {
    fn resolve_way(frame, cpu) {
        let (link, way) = (instance(&cpu.row, cpu.packet.way.instance), &mut cpu.packet.way);
        let (destination, is_tunnel, hop) = (way.neighbour, way.is_tunnel != 0, &mut way.hop);
        hop.addresses = link.sources[0][1] >> 32 | destination[1] >> 32 << 32;
        hop.checksum = headers::constant_sum(hop.addresses);
        (hop.ifindex, hop.routed_ifindex, hop.vlan, hop.mtu) = (link.ifindex, link.routed_ifindex, link.vlan, link.mtu as u16);
        way.kind = way::DIRECT;
        if lookup::is_host(destination) {
            (way.kind, hop.mtu, hop.vlan) = (way::SOCKET, u16::MAX, 0);
            return if is_tunnel { Ok(()) } else { Err(Reason::HostAddress.into()) };
        }
        if link.roles & role::HOST != 0 {
            hop.macs = macs(HOST_MAC, link.mac);
            return Ok(());
        }
        ask_kernel(frame, cpu)?;
        let way = &mut cpu.packet.way;
        if way.hop.routed_ifindex == instance(&cpu.row, way.instance).routed_ifindex {
            return Ok(());
        }
        if !is_tunnel {
            return Err(Reason::NoRoute.into());
        }
        // A tunnel may leave by any link.
        for index in 0..MAX_INSTANCES {
            let link = &cpu.row.instances[index];
            if link.routed_ifindex == way.hop.routed_ifindex {
                let destination = u64::from(way.hop.macs[0]) | u64::from(way.hop.macs[1] as u16) << 32;
                (way.hop.ifindex, way.hop.vlan, way.hop.macs) = (link.ifindex, link.vlan, macs(destination, link.mac));
                return Ok(());
            }
        }
        (way.kind, way.hop.mtu, way.hop.vlan) = (way::SOCKET, u16::MAX, 0);
        Ok(())
    }
}

stage! {
    fn ask_kernel(frame, cpu) {
        // The kernel tells the MTU only when a packet exceeds it.
        let is_limited = ask(frame, cpu, u16::MAX) == BPF_FIB_LKUP_RET_FRAG_NEEDED;
        cpu.packet.way.hop.mtu = if is_limited { cpu.packet.query.len } else { u16::MAX };
        // Without a neighbour the kernel does not tell the source address either.
        let (code, source) = (ask(frame, cpu, 1), instance(&cpu.row, cpu.packet.way.instance).mac);
        let (way, query) = (&mut cpu.packet.way, &cpu.packet.query);
        match code {
            BPF_FIB_LKUP_RET_SUCCESS => {}
            BPF_FIB_LKUP_RET_NO_NEIGH => way.kind = way::UNRESOLVED,
            BPF_FIB_LKUP_RET_FWD_DISABLED => return Err(Reason::ForwardingOff.into()),
            _ => return Err(Reason::NoRoute.into()),
        }
        let mac = |words: [u16; 3]| u64::from(words[0]) | u64::from(words[1]) << 16 | u64::from(words[2]) << 32;
        (way.hop.routed_ifindex, way.hop.macs) = (query.ifindex, macs(mac(query.destination_mac), source));
        way.neighbour = if query.family == AF_INET { mapped(query.destination[0] as u32) } else { query.destination };
        Ok(())
    }
}

#[inline(always)]
pub fn hold(cpu: &Cpu) -> Option<&'static Hold> {
    Some(&maps::cell::<[Hold; HOLDS]>(cpu.row.geometry.holds)?[opaque(cpu.packet.way.hold as usize) % HOLDS])
}

stage! {
    /// Sends a packet through the agent while earlier ones for its destination still wait there.
    fn keep_order(_, cpu) {
        let (hold, now) = (hold(cpu).ok_or(MALFORMED)?, jiffies());
        match cpu.packet.way.kind {
            way::UNRESOLVED => hold.until.store(now.wrapping_add(cpu.row.settings.hz / 4)),
            way::DIRECT if hold.waiting.load() != 0 && is_ahead(hold.until.load(), now) && punt::has_room() => {
                cpu.packet.way.kind = way::BEHIND;
            }
            _ => {}
        }
        Ok(())
    }
}
