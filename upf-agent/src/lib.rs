//! Upfront's user plane function: it terminates PFCP and programs the XDP data plane.
//!
//! A request flows one way: bytes, a typed message, a validated session, compiled rules, one atomic publish. One
//! thread does all of that and serves the exception queues, each within a budget. See `docs/architecture.md`.

#[macro_use]
mod logging;

mod agent;
mod api;
mod catalog;
pub mod cli;
mod clock;
mod compile;
pub mod config;
mod datapath;
pub mod journal;
mod metrics;
mod net;
mod session;
