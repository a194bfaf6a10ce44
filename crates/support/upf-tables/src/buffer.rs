//! The packets of idle UEs: pools of buffers in the heap, and a queue of them for each session.

pub use crate::layout::Pool;
use crate::layout::{Ref, UNIT};
use crate::{MAX_FRAME, plain};

/// A session's buffered packets as one word: a list from newest to oldest, its depth, and an epoch.
///
/// An action may add to the queue only while its own epoch is ahead. The agent ends a release by advancing the epoch
/// in the very exchange that proves the queue drained, so no packet is stranded and none overtakes.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Queue(pub u64);

impl Queue {
    /// One packet, in the depth field.
    pub const ONE: u64 = 1 << 32;
    /// The bits of the epoch.
    pub const EPOCH: u64 = 0xff << 48;
    /// Set to refuse packets while a release that arrivals outpace catches up.
    pub const FROZEN: u64 = 1 << 56;

    /// The newest packet.
    #[inline(always)]
    pub const fn top(self) -> Ref {
        self.0 as u32
    }

    /// Packets in the queue.
    #[inline(always)]
    pub const fn depth(self) -> u32 {
        (self.0 >> 32) as u16 as u32
    }

    /// The epoch of the last finished release.
    #[inline(always)]
    pub const fn epoch(self) -> u8 {
        (self.0 >> 48) as u8
    }

    /// Whether an action of `epoch` may add a packet.
    #[inline(always)]
    pub const fn admits(self, epoch: u8) -> bool {
        epoch.wrapping_sub(self.epoch()) as i8 > 0
    }

    /// The queue with another newest packet.
    #[inline(always)]
    pub const fn with_top(self, top: Ref) -> Self {
        Self(self.0 >> 32 << 32 | top as u64)
    }

    /// The queue, thawed, after the release of `epoch`.
    pub const fn released(self, epoch: u8) -> Self {
        Self(self.0 << 16 >> 16 | (epoch as u64) << 48)
    }
}

/// The start of a buffer; the frame follows, as it was received.
#[repr(C)]
#[derive(Clone, Copy, Debug)]
pub struct Buffered {
    /// The next older packet of the session.
    pub older: Ref,
    /// Bytes in the frame.
    pub len: u32,
    /// The [`Injected`](crate::records::Injected) header that sends the frame through the program again.
    pub again: crate::records::Injected,
    /// Non-zero while the agent runs the frame through the program and sends the result.
    pub leaving: u64,
    /// Zero.
    pub spare: u64,
}

/// Units in an ordinary buffer and in one for a jumbo frame.
pub const BUFFER_UNITS: [u32; 2] = [64, ((MAX_FRAME + size_of::<Buffered>()) / UNIT) as u32];
/// The most words in a pool's bitmap.
pub const MAX_POOL_WORDS: u32 = 4096;

plain!(Buffered = 32);

#[cfg(test)]
mod tests {
    use super::Queue;

    #[test]
    fn a_release_shuts_out_actions_of_its_epoch_across_the_wrap() {
        for epoch in [1, 127, 128, 255, 0_u8] {
            let open = Queue(Queue::FROZEN | Queue::ONE).with_top(7).released(epoch.wrapping_sub(1));
            let shut = open.released(epoch);
            assert!(open.admits(epoch) && !shut.admits(epoch) && shut.admits(epoch.wrapping_add(1)));
            assert_eq!((shut.top(), shut.depth(), shut.0 & Queue::FROZEN), (7, 1, 0));
        }
    }
}
