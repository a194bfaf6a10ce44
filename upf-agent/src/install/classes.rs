//! What sessions of one slice share: a rate limit, and a traffic class for metrics. Both live in the pinned heap.

use pfcp::Snssai;
use upf_tables::Plain;
use upf_tables::lane::Direction;
use upf_tables::layout::Ref;
use upf_tables::limit::SliceCredit;
use upf_tables::row::CLASSES;

use crate::config::Config;
use crate::datapath::{Datapath, Heap};

/// Pairs of slice and instance. The first stands for all that find no place.
const LABELS: u32 = CLASSES as u32 / 2;

pub type Label = (Option<Snssai>, u8);

pub struct Classes {
    heap: Heap,
    region: Ref,
    /// The labels of the classes from 2 on, in pairs.
    labels: Vec<Label>,
    /// The configured slices, each with the directions in which it has a limit.
    limits: Vec<(Snssai, [bool; 2])>,
}

/// A used mark, the instance, the SST and the SD, each of the last two above a bit that says it is there.
fn pack((slice, instance): Label) -> u64 {
    let sd = |sd: Option<u32>| sd.map_or(0, |sd| 1 << 24 | u64::from(sd));
    1 << 63 | u64::from(instance) << 48 | slice.map_or(0, |slice| (0x100 | u64::from(slice.sst)) << 32 | sd(slice.sd))
}

fn unpack(word: u64) -> Option<Label> {
    let slice = Snssai { sst: (word >> 32) as u8, sd: (word >> 24 & 1 != 0).then_some(word as u32 & 0xff_ffff) };
    (word != 0).then_some(((word >> 40 & 1 != 0).then_some(slice), (word >> 48) as u8))
}

impl Classes {
    pub fn new(config: &Config, datapath: &Datapath) -> Self {
        let mut limits = Vec::new();
        for (index, slice) in config.slice.iter().enumerate() {
            let rates = [slice.uplink_kbps, slice.downlink_kbps];
            for (direction, kbps) in Direction::BOTH.into_iter().zip(rates) {
                let credits = [false, true].map(|is_guaranteed| SliceCredit::new(index, direction, is_guaranteed));
                let meter = credits[0].meter(&datapath.geometry);
                if kbps.is_some_and(|kbps| datapath.tune_meter(meter, kbps, config.qos.burst_ms)) {
                    credits.into_iter().for_each(|credit| datapath.rows.cancel_credit(credit));
                }
            }
            limits.push((Snssai { sst: slice.sst, sd: slice.sd }, rates.map(|kbps| kbps.is_some())));
        }

        let heap = datapath.heap.clone();
        let region = datapath.geometry.classes;
        let labels = (1..LABELS).map_while(|index| unpack(heap.read_at(region + index, 0))).collect();
        Self { heap, region, labels, limits }
    }

    pub fn slice_credit(&self, slice: Snssai, direction: Direction, is_guaranteed: bool) -> Option<SliceCredit> {
        let index = self.limits.iter().position(|(known, _)| *known == slice)?;
        self.limits[index].1[direction as usize].then(|| SliceCredit::new(index, direction, is_guaranteed))
    }

    pub fn class(&mut self, slice: Option<Snssai>, instance: u8, direction: Direction) -> u8 {
        let index = match self.labels.iter().position(|&label| label == (slice, instance)) {
            Some(index) => index + 1,
            None if self.labels.len() + 1 < LABELS as usize => {
                self.labels.push((slice, instance));
                self.heap.write(self.region + self.labels.len() as u32, pack((slice, instance)).bytes());
                self.labels.len()
            }
            None => 0,
        };
        2 * index as u8 + direction as u8
    }

    /// The uplink class of each label in use; `None` labels the rest.
    pub fn iter(&self) -> impl Iterator<Item = (u8, Option<Label>)> {
        let rest = (self.labels.len() + 1 == LABELS as usize).then_some((0, None));
        (1..).zip(&self.labels).map(|(index, &label): (u8, _)| (2 * index, Some(label))).chain(rest)
    }
}
