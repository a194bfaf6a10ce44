//! The port, the message types (table 6.1-1), the header's flags and the extension headers' types.

/// The UDP port.
pub const PORT: u16 = 2152;

/// The type of a message that asks whether a peer is alive.
pub const ECHO_REQUEST: u8 = 1;
/// The type of its answer.
pub const ECHO_RESPONSE: u8 = 2;
/// The type of a message that says that its sender has no such tunnel.
pub const ERROR_INDICATION: u8 = 26;
/// The type of a Supported Extension Headers Notification.
pub const SUPPORTED_EXTENSIONS: u8 = 31;
/// The type of the last message of a tunnel.
pub const END_MARKER: u8 = 254;
/// The type of a message that carries a user's packet.
pub const G_PDU: u8 = 255;

/// The header's first octet (clause 5.1).
pub mod flags {
    /// The bits of the version and the protocol type.
    pub const VERSION_MASK: u8 = 0xf0;
    /// Version 1 of GTP, with no optional fields.
    pub const PLAIN: u8 = 0x30;
    /// An extension header follows.
    pub const HAS_EXTENSION: u8 = 4;
    /// The sequence number counts.
    pub const HAS_SEQUENCE: u8 = 2;
    /// The N-PDU number counts.
    pub const HAS_N_PDU: u8 = 1;
    /// With any of these, the header has all four optional octets.
    pub const OPTIONAL: u8 = HAS_EXTENSION | HAS_SEQUENCE | HAS_N_PDU;
}

/// The types of extension headers (figure 5.2.1-3).
pub mod extension {
    /// No more follow.
    pub const NONE: u8 = 0;
    /// Long PDCP PDU Number.
    pub const LONG_PDCP_NUMBER: u8 = 0x03;
    /// Service Class Indicator.
    pub const SERVICE_CLASS: u8 = 0x20;
    /// The source port of the G-PDU that an Error Indication answers.
    pub const UDP_PORT: u8 = 0x40;
    /// RAN Container.
    pub const RAN_CONTAINER: u8 = 0x81;
    /// Long PDCP PDU Number, as releases before 15 number it.
    pub const OLD_LONG_PDCP_NUMBER: u8 = 0x82;
    /// Xw RAN Container.
    pub const XW_RAN_CONTAINER: u8 = 0x83;
    /// NR RAN Container.
    pub const NR_RAN_CONTAINER: u8 = 0x84;
    /// PDU Session Container.
    pub const SESSION_CONTAINER: u8 = 0x85;
    /// PDCP PDU Number.
    pub const PDCP_NUMBER: u8 = 0xc0;
    /// The bit of a type that says that a tunnel's end must understand it.
    pub const COMPREHENSION_REQUIRED: u8 = 0x80;
}

/// The PDU Session Container (TS 38.415, 5.5.2).
pub mod container {
    /// Its first octet towards the UE.
    pub const DOWNLINK: u8 = 0x00;
    /// Its first octet from the UE.
    pub const UPLINK: u8 = 0x10;
    /// The bits of the second octet that hold the QFI.
    pub const QFI_MASK: u8 = 0x3f;
    /// Reflective QoS is on, in the second octet of downlink.
    pub const RQI: u8 = 0x40;
    /// A Paging Policy Indicator follows, in the second octet of downlink.
    pub const HAS_PPI: u8 = 0x80;
}
