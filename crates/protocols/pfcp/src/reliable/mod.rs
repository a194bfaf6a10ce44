//! Reliable delivery (clause 6.4), with no socket and no clock: the caller moves the bytes and passes the time.
//!
//! A sender keeps its requests in [`Requests`] until they are answered or given up. A receiver keeps its answers in
//! a [`ResponseCache`], so that a retransmitted request is applied once. Both can be listed and refilled, to outlive
//! a restart.

mod blocks;
mod cache;
mod requests;

pub use cache::{CacheLimits, RequestKey, ResponseCache};
pub use requests::{Config, Event, Pending, Requests, SendError};
