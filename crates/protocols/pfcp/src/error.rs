//! Why bytes are not a message, or a message cannot become bytes.

use crate::Cause;

/// A fault in received bytes, classed as in clause 7.6.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum DecodeError {
    /// There is no whole header, so nothing can be answered.
    #[error("too short for a PFCP header")]
    TooShort,
    /// The version is not 1.
    #[error("PFCP version {0} is not supported")]
    Version(u8),
    /// The message type is not one that this crate knows.
    #[error("unknown message type {0}")]
    UnknownMessage(u8),
    /// The header's length disagrees with the datagram or with the IEs.
    #[error("the message length disagrees with its contents")]
    MessageLength,
    /// A mandatory IE of this type is absent.
    #[error("mandatory IE {0} is missing")]
    MissingIe(u16),
    /// An IE of this type overruns its container or is too short for its fields.
    #[error("IE {0} has an invalid length")]
    IeLength(u16),
    /// An IE of this type holds a value that has no meaning.
    #[error("IE {0} is incorrect")]
    IncorrectIe(u16),
}

impl DecodeError {
    // A value does not know its IE type. Its container replaces the reserved type 0 through `within`.
    pub(crate) const SHORT: Self = Self::IeLength(0);
    pub(crate) const INCORRECT: Self = Self::IncorrectIe(0);

    pub(crate) fn within(self, ie_type: u16) -> Self {
        match self {
            Self::SHORT => Self::IeLength(ie_type),
            Self::INCORRECT => Self::IncorrectIe(ie_type),
            inner => inner,
        }
    }

    /// The Cause of the rejection.
    pub fn cause(self) -> Cause {
        match self {
            Self::TooShort | Self::MessageLength | Self::IeLength(_) => Cause::InvalidLength,
            Self::Version(_) | Self::UnknownMessage(_) => Cause::ServiceNotSupported,
            Self::MissingIe(_) => Cause::MandatoryIeMissing,
            Self::IncorrectIe(_) => Cause::MandatoryIeIncorrect,
        }
    }

    /// The Offending IE of the rejection: the innermost IE at fault.
    pub fn offending_ie(self) -> Option<u16> {
        match self {
            Self::MissingIe(ie_type) | Self::IeLength(ie_type) | Self::IncorrectIe(ie_type) => Some(ie_type),
            _ => None,
        }
    }
}

/// The message or IE does not fit its 16-bit length field. Nothing was written.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[error("longer than the 65,535 octets that PFCP can carry")]
pub struct TooLong;
