//! The message header (clause 7.2.2), and datagrams that bundle several messages (clause 6.5).

use crate::codec::{Reader, Tlvs};
use crate::{
    Body, DecodeError, FSeid, MessageType, NodeId, Seid, Timestamp, Value, VersionNotSupportedResponse, ie_type,
};

const VERSION: u8 = 1;
const HAS_SEID: u8 = 0x01;
const HAS_PRIORITY: u8 = 0x02;
const FOLLOW_ON: u8 = 0x04;

/// The header of a received message.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Header {
    /// The protocol version. With any but 1, the other fields are a guess.
    pub version: u8,
    /// What the message is.
    pub message_type: MessageType,
    /// The receiver's SEID, or zero where there is none.
    pub seid: Seid,
    /// The 24-bit sequence number.
    pub sequence: u32,
    /// The message priority, 0 being the highest.
    pub priority: Option<u8>,
}

/// One received message with a readable header, whatever state its IEs are in.
#[derive(Clone, Copy, Debug)]
pub struct Frame<'a> {
    /// The header.
    pub header: Header,
    bytes: &'a [u8],
    ies: &'a [u8],
    length_agrees: bool,
}

/// The messages of a datagram. What is too short for a header is discarded (clause 7.6.3).
pub fn frames(mut datagram: &[u8]) -> impl Iterator<Item = Frame<'_>> {
    std::iter::from_fn(move || {
        let frame = Frame::parse(datagram).ok()?;
        datagram = &datagram[frame.bytes.len()..];
        Some(frame)
    })
}

impl<'a> Frame<'a> {
    /// Reads the header of the first message. The only error is [`DecodeError::TooShort`].
    pub fn parse(datagram: &'a [u8]) -> Result<Self, DecodeError> {
        Self::read(datagram).map_err(|_| DecodeError::TooShort)
    }

    fn read(datagram: &'a [u8]) -> Result<Self, DecodeError> {
        let mut r = Reader(datagram);
        let [flags, message_type] = r.array()?;
        let length = usize::from(r.get::<u16>()?) + 4;
        let seid = r.get_if(flags & HAS_SEID != 0)?.unwrap_or_default();
        let word: u32 = r.get()?;
        let header = Header {
            version: flags >> 5,
            message_type: message_type.into(),
            seid,
            sequence: word >> 8,
            priority: (flags & HAS_PRIORITY != 0).then_some(word as u8 >> 4),
        };
        let start = datagram.len() - r.0.len();
        let bundled = header.version == VERSION && flags & FOLLOW_ON != 0;
        let length_agrees = length == datagram.len() || bundled && (start..datagram.len()).contains(&length);
        let bytes = if length_agrees { &datagram[..length] } else { datagram };
        Ok(Self { header, bytes, ies: &bytes[start..], length_agrees })
    }

    /// The whole message as it arrived.
    pub fn bytes(&self) -> &'a [u8] {
        self.bytes
    }

    /// Decodes the IEs.
    pub fn decode(&self) -> Result<Body, DecodeError> {
        if self.header.version != VERSION {
            return Err(DecodeError::Version(self.header.version));
        }
        if !self.length_agrees {
            return Err(DecodeError::MessageLength);
        }
        Body::decode(self.header.message_type, self.ies)
            .map_err(|error| if error == DecodeError::SHORT { DecodeError::MessageLength } else { error })
    }

    /// The sender's F-SEID, if it can be read. Its SEID addresses the rejection of a broken establishment.
    pub fn f_seid(&self) -> Option<FSeid> {
        FSeid::decode_value(self.find(&[ie_type::F_SEID])?).ok()
    }

    /// The contents of an IE as they were sent. `path` lists its type after those of the groups around it, and at each
    /// depth the first IE of that type counts.
    pub fn find(&self, path: &[u16]) -> Option<&'a [u8]> {
        path.iter()
            .try_fold(self.ies, |group, &wanted| Some(Tlvs(group).flatten().find(|&(found, _)| found == wanted)?.1))
    }

    /// What to answer when [`decode`](Self::decode) gave `error`, or `None` if the message is to be discarded.
    pub fn rejection(&self, error: DecodeError, node_id: &NodeId, recovery: Timestamp) -> Option<Body> {
        let message_type = self.header.message_type;
        match error {
            // Two nodes must not refuse each other's refusals for ever.
            DecodeError::Version(_) if message_type == MessageType::VersionNotSupportedResponse => None,
            DecodeError::Version(_) => Some(VersionNotSupportedResponse::default().into()),
            _ => Body::response_to(message_type, error.cause(), error.offending_ie(), node_id, recovery),
        }
    }
}

/// Overwrites the sequence number of an encoded message. It returns false if there is no whole header.
pub(crate) fn set_sequence(message: &mut [u8], sequence: u32) -> bool {
    let at = if message.first().is_some_and(|flags| flags & HAS_SEID != 0) { 12 } else { 4 };
    message.get_mut(at..at + 4).map(|word| word[..3].copy_from_slice(&sequence.to_be_bytes()[1..])).is_some()
}
