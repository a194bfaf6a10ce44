//! The agent's end of the buffers: it only reads, unlinks and frees what the program has queued.

use std::collections::HashSet;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::SeqCst;

use upf_tables::MAX_FRAME;
use upf_tables::heap::{BUFFER_UNITS, Buffered, HOLDS, Head, Hold, Queue, Ref, SLOT_UNITS};
use upf_tables::reason::Reason;
use upf_tables::records::outcome;

use super::{Datapath, field};

impl Datapath {
    fn queue_word(&self, slot: u32) -> &AtomicU64 {
        field!(self.heap, slot * SLOT_UNITS, Head.queue: u64)
    }

    pub fn queue(&self, slot: u32) -> Queue {
        Queue(self.queue_word(slot).load(SeqCst))
    }

    /// One bit for each QoS flow whose downlink data the program has signalled.
    pub fn signalled(&self, slot: u32) -> &AtomicU64 {
        field!(self.heap, slot * SLOT_UNITS, Head.signalled: u64)
    }

    fn chain(&self, top: Ref) -> impl Iterator<Item = Ref> {
        let older = |&place: &Ref| Some(field!(self.heap, place, Buffered.older: u32).load(SeqCst));
        std::iter::successors(Some(top), older).take_while(|&place| place != 0).take(u16::MAX.into())
    }

    /// The buffers of a queue, oldest first.
    pub fn buffered(&self, queue: Queue) -> Vec<Ref> {
        let mut places: Vec<_> = self.chain(queue.top()).collect();
        places.reverse();
        places
    }

    /// Runs a buffered packet through the program again.
    pub fn replay(&mut self, place: Ref) -> Option<u32> {
        let header: Buffered = self.heap.read_at(place, 0);
        let frame = self.heap.bytes_at(place, size_of::<Buffered>(), (header.len as usize).min(MAX_FRAME));
        field!(self.heap, place, Buffered.leaving: u64).store(1, SeqCst);
        let outcome = self.inject(header.again, &[&frame]);
        field!(self.heap, place, Buffered.leaving: u64).store((outcome != Some(outcome::KEPT)).into(), SeqCst);
        outcome
    }

    /// Takes a buffer out of its queue and frees it. `newer` is the one after it, if that is known.
    pub fn unlink(&self, slot: u32, place: Ref, newer: Option<Ref>) {
        let (word, older) = (self.queue_word(slot), field!(self.heap, place, Buffered.older: u32).load(SeqCst));
        let pop =
            |queue| (Queue(queue).top() == place).then(|| Queue(queue).with_top(older).0.wrapping_sub(Queue::ONE));
        if let Err(queue) = word.fetch_update(SeqCst, SeqCst, pop) {
            let link = |newer| field!(self.heap, newer, Buffered.older: u32);
            if let Some(newer) =
                newer.or_else(|| self.chain(Queue(queue).top()).find(|&it| link(it).load(SeqCst) == place))
            {
                link(newer).store(older, SeqCst);
                word.fetch_sub(Queue::ONE, SeqCst);
            }
        }
        self.free_buffer(place);
    }

    fn free_buffer(&self, place: Ref) {
        for (pool, units) in self.geometry.pools.iter().zip(BUFFER_UNITS) {
            if let Some(number) = place.checked_sub(pool.buffers).map(|at| at / units).filter(|&n| n < pool.words * 64)
            {
                self.heap.u64(pool.bitmap, number as usize / 64 * 8).fetch_and(!(1 << (number % 64)), SeqCst);
            }
        }
    }

    /// Drops all that a session has buffered.
    pub fn discard_buffered(&self, slot: u32) {
        if self.queue(slot).top() == 0 {
            return;
        }
        let emptied = self.queue_word(slot).fetch_and(u64::MAX << 48, SeqCst);
        let places = self.buffered(Queue(emptied));
        places.iter().for_each(|&place| self.free_buffer(place));
        self.rows.count_drops(Reason::BufferDiscarded, places.len() as u64);
    }

    /// Ends the release of `epoch`, unless a packet has joined since the queue was `seen`.
    pub fn end_release(&self, slot: u32, seen: Queue, epoch: u8) -> bool {
        self.queue_word(slot).compare_exchange(seen.0, seen.released(epoch).0, SeqCst, SeqCst).is_ok()
    }

    pub fn freeze(&self, slot: u32) {
        self.queue_word(slot).fetch_or(Queue::FROZEN, SeqCst);
    }

    fn bitmaps(&self) -> impl Iterator<Item = (Ref, u32, u64)> {
        self.geometry.pools.iter().zip(BUFFER_UNITS).flat_map(move |(pool, units)| {
            let taken = move |word: u32| self.heap.u64(pool.bitmap, word as usize * 8).load(SeqCst);
            (0..pool.words).map(move |word| (pool.buffers + word * 64 * units, units, taken(word)))
        })
    }

    pub fn buffers_used(&self) -> u64 {
        self.bitmaps().map(|(_, _, taken)| u64::from(taken.count_ones())).sum()
    }

    /// Mends what an agent that died in the middle of a release left: buffers in no queue, and depths one too high.
    /// If it `left_a_reply`, the packet that was leaving has been counted, and must not go through the program again.
    pub fn mend_queues(&self, left_a_reply: bool) {
        let bits = |(first, units, taken): (Ref, u32, u64)| {
            (0..64).filter(move |bit| taken >> bit & 1 != 0).map(move |bit| first + bit * units)
        };
        let mut orphans: HashSet<Ref> = self.bitmaps().flat_map(bits).collect();
        // A buffer that the program had taken by then is linked or given back after this.
        self.await_grace();
        for slot in (0..=self.geometry.slot_mask).filter(|&slot| !self.slots.is_free(slot)) {
            let queue = self.queue(slot);
            let found = self.chain(queue.top()).inspect(|place| _ = orphans.remove(place)).count() as u32;
            if found < queue.depth() {
                self.queue_word(slot).fetch_sub(u64::from(queue.depth() - found) * Queue::ONE, SeqCst);
            }
            let is_leaving = |&place: &Ref| field!(self.heap, place, Buffered.leaving: u64).swap(0, SeqCst) != 0;
            if let Some(place) = self.chain(queue.top()).find(is_leaving).filter(|_| left_a_reply) {
                self.unlink(slot, place, None);
            }
        }
        orphans.into_iter().for_each(|place| self.free_buffer(place));
        (0..HOLDS).for_each(|hold| self.heap.u32(self.geometry.holds, hold * size_of::<Hold>()).store(0, SeqCst));
    }

    /// Notes that a frame that counted in a hold has left the agent.
    pub fn leave_hold(&self, hold: u8) {
        let waiting = self.heap.u32(self.geometry.holds, usize::from(hold) * size_of::<Hold>());
        let _ = waiting.fetch_update(SeqCst, SeqCst, |count| count.checked_sub(1));
    }
}
