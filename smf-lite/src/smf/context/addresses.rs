//! UE addresses: IPv4 addresses and IPv6 /64 prefixes, from pools or from subscriptions.

use crate::services::ContextId;
use ids5g::Imsi;
use ipnet::{IpNet, Ipv6Net};
use std::collections::HashMap;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

/// Who holds each address. A prefix is listed by its first address.
#[derive(Default)]
pub(crate) struct Addresses {
    holders: HashMap<IpAddr, ContextId>,
    /// For each pool, how many of its addresses have been offered.
    cursors: HashMap<IpNet, u64>,
    /// The session that has each subscriber's framed routes.
    routers: HashMap<Imsi, ContextId>,
}

/// How many addresses a pool gives. The first and second of an IPv4 pool, its last, and the first /64 of an IPv6 pool
/// are left to the network: UPFs with a TUN device put their own address there.
pub(crate) fn pool_size(pool: IpNet) -> u64 {
    match pool {
        IpNet::V4(pool) => (1 << (32 - pool.prefix_len())) - 3,
        IpNet::V6(pool) => (1 << (64 - pool.prefix_len())) - 1,
    }
}

/// The halves of a pool that delegates prefixes: the lower gives sessions their /64, and the upper the delegated ones.
pub(crate) fn halves(pool: IpNet) -> Option<[IpNet; 2]> {
    let mut halves = pool.subnets(pool.prefix_len() + 1).ok()?;
    Some([halves.next()?, halves.next()?])
}

impl Addresses {
    /// The next address that no session holds, looking at no more than `budget` of them.
    ///
    /// Going round the pool keeps a released address unused for as long as can be, so that its late packets die out.
    pub(crate) fn next_free(&mut self, pool: IpNet, budget: &mut u64) -> Option<IpAddr> {
        let cursor = self.cursors.entry(pool).or_default();
        while *budget > 0 {
            let index = *cursor % pool_size(pool);
            *cursor = index + 1;
            *budget -= 1;
            let address = match pool {
                IpNet::V4(pool) => Ipv4Addr::from_bits(pool.network().to_bits() + 2 + index as u32).into(),
                IpNet::V6(pool) => Ipv6Addr::from_bits(pool.network().to_bits() + (u128::from(index + 1) << 64)).into(),
            };
            if !self.holders.contains_key(&address) {
                return Some(address);
            }
        }
        None
    }

    /// Takes the next prefix of `length` that no session holds.
    pub(crate) fn take_prefix(&mut self, pool: Ipv6Net, length: u8, context: ContextId) -> Option<Ipv6Net> {
        let count = 1u64 << length.checked_sub(pool.prefix_len())?;
        for _ in 0..count {
            let cursor = self.cursors.entry(pool.into()).or_default();
            let index = *cursor % count;
            *cursor = index + 1;
            let first = Ipv6Addr::from_bits(pool.network().to_bits() + (u128::from(index) << (128 - length)));
            if self.take(first.into(), context) {
                return Ipv6Net::new(first, length).ok();
            }
        }
        None
    }

    /// `false` if another session of the subscriber has its framed routes.
    pub(crate) fn may_route(&self, imsi: Imsi, context: ContextId) -> bool {
        self.routers.get(&imsi).is_none_or(|router| *router == context)
    }

    pub(crate) fn set_routing(&mut self, imsi: Imsi, context: ContextId, has_routes: bool) {
        if has_routes {
            self.routers.insert(imsi, context);
        } else if self.may_route(imsi, context) {
            self.routers.remove(&imsi);
        }
    }

    pub(crate) fn holder(&self, address: IpAddr) -> Option<ContextId> {
        self.holders.get(&address).copied()
    }

    /// `false` if another session holds the address.
    pub(crate) fn take(&mut self, address: IpAddr, context: ContextId) -> bool {
        *self.holders.entry(address).or_insert(context) == context
    }

    pub(crate) fn free(&mut self, address: IpAddr, context: ContextId) {
        if self.holder(address) == Some(context) {
            self.holders.remove(&address);
        }
    }
}

/// The UE's link-local address ends in this. Each session is a link of its own, so one value serves all.
pub(crate) const UE_INTERFACE: [u8; 8] = [0, 0, 0, 0, 0, 0, 0, 2];

/// The prefix with the UE's interface identifier, by which some UPFs recognise its link-local address.
pub(crate) fn ue_address(prefix: Ipv6Net) -> Ipv6Addr {
    Ipv6Addr::from_bits(prefix.network().to_bits() | u128::from(u64::from_be_bytes(UE_INTERFACE)))
}
