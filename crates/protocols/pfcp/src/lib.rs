//! PFCP, the protocol of N4 and Sx (3GPP TS 29.244, Release 17), without sockets or clocks.
//!
//! - [`frames`] splits a datagram, and [`Frame::decode`] gives a typed [`Body`] or an error to answer with
//!   [`Frame::rejection`].
//! - [`MessageBody::encode_message`] appends a message to a buffer, and [`Ie::encode`] one grouped IE.
//! - [`flow`] parses SDF flow descriptions.
//! - [`reliable`] retransmits requests and answers duplicates.
//!
//! ```
//! use pfcp::{Body, HeartbeatRequest, Message, MessageBody, Seid, Timestamp};
//!
//! let request = HeartbeatRequest { recovery_time_stamp: Timestamp(7), ..Default::default() };
//! let mut wire = Vec::new();
//! request.encode_message(Seid(0), 1, &mut wire)?;
//! assert_eq!(Message::decode(&wire)?.body, Body::HeartbeatRequest(request));
//! # Ok::<(), Box<dyn std::error::Error>>(())
//! ```

#![forbid(unsafe_code)]

#[macro_use]
mod macros;

mod codec;
mod error;
pub mod flow;
mod frame;
mod ie;
pub mod ie_type;
mod message;
pub mod reliable;
mod skipped;

pub use codec::{Ie, Value};
pub use error::{DecodeError, TooLong};
pub use frame::{Frame, Header, frames};
pub use ie::*;
pub use message::*;
pub use skipped::Skipped;

/// The UDP port on which PFCP requests are received (clause 4.2.2).
pub const PORT: u16 = 8805;
