//! Sessions as Open5GS's SMF builds them, and what it can read.

use crate::harness::*;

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

/// An active session whose URR is this one.
fn charged(bed: &Bed, urr: Ie) -> Session {
    let session = bed.smf.establish(open5gs().replace(urr));
    bed.smf.modify(&session, [open5gs_activation()]);
    session
}

fn deactivation() -> Ie {
    update(far(1, BUFFER | NOTIFY).with(Ie::u8(ie::BAR_ID, 1)))
}

#[test]
fn a_call_pages_without_a_paging_policy_indication() {
    let bed = Bed::new();
    bed.smf.establish(open5gs());
    assert_eq!(bed.agent.dialect().as_deref(), Some("open5gs"));
    bed.dn.send(&UE.down(b"ring").with_traffic_class(26 << 2));
    let report = bed.smf.next(SESSION_REPORT).get(ie::DOWNLINK_DATA_REPORT);
    assert_eq!(report.get(ie::DOWNLINK_DATA_SERVICE).body, [2, 1], "the QFI alone");
}

#[test]
fn an_error_indication_for_an_idle_ues_tunnel_is_counted_and_reported_in_each_idle_period() {
    let bed = Bed::new();
    let session = bed.smf.establish(open5gs());
    let body = [&[16, 0, 0, 1, 0, 133, 0, 4][..], &octets(GNB)].concat();
    for count in 1..=2 {
        bed.smf.modify(&session, [open5gs_activation()]);
        bed.smf.modify(&session, [deactivation()]);
        bed.gnb.send(&Gtpu::signal(ERROR_INDICATION, 0, &body));
        assert_eq!(bed.smf.next(SESSION_REPORT).get(ie::ERROR_INDICATION_REPORT).get(ie::F_TEID), f_teid(0x100, GNB));
        assert_eq!(bed.agent.metric("upf_exceptions_total", &["error_indication_received"]), count);
    }
}

#[test]
fn an_accepted_report_renews_a_time_grant_and_has_the_volume_that_open5gs_reads_unchecked() {
    let bed = Bed::new();
    let duration_only = Ie::u8(ie::MEASUREMENT_METHOD, 1);
    charged(&bed, urr(1, on::TIME_QUOTA).set(duration_only).with(Ie::u32(ie::TIME_QUOTA, 1)));
    for grant in 1..=2 {
        bed.assert_downlink(&UE.down(b"down"));
        let report = bed.smf.next_usage();
        assert_eq!((report.triggers, report.bytes), (because::TIME_QUOTA, (0, 32)));
        eventually("the answer", || bed.agent.metric("upf_pfcp_sent_requests_total", &["report", "answered"]) == grant);
    }

    bed.smf.state().report_cause = Some(NO_RESOURCES as u8);
    bed.assert_downlink(&UE.down(b"down"));
    bed.smf.next_usage();
    eventually("the answer", || bed.agent.metric("upf_pfcp_sent_requests_total", &["report", "answered"]) == 3);
    bed.assert_dropped("quota", || bed.dn.send(&UE.down(b"unpaid")));
}

#[test]
fn a_quota_whose_trigger_is_cleared_is_gone() {
    let bed = Bed::new();
    let session = charged(&bed, urr(1, on::VOLUME_QUOTA).with(volume(ie::VOLUME_QUOTA, 100)));
    bed.assert_downlink(&UE.down_sized(100));
    bed.smf.next_usage();
    bed.smf.modify(&session, [update(urr(1, 0))]);
    (0..3).for_each(|_| drop(bed.assert_downlink(&UE.down_sized(100))));
}

#[test]
fn no_message_has_more_than_the_eight_usage_reports_that_it_has_room_for() {
    let bed = Bed::new();
    let session = bed.smf.establish(open5gs().and((2..=12).map(|id| urr(id, 0))));
    assert_eq!(bed.smf.delete(&session).len(), 8);
    assert!(bed.smf.usage(4).iter().all(|report| report.is(because::TERMINATION)));
}

#[test]
fn its_sessions_outlive_a_second_setup() {
    let bed = Bed::speaking("open5gs");
    let session = bed.working(Rules::bearer(UE));
    bed.smf.associate().accepted();
    bed.assert_works(&session);
}

#[test]
fn its_sgw_c_is_recognised_too() {
    let bed = Bed::new();
    let end = |side, kind| pdi(side, [Ie::new(ie::F_TEID, [0x07]), Ie::u8(ie::INTERFACE_TYPE, kind)]);
    let buffer = |id| far(id, BUFFER | NOTIFY).with(Ie::u8(ie::BAR_ID, 1));
    let s1_u = 0;
    let s5_u = 1;
    let pdrs = [pdr(1, 0, end(CORE, s5_u), 1), pdr(2, 0, end(ACCESS, s1_u), 2)];
    bed.smf.establish(Rules::new(UE, pdrs.into_iter().chain([buffer(1), buffer(2), bar([])])));
    assert_eq!(bed.agent.dialect().as_deref(), Some("open5gs"));
}
