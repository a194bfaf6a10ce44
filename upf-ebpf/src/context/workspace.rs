//! The memory that the program has on each CPU.

use upf_tables::action::Action;
use upf_tables::hop::Hop;
use upf_tables::lane::Binding;
use upf_tables::records::Exception;
use upf_tables::row::{ROW_BYTES, Row};
use upf_tables::{Address, MAX_FRAME};

use super::facts::Facts;
use crate::maps;

/// A frame and its header, ready for a ring.
#[repr(C)]
pub struct Record {
    pub header: Exception,
    /// With room for what the verifier fears that a checksum's last blocks might read.
    pub frame: [u8; MAX_FRAME + 128],
}

/// `struct bpf_fib_lookup`, without its unions.
#[repr(C, align(8))]
pub struct FibQuery {
    pub family: u8,
    pub protocol: u8,
    pub ports: [u16; 2],
    /// The packet's length going in; the MTU coming out, if it is too long.
    pub len: u16,
    pub ifindex: u32,
    pub tos: u32,
    pub source: Address,
    /// The neighbour, coming out.
    pub destination: Address,
    pub table: u32,
    pub source_mac: [u16; 3],
    pub destination_mac: [u16; 3],
}

/// The general path's memory on one CPU. Linux 6.1 allows too little stack for it.
#[repr(C)]
pub struct Scratch {
    pub(super) facts: Facts,
    pub(super) binding: Binding,
    pub(super) action: Action,
    pub hop: Hop,
    /// The destination to look up; afterwards, the neighbour.
    pub neighbour: Address,
    /// The hold that keeps the packets for that destination in order.
    pub hold: u32,
    pub query: FibQuery,
    /// The place of a walk over options.
    pub option_at: u32,
    /// Causes of errors that were handed over in the jiffy `errors_at`.
    pub errors: u32,
    pub errors_at: u32,
    /// Where the last free buffer was found.
    pub pool_hint: u32,
    pub trace_len: u32,
    pub record: Record,
    pub trace: Record,
}

/// A CPU's row as the program sees it.
#[repr(C)]
pub struct Workspace {
    pub row: Row,
    /// The policies of the tuned path's last plain packet and last G-PDU.
    pub(super) last_policies: [u32; 2],
    pub scratch: Scratch,
}

const _: () = assert!(size_of::<Workspace>() <= ROW_BYTES);

impl Workspace {
    /// The workspace in this row.
    #[inline(always)]
    pub fn get(row: u32) -> Option<&'static mut Self> {
        // SAFETY: a row is used by one run at a time; the agent only replaces whole words of its settings.
        maps::ROWS.get_ptr_mut(row).map(|row| unsafe { &mut *row.cast() })
    }
}
