//! The core against simulated gNBs, UEs and a UPF, in simulated time, on the real encodings.

#![allow(clippy::unwrap_used, reason = "helpers of tests")]

mod admission;
mod amfs;
mod anchors;
mod cluster;
mod decoded;
mod events;
mod faults;
mod gnbs;
mod handover;
mod hostile;
mod idle;
mod influence;
mod paths;
mod plane;
mod qos;
mod registration;
mod roaming;
mod services;
mod sessions;
mod slices;
mod subscription;
mod upf;
mod upf_failure;
mod world;
