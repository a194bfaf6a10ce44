//! Periods, measured time, and the start and stop of traffic.

use super::*;

fn every(seconds: u32) -> CreateUrr {
    CreateUrr { measurement_period: Some(seconds), ..by_volume(Triggers::PERIO) }
}

#[test]
fn periods_keep_their_phase_and_missed_ones_give_one_report() {
    let mut urr = Urr::new(every(3));
    assert_eq!((urr.advance(2999), urr.advance(3000), urr.due()), (NO_TRIGGER, Trigger::PERIO, Some(6000)));
    assert_eq!((urr.advance(13_000), urr.due()), (Trigger::PERIO, Some(15_000)));
    assert_eq!(Urr::new(every(0)).due(), None);
}

#[test]
fn only_a_new_period_or_its_trigger_restarts_the_period() {
    let triggers = |flags| UpdateUrr { reporting_triggers: Some(flags), ..Default::default() };
    let mut urr = Urr::new(every(3));
    urr.update(1000, triggers(Triggers::PERIO));
    assert_eq!(urr.due(), Some(3000));
    urr.update(1000, UpdateUrr { measurement_period: Some(5), ..Default::default() });
    assert_eq!(urr.due(), Some(6000));
    urr.update(2000, triggers(Triggers::empty()));
    assert_eq!(urr.due(), None);
    urr.update(4000, triggers(Triggers::PERIO));
    assert_eq!(urr.due(), Some(9000));
}

#[test]
fn a_periodic_report_does_not_restart_the_threshold() {
    let reporting_triggers = Triggers::PERIO | Triggers::VOLTH;
    let mut urr = Urr::new(CreateUrr { volume_threshold: total(300), reporting_triggers, ..every(2) });
    assert_eq!(urr.play(&[500, 1500, 2500], 3000), [(2000, Trigger::PERIO), (2500, Trigger::VOLTH)]);
}

#[test]
fn time_runs_from_the_first_packet_and_pauses_in_silence() {
    let rule = CreateUrr { time_threshold: Some(10), inactivity_detection_time: Some(4), ..by_time(Triggers::TIMTH) };
    let mut urr = Urr::new(rule);
    assert_eq!((urr.alarm(Counted::Forwarded), urr.alarm(Counted::Blocked)), (Some(1), None));
    assert_eq!(urr.play(&[5000, 7000, 60_000, 61_000], 64_500), [(64_000, Trigger::TIMTH)]);
    assert_eq!((urr.alarm(Counted::Forwarded), urr.due()), (None, Some(65_000)));
    assert_eq!(urr.query(200_000).duration, Some(1));
}

#[test]
fn time_runs_at_once_only_if_the_urr_says_so_and_measures_it() {
    let measurement_information = Some(Information::ISTM);
    let mut urr = Urr::new(CreateUrr { measurement_information, ..by_time(Triggers::empty()) });
    assert_eq!(urr.query(7000).duration, Some(7));
    assert_eq!(Urr::new(by_time(Triggers::empty())).query(7000).duration, Some(0));

    let mut urr = Urr::new(CreateUrr { measurement_information, ..by_volume(Triggers::START) });
    urr.up(1, 1);
    assert_eq!(urr.usage.watch.unwrap().running, None);
}

#[test]
fn the_durations_of_successive_reports_add_up() {
    let mut urr = Urr::new(by_time(Triggers::empty()));
    urr.up(0, 1);
    assert_eq!([1700, 3400, 5100].map(|at| urr.query(at).duration.unwrap()), [1, 2, 2]);
}

#[test]
fn a_new_time_threshold_applies_to_the_time_that_is_not_yet_reported() {
    let mut urr = Urr::new(CreateUrr { time_threshold: Some(60), ..by_time(Triggers::TIMTH) });
    urr.up(0, 1);
    urr.query(5000);
    urr.advance(7000);
    urr.update(7000, UpdateUrr { time_threshold: Some(10), ..Default::default() });
    assert_eq!(urr.play(&[], 30_000), [(15_000, Trigger::TIMTH), (25_000, Trigger::TIMTH)]);
}

#[test]
fn start_and_stop_alternate() {
    let mut urr =
        Urr::new(CreateUrr { inactivity_detection_time: Some(2), ..by_time(Triggers::START | Triggers::STOPT) });
    let first = [(1000, Trigger::START), (4000, Trigger::STOPT)];
    let second = [(9000, Trigger::START), (11_000, Trigger::STOPT)];
    assert_eq!(urr.play(&[1000, 2000, 9000], 60_000), [first, second].concat());
}

#[test]
fn without_a_detection_time_traffic_stops_after_the_holding_time_or_ten_seconds() {
    let mut urr = Urr::new(by_volume(Triggers::STOPT));
    assert_eq!(urr.alarm(Counted::Forwarded), Some(1));
    assert_eq!(urr.play(&[1000], 60_000), [(11_000, Trigger::STOPT)]);

    let mut urr = Urr::new(CreateUrr { quota_holding_time: Some(3), ..by_volume(Triggers::STOPT) });
    assert_eq!(urr.play(&[1000], 60_000), [(4000, Trigger::STOPT)]);
}
