//! Limits: bit rates, packet rates and volume quotas.

use crate::atomic::{AtomicI64, AtomicU64};

use crate::layout::{Direction, Geometry, LINE_UNITS, Ref};

/// A bit-rate limit. A [lane](crate::lane::Lane) may stand in for its first half.
///
/// Its unit is one kbit/s for one nanosecond, so nothing is ever rounded. A packet passes while there is credit, and
/// may leave a debt. The clock is read only when the credit has run out.
#[repr(C)]
#[derive(Debug)]
pub struct Meter {
    /// What every packet changes.
    pub bucket: Bucket,
    /// [`Rate::kbps`].
    pub kbps: AtomicU64,
    /// [`Rate::depth`].
    pub depth: AtomicI64,
}

/// The busy half of a [`Meter`].
#[repr(C)]
#[derive(Debug)]
pub struct Bucket {
    /// What packets may still spend.
    pub credit: AtomicI64,
    /// Up to when earnings have been added to the credit, in nanoseconds of the monotonic clock.
    pub refilled: AtomicU64,
}

/// How fast a meter earns credit, and how much it keeps.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Rate {
    /// The rate in kbit/s.
    pub kbps: u64,
    /// The most credit that a refill leaves.
    pub depth: i64,
}

impl Rate {
    /// Rates above this (2 Tbit/s) are treated as this, which keeps a bucket of two seconds within 62 bits.
    pub const MAX_KBPS: u64 = 2_000_000_000;
    /// The longest burst, in milliseconds.
    pub const MAX_BURST_MS: u32 = 2000;
    const NS_PER_MS: u64 = 1_000_000;

    /// The rate whose bucket lasts for `burst_ms`.
    pub fn new(kbps: u64, burst_ms: u32) -> Self {
        let kbps = kbps.min(Self::MAX_KBPS);
        Self { kbps, depth: (kbps * u64::from(burst_ms.clamp(1, Self::MAX_BURST_MS)) * Self::NS_PER_MS) as i64 }
    }

    /// What a packet of `len` bytes costs.
    #[inline(always)]
    pub const fn cost(len: u32) -> i64 {
        len as i64 * 8_000_000
    }

    /// What a bucket with this `credit` has earned in `elapsed` nanoseconds.
    #[inline(always)]
    pub fn earned(self, credit: i64, elapsed: u64) -> i64 {
        let room = self.depth.saturating_sub(credit).max(0) as u64;
        let time_to_fill = room / self.kbps.max(1);
        (if elapsed > time_to_fill { room } else { elapsed.wrapping_mul(self.kbps) }) as i64
    }

    /// What one of `cpus` takes from a slice's meter at a time: a millisecond's worth, or less of a shallow bucket.
    #[inline(always)]
    pub fn batch(self, cpus: u32) -> i64 {
        let share = self.depth as u64 / (4 * u64::from(cpus)).max(1);
        share.min(self.kbps.wrapping_mul(Self::NS_PER_MS)) as i64
    }
}

/// The most slices with a rate limit.
pub const MAX_LIMITED_SLICES: usize = 64;

/// Names a credit that each CPU keeps with a slice's meter. Zero means none.
///
/// Packets spend that credit, so that the meter's own line is written only once for each [batch](Rate::batch).
/// Guaranteed traffic has a credit of its own, which may overdraw the meter by a bucket and so starves the rest first.
#[repr(transparent)]
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct SliceCredit(pub u16);

impl SliceCredit {
    const SOME: u16 = 0x100;
    const GUARANTEED: u16 = 0x80;

    /// The credit with the meter of one direction of the slice that has this place in the configuration.
    pub const fn new(slice: usize, direction: Direction, is_guaranteed: bool) -> Self {
        let guaranteed = if is_guaranteed { Self::GUARANTEED } else { 0 };
        Self(Self::SOME | guaranteed | (2 * (slice % MAX_LIMITED_SLICES) + direction as usize) as u16)
    }

    /// Whether there is a credit.
    #[inline(always)]
    pub const fn is_some(self) -> bool {
        self.0 != 0
    }

    /// Whether it may overdraw the meter.
    #[inline(always)]
    pub const fn is_guaranteed(self) -> bool {
        self.0 & Self::GUARANTEED != 0
    }

    /// Where its meter is.
    #[inline(always)]
    pub const fn meter(self, geometry: &Geometry) -> Ref {
        geometry.slice_meters.wrapping_add((self.0 % Self::GUARANTEED) as u32 * LINE_UNITS)
    }
}

/// A limit on the packets in a period, which starts with a packet.
#[repr(C)]
#[derive(Debug)]
pub struct PacketRate {
    /// Packets in this period.
    pub used: AtomicU64,
    /// When the period ends, in nanoseconds of the monotonic clock.
    pub ends: AtomicU64,
    /// The most packets in a period.
    pub limit: AtomicU64,
    /// Nanoseconds in a period.
    pub period: AtomicU64,
}

/// The bytes that remain of a volume quota.
#[repr(C)]
#[derive(Debug)]
pub struct Quota {
    /// By [`Direction`].
    pub directed: [AtomicI64; 2],
    /// Both together.
    pub total: AtomicI64,
    /// Zero.
    pub spare: AtomicU64,
}

crate::shared!(Meter = 32, Bucket = 16, PacketRate = 32, Quota = 32);

#[cfg(test)]
mod tests {
    use super::*;

    /// A meter as one CPU uses it.
    struct Model {
        rate: Rate,
        credit: i64,
        refilled: u64,
    }

    impl Model {
        fn full(kbps: u64, burst_ms: u32, now: u64) -> Self {
            let rate = Rate::new(kbps, burst_ms);
            Self { rate, credit: rate.depth, refilled: now }
        }

        fn passes(&mut self, now: u64, len: u32) -> bool {
            if self.credit <= 0 {
                let earned = self.rate.earned(self.credit, now - self.refilled);
                if self.credit + earned <= 0 {
                    return false;
                }
                self.credit += earned;
                self.refilled = now;
            }
            self.credit -= Rate::cost(len);
            true
        }
    }

    #[test]
    fn limits_hold_from_64_kbit_to_400_gbit_whatever_the_uptime() {
        for kbps in [64, 8_000, 600_000, 1_000_001, 25_000_000, 400_000_000] {
            for start in [0, 46_116_860_000, 400 * 86_400 * 1_000_000_000] {
                let burst_ms = if kbps < 8000 { 250 } else { 1 };
                let mut meter = Model::full(kbps, burst_ms, start);
                let gap = 1500.0 * 8e6 / kbps as f64 / 2.5;
                let sent = (0..500_000).filter(|&n| meter.passes(start + (f64::from(n) * gap) as u64, 1500));

                let burst = kbps as f64 * f64::from(burst_ms) / 8.0 / 1500.0;
                let excess = sent.count() as f64 - 200_000.0 - burst;
                assert!(excess.abs() <= 2.0, "{kbps} kbit/s from {start}: {excess} packets off");
            }
        }
    }

    #[test]
    fn a_long_silence_leaves_one_bucket_of_credit() {
        for seconds in [1, 23, 24, 47, 86_400 * 365] {
            let mut meter = Model::full(400_000_000, 1, 0);
            while meter.passes(0, 50_000) {}
            let burst = (0..5000).filter(|_| meter.passes(seconds * 1_000_000_000, 50_000)).count();
            assert_eq!(burst, 1000, "after {seconds} s");
        }
    }

    #[test]
    fn the_batches_of_all_cpus_take_a_quarter_of_a_bucket_at_most() {
        for (burst_ms, cpus) in [(1, 2), (250, 2), (250, 256)] {
            let rate = Rate::new(10_000_000, burst_ms);
            assert!(rate.batch(cpus) > Rate::cost(1500) && rate.batch(cpus) * i64::from(cpus) <= rate.depth / 4);
        }
    }
}
