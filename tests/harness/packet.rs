//! IP packets, built and read by etherparse.

use std::fmt;

use etherparse::{
    IpHeaders, Ipv4Header, PacketBuilder, PacketBuilderStep, SlicedPacket, TcpOptionElement, TransportSlice,
};

use super::*;

/// An IPv4 or IPv6 packet.
#[derive(Clone, PartialEq, Eq)]
pub struct Packet(pub Vec<u8>);

/// Bytes in which a shift or a swap shows.
pub fn pattern(length: usize) -> Vec<u8> {
    (0..length).map(|index| (index % 251) as u8).collect()
}

fn header(from: IpAddr, to: IpAddr) -> PacketBuilderStep<IpHeaders> {
    match (from, to) {
        (IpAddr::V4(from), IpAddr::V4(to)) => PacketBuilder::ipv4(from.octets(), to.octets(), 64),
        (IpAddr::V6(from), IpAddr::V6(to)) => PacketBuilder::ipv6(from.octets(), to.octets(), 64),
        _ => panic!("{from} cannot send to {to}"),
    }
}

/// Over IPv4 these all have the DF bit set.
pub fn udp(from: (IpAddr, u16), to: (IpAddr, u16), data: impl AsRef<[u8]>) -> Packet {
    let mut bytes = Vec::new();
    header(from.0, to.0).udp(from.1, to.1).write(&mut bytes, data.as_ref()).unwrap();
    Packet(bytes)
}

pub fn tcp_syn(from: (IpAddr, u16), to: (IpAddr, u16), options: &[TcpOptionElement]) -> Packet {
    let mut bytes = Vec::new();
    header(from.0, to.0).tcp(from.1, to.1, 1, 65_535).syn().options(options).unwrap().write(&mut bytes, &[]).unwrap();
    Packet(bytes)
}

pub fn ping(from: IpAddr, to: IpAddr) -> Packet {
    let (header, mut bytes) = (header(from, to), Vec::new());
    if from.is_ipv4() {
        header.icmpv4_echo_request(1, 1).write(&mut bytes, b"ping").unwrap();
    } else {
        header.icmpv6_echo_request(1, 1).write(&mut bytes, b"ping").unwrap();
    }
    Packet(bytes)
}

pub fn raw_ip(from: IpAddr, to: IpAddr, protocol: u8, payload: &[u8]) -> Packet {
    let mut bytes = Vec::new();
    // The builder refuses an IPv6 extension header as the protocol.
    header(from, to).write(&mut bytes, if from.is_ipv4() { protocol } else { 253 }.into(), payload).unwrap();
    if from.is_ipv6() {
        bytes[6] = protocol;
    }
    Packet(bytes)
}

/// An ICMP or ICMPv6 error whose checksum is right.
#[derive(Debug)]
pub struct IcmpError {
    pub kind: (u8, u8),
    /// The second word, where an MTU goes.
    pub value: usize,
    pub quoted: Packet,
}

impl Packet {
    pub fn is_v4(&self) -> bool {
        self.0[0] >> 4 == 4
    }

    fn address(&self, v4_at: usize, v6_at: usize) -> IpAddr {
        if self.is_v4() {
            IpAddr::from(<[u8; 4]>::try_from(&self.0[v4_at..v4_at + 4]).unwrap())
        } else {
            IpAddr::from(<[u8; 16]>::try_from(&self.0[v6_at..v6_at + 16]).unwrap())
        }
    }

    pub fn source(&self) -> IpAddr {
        self.address(12, 8)
    }

    pub fn destination(&self) -> IpAddr {
        self.address(16, 24)
    }

    pub fn protocol(&self) -> u8 {
        self.0[if self.is_v4() { 9 } else { 6 }]
    }

    pub fn traffic_class(&self) -> u8 {
        if self.is_v4() { self.0[1] } else { self.0[0] << 4 | self.0[1] >> 4 }
    }

    /// What follows the IPv4 header, or the fixed IPv6 header.
    pub fn payload(&self) -> &[u8] {
        &self.0[if self.is_v4() { usize::from(self.0[0] & 15) * 4 } else { 40 }..]
    }

    /// The UDP or TCP source and destination ports.
    pub fn ports(&self) -> (u16, u16) {
        (number(&self.payload()[..2]) as u16, number(&self.payload()[2..4]) as u16)
    }

    /// The UDP payload.
    pub fn data(&self) -> &[u8] {
        &self.payload()[8..]
    }

    /// The packet with a change to its IPv4 header, and the length and checksum to match.
    pub fn edit_v4(&self, change: impl FnOnce(&mut Ipv4Header)) -> Self {
        let (mut header, payload) = Ipv4Header::from_slice(&self.0).unwrap();
        change(&mut header);
        header.set_payload_len(payload.len()).unwrap();
        header.header_checksum = header.calc_header_checksum();
        Self([&header.to_bytes(), payload].concat())
    }

    fn edit_v6(&self, change: impl FnOnce(&mut [u8])) -> Self {
        let mut bytes = self.0.clone();
        change(&mut bytes);
        Self(bytes)
    }

    pub fn with_ttl(&self, ttl: u8) -> Self {
        if self.is_v4() { self.edit_v4(|ip| ip.time_to_live = ttl) } else { self.edit_v6(|ip| ip[7] = ttl) }
    }

    pub fn with_traffic_class(&self, class: u8) -> Self {
        if self.is_v4() {
            self.edit_v4(|ip| (ip.dscp, ip.ecn) = ((class >> 2).try_into().unwrap(), (class & 3).try_into().unwrap()))
        } else {
            self.edit_v6(|ip| (ip[0], ip[1]) = (0x60 | class >> 4, class << 4 | ip[1] & 15))
        }
    }

    pub fn may_fragment(&self) -> Self {
        self.edit_v4(|ip| ip.dont_fragment = false)
    }

    /// The packet as a router forwards it.
    pub fn after_hop(&self) -> Self {
        self.with_ttl(self.0[if self.is_v4() { 8 } else { 7 }] - 1)
    }

    /// The IPv6 packet with an extension header, given without its first octet, before all others.
    pub fn with_extension(&self, kind: u8, rest: &[u8]) -> Self {
        raw_ip(self.source(), self.destination(), kind, &[&[self.protocol()], rest, self.payload()].concat())
    }

    /// The packet cut into fragments with `size` bytes of payload.
    pub fn fragments(&self, id: u16, size: usize) -> Vec<Self> {
        let fragment = |(index, part): (usize, &[u8])| {
            let (offset, more) = ((index * size) as u16, (index + 1) * size < self.payload().len());
            let whole = raw_ip(self.source(), self.destination(), self.protocol(), part);
            if !self.is_v4() {
                let fields = [&[0][..], &(offset | u16::from(more)).to_be_bytes(), &u32::from(id).to_be_bytes()];
                return whole.with_extension(44, &fields.concat());
            }
            whole.may_fragment().edit_v4(|ip| {
                (ip.identification, ip.more_fragments, ip.fragment_offset) =
                    (id, more, (offset / 8).try_into().unwrap());
            })
        };
        self.payload().chunks(size).enumerate().map(fragment).collect()
    }

    #[track_caller]
    pub fn icmp_error(&self) -> IcmpError {
        assert!(!self.is_v4() || self.edit_v4(|_| {}) == *self, "bad IPv4 header in {self:?}");
        let icmp = self.payload();
        let checksum = match (SlicedPacket::from_ip(&self.0).unwrap().transport, self.source(), self.destination()) {
            (Some(TransportSlice::Icmpv4(icmp)), ..) => icmp.icmp_type().calc_checksum(icmp.payload()),
            (Some(TransportSlice::Icmpv6(icmp)), IpAddr::V6(from), IpAddr::V6(to)) => {
                icmp.icmp_type().calc_checksum(from.octets(), to.octets(), icmp.payload()).unwrap()
            }
            _ => panic!("not ICMP: {self:?}"),
        };
        assert_eq!(number(&icmp[2..4]), u64::from(checksum), "bad ICMP checksum in {self:?}");
        IcmpError { kind: (icmp[0], icmp[1]), value: number(&icmp[4..8]) as usize, quoted: Self(icmp[8..].into()) }
    }

    pub fn frame(&self, to: [u8; 6], from: [u8; 6]) -> Vec<u8> {
        [&to[..], &from, if self.is_v4() { &[0x08, 0x00] } else { &[0x86, 0xdd] }, &self.0].concat()
    }
}

/// The payload that IPv4 fragments add up to. They must have good headers, and neither gap nor overlap.
#[track_caller]
pub fn reassemble(fragments: &[Packet]) -> Vec<u8> {
    let mut parts: Vec<_> = fragments.iter().map(|packet| Ipv4Header::from_slice(&packet.0).unwrap()).collect();
    parts.sort_by_key(|(header, _)| header.fragment_offset);
    let mut payload = Vec::new();
    for (index, (header, part)) in parts.iter().enumerate() {
        assert_eq!(header.header_checksum, header.calc_header_checksum());
        assert_eq!(usize::from(header.fragment_offset.byte_offset()), payload.len());
        assert_eq!(usize::from(header.total_len), header.header_len() + part.len());
        assert_eq!(
            (header.identification, header.more_fragments),
            (parts[0].0.identification, index + 1 < parts.len())
        );
        payload.extend_from_slice(part);
    }
    payload
}

impl fmt::Debug for Packet {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} bytes {}", self.0.len(), hex(&self.0[..self.0.len().min(96)]))
    }
}
