//! What sessions of one slice share: a rate limit, and a traffic class for metrics. Both live in the pinned heap.

use pfcp::Snssai;
use upf_tables::Plain;
use upf_tables::cpu::CLASSES;
use upf_tables::heap::Ref;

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
    /// Uplink and downlink meters.
    limits: Vec<(Snssai, [Option<Ref>; 2])>,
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
        let (heap, region) = (datapath.heap.clone(), datapath.geometry.classes);
        let limits = config.slice.iter().zip((region + LABELS..).step_by(2)).map(|(slice, first)| {
            let meter = |(kbps, cell): (Option<u64>, Ref)| {
                kbps.map(|kbps| heap.tune_meter(cell, kbps, config.qos.burst_ms)).map(|()| cell)
            };
            (
                Snssai { sst: slice.sst, sd: slice.sd },
                [(slice.uplink_kbps, first), (slice.downlink_kbps, first + 1)].map(meter),
            )
        });
        let labels = (1..LABELS).map_while(|index| unpack(heap.read_at(region + index, 0))).collect();
        Self { limits: limits.collect(), labels, heap, region }
    }

    pub fn slice_meter(&self, slice: Snssai, downlink: bool) -> Option<Ref> {
        self.limits.iter().find(|(known, _)| *known == slice)?.1[usize::from(downlink)]
    }

    pub fn class(&mut self, slice: Option<Snssai>, instance: u8, downlink: bool) -> u8 {
        let index = match self.labels.iter().position(|&label| label == (slice, instance)) {
            Some(index) => index + 1,
            None if self.labels.len() + 1 < LABELS as usize => {
                self.labels.push((slice, instance));
                self.heap.write(self.region + self.labels.len() as u32, pack((slice, instance)).bytes());
                self.labels.len()
            }
            None => 0,
        };
        2 * index as u8 + u8::from(downlink)
    }

    /// The uplink class of each label in use; `None` labels the rest.
    pub fn iter(&self) -> impl Iterator<Item = (u8, Option<Label>)> {
        let rest = (self.labels.len() + 1 == LABELS as usize).then_some((0, None));
        (1..).zip(&self.labels).map(|(index, &label): (u8, _)| (2 * index, Some(label))).chain(rest)
    }
}
