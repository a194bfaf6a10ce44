//! Buffering and paging, TS 29.244 5.2.3 and 5.2.4.

use std::sync::atomic::{AtomicU32, Ordering};

use crate::harness::*;

fn idle(bed: &Bed, ue: Ue, bar_settings: impl IntoIterator<Item = Ie>) -> Session {
    let session = bed.working(Rules::bearer(ue).flow(5, 5060).linked(urr(1, 0)).and([bar(bar_settings)]));
    bed.smf.modify(&session, [go_idle()]);
    session
}

fn wake(bed: &Bed, session: &Session) {
    bed.smf.modify(session, [switch_to(session.ue.down_teid(), GNB)]);
}

/// The PDR, paging policy indication and QFI of a Downlink Data Report.
#[track_caller]
fn paged(report: &Message) -> (u64, Option<u8>, u8) {
    assert_eq!(report.value(ie::REPORT_TYPE), 1);
    let data = report.get(ie::DOWNLINK_DATA_REPORT);
    let service = data.get(ie::DOWNLINK_DATA_SERVICE).body;
    match service[..] {
        [2, qfi] => (data.value(ie::PDR_ID), None, qfi),
        [3, dscp, qfi] => (data.value(ie::PDR_ID), Some(dscp), qfi),
        _ => panic!("the QFI belongs in {report:?}"),
    }
}

#[test]
fn each_idle_period_pages_once_and_its_packets_follow_in_order_into_the_new_tunnel() {
    let bed = Bed::new();
    let session = idle(&bed, UE, []);
    for teid in [0x11, 0x12, 0x13] {
        bed.dn.send_numbered(UE, 0..30);
        let report = bed.smf.next(SESSION_REPORT);
        assert_eq!((report.seid, paged(&report)), (Some(session.cp_seid), (2, None, DEFAULT_QFI)));
        bed.assert_uplink(session.teid(), &UE.up(b"uplink goes on"));
        assert_eq!(bed.gnb.drain(), []);
        bed.smf.modify(&session, [switch_to(teid, GNB)]);
        let expected =
            (0..30u32).map(|number| Gtpu::downlink(teid, DEFAULT_QFI, &UE.down(number.to_be_bytes()).after_hop()));
        assert_eq!(bed.gnb.take(30), expected.collect::<Vec<_>>());
        bed.smf.modify(&session, [go_idle()]);
    }
    assert_eq!(bed.smf.reports(), []);
    assert_eq!(bed.smf.delete(&session)[0].packets, (4, 91), "a buffered packet counts once");
}

#[test]
fn each_qos_flow_pages_once_with_its_qfi_and_the_packets_dscp() {
    let bed = Bed::speaking("3gpp");
    let session = idle(&bed, UE, []);
    let voice = udp((SERVER, 5060), (UE.address(), 5060), b"ring").with_traffic_class(46 << 2);
    for (packet, expected) in [(UE.down(b"mail"), (2, Some(0), DEFAULT_QFI)), (voice, (5, Some(46), 5))] {
        (0..3).for_each(|_| bed.dn.send(&packet));
        assert_eq!(paged(&bed.smf.next(SESSION_REPORT)), expected);
    }
    bed.smf.modify(&session, [update(qer(1))]);
    bed.dn.send(&UE.down(b"more"));
    assert_eq!(bed.smf.reports(), [], "an unrelated change began a new idle period");
    wake(&bed, &session);
    assert_eq!(bed.gnb.take(7).iter().map(|got| got.qfi().unwrap()).collect::<Vec<_>>(), [9, 9, 9, 5, 5, 5, 9]);
}

#[test]
fn buffering_without_nocp_is_silent() {
    let bed = Bed::new();
    let session = bed.working(Rules::bearer(UE));
    bed.smf.modify(&session, [update(far(2, BUFFER))]);
    bed.dn.send_numbered(UE, 0..5);
    assert_eq!((bed.smf.reports(), bed.gnb.drain()), (vec![], vec![]));
    wake(&bed, &session);
    assert_eq!(numbers(&bed.gnb.take(5)), [0, 1, 2, 3, 4]);
}

#[test]
fn the_bars_packet_count_keeps_the_first_packets() {
    let bed = Bed::new();
    let session = idle(&bed, UE, [Ie::u8(ie::SUGGESTED_PACKET_COUNT, 4)]);
    bed.dn.send_numbered(UE, 0..10);
    eventually("the rest to be dropped", || bed.agent.drops("buffer_full") == 6);
    wake(&bed, &session);
    assert_eq!(numbers(&bed.gnb.take(4)), [0, 1, 2, 3]);
}

#[test]
fn the_notification_delay_holds_the_report_back_and_a_prompt_wake_cancels_it() {
    let bed = Bed::new();
    let session = idle(&bed, UE, [Ie::u8(ie::NOTIFICATION_DELAY, 20)]);
    let sent = Instant::now();
    bed.dn.send_numbered(UE, 0..1);
    bed.smf.next(SESSION_REPORT);
    assert!(sent.elapsed() >= ms(950), "reported after {:?}", sent.elapsed());
    wake(&bed, &session);
    bed.smf.modify(&session, [go_idle()]);
    bed.dn.send_numbered(UE, 1..2);
    wake(&bed, &session);
    assert_eq!(numbers(&bed.gnb.take(2)), [0, 1]);
    assert_eq!(bed.smf.try_next(SESSION_REPORT, ms(1200)), None);
}

#[test]
fn extended_buffering_keeps_more_packets_and_discards_them_when_its_time_is_up() {
    let bed = Bed::new();
    let session = idle(&bed, UE, [Ie::u8(ie::SUGGESTED_PACKET_COUNT, 2)]);
    for (two_second_units, delivered) in [(30, 8), (1, 0)] {
        let extension = [Ie::u8(ie::BUFFERING_DURATION, two_second_units), Ie::u16(ie::EXTENDED_PACKET_COUNT, 8)];
        bed.smf.state().report_answer = vec![Ie { kind: ie::UPDATE_BAR_IN_REPORT, ..bar(extension) }];
        bed.dn.send_numbered(UE, 0..1);
        bed.smf.next(SESSION_REPORT);
        bed.smf.heartbeat();
        bed.dn.send_numbered(UE, 1..12);
        if delivered == 0 {
            eventually("the discard", || bed.agent.drops("buffer_discarded") == 8);
        }
        wake(&bed, &session);
        assert_eq!(numbers(&bed.gnb.take(delivered as usize)), Vec::from_iter(0..delivered));
        bed.smf.modify(&session, [go_idle()]);
    }
}

#[test]
fn drobu_in_a_modification_discards_what_is_buffered_and_the_next_packet_pages_again() {
    let bed = Bed::new();
    let session = idle(&bed, UE, []);
    bed.dn.send_numbered(UE, 0..5);
    bed.smf.next(SESSION_REPORT);
    bed.smf.modify(&session, [Ie::u8(ie::MODIFICATION_FLAGS, DROP_BUFFERED)]);
    bed.dn.send_numbered(UE, 5..7);
    bed.smf.next(SESSION_REPORT);
    wake(&bed, &session);
    assert_eq!(numbers(&bed.gnb.take(2)), [5, 6]);
    assert_eq!(bed.agent.drops("buffer_discarded"), 5);
    assert_eq!(bed.smf.delete(&session)[0].packets, (1, 3), "discarded packets are not usage");
}

#[test]
fn drobu_in_a_report_response_discards_what_is_buffered() {
    let bed = Bed::new();
    let session = idle(&bed, UE, []);
    bed.smf.state().report_answer = vec![Ie::u8(ie::REPORT_RESPONSE_FLAGS, DROP_BUFFERED)];
    bed.dn.send_numbered(UE, 0..1);
    eventually("the discard", || bed.agent.drops("buffer_discarded") == 1);
    wake(&bed, &session);
    assert_eq!(bed.gnb.drain(), []);
}

#[test]
fn buffered_packets_go_with_a_dropping_far_or_their_session_and_never_reach_the_next_owner() {
    let bed = Bed::new();
    let session = idle(&bed, UE, []);
    bed.dn.send_numbered(UE, 0..3);
    bed.smf.next(SESSION_REPORT);
    bed.smf.modify(&session, [update(far(2, DROP))]);
    bed.smf.modify(&session, [go_idle()]);
    bed.dn.send_numbered(UE, 3..6);
    bed.smf.next(SESSION_REPORT);
    bed.smf.delete(&session);
    wake(&bed, &idle(&bed, UE, []));
    assert_eq!(bed.gnb.drain(), []);
    assert_eq!(bed.agent.metric(DROPS, &[]), 6);
}

#[test]
fn one_flow_buffers_while_another_forwards() {
    let bed = Bed::new();
    let voice = Rules::bearer(UE).flow(5, 5060).edit(pdr_id(5), |pdr| pdr.set(far_id(5)));
    let session = bed.working(voice.and([forward(5, ACCESS, [tunnel(0x55, GNB)]), bar([])]));
    bed.smf.modify(&session, [go_idle()]);
    bed.dn.send_numbered(UE, 0..3);
    bed.smf.next(SESSION_REPORT);
    bed.smf.modify(&session, [update(forward(5, ACCESS, [tunnel(0x56, GNB)]))]);
    assert_eq!(bed.assert_downlink(&udp((SERVER, 5060), (UE.address(), 1), b"ring")).teid, 0x56);
    wake(&bed, &session);
    assert_eq!(numbers(&bed.gnb.take(3)), [0, 1, 2]);
}

#[test]
fn full_size_and_ipv6_packets_come_out_of_the_buffer_whole() {
    let net = Net::new();
    net.set_mtu("n3", 1600);
    let bed = Bed::on(net, "");
    let v6 = pdr(4, 1000, pdi(CORE, [to_ue(UE.v6(1))]), 2).with(qer_id(1));
    let session = bed.working(Rules::bearer(UE).and([v6, bar([])]));
    bed.smf.modify(&session, [go_idle()]);
    let packets = [UE.down_sized(1500), udp((SERVER_V6, 1), (UE.v6(9), 2), pattern(1452)), UE.down(b"")];
    packets.iter().for_each(|packet| bed.dn.send(packet));
    bed.smf.next(SESSION_REPORT);
    wake(&bed, &session);
    assert_eq!(bed.gnb.take(3).iter().map(Gtpu::packet).collect::<Vec<_>>(), packets.map(|packet| packet.after_hop()));
}

#[test]
fn nothing_overtakes_a_buffered_packet_while_new_ones_keep_arriving() {
    let bed = Bed::on(Net::alone(), "");
    let session = bed.working(Rules::bearer(UE).and([bar([])]));
    let (total, sent) = (20_000, AtomicU32::new(0));
    let mut releases = 0;
    thread::scope(|scope| {
        scope.spawn(|| {
            pin_to_cpu(0);
            for burst in (0..total).step_by(5) {
                bed.dn.send_numbered(UE, burst..burst + 5);
                sent.store(burst + 5, Ordering::Relaxed);
                sleep(Duration::from_micros(300));
            }
        });
        while sent.load(Ordering::Relaxed) < total {
            bed.smf.modify(&session, [update(far(2, BUFFER))]);
            sleep(ms(2));
            wake(&bed, &session);
            sleep(ms(releases % 10));
            releases += 1;
        }
    });
    let got = numbers(&bed.gnb.drain());
    assert!(releases >= 10);
    assert_eq!(got.windows(2).find(|pair| pair[0] >= pair[1]), None, "out of order");
    // A stalled machine may let the buffer overflow, but then the loss is counted.
    assert_eq!(got.len() as u64 + bed.agent.drops("buffer_full"), u64::from(total));
    assert!(got.len() > total as usize / 2);
}

#[test]
fn one_flooded_ue_cannot_take_the_pool_and_the_pool_is_bounded_and_reused() {
    let bed = Bed::configured("[buffer]\npackets = 64\npackets_per_session = 24");
    let sessions = [UE, Ue(2), Ue(3)].map(|ue| idle(&bed, ue, [Ie::u8(ie::SUGGESTED_PACKET_COUNT, 255)]));
    for round in 1..=3 {
        sessions.iter().for_each(|session| bed.dn.send_numbered(session.ue, 0..100));
        eventually("the flood to be counted", || bed.agent.metric(DROPS, &[]) == round * 236);
        assert_eq!((bed.agent.drops("buffer_full"), bed.agent.drops("pool_full")), (round * 152, round * 84));
        assert_eq!(bed.agent.status("buffered_packets"), 64);
        for (session, kept) in sessions.iter().zip([24, 24, 16]) {
            wake(&bed, session);
            assert_eq!(numbers(&bed.gnb.take(kept as usize)), Vec::from_iter(0..kept));
            bed.smf.modify(session, [go_idle()]);
        }
    }
}

#[test]
fn one_flooded_ue_cannot_take_the_pool_for_jumbo_frames() {
    let net = Net::new();
    net.set_mtu("n3", 9100);
    net.set_mtu("n6", 9000);
    let bed = Bed::on(net, "");
    let [_flooded, other] = [UE, Ue(2)].map(|ue| idle(&bed, ue, []));
    (0..600).for_each(|_| bed.dn.send(&UE.down_sized(3000)));
    bed.dn.send(&Ue(2).down_sized(3000));
    bed.smf.reports();
    wake(&bed, &other);
    assert_eq!(bed.gnb.next().packet(), Ue(2).down_sized(3000).after_hop());
}
