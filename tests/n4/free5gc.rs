//! Sessions as free5GC's SMF builds them, and what it can read.

use crate::harness::*;

/// What it sends in an Update URR that has no validity time.
const NO_VALIDITY: u32 = 3_661_529_852;

fn plain() -> Ie {
    Ie::new(ie::NETWORK_INSTANCE, "internet")
}

fn uplink(id: u16, ue: Ue, flow: &str, far: u32) -> Ie {
    pdr(id, 255 - u32::from(id), pdi(ACCESS, [f_teid(1, N3), plain(), from_ue(ue.address()), sdf(flow)]), far)
}

/// An active session with TEID 1.
fn free5gc(ue: Ue, urrs: impl IntoIterator<Item = Ie>) -> Rules {
    let rules = [
        uplink(1, ue, "permit out ip from any to assigned", 1),
        pdr(2, 255, downlink_pdi(ue).with(plain()), 2),
        one_octet(forward(1, CORE, [plain()])),
        one_octet(forward(2, ACCESS, [plain(), tunnel(ue.down_teid(), GNB)])),
        Ie::u8(ie::PDN_TYPE, 1),
    ];
    urrs.into_iter().fold(Rules::new(ue, rules).linked(flow_qer(1, DEFAULT_QFI)), Rules::linked)
}

fn before_qos(id: u32) -> Ie {
    urr(id, on::VOLUME_THRESHOLD).set(Ie::u8(ie::MEASUREMENT_INFORMATION, 0x11)).with(volume(ie::VOLUME_THRESHOLD, 500))
}

/// The URR of online charging, once the CHF has granted so many bytes.
fn granted(bytes: u64) -> Ie {
    (bytes != 0).then(|| volume(ie::VOLUME_QUOTA, bytes)).into_iter().fold(urr(7, on::VOLUME_QUOTA), Ie::with)
}

fn grant(bytes: u64) -> Ie {
    update(granted(bytes).with(Ie::u32(ie::QUOTA_VALIDITY_TIME, NO_VALIDITY)))
}

#[track_caller]
fn assert_readable(message: &Message) {
    assert!(message.bytes().len() <= 2048 && message.find(ie::ADDITIONAL_USAGE_REPORTS).is_none(), "{message:?}");
    for report in message.usage() {
        assert_eq!(report.ies.find(ie::USAGE_INFORMATION), None);
        assert!(report.ies.find(ie::VOLUME_MEASUREMENT).is_some(), "{report:?}");
    }
}

#[test]
fn free5gc_session_forwards_once_its_far_has_a_tunnel() {
    let bed = Bed::new();
    let plain = Ie::new(ie::NETWORK_INSTANCE, "internet");
    let any = sdf("permit out ip from any to assigned");
    let before_qos = urr(600_002, 0).set(Ie::u8(ie::MEASUREMENT_INFORMATION, 0x11));
    // An absolute time where a duration belongs.
    let validity = urr(600_001, on::QUOTA_VALIDITY_TIME).with(Ie::u32(ie::QUOTA_VALIDITY_TIME, ntp_now() + 3600));
    let rules = [
        pdr(50_001, 255, pdi(ACCESS, [f_teid(1, N3), plain.clone(), from_ue(UE.address()), any.clone()]), 800_001),
        pdr(50_002, 255, pdi(CORE, [Ie::u8(ie::NETWORK_INSTANCE, 0), to_ue(UE.address()), any]), 800_002),
        one_octet(forward(800_001, CORE, [plain.clone()])),
        one_octet(forward(800_002, ACCESS, [])),
    ];
    let ambr = qer(700_002).with(kbps(ie::MBR, 200_000, 200_000));
    let rules = Rules::new(UE, rules).linked(flow_qer(700_001, 1)).linked(ambr).linked(validity).linked(before_qos);
    let session = bed.smf.establish(rules);
    assert!(session.response.bytes().len() <= 2048);
    bed.smf.modify(&session, [update(one_octet(forward(800_002, ACCESS, [plain, tunnel(1, GNB)])))]);
    bed.assert_uplink(1, &UE.up(b"up"));
    assert_eq!(bed.assert_downlink(&UE.down(b"down")).qfi(), Some(1));
    assert_eq!(bed.smf.delete(&session).iter().map(|usage| usage.bytes).collect::<Vec<_>>(), [(30, 32); 2]);
}

#[test]
fn free5gc_leaves_sndem_set_and_gets_an_end_marker_only_when_the_tunnel_changes() {
    let bed = Bed::new();
    let session = bed.working(Rules::bearer(UE));
    let to = |teid| update(forward(2, ACCESS, [tunnel(teid, GNB), Ie::u8(ie::MODIFICATION_FLAGS, SEND_END_MARKER)]));
    for teid in [UE.down_teid(), 2, 2, 2] {
        bed.smf.modify(&session, [to(teid)]);
    }
    let markers: Vec<_> = bed.gnb.take(1).iter().map(|message| (message.kind, message.teid)).collect();
    assert_eq!(markers, [(END_MARKER, UE.down_teid())]);
}

#[test]
fn free5gc_sends_requests_larger_than_a_frame_and_reads_reports_of_2048_bytes_at_most() {
    let bed = Bed::new();
    let periodic = |id| urr(id, on::PERIOD).with(Ie::u32(ie::MEASUREMENT_PERIOD, 1));
    let rules = (10..40).fold(Rules::bearer(UE), |rules, qfi| rules.flow(qfi, qfi.into())).and((1..=30).map(periodic));
    assert!(bed.smf.establishment(&rules).bytes().len() > 3000);
    bed.working(rules);
    bed.smf.usage(30);
    assert!(bed.smf.state().heard.iter().all(|request| request.bytes().len() <= 2048));
}

#[test]
fn it_can_read_every_report_of_a_session_with_many_urrs_before_qos_and_none_is_lost() {
    let bed = Bed::new();
    let session = bed.smf.establish(free5gc(UE, (1..=30).map(before_qos)));
    assert_eq!(bed.agent.dialect().as_deref(), Some("free5gc"));
    bed.assert_downlink(&UE.down_sized(500));
    bed.smf.usage(30);

    let queried = bed.smf.modify(&session, [Ie::u8(ie::MODIFICATION_FLAGS, QUERY_ALL_URRS)]);
    bed.smf.usage(30 - queried.usage().len());
    bed.assert_downlink(&UE.down_sized(100));
    let deleted = bed.smf.request(DELETION, Some(session.seid), []).accepted();
    let last = [bed.smf.usage(30 - deleted.usage().len()), deleted.usage()].concat();
    assert_eq!(total_bytes(&last), (0, 30 * 100));
    bed.smf.state().heard.iter().chain([&queried, &deleted]).for_each(assert_readable);
}

#[test]
fn online_charging_starts_with_a_volume_and_a_subscriber_without_credit_stays_stopped() {
    let bed = Bed::new();
    let session = bed.smf.establish(free5gc(UE, [urr(7, on::START)]));
    bed.assert_downlink(&UE.down_sized(100));
    assert_readable(&bed.smf.next(SESSION_REPORT));

    bed.smf.modify(&session, [grant(1100)]);
    bed.assert_downlink(&UE.down_sized(1000));
    assert!(bed.smf.next_usage().is(because::VOLUME_QUOTA));
    for _ in 0..2 {
        bed.smf.modify(&session, [grant(0)]);
        bed.assert_dropped("quota", || bed.dn.send(&UE.down(b"unpaid")));
    }
    bed.smf.modify(&session, [grant(1000)]);
    bed.assert_downlink(&UE.down(b"paid"));
}

#[test]
fn a_urr_that_is_created_again_keeps_its_usage_and_gets_no_new_quota() {
    let bed = Bed::new();
    let session = bed.smf.establish(free5gc(UE, [urr(7, 0)]));
    bed.smf.modify(&session, [grant(1000)]);
    bed.assert_downlink(&UE.down_sized(600));

    let response = bed.smf.modify(&session, [granted(1000), granted(1000)]);
    assert!(response.usage().is_empty());
    bed.assert_downlink(&UE.down_sized(400));
    assert_eq!(bed.smf.next_usage().bytes, (0, 1000));
}

#[test]
fn a_pdr_that_is_created_again_takes_its_new_filter_and_a_urr_may_be_removed_twice() {
    let bed = Bed::new();
    let blocking = |flow| uplink(3, UE, flow, 3);
    let rules = free5gc(UE, [urr(7, 0)]).and([blocking("permit out ip from any to assigned"), one_octet(far(3, DROP))]);
    let session = bed.smf.establish(rules);
    bed.smf.modify(&session, [blocking(&format!("permit out ip from 192.0.2.0/24 to {}", UE.address()))]);
    bed.assert_uplink(1, &UE.up(b"up"));

    let reports = [0, 1].map(|_| bed.smf.modify(&session, [remove(urr_id(7))]).usage().len());
    assert_eq!(reports, [1, 0]);
}

#[test]
fn what_it_has_dropped_unannounced_yields_its_teid_and_ends_with_its_next_report() {
    let bed = Bed::new();
    bed.smf.establish(free5gc(UE, [before_qos(1)]));
    assert_eq!(bed.smf.try_establish(free5gc(Ue(2), [])).cause(), RULE_FAILURE);
    bed.smf.associate().accepted();
    bed.smf.establish(free5gc(Ue(2), []));
    bed.agent.kill_and_restart();
    bed.assert_uplink(1, &Ue(2).up(b"up"));

    bed.smf.state().report_cause = Some(SESSION_NOT_FOUND as u8);
    bed.assert_downlink(&UE.down_sized(500));
    eventually("the dropped session to end", || bed.agent.status("sessions") == 1);
    bed.assert_no_downlink(&UE.down(b"down"));
    bed.assert_uplink(1, &Ue(2).up(b"up"));
}

#[test]
fn with_the_dialect_pinned_a_second_setup_ends_its_sessions() {
    let bed = Bed::speaking("free5gc");
    bed.smf.establish(free5gc(UE, []));
    bed.smf.associate().accepted();
    assert_eq!(bed.agent.status("sessions"), 0);
}

#[test]
fn a_forwarding_policy_steers_uplink_into_the_network_instance_of_its_name() {
    let bed = Bed::configured("[[network_instance]]\nname = \"edge\"\nvlan = 7");
    let policy = |name: &str| Ie::new(ie::FORWARDING_POLICY, labels(name));
    assert_eq!(bed.smf.try_establish(free5gc(UE, []).in_forwarding(1, policy("nowhere"))).cause(), RULE_FAILURE);

    let session = bed.smf.establish(free5gc(UE, []));
    bed.assert_uplink(1, &UE.up(b"up"));
    bed.smf.modify(&session, [update(forward(1, CORE, [plain(), policy("edge")]))]);
    let shown = bed.agent.get(&format!("/v1/sessions/{}", session.seid));
    assert_eq!(shown["fars"][0]["rule"], "forward, to Core, network \"edge\"");
}

#[test]
fn a_drain_asks_it_without_the_period_that_it_cannot_decode() {
    let bed = Bed::speaking("free5gc");
    let mut drain = bed.agent.command("drain --state-dir");
    drain.arg(&bed.agent.state_dir);
    stdout_of(drain);
    assert_eq!(bed.smf.next(ASSOCIATION_UPDATE).find(ie::GRACEFUL_RELEASE_PERIOD), None);
}
