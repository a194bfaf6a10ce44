//! GTP-U (TS 29.281): its numbers, which the XDP program shares, and the messages of the user-space tunnel ends.
#![cfg_attr(not(feature = "messages"), no_std)]

#[cfg(feature = "messages")]
mod message;
mod numbers;

#[cfg(feature = "messages")]
pub use message::{Container, Message, data, echo_request, end_marker, error_indication, supported_extensions};
pub use numbers::*;
