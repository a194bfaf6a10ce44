use crate::world::{SESSION, World};
use ngap::Message;
use pfcp::ApplyAction;
use ran_sim::{Command, Event};

const IDLE: Command = Command::Idle { ue: 0 };

#[test]
fn the_upf_buffers_before_the_gnb_is_told_to_release() {
    let mut world = World::attached("", &[SESSION]);
    let before = world.wire.len();
    world.run(IDLE);
    let order: Vec<_> = world.wire[before..].iter().map(|(protocol, _)| *protocol).collect();
    assert_eq!(order, ["ngap", "pfcp", "pfcp", "ngap", "ngap"]);
    assert!(world.upf.only().is_buffering() && !world.in_core(0).unwrap().connected);
}

#[test]
fn uplink_data_wakes_only_the_session_that_has_it() {
    let mut world = World::attached("", &["[[ue.session]]\n[[ue.session]]"]);
    world.run(IDLE);
    world.send_data(0);
    assert_eq!(world.upf.sessions.values().map(|session| session.is_buffering()).collect::<Vec<_>>(), [false, true]);
    world.run(Command::Wake { ue: 0 });
    assert!(world.upf.sessions.values().all(|session| session.gnb().is_some()));
}

#[test]
fn downlink_data_pages_the_whole_area_each_time_and_the_ue_gets_a_new_identity() {
    let mut world = World::attached("", &[SESSION]);
    for round in 1..=2 {
        let tmsi = world.ue(0).tmsi;
        world.run(IDLE);
        world.run(Command::Move { ue: 0, gnb: round % 2 });
        world.upf_sends(|upf| upf.data_report());
        assert_eq!(
            (world.sent("Paging"), world.upf.only().gnb().unwrap()),
            (2 * round, format!("192.0.2.10{}", round % 2 + 1))
        );
        assert!(world.ue(0).tmsi != tmsi && world.upf.only().end_markers == 0);
    }
}

#[test]
fn an_unreachable_ue_is_paged_three_times_then_its_packets_are_dropped_for_a_while() {
    let mut world = World::attached("", &[SESSION]);
    world.run(IDLE);
    world.run(Command::Coverage { ue: 0, on: false });
    world.upf_sends(|upf| upf.data_report());
    world.pass(9);
    assert_eq!((world.count("unreachable"), world.sent("Paging")), (1, 6));
    assert_eq!((world.upf.only().downlink().apply_action, world.upf.only().dropped_buffers), (ApplyAction::DROP, 1));
    world.pass(10);
    world.run(Command::Coverage { ue: 0, on: true });
    world.upf_sends(|upf| upf.data_report());
    assert!(world.saw(0, &Event::Paged) && world.upf.only().gnb().is_some());
}

#[test]
fn a_ue_in_mico_mode_is_not_paged_but_can_still_send() {
    let mut world = World::attached("", &[&format!("mico = true\n{SESSION}")]);
    world.run(IDLE);
    world.upf_sends(|upf| upf.data_report());
    assert_eq!((world.sent("Paging"), world.upf.only().downlink().apply_action), (0, ApplyAction::DROP));
    world.send_data(0);
    world.pass(20);
    assert!(world.upf.only().gnb().is_some());
}

#[test]
fn mico_is_granted_only_where_it_is_configured() {
    let mut world = World::attached("[amf]\nmico = false", &[&format!("mico = true\n{SESSION}")]);
    world.run(IDLE);
    world.upf_sends(|upf| upf.data_report());
    assert!(world.saw(0, &Event::Paged));
}

#[test]
fn buffered_data_pages_again_if_the_ue_is_lost_before_its_tunnel_is_up() {
    let mut world = World::attached("", &[SESSION]);
    world.run(IDLE);
    world.loses = Box::new(|message| matches!(message, Message::ContextSetupResponse(_)));
    world.upf_sends(|upf| upf.data_report());
    assert!(world.upf.only().is_buffering());
    world.loses = Box::new(|_| false);
    world.run(IDLE);
    assert!(world.count("paging") == 2 && world.upf.only().gnb().is_some());
}

#[test]
fn a_gnb_that_refuses_the_woken_session_does_not_cause_endless_attempts() {
    let mut world = World::attached("", &[SESSION]);
    world.run(IDLE);
    world.run(Command::Admission { gnb: 0, on: false });
    world.upf_sends(|upf| upf.data_report());
    assert_eq!((world.count("session_activation"), world.upf.only().downlink().apply_action), (2, ApplyAction::DROP));
}

#[test]
fn a_session_that_the_network_ends_while_the_ue_is_away_is_gone_when_it_returns() {
    let mut world = World::attached("", &[SESSION]);
    world.run(IDLE);
    world.run(Command::Coverage { ue: 0, on: false });
    assert!(world.ask(|reply| smf_lite::Command::ReleaseSession(crate::world::imsi(0), 1, reply)));
    world.pass(10);
    assert_eq!(world.core.status().sessions, 0);
    world.run(Command::Coverage { ue: 0, on: true });
    world.send_data(0);
    assert!(world.saw(0, &Event::SessionDown(1, None)));
}
