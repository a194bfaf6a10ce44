//! Quotas: running out, being held, expiring and being renewed.

use super::*;

const STOPPED: [Option<u64>; 3] = [Some(0); 3];

fn with_quota(bytes: u64, triggers: Triggers) -> CreateUrr {
    CreateUrr { volume_quota: total(bytes), ..by_volume(triggers) }
}

fn grant(bytes: u64) -> UpdateUrr {
    UpdateUrr { volume_quota: total(bytes), ..Default::default() }
}

#[test]
fn a_spent_quota_is_reported_once_and_stops_traffic_until_the_next_grant() {
    let mut urr = Urr::new(with_quota(300, Triggers::VOLQU));
    urr.up(1, 100);
    urr.down(1, 150);
    urr.advance(1);
    assert_eq!((urr.quota(), urr.alarm(Counted::Forwarded), urr.due()), ([None, None, Some(50)], Some(50), None));

    let version = urr.usage.quota_version();
    urr.down(2, 70);
    assert_eq!((urr.due(), urr.advance(2), urr.advance(3)), (Some(0), Trigger::VOLQU, NO_TRIGGER));
    assert_eq!((urr.quota(), urr.alarm(Counted::Forwarded), urr.due()), (STOPPED, None, None));
    assert_ne!(urr.usage.quota_version(), version);

    urr.update(4, UpdateUrr::default());
    assert_eq!(urr.quota(), STOPPED);
    urr.update(5, grant(1000));
    assert_eq!(urr.quota(), [None, None, Some(1000)]);
}

#[test]
fn a_grant_before_the_end_pays_for_what_is_not_yet_reported() {
    let mut urr = Urr::new(with_quota(300, Triggers::VOLQU));
    urr.up(1, 100);
    urr.query(2);
    urr.up(3, 30);
    urr.update(4, grant(1000));
    assert_eq!(urr.quota()[2], Some(970));
}

#[test]
fn taking_a_spent_quota_away_lets_traffic_pass() {
    let mut urr = Urr::new(with_quota(100, Triggers::empty()));
    assert_eq!(urr.play(&[1], 9), [(1, Trigger::VOLQU)]);
    urr.rule.volume_quota = None;
    urr.update(9, UpdateUrr::default());
    assert_eq!(urr.quota(), [None; 3]);
}

#[test]
fn a_quota_of_nothing_stops_traffic_without_a_report() {
    for rule in [with_quota(0, Triggers::VOLQU), CreateUrr { time_quota: Some(0), ..by_time(Triggers::TIMQU) }] {
        let mut urr = Urr::new(rule);
        assert_eq!((urr.quota(), urr.advance(1)), (STOPPED, NO_TRIGGER));
    }

    let volume_quota = Some(Volume { uplink: Some(0), downlink: Some(500), total: None });
    let mut urr = Urr::new(CreateUrr { volume_quota, ..by_volume(Triggers::VOLQU) });
    assert_eq!((urr.advance(1), urr.quota()), (NO_TRIGGER, [Some(0), Some(500), None]));
}

#[test]
fn a_packet_that_a_quota_stops_is_a_start_of_traffic_and_no_usage() {
    let mut urr = Urr::new(with_quota(500, Triggers::START));
    assert_eq!(urr.play(&[1], 9), [(1, Trigger::START)]);
    urr.update(10, grant(500));
    assert_eq!(urr.alarm(Counted::Blocked), None);

    urr.update(11, grant(0));
    assert_eq!(urr.alarm(Counted::Blocked), Some(1));
    urr.count(12, Counted::Blocked, true, 70);
    assert_eq!((urr.due(), urr.advance(12), urr.usage.unreported()), (Some(0), Trigger::START, [0, 100]));
}

#[test]
fn with_a_threshold_the_end_of_a_quota_is_reported_only_on_request() {
    let ends = |triggers| {
        let mut by_bytes = Urr::new(with_quota(100, triggers));
        let mut by_seconds = Urr::new(CreateUrr { time_quota: Some(3), ..by_time(triggers) });
        let reports = [by_bytes.play(&[1000], 9000), by_seconds.play(&[1000, 8000], 9000)];
        assert_eq!([by_bytes.quota(), by_seconds.quota()], [STOPPED; 2]);
        reports.concat()
    };
    let both = [(1000, Trigger::VOLQU), (4000, Trigger::TIMQU)];
    assert_eq!(ends(Triggers::empty()), both);
    assert_eq!(ends(Triggers::VOLTH | Triggers::VOLQU | Triggers::TIMQU), both);
    assert_eq!([ends(Triggers::VOLTH), ends(Triggers::TIMTH)], [[], []]);
}

#[test]
fn no_time_is_counted_while_the_quota_is_spent() {
    let measurement_information = Some(Information::ISTM);
    let mut urr = Urr::new(CreateUrr { time_quota: Some(3), measurement_information, ..by_time(Triggers::TIMQU) });
    assert_eq!(urr.play(&[5000], 6000), [(3000, Trigger::TIMQU)]);
    urr.update(6000, UpdateUrr::default());
    assert_eq!((urr.alarm(Counted::Forwarded), urr.query(9000).duration), (None, Some(0)));

    urr.update(10_000, UpdateUrr { time_quota: Some(2), ..Default::default() });
    assert_eq!(urr.play(&[], 60_000), [(12_000, Trigger::TIMQU)]);
}

#[test]
fn a_quota_that_is_held_without_traffic_is_lost() {
    let held = |triggers| Urr::new(CreateUrr { quota_holding_time: Some(5), ..with_quota(900, triggers) });
    let mut urr = held(Triggers::QUHTI | Triggers::START);
    assert_eq!(urr.play(&[1000, 3000], 60_000), [(1000, Trigger::START), (8000, Trigger::QUHTI)]);
    assert_eq!((urr.quota(), urr.alarm(Counted::Blocked)), (STOPPED, Some(1)));

    let mut urr = held(Triggers::empty());
    urr.update(4000, UpdateUrr { quota_holding_time: Some(2), ..Default::default() });
    assert_eq!((urr.due(), urr.play(&[], 60_000)), (Some(6000), vec![]));
    assert_eq!((urr.quota(), urr.alarm(Counted::Forwarded)), (STOPPED, None));
}

#[test]
fn a_quota_that_runs_out_in_use_is_no_stop_of_traffic() {
    let mut urr = Urr::new(with_quota(100, Triggers::START));
    assert_eq!(urr.play(&[1, 2], 9), [(1, Trigger::START | Trigger::VOLQU)]);
}

#[test]
fn a_holding_time_without_a_quota_is_reported_once_for_each_silence() {
    let mut urr = Urr::new(CreateUrr { quota_holding_time: Some(5), ..by_volume(Triggers::QUHTI) });
    assert_eq!(urr.alarm(Counted::Forwarded), None);
    assert_eq!(urr.play(&[], 20_000), [(5000, Trigger::QUHTI)]);
    assert_eq!((urr.quota(), urr.alarm(Counted::Forwarded), urr.alarm(Counted::Blocked)), ([None; 3], Some(1), None));
    assert_eq!(urr.play(&[20_000], 60_000), [(25_000, Trigger::QUHTI)]);
}

#[test]
fn a_quota_ends_with_its_validity_time_and_a_new_time_renews_it() {
    let mut urr = Urr::new(CreateUrr { quota_validity_time: Some(5), ..with_quota(900, Triggers::empty()) });
    assert_eq!(urr.play(&[1000], 9000), [(5000, Trigger::QUVTI)]);
    assert_eq!(urr.quota(), STOPPED);
    urr.update(9000, UpdateUrr { quota_validity_time: Some(2), ..Default::default() });
    assert_eq!((urr.quota()[2], urr.due()), (Some(900), Some(11_000)));
}
