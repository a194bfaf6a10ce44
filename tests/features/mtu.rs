//! Large packets, fragments and the TTL.

use etherparse::TcpOptionElement::{MaximumSegmentSize, Noop, SelectiveAcknowledgementPermitted, WindowScale};

use crate::harness::*;

/// What fits into a 1500-byte N3 beside IPv4, UDP and GTP-U with a container.
const ROOM: usize = 1456;

#[track_caller]
fn assert_quotes(error: &IcmpError, packet: &Packet) {
    let addressed = |packet: &Packet| (packet.source(), packet.destination(), packet.ports());
    assert_eq!(addressed(&error.quoted), addressed(packet));
}

#[test]
fn outer_fragments_are_reassembled_in_any_order_over_either_family_and_counted_once() {
    let bed = Bed::new();
    let over_v6 = pdr(3, 1000, uplink_pdi(UE).set(f_teid(6, N3_V6)), 1);
    let session = bed.smf.establish(Rules::bearer(UE).and([over_v6]).linked(urr(1, 0)));
    let packet = UE.up_sized(1500);
    bed.assert_uplink(session.teid(), &packet);
    Gnb::new(&bed.net.ran, GNB_V6).uplink(6, &packet);
    assert_eq!(bed.dn.next(), packet.after_hop());

    let wire = DataNetwork::new(&bed.net, &bed.net.ran, "n3");
    let fragments = from_gnb(&Gtpu::uplink(session.teid(), DEFAULT_QFI, &packet)).fragments(7, 400);
    fragments.iter().rev().for_each(|fragment| wire.send(fragment));
    assert_eq!(bed.dn.take(1), [packet.after_hop()]);
    assert_eq!(total_bytes(&bed.smf.delete(&session)), (4500, 0));
}

#[test]
fn oversize_downlink_is_fragmented_and_counted_once() {
    let bed = Bed::new();
    let session = bed.smf.establish(Rules::bearer(UE).linked(urr(1, 0)));
    bed.assert_downlink(&UE.down_sized(ROOM));
    for length in [ROOM + 1, 1500] {
        let packet = UE.down_sized(length).may_fragment();
        bed.dn.send(&packet);
        // Either the tunnel's packet or the UE's may be the one that is cut.
        let got = bed.gnb.take(1);
        assert!(got.iter().all(|part| (part.teid, part.qfi()) == (UE.down_teid(), Some(DEFAULT_QFI))));
        assert_eq!(reassemble(&got.iter().map(Gtpu::packet).collect::<Vec<_>>()), packet.payload());
    }
    assert_eq!(total_bytes(&bed.smf.delete(&session)).1 as usize, 2 * ROOM + 1 + 1500);
}

#[test]
fn oversize_downlink_that_may_not_be_fragmented_is_told_an_mtu_that_then_works() {
    let bed = Bed::new();
    let session = bed.smf.establish(Rules::bearer(UE).linked(urr(1, 0)));
    bed.smf.establish(Rules::bearer_v6(Ue(2)));
    let v6 = |length: usize| udp((SERVER_V6, 1), (Ue(2).v6(1), 2), pattern(length - 48));
    let v4 = |length| UE.down_sized(length);
    for (sized, kind) in [(&v4 as &dyn Fn(usize) -> Packet, (3, 4)), (&v6, (2, 0))] {
        for length in [1500, ROOM + 1] {
            bed.dn.send(&sized(length));
            let answer = bed.dn.next();
            let error = answer.icmp_error();
            assert_eq!((answer.destination(), error.kind, error.value), (sized(length).source(), kind, ROOM));
            assert!(answer.0.len() <= 1280);
            assert_quotes(&error, &sized(length));
        }
        bed.assert_downlink(&sized(ROOM));
    }
    assert_eq!((bed.agent.drops("too_big"), total_bytes(&bed.smf.delete(&session))), (4, (0, ROOM as u64)));
}

#[test]
fn a_real_sender_finds_the_path_mtu() {
    let bed = Bed::new();
    bed.net.start_server();
    let session = bed.smf.establish(Rules::bearer(UE));
    bed.with_terminal(&session, 1500, |ue| {
        let (client, server) = bed.connect(ue, SERVER);
        assert_transfer(&server, &client, 200_000);
        assert_transfer(&client, &server, 200_000);
    });
    assert!(bed.net.data.ip(&format!("route get {}", UE.address())).unwrap().contains(&format!("mtu {ROOM}")));
}

#[test]
fn oversize_uplink_is_fragmented_or_answered_through_the_tunnel() {
    let net = Net::new();
    net.set_mtu("n6", 1300);
    let bed = Bed::on(net, "");
    let session = bed.working(Rules::bearer(UE));
    let packet = UE.up_sized(1400);
    bed.gnb.uplink(session.teid(), &packet.may_fragment());
    assert_eq!(reassemble(&bed.dn.take(2)), packet.payload());
    bed.gnb.uplink(session.teid(), &packet);
    let answer = bed.gnb.next();
    let error = answer.packet().icmp_error();
    assert_eq!((answer.teid, error.kind, error.value), (UE.down_teid(), (3, 4), 1300));
}

#[test]
fn a_changed_mtu_is_followed() {
    let bed = Bed::new();
    bed.working(Rules::bearer(UE));
    bed.net.set_mtu("n3", 1544);
    eventually("a full-size packet to pass", || {
        bed.dn.send(&UE.down_sized(1500));
        bed.gnb.try_next(QUIET).is_some()
    });
}

#[test]
fn later_inner_fragments_follow_their_first_fragments_rule() {
    let bed = Bed::new();
    bed.working(Rules::bearer(UE).flow(5, 5060));
    bed.smf.establish(Rules::bearer_v6(Ue(2)).flow(5, 5060).in_pdi(5, to_ue(Ue(2).v6(1))));
    for (server, ue) in [(SERVER, UE.address()), (SERVER_V6, Ue(2).v6(1))] {
        // Every later fragment begins with what would be port 5060.
        let cut = |port| udp((server, port), (ue, 1), 5060u16.to_be_bytes().repeat(1000)).fragments(port, 800);
        for (voice, other) in cut(5060).iter().zip(&cut(80)) {
            assert_eq!([voice, other].map(|part| bed.assert_downlink(part).qfi()), [Some(5), Some(DEFAULT_QFI)]);
        }
    }
}

#[test]
fn later_uplink_fragments_cannot_slip_past_a_filter() {
    let bed = Bed::new();
    let blocked = pdr(3, 1, uplink_pdi(UE).with(sdf("permit out 17 from any 25 to assigned")), 9);
    let session = bed.working(Rules::bearer(UE).and([blocked, far(9, DROP)]));
    for fragment in udp((UE.address(), 1), (SERVER, 25), pattern(2000)).fragments(1, 800) {
        bed.assert_dropped("far_drop", || bed.gnb.uplink(session.teid(), &fragment));
    }
}

#[test]
fn an_expired_ttl_is_answered_with_time_exceeded_in_both_directions_and_families() {
    let bed = Bed::new();
    let [v4, v6] = [Rules::bearer(UE), Rules::bearer_v6(Ue(2))].map(|rules| bed.smf.establish(rules));
    for (session, ue, server, kind) in [(v4, UE.address(), SERVER, (11, 0)), (v6, Ue(2).v6(1), SERVER_V6, (3, 0))] {
        let (up, down) = (udp((ue, 1), (server, 2), b"probe"), udp((server, 2), (ue, 1), b"probe"));
        bed.gnb.uplink(session.teid(), &up.with_ttl(1));
        let tunnelled = bed.gnb.next();
        assert_eq!((tunnelled.teid, tunnelled.qfi()), (session.ue.down_teid(), Some(DEFAULT_QFI)));
        bed.dn.send(&down.with_ttl(1));
        for (answer, packet) in [(tunnelled.packet(), &up), (bed.dn.next(), &down)] {
            assert_eq!((answer.destination(), answer.icmp_error().kind), (packet.source(), kind));
            assert_quotes(&answer.icmp_error(), packet);
        }
        bed.assert_uplink(session.teid(), &up.with_ttl(2));
        bed.assert_downlink(&down.with_ttl(2));
    }
    assert_eq!(bed.agent.drops("ttl_expired"), 4);
}

/// RFC 1812 4.3.2.7.
#[test]
fn no_icmp_error_answers_an_icmp_error_or_a_later_fragment() {
    let bed = Bed::new();
    bed.working(Rules::bearer(UE));
    let unreachable = raw_ip(SERVER, UE.address(), 1, &[&[3, 3, 0, 0, 0, 0, 0, 0], &UE.up(b"").0[..]].concat());
    for packet in [unreachable, UE.down_sized(200).fragments(1, 96).remove(1)] {
        bed.assert_dropped("ttl_expired", || bed.dn.send(&packet.with_ttl(1)));
    }
}

#[test]
fn jumbo_frames_cross_natively_in_both_directions_and_through_the_buffer() {
    let net = Net::new();
    net.set_mtu("n3", 9100);
    net.set_mtu("n6", 9000);
    let bed = Bed::on(net, "");
    assert_eq!(xdp_of(&bed.net, "n3")["mode"], 1);
    let session = bed.working(Rules::bearer(UE).linked(urr(1, 0)).and([bar([])]));
    let lengths = [1501, 3400, 3600, 4097, 9000];
    for length in lengths {
        bed.assert_uplink(session.teid(), &UE.up_sized(length));
        bed.assert_downlink(&UE.down_sized(length));
    }
    bed.smf.modify(&session, [go_idle()]);
    bed.dn.send(&UE.down_sized(9000));
    bed.smf.next(SESSION_REPORT);
    let gnb_v6 = Gnb::new(&bed.net.ran, GNB_V6);
    bed.smf.modify(&session, [switch_to(6, GNB_V6)]);
    assert_eq!(gnb_v6.next().packet(), UE.down_sized(9000).after_hop());
    bed.dn.send(&UE.down_sized(8999));
    assert_eq!(gnb_v6.next().packet(), UE.down_sized(8999).after_hop());
    let sum = lengths.iter().sum::<usize>() as u64;
    assert_eq!(total_bytes(&bed.smf.delete(&session)), (30 + sum, 32 + sum + 17_999));
}

#[test]
fn mss_clamping_is_opt_in_and_only_lowers_with_the_checksum_kept_right() {
    for clamp in [false, true] {
        let bed = Bed::configured(if clamp { "[gtpu]\nclamp_mss = true" } else { "" });
        let [v4, v6] = [Rules::bearer(UE), Rules::bearer_v6(Ue(2))].map(|rules| bed.smf.establish(rules));
        for (session, ue, server, headers) in [(v4, UE.address(), SERVER, 40), (v6, Ue(2).v6(1), SERVER_V6, 60)] {
            // The option comes first, at an odd offset, and last.
            for (position, mss) in [(0, 1460), (1, 8960), (3, 1460), (0, 536)] {
                let syn = |from, to, mss| {
                    let mut options = vec![Noop, WindowScale(7), SelectiveAcknowledgementPermitted];
                    options.insert(position, MaximumSegmentSize(mss));
                    tcp_syn((from, 1), (to, 2), &options)
                };
                let expected = if clamp { mss.min(ROOM as u16 - headers) } else { mss };
                bed.gnb.uplink(session.teid(), &syn(ue, server, mss));
                assert_eq!(bed.dn.next(), syn(ue, server, expected).after_hop());
                bed.dn.send(&syn(server, ue, mss));
                assert_eq!(bed.gnb.next().packet(), syn(server, ue, expected).after_hop());
            }
        }
    }
}
