//! Namf_Communication (TS 29.518 5.2).

pub(crate) mod client;
mod handover;
pub(crate) mod server;
pub(crate) mod ue_context;
