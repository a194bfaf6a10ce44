//! The heap: one mapped array that holds sessions, rules, counters, the index and buffered packets.

pub use crate::buffer::{BUFFER_UNITS, Buffered, MAX_POOL_WORDS, Pool, Queue};
pub use crate::hop::HOLDS;
pub use crate::layout::{Ref, UNIT};
use crate::plain;

/// Units that start in one element of the array.
pub const CHUNK_UNITS: u32 = 1 << 16;
/// The largest object. Each element ends in this much slack, so one lookup reaches a whole object.
pub const WINDOW: usize = 32 * 1024;
/// Bytes in one element of the array. The verifier needs the last term: it cannot know where a list of rules ends.
pub const CHUNK_BYTES: usize = CHUNK_UNITS as usize * UNIT + WINDOW + 16 * 1024;
/// The most units that a [`Ref`] can address.
pub const MAX_UNITS: u32 = 1 << 27;

/// Units in a session's slot: its [`Head`], [`HOME_CELLS`] cells, and a home for rules that fit.
pub const SLOT_UNITS: u32 = 16;
/// Offset in a slot of the uplink counter and meter; the downlink pair follows on the next cache line.
pub const CELLS_AT: u32 = 2;
/// Cells in a slot.
pub const HOME_CELLS: u32 = 4;
/// Offset in a slot of the home for rules.
pub const HOME_AT: u32 = CELLS_AT + HOME_CELLS;
/// Units in the home for rules.
pub const HOME_UNITS: u32 = SLOT_UNITS - HOME_AT;

/// The first cache line of a slot.
#[repr(C)]
#[derive(Clone, Copy, Debug)]
pub struct Head {
    /// The published [`Root`](crate::rules::Root); zero while the slot is free.
    pub root: u64,
    /// The [`home_key`](crate::key::home_key) of the IPv4 address that hashes to this slot, if the session owns it.
    pub address: u64,
    /// The TEID that hashes to this slot, if the session owns it.
    pub teid: u32,
    /// Tells this session from earlier users of the slot.
    pub generation: u32,
    /// The latest [`Reason`](crate::reason::Reason) for a drop.
    pub last_drop: u32,
    /// Non-zero while the session is traced.
    pub traced: u32,
    /// The [`Queue`] of buffered packets.
    pub queue: u64,
    /// One bit for each QFI whose downlink data has been signalled in this idle period.
    pub signalled: u64,
    /// Counts the changes to the session, as its journal entry does. They differ after one that was not journalled.
    pub revision: u32,
    /// Zero.
    pub spare: [u32; 3],
}

/// Where the heap's regions are, and the secrets that spread keys over them. Fixed when the tables are made.
#[repr(C)]
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Geometry {
    /// The odd multiplier that takes a TEID to its slot.
    pub teid_factor: u32,
    /// 32 less the base-2 logarithm of the number of slots.
    pub slot_shift: u32,
    /// The number of slots, less one.
    pub slot_mask: u32,
    /// The index: one bucket for each slot.
    pub index: Ref,
    /// The seed of the index's hash.
    pub seed: u64,
    /// The [`Hold`] table.
    pub holds: Ref,
    /// The labels of the traffic classes, which only the agent reads, and then the slices' meters.
    pub classes: Ref,
    /// Ordinary and jumbo buffers.
    pub pools: [Pool; 2],
    /// The start of the region that the agent allocates from.
    pub dynamic: Ref,
    /// The end of the heap.
    pub end: Ref,
}

/// Keeps later packets behind those that wait in the agent for the same neighbour.
#[repr(C)]
#[derive(Clone, Copy, Debug)]
pub struct Hold {
    /// Packets handed over and not yet sent.
    pub waiting: u32,
    /// The jiffy at which the hold lapses, so that a busy or absent agent stops nothing.
    pub until: u32,
}

/// What the tables are and which journal belongs to them.
#[repr(C)]
#[derive(Clone, Copy, Debug)]
pub struct Meta {
    /// [`VERSION`](super::VERSION); zero until the tables are ready. First in every version.
    pub version: u32,
    /// The most sessions that the tables were sized for.
    pub max_sessions: u32,
    /// A random number that the journal carries too.
    pub identity: u64,
    /// The journal's file number (high 24 bits) and length when it was last written.
    pub journalled: u64,
    /// The heap's regions.
    pub geometry: Geometry,
}

plain!(Head = 64, Geometry = 64, Hold = 8, Meta = 88);
