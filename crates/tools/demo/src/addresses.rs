//! The addresses and identities that every network has.

use std::net::Ipv4Addr;

/// The server in the data network.
pub const SERVER: Ipv4Addr = Ipv4Addr::new(198, 18, 6, 2);
/// Its IPv6 address.
pub const SERVER_V6: &str = "2001:db8:6::2";
/// An address that the data network and each edge server have.
pub const EDGE_SERVER: Ipv4Addr = Ipv4Addr::new(198, 18, 6, 9);
/// The first UE's subscription, in the PLMN that is set aside for tests.
pub const IMSI: &str = "001010000000001";

/// The subscription of a UE, by its number.
pub fn imsi(ue: usize) -> String {
    format!("00101{:010}", ue + 1)
}
