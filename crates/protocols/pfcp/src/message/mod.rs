//! Whole messages: their types, bodies and encoding.

mod node;
mod session;

pub use node::*;
pub use session::*;

use crate::codec::{check_length, put_sized};
use crate::{Cause, DecodeError, Frame, NodeId, Seid, Timestamp, TooLong, Value};

/// Something that can be sent as a message: each message's struct, and [`Body`].
pub trait MessageBody {
    /// The type for the header.
    fn message_type(&self) -> MessageType;

    /// Appends the IEs alone.
    fn encode_ies(&self, out: &mut Vec<u8>);

    /// Appends header and IEs. `seid` is the receiver's, and is left out of node messages.
    fn encode_message(&self, seid: Seid, sequence: u32, out: &mut Vec<u8>) -> Result<(), TooLong> {
        let start = out.len();
        let message_type = self.message_type();
        out.extend_from_slice(&[0x20 | u8::from(message_type.is_session()), message_type.into()]);
        put_sized(out, |out| {
            if message_type.is_session() {
                seid.encode_value(out);
            }
            (sequence << 8).encode_value(out);
            self.encode_ies(out);
        });
        check_length(out, start)
    }
}

macro_rules! messages {
    ($($name:ident = $number:literal,)*) => {
        enumerations! {
            /// Message type (clause 7.3).
            MessageType & 0xff { $($name = $number,)* }
        }

        /// The IEs of any message.
        #[derive(Clone, Debug, PartialEq, Eq)]
        #[allow(clippy::large_enum_variant, reason = "a body is short-lived, and a box would cost an allocation")]
        pub enum Body {
            $(#[doc = concat!("Message type ", $number, ".")] $name($name),)*
        }

        impl Body {
            pub(crate) fn decode(message_type: MessageType, ies: &[u8]) -> Result<Self, DecodeError> {
                match message_type {
                    $(MessageType::$name => $name::decode_value(ies).map(Self::$name),)*
                    MessageType::Other(number) => Err(DecodeError::UnknownMessage(number)),
                }
            }
        }

        impl MessageBody for Body {
            fn message_type(&self) -> MessageType {
                match self {
                    $(Self::$name(_) => MessageType::$name,)*
                }
            }

            fn encode_ies(&self, out: &mut Vec<u8>) {
                match self {
                    $(Self::$name(body) => body.encode_value(out),)*
                }
            }
        }

        $(
            impl MessageBody for $name {
                fn message_type(&self) -> MessageType {
                    MessageType::$name
                }

                fn encode_ies(&self, out: &mut Vec<u8>) {
                    self.encode_value(out);
                }
            }

            impl From<$name> for Body {
                fn from(body: $name) -> Self {
                    Self::$name(body)
                }
            }
        )*
    };
}

messages! {
    HeartbeatRequest = 1,
    HeartbeatResponse = 2,
    PfdManagementRequest = 3,
    PfdManagementResponse = 4,
    AssociationSetupRequest = 5,
    AssociationSetupResponse = 6,
    AssociationUpdateRequest = 7,
    AssociationUpdateResponse = 8,
    AssociationReleaseRequest = 9,
    AssociationReleaseResponse = 10,
    VersionNotSupportedResponse = 11,
    NodeReportRequest = 12,
    NodeReportResponse = 13,
    SessionSetDeletionRequest = 14,
    SessionSetDeletionResponse = 15,
    SessionEstablishmentRequest = 50,
    SessionEstablishmentResponse = 51,
    SessionModificationRequest = 52,
    SessionModificationResponse = 53,
    SessionDeletionRequest = 54,
    SessionDeletionResponse = 55,
    SessionReportRequest = 56,
    SessionReportResponse = 57,
}

impl MessageType {
    /// Whether the header carries a SEID.
    pub fn is_session(self) -> bool {
        u8::from(self) >= 50
    }

    /// The type that answers this one, if it is a known request.
    pub fn response(self) -> Option<Self> {
        let number = u8::from(self);
        matches!(number, 1 | 3 | 5 | 7 | 9 | 12 | 14 | 50 | 52 | 54 | 56).then(|| Self::from(number + 1))
    }

    /// Whether this is a known request.
    pub fn is_request(self) -> bool {
        self.response().is_some()
    }
}

impl Body {
    /// The Cause, if this is a response that has one.
    pub fn cause(&self) -> Option<Cause> {
        match self {
            Self::PfdManagementResponse(PfdManagementResponse { cause, .. })
            | Self::AssociationSetupResponse(AssociationSetupResponse { cause, .. })
            | Self::AssociationUpdateResponse(AssociationUpdateResponse { cause, .. })
            | Self::AssociationReleaseResponse(AssociationReleaseResponse { cause, .. })
            | Self::NodeReportResponse(NodeReportResponse { cause, .. })
            | Self::SessionSetDeletionResponse(SessionSetDeletionResponse { cause, .. })
            | Self::SessionEstablishmentResponse(SessionEstablishmentResponse { cause, .. })
            | Self::SessionModificationResponse(SessionModificationResponse { cause, .. })
            | Self::SessionDeletionResponse(SessionDeletionResponse { cause, .. })
            | Self::SessionReportResponse(SessionReportResponse { cause, .. }) => Some(*cause),
            _ => None,
        }
    }

    /// The least response to `request` that gives `cause`, from the node `node_id` that started at `recovery`.
    ///
    /// A heartbeat has no Cause and gets its usual answer. What is not a request gets `None`.
    pub fn response_to(
        request: MessageType,
        cause: Cause,
        offending_ie: Option<u16>,
        node_id: &NodeId,
        recovery: Timestamp,
    ) -> Option<Self> {
        macro_rules! answer {
            ($name:ident $(, $field:ident: $value:expr)*) => {
                $name { cause, offending_ie, $($field: $value,)* ..Default::default() }.into()
            };
        }
        let id = node_id.clone();
        Some(match request {
            MessageType::HeartbeatRequest => {
                HeartbeatResponse { recovery_time_stamp: recovery, ..Default::default() }.into()
            }
            MessageType::PfdManagementRequest => answer!(PfdManagementResponse, node_id: Some(id)),
            MessageType::AssociationSetupRequest => {
                answer!(AssociationSetupResponse, node_id: id, recovery_time_stamp: recovery)
            }
            MessageType::AssociationUpdateRequest => answer!(AssociationUpdateResponse, node_id: id),
            MessageType::AssociationReleaseRequest => answer!(AssociationReleaseResponse, node_id: id),
            MessageType::NodeReportRequest => answer!(NodeReportResponse, node_id: id),
            MessageType::SessionSetDeletionRequest => answer!(SessionSetDeletionResponse, node_id: id),
            MessageType::SessionEstablishmentRequest => answer!(SessionEstablishmentResponse, node_id: id),
            MessageType::SessionModificationRequest => answer!(SessionModificationResponse),
            MessageType::SessionDeletionRequest => answer!(SessionDeletionResponse),
            MessageType::SessionReportRequest => answer!(SessionReportResponse),
            _ => return None,
        })
    }
}

/// A body with the header fields that address it.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Message {
    /// The receiver's SEID, or zero where there is none.
    pub seid: Seid,
    /// The 24-bit sequence number.
    pub sequence: u32,
    /// The IEs.
    pub body: Body,
}

impl Message {
    /// Decodes the first message of a datagram. A receiver that answers faults uses [`frames`](crate::frames).
    pub fn decode(datagram: &[u8]) -> Result<Self, DecodeError> {
        let frame = Frame::parse(datagram)?;
        Ok(Self { seid: frame.header.seid, sequence: frame.header.sequence, body: frame.decode()? })
    }

    /// Appends the message to `out`.
    pub fn encode(&self, out: &mut Vec<u8>) -> Result<(), TooLong> {
        self.body.encode_message(self.seid, self.sequence, out)
    }

    /// The message as a datagram.
    pub fn to_bytes(&self) -> Result<Vec<u8>, TooLong> {
        let mut out = Vec::new();
        self.encode(&mut out).map(|()| out)
    }
}
