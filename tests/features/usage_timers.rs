//! Usage reports that time brings on. PFCP counts in seconds, so these wait for a few.

use crate::harness::*;

const DURATION_AND_VOLUME: u8 = 3;

fn timed(triggers: u32, timer: u16, seconds: u32) -> Ie {
    urr(1, triggers).set(Ie::u8(ie::MEASUREMENT_METHOD, DURATION_AND_VOLUME)).with(Ie::u32(timer, seconds))
}

/// Sends downlink until a report comes.
fn busy_until_report(bed: &Bed) -> Usage {
    let mut attempts = (0..PATIENCE.as_millis() / 100).map(|_| bed.dn.send(&UE.down(b"busy")));
    attempts.find_map(|()| bed.smf.try_next(SESSION_REPORT, ms(100))).expect("a report").usage().remove(0)
}

#[track_caller]
fn assert_not_before(since: Instant, seconds: u64) {
    assert!(since.elapsed() >= ms(seconds * 1000 - 100), "came after {:?}", since.elapsed());
}

#[test]
fn periodic_reports_come_also_without_traffic_and_their_times_join_up() {
    let bed = Bed::new();
    let began = Instant::now();
    bed.working(Rules::bearer(UE).linked(timed(on::PERIOD, ie::MEASUREMENT_PERIOD, 1)));
    let reports = bed.smf.usage(3);
    assert_not_before(began, 3);
    assert!(reports.iter().all(|usage| usage.triggers == because::PERIODIC));
    assert_eq!((total_bytes(&reports), reports[2].bytes), ((30, 32), (0, 0)));
    assert_eq!(reports[1].ies.value(ie::END_TIME), reports[2].ies.value(ie::START_TIME));
}

#[test]
fn a_time_threshold_counts_from_the_first_packet() {
    let bed = Bed::new();
    bed.smf.establish(Rules::bearer(UE).linked(timed(on::TIME_THRESHOLD, ie::TIME_THRESHOLD, 1)));
    assert_eq!(bed.smf.try_next(SESSION_REPORT, ms(1300)), None);
    let began = Instant::now();
    let usage = busy_until_report(&bed);
    assert_not_before(began, 1);
    assert!(
        usage.is(because::TIME_THRESHOLD) && (1..=2).contains(&usage.ies.value(ie::DURATION_MEASUREMENT)),
        "{usage:?}"
    );
}

#[test]
fn duration_pauses_after_the_inactivity_detection_time() {
    let bed = Bed::new();
    let session = bed.working(Rules::bearer(UE).linked(timed(0, ie::INACTIVITY_DETECTION_TIME, 1)));
    sleep(ms(3600));
    assert!(bed.smf.delete(&session)[0].ies.value(ie::DURATION_MEASUREMENT) <= 2);
}

#[test]
fn a_spent_time_quota_stops_traffic_until_it_is_renewed() {
    let bed = Bed::new();
    let session = bed.working(Rules::bearer(UE).linked(timed(on::TIME_QUOTA, ie::TIME_QUOTA, 2)));
    assert!(busy_until_report(&bed).is(because::TIME_QUOTA));
    bed.gnb.drain();
    bed.assert_dropped("quota", || bed.dn.send(&UE.down(b"down")));
    bed.smf.modify(&session, [update(timed(on::TIME_QUOTA, ie::TIME_QUOTA, 600))]);
    bed.assert_works(&session);
}

#[test]
fn start_and_stop_of_traffic_are_each_reported_every_time() {
    let bed = Bed::new();
    bed.smf.establish(Rules::bearer(UE).linked(timed(on::START | on::STOP, ie::INACTIVITY_DETECTION_TIME, 1)));
    assert_eq!(bed.smf.reports(), []);
    for _ in 0..2 {
        bed.assert_downlink(&UE.down(b"down"));
        assert!(bed.smf.next_usage().is(because::START));
        assert!(bed.smf.next_usage().is(because::STOP));
    }
}

#[test]
fn an_unused_quota_is_given_back_after_the_holding_time() {
    let bed = Bed::new();
    let held = timed(on::QUOTA_HOLDING_TIME, ie::QUOTA_HOLDING_TIME, 2).with(volume(ie::VOLUME_QUOTA, 1 << 30));
    let session = bed.working(Rules::bearer(UE).linked(held));
    sleep(ms(700));
    let last_packet = Instant::now();
    bed.assert_works(&session);
    let usage = bed.smf.next_usage();
    assert_not_before(last_packet, 2);
    assert_eq!((usage.triggers, usage.bytes), (because::QUOTA_HOLDING_TIME, (60, 64)));
    bed.assert_no_downlink(&UE.down(b"the quota is gone"));
}

#[test]
fn a_quota_ends_with_its_validity_time_however_busy_the_session() {
    let bed = Bed::new();
    let valid = timed(on::QUOTA_VALIDITY_TIME, ie::QUOTA_VALIDITY_TIME, 2).with(volume(ie::VOLUME_QUOTA, 1 << 30));
    let began = Instant::now();
    bed.smf.establish(Rules::bearer(UE).linked(valid));
    assert!(busy_until_report(&bed).is(because::QUOTA_VALIDITY_TIME));
    assert_not_before(began, 2);
    bed.gnb.drain();
    bed.assert_no_downlink(&UE.down(b"the quota is gone"));
}

#[test]
fn the_monitoring_time_splits_usage_into_before_and_after() {
    let bed = Bed::new();
    let tariff_change = ntp_now() + 3;
    let session = bed.working(Rules::bearer(UE).linked(urr(1, 0).with(Ie::u32(ie::MONITORING_TIME, tariff_change))));
    eventually("the monitoring time to pass", || ntp_now() > tariff_change);
    bed.assert_downlink(&UE.down_sized(1000));
    let mut reports = bed.smf.delete(&session);
    reports.extend(bed.smf.reports().iter().flat_map(Message::usage));
    let mut got: Vec<_> = reports.iter().map(|usage| (usage.ies.value(ie::USAGE_INFORMATION), usage.bytes)).collect();
    got.sort();
    let (before, after) = (1, 2);
    assert_eq!(got, [(before, (30, 32)), (after, (0, 1000))]);
}

#[test]
fn the_inactivity_timer_reports_once_and_only_after_the_last_packet() {
    let bed = Bed::new();
    let session = bed.working(Rules::bearer(UE).and([Ie::u32(ie::INACTIVITY_TIMER, 2)]));
    sleep(ms(1000));
    let last_packet = Instant::now();
    bed.assert_uplink(session.teid(), &UE.up(b"up"));
    let report = bed.smf.next(SESSION_REPORT);
    assert_not_before(last_packet, 2);
    assert_eq!((report.seid, report.value(ie::REPORT_TYPE)), (Some(session.cp_seid), 8));
    assert_eq!(bed.smf.reports(), []);
}

#[test]
fn idle_sessions_with_distant_timers_cost_no_processor_time() {
    let net = Net::new();
    let bed = Bed::start(Agent::new(&net).flag("--max-sessions", 4096), net);
    let rule = timed(on::PERIOD | on::VOLUME_THRESHOLD, ie::MEASUREMENT_PERIOD, 3600)
        .with(volume(ie::VOLUME_THRESHOLD, 1 << 30));
    for number in 1..=4000 {
        bed.smf.establish(Rules::bearer(Ue(number)).linked(rule.clone()).and([Ie::u32(ie::INACTIVITY_TIMER, 3600)]));
    }
    let stat = format!("/proc/{}/stat", bed.agent.with_process(|process| process.id()));
    let ticks = || -> u64 {
        std::fs::read_to_string(&stat).unwrap().split(' ').skip(13).take(2).map(|n| n.parse::<u64>().unwrap()).sum()
    };
    sleep(ms(500));
    let before = ticks();
    sleep(ms(2000));
    assert!(ticks() - before <= 10, "{} hundredths of a second in two seconds", ticks() - before);
}

#[test]
fn a_urr_stops_after_its_number_of_reports() {
    let bed = Bed::new();
    let twice = timed(on::PERIOD, ie::MEASUREMENT_PERIOD, 1).with(Ie::u16(ie::NUMBER_OF_REPORTS, 2));
    bed.working(Rules::bearer(UE).linked(twice));
    bed.smf.usage(2);
    assert_eq!(bed.smf.try_next(SESSION_REPORT, ms(1500)), None);
}

#[test]
fn the_subsequent_threshold_takes_over_at_the_monitoring_time() {
    let bed = Bed::new();
    let tariff_change = ntp_now() + 3;
    let rule = urr(1, on::VOLUME_THRESHOLD)
        .with(volume(ie::VOLUME_THRESHOLD, 1 << 30))
        .with(volume(ie::SUBSEQUENT_VOLUME_THRESHOLD, 500))
        .with(Ie::u32(ie::MONITORING_TIME, tariff_change));
    bed.smf.establish(Rules::bearer(UE).linked(rule));
    bed.assert_downlink(&UE.down_sized(1000));
    eventually("the monitoring time to pass", || ntp_now() > tariff_change);
    bed.assert_downlink(&UE.down_sized(500));
    assert_eq!(bed.smf.usage(2).iter().map(|usage| usage.bytes.1).collect::<Vec<_>>(), [1000, 500]);
}
