//! The maps, and typed access to the heap and the CPU rows.

use aya_ebpf::Global;
use aya_ebpf::bindings::BPF_F_MMAPABLE;
use aya_ebpf::macros::map;
use aya_ebpf::maps::{Array, CpuMap, LpmTrie, LruHashMap, RingBuf};
use upf_tables::heap::{CHUNK_BYTES, CHUNK_UNITS, Head, Meta, Ref, SLOT_UNITS, UNIT, WINDOW};
use upf_tables::key::{Learned, Prefixed};
use upf_tables::records::RING_BYTES;

use crate::shared::opaque;
use crate::stage::Cpu;

// The agent sets the sizes that are given as 1.
#[map]
static META: Array<Meta> = Array::pinned(1, BPF_F_MMAPABLE);
#[map]
static HEAP: Array<[u8; CHUNK_BYTES]> = Array::pinned(1, BPF_F_MMAPABLE);
#[map]
static ROWS: Array<Cpu> = Array::pinned(1, BPF_F_MMAPABLE);
/// Keys that are neither at home nor in the index, and the host's addresses.
#[map]
pub static PREFIXES: LpmTrie<Prefixed, u32> = LpmTrie::pinned(1, 0);
/// MAC addresses seen in uplink frames, by instance and address.
#[map]
pub static MACS: LruHashMap<u64, Learned> = LruHashMap::pinned(65_536, 0);
/// The ports of first fragments, by session, addresses and identification.
#[map]
pub static FRAGMENTS: LruHashMap<[u64; 2], u64> = LruHashMap::pinned(16_384, 0);
#[map]
pub static SPREAD: CpuMap = CpuMap::with_max_entries(1, 0);

#[map]
pub static EVENTS: RingBuf = RingBuf::pinned(2 << 20, 0);
/// Users' frames that the agent must send.
#[map]
pub static FRAMES: RingBuf = RingBuf::pinned(RING_BYTES, 0);
/// Copies and causes of errors. They have a ring of their own so that a flood of them costs no user's frame.
#[map]
pub static NOTICES: RingBuf = RingBuf::pinned(2 << 20, 0);
#[map]
pub static TRACES: RingBuf = RingBuf::pinned(2 << 20, 0);
/// What an injected frame turned into.
#[map]
pub static REPLIES: RingBuf = RingBuf::pinned(1 << 17, 0);

/// The row that injected frames use.
#[unsafe(no_mangle)]
pub static AGENT_ROW: Global<u32> = Global::new(0);

#[inline(always)]
pub fn cpu(row: u32) -> Option<&'static mut Cpu> {
    // SAFETY: a row is used by one run at a time; the agent only replaces whole words of its settings.
    ROWS.get_ptr_mut(row).map(|row| unsafe { &mut *row })
}

/// The start of an object in the heap.
#[derive(Clone, Copy)]
pub struct Object(*mut u8);

impl Object {
    #[inline(always)]
    pub fn at(place: Ref) -> Option<Self> {
        let chunk = HEAP.get_ptr_mut(place / CHUNK_UNITS)?;
        Some(Self(chunk.cast::<u8>().wrapping_add((place % CHUNK_UNITS) as usize * UNIT)))
    }

    /// What lies `units` into the object. The verifier proves that it is within the heap.
    #[inline(always)]
    pub fn get<T>(self, units: usize) -> &'static T {
        // SAFETY: the heap holds only integers, which both sides change through `shared` or while unpublished.
        unsafe { &*self.0.wrapping_add(units * UNIT).cast() }
    }

    /// The object that starts `units` into this one. The compiler keeps its address rather than working it out anew.
    #[inline(always)]
    pub fn further(self, units: usize) -> Self {
        Self(opaque(self.0.wrapping_add(units * UNIT) as usize) as *mut u8)
    }

    /// As `get`, for an offset whose bound the verifier cannot see.
    #[inline(always)]
    pub fn get_bounded<T>(self, units: usize) -> &'static T {
        self.get(opaque(units) % (WINDOW / UNIT))
    }

    #[inline(always)]
    pub fn bytes(self, offset: usize) -> *mut u8 {
        self.0.wrapping_add(offset)
    }
}

/// The cell at `place`, unless that is zero.
#[inline(always)]
pub fn cell<T>(place: Ref) -> Option<&'static T> {
    if place == 0 { None } else { Some(Object::at(place)?.get(0)) }
}

#[inline(always)]
pub fn slot(slot: u32) -> Option<Object> {
    Object::at(slot.wrapping_mul(SLOT_UNITS))
}

#[inline(always)]
pub fn head(index: u32) -> Option<&'static Head> {
    Some(slot(index)?.get(0))
}
