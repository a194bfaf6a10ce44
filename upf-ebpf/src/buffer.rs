//! Copies an idle UE's packets into the pool, and tells the agent about the first of each QoS flow.

use upf_tables::heap::{BUFFER_UNITS, Buffered, Head, MAX_POOL_WORDS, Pool, Queue, Ref, UNIT};
use upf_tables::reason::Reason;
use upf_tables::records::{Event, event, inject};
use upf_tables::rules::{container, flag, meta};
use upf_tables::{MAX_FRAME, Plain};

use crate::enforce;
use crate::frame::Frame;
use crate::maps::{self, Object};
use crate::shared::{Shared, jiffies, opaque};
use crate::stage::{Cpu, MALFORMED, Step, Stop, payload, stage};

/// Words of a pool's bitmap that one packet looks at, in strides that one call covers.
const STRIDES: u32 = 64;
const STRIDE: u32 = MAX_POOL_WORDS / STRIDES;
/// Tries at an exchange that other CPUs contend for.
const TRIES: u32 = 32;
const NONE: u32 = u32::MAX;

/// Takes a free buffer whose bit is in the `STRIDE` words from `first`, and returns its number.
#[unsafe(no_mangle)]
#[inline(never)]
extern "C" fn take_buffer(bitmap: Ref, words: u32, first: u32) -> u32 {
    let Some(bitmap) = maps::cell::<[u64; MAX_POOL_WORDS as usize]>(bitmap) else { return NONE };
    for step in 0..STRIDE {
        let index = opaque(first.wrapping_add(step) as usize) % opaque(words as usize).max(1);
        let word = &bitmap[opaque(index) % bitmap.len()];
        let taken = word.load();
        let bit = !taken & taken.wrapping_add(1);
        if bit != 0 && word.fetch_or(bit) & bit == 0 {
            return index as u32 * 64 + (bit - 1).count_ones();
        }
    }
    NONE
}

#[inline(always)]
fn give_back(pool: &Pool, number: u32) {
    if let Some(bitmap) = maps::cell::<[u64; MAX_POOL_WORDS as usize]>(pool.bitmap) {
        bitmap[opaque(number as usize / 64) % bitmap.len()].fetch_and(!(1 << (number % 64)));
    }
}

#[inline(always)]
fn room_in(queue: Queue, cpu: &Cpu) -> Step {
    if !queue.admits(cpu.packet.extra.epoch) {
        Err(Stop::AGAIN)
    } else if queue.depth() >= cpu.packet.extra.limit || queue.0 & Queue::FROZEN != 0 {
        Err(Reason::BufferFull.into())
    } else {
        Ok(())
    }
}

stage! {
    /// Fills the buffer at `place` and makes it the newest of the session's queue.
    fn link_buffer(frame, cpu, place) {
        let (facts, buffer) = (&cpu.packet.facts, Object::at(place).ok_or(MALFORMED)?);
        let (len, head) = (facts.payload + facts.len, maps::head(facts.slot).ok_or(MALFORMED)?);
        // A G-PDU keeps whatever its length fields cover, since it is parsed again.
        let len = if facts.tunnelled != 0 { frame.len() } else { len };
        if !frame.copy::<MAX_FRAME>(0, buffer.bytes(size_of::<Buffered>()), len) {
            return Err(Reason::TooBig.into());
        }
        let mut header = Buffered { len, ..Buffered::zeroed() };
        (header.again.slot, header.again.instance, header.again.released) = (facts.slot, facts.instance as u8, 1);
        header.again.kind = match (facts.tunnelled, facts.payload_kind, facts.from_ue) {
            (1.., _, _) => inject::TUNNELLED,
            (_, payload::ETHERNET, _) => inject::ETHERNET,
            (_, _, 0) => inject::PLAIN,
            _ => inject::FROM_UE,
        };
        // SAFETY: the buffer is this CPU's until it is linked.
        unsafe { buffer.bytes(0).cast::<Buffered>().write(header) };
        for _ in 0..TRIES {
            let queue = Queue(head.queue.load());
            room_in(queue, cpu)?;
            buffer.get::<Buffered>(0).older.store(queue.top());
            if head.queue.exchange(queue.0, queue.with_top(place).0 + Queue::ONE) {
                return Ok(());
            }
        }
        Err(Reason::Unsettled.into())
    }
}

stage! {
    /// Adds the packet to its session's queue. Asks to match again if the action's epoch is over.
    pub fn enqueue(frame, cpu) {
        room_in(Queue(maps::head(cpu.packet.facts.slot).ok_or(MALFORMED)?.queue.load()), cpu)?;
        let is_jumbo = frame.len() as usize > BUFFER_UNITS[0] as usize * UNIT - size_of::<Buffered>();
        let (pool, units) = match is_jumbo {
            false => (cpu.row.geometry.pools[0], BUFFER_UNITS[0]),
            true => (cpu.row.geometry.pools[1], BUFFER_UNITS[1]),
        };
                // No session may take more than half of a pool.
        if Queue(maps::head(cpu.packet.facts.slot).ok_or(MALFORMED)?.queue.load()).depth() >= pool.words.max(1) * 32 {
            return Err(Reason::BufferFull.into());
        }
        for stride in 0..STRIDES {
            if opaque((stride * STRIDE) as usize) >= pool.words as usize {
                break;
            }
            let number = take_buffer(pool.bitmap, pool.words, cpu.packet.pool_hint.wrapping_add(stride * STRIDE));
            if number != NONE {
                cpu.packet.pool_hint = number / 64;
                let linked = link_buffer(frame, cpu, pool.buffers + number * units);
                return linked.inspect_err(|_| give_back(&pool, number));
            }
        }
        Err(Reason::PoolFull.into())
    }
}

#[inline(always)]
fn signal(cpu: &Cpu, head: &Head) {
    let (facts, action) = (&cpu.packet.facts, &cpu.packet.action);
    let own = action.container & container::QFI;
    let qfi = if own != 0 { own } else { (facts.meta >> meta::QFI_SHIFT) as u8 & container::QFI };
    let bit = 1 << qfi;
    if head.signalled.load() & bit == 0 && head.signalled.fetch_or(bit) & bit == 0 {
        let tos = facts.meta >> meta::TOS_SHIFT & 0xff;
        let event = Event { slot: facts.slot, at: jiffies(), pdr: action.pdr, kind: event::DOWNLINK_DATA, qfi, tos };
        if maps::EVENTS.output::<Event>(event, 0).is_err() {
            head.signalled.fetch_and(!bit);
        }
    }
}

stage! {
    /// Carries out a FAR that buffers.
    pub fn buffer_packet(frame, cpu) {
        if cpu.packet.facts.released != 0 {
            return Err(Stop::KEPT);
        }
        let queued = enqueue(frame, cpu);
        if queued == Err(Stop::AGAIN) {
            return queued;
        }
        // The UE is paged even for a packet that found no room.
        if cpu.packet.extra.flags & flag::NOTIFY != 0 && cpu.packet.facts.payload_kind != payload::END_MARKER {
            signal(cpu, maps::head(cpu.packet.facts.slot).ok_or(MALFORMED)?);
        }
        if queued.is_err() {
            enforce::count_packet(frame, cpu, cpu.packet.extra.discarded)?;
        }
        queued.and(Err(Stop::BUFFERED))
    }
}
