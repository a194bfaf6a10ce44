//! One URR, with the test as its clock and its counters.

mod counting;
mod quotas;
mod timers;

use pfcp::Volume;

use super::*;

/// When the URR is created. The tests give times from then on.
const START: Millis = 1_000_000;
const NO_TRIGGER: Trigger = Trigger::empty();

fn by_volume(reporting_triggers: Triggers) -> CreateUrr {
    CreateUrr { measurement_method: MeasurementMethod::VOLUM, reporting_triggers, ..Default::default() }
}

fn by_time(reporting_triggers: Triggers) -> CreateUrr {
    CreateUrr { measurement_method: MeasurementMethod::DURAT, reporting_triggers, ..Default::default() }
}

fn total(bytes: u64) -> Option<Volume> {
    Some(Volume { total: Some(bytes), ..Default::default() })
}

/// Uplink, downlink and all bytes of a report.
fn bytes(report: &UsageReport) -> [u64; 3] {
    let volume = report.volume.unwrap();
    [volume.uplink, volume.downlink, volume.total].map(Option::unwrap)
}

struct Urr {
    rule: CreateUrr,
    usage: Usage,
}

impl Urr {
    fn new(rule: CreateUrr) -> Self {
        Self { usage: Usage::new(&rule, START), rule }
    }

    fn count(&mut self, at: Millis, counted: Counted, downlink: bool, bytes: u64) {
        let gain = Gain { counted, downlink, bytes, packets: 1, first: START + at, last: START + at };
        self.usage.credit(&self.rule, gain);
    }

    fn up(&mut self, at: Millis, bytes: u64) {
        self.count(at, Counted::Forwarded, false, bytes);
    }

    fn down(&mut self, at: Millis, bytes: u64) {
        self.count(at, Counted::Forwarded, true, bytes);
    }

    fn advance(&mut self, at: Millis) -> Trigger {
        self.usage.advance(&self.rule, START + at)
    }

    fn report(&mut self, at: Millis, trigger: Trigger) -> Vec<UsageReport> {
        let mut reports = Vec::new();
        self.usage.report(&self.rule, trigger, START + at, &mut reports);
        reports
    }

    fn query(&mut self, at: Millis) -> UsageReport {
        self.report(at, Trigger::IMMER).remove(0)
    }

    fn update(&mut self, at: Millis, change: UpdateUrr) {
        macro_rules! take {
            ($($field:ident),*) => { $(self.rule.$field = change.$field.or(self.rule.$field);)* };
        }
        take!(measurement_period, volume_threshold, time_threshold, volume_quota, time_quota, quota_holding_time);
        take!(quota_validity_time, monitoring_time, number_of_reports, measurement_information);
        self.rule.reporting_triggers = change.reporting_triggers.unwrap_or(self.rule.reporting_triggers);
        self.usage.provision(&self.rule, Some(&change), START + at);
    }

    /// What is due already is due at 0.
    fn due(&self) -> Option<Millis> {
        self.usage.next_due(&self.rule).map(|due| due.saturating_sub(START))
    }

    fn quota(&self) -> [Option<u64>; 3] {
        self.usage.quota(&self.rule)
    }

    /// The alarm of a lone downlink counter.
    fn alarm(&self, counted: Counted) -> Option<u64> {
        self.usage.alarm(&self.rule, counted, true, 1)
    }

    /// A Monitoring Time is a time of day, which a test cannot choose.
    fn monitor_at(&mut self, at: Millis) {
        self.usage.watch.as_mut().unwrap().monitoring_time = Some(START + at);
    }

    /// Plays packets of 100 bytes at these times until `end`, and returns when each report came and its trigger.
    fn play(&mut self, packets: &[Millis], end: Millis) -> Vec<(Millis, Trigger)> {
        let mut packets = packets.iter().copied().peekable();
        let mut seen = Vec::new();
        for _ in 0..100 {
            let next = self.due().into_iter().chain(packets.peek().copied()).min();
            let Some(now) = next.filter(|&at| at <= end) else { return seen };
            if packets.next_if_eq(&now).is_some() {
                self.down(now, 100);
            }
            let trigger = self.advance(now);
            if !trigger.is_empty() {
                seen.extend(self.report(now, trigger).iter().map(|report| (now, report.trigger)));
            }
        }
        panic!("the URR is due without end");
    }
}
