//! Packet detection, TS 29.244 5.2.1 and 5.2.1A.

use crate::harness::*;

#[test]
fn the_lowest_precedence_value_wins_whatever_the_order_of_the_rules() {
    let bed = Bed::new();
    let rule = |id: u8, precedence| {
        [pdr(id.into(), precedence, downlink_pdi(UE), 2).with(qer_id(id.into())), flow_qer(id.into(), id)]
    };
    let session = bed.smf.establish(Rules::bearer(UE).and([rule(3, u32::MAX), rule(4, 0), rule(5, 999)].concat()));
    for (winner, qfi) in [(4, 4), (5, 5), (2, DEFAULT_QFI), (3, 3)] {
        assert_eq!(bed.assert_downlink(&UE.down(b"down")).qfi(), Some(qfi));
        bed.smf.modify(&session, [remove(pdr_id(winner))]);
    }
}

#[test]
fn a_ue_cannot_send_from_another_address() {
    let bed = Bed::new();
    let [session, _victim] = [UE, Ue(2)].map(|ue| bed.working(Rules::bearer(ue)));
    for packet in [Ue(2).up(b"spoofed"), udp((UE.v6(1), 1), (SERVER_V6, 2), b"spoofed")] {
        bed.assert_dropped("no_pdr", || bed.gnb.uplink(session.teid(), &packet));
    }
}

#[test]
fn uplink_is_told_apart_by_qfi() {
    let bed = Bed::new();
    let flows = uplink_pdi(UE).with(Ie::u8(ie::QFI, 5)).with(Ie::u8(ie::QFI, 63));
    let session = bed.working(Rules::bearer(UE).and([pdr(3, 1, flows, 9), far(9, DROP)]));
    for qfi in [5, 63] {
        bed.assert_dropped("far_drop", || bed.gnb.send(&Gtpu::uplink(session.teid(), qfi, &UE.up(b"up"))));
    }
}

#[test]
fn a_filter_is_written_for_downlink_and_swapped_for_uplink() {
    let bed = Bed::new();
    let filter = sdf("permit out 17 from 203.0.113.0/24 7000 to assigned 40000");
    let session = bed.working(Rules::bearer(UE).in_pdi(1, filter.clone()).in_pdi(2, filter));
    bed.assert_no_uplink(session.teid(), &udp((UE.address(), 7000), (SERVER, 40_000), b"up"));
    bed.assert_no_downlink(&udp((SERVER, 40_000), (UE.address(), 7000), b"down"));
}

#[test]
fn filters_match_type_of_service_security_parameter_index_and_flow_label() {
    let bed = Bed::new();
    let flow = |qfi: u8, address, filter: &[u8]| {
        let pdi = pdi(CORE, [to_ue(address), Ie::new(ie::SDF_FILTER, filter)]);
        [pdr(qfi.into(), 1, pdi, 2).with(qer_id(qfi.into())), flow_qer(qfi.into(), qfi)]
    };
    let flows = [
        flow(3, UE.address(), &[0x02, 0, 0xb8, 0xfc]),
        flow(4, UE.address(), &[0x04, 0, 1, 2, 3, 4]),
        flow(5, UE.v6(1), &[0x08, 0, 0x01, 0x23, 0x45]),
    ];
    let rest_of_v6 = pdr(6, 1000, pdi(CORE, [to_ue(UE.v6(1))]), 2).with(qer_id(1));
    bed.smf.establish(Rules::bearer(UE).and(flows.concat()).and([rest_of_v6]));
    let esp = |last| raw_ip(SERVER, UE.address(), 50, &[1, 2, 3, last, 0, 0, 0, 1]);
    let labelled = |last| {
        let mut packet = udp((SERVER_V6, 1), (UE.v6(1), 2), b"down");
        packet.0[1..4].copy_from_slice(&[0x01, 0x23, last]);
        packet
    };
    let cases = [
        (UE.down(b"").with_traffic_class(0xb9), 3),
        (UE.down(b"").with_traffic_class(0xb4), DEFAULT_QFI),
        (esp(4), 4),
        (esp(5), DEFAULT_QFI),
        (udp((SERVER, 0x0102), (UE.address(), 0x0304), b"ports are no index"), DEFAULT_QFI),
        (labelled(0x45), 5),
        (labelled(0x46), DEFAULT_QFI),
    ];
    for (packet, qfi) in cases {
        assert_eq!(bed.assert_downlink(&packet).qfi(), Some(qfi), "{packet:?}");
    }
}
