//! The UPF's own requests: heartbeats, retransmission, and supervision of GTP-U paths (TS 23.007).

use crate::harness::*;

fn heard(smf: &Smf, kind: u8) -> Vec<Message> {
    smf.state().heard.iter().filter(|message| message.kind == kind).cloned().collect()
}

fn reachable(bed: &Bed) -> Option<bool> {
    bed.agent.get("/v1/status")["associations"][0]["reachable"].as_bool()
}

#[test]
fn the_upf_sends_heartbeats_and_learns_of_a_restart_from_the_answer() {
    let bed = Bed::configured("[pfcp]\nheartbeat_interval_ms = 100");
    let session = bed.working(Rules::bearer(UE));
    for _ in 0..3 {
        assert_eq!(bed.smf.next(HEARTBEAT).value(ie::RECOVERY_TIME_STAMP), bed.smf.heartbeat());
    }
    bed.smf.state().started += 60;
    eventually("the session to go", || bed.agent.status("sessions") == 0);
    bed.assert_no_uplink(session.teid(), &UE.up(b"up"));
}

#[test]
fn a_silent_smf_keeps_its_sessions_for_the_configured_time() {
    let bed = Bed::configured("[pfcp]\nheartbeat_interval_ms = 100\nt1_ms = 150\nn1 = 2\nretain_sessions_ms = 2500");
    let session = bed.working(Rules::bearer(UE));
    bed.smf.state().ignoring = vec![HEARTBEAT];
    eventually("the SMF to be missed", || reachable(&bed) == Some(false));
    bed.assert_works(&session);
    bed.smf.state().ignoring.clear();
    eventually("the SMF to be back", || reachable(&bed) == Some(true));

    let silent_since = Instant::now();
    bed.smf.state().ignoring = vec![HEARTBEAT];
    eventually("the session to go", || bed.agent.status("sessions") == 0);
    assert!(silent_since.elapsed() >= ms(2500));
    bed.assert_no_uplink(session.teid(), &UE.up(b"up"));
}

#[test]
fn an_unanswered_report_is_sent_again_unchanged_until_it_is_answered() {
    let bed = Bed::configured("[pfcp]\nt1_ms = 200\nn1 = 50");
    bed.smf.state().ignoring = vec![SESSION_REPORT];
    bed.working(Rules::bearer(UE).linked(urr(1, on::VOLUME_THRESHOLD).with(volume(ie::VOLUME_THRESHOLD, 62))));
    eventually("three tries", || heard(&bed.smf, SESSION_REPORT).len() >= 3);
    bed.smf.state().ignoring.clear();
    eventually("the answer to count", || {
        bed.agent.metric("upf_pfcp_sent_requests_total", &["report", "answered"]) == 1
    });
    bed.smf.heartbeat();
    let tries = heard(&bed.smf, SESSION_REPORT);
    sleep(ms(500));
    assert_eq!(heard(&bed.smf, SESSION_REPORT), vec![tries[0].clone(); tries.len()]);
}

#[test]
fn an_address_outside_the_allow_list_gets_no_answer() {
    let bed = Bed::configured(&format!("[pfcp]\nallow = [\"{SMF}\", \"192.0.2.0/24\"]"));
    let stranger = Smf::new(&bed.net, SMF2, 8805);
    let setup = stranger.message(ASSOCIATION_SETUP, None, [node_id(SMF2), stranger.recovery()]);
    stranger.send(&setup.bytes());
    eventually("the discard", || bed.agent.metric("upf_pfcp_discarded_total", &["not_allowed"]) == 1);
    assert_eq!((stranger.response(setup.sequence, QUIET), bed.agent.metric("upf_associations", &[])), (None, 1));
}

#[test]
fn a_gnb_that_stops_answering_echoes_is_reported_once_and_so_is_its_recovery() {
    let bed = Bed::configured("[gtpu]\necho_interval_ms = 200\nt3_ms = 300\nn3_requests = 3");
    let session = bed.working(Rules::bearer(UE));
    let peer = Ie::new(ie::REMOTE_GTPU_PEER, [&[2], &octets(GNB)[..]].concat());
    assert_eq!(bed.gnb.try_next(ms(1500)), None);
    assert_eq!(bed.smf.try_next(NODE_REPORT, Duration::ZERO), None, "a peer that answers was reported");

    let failure = bed.smf.next(NODE_REPORT);
    assert_eq!((failure.get(ie::NODE_ID), failure.value(ie::NODE_REPORT_TYPE)), (node_id(N4), 1));
    assert_eq!(failure.get(ie::PATH_FAILURE_REPORT).get(ie::REMOTE_GTPU_PEER), peer);
    assert_eq!(bed.agent.metric("upf_gtpu_peers", &["failed"]), 1);
    assert_eq!(bed.smf.try_next(NODE_REPORT, ms(1300)), None);

    eventually("the recovery", || bed.gnb.try_next(QUIET).is_none() && heard(&bed.smf, NODE_REPORT).len() == 2);
    let recovery = bed.smf.next(NODE_REPORT);
    assert_eq!(recovery.value(ie::NODE_REPORT_TYPE), 2);
    assert_eq!(recovery.get(ie::PATH_RECOVERY_REPORT).get(ie::REMOTE_GTPU_PEER), peer);

    bed.smf.delete(&session);
    eventually("echoes to end with the last session", || bed.gnb.receive(ms(700)).is_none());
}

#[test]
fn a_drain_refuses_new_sessions_asks_for_a_release_and_keeps_forwarding_meanwhile() {
    let bed = Bed::new();
    let session = bed.working(Rules::bearer(UE));
    let mut drain = bed.agent.command("drain --seconds 60 --state-dir");
    drain.arg(&bed.agent.state_dir);
    stdout_of(drain);
    let request = bed.smf.next(ASSOCIATION_UPDATE);
    assert_eq!((request.get(ie::NODE_ID), request.value(ie::ASSOCIATION_RELEASE_REQUEST) & 1), (node_id(N4), 1));
    let (thirty_times_two_seconds, one_minute) = (30, 0x21);
    assert!([thirty_times_two_seconds, one_minute].contains(&request.value(ie::GRACEFUL_RELEASE_PERIOD)));
    assert_eq!([bed.agent.http("GET", "/readyz").0, bed.agent.http("GET", "/healthz").0], [503, 200]);
    assert_ne!(bed.smf.try_establish(Rules::bearer(Ue(2))).cause(), ACCEPTED);
    bed.smf.modify(&session, []);
    bed.assert_works(&session);
    bed.smf.request(ASSOCIATION_RELEASE, None, [node_id(SMF)]).accepted();
    eventually("the session to go", || bed.agent.status("sessions") == 0);
}
