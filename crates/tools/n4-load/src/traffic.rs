//! The frames that a generator sends for the installed sessions.

use std::fmt;
use std::net::Ipv4Addr;
use std::str::FromStr;

use crate::{Plan, Session};

const GTPU_PORT: u16 = 2152;

/// The way that a packet goes.
#[derive(Clone, Copy, Debug, PartialEq, Eq, serde::Serialize)]
#[serde(rename_all = "lowercase")]
pub enum Direction {
    /// From the gNB, in a tunnel, to the server.
    Uplink,
    /// From the server to a UE.
    Downlink,
}

impl Direction {
    /// Uplink, then downlink.
    pub const BOTH: [Self; 2] = [Self::Uplink, Self::Downlink];
}

impl fmt::Display for Direction {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(if *self == Self::Uplink { "uplink" } else { "downlink" })
    }
}

/// The size of a frame on N6 with its 4-byte checksum, as RFC 2544 counts. The tunnel adds 44 bytes on N3.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum FrameSize {
    /// One size.
    Fixed(u16),
    /// 64, 594 and 1400 bytes in the ratio 7:4:1. The usual 1518 would not fit an N3 with an MTU of 1500.
    Imix,
}

impl FrameSize {
    /// The sizes of one cycle of traffic.
    pub fn cycle(&self) -> &[u16] {
        match self {
            Self::Fixed(size) => std::slice::from_ref(size),
            Self::Imix => &[64, 594, 64, 64, 594, 64, 1400, 64, 594, 64, 64, 594],
        }
    }

    /// Each size with the number of times that it is in a cycle.
    pub(crate) fn weights(&self) -> Vec<(u16, usize)> {
        let mut sizes = self.cycle().to_vec();
        sizes.sort_unstable();
        sizes.chunk_by(u16::eq).map(|run| (run[0], run.len())).collect()
    }
}

impl FromStr for FrameSize {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        match text.parse() {
            Ok(size @ 64..=9018) => Ok(Self::Fixed(size)),
            _ if text.eq_ignore_ascii_case("imix") => Ok(Self::Imix),
            _ => Err("expected a size from 64 to 9018, or imix"),
        }
    }
}

impl fmt::Display for FrameSize {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Fixed(size) => size.fmt(f),
            Self::Imix => f.pad("IMIX"),
        }
    }
}

/// An Ethernet address.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Mac(pub [u8; 6]);

impl FromStr for Mac {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let is_octet = |part: &&str| part.len() == 2 && part.bytes().all(|digit| digit.is_ascii_hexdigit());
        let octet = |part| Some(part).filter(is_octet).and_then(|part| u8::from_str_radix(part, 16).ok());
        let octets: Option<Vec<u8>> = text.split([':', '-']).map(octet).collect();
        octets.and_then(|octets| octets.try_into().ok()).map(Self).ok_or("expected an address like 02:00:00:00:00:01")
    }
}

impl fmt::Display for Mac {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.0.map(|octet| format!("{octet:02x}")).join(":"))
    }
}

/// The Ethernet addresses at both ends of both links.
#[derive(Clone, Copy, Debug)]
pub struct Macs {
    /// The generator's port towards N3.
    pub gnb: Mac,
    /// The UPF's N3 interface.
    pub upf_n3: Mac,
    /// The UPF's N6 interface.
    pub upf_n6: Mac,
    /// The generator's port towards N6.
    pub server: Mac,
}

/// UDP traffic between the UEs of `sessions` and the plan's server.
#[derive(Clone, Copy, Debug)]
pub struct Traffic<'a> {
    /// What the sessions were made from.
    pub plan: &'a Plan,
    /// The sessions, with consecutive UE addresses.
    pub sessions: &'a [Session],
    /// The links.
    pub macs: Macs,
    /// The frame sizes.
    pub size: FrameSize,
}

/// The Internet checksum (RFC 1071). It is zero over a header that holds its own.
pub fn checksum(bytes: &[u8]) -> u16 {
    let word = |pair: &[u8]| u32::from(pair[0]) << 8 | u32::from(*pair.get(1).unwrap_or(&0));
    let sum: u32 = bytes.chunks(2).map(word).sum();
    let sum = (sum & 0xffff) + (sum >> 16);
    !((sum + (sum >> 16)) as u16)
}

/// Appends the IPv4 and UDP headers of a packet of `length` bytes.
///
/// The UDP checksum is left out, so that a generator can vary addresses and TEID without computing it.
fn put_udp(out: &mut Vec<u8>, from: (Ipv4Addr, u16), to: (Ipv4Addr, u16), length: u16) {
    let start = out.len();
    out.extend([0x4500, length, 0, 0, 0x4011, 0].into_iter().flat_map(u16::to_be_bytes));
    out.extend(from.0.octets().into_iter().chain(to.0.octets()));
    let sum = checksum(&out[start..]);
    out[start + 10..start + 12].copy_from_slice(&sum.to_be_bytes());
    out.extend([from.1, to.1, length - 20, 0].into_iter().flat_map(u16::to_be_bytes));
}

impl Traffic<'_> {
    /// What IPv4, UDP, GTP-U and the PDU Session Container add on N3.
    pub const TUNNEL: usize = 44;
    /// The server's UDP port.
    pub const SERVER_PORT: u16 = 7000;
    /// Every UE's UDP port.
    pub const UE_PORT: u16 = 40_000;

    /// The length of a frame of `size` as it is sent to the UPF, without its checksum.
    pub fn length(direction: Direction, size: u16) -> usize {
        usize::from(size) - 4 + if direction == Direction::Uplink { Self::TUNNEL } else { 0 }
    }

    /// The headers of one frame. The rest of it is zeros.
    pub fn headers(&self, direction: Direction, session: &Session, size: u16) -> Vec<u8> {
        let Macs { gnb, upf_n3, upf_n6, server } = self.macs;
        let (ue, remote, inner) = ((session.ue, Self::UE_PORT), (self.plan.server, Self::SERVER_PORT), size - 18);
        let mut out = Vec::with_capacity(96);
        if direction == Direction::Uplink {
            out.extend(upf_n3.0.into_iter().chain(gnb.0).chain([8, 0]));
            put_udp(&mut out, (self.plan.gnb, GTPU_PORT), (session.n3, GTPU_PORT), inner + Self::TUNNEL as u16);
            out.extend(
                [0x34, 0xff].into_iter().chain((inner + 8).to_be_bytes()).chain(session.uplink_teid.0.to_be_bytes()),
            );
            // No sequence number, then an uplink PDU Session Container (TS 38.415).
            out.extend([0, 0, 0, 0x85, 1, 0x10, Plan::QFI.0, 0]);
            put_udp(&mut out, ue, remote, inner);
        } else {
            out.extend(upf_n6.0.into_iter().chain(server.0).chain([8, 0]));
            put_udp(&mut out, remote, ue, inner);
        }
        out
    }

    /// One whole frame.
    pub fn frame(&self, direction: Direction, session: &Session, size: u16) -> Vec<u8> {
        let mut frame = self.headers(direction, session, size);
        frame.resize(Self::length(direction, size), 0);
        frame
    }

    /// The session and size of each packet of the shortest run that has every session and whole cycles of sizes.
    pub fn packets(&self) -> impl Iterator<Item = (&Session, u16)> {
        let count = self.sessions.len().next_multiple_of(self.size.cycle().len());
        self.sessions.iter().cycle().zip(self.size.cycle().iter().copied().cycle()).take(count)
    }
}
