use crate::world::{SESSION, World};
use ngap::Message;
use ran_sim::{Command, Event};
use smf_lite::udm::Field;
use std::time::Duration;

fn n2(gnb: usize) -> Command {
    Command::N2Handover { ue: 0, gnb, cancel: false }
}

fn connections(world: &World) -> Vec<usize> {
    world.core.status().gnbs.iter().map(|gnb| gnb.connections).collect()
}

/// The UE is at gNB 0, and the handover has left nothing behind.
fn assert_unmoved(world: &World) {
    assert_eq!(
        (world.upf.only().gnb().unwrap().as_str(), world.upf.only().pdrs.len(), connections(world)),
        ("192.0.2.101", 2, vec![1, 0, 0])
    );
}

#[test]
fn the_keys_stay_in_step_over_more_handovers_than_the_chaining_count_holds() {
    let mut world = World::attached("", &[SESSION]);
    for round in 1..=20 {
        let gnb = round % 2;
        world.run(if round % 3 == 0 { n2(gnb) } else { Command::XnHandover { ue: 0, gnb } });
        world.pass(1);
        assert_eq!(
            (world.upf.only().gnb().unwrap(), world.upf.only().end_markers),
            (format!("192.0.2.10{}", gnb + 1), round)
        );
    }

    world.pass(3);
    assert_unmoved(&world);
}

#[test]
fn a_ue_that_waits_for_forwarded_packets_arrives_after_a_second_without_any() {
    let mut world = World::attached("", &[&format!("handover_packets = 1\n{SESSION}")]);
    let start = world.now;
    world.run(Command::XnHandover { ue: 0, gnb: 1 });
    let mut gnb_after = |ms| {
        while let Some(due) = world.ran.poll_timeout().filter(|due| *due <= start + Duration::from_millis(ms)) {
            world.ran.handle(due, ran_sim::Input::Timeout);
        }
        world.ue(0).gnb
    };
    assert_eq!((gnb_after(999), gnb_after(1000)), (0, 1));
}

#[test]
fn an_n2_handover_forwards_through_the_upf_and_then_takes_the_tunnel_down() {
    let mut world = World::attached("", &[SESSION]);
    world.run(n2(1));
    assert_eq!(
        (world.upf.only().pdrs.len(), world.upf.only().gnb().unwrap().as_str(), world.sent("DownlinkRanStatus")),
        (3, "192.0.2.101", 1)
    );
    world.pass(3);
    assert_eq!(
        (world.upf.only().pdrs.len(), world.upf.only().gnb().unwrap().as_str(), connections(&world)),
        (2, "192.0.2.102", vec![0, 1, 0])
    );
}

#[test]
fn a_cancelled_or_refused_handover_leaves_the_ue_where_it_was() {
    let mut world = World::attached("", &[SESSION]);
    world.run(Command::N2Handover { ue: 0, gnb: 1, cancel: true });
    assert_unmoved(&world);
    world.run(Command::Admission { gnb: 1, on: false });
    world.run(n2(1));
    assert_unmoved(&world);
    world.disconnect(2);
    world.run(n2(2));
    assert_eq!(world.events.iter().filter(|(_, event)| *event == Event::HandoverAborted).count(), 3);
    world.run(Command::Admission { gnb: 1, on: true });
    world.run(n2(1));
    world.pass(1);
    assert!(world.saw(0, &Event::HandedOver(1)));
}

#[test]
fn a_silent_target_fails_the_preparation() {
    let mut world = World::attached("", &[SESSION]);
    world.loses = Box::new(|message| matches!(message, Message::HandoverAcknowledge(_)));
    world.run(n2(1));
    world.pass(11);
    assert!(world.saw(0, &Event::HandoverAborted));
    assert_unmoved(&world);
}

#[test]
fn a_ue_that_never_arrives_becomes_idle_with_its_session() {
    let mut world = World::attached("", &[SESSION]);
    world.run(n2(1));
    world.run(Command::Coverage { ue: 0, on: false });
    world.pass(11);
    assert_eq!(
        (world.upf.only().is_buffering(), world.upf.only().pdrs.len(), connections(&world)),
        (true, 2, vec![0, 0, 0])
    );
}

#[test]
fn only_the_sessions_whose_slice_the_target_has_move() {
    for command in [n2(2), Command::XnHandover { ue: 0, gnb: 2 }] {
        let mut world = World::attached("", &["[[ue.session]]\n[[ue.session]]\ndnn = \"tiny\""]);
        world.run(command);
        world.pass(3);
        assert_eq!(
            (world.upf.only().gnb().unwrap().as_str(), world.count("mobility_registration")),
            ("192.0.2.103", 1)
        );
    }
}

#[test]
fn no_handover_goes_into_a_forbidden_area() {
    for command in [n2(2), Command::XnHandover { ue: 0, gnb: 2 }] {
        let mut world = World::new("", &[SESSION]);
        world.provision(0, &[(Field::ForbiddenTacs, "2")]);
        world.run(Command::Register { ue: 0 });
        world.run(command);
        world.pass(1);
        assert!(world.saw(0, &Event::HandoverAborted) && world.upf.only().gnb().is_none_or(|gnb| gnb == "192.0.2.101"));
    }
}

#[test]
fn a_policy_change_during_a_handover_takes_effect_at_the_target() {
    for command in [n2(1), Command::XnHandover { ue: 0, gnb: 1 }] {
        let mut world = World::attached("", &[SESSION]);
        world.run(command);
        crate::qos::set_flow(&mut world, "voice", 5000, "128 kbps");
        world.pass(3);
        assert_eq!(
            (world.ue(0).gnb, world.ue(0).sessions[0].flows.len(), world.upf.only().pdrs.len()),
            (1, 2, 4),
            "{command:?}"
        );
    }
}
