//! Packet filters, which bind traffic to a QoS flow in both directions.

use crate::ParseError;
use ipnet::IpNet;
use serde::{Deserialize, Serialize};
use std::{fmt, net::IpAddr, str::FromStr};

/// An IP protocol, written as its number or as `tcp`, `udp`, `icmp`, `icmpv6`, `esp` or `sctp`.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub struct Protocol(pub u8);

const PROTOCOLS: [(&str, u8); 6] = [("icmp", 1), ("tcp", 6), ("udp", 17), ("esp", 50), ("icmpv6", 58), ("sctp", 132)];

impl FromStr for Protocol {
    type Err = ParseError;

    fn from_str(text: &str) -> Result<Self, ParseError> {
        let named = PROTOCOLS.iter().find(|(name, _)| name.eq_ignore_ascii_case(text)).map(|(_, number)| *number);
        named.or(text.parse().ok()).map(Self).ok_or_else(|| ParseError::new(text, "a protocol such as \"udp\" or 17"))
    }
}

impl fmt::Display for Protocol {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        match PROTOCOLS.iter().find(|(_, number)| *number == self.0) {
            Some((name, _)) => f.write_str(name),
            None => write!(f, "{}", self.0),
        }
    }
}

/// A port or an inclusive range, written `5060` or `5000-5010`.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub struct Ports(pub u16, pub u16);

impl FromStr for Ports {
    type Err = ParseError;

    fn from_str(text: &str) -> Result<Self, ParseError> {
        let (low, high) = text.split_once('-').unwrap_or((text, text));
        match (low.trim().parse(), high.trim().parse()) {
            (Ok(low), Ok(high)) if low <= high => Ok(Self(low, high)),
            _ => Err(ParseError::new(text, "a port or a range such as \"5000-5010\"")),
        }
    }
}

impl fmt::Display for Ports {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        if self.0 == self.1 { write!(f, "{}", self.0) } else { write!(f, "{}-{}", self.0, self.1) }
    }
}

serde_as_text!(Protocol, Ports);

/// Conditions on a packet, seen from the UE. An absent one matches anything.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Filter {
    /// The IP protocol.
    pub protocol: Option<Protocol>,
    /// The far end's prefix.
    pub remote: Option<IpNet>,
    /// The far end's ports.
    pub remote_ports: Option<Ports>,
    /// The UE's ports.
    pub local_ports: Option<Ports>,
}

/// The fields of a packet that a [`Filter`] looks at.
#[derive(Debug, Clone, Copy)]
pub struct Packet {
    /// The IP protocol.
    pub protocol: u8,
    /// The far end's address.
    pub remote: IpAddr,
    /// The UE's port and the far end's, if the protocol has ports.
    pub ports: Option<(u16, u16)>,
}

impl Filter {
    /// The filter that matches what both do; `None` if nothing matches both.
    pub fn intersect(&self, other: &Self) -> Option<Self> {
        fn both<T: Copy>(ours: Option<T>, theirs: Option<T>, common: fn(T, T) -> Option<T>) -> Option<Option<T>> {
            ours.zip(theirs).map_or(Some(ours.or(theirs)), |(ours, theirs)| common(ours, theirs).map(Some))
        }

        let ports = |a: Ports, b: Ports| Some(Ports(a.0.max(b.0), a.1.min(b.1))).filter(|ports| ports.0 <= ports.1);
        Some(Self {
            protocol: both(self.protocol, other.protocol, |a, b| (a == b).then_some(a))?,
            remote: both(self.remote, other.remote, |a, b| {
                if a.contains(&b) { Some(b) } else { b.contains(&a).then_some(a) }
            })?,
            remote_ports: both(self.remote_ports, other.remote_ports, ports)?,
            local_ports: both(self.local_ports, other.local_ports, ports)?,
        })
    }

    /// Whether `packet` meets every condition.
    pub fn matches(&self, packet: &Packet) -> bool {
        let within = |range: Option<Ports>, port: Option<u16>| {
            range.is_none_or(|Ports(low, high)| port.is_some_and(|port| (low..=high).contains(&port)))
        };
        self.protocol.is_none_or(|protocol| protocol.0 == packet.protocol)
            && self.remote.is_none_or(|prefix| prefix.contains(&packet.remote))
            && within(self.local_ports, packet.ports.map(|ports| ports.0))
            && within(self.remote_ports, packet.ports.map(|ports| ports.1))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_intersection_matches_exactly_what_both_filters_match() {
        let mut filters = Vec::new();
        for protocol in [None, Some(Protocol(6)), Some(Protocol(17))] {
            for remote in ["", "10.0.0.0/8", "10.1.0.0/16", "11.0.0.0/8", "::/0"].map(|text| text.parse().ok()) {
                for remote_ports in [None, Some(Ports(1, 5)), Some(Ports(5, 9)), Some(Ports(6, 6))] {
                    filters.push(Filter { protocol, remote, remote_ports, local_ports: None });
                }
            }
        }

        let mut packets = Vec::new();
        for remote in [[10, 0, 0, 1], [10, 1, 0, 1], [11, 0, 0, 1]].map(IpAddr::from) {
            packets.extend([(6, 5), (17, 1), (17, 5), (17, 6)].map(|(protocol, port)| Packet {
                protocol,
                remote,
                ports: Some((0, port)),
            }));
        }

        for (a, b) in filters.iter().flat_map(|a| filters.iter().map(move |b| (a, b))) {
            for packet in &packets {
                let by_both = a.matches(packet) && b.matches(packet);
                assert_eq!(a.intersect(b).is_some_and(|both| both.matches(packet)), by_both, "{a:?} {b:?} {packet:?}");
            }
        }
    }
}
