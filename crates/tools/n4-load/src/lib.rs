//! `smf-lite load`: installs many sessions on any UPF over N4, measures that, and exports traffic for them.
//!
//! [`Args`] and [`run`] are the command. The benchmark uses the parts: a [`Plan`] of sessions, the [`Client`] that
//! installs them, and the [`Traffic`] that they carry.

mod client;
mod command;
pub mod export;
mod link;
mod plan;
mod progress;
mod report;
mod socket;
mod traffic;

pub use client::Client;
pub use command::{Args, run};
pub use link::Pace;
pub use plan::{Plan, Session};
pub use report::{Latency, Report};
pub use traffic::{Direction, FrameSize, Mac, Macs, Traffic, checksum};
