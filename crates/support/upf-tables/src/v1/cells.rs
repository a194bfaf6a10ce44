//! Counters, meters and quotas: the state that packets change, and that outlives changes to the rules.

use crate::plain;

/// Bytes and packets, counted with one atomic addition.
///
/// `word` holds twice the sum of the bytes and 2³² times the packets, modulo 2⁶⁴. The checkpoint, which is refreshed
/// at least every [`Counter::STRIDE`] bytes, tells how often each part has wrapped.
#[repr(C)]
#[derive(Clone, Copy, Debug)]
pub struct Counter {
    /// The packed count, and [`Counter::CLOSED`].
    pub word: u64,
    /// The low 32 bits of the byte count at which the agent is signalled.
    pub alarm: u32,
    /// The jiffy of the latest packet.
    pub last: u32,
    /// Lower bounds of the bytes (low half) and the packets (high half), in units of 2²⁸.
    pub checkpoint: u64,
    /// The jiffy of the first packet since the agent set this to zero.
    pub first: u32,
    /// Zero.
    pub spare: u32,
}

impl Counter {
    /// Set by the agent when it takes the final count. A packet that finds it set starts again with the new rules.
    pub const CLOSED: u64 = 1;
    /// The farthest that the alarm is ever ahead.
    pub const STRIDE: u32 = 1 << 30;

    /// What a packet of `len` bytes adds to the word.
    #[inline(always)]
    pub const fn increment(len: u32) -> u64 {
        (1 << 33) + 2 * len as u64
    }

    /// Whether `word` has reached `alarm`.
    #[inline(always)]
    pub const fn is_due(word: u64, alarm: u32) -> bool {
        ((word >> 1) as u32).wrapping_sub(alarm) as i32 >= 0
    }

    /// Bytes and packets in all, given a checkpoint that was read before the word.
    #[inline(always)]
    pub const fn totals(word: u64, checkpoint: u64) -> (u64, u64) {
        let (sum, least_bytes, least_packets) = (word >> 1, (checkpoint as u32 as u64) << 28, checkpoint >> 32 << 28);
        let bytes = least_bytes + (sum.wrapping_sub(least_bytes) & 0xffff_ffff);
        (bytes, least_packets + ((sum.wrapping_sub(bytes) >> 32).wrapping_sub(least_packets) & 0x7fff_ffff))
    }

    /// The checkpoint for these totals.
    #[inline(always)]
    pub const fn checkpoint_of((bytes, packets): (u64, u64)) -> u64 {
        bytes >> 28 & 0xffff_ffff | packets >> 28 << 32
    }
}

/// A bit-rate limit. Its unit is one kbit/s for one nanosecond, so nothing is ever divided or rounded.
///
/// A packet passes while `spent` is behind `horizon`, and may leave a debt. The clock is read only when the credit
/// has run out. An impossible credit or debt, which a change of rate under traffic can leave, counts as an overflow.
#[repr(C)]
#[derive(Clone, Copy, Debug)]
pub struct Meter {
    /// What the packets have cost, modulo 2⁶⁴.
    pub spent: u64,
    /// The rate times the clock when it was last read, modulo 2⁶⁴.
    pub horizon: u64,
    /// The rate in kbit/s.
    pub rate: u64,
    /// The most credit that a refill leaves.
    pub depth: u64,
}

/// The outcome of reading the clock for a meter without credit.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Refill {
    /// The debt is not paid yet; this much remains.
    Owing(u64),
    /// There is credit again.
    Credit,
    /// There is more credit than the bucket holds.
    Overflow,
}

impl Meter {
    /// Rates above this (2 Tbit/s) are treated as this, which keeps a bucket of two seconds within 62 bits.
    pub const MAX_RATE: u64 = 2_000_000_000;
    /// More than all CPUs together can overspend at one moment.
    const MAX_DEBT: u64 = 1 << 48;
    /// The longest burst, in milliseconds.
    pub const MAX_BURST_MS: u32 = 2000;

    /// A full bucket at `now` (nanoseconds of the monotonic clock).
    pub fn new(kbps: u64, burst_ms: u32, now: u64) -> Self {
        let rate = kbps.min(Self::MAX_RATE);
        let depth = rate * u64::from(burst_ms.clamp(1, Self::MAX_BURST_MS)) * 1_000_000;
        let horizon = now.wrapping_mul(rate);
        Self { spent: horizon.wrapping_sub(depth), horizon, rate, depth }
    }

    /// What a packet of `len` bytes costs.
    #[inline(always)]
    pub const fn cost(len: u32) -> u64 {
        len as u64 * 8_000_000
    }

    /// Whether a packet passes without a look at the clock.
    #[inline(always)]
    pub const fn has_credit(&self) -> bool {
        self.horizon.wrapping_sub(self.spent).wrapping_sub(1) < self.depth
    }

    /// The new horizon and what it means, for a meter without credit that was read before the clock.
    #[inline(always)]
    pub const fn refill(&self, now: u64) -> (u64, Refill) {
        let horizon = now.wrapping_mul(self.rate);
        let (earned, debt) = (horizon.wrapping_sub(self.horizon), self.spent.wrapping_sub(self.horizon));
        let outcome = if earned <= debt && debt - earned < self.depth + Self::MAX_DEBT {
            Refill::Owing(debt - earned)
        } else if earned.wrapping_sub(debt) <= self.depth {
            Refill::Credit
        } else {
            Refill::Overflow
        };
        (horizon, outcome)
    }
}

/// A limit on the packets in a period, which starts with a packet.
#[repr(C)]
#[derive(Clone, Copy, Debug)]
pub struct PacketRate {
    /// Packets in this period.
    pub used: u64,
    /// When the period ends, in nanoseconds of the monotonic clock.
    pub ends: u64,
    /// The most packets in a period.
    pub limit: u64,
    /// Nanoseconds in a period.
    pub period: u64,
}

/// The bytes that remain of a volume quota.
#[repr(C)]
#[derive(Clone, Copy, Debug)]
pub struct Quota {
    /// Uplink, then downlink.
    pub directed: [i64; 2],
    /// Both together.
    pub total: i64,
    /// Zero.
    pub spare: u64,
}

plain!(Counter = 32, Meter = 32, PacketRate = 32, Quota = 32);
