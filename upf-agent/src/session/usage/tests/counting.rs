//! What is counted and reported, and the thresholds on it.

use pfcp::{DroppedDlTrafficThreshold, Timestamp};

use super::*;

fn with_threshold(bytes: u64) -> Urr {
    Urr::new(CreateUrr { volume_threshold: total(bytes), ..by_volume(Triggers::VOLTH) })
}

fn monitored() -> CreateUrr {
    let measurement_method = MeasurementMethod::VOLUM | MeasurementMethod::DURAT;
    let monitoring_time = Some(Timestamp::from_unix(4_000_000_000));
    let measurement_information = Some(Information::MNOP);
    CreateUrr { measurement_method, monitoring_time, measurement_information, ..Default::default() }
}

#[test]
fn a_report_has_each_directions_counts_and_starts_afresh() {
    let measurement_information = Some(Information::MNOP);
    let mut urr = Urr::new(CreateUrr { urr_id: UrrId(7), measurement_information, ..by_volume(Triggers::empty()) });
    urr.up(1000, 30);
    urr.count(2000, Counted::Policed, false, 20);
    urr.down(3000, 400);
    urr.count(4000, Counted::Discarded, true, 1);
    urr.count(4000, Counted::Blocked, true, 1);
    assert_eq!(urr.usage.unreported(), [50, 400]);

    let report = urr.query(5000);
    let volume = report.volume.unwrap();
    assert_eq!((report.urr_id, report.sequence, report.trigger), (UrrId(7), 0, Trigger::IMMER));
    assert_eq!(bytes(&report), [50, 400, 450]);
    assert_eq!([volume.uplink_packets, volume.downlink_packets, volume.total_packets], [Some(2), Some(1), Some(3)]);
    assert_eq!((report.duration, report.usage_information), (None, None));
    let times = [report.start_time, report.time_of_first_packet, report.time_of_last_packet, report.end_time];
    assert!(times.iter().all(Option::is_some) && times.is_sorted_by_key(|time| time.map(Timestamp::to_unix)));

    let next = urr.query(6000);
    assert_eq!((next.sequence, bytes(&next), next.time_of_first_packet), (1, [0; 3], None));
    assert_eq!(urr.usage.measured.since, START + 6000);
}

#[test]
fn a_report_has_only_what_the_urr_measures() {
    let mut timed = Urr::new(by_time(Triggers::empty()));
    assert_eq!(timed.query(1).volume, None);
    assert_eq!(Urr::new(by_volume(Triggers::empty())).query(1).volume.unwrap().total_packets, None);

    let limited = CreateUrr { volume_quota: total(5), time_threshold: Some(5), ..Default::default() };
    let report = Urr::new(CreateUrr { measurement_information: Some(Information::MBQE), ..limited }).query(1);
    assert_eq!((bytes(&report), report.duration), ([0; 3], Some(0)));
    assert_eq!(report.usage_information, Some(UsageInformation::UBE));
}

#[test]
fn the_report_of_an_event_leaves_the_measurement_alone() {
    let mut urr = Urr::new(by_volume(Triggers::START));
    urr.up(1, 30);
    for event in [Trigger::START, Trigger::DROTH, Trigger::EMRRE, Trigger::START | Trigger::DROTH] {
        assert_eq!(urr.report(2, event)[0].volume, None);
    }
    assert_eq!(bytes(&urr.report(3, Trigger::START | Trigger::PERIO)[0]), [30, 0, 30]);
}

#[test]
fn packet_times_stay_within_the_measurement_and_in_order() {
    let mut measured = Measured::starting(100);
    measured.note_packets(90, 95);
    assert_eq!((measured.first, measured.last), (100, 100));

    let mut measured = Measured::starting(100);
    measured.note_packets(300, 400);
    measured.note_packets(200, 250);
    measured.note_packets(350, 360);
    assert_eq!((measured.first, measured.last), (200, 400));
}

#[test]
fn only_a_urr_with_something_to_watch_pays_for_a_watch() {
    let plain = || by_volume(Triggers::LIUSA);
    assert!(!Urr::new(plain()).usage.is_watched());
    for rule in [
        by_volume(Triggers::START),
        by_time(Triggers::empty()),
        CreateUrr { subsequent_volume_quota: total(1), ..plain() },
        CreateUrr { subsequent_time_quota: Some(1), ..plain() },
        CreateUrr { monitoring_time: monitored().monitoring_time, ..plain() },
        CreateUrr { quota_validity_time: Some(1), ..plain() },
        CreateUrr { number_of_reports: Some(1), ..plain() },
    ] {
        assert!(Urr::new(rule.clone()).usage.is_watched(), "{rule:?}");
    }
}

#[test]
fn a_threshold_fires_when_it_is_reached_and_then_starts_again() {
    let mut urr = with_threshold(300);
    urr.up(1, 100);
    urr.down(2, 199);
    assert_eq!((urr.advance(2), urr.due(), urr.alarm(Counted::Forwarded)), (NO_TRIGGER, None, Some(1)));

    urr.down(3, 1);
    assert_eq!((urr.due(), urr.advance(3)), (Some(0), Trigger::VOLTH));
    assert_eq!(urr.usage.alarm(&urr.rule, Counted::Forwarded, false, 4), Some(75));
    assert_eq!(urr.alarm(Counted::Blocked), None);
}

#[test]
fn a_threshold_of_one_direction_or_of_zero_or_without_its_trigger_ignores_the_rest() {
    let volume_threshold = Some(Volume { uplink: Some(100), downlink: Some(0), total: None });
    let mut urr = Urr::new(CreateUrr { volume_threshold, ..by_volume(Triggers::VOLTH) });
    urr.down(1, 5000);
    assert_eq!((urr.advance(1), urr.alarm(Counted::Forwarded)), (NO_TRIGGER, None));
    urr.up(2, 100);
    assert_eq!(urr.advance(2), Trigger::VOLTH);

    let mut urr = Urr::new(CreateUrr { volume_threshold, ..by_volume(Triggers::PERIO) });
    urr.up(1, 100);
    assert_eq!(urr.advance(1), NO_TRIGGER);
}

#[test]
fn a_new_threshold_applies_to_what_is_not_yet_reported() {
    let mut urr = with_threshold(1000);
    urr.up(1, 200);
    urr.query(2);
    urr.up(3, 30);
    urr.update(4, UpdateUrr::default());
    assert_eq!(urr.alarm(Counted::Forwarded), Some(770));
    urr.update(5, UpdateUrr { volume_threshold: total(100), ..Default::default() });
    assert_eq!(urr.alarm(Counted::Forwarded), Some(70));
}

#[test]
fn a_packet_is_refunded_to_the_count_and_the_limits_unless_it_has_been_reported() {
    let rule = CreateUrr { volume_quota: total(900), ..with_threshold(500).rule };
    let mut urr = Urr::new(rule);
    for size in [100, 40, 60] {
        urr.down(1, size);
    }
    urr.usage.refund(true, 40);
    urr.usage.refund(true, 161);
    urr.usage.refund(false, 0);
    assert_eq!((urr.usage.measured.bytes, urr.usage.measured.packets), ([0, 160], [0, 2]));
    assert_eq!((urr.alarm(Counted::Forwarded), urr.quota()[2]), (Some(340), Some(740)));

    urr.query(2);
    urr.usage.refund(true, 100);
    assert_eq!(urr.quota()[2], Some(740));
}

#[test]
fn dropped_downlink_is_reported_by_packets_or_by_bytes() {
    let dropping = |packets, bytes, triggers| {
        let dropped_dl_traffic_threshold = Some(DroppedDlTrafficThreshold { packets, bytes });
        let mut urr = Urr::new(CreateUrr { dropped_dl_traffic_threshold, ..by_volume(triggers) });
        assert_eq!(urr.advance(0), NO_TRIGGER);
        urr.count(1, Counted::Discarded, true, 100);
        urr.count(1, Counted::Discarded, true, 100);
        urr
    };
    let urr = dropping(Some(4), None, Triggers::DROTH);
    assert_eq!((urr.due(), urr.usage.alarm(&urr.rule, Counted::Discarded, true, 2)), (None, Some(14)));
    assert_eq!(dropping(Some(9), Some(230), Triggers::DROTH).alarm(Counted::Discarded), Some(30));
    assert_eq!(dropping(Some(2), None, Triggers::PERIO).advance(1), NO_TRIGGER);

    for (packets, bytes) in [(Some(2), None), (Some(9), Some(200)), (Some(0), None)] {
        let mut urr = dropping(packets, bytes, Triggers::DROTH);
        assert_eq!((urr.due(), urr.advance(1), urr.advance(2)), (Some(0), Trigger::DROTH, NO_TRIGGER));
    }
}

#[test]
fn an_inactive_urr_counts_nothing_until_it_is_resumed() {
    let information = |flags| UpdateUrr { measurement_information: Some(flags), ..Default::default() };
    let mut urr = Urr::new(CreateUrr { volume_quota: total(50), ..by_time(Triggers::VOLQU) });
    urr.up(1000, 10);
    urr.advance(2000);
    urr.update(2000, information(Information::INAM));
    urr.up(3000, 100);
    assert_eq!((urr.advance(9000), urr.quota(), urr.alarm(Counted::Forwarded)), (NO_TRIGGER, [None; 3], None));

    urr.update(9000, information(Information::empty()));
    urr.up(10_000, 5);
    let report = urr.query(12_000);
    assert_eq!((bytes(&report), report.duration), ([15, 0, 15], Some(3)));
}

#[test]
fn the_number_of_reports_leaves_out_queries_and_can_be_renewed() {
    let periodic = CreateUrr { measurement_period: Some(1), ..by_volume(Triggers::PERIO) };
    let mut urr = Urr::new(CreateUrr { number_of_reports: Some(2), ..periodic.clone() });
    let version = urr.usage.quota_version();
    urr.query(1);
    urr.report(2, Trigger::TERMR);
    assert_eq!(urr.play(&[], 9000).len(), 2);
    assert_ne!(urr.usage.quota_version(), version);

    urr.update(9000, UpdateUrr::default());
    assert_eq!(urr.due(), None);
    urr.update(9000, UpdateUrr { number_of_reports: Some(1), ..Default::default() });
    assert_eq!(urr.play(&[], 20_000).len(), 1);
    assert_eq!(Urr::new(CreateUrr { number_of_reports: Some(0), ..periodic }).play(&[], 5000).len(), 5);
}

#[test]
fn a_monitoring_time_splits_the_next_report_in_two() {
    let mut urr = Urr::new(monitored());
    urr.monitor_at(5000);
    urr.update(1, UpdateUrr::default());
    urr.up(1000, 10);
    assert_eq!((urr.advance(4999), urr.due(), urr.advance(5000)), (NO_TRIGGER, Some(5000), NO_TRIGGER));
    urr.down(6000, 200);

    let reports = urr.report(8000, Trigger::IMMER);
    let parts = reports.iter().map(|it| (it.sequence, it.trigger, it.usage_information, bytes(it), it.duration));
    let before = (0, Trigger::MONIT, Some(UsageInformation::BEF), [10, 0, 10], Some(4));
    let after = (1, Trigger::IMMER, Some(UsageInformation::AFT), [0, 200, 200], Some(3));
    assert_eq!(parts.collect::<Vec<_>>(), [before, after]);
    assert_eq!(urr.report(9000, Trigger::IMMER).len(), 1);
}

#[test]
fn a_monitoring_time_is_set_and_taken_away_by_an_update() {
    let mut urr = Urr::new(by_volume(Triggers::VOLTH));
    urr.update(1, UpdateUrr { monitoring_time: monitored().monitoring_time, ..Default::default() });
    assert!(urr.due().is_some());
    urr.rule.monitoring_time = None;
    urr.update(2, UpdateUrr::default());
    assert_eq!(urr.due(), None);
}

#[test]
fn a_second_monitoring_time_before_any_report_moves_the_boundary() {
    let before = |first: &[Millis], second: &[Millis]| {
        let mut urr = Urr::new(monitored());
        for (packets, end) in [(first, 5000), (second, 9000)] {
            urr.monitor_at(end);
            packets.iter().for_each(|&at| urr.up(at, 10));
            urr.advance(end);
        }
        let (measured, duration) = urr.usage.watch.unwrap().before.unwrap();
        assert_eq!(measured.since, START);
        (measured.bytes[0], measured.packets[0], measured.first - START, measured.last - START, duration)
    };
    assert_eq!(before(&[1000], &[6000, 7000]), (30, 3, 1000, 7000, 8000));
    assert_eq!(before(&[1000], &[]), (10, 1, 1000, 1000, 8000));
    assert_eq!(before(&[], &[6000]), (10, 1, 6000, 6000, 3000));
}

#[test]
fn subsequent_limits_start_at_the_monitoring_time_and_the_others_go_on() {
    let after_monitoring = |rule: CreateUrr| {
        let first = CreateUrr { volume_threshold: total(500), volume_quota: total(900), ..rule };
        let mut urr = Urr::new(CreateUrr { reporting_triggers: Triggers::VOLTH, ..first });
        urr.monitor_at(5000);
        urr.up(1000, 100);
        assert_eq!(urr.alarm(Counted::Forwarded), Some(400));
        assert_eq!(urr.advance(5000), NO_TRIGGER);
        urr
    };
    let left = |urr: &Urr| (urr.alarm(Counted::Forwarded).unwrap(), urr.quota()[2].unwrap());
    assert_eq!(left(&after_monitoring(monitored())), (400, 800));
    assert_eq!(left(&after_monitoring(CreateUrr { subsequent_volume_quota: total(700), ..monitored() })), (400, 700));

    let mut urr = after_monitoring(CreateUrr { subsequent_volume_threshold: total(50), ..monitored() });
    assert_eq!(left(&urr), (50, 800));
    urr.update(6000, UpdateUrr { volume_threshold: total(300), ..Default::default() });
    assert_eq!(left(&urr), (300, 800));
}
