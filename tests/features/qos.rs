//! Gates and marking, TS 29.244 5.4.

use lab::Tap;

use crate::harness::*;

/// The type of service or traffic class around the next G-PDU on a tap.
fn outer_class(tap: &Tap) -> u8 {
    let frames = std::iter::from_fn(|| tap.receive(PATIENCE).unwrap());
    let mut tunnelled = frames.filter(|frame| !frame.outgoing && frame.bytes.ends_with(b"marked"));
    Packet(tunnelled.next().unwrap().bytes[14..].into()).traffic_class()
}

#[test]
fn a_closed_gate_in_any_of_a_pdrs_qers_stops_that_direction_alone() {
    let bed = Bed::new();
    let session = bed.working(Rules::bearer(UE).linked(qer(2)).linked(qer(3)).linked(qer(4)));
    let gates = |id, status| update(qer(id).set(Ie::u8(ie::GATE_STATUS, status)));
    bed.smf.modify(&session, [gates(4, 0b0100)]);
    bed.assert_dropped("gate_closed", || bed.gnb.uplink(session.teid(), &UE.up(b"up")));
    bed.assert_downlink(&UE.down(b"down"));
    bed.smf.modify(&session, [gates(4, 0), gates(1, 0b0001)]);
    bed.assert_dropped("gate_closed", || bed.dn.send(&UE.down(b"down")));
    bed.assert_uplink(session.teid(), &UE.up(b"up"));
}

#[test]
fn a_qer_without_an_mbr_or_with_a_huge_one_passes_everything() {
    let bed = Bed::new();
    let huge = qer(3).with(kbps(ie::MBR, 400_000_000, (1 << 40) - 1));
    bed.working(Rules::bearer(UE).linked(qer(2)).linked(huge));
    for _ in 0..10 {
        (0..100).for_each(|_| bed.dn.send(&UE.down_sized(1400)));
        (0..100).for_each(|_| drop(bed.gnb.next()));
    }
}

/// TS 38.415 5.5.2.1.
#[test]
fn the_container_carries_qfi_rqi_and_ppi() {
    let bed = Bed::new();
    let session = bed.working(Rules::bearer(UE).linked(qer(2)));
    let container = |setting| {
        bed.smf.modify(&session, [Ie::group(ie::UPDATE_QER, [qer_id(1), setting])]);
        bed.assert_downlink(&UE.down(b"down")).container().unwrap().to_vec()
    };
    assert_eq!(container(Ie::u8(ie::QFI, 63)), [0, 63]);
    assert_eq!(container(Ie::u8(ie::RQI, 1)), [0, 0x40 | 63]);
    assert_eq!(container(Ie::u8(ie::PAGING_POLICY_INDICATOR, 5)), [0, 0xc0 | 63, 5 << 5, 0, 0, 0]);
    assert_eq!(container(Ie::u8(ie::RQI, 0)), [0, 0x80 | 63, 5 << 5, 0, 0, 0]);
}

#[test]
fn transport_level_marking_sets_the_outer_dscp_over_either_family_and_leaves_the_inner_one() {
    let bed = Bed::new();
    let (tap, gnb_v6) = (Tap::open(&bed.net.ran, "eth0").unwrap(), Gnb::new(&bed.net.ran, GNB_V6));
    let session =
        bed.working(Rules::bearer(UE).in_forwarding(2, Ie::new(ie::TRANSPORT_LEVEL_MARKING, [46 << 2, 0xfc])));
    let packet = UE.down(b"marked").with_traffic_class(10 << 2);
    bed.assert_downlink(&packet);
    assert_eq!(outer_class(&tap), 46 << 2);
    bed.smf.modify(&session, [switch_to(6, GNB_V6)]);
    bed.dn.send(&packet);
    assert_eq!((gnb_v6.next().packet(), outer_class(&tap)), (packet.after_hop(), 46 << 2));
}

#[test]
fn transport_level_marking_towards_n6_sets_the_packets_own_dscp_and_keeps_its_ecn() {
    let bed = Bed::new();
    let marking = Ie::new(ie::TRANSPORT_LEVEL_MARKING, [34 << 2, 0xfc]);
    let v6 = udp((Ue(2).v6(1), 1), (SERVER_V6, 2), b"up");
    for (rules, packet) in [(Rules::bearer(UE), UE.up(b"up")), (Rules::bearer_v6(Ue(2)), v6)] {
        let session = bed.smf.establish(rules.in_forwarding(1, marking.clone()));
        bed.gnb.uplink(session.teid(), &packet.with_traffic_class(10 << 2 | 1));
        assert_eq!(bed.dn.next(), packet.with_traffic_class(34 << 2 | 1).after_hop());
    }
}

#[test]
fn a_packet_rate_allows_so_many_packets_in_its_time_unit_each_way() {
    let bed = Bed::new();
    let (both_ways, per_hour) = (3, 2);
    let limit = qer(2).with(Ie::new(ie::PACKET_RATE, [both_ways, per_hour, 0, 5, per_hour, 0, 8]));
    let session = bed.smf.establish(Rules::bearer(UE).linked(limit));
    for _ in 0..2 {
        bed.dn.send_numbered(UE, 0..10);
        (0..10).for_each(|_| bed.gnb.uplink(session.teid(), &UE.up(b"up")));
        // A change of rules must not refill the allowance.
        bed.smf.modify(&session, [switch_to(UE.down_teid(), GNB)]);
    }
    assert_eq!((bed.dn.take(5).len(), bed.gnb.take(8).len(), bed.agent.drops("packet_rate")), (5, 8, 27));
}

#[test]
fn downlink_flow_level_marking_sets_the_packets_own_dscp() {
    let bed = Bed::new();
    bed.smf.establish(Rules::bearer(UE).linked(qer(2).with(Ie::new(ie::FLOW_LEVEL_MARKING, [1, 26 << 2, 0xfc]))));
    bed.dn.send(&UE.down(b"down").with_traffic_class(2));
    assert_eq!(bed.gnb.next().packet(), UE.down(b"down").with_traffic_class(26 << 2 | 2).after_hop());
}

#[test]
fn the_averaging_window_sets_the_size_of_a_burst() {
    let bed = Bed::new();
    let ten_packets_a_second = qer(2).with(kbps(ie::MBR, 80, 80));
    bed.smf.establish(Rules::bearer(UE).linked(ten_packets_a_second.with(Ie::u32(ie::AVERAGING_WINDOW, 2000))));
    let began = Instant::now();
    (0..60).for_each(|_| bed.dn.send(&UE.down_sized(1000)));
    let earned = began.elapsed().as_millis() as usize / 100;
    assert!((19..=22 + earned).contains(&bed.gnb.take(19).len()));
}

#[test]
fn a_full_size_packet_passes_the_lowest_limit() {
    let bed = Bed::new();
    bed.smf.establish(Rules::bearer(UE).linked(qer(2).with(kbps(ie::MBR, 1, 1))));
    bed.assert_downlink(&UE.down_sized(1456));
}
