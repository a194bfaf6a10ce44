//! Load and overload control (TS 29.244, 6.2.3 and 6.2.4), for the SMFs that support them.

use std::time::Duration;

use pfcp::{CpFunctionFeatures, LoadControlInformation, OverloadControlInformation, Timer};

use super::Agent;
use crate::clock::{self, Millis};

/// The load, in percent, above which SMFs are asked to send less.
const OVERLOAD: u8 = 90;
const VALIDITY: Duration = Duration::from_secs(10);

#[derive(Default)]
pub struct Load {
    metric: u8,
    sequence: u32,
    /// When the sequence number last rose. An overload is renewed before it lapses.
    since: Millis,
    /// Until when an SMF may still believe in an overload.
    overloaded_until: Millis,
}

impl Agent {
    /// How full the session table or the heap is, whichever is fuller.
    fn load_metric(&self) -> u8 {
        let sessions = u64::from(self.sessions.count) * 100 / u64::from(self.max_sessions);
        if self.drain_deadline.is_some() { 100 } else { sessions.max(self.datapath.allocator.percent()).min(100) as u8 }
    }

    pub(super) fn load_for(
        &mut self,
        association: Option<u32>,
    ) -> (Option<LoadControlInformation>, Option<OverloadControlInformation>) {
        let supports =
            |feature| association.and_then(|id| self.associations.get(&id)).is_some_and(|it| it.supports(feature));
        let (wants_load, wants_overload) = (supports(CpFunctionFeatures::LOAD), supports(CpFunctionFeatures::OVRL));
        if !wants_load && !wants_overload {
            return (None, None);
        }
        let (metric, validity, load) = (self.load_metric(), VALIDITY.as_millis() as Millis, &mut self.load);
        if metric != load.metric || load.sequence == 0 || metric > OVERLOAD && self.now >= load.since + validity / 2 {
            // Tenths of a second since the Recovery Time Stamp, so that the number also rises across a restart.
            let tenths = clock::wall().saturating_sub(self.recovery.to_unix() * 1000) / 100;
            (load.metric, load.sequence, load.since) =
                (metric, (tenths as u32).max(load.sequence.wrapping_add(1)), self.now);
        }
        if metric > OVERLOAD {
            load.overloaded_until = self.now + validity;
        }
        let (sequence, reduction) = (load.sequence, metric.saturating_sub(OVERLOAD) * (100 / (100 - OVERLOAD)));
        let validity = Timer::at_least(if reduction == 0 { Duration::ZERO } else { VALIDITY });
        let overload = OverloadControlInformation { sequence, metric: reduction, validity, ..Default::default() };
        (
            wants_load.then(|| LoadControlInformation { sequence, metric, ..Default::default() }),
            (wants_overload && self.now < load.overloaded_until).then_some(overload),
        )
    }
}
