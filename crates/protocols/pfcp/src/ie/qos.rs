//! IEs that gate, limit and mark traffic.

use std::time::Duration;

use crate::codec::{Reader, Result, bits, put_some};
use crate::{Qfi, Value};

/// Gate Status (clause 8.2.7). The default is open both ways.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct GateStatus {
    /// Uplink packets are dropped.
    pub uplink_closed: bool,
    /// Downlink packets are dropped.
    pub downlink_closed: bool,
}

impl Value for GateStatus {
    fn decode_value(bytes: &[u8]) -> Result<Self> {
        // The values kept for future use, 2 and 3, mean closed.
        let octet = u8::decode_value(bytes)?;
        Ok(Self { uplink_closed: octet & 0x0c != 0, downlink_closed: octet & 0x03 != 0 })
    }

    fn encode_value(&self, out: &mut Vec<u8>) {
        out.push(bits([self.downlink_closed, false, self.uplink_closed]));
    }
}

/// MBR or GBR (clauses 8.2.8 and 8.2.9). A rate beyond 40 bits is written as the largest that fits.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct BitRate {
    /// The uplink rate, in kbit/s.
    pub uplink_kbps: u64,
    /// The downlink rate, in kbit/s.
    pub downlink_kbps: u64,
}

impl Value for BitRate {
    fn decode_value(bytes: &[u8]) -> Result<Self> {
        let mut r = Reader(bytes);
        let mut rate = || r.array().map(|[a, b, c, d, e]| u64::from_be_bytes([0, 0, 0, a, b, c, d, e]));
        Ok(Self { uplink_kbps: rate()?, downlink_kbps: rate()? })
    }

    fn encode_value(&self, out: &mut Vec<u8>) {
        for rate in [self.uplink_kbps, self.downlink_kbps] {
            out.extend_from_slice(&rate.min((1 << 40) - 1).to_be_bytes()[3..]);
        }
    }
}

enumerations! {
    /// The period of a [`PacketLimit`].
    TimeUnit & 0x07 { Minute = 0, SixMinutes = 1, Hour = 2, Day = 3, Week = 4 }
}

impl TimeUnit {
    /// Its length. A value with no definition is a minute.
    pub fn duration(self) -> Duration {
        Duration::from_secs(match self {
            Self::Minute | Self::Other(_) => 60,
            Self::SixMinutes => 360,
            Self::Hour => 3600,
            Self::Day => 86_400,
            Self::Week => 604_800,
        })
    }
}

/// So many packets in a period.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct PacketLimit {
    /// The period.
    pub unit: TimeUnit,
    /// The most packets in one period.
    pub packets: u16,
}

/// Packet Rate (clause 8.2.63).
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct PacketRate {
    /// The uplink limit.
    pub uplink: Option<PacketLimit>,
    /// The downlink limit.
    pub downlink: Option<PacketLimit>,
    /// The further uplink allowance for exception reports (APRC).
    pub additional_uplink: Option<PacketLimit>,
    /// The further downlink allowance for exception reports (APRC).
    pub additional_downlink: Option<PacketLimit>,
}

impl Value for PacketRate {
    fn decode_value(bytes: &[u8]) -> Result<Self> {
        let mut r = Reader(bytes);
        let [up, down, additional, ..] = r.bits()?;
        let mut limit = |present: bool| -> Result<_> {
            present
                .then(|| Ok(PacketLimit { unit: TimeUnit::decode_value(r.take(1)?)?, packets: r.get()? }))
                .transpose()
        };
        Ok(Self {
            uplink: limit(up)?,
            downlink: limit(down)?,
            additional_uplink: limit(up && additional)?,
            additional_downlink: limit(down && additional)?,
        })
    }

    fn encode_value(&self, out: &mut Vec<u8>) {
        let up = self.uplink.is_some();
        let down = self.downlink.is_some();
        let additional = self.additional_uplink.is_some() || self.additional_downlink.is_some();
        out.push(bits([up, down, additional]));
        let additional_uplink = (up && additional).then(|| self.additional_uplink.unwrap_or_default());
        let additional_downlink = (down && additional).then(|| self.additional_downlink.unwrap_or_default());
        for limit in [self.uplink, self.downlink, additional_uplink, additional_downlink].into_iter().flatten() {
            limit.unit.encode_value(out);
            limit.packets.encode_value(out);
        }
    }
}

/// A ToS or Traffic Class octet under a mask, as in Transport Level Marking (clause 8.2.12).
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct TrafficClass {
    /// The octet, with the DSCP in its top six bits.
    pub value: u8,
    /// The bits of `value` that count.
    pub mask: u8,
}

impl Value for TrafficClass {
    fn decode_value(bytes: &[u8]) -> Result<Self> {
        Value::decode_value(bytes).map(|[value, mask]: [u8; 2]| Self { value, mask })
    }

    fn encode_value(&self, out: &mut Vec<u8>) {
        out.extend([self.value, self.mask]);
    }
}

/// DL Flow Level Marking (clause 8.2.66).
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct DlFlowLevelMarking {
    /// The mark for the inner packet.
    pub traffic_class: Option<TrafficClass>,
    /// The Service Class Indicator's two octets (TS 29.281).
    pub service_class: Option<u16>,
}

impl Value for DlFlowLevelMarking {
    fn decode_value(bytes: &[u8]) -> Result<Self> {
        let mut r = Reader(bytes);
        let [traffic_class, service_class, ..] = r.bits()?;
        Ok(Self { traffic_class: r.get_if(traffic_class)?, service_class: r.get_if(service_class)? })
    }

    fn encode_value(&self, out: &mut Vec<u8>) {
        out.push(bits([self.traffic_class.is_some(), self.service_class.is_some()]));
        put_some(&self.traffic_class, out);
        put_some(&self.service_class, out);
    }
}

/// Downlink Data Service Information (clause 8.2.27).
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct DownlinkDataServiceInformation {
    /// The Paging Policy Indication: the DSCP of the packet that arrived.
    pub paging_policy_indication: Option<u8>,
    /// The QoS flow of that packet.
    pub qfi: Option<Qfi>,
}

impl Value for DownlinkDataServiceInformation {
    fn decode_value(bytes: &[u8]) -> Result<Self> {
        let mut r = Reader(bytes);
        let [ppi, qfi, ..] = r.bits()?;
        Ok(Self { paging_policy_indication: r.get_if::<u8>(ppi)?.map(|dscp| dscp & 0x3f), qfi: r.get_if(qfi)? })
    }

    fn encode_value(&self, out: &mut Vec<u8>) {
        out.push(bits([self.paging_policy_indication.is_some(), self.qfi.is_some()]));
        put_some(&self.paging_policy_indication.map(|dscp| dscp & 0x3f), out);
        put_some(&self.qfi, out);
    }
}
