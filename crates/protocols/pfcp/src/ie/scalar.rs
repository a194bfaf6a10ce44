//! Identifiers and enumerations.

use crate::codec::{Reader, Result};
use crate::{DecodeError, Value};

numbers! {
    /// Session Endpoint Identifier.
    Seid(u64);
    /// GTP-U Tunnel Endpoint Identifier.
    Teid(u32);
    /// QoS Flow Identifier.
    Qfi(u8, 0x3f);
    /// Paging Policy Indicator.
    Ppi(u8, 0x07);
    /// Packet Detection Rule ID.
    PdrId(u16);
    /// Forwarding Action Rule ID. The top bit marks a rule that is predefined in the UPF.
    FarId(u32);
    /// QoS Enforcement Rule ID. The top bit marks a rule that is predefined in the UPF.
    QerId(u32);
    /// Usage Reporting Rule ID. The top bit marks a rule that is predefined in the UPF.
    UrrId(u32);
    /// Buffering Action Rule ID.
    BarId(u8);
}

enumerations! {
    /// Cause (clause 8.2.1).
    Cause & 0xff {
        Accepted = 1, MoreUsageReportToSend = 2, PartiallyAccepted = 3, Rejected = 64, SessionContextNotFound = 65,
        MandatoryIeMissing = 66, ConditionalIeMissing = 67, InvalidLength = 68, MandatoryIeIncorrect = 69,
        InvalidForwardingPolicy = 70, InvalidFTeidAllocationOption = 71, NoEstablishedAssociation = 72,
        RuleCreationFailure = 73, EntityInCongestion = 74, NoResourcesAvailable = 75, ServiceNotSupported = 76,
        SystemFailure = 77, RedirectionRequested = 78, AllDynamicAddressesOccupied = 79, UnknownPredefinedRule = 80,
        UnknownApplicationId = 81,
    }
    /// Source Interface (clause 8.2.2).
    SourceInterface & 0x0f { Access = 0, Core = 1, N6Lan = 2, CpFunction = 3, VnInternal = 4 }
    /// Destination Interface (clause 8.2.24).
    DestinationInterface & 0x0f { Access = 0, Core = 1, N6Lan = 2, CpFunction = 3, LiFunction = 4, VnInternal = 5 }
    /// 3GPP Interface Type (clause 8.2.118).
    InterfaceType & 0x3f {
        S1U = 0, S5S8U = 1, S4U = 2, S11U = 3, S12 = 4, GnGpU = 5, S2aU = 6, S2bU = 7, EnbDownlinkForwarding = 8,
        EnbUplinkForwarding = 9, SgwUpfDownlinkForwarding = 10, N3 = 11, N3TrustedNon3gpp = 12,
        N3UntrustedNon3gpp = 13, N3Forwarding = 14, N9 = 15, Sgi = 16, N6 = 17, N19 = 18, S8U = 19, GpU = 20,
        N9Roaming = 21,
    }
    /// PDN Type (clause 8.2.79).
    PdnType & 0x07 { Ipv4 = 1, Ipv6 = 2, Ipv4v6 = 3, NonIp = 4, Ethernet = 5 }
    /// The description in an [`OuterHeaderRemoval`].
    RemovedHeader & 0xff {
        GtpuUdpIpv4 = 0, GtpuUdpIpv6 = 1, UdpIpv4 = 2, UdpIpv6 = 3, Ipv4 = 4, Ipv6 = 5, GtpuUdpIp = 6, STag = 7,
        STagAndCTag = 8,
    }
}

impl Cause {
    /// Whether this is one of the acceptance causes, 1 to 63.
    pub fn is_accepted(self) -> bool {
        (1..64).contains(&u8::from(self))
    }
}

/// Outer Header Removal (clause 8.2.64).
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct OuterHeaderRemoval {
    /// The headers to remove.
    pub header: RemovedHeader,
    /// Whether the PDU Session Container is deleted, and not carried over to the next tunnel.
    pub delete_pdu_session_container: bool,
}

impl From<RemovedHeader> for OuterHeaderRemoval {
    fn from(header: RemovedHeader) -> Self {
        Self { header, delete_pdu_session_container: false }
    }
}

impl Value for OuterHeaderRemoval {
    fn decode_value(bytes: &[u8]) -> Result<Self> {
        let delete_pdu_session_container = bytes.get(1).is_some_and(|octet| octet & 1 == 1);
        Ok(Self { header: RemovedHeader::decode_value(bytes)?, delete_pdu_session_container })
    }

    fn encode_value(&self, out: &mut Vec<u8>) {
        self.header.encode_value(out);
        out.extend(self.delete_pdu_session_container.then_some(1));
    }
}

/// S-NSSAI (clause 8.2.176).
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Snssai {
    /// Slice/Service Type.
    pub sst: u8,
    /// The 24-bit Slice Differentiator. `None` travels as `0xffffff`.
    pub sd: Option<u32>,
}

impl Snssai {
    const NO_SD: u32 = 0xff_ffff;
}

impl Value for Snssai {
    fn decode_value(bytes: &[u8]) -> Result<Self> {
        if let [sst] = *bytes {
            return Ok(Self { sst, sd: None });
        }
        let word = u32::decode_value(bytes)?;
        Ok(Self { sst: (word >> 24) as u8, sd: Some(word & Self::NO_SD).filter(|&sd| sd != Self::NO_SD) })
    }

    fn encode_value(&self, out: &mut Vec<u8>) {
        (u32::from(self.sst) << 24 | self.sd.unwrap_or(Self::NO_SD) & Self::NO_SD).encode_value(out);
    }
}

/// `SST` or `SST-SD`, with the SD in hexadecimal (TS 29.571).
impl std::fmt::Display for Snssai {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(f, "{}", self.sst)?;
        self.sd.map_or(Ok(()), |sd| write!(f, "-{sd:06x}"))
    }
}

/// Failed Rule ID (clause 8.2.80).
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum FailedRuleId {
    /// A Packet Detection Rule.
    Pdr(PdrId),
    /// A Forwarding Action Rule.
    Far(FarId),
    /// A QoS Enforcement Rule.
    Qer(QerId),
    /// A Usage Reporting Rule.
    Urr(UrrId),
    /// A Buffering Action Rule.
    Bar(BarId),
    /// A Multi-Access Rule.
    Mar(u16),
    /// A Session Reporting Rule.
    Srr(u8),
}

impl Value for FailedRuleId {
    fn decode_value(bytes: &[u8]) -> Result<Self> {
        let mut r = Reader(bytes);
        match r.get::<u8>()? & 0x1f {
            0 => r.get().map(Self::Pdr),
            1 => r.get().map(Self::Far),
            2 => r.get().map(Self::Qer),
            3 => r.get().map(Self::Urr),
            4 => r.get().map(Self::Bar),
            5 => r.get().map(Self::Mar),
            6 => r.get().map(Self::Srr),
            _ => Err(DecodeError::INCORRECT),
        }
    }

    fn encode_value(&self, out: &mut Vec<u8>) {
        fn put(kind: u8, id: impl Value, out: &mut Vec<u8>) {
            out.push(kind);
            id.encode_value(out);
        }
        match *self {
            Self::Pdr(id) => put(0, id, out),
            Self::Far(id) => put(1, id, out),
            Self::Qer(id) => put(2, id, out),
            Self::Urr(id) => put(3, id, out),
            Self::Bar(id) => put(4, id, out),
            Self::Mar(id) => put(5, id, out),
            Self::Srr(id) => put(6, id, out),
        }
    }
}

/// DL Buffering Suggested Packet Count (clause 8.2.30), which takes one or two octets.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct PacketCount(pub u16);

impl Value for PacketCount {
    fn decode_value(bytes: &[u8]) -> Result<Self> {
        match *bytes {
            [count] => Ok(Self(count.into())),
            _ => u16::decode_value(bytes).map(Self),
        }
    }

    fn encode_value(&self, out: &mut Vec<u8>) {
        match u8::try_from(self.0) {
            Ok(count) => out.push(count),
            Err(_) => self.0.encode_value(out),
        }
    }
}
