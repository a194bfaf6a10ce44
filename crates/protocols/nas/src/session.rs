//! The values of session management IEs (TS 24.501 9.11.4), QoS rules and flows aside.

use crate::codec::{Reader, sized, value};
use ids5g::{BitRate, Rates, SessionType};
use std::net::{IpAddr, Ipv4Addr};

/// A session's addresses.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub struct Address {
    /// The IPv4 address.
    pub ipv4: Option<Ipv4Addr>,
    /// The identifier of the IPv6 link-local address. The prefix comes by router advertisement.
    pub interface: Option<[u8; 8]>,
}

/// The 5GSM capability (TS 24.501 9.11.4.1).
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub struct Capability {
    /// Whether the UE can have several IPv6 prefixes in one session.
    pub multi_homing: bool,
}

/// One protocol configuration option (TS 24.008 10.5.6.3). In a request, its content is empty.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct ConfigurationOption {
    /// What it is about.
    pub id: u16,
    /// Its value.
    pub content: Vec<u8>,
}

/// Extended protocol configuration options.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub struct Options(pub Vec<ConfigurationOption>);

impl Options {
    /// A P-CSCF's IPv6 address.
    pub const P_CSCF_V6: u16 = 0x0001;
    /// A P-CSCF's IPv4 address.
    pub const P_CSCF_V4: u16 = 0x000c;
    /// A DNS server's IPv6 address.
    pub const DNS_V6: u16 = 0x0003;
    /// A DNS server's IPv4 address.
    pub const DNS_V4: u16 = 0x000d;
    /// The IPv4 link MTU.
    pub const MTU_V4: u16 = 0x0010;
    /// The seconds for which a session of SSC mode 3 keeps its address.
    pub const ADDRESS_LIFETIME: u16 = 0x001e;
    /// The Ethernet payload MTU.
    pub const MTU_ETHERNET: u16 = 0x0020;
    /// A PPP IPCP packet, by which many modems ask for DNS servers.
    pub const IPCP: u16 = 0x8021;

    /// Appends an option.
    pub fn push(&mut self, id: u16, content: &[u8]) {
        self.0.push(ConfigurationOption { id, content: content.to_vec() });
    }

    /// The contents of the options with `id`.
    pub fn all(&self, id: u16) -> impl Iterator<Item = &[u8]> {
        self.0.iter().filter(move |option| option.id == id).map(|option| option.content.as_slice())
    }

    /// The DNS servers of an answer.
    pub fn dns(&self) -> Vec<IpAddr> {
        let v4 = self.all(Self::DNS_V4).filter_map(|octets| Reader(octets).array::<4>().map(IpAddr::from));
        v4.chain(self.all(Self::DNS_V6).filter_map(|octets| Reader(octets).array::<16>().map(IpAddr::from))).collect()
    }

    /// The MTU of an answer.
    pub fn mtu(&self) -> Option<u16> {
        Reader(self.all(Self::MTU_V4).chain(self.all(Self::MTU_ETHERNET)).next()?).u16()
    }
}

/// Units run 1, 4, 16, 64 and 256 kbit/s, then the same in Mbit/s, and so on (TS 24.501 9.11.4.14).
fn unit_kbps(unit: u8) -> u64 {
    let steps = u32::from(unit.clamp(1, 25) - 1);
    1000u64.pow(steps / 5) << (2 * (steps % 5))
}

/// A unit and a 16-bit count: exact where some unit allows it, else rounded up in the finest that fits.
pub(crate) fn put_rate(rate: BitRate) -> [u8; 3] {
    let fitting =
        || (1..=25).map(|unit| (unit, rate.kbps().div_ceil(unit_kbps(unit)))).filter(|(_, count)| *count <= 0xffff);
    let exact = fitting().find(|(unit, count)| count * unit_kbps(*unit) == rate.kbps());
    let (unit, count) = exact.or(fitting().next()).unwrap_or((25, 0xffff));
    [unit, (count >> 8) as u8, count as u8]
}

pub(crate) fn get_rate(reader: &mut Reader) -> Option<BitRate> {
    Some(BitRate(unit_kbps(reader.u8()?).saturating_mul(u64::from(reader.u16()?) * 1000)))
}

value! {
    SessionType,
        |kind| vec![match kind {
            Self::Ipv4 => 1,
            Self::Ipv6 => 2,
            Self::Ipv4v6 => 3,
            Self::Unstructured => 4,
            Self::Ethernet => 5,
        }],
        |octets| match octets.first()? & 7 {
            1 => Self::Ipv4,
            2 => Self::Ipv6,
            4 => Self::Unstructured,
            5 => Self::Ethernet,
            _ => Self::Ipv4v6,
        };
    Capability,
        |capability| vec![u8::from(capability.multi_homing) << 1],
        |octets| Self { multi_homing: octets.first()? & 2 != 0 };
    Rates, |rates| [put_rate(rates.downlink), put_rate(rates.uplink)].concat(), |octets| {
        let mut reader = Reader(octets);
        Self { downlink: get_rate(&mut reader)?, uplink: get_rate(&mut reader)? }
    };
    Address,
        |address| {
            let kind = u8::from(address.ipv4.is_some()) | u8::from(address.interface.is_some()) << 1;
            let ipv4 = address.ipv4.iter().flat_map(Ipv4Addr::octets);
            std::iter::once(kind).chain(address.interface.into_iter().flatten()).chain(ipv4).collect()
        },
        |octets| {
            let mut reader = Reader(octets);
            let kind = reader.u8()?;
            let interface = if kind & 2 != 0 { Some(reader.array()?) } else { None };
            Self { interface, ipv4: if kind & 1 != 0 { Some(reader.array::<4>()?.into()) } else { None } }
        };
    Options,
        |options| {
            let item = |option: &ConfigurationOption| [option.id.to_be_bytes().to_vec(), sized(&option.content)].concat();
            std::iter::once(0x80).chain(options.0.iter().flat_map(item)).collect()
        },
        |octets| {
            // A few options have a longer length field; those before one of them still count.
            let mut reader = Reader(octets.get(1..)?);
            let item = || Some(ConfigurationOption { id: reader.u16()?, content: reader.sized()?.to_vec() });
            Self(std::iter::from_fn(item).collect())
        };
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn round_rates_survive_the_units_and_others_round_up() {
        for rate in [64_000, 600_000_000, 1_000_000_000, 1_500_000_000, 4_000_000_000_000] {
            assert_eq!(get_rate(&mut Reader(&put_rate(BitRate(rate)))), Some(BitRate(rate)));
        }
        assert_eq!(get_rate(&mut Reader(&put_rate(BitRate(65_537_000)))), Some(BitRate(65_540_000)));
    }
}
