//! The `bpf` system call, and the few small programs that stand beside the UPF's in a measurement.

mod asm;
pub mod programs;
pub mod replay;
mod sys;

pub use sys::{Flavour, Map, Program, Run};
