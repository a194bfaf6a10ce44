//! The outer headers of a GTP-U message.

use upf_tables::{Address, mapped};

use super::ethernet::{EtherType, Link};
use super::frame::{Cursor, Header};
use super::ipv4::Ipv4;
use super::ipv6::Ipv6;
use super::transport::{Udp, protocol};

#[derive(Clone, Copy)]
pub enum OuterIp {
    V4(Ipv4),
    V6(Ipv6),
}

impl OuterIp {
    #[inline(always)]
    pub fn source(self) -> Address {
        match self {
            Self::V4(ip) => mapped(ip.source()),
            Self::V6(ip) => ip.source(),
        }
    }

    #[inline(always)]
    pub fn destination(self) -> Address {
        match self {
            Self::V4(ip) => mapped(ip.destination()),
            Self::V6(ip) => ip.destination(),
        }
    }
}

/// A whole datagram to the GTP-U port. A fragment is not one: the host reassembles those for the agent's socket.
#[derive(Clone, Copy)]
pub struct Datagram {
    pub ip: OuterIp,
    pub udp: Udp,
    /// At the UDP header.
    pub start: Cursor,
    /// Bytes from there on, by the IP header.
    pub len: u32,
}

impl Datagram {
    /// The datagram in a frame, if there is one. Without `takes_options`, one with IPv4 options is not found.
    #[inline(always)]
    pub fn parse(link: &Link, takes_options: bool) -> Option<Self> {
        match link.ethertype {
            EtherType::IPV4 => {
                let ip = link.payload.peek::<Ipv4>().filter(|ip| ip.protocol() == protocol::UDP)?;
                let header_len = if takes_options { ip.header_len()? } else { Ipv4::LEN as u32 };
                let start = link.payload.skip(header_len as usize);
                let udp = start.peek::<Udp>().filter(|udp| udp.is_to(gtpu::PORT))?;
                let is_whole = (takes_options || ip.is_plain()) && !ip.is_fragment();
                is_whole.then(|| Self { ip: OuterIp::V4(ip), udp, start, len: ip.total_len().wrapping_sub(header_len) })
            }
            EtherType::IPV6 => {
                let start = link.payload.skip(Ipv6::LEN);
                let (ip, udp) = { link.payload }.take_pair::<Ipv6, Udp>()?;
                let is_gtpu = ip.next_header() == protocol::UDP && udp.is_to(gtpu::PORT);
                is_gtpu.then(|| Self { ip: OuterIp::V6(ip), udp, start, len: ip.payload_len() })
            }
            _ => None,
        }
    }
}
