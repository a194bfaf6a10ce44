//! Floods of packets that need the agent.

use std::sync::atomic::{AtomicBool, AtomicU32, Ordering};

use crate::harness::*;

#[test]
fn a_flood_of_exceptions_leaves_n4_answered_traffic_flowing_and_memory_bounded() {
    const FLOOD: u32 = 400_000;
    let bed = Bed::on(Net::alone(), "");
    let standing = bed.working(Rules::bearer(UE));
    let idle = bed.working(Rules::bearer(Ue(2)).and([bar([])]));
    let stray = bed.working(Rules::bearer(Ue(3)));
    bed.smf.modify(&idle, [go_idle()]);
    let memory = bed.agent.resident_kib();
    let n3 = DataNetwork::new(&bed.net, &bed.net.ran, "n3");
    let _sink = Gnb::new(&bed.net.ran, GNB2);
    let from_peer = |message: Gtpu| udp((GNB2, 2152), (N3, 2152), message.bytes());
    let exception = |number: u32| match number % 8 {
        0 => n3.send(&from_peer(Gtpu::plain(number + 1, &UE.up(b"unknown")))),
        1 => n3.send(&from_peer(Gtpu::signal(ECHO_REQUEST, number as u16, &[]))),
        2 => n3.send(&from_peer(Gtpu::plain(1, &UE.up_sized(1400))).fragments((number / 8) as u16, 1200)[0]),
        3 => n3.send(&from_peer(Gtpu::signal(
            ERROR_INDICATION,
            0,
            &[&[16][..], &number.to_be_bytes(), &[133, 0, 4, 198, 18, 3, 3]].concat(),
        ))),
        4 => n3.send(&from_peer(Gtpu::plain(
            stray.teid(),
            &udp((Ue(3).address(), 1), (IpAddr::from([198, 18, 6, 100 + (number % 97) as u8]), 2), b"nobody"),
        ))),
        5 => bed.dn.send(&Ue(2).down_sized(1000)),
        6 => bed.dn.send(&Ue(3).down_sized(1500)),
        _ => bed.dn.send(&Ue(3).down(b"expired").with_ttl(1)),
    };
    let (sent, done) = (AtomicU32::new(0), AtomicBool::new(false));
    let mut slowest = Duration::ZERO;
    thread::scope(|scope| {
        let _stop = Finally(&done);
        let flood = scope.spawn(|| {
            let deadline = Instant::now() + ms(4000);
            while sent.load(Ordering::Relaxed) < FLOOD && Instant::now() < deadline && !done.load(Ordering::Relaxed) {
                exception(sent.fetch_add(1, Ordering::Relaxed));
            }
        });
        while !flood.is_finished() {
            let asked = Instant::now();
            bed.smf.heartbeat();
            bed.smf.modify(&standing, [switch_to(UE.down_teid(), GNB)]);
            slowest = slowest.max(asked.elapsed());
            assert_eq!(bed.assert_downlink(&UE.down(b"down")).teid, UE.down_teid());
            sleep(ms(20));
        }
    });
    assert!(sent.load(Ordering::Relaxed) > 20_000, "no flood to speak of");
    assert!(slowest < ms(3000), "an SMF would have retransmitted after {slowest:?}");
    assert!(bed.agent.resident_kib() < memory + (48 << 10), "from {memory} to {} KiB", bed.agent.resident_kib());
    eventually("echoes to be answered again", || {
        bed.gnb.send(&Gtpu::signal(ECHO_REQUEST, 1, &[]));
        bed.gnb.try_next(QUIET).is_some_and(|got| got.kind == ECHO_RESPONSE)
    });
}

#[test]
fn garbled_gtpu_signalling_does_no_harm() {
    let bed = Bed::new();
    let session = bed.working(Rules::bearer(UE));
    let peer = Gnb::new(&bed.net.ran, GNB2);
    let mut random = fastrand::Rng::with_seed(2152);
    for round in 0..4000 {
        let kinds = [ECHO_REQUEST, ECHO_RESPONSE, ERROR_INDICATION, SUPPORTED_EXTENSIONS, END_MARKER, random.u8(..)];
        let body = [16, 0, 0, 0, 1, 133, 0, 4, 198, 18, 3, 3, 255, 0, 1, 0];
        let mut bytes = Gtpu::signal(random.choice(kinds).unwrap(), 1, &body[..random.usize(..=body.len())]).bytes();
        let at = random.usize(..bytes.len());
        bytes[at] = random.u8(..);
        bytes.truncate(if round % 4 == 0 { at } else { usize::MAX });
        peer.socket.send_to(&bytes, (N3, 2152)).unwrap();
        if round % 50 == 0 {
            bed.smf.heartbeat();
        }
    }
    bed.assert_works(&session);
    assert_eq!(bed.smf.reports(), []);
}
