//! Pinned tables of version 1, as far as an agent reads them when it moves their sessions into its own.

use std::io;
use std::mem::offset_of;
use std::path::{Path, PathBuf};
use std::sync::atomic::Ordering::SeqCst;

use anyhow::{Context, ensure};
use upf_tables::buffer::{Buffered, Queue};
use upf_tables::layout::{Ref, UNIT};
use upf_tables::reason::Reason;
use upf_tables::row::{CLASSES, Traffic};
use upf_tables::v1::cells::Counter;
use upf_tables::v1::cpu::{ROW_BYTES, Row};
use upf_tables::v1::heap::{CHUNK_BYTES, CHUNK_UNITS, Head, Meta, SLOT_UNITS};
use upf_tables::{MAX_FRAME, Plain, v1};

use super::cells::Reading;
use super::memory::Mapping;
use super::pins;
use super::sizes::Sizes;
use super::tables::Datapath;

pub struct Predecessor {
    dir: PathBuf,
    meta: Meta,
    heap: Mapping,
    rows: Mapping,
}

fn offset(place: Ref) -> usize {
    (place / CHUNK_UNITS) as usize * CHUNK_BYTES + (place % CHUNK_UNITS) as usize * UNIT
}

impl Predecessor {
    /// The tables of version 1 in a directory, if there are any.
    pub fn find(dir: &Path) -> anyhow::Result<Option<Self>> {
        if !dir.join("META").exists() {
            // An agent may have died while it removed them.
            pins::unpin_maps(pins::VERSION_1.map(|name| dir.join(name)))?;
            return Ok(None);
        }
        pins::require_all(dir, &pins::VERSION_1, |name| dir.join(name))?;
        let map = |name| Mapping::of_pin(&dir.join(name)).context("the pinned tables are not Upfront's");
        let meta: Meta = map("META")?.read(0);
        ensure!(meta.version != 0, "the pinned tables were never finished");
        ensure!(meta.version == v1::VERSION, "the tables' layout, version {}, is unknown", meta.version);

        let found = Self { dir: dir.into(), meta, heap: map("HEAP")?, rows: map("ROWS")? };
        let geometry = meta.geometry;
        let is_sound = (10..=26).contains(&geometry.slot_shift)
            && geometry.slot_mask == u32::MAX >> geometry.slot_shift
            && found.slots() == meta.max_sessions.checked_next_power_of_two().unwrap_or(0).max(64)
            && found.heap.len() == geometry.end.div_ceil(CHUNK_UNITS) as usize * CHUNK_BYTES;
        ensure!(is_sound, "the pinned tables are damaged");
        Ok(Some(found))
    }

    pub fn identity(&self) -> u64 {
        self.meta.identity
    }

    /// How far their journal went.
    pub fn journalled(&self) -> u64 {
        self.meta.journalled
    }

    pub fn slots(&self) -> u32 {
        self.meta.geometry.slot_mask + 1
    }

    pub fn sizes(&self) -> Sizes {
        let geometry = &self.meta.geometry;
        Sizes {
            max_sessions: self.meta.max_sessions,
            pool_words: geometry.pools.map(|pool| pool.words),
            dynamic_bytes: u64::from(geometry.end.saturating_sub(geometry.dynamic)) * UNIT as u64,
        }
    }

    fn head(&self, slot: u32) -> Head {
        self.heap.read(offset(slot * SLOT_UNITS))
    }

    /// What a counter shows, and the jiffy of its first packet since it was last collected.
    pub fn read_counter(&self, place: Ref) -> (Reading, Option<u32>) {
        let counter: Counter = self.heap.read(offset(place));
        let (bytes, packets) = Counter::totals(counter.word, counter.checkpoint);
        (Reading { bytes, packets, last: counter.last }, (counter.first != 0).then_some(counter.first))
    }

    /// Unpins the tables. Without the first of them, the others are known to be left over.
    pub fn remove(self) -> io::Result<()> {
        pins::unpin_maps(pins::VERSION_1.map(|name| self.dir.join(name))).map(drop)
    }
}

impl Datapath {
    /// Keeps the traffic classes' labels, so that their statistics can go on.
    pub fn inherit_labels(&self, old: &Predecessor) {
        for label in 0..CLASSES as u32 / 2 {
            let word: u64 = old.heap.read(offset(old.meta.geometry.classes + label));
            self.heap.write(self.geometry.classes + label, word.bytes());
        }
    }

    /// Readies a slot for the session that had it, with its learned MAC addresses and its epoch of buffering.
    pub fn inherit_slot(&mut self, old: &Predecessor, slot: u32, first_pdr: u16) {
        let head = old.head(slot);
        self.clear_slot(slot, head.generation, first_pdr);
        self.head(slot).queue.store(Queue(0).released(Queue(head.queue).epoch()).0, SeqCst);
        self.head(slot).signalled.store(head.signalled, SeqCst);
        self.head(slot).last_drop.store(head.last_drop as u8, SeqCst);
    }

    /// Goes on with the period of a packet-rate meter, whose layout is the same.
    pub fn inherit_packet_rate(&self, old: &Predecessor, from: Ref, to: Ref) {
        self.heap.write(to, old.heap.read::<v1::cells::PacketRate>(offset(from)).bytes());
    }

    /// Moves a session's buffered packets ahead of those that it has buffered here. The old program must be gone.
    pub fn inherit_queue(&self, old: &Predecessor, slot: u32) {
        let head = old.head(slot);
        self.head(slot).signalled.fetch_or(head.signalled, SeqCst);
        let queue = Queue(head.queue);
        if queue.top() == 0 {
            return;
        }

        let header = |place: Ref| old.heap.read::<Buffered>(offset(place));
        let newest_first = std::iter::successors(Some(queue.top()), |&place| Some(header(place).older));
        let packets = newest_first.take_while(|&place| place != 0).take(u16::MAX.into()).map(|place| {
            let len = (header(place).len as usize).min(MAX_FRAME);
            (header(place), old.heap.bytes(offset(place) + size_of::<Buffered>(), len))
        });
        self.add_older(slot, packets);
        old.heap.u64(offset(slot * SLOT_UNITS) + offset_of!(Head, queue)).fetch_and(Queue::EPOCH, SeqCst);
    }

    /// Goes on with the counts of traffic and drops. The old program must be gone.
    pub fn inherit_statistics(&self, old: &Predecessor) {
        let sum = |at: usize| -> u64 {
            let rows = (0..old.rows.len()).step_by(ROW_BYTES);
            rows.map(|start| old.rows.read::<u64>(start + at)).fold(0, u64::wrapping_add)
        };
        for class in 0..=u8::MAX {
            let at = offset_of!(Row, traffic) + usize::from(class) * size_of::<Traffic>();
            let [packets, bytes] =
                [offset_of!(Traffic, packets), offset_of!(Traffic, bytes)].map(|field| sum(at + field));
            self.rows.inherit_traffic(class, Traffic { packets, bytes });
        }
        for &reason in Reason::ALL {
            self.rows.inherit_drops(reason, sum(offset_of!(Row, drops) + reason as usize * size_of::<u64>()));
        }
    }
}
