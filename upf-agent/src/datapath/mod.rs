//! The agent's side of the pinned tables and of the XDP program.

mod allocator;
mod cells;
mod grace;
mod index;
mod links;
mod load;
mod memory;
mod queue;
mod rows;

use std::collections::VecDeque;
use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::Ordering::{Release, SeqCst};

use anyhow::Context;
use aya::maps::{MapData, RingBuf};
use upf_tables::Plain;
use upf_tables::heap::{Geometry, HOME_AT, HOME_UNITS, Head, Meta, Ref, SLOT_UNITS, UNIT};
use upf_tables::records::{Injected, inject};
use upf_tables::rules::{Directory, Root};

pub use allocator::Extent;
use allocator::{Allocator, Slots};
use grace::Grace;
pub use index::{Index, Key};
pub use links::{Attachment, Links};
pub use load::{pinned_meta, prepare_pin_dir, remove_pins};
pub use memory::Heap;
use memory::Mapping;
pub(crate) use memory::field;
pub use rows::Rows;

use crate::clock::Jiffies;
use crate::config::Config;
use crate::host::Waker;

/// A session's compiled rules, not yet placed.
#[derive(Debug, Default, PartialEq, Eq)]
pub struct Images {
    /// Without its directory.
    pub hot: Vec<u8>,
    pub cold: Vec<u8>,
    /// Offsets of the IPv4 lists for plain and for tunnelled packets.
    pub v4_lists: [u16; 2],
    pub wide_lists: [u16; 8],
    /// As in the [`Directory`].
    pub payload: u16,
}

impl Images {
    fn hot_units(&self) -> u32 {
        (self.hot.len() / UNIT) as u32 + 1
    }

    fn directory(&self, cold: Ref) -> Directory {
        let cold_units = (self.cold.len() / UNIT) as u16;
        Directory { cold, cold_units, payload: self.payload, lists: self.wide_lists, spare: 0 }
    }

    fn root(&self, hot: Ref) -> Root {
        Root::new(hot, self.v4_lists[0], self.v4_lists[1], self.hot_units() as u16 - 1)
    }
}

/// What waits until no packet can still be using the rules that were just replaced.
#[derive(Debug)]
pub enum Retired {
    Extent(Extent),
    Slot(u32),
    /// The home for rules in this slot.
    Home(u32),
}

pub struct Rings {
    pub events: RingBuf<MapData>,
    pub frames: RingBuf<MapData>,
    pub notices: RingBuf<MapData>,
    pub traces: RingBuf<MapData>,
    pub replies: RingBuf<MapData>,
}

pub struct Datapath {
    pub heap: Heap,
    pub index: Index,
    pub rows: Rows,
    pub links: Links,
    pub slots: Slots,
    pub allocator: Allocator,
    pub geometry: Geometry,
    pub jiffies: Jiffies,
    meta: Mapping,
    grace: Grace,
    retired: VecDeque<(u64, Retired)>,
    /// By slot: whether packets may be reading its home for rules.
    busy_homes: Vec<bool>,
}

impl Datapath {
    /// Loads the program over the tables that `adopted` describes, or over new ones. Nothing is attached yet.
    pub fn open(config: &Config, adopted: Option<Meta>, waker: Arc<Waker>) -> anyhow::Result<(Self, Rings)> {
        let meta = adopted.map_or_else(|| load::new_meta(config), Ok)?;
        let mut loaded = load::load(config, &meta)?;
        let geometry = meta.geometry;
        if adopted.is_none() {
            loaded.meta.write(0, Meta { version: 0, ..meta }.bytes());
        }
        let clock = Injected { kind: inject::CLOCK, ..Injected::zeroed() };
        let jiffy = loaded.links.inject(&[clock.bytes(), &[0; 14]].concat()).context("cannot run the XDP program")?;
        let heap = Heap::new(loaded.heap);
        let datapath = Self {
            index: Index::new(heap.clone(), geometry, loaded.prefixes)?,
            rows: Rows::new(loaded.rows, geometry),
            links: loaded.links,
            slots: Slots::new(geometry.slot_mask + 1),
            allocator: Allocator::new(geometry.dynamic..geometry.end),
            jiffies: Jiffies::starting_at(jiffy),
            meta: loaded.meta,
            grace: Grace::start(waker)?,
            retired: VecDeque::new(),
            busy_homes: vec![false; geometry.slot_mask as usize + 1],
            heap,
            geometry,
        };
        Ok((datapath, loaded.rings))
    }

    pub fn meta(&self) -> Meta {
        self.meta.read(0)
    }

    /// Records how much of the journal exists. The first call makes the tables fit to be adopted.
    pub fn note_journal(&self, position: u64) {
        self.meta.u64(std::mem::offset_of!(Meta, journalled)).store(position, Release);
        self.meta.u32(std::mem::offset_of!(Meta, version)).store(upf_tables::LAYOUT_VERSION, Release);
    }

    /// Runs a frame, given in parts, through the program. Returns an outcome or the reason for a drop.
    pub fn inject(&mut self, header: Injected, parts: &[&[u8]]) -> Option<u32> {
        let data = [&[header.bytes()], parts].concat().concat();
        self.links.inject(&data).inspect_err(|error| warn_limited!("cannot inject a packet: {error}")).ok()
    }

    /// Counts a drop by the agent, as the program counts its own.
    pub fn note_drop(&self, slot: u32, reason: upf_tables::reason::Reason) {
        self.rows.count_drops(reason, 1);
        if slot <= self.geometry.slot_mask {
            field!(self.heap, slot * SLOT_UNITS, Head.last_drop: u32).store(reason as u32, SeqCst);
        }
    }

    pub fn root(&self, slot: u32) -> Root {
        Root(field!(self.heap, slot * SLOT_UNITS, Head.root: u64).load(SeqCst))
    }

    pub fn revision(&self, slot: u32) -> &std::sync::atomic::AtomicU32 {
        field!(self.heap, slot * SLOT_UNITS, Head.revision: u32)
    }

    fn home(slot: u32) -> Ref {
        slot * SLOT_UNITS + HOME_AT
    }

    /// The extents of the images under a root.
    fn extents(&self, root: Root) -> [Extent; 2] {
        let directory: Directory = self.heap.read_at(root.hot(), root.directory() * UNIT);
        let hot = Extent { start: root.hot(), units: root.directory() as u32 + 1 };
        [hot, Extent { start: directory.cold, units: directory.cold_units.into() }]
    }

    /// Readies a free slot for a new session.
    pub fn clear_slot(&self, slot: u32, generation: u32) {
        self.heap.write(slot * SLOT_UNITS, Head { generation, ..Head::zeroed() }.bytes());
    }

    /// Takes stock of a slot that an earlier agent published, and returns what it occupies outside itself.
    pub fn adopt(&mut self, slot: u32) -> impl Iterator<Item = Extent> + use<> {
        let (root, dynamic) = (self.root(slot), self.geometry.dynamic);
        self.busy_homes[slot as usize] = root.hot() == Self::home(slot);
        let extents = (root.0 != 0).then(|| self.extents(root));
        extents.into_iter().flatten().filter(move |extent| extent.start >= dynamic)
    }

    /// Whether the slot's published rules are these.
    pub fn is_published(&self, slot: u32, images: &Images) -> bool {
        let root = self.root(slot);
        root.0 != 0 && root == images.root(root.hot()) && {
            let [hot, cold] = self.extents(root);
            let directory: Directory = self.heap.read_at(hot.start, images.hot.len());
            directory.bytes() == images.directory(cold.start).bytes()
                && self.heap.holds(hot.start, &images.hot)
                && self.heap.holds(cold.start, &images.cold)
        }
    }

    /// Writes the images where no packet sees them yet. `None` if the heap has no room.
    pub fn place(&mut self, slot: u32, images: &Images) -> Option<Root> {
        let cold_units = (images.cold.len() / UNIT) as u32;
        let cold = if cold_units == 0 { 0 } else { self.allocator.take(cold_units)? };
        let at_home = images.hot_units() <= HOME_UNITS && !self.busy_homes[slot as usize];
        let Some(hot) = at_home.then(|| Self::home(slot)).or_else(|| self.allocator.take(images.hot_units())) else {
            self.allocator.give(Extent { start: cold, units: cold_units });
            return None;
        };
        self.heap.write(cold, &images.cold);
        self.heap.write(hot, &images.hot);
        self.heap.write_at(hot, images.hot.len(), images.directory(cold).bytes());
        Some(images.root(hot))
    }

    /// Makes packets use the placed rules, or none if `root` is zero, and retires the old.
    pub fn publish(&mut self, slot: u32, root: Root) {
        let old = self.swap_root(slot, root);
        if old.0 != 0 {
            let [hot, cold] = self.extents(old);
            self.retire(if hot.start == Self::home(slot) { Retired::Home(slot) } else { Retired::Extent(hot) });
            if cold.units != 0 {
                self.retire(Retired::Extent(cold));
            }
        }
    }

    fn swap_root(&mut self, slot: u32, root: Root) -> Root {
        self.busy_homes[slot as usize] |= root.hot() == Self::home(slot);
        Root(field!(self.heap, slot * SLOT_UNITS, Head.root: u64).swap(root.0, SeqCst))
    }

    /// Moves rules that fit back beside their counters, where a packet finds both in one cache miss.
    pub fn move_home(&mut self, slot: u32) {
        let root = self.root(slot);
        if root.0 != 0 && root.directory() < HOME_UNITS as usize && !self.busy_homes[slot as usize] {
            let [hot, _] = self.extents(root);
            self.heap.write(Self::home(slot), &self.heap.bytes_at(hot.start, 0, hot.units as usize * UNIT));
            self.swap_root(slot, root.moved(Self::home(slot)));
            self.retire(Retired::Extent(hot));
        }
    }

    pub fn retire(&mut self, what: Retired) {
        if matches!(what, Retired::Extent(extent) if extent.start < self.geometry.dynamic) {
            return;
        }
        self.retired.push_back((self.grace.ticket(), what));
    }

    /// Whether `reclaim` has something to do.
    pub fn can_reclaim(&self) -> bool {
        self.retired.front().is_some_and(|&(ticket, _)| self.grace.is_over(ticket))
    }

    /// Frees at most `budget` things whose grace period is over.
    pub fn reclaim(&mut self, budget: usize) {
        for _ in 0..budget {
            match self.can_reclaim().then(|| self.retired.pop_front()).flatten() {
                None => break,
                Some((_, Retired::Extent(extent))) => self.allocator.give(extent),
                Some((_, Retired::Slot(slot))) => {
                    self.discard_buffered(slot);
                    self.slots.give(slot);
                }
                Some((_, Retired::Home(slot))) => {
                    self.busy_homes[slot as usize] = false;
                    self.move_home(slot);
                }
            }
        }
    }

    /// Starts a grace period for what has been retired. Call it once the journal no longer refers to those things.
    pub fn start_grace(&self) {
        if let Some(&(ticket, _)) = self.retired.back() {
            self.grace.request(ticket);
        }
    }

    /// Blocks until every packet that is in the program now has left it.
    pub fn await_grace(&self) {
        self.grace.wait();
    }
}

/// Removes the program from every interface, and the tables.
pub fn detach(pin_dir: &Path) -> anyhow::Result<bool> {
    remove_pins(pin_dir).with_context(|| format!("cannot empty {} (run as root)", pin_dir.display()))
}
