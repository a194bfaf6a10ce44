//! Session procedures, TS 29.244 clause 6.3.

use std::collections::HashSet;

use crate::harness::*;

#[test]
fn a_session_forwards_from_its_establishment_to_its_deletion() {
    let bed = Bed::new();
    let session = bed.working(Rules::bearer(UE));
    assert_eq!(session.response.get(ie::NODE_ID), node_id(N4));
    assert_eq!(session.response.get(ie::F_SEID), f_seid(session.seid, N4));
    assert_eq!(created_pdr(&session.response, 1).get(ie::F_TEID), f_teid(session.teid(), N3));
    bed.smf.delete(&session);
    bed.assert_no_uplink(session.teid(), &UE.up(b"up"));
    bed.assert_no_downlink(&UE.down(b"down"));
    for kind in [MODIFICATION, DELETION] {
        let response = bed.smf.request(kind, Some(session.seid), []);
        assert_eq!((response.cause(), response.seid), (SESSION_NOT_FOUND, Some(0)));
    }
}

#[test]
fn a_choose_id_shares_a_teid_within_one_session_only() {
    let bed = Bed::new();
    let access = |id, choice| pdr(id, id.into(), pdi(ACCESS, [choose(choice)]), 1);
    let [first, second] = [UE, Ue(2)].map(|ue| bed.smf.establish(Rules::bearer(ue).and([access(3, 1), access(4, 2)])));
    assert_eq!(chosen_teid(&first.response, 3), first.teid());
    let teids = [first.teid(), chosen_teid(&first.response, 4), second.teid(), chosen_teid(&second.response, 4)];
    assert_eq!(HashSet::from(teids).len(), 4);
    bed.assert_uplink(teids[1], &UE.up(b"up"));
}

#[test]
fn the_smf_may_choose_any_teid() {
    let bed = Bed::new();
    for (ue, teid) in [(Ue(1), 1), (Ue(2), 0x8000_0000), (Ue(3), u32::MAX)] {
        let session = bed.smf.establish(Rules::bearer(ue).in_pdi(1, f_teid(teid, N3)));
        assert_eq!(session.response.all(ie::CREATED_PDR), []);
        bed.assert_uplink(teid, &ue.up(b"up"));
    }
}

#[test]
fn a_teid_that_the_smf_chose_is_never_chosen_for_another_session() {
    let bed = Bed::new();
    let freed = bed.smf.establish(Rules::bearer(UE));
    bed.smf.delete(&freed);
    bed.smf.establish(Rules::bearer(Ue(2)).in_pdi(1, f_teid(freed.teid(), N3)));
    for number in 3..40 {
        let session = bed.smf.establish(Rules::bearer(Ue(number)));
        bed.assert_uplink(session.teid(), &session.ue.up(b"up"));
    }
    bed.assert_uplink(freed.teid(), &Ue(2).up(b"up"));
}

#[test]
fn seids_and_teids_cannot_be_guessed_from_earlier_ones() {
    let bed = Bed::new();
    let sessions: Vec<_> = (1..=64).map(|number| bed.smf.establish(Rules::bearer(Ue(number)))).collect();
    let steps = |id: fn(&Session) -> u64| sessions.windows(2).map(move |pair| id(&pair[1]).wrapping_sub(id(&pair[0])));
    assert!(steps(|session| session.seid).collect::<HashSet<_>>().len() > 50);
    assert!(steps(|session| session.teid().into()).collect::<HashSet<_>>().len() > 50);
}

#[test]
fn a_deleted_sessions_seid_and_teid_do_not_reach_its_successor() {
    let bed = Bed::new();
    let old = bed.smf.establish(Rules::bearer(UE));
    bed.smf.delete(&old);
    let new = bed.working(Rules::bearer(UE));
    assert_eq!(bed.smf.request(DELETION, Some(old.seid), []).cause(), SESSION_NOT_FOUND);
    bed.assert_no_uplink(old.teid(), &UE.up(b"late"));
    bed.assert_uplink(new.teid(), &UE.up(b"up"));
}

#[test]
fn a_retransmitted_request_gets_the_same_answer_and_applies_once() {
    let bed = Bed::new();
    let twice = |request: Message| {
        let first = bed.smf.exchange(&request).accepted();
        assert_eq!(bed.smf.exchange(&request), first);
        first
    };
    let session = bed.smf.session(UE, twice(bed.smf.establishment(&Rules::bearer(UE).linked(urr(1, 0)))));
    bed.assert_works(&session);
    twice(bed.smf.message(MODIFICATION, Some(session.seid), [far(9, DROP)]));
    assert_eq!(total_bytes(&twice(bed.smf.message(DELETION, Some(session.seid), [])).usage()), (30, 32));
}

#[test]
fn a_pdr_is_created_updated_and_removed() {
    let bed = Bed::new();
    let session = bed.working(Rules::bearer(UE));
    let only_from = |port| downlink_pdi(UE).with(sdf(&format!("permit out 17 from any {port} to assigned")));
    let qfi = || bed.assert_downlink(&UE.down(b"down")).qfi();
    let change = |field| bed.smf.modify(&session, [Ie::group(ie::UPDATE_PDR, [pdr_id(3), field])]);

    bed.smf.modify(&session, [pdr(3, 10, only_from(7000), 2).with(qer_id(5)), flow_qer(5, 5), flow_qer(6, 6)]);
    assert_eq!(qfi(), Some(5));
    change(qer_id(6));
    assert_eq!(qfi(), Some(6));
    change(only_from(7001));
    assert_eq!(qfi(), Some(DEFAULT_QFI));
    change(only_from(7000));
    change(Ie::u32(ie::PRECEDENCE, 2000));
    assert_eq!(qfi(), Some(DEFAULT_QFI));
    bed.smf.modify(&session, [remove(pdr_id(2))]);
    assert_eq!(qfi(), Some(6));
    bed.smf.modify(&session, [remove(pdr_id(3))]);
    bed.assert_no_downlink(&UE.down(b"down"));
}

#[test]
fn a_modification_allocates_a_teid_and_frees_it_with_its_pdr() {
    let bed = Bed::new();
    let session = bed.working(Rules::bearer(UE));
    let response = bed.smf.modify(&session, [pdr(3, 10, uplink_pdi(UE).set(choose(2)), 1)]);
    assert_eq!(response.seid, Some(session.cp_seid));
    let teid = chosen_teid(&response, 3);
    bed.assert_uplink(teid, &UE.up(b"up"));
    bed.smf.modify(&session, [remove(pdr_id(3))]);
    bed.assert_dropped("unknown_teid", || bed.gnb.uplink(teid, &UE.up(b"up")));
    bed.assert_works(&session);
}

#[test]
fn a_far_is_created_updated_and_removed() {
    let bed = Bed::new();
    let session = bed.working(Rules::bearer(UE));
    let use_far = |far| Ie::group(ie::UPDATE_PDR, [pdr_id(2), far_id(far)]);
    bed.smf.modify(&session, [forward(3, ACCESS, [tunnel(0x333, GNB)]), use_far(3), remove(far_id(2))]);
    assert_eq!(bed.assert_downlink(&UE.down(b"down")).teid, 0x333);
    bed.smf.modify(&session, [update(far(3, DROP))]);
    bed.assert_dropped("far_drop", || bed.dn.send(&UE.down(b"down")));
    bed.smf.modify(&session, [update(far(3, FORWARD))]);
    assert_eq!(bed.assert_downlink(&UE.down(b"down")).teid, 0x333, "parameters that an update leaves out stay");
    assert_eq!(bed.smf.try_modify(&session, [update(far(2, DROP))]).cause(), RULE_FAILURE);
}

#[test]
fn a_qer_is_created_updated_and_removed() {
    let bed = Bed::new();
    let session = bed.working(Rules::bearer(UE));
    let closed = qer(2).set(Ie::u8(ie::GATE_STATUS, 0b0101));
    bed.smf.modify(&session, [closed, Ie::group(ie::UPDATE_PDR, [pdr_id(2), qer_id(1), qer_id(2)])]);
    bed.assert_no_downlink(&UE.down(b"down"));
    bed.smf.modify(&session, [Ie::group(ie::UPDATE_QER, [qer_id(1), Ie::u8(ie::QFI, 7)])]);
    bed.assert_no_downlink(&UE.down(b"down"));
    bed.smf.modify(&session, [remove(qer_id(2)), Ie::group(ie::UPDATE_PDR, [pdr_id(2), qer_id(1)])]);
    assert_eq!(bed.assert_downlink(&UE.down(b"down")).qfi(), Some(7));
}

#[test]
fn a_urr_is_created_updated_and_removed_with_a_last_report() {
    let bed = Bed::new();
    let session = bed.working(Rules::bearer(UE));
    bed.smf.modify(&session, [urr(4, 0), Ie::group(ie::UPDATE_PDR, [pdr_id(2), urr_id(4)])]);
    bed.smf.modify(&session, [update(urr(4, on::VOLUME_THRESHOLD).with(volume(ie::VOLUME_THRESHOLD, 1000)))]);
    bed.assert_downlink(&UE.down_sized(1000));
    assert_eq!(bed.smf.next_usage().bytes, (0, 1000));
    bed.assert_downlink(&UE.down_sized(100));
    let last = bed.smf.modify(&session, [remove(urr_id(4))]).usage().remove(0);
    assert!(last.is(because::TERMINATION) && last.bytes == (0, 100), "{last:?}");
    bed.assert_works(&session);
    assert!(bed.smf.delete(&session).is_empty());
}

#[test]
fn a_bar_is_created_updated_and_removed() {
    let bed = Bed::new();
    let session = bed.working(Rules::bearer(UE));
    let keeps = |count| bar([Ie::u8(ie::SUGGESTED_PACKET_COUNT, count)]);
    for (change, count) in [(keeps(2), 2), (update(keeps(3)), 3)] {
        bed.smf.modify(&session, [change, go_idle()]);
        bed.dn.send_numbered(UE, 0..6);
        bed.smf.next(SESSION_REPORT);
        bed.smf.modify(&session, [update(far(2, FORWARD))]);
        assert_eq!(bed.gnb.take(count).len(), count);
    }
    bed.smf.modify(&session, [remove(Ie::u8(ie::BAR_ID, 1))]);
    assert_eq!(bed.smf.try_modify(&session, [update(keeps(4))]).cause(), RULE_FAILURE);
}

#[test]
fn one_request_may_remove_a_rule_and_create_it_anew() {
    let bed = Bed::new();
    let session = bed.working(Rules::bearer(UE));
    bed.smf.modify(&session, [forward(2, ACCESS, [tunnel(0x222, GNB)]), remove(far_id(2))]);
    assert_eq!(bed.assert_downlink(&UE.down(b"down")).teid, 0x222);
}

#[test]
fn a_new_ue_address_replaces_the_old_one() {
    let bed = Bed::new();
    let session = bed.working(Rules::bearer(UE));
    bed.smf.modify(&session, [Ie::group(ie::UPDATE_PDR, [pdr_id(2), downlink_pdi(Ue(2))])]);
    assert_eq!(bed.assert_downlink(&Ue(2).down(b"down")).teid, UE.down_teid());
    bed.assert_no_downlink(&UE.down(b"down"));
    bed.assert_works(&Smf::associated(&bed.net, SMF2).establish(Rules::bearer(UE)));
}

#[test]
fn reports_follow_a_new_cp_f_seid() {
    let bed = Bed::new();
    let session = bed.working(Rules::bearer(UE).and([bar([])]));
    bed.smf.modify(&session, [f_seid(0x77, SMF), go_idle()]);
    bed.dn.send(&UE.down(b"wake"));
    assert_eq!(bed.smf.next(SESSION_REPORT).seid, Some(0x77));
}

#[test]
fn tshark_finds_nothing_wrong_in_what_the_upf_sends() {
    let net = Net::new();
    let path = net.lab.dir().join("all.pcap");
    let capture = lab::Capture::start(&path, &[(&net.core, "eth0"), (&net.ran, "eth0")]).unwrap();
    let bed = Bed::on(net, "");
    let threshold = urr(1, on::VOLUME_THRESHOLD).with(volume(ie::VOLUME_THRESHOLD, 50));
    let session = bed.working(Rules::bearer(UE).linked(threshold).and([bar([])]));
    bed.smf.next_usage();
    bed.smf.modify(&session, [go_idle(), Ie::u8(ie::MODIFICATION_FLAGS, QUERY_ALL_URRS)]);
    bed.dn.send(&UE.down(b"wake"));
    bed.smf.next(SESSION_REPORT);
    bed.smf.modify(&session, [switch_to(5, GNB)]);
    bed.gnb.next();
    bed.smf.try_modify(&session, [update(far(7, DROP))]);
    bed.smf.delete(&session);
    bed.gnb.uplink(session.teid(), &UE.up(b"late"));
    assert_eq!(bed.gnb.next().kind, ERROR_INDICATION);
    capture.finish().unwrap();

    let tshark = |options: &str| {
        let plain = "-n -o ip.check_checksum:TRUE -o udp.check_checksum:TRUE -d udp.port==7000,data";
        bed.net.core.run(&format!("tshark -r {} {plain} {options}", path.display())).unwrap()
    };
    assert_eq!(tshark("-Y (pfcp||gtp)&&(_ws.malformed||_ws.expert.severity>=warning)"), "");
    let seen = tshark("-T fields -e pfcp.msg_type -e gtp.message -e gtp.ext_hdr.pdu_ses_con.qos_flow_id");
    for expected in ["6\t", "51\t", "53\t", "55\t", "56\t", "\t0xff\t9", "\t0x1a"] {
        assert!(seen.lines().any(|line| line.starts_with(expected)), "no {expected:?} in {seen}");
    }
}
