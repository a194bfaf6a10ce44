//! The crate seen from outside: against Wireshark, hand-written bytes, random bytes and a lossy network.

#![allow(clippy::unwrap_used, reason = "test helpers fail by panicking")]

/// A struct with some fields given and the rest at their defaults.
macro_rules! new {
    ($name:ident { $($field:ident: $value:expr),* $(,)? }) => {
        $name { $($field: $value,)* ..Default::default() }
    };
}

mod faults;
mod flow;
mod interop;
mod properties;
mod reliable;
mod samples;
mod wire;
mod wireshark;
