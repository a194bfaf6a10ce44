//! SDF flow descriptions: the IPFilterRule of RFC 6733, as TS 29.212 clause 5.4.2 restricts it.
//!
//! ```
//! use pfcp::flow::{Address, FlowDescription};
//!
//! let flow: FlowDescription = "permit out 17 from 198.51.100.0/24 53,5000-5010 to assigned".parse()?;
//! assert_eq!(flow.protocol, Some(17));
//! assert_eq!(flow.remote().ports, [53..=53, 5000..=5010]);
//! assert_eq!(flow.ue().address, Address::Assigned);
//! # Ok::<(), pfcp::flow::FlowError>(())
//! ```

use std::fmt;
use std::iter::Peekable;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};
use std::ops::RangeInclusive;
use std::str::{FromStr, SplitAsciiWhitespace};

/// Why text is not a flow description.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("expected {expected}, found {}", if found.is_empty() { "the end".to_owned() } else { format!("{found:?}") })]
pub struct FlowError {
    expected: &'static str,
    found: String,
}

fn unexpected(expected: &'static str, found: &str) -> FlowError {
    FlowError { expected, found: found.chars().take(64).collect() }
}

/// Digits alone: `FromStr` would take a sign too.
fn number<T: FromStr>(word: &str) -> Option<T> {
    word.bytes().all(|byte| byte.is_ascii_digit()).then(|| word.parse().ok())?
}

/// A network, with its host bits clear.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Prefix {
    /// The first address.
    pub address: IpAddr,
    /// How many leading bits count.
    pub length: u8,
}

impl Prefix {
    /// The network of `length` bits around `address`, or `None` if the address has fewer.
    pub fn new(address: IpAddr, length: u8) -> Option<Self> {
        let address = match address {
            IpAddr::V4(v4) => {
                let mask = u32::MAX.unbounded_shl(32u32.checked_sub(length.into())?);
                Ipv4Addr::from_bits(v4.to_bits() & mask).into()
            }
            IpAddr::V6(v6) => {
                let mask = u128::MAX.unbounded_shl(128u32.checked_sub(length.into())?);
                Ipv6Addr::from_bits(v6.to_bits() & mask).into()
            }
        };
        Some(Self { address, length })
    }

    /// Whether `address` is in the network.
    pub fn contains(&self, address: IpAddr) -> bool {
        Self::new(address, self.length) == Some(*self)
    }
}

impl FromStr for Prefix {
    type Err = FlowError;

    fn from_str(word: &str) -> Result<Self, FlowError> {
        let (address, length) = word.split_once('/').map_or((word, None), |(address, length)| (address, Some(length)));
        let address: IpAddr = address.parse().map_err(|_| unexpected("an IP address or prefix", word))?;
        let length = length.map_or(Some(if address.is_ipv4() { 32 } else { 128 }), number);
        length
            .and_then(|length| Self::new(address, length))
            .ok_or_else(|| unexpected("a prefix length that fits the address", word))
    }
}

impl fmt::Display for Prefix {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}/{}", self.address, self.length)
    }
}

/// The addresses that one end of a flow may have.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub enum Address {
    /// Any address of either family.
    #[default]
    Any,
    /// The UE's addresses, its link-local one included.
    Assigned,
    /// One network.
    Prefix(Prefix),
}

/// One end of a flow.
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
pub struct Endpoint {
    /// Its addresses.
    pub address: Address,
    /// Its ports. Empty means any.
    pub ports: Vec<RangeInclusive<u16>>,
}

/// The direction in which a description is written. It does not limit the direction to which it applies.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub enum Direction {
    /// From the remote end to the UE, as 3GPP prescribes.
    #[default]
    Out,
    /// From the UE to the remote end, as some SMFs send.
    In,
}

/// `permit DIRECTION PROTOCOL from ADDRESS [PORTS] to ADDRESS [PORTS]`.
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
pub struct FlowDescription {
    /// Which end is the UE.
    pub direction: Direction,
    /// The IP protocol. `None` is `ip`, which is any.
    pub protocol: Option<u8>,
    /// The end after `from`.
    pub from: Endpoint,
    /// The end after `to`.
    pub to: Endpoint,
}

impl FlowDescription {
    /// The UE's end: the source on uplink and the destination on downlink.
    pub fn ue(&self) -> &Endpoint {
        if self.ue_is_first() { &self.from } else { &self.to }
    }

    /// The end in the data network.
    pub fn remote(&self) -> &Endpoint {
        if self.ue_is_first() { &self.to } else { &self.from }
    }

    /// `assigned` can only be the UE, so it outweighs the direction.
    fn ue_is_first(&self) -> bool {
        match (self.from.address == Address::Assigned, self.to.address == Address::Assigned) {
            (true, false) => true,
            (false, true) => false,
            _ => self.direction == Direction::In,
        }
    }
}

struct Words<'a>(Peekable<SplitAsciiWhitespace<'a>>);

impl<'a> Words<'a> {
    fn word(&mut self) -> &'a str {
        self.0.next().unwrap_or_default()
    }

    fn keyword(&mut self, keyword: &str, expected: &'static str) -> Result<(), FlowError> {
        let word = self.word();
        if word == keyword { Ok(()) } else { Err(unexpected(expected, word)) }
    }

    fn endpoint(&mut self) -> Result<Endpoint, FlowError> {
        let address = match self.word() {
            "any" => Address::Any,
            "assigned" => Address::Assigned,
            word => Address::Prefix(word.parse()?),
        };
        let mut ports = Vec::new();
        let mut list = self.0.next_if(|word| word.starts_with(|c: char| c.is_ascii_digit()));
        while let Some(word) = list {
            // A comma may be followed by a space.
            let continued = word.strip_suffix(',');
            for item in continued.unwrap_or(word).split(',') {
                let (low, high) = item.split_once('-').unwrap_or((item, item));
                match (number(low), number(high)) {
                    (Some(low), Some(high)) if low <= high => ports.push(low..=high),
                    _ => return Err(unexpected("ports or rising port ranges up to 65535", word)),
                }
            }
            list = continued.map(|_| self.word());
        }
        Ok(Endpoint { address, ports })
    }
}

impl FromStr for FlowDescription {
    type Err = FlowError;

    fn from_str(text: &str) -> Result<Self, FlowError> {
        let mut words = Words(text.trim_end_matches('\0').split_ascii_whitespace().peekable());
        words.keyword("permit", "`permit`")?;
        let direction = match words.word() {
            "out" => Direction::Out,
            "in" => Direction::In,
            word => return Err(unexpected("`out` or `in`", word)),
        };
        let protocol = match words.word() {
            "ip" | "any" => None,
            "icmp" => Some(1),
            "tcp" => Some(6),
            "udp" => Some(17),
            word => Some(number(word).ok_or_else(|| unexpected("`ip` or a protocol number up to 255", word))?),
        };
        words.keyword("from", "`from`")?;
        let from = words.endpoint()?;
        words.keyword("to", "`to`")?;
        let to = words.endpoint()?;
        words.keyword("", "the end (options are not allowed)")?;
        if let (Address::Prefix(a), Address::Prefix(b)) = (from.address, to.address)
            && a.address.is_ipv4() != b.address.is_ipv4()
        {
            return Err(unexpected("addresses of one family", &b.to_string()));
        }
        Ok(Self { direction, protocol, from, to })
    }
}

impl fmt::Display for Endpoint {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.address {
            Address::Any => f.write_str("any")?,
            Address::Assigned => f.write_str("assigned")?,
            Address::Prefix(prefix) => prefix.fmt(f)?,
        }
        for (index, range) in self.ports.iter().enumerate() {
            write!(f, "{}{}", if index == 0 { ' ' } else { ',' }, range.start())?;
            if range.start() != range.end() {
                write!(f, "-{}", range.end())?;
            }
        }
        Ok(())
    }
}

impl fmt::Display for FlowDescription {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(if self.direction == Direction::Out { "permit out " } else { "permit in " })?;
        match self.protocol {
            Some(protocol) => write!(f, "{protocol}")?,
            None => f.write_str("ip")?,
        }
        write!(f, " from {} to {}", self.from, self.to)
    }
}
