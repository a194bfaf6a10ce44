//! Bounds on the errors that the network can make the agent send.

use std::collections::BTreeSet;
use std::net::IpAddr;

use crate::clock::Millis;

const SECOND: Millis = 1000;
const MAX_RECENT_ERRORS: usize = 16_384;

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

/// The tunnels whose Error Indication has been reported in this second.
#[derive(Default)]
pub struct RecentErrors {
    since: Millis,
    tunnels: BTreeSet<(IpAddr, u32)>,
}

impl RecentErrors {
    /// Whether an Error Indication for this tunnel is to be reported.
    pub fn admits(&mut self, peer: IpAddr, teid: u32, now: Millis) -> bool {
        if now >= self.since + SECOND {
            *self = Self { since: now, tunnels: BTreeSet::new() };
        }
        self.tunnels.len() < MAX_RECENT_ERRORS && self.tunnels.insert((peer, teid))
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

    #[test]
    fn each_tunnels_error_is_reported_once_a_second() {
        let mut recent = RecentErrors::default();
        let errors = [(1, 5000), (1, 5999), (2, 5999), (1, 6000)];
        let admitted = errors.map(|(teid, now)| recent.admits([192, 0, 2, 9].into(), teid, now));
        assert_eq!(admitted, [true, false, true, true]);
    }
}
