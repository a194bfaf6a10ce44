//! The habits of real SMFs, and mistakes that UPFs are known to make with them.

use crate::harness::*;

fn one_octet(far: Ie) -> Ie {
    far.edit(ie::APPLY_ACTION, |action| Ie::u8(ie::APPLY_ACTION, action.body[0]))
}

/// Open5GS's session: PDR 1 downlink, 2 uplink, 3 from the SMF, and 4 for router solicitations to it.
fn open5gs() -> Rules {
    let both_families = |choice: &[u8]| Ie::new(ie::F_TEID, choice);
    let gtp_udp_ip = Ie::u8(ie::OUTER_HEADER_REMOVAL, 6);
    let dual_stack = Ie::new(ie::UE_IP_ADDRESS, [&[7], &octets(UE.address())[..], &octets(UE.v6(1))].concat());
    let access = |condition| {
        pdi(ACCESS, [both_families(&[0x0f, 5]), instance("internet"), Ie::u8(ie::INTERFACE_TYPE, 11), condition])
    };
    let rules = [
        pdr(1, 65_535, pdi(CORE, [instance("internet"), dual_stack]), 1).with(qer_id(1)).with(urr_id(1)),
        pdr(2, 65_535, access(Ie::u8(ie::QFI, 1)), 2).set(gtp_udp_ip.clone()).with(qer_id(1)),
        pdr(3, 1000, pdi(CP_FUNCTION, [both_families(&[0x07])]), 1).set(gtp_udp_ip.clone()),
        pdr(4, 1, access(sdf("permit out 58 from ff02::2/128 to assigned")), 3).set(gtp_udp_ip),
        far(1, BUFFER | NOTIFY).with(Ie::u8(ie::BAR_ID, 1)),
        forward(2, CORE, [instance("internet"), Ie::u8(ie::INTERFACE_TYPE, 17)]),
        forward(3, CP_FUNCTION, [tunnel(0xc0, SMF)]),
        flow_qer(1, 1).with(kbps(ie::MBR, 1_000_000, 1_000_000)),
        urr(1, on::VOLUME_THRESHOLD).with(volume(ie::VOLUME_THRESHOLD, 100 << 20)),
        bar([]),
        Ie::u8(ie::PDN_TYPE, 3),
        Ie::new(ie::APN_DNN, labels("internet")),
    ];
    Rules::new(UE, rules)
}

fn open5gs_activation() -> Ie {
    update(forward(1, ACCESS, [instance("internet"), tunnel(0x100, GNB)]))
}

#[test]
fn open5gs_session_buffers_until_its_tunnel_is_known_then_forwards_both_families() {
    let bed = Bed::new();
    let session = bed.smf.establish(open5gs());
    bed.dn.send(&UE.down(b"early"));
    bed.smf.next(SESSION_REPORT);
    bed.smf.modify(&session, [open5gs_activation()]);
    assert_eq!(bed.gnb.next(), Gtpu::downlink(0x100, 1, &UE.down(b"early").after_hop()));
    assert_eq!(bed.assert_downlink(&udp((SERVER_V6, 1), (UE.v6(7), 2), b"down")).qfi(), Some(1));
    for packet in [UE.up(b"up"), udp((UE.v6(7), 1), (SERVER_V6, 2), b"up")] {
        bed.gnb.send(&Gtpu::uplink(chosen_teid(&session.response, 2), 1, &packet));
        assert_eq!(bed.dn.next(), packet.after_hop());
    }
}

#[test]
fn open5gs_uplink_is_not_spoofable_though_its_pdr_names_no_ue_address() {
    let bed = Bed::new();
    let session = bed.smf.establish(open5gs());
    bed.gnb.send(&Gtpu::uplink(chosen_teid(&session.response, 2), 1, &Ue(2).up(b"spoofed")));
    assert_eq!(bed.dn.drain(), []);
}

#[test]
fn open5gs_gets_router_solicitations_and_its_advertisements_reach_the_gnb_with_the_default_qfi() {
    let bed = Bed::new();
    let control_plane = Gnb::new(&bed.net.core, SMF);
    let session = bed.smf.establish(open5gs());
    bed.smf.modify(&session, [open5gs_activation()]);
    let solicitation = raw_ip(ip("fe80::1"), ip("ff02::2"), 58, &[133, 0, 0, 0, 0, 0, 0, 0]).with_ttl(255);
    bed.gnb.send(&Gtpu::uplink(chosen_teid(&session.response, 4), 1, &solicitation));
    control_plane.socket.set_read_timeout(Some(PATIENCE)).unwrap();
    let mut buffer = [0; 200];
    let length = control_plane.socket.recv(&mut buffer).unwrap();
    let got = Gtpu::parse(&buffer[..length]);
    assert_eq!((got.teid, got.packet()), (0xc0, solicitation));

    // RFC 4861 6.1.2: a host discards an advertisement whose hop limit is not 255.
    let advertisement = raw_ip(ip("fe80::2"), ip("fe80::1"), 58, &[134; 16]).with_ttl(255);
    control_plane.send(&Gtpu::plain(chosen_teid(&session.response, 3), &advertisement));
    assert_eq!(bed.gnb.next(), Gtpu::downlink(0x100, 1, &advertisement));
}

#[test]
fn open5gs_uplink_pdr_with_only_a_filter_id_uses_the_downlink_pdrs_filter() {
    let bed = Bed::new();
    let mut with_id = sdf("permit out 17 from any 7000 to assigned");
    with_id.body[0] |= 0x10;
    with_id.body.extend([0, 0, 0, 42]);
    let only_id = Ie::new(ie::SDF_FILTER, [0x10, 0, 0, 0, 0, 42]);
    let blocking = [pdr(3, 1, uplink_pdi(UE).with(only_id), 9), pdr(4, 1, downlink_pdi(UE).with(with_id), 9)];
    let session = bed.smf.establish(Rules::bearer(UE).and(blocking).and([far(9, DROP)]));
    bed.assert_dropped("far_drop", || bed.gnb.uplink(session.teid(), &UE.up(b"up")));
    bed.assert_uplink(session.teid(), &udp((UE.address(), 7000), (SERVER, 7001), b"up"));
}

#[test]
fn open5gs_update_of_a_pdi_keeps_the_f_teid_and_qfi_that_it_leaves_out() {
    let bed = Bed::new();
    let session = bed.working(Rules::bearer(UE).in_pdi(1, Ie::u8(ie::QFI, DEFAULT_QFI)));
    let narrower = pdi(ACCESS, [sdf("permit out 17 from any 7000 to assigned")]);
    bed.smf.modify(&session, [Ie::group(ie::UPDATE_PDR, [pdr_id(1), narrower])]);
    bed.assert_works(&session);
    bed.assert_dropped("no_pdr", || bed.gnb.send(&Gtpu::uplink(session.teid(), 5, &UE.up(b"up"))));
    bed.assert_no_uplink(session.teid(), &udp((UE.address(), 1), (SERVER, 7001), b"up"));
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
fn sd_core_access_pdrs_share_the_one_f_teid_that_it_keeps() {
    let bed = Bed::new();
    let access = |id, filter| {
        let conditions =
            [Ie::u8(ie::F_TEID, 0x04), Ie::new(ie::NETWORK_INSTANCE, ""), from_ue(UE.address()), sdf(filter)];
        pdr(id, id.into(), pdi(ACCESS, conditions), 1)
    };
    let rules = [
        access(1, "permit out 17 from any 53 to assigned"),
        access(3, "permit out ip from any to assigned"),
        // The S/D bit is never set.
        pdr(2, 255, pdi(CORE, [Ie::new(ie::NETWORK_INSTANCE, "internet"), from_ue(UE.address())]), 2),
        one_octet(forward(1, N6_LAN, [Ie::new(ie::NETWORK_INSTANCE, "internet")])),
        one_octet(far(2, DROP)),
    ];
    let session = bed.smf.establish(Rules::new(UE, rules).linked(flow_qer(1, 9)).linked(qer(2)));
    assert_eq!(session.response.all(ie::CREATED_PDR)[0].get(ie::F_TEID), f_teid(chosen_teid(&session.response, 3), N3));
    bed.assert_dropped("far_drop", || bed.dn.send(&UE.down(b"early")));
    bed.smf.modify(&session, [one_octet(switch_to(UE.down_teid(), GNB))]);
    bed.assert_works(&session);
}

#[test]
fn a_4g_peers_bearers_each_get_their_own_teid_and_no_container() {
    let bed = Bed::new();
    let bearer = |id| pdr(id, 0, pdi(ACCESS, [Ie::u8(ie::F_TEID, 0x05)]), 1).without(ie::PRECEDENCE);
    let session = bed.working(Rules::bearer(UE).replace(bearer(1)).replace(qer(1)).and([bearer(3)]));
    assert_ne!(chosen_teid(&session.response, 3), session.teid());
    assert_eq!(bed.assert_downlink(&UE.down(b"down")), Gtpu::plain(UE.down_teid(), &UE.down(b"down").after_hop()));
}

#[test]
fn oai_session_starts_with_uplink_alone_and_has_no_qer() {
    let bed = Bed::new();
    let features = Smf::new(&bed.net, SMF2, 8805).associate().get(ie::UP_FUNCTION_FEATURES);
    assert!([4, 6].contains(&features.body.len()), "OAI cannot read {features:?}");
    let uplink = pdr(1, 0, uplink_pdi(UE).with(Ie::u8(ie::QFI, DEFAULT_QFI)), 1).without(ie::OUTER_HEADER_REMOVAL);
    let session = bed.smf.establish(Rules::new(UE, [uplink, one_octet(forward(1, CORE, []))]));
    bed.assert_uplink(session.teid(), &UE.up(b"up"));
    let downlink = [pdr(2, 0, downlink_pdi(UE), 2), one_octet(forward(2, ACCESS, [tunnel(UE.down_teid(), GNB)]))];
    bed.smf.modify(&session, downlink);
    assert_eq!(bed.assert_downlink(&UE.down(b"down")).qfi(), Some(DEFAULT_QFI), "srsRAN needs the container");
}

#[test]
fn requests_may_come_from_any_port_with_vendor_unknown_and_empty_ies_and_spare_bits() {
    let bed = Bed::new();
    let noise = [Ie::new(0x8001, b"\x48\xf9vendor"), Ie::new(30_000, b"future"), Ie::new(30_001, [])];
    let rules = Rules::bearer(UE)
        .and(noise.clone())
        .and([Ie::new(ie::APN_DNN, [])])
        .edit(pdr_id(1), |pdr| noise.iter().cloned().fold(pdr, Ie::with))
        .in_pdi(1, noise[0].clone())
        .in_pdi(2, Ie::new(ie::SOURCE_INTERFACE, [0xf0 | CORE, 0xee]))
        .in_forwarding(2, Ie::u8(ie::DESTINATION_INTERFACE, 0xf0 | ACCESS))
        .edit(qer_id(1), |qer| qer.set(Ie::u8(ie::QFI, 0xc0 | 5)).set(Ie::u8(ie::GATE_STATUS, 0xf0)));
    let session = Smf::new(&bed.net, SMF, 40_001).establish(rules);
    bed.assert_works(&session);
    assert_eq!(bed.assert_downlink(&UE.down(b"down")).container(), Some(&[0, 5][..]));
    Smf::new(&bed.net, SMF, 40_002).delete(&session);
}

#[test]
fn releasing_one_ue_leaves_another_with_the_same_rule_ids() {
    let bed = Bed::new();
    let [first, second] = [UE, Ue(2)].map(|ue| bed.working(Rules::bearer(ue).linked(urr(1, 0))));
    bed.smf.delete(&first);
    bed.assert_works(&second);
    assert_eq!(total_bytes(&bed.smf.delete(&second)), (60, 64));
}

#[test]
fn a_teid_that_belongs_to_another_session_is_refused() {
    let bed = Bed::new();
    let chosen = bed.working(Rules::bearer(UE));
    bed.smf.establish(Rules::bearer(Ue(2)).in_pdi(1, f_teid(7, N3)));
    let thief = bed.working(Rules::bearer(Ue(3)));
    for teid in [chosen.teid(), 7] {
        assert_ne!(bed.smf.try_establish(Rules::bearer(Ue(4)).in_pdi(1, f_teid(teid, N3))).cause(), ACCEPTED);
        assert_ne!(bed.smf.try_modify(&thief, [pdr(9, 1, pdi(ACCESS, [f_teid(teid, N3)]), 1)]).cause(), ACCEPTED);
    }
    bed.assert_works(&chosen);
    bed.assert_uplink(7, &Ue(2).up(b"up"));
}

#[test]
fn the_same_smfs_newest_session_owns_a_reused_address_and_another_smf_is_refused() {
    let bed = Bed::new();
    let stale = bed.smf.establish(Rules::bearer(UE).in_forwarding(2, tunnel(0x111, GNB)));
    let newest = bed.working(Rules::bearer(UE));
    assert_ne!(Smf::associated(&bed.net, SMF2).try_establish(Rules::bearer(UE)).cause(), ACCEPTED);
    bed.smf.try_modify(&stale, [switch_to(0x112, GNB)]);
    bed.assert_works(&newest);
    bed.agent.kill_and_restart();
    bed.assert_works(&newest);
    bed.smf.request(DELETION, Some(stale.seid), []);
    bed.assert_works(&newest);
}
