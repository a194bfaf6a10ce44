//! Nsmf_PDUSession (TS 29.502): between an AMF and an SMF, and between a V-SMF and an H-SMF.

pub(crate) mod client;
pub(crate) mod home_messages;
pub(crate) mod home_routed;
pub(crate) mod messages;
pub(crate) mod server;
