//! Nudm_SubscriberDataManagement (TS 29.503 5.2).

pub(crate) mod client;
pub(crate) mod server;
pub(crate) mod sor;

/// The DNN that stands for all.
const WILDCARD: &str = "*";
