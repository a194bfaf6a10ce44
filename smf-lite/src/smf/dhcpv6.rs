//! The DHCPv6 messages of prefix delegation (RFC 8415), with their IPv6 and UDP headers.

use etherparse::{NetSlice, PacketBuilder, SlicedPacket, TransportSlice};
use ipnet::Ipv6Net;
use std::net::Ipv6Addr;

const CLIENT_PORT: u16 = 546;
const SERVER_PORT: u16 = 547;
/// A DUID-LL with a locally administered address. Each session is a link of its own, so one value serves all.
const SERVER_ID: [u8; 10] = [0, 3, 0, 1, 2, 0, 0, 0, 0, 1];
const MAX_DUID: usize = 130;
/// The most identity associations, and prefixes in each, that are answered.
const MAX_LISTED: usize = 4;

/// The seconds after which a router renews and rebinds, and for which its prefix is preferred and valid.
const T1: u32 = 1800;
const T2: u32 = 2880;
const PREFERRED: u32 = 3600;
const VALID: u32 = 7200;

mod kind {
    pub(super) const SOLICIT: u8 = 1;
    pub(super) const ADVERTISE: u8 = 2;
    pub(super) const REQUEST: u8 = 3;
    pub(super) const RENEW: u8 = 5;
    pub(super) const REBIND: u8 = 6;
    pub(super) const REPLY: u8 = 7;
    pub(super) const RELEASE: u8 = 8;
    pub(super) const INFORMATION_REQUEST: u8 = 11;
}

mod option {
    pub(super) const CLIENT_ID: u16 = 1;
    pub(super) const SERVER_ID: u16 = 2;
    pub(super) const IA_NA: u16 = 3;
    pub(super) const PREFERENCE: u16 = 7;
    pub(super) const STATUS: u16 = 13;
    pub(super) const RAPID_COMMIT: u16 = 14;
    pub(super) const DNS_SERVERS: u16 = 23;
    pub(super) const IA_PD: u16 = 25;
    pub(super) const IA_PREFIX: u16 = 26;
}

#[derive(Clone, Copy)]
enum Status {
    Success = 0,
    NoAddresses = 2,
    NoPrefix = 6,
}

/// An identity association that a client asks for.
struct Association {
    id: [u8; 4],
    /// The prefixes that it has or would like.
    prefixes: Vec<Ipv6Net>,
}

/// A client's message that this server answers.
pub(crate) struct Request {
    source: Ipv6Addr,
    kind: u8,
    transaction: [u8; 3],
    client: Option<Vec<u8>>,
    rapid_commit: bool,
    for_prefixes: Vec<Association>,
    for_addresses: Vec<Association>,
}

/// The options up to the first that is cut short.
fn options(mut octets: &[u8]) -> impl Iterator<Item = (u16, &[u8])> {
    std::iter::from_fn(move || {
        let (code, rest) = octets.split_first_chunk()?;
        let (length, rest) = rest.split_first_chunk()?;
        let (value, rest) = rest.split_at_checked(u16::from_be_bytes(*length).into())?;
        octets = rest;
        Some((u16::from_be_bytes(*code), value))
    })
}

fn put(code: u16, value: &[u8]) -> Vec<u8> {
    [&code.to_be_bytes(), &(value.len() as u16).to_be_bytes(), value].concat()
}

fn put_status(status: Status) -> Vec<u8> {
    put(option::STATUS, &(status as u16).to_be_bytes())
}

fn put_prefix(prefix: Ipv6Net, preferred: u32, valid: u32) -> Vec<u8> {
    put(
        option::IA_PREFIX,
        &[&preferred.to_be_bytes()[..], &valid.to_be_bytes(), &[prefix.prefix_len()], &prefix.addr().octets()].concat(),
    )
}

impl Association {
    fn read(value: &[u8]) -> Option<Self> {
        let (id, rest) = value.split_first_chunk()?;
        let (_times, rest) = rest.split_first_chunk::<8>()?;
        let prefix = |(_, value): (_, &[u8])| {
            let (_lifetimes, rest) = value.split_first_chunk::<8>()?;
            let (length, address) = rest.split_first()?;
            Ipv6Net::new(Ipv6Addr::from(*address.first_chunk::<16>()?), *length).ok()
        };
        let prefixes = options(rest).filter(|(code, _)| *code == option::IA_PREFIX).filter_map(prefix);
        Some(Self { id: *id, prefixes: prefixes.take(MAX_LISTED).collect() })
    }

    fn put(&self, code: u16, [t1, t2]: [u32; 2], content: &[u8]) -> Vec<u8> {
        put(code, &[&self.id[..], &t1.to_be_bytes(), &t2.to_be_bytes(), content].concat())
    }
}

impl Request {
    /// `None` for any other packet, and for a message that a server must discard (RFC 8415 16).
    pub(super) fn read(packet: &[u8]) -> Option<Self> {
        let sliced = SlicedPacket::from_ip(packet).ok()?;
        let NetSlice::Ipv6(ip) = sliced.net? else { return None };
        let TransportSlice::Udp(udp) = sliced.transport? else { return None };
        let (&[kind, transaction @ ..], rest) = udp.payload().split_first_chunk::<4>()?;
        let all = |wanted| options(rest).filter(move |(code, _)| *code == wanted).map(|(_, value)| value);

        let client = all(option::CLIENT_ID).next().filter(|duid| duid.len() <= MAX_DUID).map(Vec::from);
        let server = all(option::SERVER_ID).next();
        let is_ours = match kind {
            kind::SOLICIT | kind::REBIND => client.is_some() && server.is_none(),
            kind::REQUEST | kind::RENEW | kind::RELEASE => client.is_some() && server == Some(&SERVER_ID),
            kind::INFORMATION_REQUEST => server.is_none_or(|server| server == SERVER_ID),
            _ => false,
        };

        let associations = |code| all(code).filter_map(Association::read).take(MAX_LISTED).collect();
        (is_ours && udp.destination_port() == SERVER_PORT).then(|| Self {
            source: ip.header().source_addr(),
            kind,
            transaction,
            client,
            rapid_commit: kind == kind::SOLICIT && all(option::RAPID_COMMIT).next().is_some(),
            for_prefixes: associations(option::IA_PD),
            for_addresses: associations(option::IA_NA),
        })
    }

    fn asks_for_leases(&self) -> bool {
        !matches!(self.kind, kind::RELEASE | kind::INFORMATION_REQUEST)
    }

    pub(super) fn wants_prefix(&self) -> bool {
        self.asks_for_leases() && !self.for_prefixes.is_empty()
    }

    /// The packet that answers, from `router`. The first association gets `prefix`.
    pub(super) fn answer(&self, router: Ipv6Addr, prefix: Option<Ipv6Net>, dns: &[Ipv6Addr]) -> Option<Vec<u8>> {
        let is_offer = self.kind == kind::SOLICIT && !self.rapid_commit;
        let mut message = [&[if is_offer { kind::ADVERTISE } else { kind::REPLY }][..], &self.transaction].concat();
        message.extend(self.client.iter().flat_map(|client| put(option::CLIENT_ID, client)));
        message.extend(put(option::SERVER_ID, &SERVER_ID));

        if is_offer {
            // The highest preference spares the client its wait for other servers.
            message.extend(put(option::PREFERENCE, &[u8::MAX]));
        } else if self.rapid_commit {
            message.extend(put(option::RAPID_COMMIT, &[]));
        } else if self.kind == kind::RELEASE {
            message.extend(put_status(Status::Success));
        }
        if self.asks_for_leases() {
            message.extend(self.leases(prefix));
        }
        if !dns.is_empty() && self.kind != kind::RELEASE {
            message.extend(put(option::DNS_SERVERS, &dns.iter().flat_map(Ipv6Addr::octets).collect::<Vec<_>>()));
        }

        let headers = PacketBuilder::ipv6(router.octets(), self.source.octets(), 255).udp(SERVER_PORT, CLIENT_PORT);
        let mut packet = Vec::new();
        headers.write(&mut packet, &message).ok().map(|()| packet)
    }

    fn leases(&self, mut prefix: Option<Ipv6Net>) -> Vec<u8> {
        let mut leases = Vec::new();
        for association in &self.for_prefixes {
            let given = prefix.take();
            let mut content =
                given.map_or_else(|| put_status(Status::NoPrefix), |prefix| put_prefix(prefix, PREFERRED, VALID));
            // A router that renews the prefix of an earlier session must stop using it (RFC 8415 18.3.4).
            if matches!(self.kind, kind::RENEW | kind::REBIND) {
                let stale =
                    association.prefixes.iter().filter(|held| Some(**held) != given && !held.addr().is_unspecified());
                content.extend(stale.flat_map(|held| put_prefix(*held, 0, 0)));
            }
            leases.extend(association.put(option::IA_PD, given.map_or([0, 0], |_| [T1, T2]), &content));
        }

        // A UE makes its addresses from the router advertisement.
        for association in &self.for_addresses {
            leases.extend(association.put(option::IA_NA, [0, 0], &put_status(Status::NoAddresses)));
        }
        leases
    }
}
