//! The procedures of TS 29.244, clause 6. Each request applies wholly or not at all.

pub mod association;
pub mod deletion;
pub mod downlink_data;
pub mod establishment;
pub mod modification;
pub mod node_report;
pub mod pfd_management;
pub mod session_report;
