//! The agent's access to counters, meters and quotas while packets use them.

use std::sync::atomic::Ordering::SeqCst;

use upf_tables::Plain;
use upf_tables::cells::{Counter, Meter, PacketRate, Quota};
use upf_tables::heap::Ref;

use super::{Heap, field};

/// What a counter shows.
#[derive(Clone, Copy, Debug)]
pub struct Reading {
    pub bytes: u64,
    pub packets: u64,
    /// The jiffy of the latest packet.
    pub last: u32,
}

impl Heap {
    pub fn init_counter(&self, place: Ref) {
        self.write(place, Counter { alarm: Counter::STRIDE, ..Counter::zeroed() }.bytes());
    }

    /// Reads a counter. If it is `closing`, packets that come later are not counted in it.
    pub fn read_counter(&self, place: Ref, closing: bool) -> Reading {
        let (checkpoint, word) = (field!(self, place, Counter.checkpoint: u64), field!(self, place, Counter.word: u64));
        let earlier = checkpoint.load(SeqCst);
        let word = if closing { word.fetch_or(Counter::CLOSED, SeqCst) } else { word.load(SeqCst) };
        let (bytes, packets) = Counter::totals(word, earlier);
        // The agent moves the alarm, so the program may never get to refresh the checkpoint.
        if Counter::checkpoint_of((bytes, packets)) != earlier {
            checkpoint.store(Counter::checkpoint_of((bytes, packets)), SeqCst);
        }
        Reading { bytes, packets, last: field!(self, place, Counter.last: u32).load(SeqCst) }
    }

    /// The jiffy of the first packet since the last call.
    pub fn take_first_packet(&self, place: Ref) -> Option<u32> {
        Some(field!(self, place, Counter.first: u32).swap(0, SeqCst)).filter(|&jiffy| jiffy != 0)
    }

    /// Undoes the closing of a counter by a request that was never acknowledged.
    pub fn reopen_counter(&self, place: Ref) {
        let word = field!(self, place, Counter.word: u64);
        if word.load(SeqCst) & Counter::CLOSED != 0 {
            word.fetch_and(!Counter::CLOSED, SeqCst);
        }
    }

    /// Asks for an event once the counter is `distance` bytes past `bytes`. Returns whether it is there already.
    pub fn set_alarm(&self, place: Ref, bytes: u64, distance: u64) -> bool {
        let alarm = bytes + distance.clamp(1, Counter::STRIDE.into());
        field!(self, place, Counter.alarm: u32).store(alarm as u32, SeqCst);
        self.read_counter(place, false).bytes >= alarm
    }

    /// Gives a meter this rate and a full bucket, unless it has the rate already.
    pub fn tune_meter(&self, place: Ref, kbps: u64, burst_ms: u32) {
        let (old, new) = (self.read_at::<Meter>(place, 0), Meter::new(kbps, burst_ms, crate::clock::nanoseconds()));
        if (old.rate, old.depth) != (new.rate, new.depth) {
            field!(self, place, Meter.rate: u64).store(new.rate, SeqCst);
            field!(self, place, Meter.depth: u64).store(new.depth, SeqCst);
            field!(self, place, Meter.spent: u64).store(new.spent, SeqCst);
            field!(self, place, Meter.horizon: u64).store(new.horizon, SeqCst);
        }
    }

    /// Gives a packet-rate meter this limit and a new period, unless it has the limit already.
    pub fn tune_packet_rate(&self, place: Ref, limit: u64, period: u64) {
        let old = self.read_at::<PacketRate>(place, 0);
        if (old.limit, old.period) != (limit, period) {
            field!(self, place, PacketRate.limit: u64).store(limit, SeqCst);
            field!(self, place, PacketRate.period: u64).store(period, SeqCst);
            field!(self, place, PacketRate.ends: u64).store(0, SeqCst);
        }
    }

    /// Sets what remains of a quota: uplink, downlink and in all. `None` is no limit.
    pub fn set_quota(&self, place: Ref, left: [Option<u64>; 3]) {
        const { assert!(std::mem::offset_of!(Quota, total) == 16) };
        for (word, left) in left.into_iter().enumerate() {
            self.u64(place, word * 8).store(left.unwrap_or(u64::MAX).min(i64::MAX as u64), SeqCst);
        }
    }
}
