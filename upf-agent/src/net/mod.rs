//! The host's network: sockets, netlink, and the packets that the agent builds itself.

mod busy_poll;
pub mod forwarding;
pub mod gtpu;
pub mod host_stack;
mod neighbours;
pub mod netlink;
pub mod packet;
mod sockets;
mod topology;

use std::net::{IpAddr, Ipv6Addr};

use upf_tables::Address;

pub use busy_poll::BusyPoll;
pub use neighbours::{Neighbours, Outgoing};
pub use sockets::{Batch, Udp, Waker, Wire, wait};
pub use topology::{Plan, Topology};

/// An address as the tables hold it.
pub fn wire_address(address: IpAddr) -> Address {
    let v6 = match address {
        IpAddr::V4(v4) => v4.to_ipv6_mapped(),
        IpAddr::V6(v6) => v6,
    };
    let bits = u128::from_le_bytes(v6.octets());
    [bits as u64, (bits >> 64) as u64]
}

pub fn ip_address(address: Address) -> IpAddr {
    Ipv6Addr::from((u128::from(address[1]) << 64 | u128::from(address[0])).to_le_bytes()).to_canonical()
}
