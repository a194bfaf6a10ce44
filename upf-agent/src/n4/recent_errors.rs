//! Keeps a peer's Error Indications, one for each packet, from becoming as many reports.

use std::collections::BTreeSet;

use crate::clock::Millis;
use crate::session::Session;

const INTERVAL: Millis = 1000;
const MAX_REPORTS: usize = 16_384;

/// What has been reported since the interval began.
#[derive(Default)]
pub struct RecentErrors {
    since: Millis,
    /// Each as the SEID, the session's revision and the TEID.
    reported: BTreeSet<(u64, u32, u32)>,
}

impl RecentErrors {
    /// Whether an Error Indication for this tunnel is news. After a modification it is: the SMF has tried again.
    pub fn admits(&mut self, session: &Session, teid: u32, now: Millis) -> bool {
        if now >= self.since + INTERVAL {
            *self = Self { since: now, reported: BTreeSet::new() };
        }
        self.reported.len() < MAX_REPORTS && self.reported.insert((session.seid, session.revision, teid))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_tunnels_error_is_reported_once_a_second_and_after_each_modification() {
        let mut session = Session::new(0, 1, 9, [192, 0, 2, 1].into(), Default::default());
        let mut recent = RecentErrors::default();
        let errors = [(1, 5000), (1, 5999), (2, 5999), (1, 6000)];
        assert_eq!(errors.map(|(teid, now)| recent.admits(&session, teid, now)), [true, false, true, true]);

        session.revision += 1;
        assert!(recent.admits(&session, 1, 6001));
    }
}
