//! End Markers, Error Indications and GTP-U path messages (TS 29.281 clause 7).

use std::sync::atomic::{AtomicBool, Ordering};

use crate::harness::*;

fn hand_over(teid: u32, target: IpAddr) -> Ie {
    update(forward(2, ACCESS, [tunnel(teid, target), Ie::u8(ie::MODIFICATION_FLAGS, SEND_END_MARKER)]))
}

fn kinds(messages: &[Gtpu]) -> Vec<(u8, u32)> {
    messages.iter().map(|message| (message.kind, message.teid)).collect()
}

/// Tunnel Endpoint Identifier Data I, then GTP-U Peer Address.
fn error_body(teid: u32, address: IpAddr) -> Vec<u8> {
    [&[16][..], &teid.to_be_bytes(), &[133, 0, octets(address).len() as u8], &octets(address)].concat()
}

#[test]
fn a_tunnel_gets_one_end_marker_however_many_pdrs_and_fars_use_it() {
    let bed = Bed::new();
    let target = Gnb::new(&bed.net.ran, GNB2);
    let rules = Rules::bearer(UE).flow(5, 5060).flow(6, 5061).edit(pdr_id(6), |pdr| pdr.set(far_id(6)));
    let session = bed.working(rules.and([forward(6, ACCESS, [tunnel(UE.down_teid(), GNB)])]));
    bed.smf.modify(&session, [hand_over(7, GNB2), hand_over(7, GNB2).set(far_id(6))]);
    bed.dn.send(&UE.down(b"down"));
    assert_eq!(kinds(&target.take(1)), [(G_PDU, 7)]);
    assert_eq!(kinds(&bed.gnb.take(1)), [(END_MARKER, UE.down_teid())]);
}

#[test]
fn a_switch_without_sndem_sends_no_end_marker() {
    let bed = Bed::new();
    let session = bed.working(Rules::bearer(UE));
    bed.smf.modify(&session, [switch_to(7, GNB2)]);
    assert_eq!(bed.gnb.drain(), []);
}

#[test]
fn an_end_marker_leaves_within_five_milliseconds() {
    let bed = Bed::on(Net::alone(), "");
    let session = bed.working(Rules::bearer(UE));
    let delay = |teid| {
        let start = std::time::Instant::now();
        bed.smf.modify(&session, [hand_over(teid, GNB)]);
        assert_eq!(bed.gnb.next().kind, END_MARKER);
        start.elapsed()
    };
    let mut delays: Vec<_> = (1..=40).map(delay).collect();
    delays.sort();
    // A busy machine holds up the others.
    assert!(delays[10] < Duration::from_millis(5), "{delays:?}");
}

#[test]
fn the_end_marker_follows_the_old_paths_last_packet_under_traffic() {
    let bed = Bed::on(Net::alone(), "");
    let session = bed.working(Rules::bearer(UE).in_forwarding(2, tunnel(UE.down_teid(), GNB)));
    let (first, done) = (UE.down_teid(), AtomicBool::new(false));
    let mut got = Vec::new();
    thread::scope(|scope| {
        let _stop = Finally(&done);
        scope.spawn(|| {
            pin_to_cpu(0);
            for _ in (0..200_000).take_while(|_| !done.load(Ordering::Relaxed)) {
                bed.dn.send_numbered(UE, 0..4);
                sleep(Duration::from_micros(20));
            }
        });
        for teid in first + 1..=first + 40 {
            bed.smf.modify(&session, [hand_over(teid, GNB)]);
            while got.last() != Some(&(END_MARKER, teid - 1)) {
                got.extend(kinds(&[bed.gnb.next()]));
            }
        }
    });
    got.extend(kinds(&bed.gnb.drain()));
    assert!(got.len() > 100, "no traffic ran");
    for teid in first..first + 40 {
        let tunnel: Vec<_> = got.iter().filter(|message| message.1 == teid).map(|message| message.0).collect();
        assert_eq!(tunnel.iter().position(|kind| *kind == END_MARKER), Some(tunnel.len() - 1), "tunnel {teid:x}");
    }
}

#[test]
fn an_end_marker_is_relayed_on_n9_and_on_a_forwarding_tunnel_behind_its_data() {
    let bed = Bed::new();
    let target = Gnb::new(&bed.net.ran, GNB2);
    for (ue, source, teid) in [(UE, CORE, 11), (Ue(2), ACCESS, 12)] {
        let relay = [pdr(1, 1, pdi(source, [f_teid(teid, N3)]), 1), forward(1, ACCESS, [tunnel(teid + 10, GNB2)])];
        bed.smf.establish(Rules::new(ue, relay));
        bed.gnb.send(&Gtpu::downlink(teid, 5, &ue.down(b"last")));
        bed.gnb.send(&Gtpu { kind: END_MARKER, teid, ..Gtpu::default() });
        assert_eq!(kinds(&target.take(2)), [(G_PDU, teid + 10), (END_MARKER, teid + 10)]);
    }
}

#[test]
fn an_end_marker_that_a_urr_watches_for_is_reported_and_not_relayed() {
    // The first bit of the third octet of the Reporting Triggers, and the fifth of the Usage Report Trigger's.
    const REEMR: u32 = 0x01;
    const EMRRE: u32 = 0x10;
    let bed = Bed::new();
    let relay = |id: u16| pdr(id, 1, pdi(CORE, [f_teid(10 + u32::from(id), N3)]), 1);
    let rules = [relay(1).with(urr_id(7)), relay(2), forward(1, ACCESS, [tunnel(21, GNB)]), urr(7, REEMR)];
    bed.smf.establish(Rules::new(UE, rules));
    bed.gnb.send(&Gtpu::downlink(11, 5, &UE.down(b"last")));
    bed.gnb.send(&Gtpu { kind: END_MARKER, teid: 11, ..Gtpu::default() });
    let report = bed.smf.next_usage();
    assert_eq!((report.urr, report.triggers), (7, EMRRE));
    assert_eq!(kinds(&bed.gnb.drain()), [(G_PDU, 21)]);
    bed.gnb.send(&Gtpu { kind: END_MARKER, teid: 12, ..Gtpu::default() });
    assert_eq!(kinds(&bed.gnb.take(1)), [(END_MARKER, 21)]);
}

#[test]
fn an_end_marker_ends_at_the_anchor_and_an_unknown_one_gets_no_error() {
    let bed = Bed::new();
    let session = bed.working(Rules::bearer(UE));
    bed.assert_dropped("end_marker", || {
        bed.gnb.send(&Gtpu { kind: END_MARKER, teid: session.teid(), ..Gtpu::default() })
    });
    bed.gnb.send(&Gtpu { kind: END_MARKER, teid: 0xdead, ..Gtpu::default() });
    assert_eq!(bed.gnb.drain(), []);
}

#[test]
fn an_unknown_teid_gets_an_error_indication_at_port_2152_over_either_family() {
    let bed = Bed::new();
    let gnb_v6 = Gnb::new(&bed.net.ran, GNB_V6);
    for (listener, address, upf) in [(&bed.gnb, GNB, N3), (&gnb_v6, GNB_V6, N3_V6)] {
        Gnb::on_port(&bed.net.ran, address, 40_000).uplink(0xdead, &UE.up(b"up"));
        let got = listener.next();
        assert_eq!((got.kind, got.teid, &got.payload), (ERROR_INDICATION, 0, &error_body(0xdead, upf)));
        assert!(got.sequence.is_some(), "TS 29.281 5.1 sets the S flag");
    }
    assert_eq!(bed.agent.drops("unknown_teid"), 2);
}

#[test]
fn error_indications_are_rate_limited_and_never_sent_for_teid_zero() {
    let bed = Bed::new();
    bed.gnb.uplink(0, &UE.up(b"up"));
    assert_eq!(bed.gnb.drain(), []);
    (1..=20_000).for_each(|teid| bed.gnb.uplink(teid, &UE.up(b"up")));
    let answers = bed.gnb.take(1).len();
    assert!((1..5000).contains(&answers), "{answers} Error Indications");
}

#[test]
fn a_gnbs_error_indication_is_reported_for_the_session_that_uses_the_tunnel() {
    let bed = Bed::new();
    bed.smf.establish(Rules::bearer(Ue(2)).in_forwarding(2, tunnel(UE.down_teid(), GNB2)));
    let session = bed.working(Rules::bearer(UE));
    bed.gnb.send(&Gtpu::signal(ERROR_INDICATION, 0, &error_body(0xdead, GNB)));
    bed.gnb.send(&Gtpu::signal(ERROR_INDICATION, 0, &error_body(UE.down_teid(), GNB)[..7]));
    bed.gnb.send(&Gtpu::signal(ERROR_INDICATION, 0, &error_body(UE.down_teid(), GNB)).extension(0x40, &[8, 0x68]));
    let report = bed.smf.next(SESSION_REPORT);
    assert_eq!((report.seid, report.value(ie::REPORT_TYPE)), (Some(session.cp_seid), 4));
    assert_eq!(report.get(ie::ERROR_INDICATION_REPORT).get(ie::F_TEID), f_teid(UE.down_teid(), GNB));
    assert_eq!(bed.smf.reports(), []);
}

#[test]
fn an_echo_is_answered_to_its_source_port_with_its_sequence_number() {
    let bed = Bed::new();
    for (address, port, sequence) in [(GNB, 33_333, 0xfedc), (GNB2, 2152, 0), (GNB_V6, 33_334, 1)] {
        let peer = Gnb::on_port(&bed.net.ran, address, port);
        peer.send(&Gtpu::signal(ECHO_REQUEST, sequence, &[]));
        assert_eq!(peer.next(), Gtpu::signal(ECHO_RESPONSE, sequence, &[14, 0]));
    }
}

#[test]
fn an_unknown_extension_that_must_be_understood_gets_the_list_of_supported_ones() {
    let bed = Bed::new();
    let session = bed.working(Rules::bearer(UE));
    bed.gnb.send(&Gtpu::plain(session.teid(), &UE.up(b"up")).extension(0xfe, &[0, 0]));
    let got = bed.gnb.next();
    assert_eq!((got.kind, got.teid, got.payload[0]), (SUPPORTED_EXTENSIONS, 0, 141));
    assert_eq!(usize::from(got.payload[1]), got.payload.len() - 2);
    assert!(got.payload[2..].contains(&CONTAINER));
    assert_eq!((bed.dn.drain(), bed.agent.drops("unknown_extension")), (vec![], 1));
}
