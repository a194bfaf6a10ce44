//! Protocol numbers, checksums, and the headers that both paths write.

use upf_tables::GTPU_PORT;
use upf_tables::cpu::{Hop, Settings};

use crate::frame::View;

pub const IPV4: u32 = 0x0800;
pub const IPV6: u32 = 0x86dd;
pub const C_TAG: u32 = 0x8100;
pub const S_TAG: u32 = 0x88a8;

pub const TCP: u32 = 6;
pub const UDP: u32 = 17;
pub const SCTP: u32 = 132;
pub const TCP_SYN: u32 = 2;

/// More Fragments and the fragment offset.
pub const FRAGMENTED: u32 = 0x3fff;

pub const G_PDU: u32 = 255;
pub const END_MARKER: u32 = 254;
pub const PDU_SESSION_CONTAINER: u32 = 0x85;

/// The TTL and protocol of an outer IPv4 header, in wire order.
const TTL_AND_UDP: u32 = 64 | UDP << 8;

#[inline(always)]
pub fn has_ports(protocol: u32) -> bool {
    protocol == UDP || protocol == TCP || protocol == SCTP
}

/// Whether a router may forward from or to this address, given in wire order: not 0/8, 127/8, 169.254/16 or 224/3.
#[inline(always)]
pub fn is_routable(address: u32) -> bool {
    let first = address & 0xff;
    first.wrapping_sub(1) < 223 && first != 127 && address & 0xffff != 0xfea9
}

/// The one's complement sum of the halves of `sum`.
#[inline(always)]
pub fn fold(sum: u32) -> u32 {
    sum.wrapping_add(sum.rotate_left(16)) >> 16
}

/// The sum of the 16-bit words of `words`, not yet folded.
#[inline(always)]
pub fn sum(words: u64) -> u32 {
    let pairs = (words & 0x0000_ffff_0000_ffff) + (words >> 16 & 0x0000_ffff_0000_ffff);
    (pairs as u32).wrapping_add((pairs >> 32) as u32)
}

/// A checksum after one of its words changed (RFC 1624).
#[inline(always)]
pub fn amend(checksum: u16, old: u16, new: u16) -> u16 {
    !fold(u32::from(!checksum) + u32::from(!old) + u32::from(new)) as u16
}

/// Decrements the TTL, which is above 1, of the IPv4 header at byte `at`.
#[inline(always)]
pub fn decrement_ttl<const N: usize>(view: View<N>, at: usize) {
    // TTL, protocol and checksum are one word; the checksum rises by what the TTL falls, with its carry wrapped.
    let word = view.get::<u32>(at + 8);
    let checksum = (word >> 16) + 1;
    view.set(at + 8, (word.wrapping_sub(1) & 0xffff) | (checksum + ((checksum + 1) >> 16)) << 16);
}

#[inline(always)]
pub fn write_macs<const N: usize>(view: View<N>, hop: &Hop) {
    view.set(0, u64::from(hop.macs[0]) | u64::from(hop.macs[1]) << 32);
    view.set(8, hop.macs[2]);
}

/// The part of an outer IPv4 header's checksum that is the same for every packet between these addresses.
#[inline(always)]
pub fn constant_sum(addresses: u64) -> u32 {
    sum(addresses) + TTL_AND_UDP
}

/// Writes an outer IPv4 header of `len` bytes in all at byte `at`. It may be fragmented on its way, so `id` varies.
#[inline(always)]
pub fn write_ipv4<const N: usize>(view: View<N>, at: usize, hop: &Hop, tos: u8, len: u32, id: u16) {
    let (first, len) = (0x45 | u32::from(tos) << 8, u32::from((len as u16).to_be()));
    view.set(at, first | len << 16);
    view.set(at + 4, u32::from(id));
    view.set(at + 8, TTL_AND_UDP | !fold(hop.checksum + first + len + u32::from(id)) << 16);
    view.set(at + 12, hop.addresses);
}

/// The outer source port of a flow, so that the peer can spread flows over its queues (TS 29.281, 4.4.2.0).
#[inline(always)]
pub fn source_port(settings: &Settings, addresses: u64, ports: u32) -> u32 {
    let hash = ((addresses ^ u64::from(ports)).wrapping_mul(0x9e37_79b9_7f4a_7c15) >> 48) as u32;
    hash & u32::from(settings.port_mask) | u32::from(settings.port_base)
}

/// Writes a UDP header without a checksum, and a GTP-U header's first eight bytes, for a datagram of `len` bytes.
#[inline(always)]
pub fn write_udp_gtp<const N: usize>(view: View<N>, at: usize, port: u32, len: u32, flags_and_type: u32, teid: u32) {
    view.set(at, (port << 16 | u32::from(GTPU_PORT)).to_be());
    view.set(at + 4, u32::from((len as u16).to_be()));
    view.set(at + 8, (flags_and_type << 16 | len.wrapping_sub(16)).to_be());
    view.set(at + 12, teid);
}
