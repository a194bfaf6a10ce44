//! A small 5G core, in one process or several: AMF, SMF, AUSF, UDM, PCF, NSSF, NSACF, NRF, NEF and 5G-EIR.
//!
//! [`Core`] holds every network function and has no sockets and no clock: [`Input`]s and the time go in, [`Output`]s
//! come out. The functions know each other only through the traits of the `services` module. [`cli`] puts a tokio
//! shell around it.

mod amf;
mod ausf;
mod catalog;
pub mod cli;
pub mod config;
mod core;
mod eir;
mod metrics;
mod nef;
mod nsacf;
mod nssf;
mod pcf;
mod runtime;
mod sba;
mod seats;
mod services;
mod shell;
mod smf;
mod text;
pub mod udm;
pub mod view;
mod wiring;

pub use crate::catalog::SliceOrder;
pub use crate::core::{Command, Core, Input, Link, Output};
