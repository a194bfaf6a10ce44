//! Bit rates, with two CPUs sending at once.
//!
//! Frames go straight to the attached program, whose verdicts are the count, so no queue blurs the result.

use std::io::{Read, Write};
use std::sync::Barrier;

use crate::harness::*;

/// A stream of equal frames into one interface.
struct Stream<'a> {
    program: &'a Program,
    frame: Vec<u8>,
    /// Inner bytes of each.
    length: usize,
    /// What is offered; `None` is as much as the CPU can.
    kbps: Option<u64>,
}

fn downlink<'a>(n6: &'a Program, packet: &Packet) -> Stream<'a> {
    Stream { program: n6, frame: n6.arriving(packet), length: packet.0.len(), kbps: None }
}

fn uplink<'a>(n3: &'a Program, teid: u32, packet: &Packet) -> Stream<'a> {
    Stream { frame: n3.arriving(&from_gnb(&Gtpu::uplink(teid, DEFAULT_QFI, packet))), ..downlink(n3, packet) }
}

/// Offers each stream from a thread of its own, and returns the kbit/s that pass once bursts are spent.
fn measure<const N: usize>(bed: &Bed, streams: [Stream; N]) -> [f64; N] {
    let (settle, window) = (ms(400), ms(1000));
    let start = Barrier::new(N);
    let offer = |cpu: usize, stream: &Stream| {
        pin_to_cpu(cpu);
        hurry();
        start.wait();
        let (began, mut offered, mut passed) = (Instant::now(), 0, 0);
        while let Some(now) = Some(began.elapsed()).filter(|now| *now < settle + window) {
            if stream.kbps.is_some_and(|kbps| offered * 8 > kbps as usize * now.as_millis() as usize) {
                sleep(ms(1));
                continue;
            }
            offered += stream.length;
            if stream.program.run(&stream.frame).0 == Verdict::Send && now >= settle {
                passed += stream.length;
            }
        }
        passed as f64 * 8.0 / window.as_millis() as f64
    };
    bed.net.upf.enter(|| {
        thread::scope(|scope| {
            let mut cpus = 0..;
            let senders = streams.each_ref().map(|stream| (cpus.next().unwrap(), stream));
            senders.map(|(cpu, stream)| scope.spawn(move || offer(cpu, stream))).map(|sender| sender.join().unwrap())
        })
    })
}

/// A machine that stalls the senders spoils one measurement, but a wrong limit spoils them all.
#[track_caller]
fn assert_within_2_percent<const N: usize>(expected: [u64; N], mut measure: impl FnMut() -> [f64; N]) {
    let mut seen = Vec::new();
    for _ in 0..3 {
        let got = measure();
        if got.iter().zip(expected).all(|(got, expected)| (got / expected as f64 - 1.0).abs() <= 0.02) {
            return;
        }
        seen.push(got);
    }
    panic!("expected {expected:?} kbit/s and measured {seen:.0?}");
}

fn limit(id: u32, rate: u64) -> Ie {
    qer(id).with(kbps(ie::MBR, rate, rate))
}

fn from_port(ue: Ue, port: u16) -> Packet {
    udp((SERVER, port), (ue.address(), 9), pattern(972))
}

/// Adds a GBR flow for a server port, with a PDR and a QER whose IDs are the QFI.
fn with_gbr_flow(rules: Rules, qfi: u8, port: u16, rate: u64) -> Rules {
    let rates = |qer: Ie| qer.with(kbps(ie::MBR, rate, rate)).with(kbps(ie::GBR, rate, rate));
    rules.flow(qfi, port).edit(qer_id(qfi.into()), rates)
}

fn sum<const N: usize>(rates: [f64; N]) -> [f64; 1] {
    [rates.iter().sum()]
}

#[test]
fn limits_hold_within_2_percent_from_64_kbit_to_half_of_what_the_cpus_can_offer() {
    let bed = Bed::on(Net::alone(), "");
    let session = bed.working(Rules::bearer(UE).linked(qer(2)));
    let n6 = Program::on(&bed.net, "n6");
    let both = |length| sum(measure(&bed, [0; 2].map(|_| downlink(&n6, &UE.down_sized(length)))));
    let most = both(1400)[0] as u64 / 2;
    for rate in [64, 1000, 20_000, most.min(600_000), most] {
        bed.smf.modify(&session, [update(limit(2, rate))]);
        assert_within_2_percent([rate], || both(if rate <= 1000 { 50 } else { 1400 }));
    }
}

#[test]
fn uplink_and_downlink_have_a_limit_each() {
    let bed = Bed::on(Net::alone(), "");
    let session = bed.working(Rules::bearer(UE).linked(qer(2).with(kbps(ie::MBR, 3000, 7000))));
    let (n3, n6) = (Program::on(&bed.net, "n3"), Program::on(&bed.net, "n6"));
    let streams = || [uplink(&n3, session.teid(), &UE.up_sized(200)), downlink(&n6, &UE.down_sized(200))];
    assert_within_2_percent([3000, 7000], || measure(&bed, streams()));
    assert!(bed.agent.drops("rate_limit") > 0);
}

#[test]
fn a_flow_keeps_to_its_mbr_and_what_it_drops_does_not_use_up_the_session_ambr() {
    let bed = Bed::on(Net::alone(), "");
    let flow = Rules::bearer(UE).flow(5, 5060).edit(qer_id(5), |qer| qer.with(kbps(ie::MBR, 4000, 4000)));
    bed.working(flow.linked(limit(20, 10_000)));
    let n6 = Program::on(&bed.net, "n6");
    let (limited, rest) = (|| downlink(&n6, &from_port(UE, 5060)), || downlink(&n6, &from_port(UE, 80)));
    assert_within_2_percent([4000, 5000], || measure(&bed, [limited(), Stream { kbps: Some(5000), ..rest() }]));
    assert_within_2_percent([10_000], || sum(measure(&bed, [limited(), rest()])));
}

/// TS 23.501 5.7.2.6. Some SMFs link the session's QER to the PDRs of GBR flows all the same.
#[test]
fn a_gbr_flow_stands_outside_the_session_ambr() {
    let bed = Bed::on(Net::alone(), "");
    bed.working(with_gbr_flow(Rules::bearer(UE), 5, 5060, 8000).linked(limit(20, 5000)));
    let n6 = Program::on(&bed.net, "n6");
    assert_within_2_percent([8000, 5000], || measure(&bed, [5060, 80].map(|port| downlink(&n6, &from_port(UE, port)))));
}

#[test]
fn correlated_qers_share_one_limit_across_sessions_until_the_last_one_goes() {
    let bed = Bed::on(Net::alone(), "");
    let shared = |ue, id| Rules::bearer(ue).linked(limit(2, 6000).with(Ie::u32(ie::QER_CORRELATION_ID, id)));
    let [first, ..] = [(Ue(1), 77), (Ue(2), 77), (Ue(3), 78)].map(|(ue, id)| bed.working(shared(ue, id)));
    let n6 = Program::on(&bed.net, "n6");
    let pair = |ues: [Ue; 2]| measure(&bed, ues.map(|ue| downlink(&n6, &from_port(ue, 80))));
    assert_within_2_percent([6000], || sum(pair([Ue(1), Ue(2)])));
    bed.smf.delete(&first);
    assert_within_2_percent([6000, 6000], || pair([Ue(2), Ue(3)]));
}

#[test]
fn a_limit_holds_while_the_rules_change_and_while_the_agent_is_dead() {
    let bed = Bed::on(Net::alone(), "");
    let session = bed.working(Rules::bearer(UE).linked(limit(2, 2000)));
    let n6 = Program::on(&bed.net, "n6");
    let rate = || measure(&bed, [downlink(&n6, &UE.down_sized(200))]);
    assert_within_2_percent([2000], || {
        thread::scope(|scope| {
            let measuring = scope.spawn(rate);
            for teid in (1..).take_while(|_| !measuring.is_finished()) {
                bed.smf.modify(&session, [switch_to(teid, GNB), update(limit(2, 2000))]);
                sleep(ms(20));
            }
            measuring.join().unwrap()
        })
    });
    bed.agent.kill();
    assert_within_2_percent([2000], rate);
}

#[test]
fn one_tcp_flow_reaches_90_percent_of_a_20_mbit_limit() {
    let bed = Bed::on(Net::alone(), "");
    bed.net.start_server();
    let session = bed.smf.establish(Rules::bearer(UE).linked(limit(2, 20_000)));
    bed.with_terminal(&session, 1456, |ue| {
        let (mut client, mut server) = bed.connect(ue, SERVER);
        let (settled, measured) = (2 << 20, 8 << 20);
        thread::scope(|scope| {
            // The last bytes are not timed: a loss among them waits for a timeout.
            scope.spawn(move || server.write_all(&vec![0; settled + measured + (1 << 18)]).unwrap());
            client.read_exact(&mut vec![0; settled]).unwrap();
            let began = Instant::now();
            client.read_exact(&mut vec![0; measured]).unwrap();
            let mbps = measured as f64 * 8.0 / began.elapsed().as_micros() as f64;
            client.read_to_end(&mut Vec::new()).unwrap();
            assert!((18.0..22.0).contains(&mbps), "{mbps:.1} Mbit/s of TCP payload");
        });
    });
}

const SLICE: &str = "[[slice]]\nsst = 1\nsd = \"00002a\"\nuplink_kbps = 3000\ndownlink_kbps = 10000";

fn in_slice(rules: Rules, sd: u8) -> Rules {
    rules.and([Ie::new(ie::S_NSSAI, [1, 0, 0, sd])])
}

#[test]
fn a_slices_sessions_share_its_limit_and_other_slices_are_free() {
    let bed = Bed::on(Net::alone(), SLICE);
    let [first, ..] =
        [(Ue(1), 42), (Ue(2), 42), (Ue(3), 43)].map(|(ue, sd)| bed.working(in_slice(Rules::bearer(ue), sd)));
    let (n3, n6) = (Program::on(&bed.net, "n3"), Program::on(&bed.net, "n6"));
    let to = |ue| downlink(&n6, &from_port(ue, 80));
    assert_within_2_percent([10_000], || sum(measure(&bed, [to(Ue(1)), to(Ue(2))])));
    let streams = || [uplink(&n3, first.teid(), &UE.up_sized(200)), Stream { kbps: Some(50_000), ..to(Ue(3)) }];
    assert_within_2_percent([3000, 50_000], || measure(&bed, streams()));
}

#[test]
fn gbr_traffic_goes_first_in_a_full_slice() {
    let bed = Bed::on(Net::alone(), SLICE);
    bed.working(in_slice(with_gbr_flow(Rules::bearer(UE), 5, 5060, 6000), 42));
    bed.working(in_slice(Rules::bearer(Ue(2)), 42));
    let n6 = Program::on(&bed.net, "n6");
    let streams = || [downlink(&n6, &from_port(UE, 5060)), downlink(&n6, &from_port(Ue(2), 80))];
    // The guaranteed flow's first burst is borrowed from the slice, which takes a while to earn it back.
    measure(&bed, streams());
    assert_within_2_percent([6000, 4000], || measure(&bed, streams()));
}

#[test]
fn a_predefined_rule_brings_its_own_limit() {
    let bed = Bed::on(Net::alone(), "[[predefined_rule]]\nname = \"slow\"\ndownlink_kbps = 3000");
    bed.working(Rules::bearer(UE).edit(pdr_id(2), |pdr| pdr.with(Ie::new(ie::ACTIVATE_PREDEFINED_RULES, "slow"))));
    let n6 = Program::on(&bed.net, "n6");
    assert_within_2_percent([3000], || measure(&bed, [downlink(&n6, &from_port(UE, 80))]));
}
