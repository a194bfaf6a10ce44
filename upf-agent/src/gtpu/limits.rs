//! A bound on the errors that the network can make the agent send.

use crate::clock::Millis;

const SECOND: Millis = 1000;

/// Limits how many errors are sent in a second.
pub struct ErrorLimit {
    per_second: u32,
    since: Millis,
    used: u32,
}

impl ErrorLimit {
    pub fn new(per_second: u32) -> Self {
        Self { per_second, since: 0, used: 0 }
    }

    pub fn admits(&mut self, now: Millis) -> bool {
        if now >= self.since + SECOND {
            self.since = now;
            self.used = 0;
        }
        self.used = self.used.saturating_add(1);
        self.used <= self.per_second
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn errors_beyond_the_limit_wait_for_the_next_second() {
        let mut limit = ErrorLimit::new(2);
        assert_eq!([5000, 5001, 5999, 6000].map(|now| limit.admits(now)), [true, true, false, true]);
    }
}
