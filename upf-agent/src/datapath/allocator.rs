//! Who has which part of the heap. Neither allocator is stored: a new agent works both out from the sessions.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Range;

use upf_tables::layout::{LINE_UNITS, Ref, UNIT};

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Extent {
    pub start: Ref,
    pub units: u32,
}

impl Extent {
    /// The whole cache lines that an object of so many units takes, so that it shares none with another session's.
    pub fn lines(start: Ref, units: u32) -> Self {
        Self { start, units: units.next_multiple_of(LINE_UNITS) }
    }
}

/// Best fit, with neighbouring free extents merged.
pub struct Allocator {
    region: Range<Ref>,
    by_start: BTreeMap<Ref, u32>,
    by_size: BTreeSet<(u32, Ref)>,
    free: u32,
}

impl Allocator {
    pub fn new(region: Range<Ref>) -> Self {
        let mut allocator = Self { region, by_start: BTreeMap::new(), by_size: BTreeSet::new(), free: 0 };
        allocator.reset(Vec::new());
        allocator
    }

    /// Frees everything but `used`.
    pub fn reset(&mut self, mut used: Vec<Extent>) {
        self.by_start.clear();
        self.by_size.clear();
        self.free = 0;
        used.retain(|extent| self.region.contains(&extent.start));
        used.push(Extent { start: self.region.end, units: 0 });
        used.sort_unstable();
        let mut start = self.region.start;
        for extent in used {
            self.give(Extent { start, units: extent.start.saturating_sub(start) });
            start = start.max(extent.start + extent.units);
        }
    }

    fn insert(&mut self, start: Ref, units: u32) {
        self.by_start.insert(start, units);
        self.by_size.insert((units, start));
    }

    fn remove(&mut self, start: Ref, units: u32) {
        self.by_start.remove(&start);
        self.by_size.remove(&(units, start));
    }

    pub fn take(&mut self, units: u32) -> Option<Ref> {
        let &(size, start) = self.by_size.range((units, 0)..).next()?;
        self.remove(start, size);
        if size > units {
            self.insert(start + units, size - units);
        }
        self.free -= units;
        Some(start)
    }

    /// Frees an extent. One outside the region is ignored.
    pub fn give(&mut self, Extent { mut start, mut units }: Extent) {
        if units == 0 || !self.region.contains(&start) {
            return;
        }
        self.free += units;
        if let Some(&after) = self.by_start.get(&(start + units)) {
            self.remove(start + units, after);
            units += after;
        }
        if let Some((&before, &size)) =
            self.by_start.range(..start).next_back().filter(|&(at, size)| at + size == start)
        {
            self.remove(before, size);
            start = before;
            units += size;
        }
        self.insert(start, units);
    }

    pub fn used_bytes(&self) -> u64 {
        (self.region.len() as u64).saturating_sub(self.free.into()) * UNIT as u64
    }

    /// How full the region is, from 0 to 100.
    pub fn percent(&self) -> u64 {
        self.used_bytes() * 100 / (self.region.len() * UNIT).max(1) as u64
    }
}

/// The sessions' slots.
pub struct Slots {
    taken: Vec<u64>,
    used: u32,
}

impl Slots {
    /// `count` is a multiple of 64.
    pub fn new(count: u32) -> Self {
        Self { taken: vec![0; count as usize / 64], used: 0 }
    }

    /// Takes `wanted` if it is free, and otherwise the next free slot from `elsewhere` on.
    pub fn take(&mut self, wanted: u32, elsewhere: impl FnOnce() -> u32) -> Option<u32> {
        let slot = if self.is_free(wanted) {
            wanted
        } else {
            let first = elsewhere() as usize;
            let words = self.taken.len();
            let word = (0..words).map(|step| (first + step) % words).find(|&word| self.taken[word] != u64::MAX)?;
            word as u32 * 64 + self.taken[word].trailing_ones()
        };
        self.taken[slot as usize / 64] |= 1 << (slot % 64);
        self.used += 1;
        Some(slot)
    }

    pub fn is_free(&self, slot: u32) -> bool {
        self.taken.get(slot as usize / 64).is_some_and(|word| word & 1 << (slot % 64) == 0)
    }

    pub fn give(&mut self, slot: u32) {
        self.taken[slot as usize / 64] &= !(1 << (slot % 64));
        self.used -= 1;
    }

    /// Slots that hold a session or wait out a grace period.
    pub fn used(&self) -> u32 {
        self.used
    }

    pub fn is_full(&self) -> bool {
        self.used as usize == self.taken.len() * 64
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;
    use proptest::test_runner::RngSeed;

    use super::*;

    proptest! {
        #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), cases: 64, ..Default::default() })]

        #[test]
        fn extents_never_overlap_and_all_come_back(steps in prop::collection::vec((1..40_u32, 0..200_usize), 300)) {
            let (mut allocator, mut held) = (Allocator::new(100..1100), Vec::<Extent>::new());
            for (units, choice) in steps {
                if choice == 199 {
                    allocator.reset(held.clone());
                } else if choice < held.len() {
                    allocator.give(held.swap_remove(choice));
                } else if let Some(start) = allocator.take(units) {
                    prop_assert!(start >= 100 && start + units <= 1100);
                    prop_assert!(held.iter().all(|other| start + units <= other.start || other.start + other.units <= start));
                    held.push(Extent { start, units });
                }
            }
            held.into_iter().for_each(|extent| allocator.give(extent));
            prop_assert_eq!(allocator.take(1000), Some(100));
        }
    }

    #[test]
    fn every_slot_is_given_out_once() {
        let mut slots = Slots::new(128);
        let taken: BTreeSet<_> = std::iter::from_fn(|| slots.take(70, || 1)).collect();
        assert!(taken.into_iter().eq(0..128));
    }
}
