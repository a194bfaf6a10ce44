//! Load and overload control (TS 29.244, 6.2.3 and 6.2.4), for the SMFs that support them.

use std::time::Duration;

use pfcp::{LoadControlInformation, OverloadControlInformation, Timer, Timestamp};

use crate::clock::{self, Millis};

/// The load, in percent, above which SMFs are asked to send less.
const OVERLOAD: u8 = 90;
const VALIDITY: Millis = 10_000;

/// What a response says of the load.
#[derive(Default)]
pub struct LoadReport {
    pub load: Option<LoadControlInformation>,
    pub overload: Option<OverloadControlInformation>,
}

#[derive(Default)]
pub struct Load {
    metric: u8,
    sequence: u32,
    /// When the sequence number last rose. An overload is renewed before it lapses.
    since: Millis,
    /// Until when an SMF may still believe in an overload.
    overloaded_until: Millis,
}

impl Load {
    /// What to tell an SMF now that the UPF is `metric` percent full.
    pub fn report(&mut self, metric: u8, recovery: Timestamp, now: Millis) -> LoadReport {
        let is_overloaded = metric > OVERLOAD;
        if metric != self.metric || self.sequence == 0 || is_overloaded && now >= self.since + VALIDITY / 2 {
            // Tenths of a second since the Recovery Time Stamp, so that the number also rises across a restart.
            let tenths = clock::wall().saturating_sub(recovery.to_unix() * 1000) / 100;
            self.sequence = (tenths as u32).max(self.sequence.wrapping_add(1));
            self.metric = metric;
            self.since = now;
        }
        if is_overloaded {
            self.overloaded_until = now + VALIDITY;
        }

        let sequence = self.sequence;
        let overload = OverloadControlInformation {
            sequence,
            metric: metric.saturating_sub(OVERLOAD) * (100 / (100 - OVERLOAD)),
            validity: Timer::at_least(Duration::from_millis(if is_overloaded { VALIDITY } else { 0 })),
            ..Default::default()
        };
        LoadReport {
            load: Some(LoadControlInformation { sequence, metric, ..Default::default() }),
            overload: (now < self.overloaded_until).then_some(overload),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_overload_is_renewed_while_it_lasts_and_withdrawn_when_it_ends() {
        let recovery = std::time::SystemTime::now().into();
        let mut load = Load::default();
        let mut overload = |metric, now| load.report(metric, recovery, now).overload.map(|it| (it.sequence, it.metric));
        assert_eq!(overload(90, 0), None);

        let (first, reduction) = overload(95, 1000).unwrap();
        assert_eq!(reduction, 50);
        assert_eq!(overload(95, 5999), Some((first, 50)));
        let (renewed, _) = overload(95, 6000).unwrap();
        assert!(renewed > first);

        assert!(matches!(overload(50, 15_999), Some((sequence, 0)) if sequence > renewed));
        assert_eq!(overload(50, 16_000), None);
    }
}
