//! The core against simulated gNBs, UEs and a UPF, in simulated time, on the real encodings.

#![allow(clippy::unwrap_used, reason = "helpers of tests")]

mod decoded;
mod gnbs;
mod handover;
mod hostile;
mod idle;
mod qos;
mod registration;
mod sessions;
mod subscription;
mod upf;
mod upf_failure;
mod world;
