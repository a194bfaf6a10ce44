//! When to poll rather than sleep. A CPU that has gone idle can take milliseconds to wake, above all a virtual one.

use std::time::{Duration, Instant};

/// Polling starts when work comes twice within the gap, and ends when none has come for that long.
pub struct BusyPoll {
    gap: Duration,
    last: Option<Instant>,
    is_dense: bool,
}

impl BusyPoll {
    pub fn new(gap: Duration) -> Self {
        Self { gap, last: None, is_dense: false }
    }

    fn is_recent(&self, now: Instant) -> bool {
        self.last.is_some_and(|last| now.saturating_duration_since(last) < self.gap)
    }

    pub fn note_work(&mut self, now: Instant) {
        (self.is_dense, self.last) = (self.is_recent(now), Some(now));
    }

    pub fn is_on(&self, now: Instant) -> bool {
        self.is_dense && self.is_recent(now)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn polls_at(gap: u64, work: &[u64], now: u64) -> bool {
        let (start, mut poll) = (Instant::now(), BusyPoll::new(Duration::from_micros(gap)));
        work.iter().for_each(|&at| poll.note_work(start + Duration::from_micros(at)));
        poll.is_on(start + Duration::from_micros(now))
    }

    #[test]
    fn only_dense_work_is_polled_for_and_only_for_the_gap() {
        assert!(polls_at(250, &[0, 249], 498));
        assert!(!polls_at(250, &[0, 249], 499));
        assert!(!polls_at(250, &[0], 0));
        assert!(!polls_at(250, &[0, 100, 350], 350));
        assert!(!polls_at(0, &[0, 0], 0));
    }
}
