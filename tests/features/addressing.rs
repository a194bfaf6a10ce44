//! IPv6, prefixes, framed routes and traffic between UEs.

use crate::harness::*;

fn up_from(source: IpAddr) -> Packet {
    udp((source, 1), (if source.is_ipv4() { SERVER } else { SERVER_V6 }, 2), b"up")
}

fn down_to(destination: IpAddr) -> Packet {
    udp((if destination.is_ipv4() { SERVER } else { SERVER_V6 }, 2), (destination, 1), b"down")
}

#[track_caller]
fn assert_owns(bed: &Bed, session: &Session, inside: &[&str], outside: &[&str]) {
    for address in inside.iter().copied().map(ip) {
        bed.assert_uplink(session.teid(), &up_from(address));
        assert_eq!(bed.assert_downlink(&down_to(address)).teid, session.ue.down_teid());
    }
    for address in outside.iter().copied().map(ip) {
        bed.assert_no_uplink(session.teid(), &up_from(address));
        bed.assert_no_downlink(&down_to(address));
    }
}

/// A default bearer whose UE IP Address has these flags, but for S/D, and fields.
fn addressed(ue: Ue, flags: u8, fields: &[&[u8]]) -> Rules {
    let address = |flags| Ie::new(ie::UE_IP_ADDRESS, [&[flags][..], &fields.concat()].concat());
    Rules::bearer(ue).in_pdi(1, address(flags)).in_pdi(2, address(flags | 4))
}

#[test]
fn an_ipv6_ue_owns_its_whole_prefix_and_no_more() {
    let bed = Bed::new();
    let session = bed.smf.establish(Rules::bearer_v6(UE));
    let inside = ["2001:db8:cafe:1::1", "2001:db8:cafe:1:ffff:ffff:ffff:ffff"];
    assert_owns(&bed, &session, &inside, &["2001:db8:cafe::1", "198.19.0.1"]);
}

#[test]
fn a_dual_stack_ue_uses_both_families_in_one_tunnel() {
    let bed = Bed::new();
    let session = bed.smf.establish(addressed(UE, 3, &[&octets(UE.address()), &octets(UE.v6(1))]).linked(urr(1, 0)));
    assert_owns(&bed, &session, &["198.19.0.1", "2001:db8:cafe:1::99"], &["198.19.0.2"]);
    assert_eq!(total_bytes(&bed.smf.delete(&session)), (30 + 50, 32 + 52));
}

#[test]
fn a_prefix_is_delegated_by_its_bits_or_by_its_length() {
    let bed = Bed::new();
    let by_bits = bed.smf.establish(addressed(UE, 0x09, &[&octets(ip("2001:db8:d:100::")), &[8]]));
    assert_owns(&bed, &by_bits, &["2001:db8:d:100::1", "2001:db8:d:1ff::1"], &["2001:db8:d:200::1"]);
    let by_length = bed.smf.establish(addressed(Ue(2), 0x41, &[&octets(ip("2001:db8:e::5")), &[128]]));
    assert_owns(&bed, &by_length, &["2001:db8:e::5"], &["2001:db8:e::4"]);
}

#[test]
fn ports_are_found_behind_ipv6_extension_headers() {
    let bed = Bed::new();
    bed.smf.establish(Rules::bearer_v6(UE).flow(5, 5060).in_pdi(5, to_ue(UE.v6(1))));
    for (port, qfi) in [(5060, 5), (5061, DEFAULT_QFI)] {
        let plain = udp((SERVER_V6, port), (UE.v6(1), 1), b"down");
        let padding = [0, 1, 4, 0, 0, 0, 0];
        let chained =
            plain.with_extension(60, &[&[1, 1, 12][..], &[0; 12]].concat()).with_extension(43, &[0, 4, 0, 0, 0, 0, 0]);
        for packet in [plain.with_extension(60, &padding), chained.with_extension(0, &padding)] {
            assert_eq!(bed.assert_downlink(&packet).qfi(), Some(qfi));
        }
    }
}

#[test]
fn n3_runs_over_ipv6_with_udp_checksums_that_the_kernel_accepts() {
    let mut bed = Bed::new();
    bed.gnb = Gnb::new(&bed.net.ran, GNB_V6);
    let over_v6 = Rules::bearer(UE).replace(pdr(1, 1000, uplink_pdi(UE).set(Ie::u8(ie::F_TEID, 0x06)), 1));
    let v6_ue = pdr(4, 1000, pdi(CORE, [to_ue(UE.v6(1))]), 2);
    let session = bed.working(over_v6.in_forwarding(2, tunnel(UE.down_teid(), GNB_V6)).and([v6_ue]));
    assert_eq!(created_pdr(&session.response, 1).get(ie::F_TEID), f_teid(session.teid(), N3_V6));
    for length in [0, 1, 2, 3, 255, 256, 257, 1023, 1388] {
        let mut unchecked = UE.down(pattern(length));
        unchecked.0[26..28].fill(0);
        let damaged = raw_ip(SERVER, UE.address(), 6, &pattern(length + 20));
        for packet in
            [UE.down(pattern(length)), unchecked, damaged, udp((SERVER_V6, 1), (UE.v6(1), 2), pattern(length))]
        {
            bed.assert_downlink(&packet);
        }
    }
}

#[test]
fn framed_routes_put_networks_behind_a_ue_until_its_session_ends() {
    let bed = Bed::new();
    let routes = [
        Ie::new(ie::FRAMED_ROUTE, "100.70.0.0/22 0.0.0.0 1"),
        Ie::new(ie::FRAMED_IPV6_ROUTE, "2001:db8:f00::/48 :: 1"),
    ];
    let rules =
        routes.into_iter().fold(Rules::bearer(UE), |rules, route| rules.in_pdi(1, route.clone()).in_pdi(2, route));
    let session = bed.working(rules);
    assert_owns(&bed, &session, &["100.70.0.1", "100.70.3.254", "2001:db8:f00:7::1"], &["100.70.4.1"]);
    bed.smf.delete(&session);
    bed.working(Rules::bearer(Ue(2)));
    bed.assert_no_downlink(&down_to(ip("100.70.0.1")));
}

#[test]
fn traffic_between_ues_passes_through_the_rules_of_both_sessions() {
    let bed = Bed::new();
    let [caller, callee] =
        [UE, Ue(2)].map(|ue| bed.smf.establish(Rules::bearer(ue).flow(5, 5060).linked(urr(1, 0)).and([bar([])])));
    let packet = udp((UE.address(), 5060), (Ue(2).address(), 5060), pattern(72));
    let call = || bed.gnb.uplink(caller.teid(), &packet);
    call();
    assert_eq!(bed.gnb.next(), Gtpu::downlink(Ue(2).down_teid(), 5, &packet.after_hop()));

    bed.smf.modify(&callee, [go_idle()]);
    call();
    assert_eq!(bed.smf.next(SESSION_REPORT).seid, Some(callee.cp_seid));
    bed.smf.modify(&callee, [switch_to(7, GNB)]);
    assert_eq!(bed.gnb.next(), Gtpu::downlink(7, 5, &packet.after_hop()));
    assert_eq!((total_bytes(&bed.smf.delete(&caller)), total_bytes(&bed.smf.delete(&callee))), ((200, 0), (0, 200)));
    assert_eq!(bed.dn.drain(), []);
}

#[test]
fn either_sessions_gate_stops_traffic_between_ues() {
    let bed = Bed::new();
    let [caller, callee] = [UE, Ue(2)].map(|ue| bed.working(Rules::bearer(ue)));
    for session in [&caller, &callee] {
        bed.smf.modify(session, [update(qer(1).set(Ie::u8(ie::GATE_STATUS, 0b0101)))]);
        bed.assert_dropped("gate_closed", || bed.gnb.uplink(caller.teid(), &ping(UE.address(), Ue(2).address())));
        bed.smf.modify(session, [update(qer(1))]);
    }
}

const CHOOSE_V4: u8 = 0x10;
const CHOOSE_V6: u8 = 0x20;

fn allocated(session: &Session) -> Vec<u8> {
    let mut addresses: Vec<_> =
        session.response.all(ie::CREATED_PDR).iter().flat_map(|pdr| pdr.all(ie::UE_IP_ADDRESS)).collect();
    addresses.dedup_by_key(|address| address.body[1..].to_vec());
    assert_eq!(addresses.len(), 1, "a session's PDRs share one address: {:?}", session.response);
    addresses[0].body[1..].into()
}

#[test]
fn the_upf_allocates_a_dual_stack_address_that_works() {
    let bed = Bed::configured(
        "[[network_instance]]\nname = \"default\"\nue_pools = [\"100.64.0.0/24\", \"2001:db8:a::/56\"]",
    );
    assert_eq!(Smf::new(&bed.net, SMF2, 8805).associate().get(ie::UP_FUNCTION_FEATURES).body[2] & 4, 4, "UEIP");
    let session = bed.smf.establish(addressed(UE, CHOOSE_V4 | CHOOSE_V6, &[]));
    let address = allocated(&session);
    let v4 = IpAddr::from(<[u8; 4]>::try_from(&address[..4]).unwrap()).to_string();
    let v6 = Ipv6Addr::from_bits(u128::from(number(&address[4..12])) << 64 | 0x99).to_string();
    assert!(v4.starts_with("100.64.0.") && v6.starts_with("2001:db8:a:"), "{v4} {v6}");
    assert_owns(&bed, &session, &[&v4, &v6], &[]);
}

#[test]
fn a_pool_gives_each_address_once_also_across_a_restart_and_takes_it_back() {
    let bed = Bed::configured("[[network_instance]]\nname = \"default\"\nue_pools = [\"100.64.0.0/29\"]");
    let asking = || addressed(UE, CHOOSE_V4, &[]);
    for _ in 0..10 {
        assert_eq!(bed.smf.try_establish(asking().and([pdr(9, 1, uplink_pdi(UE), 77)])).cause(), RULE_FAILURE);
    }
    let mut sessions = vec![bed.smf.establish(asking()), bed.smf.establish(addressed(UE, 2, &[&[100, 64, 0, 3]]))];
    bed.agent.kill_and_restart();
    let refusal = loop {
        let response = bed.smf.try_establish(asking());
        if response.cause() != ACCEPTED || sessions.len() > 8 {
            break response.cause();
        }
        sessions.push(bed.smf.session(UE, response));
    };
    let all_dynamic_addresses_are_occupied = 79;
    assert!([all_dynamic_addresses_are_occupied, NO_RESOURCES].contains(&refusal), "cause {refusal}");
    sessions.remove(1);
    let addresses: std::collections::HashSet<_> = sessions.iter().map(allocated).collect();
    assert!(addresses.len() == sessions.len() && addresses.len() >= 4, "{addresses:?}");
    assert!(!addresses.contains(&vec![100, 64, 0, 3]), "the SMF's own choice was given away");
    bed.smf.delete(&sessions[0]);
    assert_eq!(allocated(&bed.smf.establish(asking())), allocated(&sessions[0]));
}
