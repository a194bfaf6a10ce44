//! IEs that count traffic.

use crate::Value;
use crate::codec::{Reader, Result, bits, put_some};

/// An IE that is one octet of presence flags and then the 64-bit counts that are present.
macro_rules! counts {
    ($($(#[$doc:meta])* $name:ident { $($(#[$note:meta])* $field:ident,)* })*) => {$(
        $(#[$doc])*
        #[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
        pub struct $name {
            $($(#[$note])* pub $field: Option<u64>,)*
        }

        impl Value for $name {
            fn decode_value(bytes: &[u8]) -> Result<Self> {
                let mut r = Reader(bytes);
                let [$($field,)* ..] = r.bits()?;
                Ok(Self { $($field: r.get_if($field)?,)* })
            }

            fn encode_value(&self, out: &mut Vec<u8>) {
                out.push(bits([$(self.$field.is_some(),)*]));
                $(put_some(&self.$field, out);)*
            }
        }
    )*};
}

counts! {
    /// A volume threshold or quota (clauses 8.2.13, 8.2.16, 8.2.50 and 8.2.86).
    Volume {
        /// Octets in both directions.
        total,
        /// Uplink octets.
        uplink,
        /// Downlink octets.
        downlink,
    }
    /// Volume Measurement (clause 8.2.44).
    VolumeMeasurement {
        /// Octets in both directions.
        total,
        /// Uplink octets.
        uplink,
        /// Downlink octets.
        downlink,
        /// Packets in both directions.
        total_packets,
        /// Uplink packets.
        uplink_packets,
        /// Downlink packets.
        downlink_packets,
    }
    /// Dropped DL Traffic Threshold (clause 8.2.49).
    DroppedDlTrafficThreshold {
        /// Dropped packets.
        packets,
        /// Dropped octets.
        bytes,
    }
}

/// Additional Usage Reports Information (clause 8.2.91).
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct AdditionalUsageReports {
    /// AURI: more reports follow, and their number is not known yet.
    pub more: bool,
    /// The 15-bit number of reports that follow in Session Report Requests.
    pub count: u16,
}

impl Value for AdditionalUsageReports {
    fn decode_value(bytes: &[u8]) -> Result<Self> {
        u16::decode_value(bytes).map(|word| Self { more: word >> 15 == 1, count: word & 0x7fff })
    }

    fn encode_value(&self, out: &mut Vec<u8>) {
        (u16::from(self.more) << 15 | self.count.min(0x7fff)).encode_value(out);
    }
}
