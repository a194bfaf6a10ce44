//! Rules that change as fast as they can, under traffic.

use std::sync::atomic::{AtomicBool, Ordering};

use crate::harness::*;

/// Rules whose TEIDs name the UE and the version, and whose QFI names the version too.
fn versioned(ue: Ue, version: u16) -> [Ie; 3] {
    let teid = u32::from(version) << 16 | u32::from(ue.0);
    [
        forward(1, CORE, [tunnel(teid, GNB)]),
        forward(2, ACCESS, [tunnel(teid, GNB)]),
        flow_qer(1, (version % 63) as u8 + 1),
    ]
}

#[test]
fn rules_flipped_at_full_speed_show_a_packet_one_whole_version_of_its_own_session() {
    const UES: u16 = 8;
    let net = Net::alone();
    let bed = Bed::start(Agent::new(&net).flag("--max-sessions", 2 * UES), net);
    bed.working(Rules::bearer(Ue(99)));
    // Uplink names no UE address, so only its TEID keeps it in its session.
    let rules = |ue: Ue, version| {
        let bearer = Rules::bearer(ue).replace(pdr(1, 1000, pdi(ACCESS, [f_teid(ue.0.into(), N3)]), 1));
        versioned(ue, version).into_iter().fold(bearer, Rules::replace)
    };
    let mut sessions: Vec<_> = (1..=UES).map(|number| bed.smf.establish(rules(Ue(number), 0))).collect();
    let (n3, n6) = (Program::on(&bed.net, "n3"), Program::on(&bed.net, "n6"));
    let frames: Vec<_> = (1..=UES)
        .map(Ue)
        .flat_map(|ue| {
            [
                (ue, &n3, n3.arriving(&from_gnb(&Gtpu::plain(ue.0.into(), &ue.up(b""))))),
                (ue, &n6, n6.arriving(&ue.down(b""))),
            ]
        })
        .collect();
    // Odd UEs keep their sessions; even ones are deleted and made anew, so that slots and blocks change hands.
    let stays = |ue: Ue| ue.0 % 2 == 1;
    let done = AtomicBool::new(false);
    let watch = |cpu| {
        pin_to_cpu(cpu);
        let mut checked = 0;
        for (ue, program, frame) in frames.iter().cycle().take_while(|_| !done.load(Ordering::Relaxed)) {
            let (verdict, out) = program.run(frame);
            if verdict != Verdict::Send {
                assert!(!stays(*ue), "{verdict:?} for {ue:?}");
                continue;
            }
            let got = Gtpu::parse(&out[42..]);
            assert_eq!(got.teid as u16, ue.0, "another subscriber's tunnel");
            assert!(
                std::ptr::eq(*program, &n3) || got.qfi() == Some(((got.teid >> 16) % 63) as u8 + 1),
                "a mix: {got:?}"
            );
            checked += 1;
        }
        checked
    };
    let checked: u32 = bed.net.upf.enter(|| {
        thread::scope(|scope| {
            let stop = Finally(&done);
            let watchers = [0, 1].map(|cpu| scope.spawn(move || watch(cpu)));
            for version in (1..=500).take_while(|_| !watchers.iter().any(|watcher| watcher.is_finished())) {
                for session in &mut sessions {
                    if stays(session.ue) {
                        // A PDR that comes and goes changes the size of the block.
                        let extra = if version % 2 == 1 {
                            pdr(3, 2000, downlink_pdi(session.ue), 2)
                        } else {
                            remove(pdr_id(3))
                        };
                        bed.smf.modify(session, versioned(session.ue, version).map(update).into_iter().chain([extra]));
                    } else {
                        bed.smf.delete(session);
                        *session = bed.smf.establish(rules(session.ue, version));
                    }
                }
            }
            drop(stop);
            watchers.map(|watcher| watcher.join().unwrap()).iter().sum()
        })
    });
    assert!(checked > 20_000, "only {checked} packets were checked");
}
