//! Directions, frame sizes and Ethernet addresses.

use std::fmt;
use std::str::FromStr;

use hex::FromHex;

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
        let octet = |part: &str| <[u8; 1]>::from_hex(part).ok().map(|[octet]| octet);
        let octets: Option<Vec<u8>> = text.split([':', '-']).map(octet).collect();
        octets.and_then(|octets| octets.try_into().ok()).map(Self).ok_or("expected an address like 02:00:00:00:00:01")
    }
}

impl fmt::Display for Mac {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.0.map(|octet| hex::encode([octet])).join(":"))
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

/// The Internet checksum (RFC 1071). It is zero over a header that holds its own.
pub fn checksum(bytes: &[u8]) -> u16 {
    let word = |pair: &[u8]| u32::from(pair[0]) << 8 | u32::from(*pair.get(1).unwrap_or(&0));
    let sum: u32 = bytes.chunks(2).map(word).sum();
    let sum = (sum & 0xffff) + (sum >> 16);
    !((sum + (sum >> 16)) as u16)
}
