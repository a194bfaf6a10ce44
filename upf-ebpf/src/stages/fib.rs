//! Asks the kernel for a next hop.

use aya_ebpf::bindings::{
    BPF_FIB_LKUP_RET_FRAG_NEEDED, BPF_FIB_LKUP_RET_FWD_DISABLED, BPF_FIB_LKUP_RET_NO_NEIGH, BPF_FIB_LKUP_RET_SUCCESS,
    BPF_FIB_LOOKUP_OUTPUT,
};
use aya_ebpf::helpers::generated::bpf_fib_lookup;
use upf_ebpf_macros::detour;
use upf_tables::action::Verb;
use upf_tables::hop::{HOLDS, Hold};
use upf_tables::network::{HOST_MAC, Instance, role};
use upf_tables::reason::Reason;
use upf_tables::{MAX_FRAME, mapped, unmapped};

use crate::context::{FibQuery, General, Packet, Step, Stop, Way};
use crate::kernel::{Word, below, is_ahead, jiffies};
use crate::wire::Ipv4;
use crate::{lookup, maps, rings};

const AF_INET: u8 = 2;
const AF_INET6: u8 = 10;

#[inline(always)]
fn outgoing_instance(packet: &Packet<General>) -> &'static Instance {
    packet.network_instance(packet.action().instance.into())
}

/// Fills in the way and the hop to the scratch space's `neighbour`, which becomes the next hop's address.
#[detour]
pub fn resolve_hop(packet: &mut Packet<General>) -> Step {
    let instance = outgoing_instance(packet);
    let scratch = packet.scratch();
    let destination = scratch.neighbour;
    let is_tunnel = packet.verb == Verb::TUNNEL;

    let hop = &mut scratch.hop;
    hop.addresses = instance.sources[0][1] >> u32::BITS | destination[1] >> u32::BITS << u32::BITS;
    hop.checksum = Ipv4::constant_sum(hop.addresses);
    hop.ifindex = instance.ifindex;
    hop.routed_ifindex = instance.routed_ifindex;
    hop.vlan = instance.vlan;
    hop.mtu = instance.mtu as u16;

    if lookup::is_host(destination) {
        return if is_tunnel { use_socket(packet) } else { Err(Reason::HostAddress.into()) };
    }
    if instance.roles & role::HOST != 0 {
        hop.set_macs(HOST_MAC, instance.mac);
    } else {
        ask_kernel(packet)?;
    }
    if packet.hop().routed_ifindex != outgoing_instance(packet).routed_ifindex {
        if !is_tunnel {
            return Err(Reason::NoRoute.into());
        }
        leave_by_other_link(packet)?;
    }
    if is_tunnel && packet.has_ipv6_peer && packet.way != Way::Socket {
        // No longer datagram can be given its checksum.
        let hop = &mut packet.scratch().hop;
        hop.mtu = hop.mtu.min(MAX_FRAME as u16);
    }
    keep_order(packet)
}

#[inline(always)]
fn use_socket(packet: &mut Packet<General>) -> Step {
    packet.way = Way::Socket;
    let hop = &mut packet.scratch().hop;
    hop.mtu = u16::MAX;
    hop.vlan = 0;
    Ok(())
}

/// A tunnel may leave by any link.
#[detour]
fn leave_by_other_link(packet: &mut Packet<General>) -> Step {
    let hop = &mut packet.scratch().hop;
    let Some(link) = packet.row().instances.iter().find(|link| link.routed_ifindex == hop.routed_ifindex) else {
        return use_socket(packet);
    };
    hop.ifindex = link.ifindex;
    hop.vlan = link.vlan;
    hop.set_macs(hop.destination_mac(), link.mac);
    Ok(())
}

/// Looks up the way of a packet of `len` bytes, and returns the kernel's result code.
#[inline(always)]
fn look_up(packet: &Packet<General>, len: u16) -> u32 {
    let instance = outgoing_instance(packet);
    let scratch = packet.scratch();
    let query = &mut scratch.query;
    if let Some(ipv4) = unmapped(&scratch.neighbour) {
        query.family = AF_INET;
        query.source = [instance.sources[0][1] >> u32::BITS, 0];
        query.destination = [ipv4.into(), 0];
    } else {
        query.family = AF_INET6;
        query.source = instance.sources[1];
        query.destination = scratch.neighbour;
    }
    query.len = len;
    query.ifindex = instance.routed_ifindex;
    query.tos = 0;
    query.table = instance.table;

    let mut flags = instance.fib_flags;
    if packet.verb != Verb::TUNNEL {
        // A UE's packet takes only routes through its instance's interface.
        query.source = [0; 2];
        flags |= BPF_FIB_LOOKUP_OUTPUT;
    }
    let query = core::ptr::from_mut(query).cast();
    // SAFETY: the query has the kernel's layout and size.
    unsafe { bpf_fib_lookup(packet.frame.0.cast(), query, size_of::<FibQuery>() as i32, flags) as u32 }
}

#[detour]
fn ask_kernel(packet: &mut Packet<General>) -> Step {
    // The kernel tells the MTU only when a packet exceeds it.
    let is_limited = look_up(packet, u16::MAX) == BPF_FIB_LKUP_RET_FRAG_NEEDED;
    packet.scratch().hop.mtu = if is_limited { packet.scratch().query.len } else { u16::MAX };

    match look_up(packet, 1) {
        BPF_FIB_LKUP_RET_SUCCESS => {}
        BPF_FIB_LKUP_RET_NO_NEIGH => packet.way = Way::Unresolved,
        BPF_FIB_LKUP_RET_FWD_DISABLED => return Err(Reason::ForwardingOff.into()),
        _ => return Err(Reason::NoRoute.into()),
    }

    let scratch = packet.scratch();
    let query = &scratch.query;
    let [low, middle, high] = query.destination_mac.map(u64::from);
    // Without a neighbour the kernel does not tell the source address either.
    scratch.hop.set_macs(low | middle << 16 | high << 32, outgoing_instance(packet).mac);
    scratch.hop.routed_ifindex = query.ifindex;
    scratch.neighbour = if query.family == AF_INET { mapped(query.destination[0] as u32) } else { query.destination };
    Ok(())
}

/// The hold of the packet's destination.
#[inline(always)]
pub fn hold(packet: &Packet<General>) -> Result<&'static Hold, Stop> {
    let holds = maps::object::<[Hold; HOLDS]>(packet.row().geometry.holds).ok_or(Stop::MALFORMED)?;
    Ok(&holds[below::<HOLDS>(packet.scratch().hold as usize)])
}

/// Sends a packet through the agent while earlier ones for its destination still wait there.
#[detour]
fn keep_order(packet: &mut Packet<General>) -> Step {
    let hold = hold(packet)?;
    let now = jiffies();
    match packet.way {
        Way::Unresolved => hold.until.set(now.wrapping_add(packet.row().settings.hz / 4)),
        Way::Direct if hold.waiting.get() != 0 && is_ahead(hold.until.get(), now) && rings::has_room() => {
            packet.way = Way::Behind;
        }
        _ => {}
    }
    Ok(())
}
