//! Every message with every IE, each beside the fields that Wireshark must show for it, in order.

mod messages;
mod rules;

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

pub use messages::all;

const V4: Ipv4Addr = Ipv4Addr::new(192, 0, 2, 7);
const V6: Ipv6Addr = Ipv6Addr::new(0x2001, 0xdb8, 0, 0, 0, 0, 0, 7);
const IP: IpAddr = IpAddr::V4(V4);

/// A time on the first day of 2026, at `minute` past midnight.
fn time(minute: u64) -> pfcp::Timestamp {
    pfcp::Timestamp::from_unix(1_767_225_600 + 60 * minute)
}
