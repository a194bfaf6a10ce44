//! Usage measured by volume, TS 29.244 5.2.2.

use std::sync::atomic::{AtomicBool, Ordering};

use crate::harness::*;

fn query(urr: u32) -> Ie {
    Ie::group(ie::QUERY_URR, [urr_id(urr)])
}

fn quota(bytes: u64) -> Ie {
    urr(1, on::VOLUME_QUOTA).with(volume(ie::VOLUME_QUOTA, bytes))
}

#[test]
fn the_final_report_has_the_inner_bytes_and_packets_of_each_direction_and_its_times() {
    let bed = Bed::new();
    let began = u64::from(ntp_now());
    let session = bed.smf.establish(Rules::bearer(UE).linked(urr(7, 0)));
    (0..3).for_each(|_| bed.assert_uplink(session.teid(), &UE.up_sized(101)));
    (0..2).for_each(|_| drop(bed.assert_downlink(&UE.down_sized(1000))));
    bed.assert_no_uplink(session.teid(), &Ue(2).up(b"dropped"));
    let [usage] = &bed.smf.delete(&session)[..] else { panic!("one report was due") };
    assert_eq!((usage.urr, usage.triggers, usage.bytes, usage.packets), (7, because::TERMINATION, (303, 2000), (3, 2)));
    for time in [ie::START_TIME, ie::END_TIME, ie::TIME_OF_FIRST_PACKET, ie::TIME_OF_LAST_PACKET] {
        assert!((began - 1..=u64::from(ntp_now()) + 1).contains(&usage.ies.value(time)), "IE {time} in {usage:?}");
    }
}

#[test]
fn each_urr_counts_the_pdrs_that_name_it() {
    let bed = Bed::new();
    let rules = Rules::bearer(UE).flow(5, 5060).linked(urr(1, 0)).edit(pdr_id(5), |pdr| pdr.with(urr_id(2)));
    let session = bed.working(rules.and([urr(2, 0)]));
    bed.assert_downlink(&udp((SERVER, 5060), (UE.address(), 1), pattern(72)));
    let with_its_last_pdr = bed.smf.modify(&session, [remove(pdr_id(5))]).usage();
    assert_eq!(with_its_last_pdr.iter().map(|usage| (usage.urr, usage.bytes)).collect::<Vec<_>>(), [(2, (0, 100))]);
    assert_eq!(total_bytes(&bed.smf.delete(&session)), (30, 132));
}

#[test]
fn a_volume_threshold_reports_each_time_it_is_reached_with_rising_sequence_numbers() {
    let bed = Bed::new();
    let threshold = urr(1, on::VOLUME_THRESHOLD).with(volume(ie::VOLUME_THRESHOLD, 3000));
    let session = bed.smf.establish(Rules::bearer(UE).linked(threshold));
    for sequence in 0..3 {
        bed.assert_uplink(session.teid(), &UE.up_sized(1000));
        bed.assert_downlink(&UE.down_sized(1000));
        assert_eq!(bed.smf.try_next(SESSION_REPORT, QUIET), None);
        bed.assert_downlink(&UE.down_sized(1000));
        let usage = bed.smf.next_usage();
        assert_eq!((usage.sequence, usage.triggers, usage.bytes), (sequence, because::VOLUME_THRESHOLD, (1000, 2000)));
    }
}

#[test]
fn a_threshold_on_one_direction_ignores_the_other() {
    let bed = Bed::new();
    let uplink_only = Ie::new(ie::VOLUME_THRESHOLD, [&[2][..], &500u64.to_be_bytes()].concat());
    let session = bed.smf.establish(Rules::bearer(UE).linked(urr(1, on::VOLUME_THRESHOLD).with(uplink_only)));
    bed.assert_downlink(&UE.down_sized(1000));
    assert_eq!(bed.smf.reports(), []);
    bed.assert_uplink(session.teid(), &UE.up_sized(500));
    assert_eq!(bed.smf.next_usage().bytes, (500, 1000));
}

#[test]
fn a_query_reports_at_once_with_its_reference_and_starts_a_new_measurement() {
    let bed = Bed::new();
    let session = bed.working(Rules::bearer(UE).linked(urr(1, 0)).linked(urr(2, 0)));
    let usage = bed.smf.modify(&session, [query(1), Ie::u32(ie::QUERY_URR_REFERENCE, 42)]).usage();
    assert_eq!((usage.len(), usage[0].triggers, usage[0].bytes), (1, because::IMMEDIATE, (30, 32)));
    assert_eq!(usage[0].ies.value(ie::QUERY_URR_REFERENCE), 42);
    bed.assert_works(&session);
    let all = bed.smf.modify(&session, [Ie::u8(ie::MODIFICATION_FLAGS, QUERY_ALL_URRS)]).usage();
    assert_eq!(all.iter().map(|usage| (usage.urr, usage.bytes)).collect::<Vec<_>>(), [(1, (30, 32)), (2, (60, 64))]);
}

#[test]
fn a_volume_quota_is_enforced_without_the_agent_then_reported_and_renewed() {
    let bed = Bed::new();
    bed.working(Rules::bearer(Ue(2)));
    let session = bed.smf.establish(Rules::bearer(UE).linked(quota(5000)));
    bed.agent.kill();
    (0..20).for_each(|_| bed.dn.send(&UE.down_sized(1000)));
    assert_eq!(bed.gnb.take(5).len(), 5);
    bed.assert_no_uplink(session.teid(), &UE.up(b"up"));
    bed.agent.start();
    let usage = bed.smf.next_usage();
    assert_eq!((usage.triggers, usage.bytes, bed.agent.drops("quota")), (because::VOLUME_QUOTA, (0, 5000), 16));
    bed.smf.modify(&session, [update(quota(2000))]);
    (0..20).for_each(|_| bed.dn.send(&UE.down_sized(1000)));
    assert_eq!((bed.gnb.take(2).len(), bed.smf.next_usage().bytes), (2, (0, 2000)));
}

#[test]
fn a_threshold_report_does_not_refill_the_quota() {
    let bed = Bed::new();
    let both = urr(1, on::VOLUME_QUOTA | on::VOLUME_THRESHOLD)
        .with(volume(ie::VOLUME_QUOTA, 4000))
        .with(volume(ie::VOLUME_THRESHOLD, 3000));
    bed.smf.establish(Rules::bearer(UE).linked(both));
    (0..3).for_each(|_| drop(bed.assert_downlink(&UE.down_sized(1000))));
    assert!(bed.smf.next_usage().is(because::VOLUME_THRESHOLD));
    bed.assert_downlink(&UE.down_sized(1000));
    bed.assert_no_downlink(&UE.down_sized(1000));
    assert!(bed.smf.next_usage().is(because::VOLUME_QUOTA));
}

#[test]
fn a_quota_of_zero_lets_nothing_through() {
    let bed = Bed::new();
    bed.smf.establish(Rules::bearer(UE).linked(quota(0)));
    bed.assert_dropped("quota", || bed.dn.send(&UE.down(b"down")));
}

#[test]
fn the_far_for_quota_action_takes_over_when_the_quota_is_spent() {
    let bed = Bed::new();
    let rules = Rules::bearer(UE).edit(pdr_id(2), |pdr| pdr.with(urr_id(1)));
    bed.smf.establish(rules.and([quota(2000).with(far_id(9)), forward(9, ACCESS, [tunnel(0x99, GNB)])]));
    let teids = [0; 4].map(|_| bed.assert_downlink(&UE.down_sized(1000)).teid);
    assert_eq!(teids, [UE.down_teid(), UE.down_teid(), 0x99, 0x99]);
}

#[test]
fn a_linked_urr_reports_whenever_the_one_it_names_does() {
    let bed = Bed::new();
    let leader = urr(1, on::VOLUME_THRESHOLD).with(volume(ie::VOLUME_THRESHOLD, 1000));
    let follower = urr(2, on::LINKED).with(Ie::u32(ie::LINKED_URR_ID, 1));
    bed.smf.establish(Rules::bearer(UE).linked(leader).linked(follower).linked(urr(3, 0)));
    bed.assert_downlink(&UE.down_sized(1000));
    let got: Vec<_> = bed.smf.usage(2).iter().map(|usage| (usage.urr, usage.triggers, usage.bytes)).collect();
    assert_eq!(got, [(1, because::VOLUME_THRESHOLD, (0, 1000)), (2, because::LINKED, (0, 1000))]);
}

#[test]
fn usage_before_qos_enforcement_includes_what_the_limit_drops() {
    let bed = Bed::speaking("3gpp");
    let before_qos = urr(1, 0).set(Ie::u8(ie::MEASUREMENT_INFORMATION, 0x11));
    let limited = Rules::bearer(UE).linked(qer(2).with(kbps(ie::MBR, 64, 64)));
    let session = bed.smf.establish(limited.linked(before_qos).linked(urr(2, 0)));
    for _ in 0..10 {
        (0..50).for_each(|_| bed.dn.send(&UE.down_sized(1000)));
        sleep(ms(5));
    }
    let passed = bed.gnb.take(1).len() as u64;
    assert!(passed < 500);
    let reports = bed.smf.delete(&session);
    let got: Vec<_> = reports.iter().map(|usage| (usage.urr, usage.bytes.1)).collect();
    assert_eq!(got, [(1, 500_000), (2, passed * 1000)]);
    assert_eq!(reports[0].ies.value(ie::USAGE_INFORMATION), 8, "UBE");
}

#[test]
fn an_inactive_urr_measures_nothing_until_it_is_resumed() {
    let bed = Bed::new();
    let session = bed.working(Rules::bearer(UE).linked(urr(1, 0).set(Ie::u8(ie::MEASUREMENT_INFORMATION, 0x12))));
    bed.smf.modify(&session, [update(urr(1, 0))]);
    bed.assert_downlink(&UE.down_sized(100));
    assert_eq!(total_bytes(&bed.smf.delete(&session)), (0, 100));
}

#[test]
fn reports_add_up_to_exactly_the_bytes_forwarded_by_two_cpus_while_the_rules_change() {
    let bed = Bed::on(Net::alone(), "");
    bed.working(Rules::bearer(Ue(2)));
    let threshold = urr(1, on::VOLUME_THRESHOLD).with(volume(ie::VOLUME_THRESHOLD, 1_000_000));
    let session = bed.smf.establish(Rules::bearer(UE).linked(threshold));
    let (n3, n6) = (Program::on(&bed.net, "n3"), Program::on(&bed.net, "n6"));
    let up = n3.arriving(&from_gnb(&Gtpu::uplink(session.teid(), DEFAULT_QFI, &UE.up_sized(101))));
    let down = n6.arriving(&UE.down_sized(997));
    let send = |cpu| {
        pin_to_cpu(cpu);
        let passed = |program: &Program, frame| u64::from(program.run(frame).0 == Verdict::Send);
        (0..60_000).fold((0, 0), |sum, _| (sum.0 + 101 * passed(&n3, &up), sum.1 + 997 * passed(&n6, &down)))
    };
    let mut reports = Vec::new();
    let [first, second] = bed.net.upf.enter(|| {
        thread::scope(|scope| {
            let senders = [0, 1].map(|cpu| scope.spawn(move || send(cpu)));
            while !senders.iter().all(|sender| sender.is_finished()) {
                let flow = pdr(3, 1, downlink_pdi(UE), 2).with(urr_id(1));
                reports.extend(bed.smf.modify(&session, [flow, query(1)]).usage());
                reports.extend(bed.smf.modify(&session, [remove(pdr_id(3))]).usage());
            }
            senders.map(|sender| sender.join().unwrap())
        })
    });
    reports.extend(bed.smf.delete(&session));
    reports.extend(bed.smf.reports().iter().flat_map(Message::usage));
    assert_eq!((first.0 + second.0, first.1 + second.1), (120_000 * 101, 120_000 * 997), "packets were dropped");
    assert_eq!(total_bytes(&reports), (120_000 * 101, 120_000 * 997));
    reports.sort_by_key(|usage| usage.sequence);
    assert!(reports.iter().map(|usage| usage.sequence).eq(0..reports.len() as u64), "a gap in UR-SEQN");
}

#[test]
fn downlink_that_a_full_buffer_drops_is_reported_at_its_threshold() {
    let bed = Bed::new();
    let threshold = urr(1, on::DROPPED_TRAFFIC).with(volume(ie::DROPPED_TRAFFIC_THRESHOLD, 5));
    let session = bed.working(Rules::bearer(UE).linked(threshold).and([bar([Ie::u8(ie::SUGGESTED_PACKET_COUNT, 2)])]));
    bed.smf.modify(&session, [update(far(2, BUFFER).with(Ie::u8(ie::BAR_ID, 1)))]);
    bed.dn.send_numbered(UE, 0..6);
    assert_eq!(bed.smf.reports(), []);
    bed.dn.send_numbered(UE, 6..7);
    assert!(bed.smf.next_usage().is(because::DROPPED_TRAFFIC));
}

#[test]
fn released_packets_are_subject_to_the_gate_and_the_quota_of_the_moment() {
    let bed = Bed::new();
    let session = bed.smf.establish(Rules::bearer(UE).linked(quota(3 * 32)).replace(far(2, BUFFER)));
    bed.dn.send_numbered(UE, 0..4);
    bed.smf.modify(&session, [switch_to(7, GNB), update(qer(1).set(Ie::u8(ie::GATE_STATUS, 1)))]);
    eventually("the gate to drop them", || bed.agent.drops("gate_closed") == 4);
    bed.smf.modify(&session, [update(far(2, BUFFER)), update(qer(1))]);
    bed.dn.send_numbered(UE, 4..10);
    bed.smf.modify(&session, [switch_to(7, GNB)]);
    assert_eq!((numbers(&bed.gnb.take(3)), bed.smf.next_usage().bytes), (vec![4, 5, 6], (0, 96)));
}

#[test]
fn usage_of_an_smf_that_missed_every_retransmission_is_not_lost() {
    let bed = Bed::configured("[pfcp]\nt1_ms = 100\nn1 = 1\nheartbeat_interval_ms = 300");
    let threshold = urr(1, on::VOLUME_THRESHOLD).with(volume(ie::VOLUME_THRESHOLD, 1000));
    let session = bed.smf.establish(Rules::bearer(UE).linked(threshold));
    bed.smf.state().ignoring = vec![SESSION_REPORT];
    bed.assert_downlink(&UE.down_sized(1000));
    let missed = bed.smf.next_usage();
    eventually("the UPF to give up", || bed.agent.metric("upf_pfcp_sent_requests_total", &["report", "timeout"]) > 0);
    bed.smf.state().heard.clear();
    bed.smf.state().ignoring.clear();
    sleep(ms(1500));
    let mut later = bed.smf.delete(&session);
    later.extend(bed.smf.state().heard.iter().filter(|heard| heard.kind == SESSION_REPORT).flat_map(Message::usage));
    later.sort_by_key(|usage| usage.sequence);
    later.dedup_by_key(|usage| usage.sequence);
    assert_eq!(total_bytes(&later), missed.bytes);
}

#[test]
fn a_session_deleted_under_traffic_reports_every_packet_that_it_forwarded() {
    let bed = Bed::on(Net::alone(), "");
    bed.working(Rules::bearer(Ue(2)));
    let n6 = Program::on(&bed.net, "n6");
    let (frame, done) = (n6.arriving(&UE.down_sized(100)), AtomicBool::new(false));
    let send = |cpu| {
        pin_to_cpu(cpu);
        (0..).take_while(|_| !done.load(Ordering::Relaxed)).filter(|_| n6.run(&frame).0 == Verdict::Send).count() as u64
    };
    let (reported, forwarded) = bed.net.upf.enter(|| {
        thread::scope(|scope| {
            let stop = Finally(&done);
            let senders = [0, 1].map(|cpu| scope.spawn(move || send(cpu)));
            let lives = (0..300).map(|_| bed.smf.delete(&bed.smf.establish(Rules::bearer(UE).linked(urr(1, 0)))));
            let reported: u64 = lives.map(|usage| usage[0].packets.1).sum();
            drop(stop);
            (reported, senders.map(|sender| sender.join().unwrap()).iter().sum::<u64>())
        })
    });
    assert!(forwarded > 1000 && reported == forwarded, "{reported} reported, {forwarded} forwarded");
}

#[test]
fn packets_for_a_neighbour_that_never_answers_are_not_usage() {
    let bed = Bed::new();
    let session = bed.working(Rules::bearer(UE).linked(urr(1, 0)));
    (0..5).for_each(|_| bed.gnb.uplink(session.teid(), &udp((UE.address(), 1), (ip("198.18.6.77"), 2), b"nobody")));
    eventually("the drops", || bed.agent.drops("no_neighbour") == 5);
    assert_eq!(total_bytes(&bed.smf.delete(&session)), (30, 32));
}
