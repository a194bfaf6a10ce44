//! Sessions, tunnels, flows and bit rates.

use crate::ParseError;
use serde::{Deserialize, Serialize};
use std::{fmt, net::IpAddr, str::FromStr};

/// What a PDU session carries.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum SessionType {
    /// IPv4 packets.
    Ipv4,
    /// IPv6 packets.
    Ipv6,
    /// Both.
    Ipv4v6,
    /// Opaque data.
    Unstructured,
    /// Ethernet frames.
    Ethernet,
}

impl SessionType {
    /// Whether the session has an IPv4 address.
    pub fn has_ipv4(self) -> bool {
        matches!(self, Self::Ipv4 | Self::Ipv4v6)
    }

    /// Whether the session has an IPv6 prefix.
    pub fn has_ipv6(self) -> bool {
        matches!(self, Self::Ipv6 | Self::Ipv4v6)
    }
}

/// A GTP-U tunnel endpoint identifier.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash, Serialize)]
pub struct Teid(pub u32);

/// The receiving end of a GTP-U tunnel.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash, Serialize)]
pub struct Tunnel {
    /// Where packets go.
    pub address: IpAddr,
    /// What they carry in their header.
    pub teid: Teid,
}

/// A QoS flow identifier, 1 to 63.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash, PartialOrd, Ord, Serialize)]
pub struct Qfi(pub u8);

/// Bits per second, written with a unit: `64 kbps`, `1.5 Gbit/s` or `100M`.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct BitRate(pub u64);

const UNITS: [(&str, u64); 5] =
    [("T", 1_000_000_000_000), ("G", 1_000_000_000), ("M", 1_000_000), ("k", 1000), ("", 1)];

impl BitRate {
    /// The most that NGAP can carry.
    pub const MAX: Self = Self(4_000_000_000_000);

    /// Kilobits per second, rounded up.
    pub fn kbps(self) -> u64 {
        self.0.div_ceil(1000)
    }
}

impl FromStr for BitRate {
    type Err = ParseError;

    fn from_str(text: &str) -> Result<Self, ParseError> {
        let parse = || {
            let (number, unit) = text.split_at(text.find(|c: char| c.is_ascii_alphabetic())?);
            // "MBps" would be bytes, so only a lower-case b counts.
            let prefix = ["bps", "bit/s", "bit"].iter().find_map(|s| unit.strip_suffix(s)).unwrap_or(unit);
            let (_, scale) = UNITS.iter().find(|(name, _)| name.eq_ignore_ascii_case(prefix))?;
            let rate = (number.trim().parse::<f64>().ok()? * *scale as f64).round();
            (1000.0..=Self::MAX.0 as f64).contains(&rate).then_some(Self(rate as u64))
        };
        parse().ok_or_else(|| ParseError::new(text, "a rate from 1 kbps to 4 Tbps with its unit, such as \"100 Mbps\""))
    }
}

impl fmt::Display for BitRate {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        let (name, scale) = UNITS.into_iter().find(|(_, scale)| self.0.is_multiple_of(*scale)).unwrap_or(("", 1));
        write!(f, "{} {name}bps", self.0 / scale)
    }
}

serde_as_text!(BitRate);

/// A rate in each direction.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Rates {
    /// From the UE.
    pub uplink: BitRate,
    /// To the UE.
    pub downlink: BitRate,
}

impl Rates {
    /// The same number of bits per second in both directions.
    pub const fn both(rate: u64) -> Self {
        Self { uplink: BitRate(rate), downlink: BitRate(rate) }
    }

    /// Whether neither direction is above `limit`.
    pub fn within(self, limit: Self) -> bool {
        self.uplink <= limit.uplink && self.downlink <= limit.downlink
    }
}

/// The rates of a flow with a guaranteed bit rate.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash, Serialize)]
pub struct Gbr {
    /// GFBR.
    pub guaranteed: Rates,
    /// MFBR.
    pub maximum: Rates,
}

/// A QoS flow as the gNB and the UE know it.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash, Serialize)]
pub struct Flow {
    /// Its identifier within the session.
    pub qfi: Qfi,
    /// Its standardised characteristics (TS 23.501 5.7.4).
    pub five_qi: u8,
    /// Its allocation and retention priority, 1 (highest) to 15.
    pub priority: u8,
    /// Its rates, if they are guaranteed.
    pub gbr: Option<Gbr>,
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_rate_needs_a_unit_of_bits() {
        for (text, rate) in [("1.5 Gbit/s", 1_500_000_000), ("100M", 100_000_000), ("64 Kbps", 64_000)] {
            assert_eq!(text.parse(), Ok(BitRate(rate)));
            assert_eq!(BitRate(rate).to_string().parse(), Ok(BitRate(rate)));
        }
        for text in ["100", "10 MBps", "0 Mbps", "-1 Mbps", "5 Tbps", "1,5 Mbps", ""] {
            assert!(text.parse::<BitRate>().is_err(), "{text}");
        }
    }
}
