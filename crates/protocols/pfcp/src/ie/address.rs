//! IEs that hold addresses and endpoints.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

use crate::codec::{Reader, Result, bits, put_sized, put_some};
use crate::{
    CreatedHeader, DecodeError, DestinationInterface, DomainName, NetworkInstance, Seid, Teid, Value, VlanTag,
};

fn families(address: IpAddr) -> (Option<Ipv4Addr>, Option<Ipv6Addr>) {
    match address {
        IpAddr::V4(v4) => (Some(v4), None),
        IpAddr::V6(v6) => (None, Some(v6)),
    }
}

/// Node ID (clause 8.2.38).
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum NodeId {
    /// An IPv4 or IPv6 address.
    Ip(IpAddr),
    /// A domain name.
    Fqdn(DomainName),
}

impl Default for NodeId {
    fn default() -> Self {
        Self::Ip(Ipv4Addr::UNSPECIFIED.into())
    }
}

impl From<IpAddr> for NodeId {
    fn from(address: IpAddr) -> Self {
        Self::Ip(address)
    }
}

impl std::fmt::Display for NodeId {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        match self {
            Self::Ip(address) => address.fmt(f),
            Self::Fqdn(name) => name.fmt(f),
        }
    }
}

impl Value for NodeId {
    fn decode_value(bytes: &[u8]) -> Result<Self> {
        let mut r = Reader(bytes);
        match r.get::<u8>()? & 0x0f {
            0 => Ok(Self::Ip(IpAddr::V4(r.get()?))),
            1 => Ok(Self::Ip(IpAddr::V6(r.get()?))),
            2 => DomainName::decode_value(r.0).map(Self::Fqdn),
            _ => Err(DecodeError::INCORRECT),
        }
    }

    fn encode_value(&self, out: &mut Vec<u8>) {
        match self {
            Self::Ip(address) => {
                let (ipv4, ipv6) = families(*address);
                out.push(ipv6.is_some().into());
                put_some(&ipv4, out);
                put_some(&ipv6, out);
            }
            Self::Fqdn(name) => {
                out.push(2);
                name.encode_value(out);
            }
        }
    }
}

/// F-SEID (clause 8.2.37).
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub struct FSeid {
    /// The SEID that the owner wants in the headers it receives.
    pub seid: Seid,
    /// The owner's IPv4 address.
    pub ipv4: Option<Ipv4Addr>,
    /// The owner's IPv6 address.
    pub ipv6: Option<Ipv6Addr>,
}

impl FSeid {
    /// An F-SEID with one address.
    pub fn new(seid: Seid, address: IpAddr) -> Self {
        let (ipv4, ipv6) = families(address);
        Self { seid, ipv4, ipv6 }
    }
}

impl Value for FSeid {
    fn decode_value(bytes: &[u8]) -> Result<Self> {
        let mut r = Reader(bytes);
        let [v6, v4, ..] = r.bits()?;
        Ok(Self { seid: r.get()?, ipv4: r.get_if(v4)?, ipv6: r.get_if(v6)? })
    }

    fn encode_value(&self, out: &mut Vec<u8>) {
        out.push(bits([self.ipv6.is_some(), self.ipv4.is_some()]));
        self.seid.encode_value(out);
        put_some(&self.ipv4, out);
        put_some(&self.ipv6, out);
    }
}

/// F-TEID (clause 8.2.3).
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum FTeid {
    /// A tunnel endpoint that is already decided.
    Fixed {
        /// Its TEID.
        teid: Teid,
        /// Its IPv4 address.
        ipv4: Option<Ipv4Addr>,
        /// Its IPv6 address.
        ipv6: Option<Ipv6Addr>,
    },
    /// A request that the UPF choose one (CH). SD-Core names neither family.
    Choose {
        /// An IPv4 address is wanted.
        ipv4: bool,
        /// An IPv6 address is wanted.
        ipv6: bool,
        /// PDRs of one request that give the same CHOOSE ID share an F-TEID.
        id: Option<u8>,
    },
}

impl FTeid {
    /// A fixed endpoint with one address.
    pub fn new(teid: Teid, address: IpAddr) -> Self {
        let (ipv4, ipv6) = families(address);
        Self::Fixed { teid, ipv4, ipv6 }
    }
}

impl Value for FTeid {
    fn decode_value(bytes: &[u8]) -> Result<Self> {
        let mut r = Reader(bytes);
        let [v4, v6, choose, has_id, ..] = r.bits()?;
        if choose {
            return Ok(Self::Choose { ipv4: v4, ipv6: v6, id: r.get_if(has_id)? });
        }
        Ok(Self::Fixed { teid: r.get()?, ipv4: r.get_if(v4)?, ipv6: r.get_if(v6)? })
    }

    fn encode_value(&self, out: &mut Vec<u8>) {
        match self {
            Self::Fixed { teid, ipv4, ipv6 } => {
                out.push(bits([ipv4.is_some(), ipv6.is_some()]));
                teid.encode_value(out);
                put_some(ipv4, out);
                put_some(ipv6, out);
            }
            Self::Choose { ipv4, ipv6, id } => {
                out.push(bits([*ipv4, *ipv6, true, id.is_some()]));
                put_some(id, out);
            }
        }
    }
}

/// UE IP Address (clause 8.2.62).
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub struct UeIpAddress {
    /// The IPv4 address. It is absent with `choose_ipv4`.
    pub ipv4: Option<Ipv4Addr>,
    /// The IPv6 prefix. It is absent with `choose_ipv6`.
    pub ipv6: Option<Ipv6Addr>,
    /// S/D: the address is the packet's destination. SD-Core never sets it.
    pub destination: bool,
    /// CHV4: the UPF is to allocate an IPv4 address.
    pub choose_ipv4: bool,
    /// CHV6: the UPF is to allocate an IPv6 prefix.
    pub choose_ipv6: bool,
    /// By how many bits a delegated prefix is shorter than /64.
    pub delegation_bits: Option<u8>,
    /// The IPv6 prefix length, when it is not 64.
    pub prefix_length: Option<u8>,
}

impl UeIpAddress {
    /// One address, as the packet's source or destination.
    pub fn new(address: IpAddr, destination: bool) -> Self {
        let (ipv4, ipv6) = families(address);
        Self { ipv4, ipv6, destination, ..Self::default() }
    }

    /// The length of the IPv6 prefix, whichever way it was given. `None` if it is out of range.
    pub fn ipv6_prefix_length(&self) -> Option<u8> {
        match self.prefix_length {
            Some(length) => (length <= 128).then_some(length),
            None => 64u8.checked_sub(self.delegation_bits.unwrap_or(0)),
        }
    }
}

impl Value for UeIpAddress {
    fn decode_value(bytes: &[u8]) -> Result<Self> {
        let mut r = Reader(bytes);
        let [v6, v4, destination, delegated, choose_ipv4, choose_ipv6, has_length, _] = r.bits()?;
        // Some peers set V4 beside CHV4, with or without a placeholder address. Only the length tells.
        let full = 4 * usize::from(v4) + 16 * usize::from(v6) + usize::from(delegated) + usize::from(has_length);
        let placeholders = r.0.len() >= full;
        Ok(Self {
            ipv4: r.get_if(v4 && (placeholders || !choose_ipv4))?.filter(|_| !choose_ipv4),
            ipv6: r.get_if(v6 && (placeholders || !choose_ipv6))?.filter(|_| !choose_ipv6),
            destination,
            choose_ipv4,
            choose_ipv6,
            delegation_bits: r.get_if(delegated)?,
            prefix_length: r.get_if(has_length)?,
        })
    }

    fn encode_value(&self, out: &mut Vec<u8>) {
        out.push(bits([
            self.ipv6.is_some(),
            self.ipv4.is_some(),
            self.destination,
            self.delegation_bits.is_some(),
            self.choose_ipv4,
            self.choose_ipv6,
            self.prefix_length.is_some(),
        ]));
        put_some(&self.ipv4, out);
        put_some(&self.ipv6, out);
        put_some(&self.delegation_bits, out);
        put_some(&self.prefix_length, out);
    }
}

/// Outer Header Creation (clause 8.2.56). The description decides which fields are on the wire.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct OuterHeaderCreation {
    /// The headers to add. With both families set, the UPF picks one.
    pub description: CreatedHeader,
    /// The peer's TEID, for GTP-U.
    pub teid: Teid,
    /// The peer's IPv4 address.
    pub ipv4: Option<Ipv4Addr>,
    /// The peer's IPv6 address.
    pub ipv6: Option<Ipv6Addr>,
    /// The peer's port, for plain UDP.
    pub port: u16,
    /// The customer VLAN tag.
    pub c_tag: Option<VlanTag>,
    /// The service VLAN tag.
    pub s_tag: Option<VlanTag>,
}

impl CreatedHeader {
    const GTPU: Self = Self::GTPU_UDP_IPV4.union(Self::GTPU_UDP_IPV6);

    /// Whether the TEID, IPv4 address, IPv6 address, port, C-TAG and S-TAG follow.
    fn fields(self) -> [bool; 6] {
        let v4 = Self::GTPU_UDP_IPV4 | Self::UDP_IPV4 | Self::IPV4;
        let v6 = Self::GTPU_UDP_IPV6 | Self::UDP_IPV6 | Self::IPV6;
        [Self::GTPU, v4, v6, Self::UDP_IPV4 | Self::UDP_IPV6, Self::C_TAG, Self::S_TAG].map(|any| self.intersects(any))
    }
}

impl OuterHeaderCreation {
    /// A GTP-U tunnel to `peer`.
    pub fn gtpu(teid: Teid, peer: IpAddr) -> Self {
        let (ipv4, ipv6) = families(peer);
        let description = if peer.is_ipv4() { CreatedHeader::GTPU_UDP_IPV4 } else { CreatedHeader::GTPU_UDP_IPV6 };
        Self { description, teid, ipv4, ipv6, ..Self::default() }
    }

    /// Whether it asks for a GTP-U tunnel.
    pub fn is_gtpu(&self) -> bool {
        self.description.intersects(CreatedHeader::GTPU)
    }
}

impl Value for OuterHeaderCreation {
    fn decode_value(bytes: &[u8]) -> Result<Self> {
        let mut r = Reader(bytes);
        let description: CreatedHeader = r.get()?;
        let [teid, v4, v6, port, c_tag, s_tag] = description.fields();
        Ok(Self {
            description,
            teid: r.get_if(teid)?.unwrap_or_default(),
            ipv4: r.get_if(v4)?,
            ipv6: r.get_if(v6)?,
            port: r.get_if(port)?.unwrap_or_default(),
            c_tag: c_tag.then(|| VlanTag::decode_value(r.take(3)?)).transpose()?,
            s_tag: s_tag.then(|| VlanTag::decode_value(r.take(3)?)).transpose()?,
        })
    }

    fn encode_value(&self, out: &mut Vec<u8>) {
        let [teid, v4, v6, port, c_tag, s_tag] = self.description.fields();
        self.description.encode_value(out);
        put_some(&teid.then_some(self.teid), out);
        put_some(&v4.then(|| self.ipv4.unwrap_or(Ipv4Addr::UNSPECIFIED)), out);
        put_some(&v6.then(|| self.ipv6.unwrap_or(Ipv6Addr::UNSPECIFIED)), out);
        put_some(&port.then_some(self.port), out);
        put_some(&c_tag.then(|| self.c_tag.unwrap_or_default()), out);
        put_some(&s_tag.then(|| self.s_tag.unwrap_or_default()), out);
    }
}

/// A node's addresses: CP PFCP Entity IP Address and Alternative SMF IP Address.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct NodeAddress {
    /// The IPv4 address.
    pub ipv4: Option<Ipv4Addr>,
    /// The IPv6 address.
    pub ipv6: Option<Ipv6Addr>,
}

impl Value for NodeAddress {
    fn decode_value(bytes: &[u8]) -> Result<Self> {
        let mut r = Reader(bytes);
        let [v6, v4, ..] = r.bits()?;
        Ok(Self { ipv4: r.get_if(v4)?, ipv6: r.get_if(v6)? })
    }

    fn encode_value(&self, out: &mut Vec<u8>) {
        out.push(bits([self.ipv6.is_some(), self.ipv4.is_some()]));
        put_some(&self.ipv4, out);
        put_some(&self.ipv6, out);
    }
}

/// Remote GTP-U Peer (clause 8.2.70).
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct RemoteGtpuPeer {
    /// The IPv4 address.
    pub ipv4: Option<Ipv4Addr>,
    /// The IPv6 address.
    pub ipv6: Option<Ipv6Addr>,
    /// The side on which the peer is.
    pub destination_interface: Option<DestinationInterface>,
    /// The network in which the peer is.
    pub network_instance: Option<NetworkInstance>,
}

impl From<IpAddr> for RemoteGtpuPeer {
    fn from(address: IpAddr) -> Self {
        let (ipv4, ipv6) = families(address);
        Self { ipv4, ipv6, ..Self::default() }
    }
}

impl Value for RemoteGtpuPeer {
    fn decode_value(bytes: &[u8]) -> Result<Self> {
        let mut r = Reader(bytes);
        let [v6, v4, interface, instance, ..] = r.bits()?;
        Ok(Self {
            ipv4: r.get_if(v4)?,
            ipv6: r.get_if(v6)?,
            destination_interface: r.sized_if(interface)?,
            network_instance: r.sized_if(instance)?,
        })
    }

    fn encode_value(&self, out: &mut Vec<u8>) {
        let Self { ipv4, ipv6, destination_interface, network_instance } = self;
        out.push(bits([ipv6.is_some(), ipv4.is_some(), destination_interface.is_some(), network_instance.is_some()]));
        put_some(ipv4, out);
        put_some(ipv6, out);
        if let Some(interface) = destination_interface {
            put_sized(out, |out| interface.encode_value(out));
        }
        if let Some(instance) = network_instance {
            put_sized(out, |out| instance.encode_value(out));
        }
    }
}

/// The node that allocated the identifiers in an [`FqCsid`].
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum CsidNode {
    /// Its address.
    Ip(IpAddr),
    /// MCC × 1000 + MNC in the top 20 bits, and an operator's number in the rest.
    Plmn(u32),
}

/// FQ-CSID (clause 8.2.46): the sets of sessions that fail together.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct FqCsid {
    /// The allocating node.
    pub node: CsidNode,
    /// The set identifiers, of which at most 15 are written.
    pub csids: Vec<u16>,
    /// The kind of node (0 MME, 1 SGW-C, 2 PGW-C or SMF, ...), which older releases leave out.
    pub node_type: Option<u8>,
}

impl Value for FqCsid {
    fn decode_value(bytes: &[u8]) -> Result<Self> {
        let mut r = Reader(bytes);
        let head: u8 = r.get()?;
        let node = match head >> 4 {
            0 => CsidNode::Ip(IpAddr::V4(r.get()?)),
            1 => CsidNode::Ip(IpAddr::V6(r.get()?)),
            2 => CsidNode::Plmn(r.get()?),
            _ => return Err(DecodeError::INCORRECT),
        };
        let csids = (0..head & 0x0f).map(|_| r.get()).collect::<Result<_>>()?;
        Ok(Self { node, csids, node_type: r.0.first().map(|octet| octet & 0x0f) })
    }

    fn encode_value(&self, out: &mut Vec<u8>) {
        let csids = &self.csids[..self.csids.len().min(15)];
        let (kind, node): (u8, &[u8]) = match self.node {
            CsidNode::Ip(IpAddr::V4(v4)) => (0, &v4.octets()),
            CsidNode::Ip(IpAddr::V6(v6)) => (1, &v6.octets()),
            CsidNode::Plmn(number) => (2, &number.to_be_bytes()),
        };
        out.push(kind << 4 | csids.len() as u8);
        out.extend_from_slice(node);
        csids.iter().for_each(|csid| csid.encode_value(out));
        put_some(&self.node_type, out);
    }
}
