use crate::world::{SESSION, World, imsi};
use nas::RegistrationKind::{Emergency, Initial, Mobility, Periodic};
use nas::aka::Secret;
use nas::mm::Cause;
use nas::suci::{PrivateKey, Profile};
use ngap::Message;
use ran_sim::{Command, Event};
use smf_lite::udm::Field;

const REGISTER: Command = Command::Register { ue: 0 };

fn is_downlink_nas(message: &Message) -> bool {
    matches!(message, Message::DownlinkNasTransport(_))
}

#[test]
fn a_ue_registers_under_every_pair_of_algorithms() {
    for (ciphering, integrity) in (0..4).flat_map(|ciphering| (1..4).map(move |integrity| (ciphering, integrity))) {
        let mut world = World::attached(
            &format!("[amf]\nciphering = [\"NEA{ciphering}\"]\nintegrity = [\"NIA{integrity}\"]"),
            &[SESSION],
        );
        let selected = world.down.iter().find_map(|(_, message)| match message {
            Message::DownlinkNasTransport(downlink) if downlink.nas.0[1] == 3 => Some(downlink.nas.0[10]),
            _ => None,
        });
        assert_eq!(selected, Some(ciphering << 4 | integrity));
        assert_eq!(world.in_core(0).unwrap().imeisv.unwrap(), "0010000000000101");
    }
}

#[test]
fn a_concealed_identity_is_revealed_with_either_profile_and_refused_without_its_key() {
    let secret = Secret::from_hex("f1ab1074477ebcc7f554ea1c5fc368b1616730155e0041ac447d6301975fecda").unwrap();
    for profile in [Profile::A, Profile::B] {
        let public = hex::encode(PrivateKey::new(7, profile, &secret).unwrap().public().octets);
        let ue = format!("suci_key = {{ id = 7, public = \"{public}\" }}");
        World::attached(&format!("[[suci_key]]\nid = 7\nprofile = \"{profile:?}\"\nfile = \"$DIR/key\""), &[&ue]);
        let mut world = World::new("", &[&ue]);
        world.run(REGISTER);
        assert!(!world.ue(0).registered && world.count("suci") == 1);
    }
}

#[test]
fn a_sim_that_is_ahead_resynchronises_the_database() {
    let world = World::attached("", &["sqn = 1000000"]);
    assert_eq!(world.count("resynchronisation"), 1);
    assert_eq!(world.store.get(imsi(0)).unwrap().unwrap().sqn, 1_000_032);
}

#[test]
fn a_sequence_number_is_not_reused_after_a_crash_or_after_removal() {
    let mut world = World::attached("", &[SESSION]);
    world.restart_core();
    world.store.remove(&[imsi(0)]).unwrap();
    world.provision(0, &[(Field::Sqn, "1")]);
    world.restart_core();
    assert!(world.ue(0).registered);
    assert_eq!((world.store.get(imsi(0)).unwrap().unwrap().sqn, world.count("resynchronisation")), (96, 0));
}

#[test]
fn a_wrong_key_and_an_unknown_subscriber_are_rejected_and_leave_nothing() {
    let mut world = World::new("", &[SESSION, SESSION]);
    world.provision(0, &[(Field::K, &"ab".repeat(16))]);
    world.store.remove(&[imsi(1)]).unwrap();
    world.run(REGISTER);
    world.run(Command::Register { ue: 1 });
    assert!(
        world.saw(0, &Event::AuthenticationRejected) && world.saw(1, &Event::Rejected(Cause::SERVICES_NOT_ALLOWED))
    );
    assert_eq!((world.count("authentication"), world.count("unknown_subscriber")), (1, 1));
    world.assert_empty();
}

#[test]
fn blocked_equipment_is_refused_except_in_an_emergency() {
    let core = "[amf]\nemergency_dnn = \"internet\"\n[eir]\nblocked = [\"35000000\", \"860000000000017\"]";
    let emergency = format!("imeisv = \"3500000012345601\"\nemergency = true\n{SESSION}");
    let mut world = World::new(
        core,
        &[
            "imeisv = \"3500000012345601\"",
            "imeisv = \"8600000000000199\"",
            "imeisv = \"8600000000000299\"",
            &emergency,
        ],
    );

    for ue in 0..4 {
        world.run(Command::Register { ue });
    }

    assert_eq!([0, 1, 2, 3].map(|ue| world.saw(ue, &Event::Rejected(Cause::ILLEGAL_ME))), [true, true, false, false]);
    let (kind, accept) = world.accept(3);
    assert!(kind == Emergency && accept.result.emergency && world.ue(3).sessions.len() == 1);
}

#[test]
fn an_emergency_registration_needs_an_emergency_dnn() {
    let mut world = World::new("", &["emergency = true"]);
    world.run(REGISTER);
    assert_eq!(world.count("no_emergency"), 1);
    world.assert_empty();
}

#[test]
fn slices_follow_the_subscription_and_the_tracking_area() {
    let mut world = World::new("", &["gnb = 2\nslices = [1, \"2-00000a\", 3]", "gnb = 2"]);
    world.provision(1, &[(Field::Slices, "2-00000a")]);
    world.run(REGISTER);

    let (_, accept) = world.accept(0);
    let slice = |text: &str| text.parse::<ids5g::Snssai>().unwrap();
    assert_eq!(
        (accept.allowed.unwrap(), accept.configured.unwrap()),
        (vec![slice("1").into()], vec![slice("1").into(), slice("2-00000a").into()])
    );

    let rejected: Vec<_> =
        accept.rejected.unwrap().iter().map(|rejected| (rejected.slice, rejected.here_only)).collect();
    assert_eq!(rejected, [(slice("2-00000a"), true), (slice("3"), false)]);
    world.run(Command::Register { ue: 1 });
    assert!(world.saw(1, &Event::Rejected(Cause::NO_SLICES)) && world.count("slice_not_in_area") == 1);
}

#[test]
fn an_idle_ue_registers_only_when_it_leaves_its_area_and_keeps_its_session() {
    for (core, area, updates) in [("", vec![1], 1), ("[amf]\nregistration_areas = [[1, 2]]", vec![1, 2], 0)] {
        let mut world = World::new(core, &[&format!("slices = [1]\n{SESSION}")]);
        world.run(REGISTER);
        assert_eq!(world.accept(0).1.area.unwrap().tacs, area);
        let before = world.ue(0);
        world.run(Command::Idle { ue: 0 });
        world.run(Command::Move { ue: 0, gnb: 2 });
        assert_eq!((world.count("mobility_registration"), world.ue(0).tmsi != before.tmsi), (updates, updates == 1));
        assert!(!world.ue(0).connected && world.ue(0).sessions[0].ipv4 == before.sessions[0].ipv4);
        world.upf_sends(|upf| upf.data_report());
        assert_eq!(world.upf.only().gnb().unwrap(), "192.0.2.103");
    }
}

#[test]
fn a_session_ends_when_its_ue_moves_to_where_its_slice_is_not() {
    let mut world = World::attached("", &["[[ue.session]]\ndnn = \"tiny\"\n[[ue.session]]"]);
    world.run(Command::Idle { ue: 0 });
    world.run(Command::Move { ue: 0, gnb: 2 });
    assert!(world.accept(0).0 == Mobility && world.saw(0, &Event::SessionDown(1, None)));
    assert_eq!((world.ue(0).sessions[0].id, world.upf.sessions.len()), (2, 1));
}

#[test]
fn a_forbidden_area_refuses_a_registration_and_a_restricted_one_refuses_data() {
    let mut world = World::new("", &["gnb = 2", SESSION]);
    world.provision(0, &[(Field::ForbiddenTacs, "2")]);
    world.provision(1, &[(Field::AllowedTacs, "1")]);
    for ue in 0..2 {
        world.run(Command::Register { ue });
    }

    assert!(world.saw(0, &Event::Rejected(Cause::TRACKING_AREA_NOT_ALLOWED)));
    assert_eq!(world.accept(1).1.service_area.unwrap().0.tacs, [1]);
    world.run(Command::Idle { ue: 1 });
    world.run(Command::Move { ue: 1, gnb: 2 });
    world.send_data(1);
    assert!(
        world.saw(1, &Event::Rejected(Cause::RESTRICTED_SERVICE_AREA))
            && world.ue(1).registered
            && world.upf.only().is_buffering()
    );
}

#[test]
fn periodic_registration_keeps_a_ue_and_silence_loses_it() {
    let mut world = World::attached("[amf]\nperiodic_registration_seconds = 600", &[SESSION]);
    world.run(Command::Idle { ue: 0 });
    world.pass(3 * 600 + 1);
    assert!(world.accept(0).0 == Periodic && world.count("periodic_registration") == 3 && !world.ue(0).connected);
    world.run(Command::Coverage { ue: 0, on: false });
    world.pass(600 + 2 * 240 - 2);
    assert_eq!(world.upf.sessions.len(), 1);
    world.pass(2);
    assert_eq!(world.count("implicit_deregistration"), 1);
    world.assert_empty();
    world.run(Command::Coverage { ue: 0, on: true });
    assert!(world.accept(0).0 == Initial && world.upf.only().gnb().is_some());
}

#[test]
fn each_lost_message_of_a_registration_is_sent_again() {
    for lost in 0..3 {
        let mut world = World::new("", &[""]);
        let mut seen = 0..;
        world.loses =
            Box::new(move |message| matches!(message, Message::UplinkNasTransport(_)) && seen.next() == Some(lost));
        world.run(REGISTER);
        assert_eq!(world.count("initial_registration"), 0);
        world.pass(6);
        assert_eq!(world.count("initial_registration"), 1, "message {lost}");
    }
}

#[test]
fn a_ue_that_never_answers_is_asked_five_times_and_dropped() {
    let mut world = World::new("", &[""]);
    world.loses = Box::new(is_downlink_nas);
    world.run(REGISTER);
    world.pass(30);
    assert_eq!((world.sent("DownlinkNasTransport"), world.count("timeout")), (5, 1));
    world.assert_empty();
}

#[test]
fn a_ue_deregisters_connected_or_idle_and_returns_with_an_identity_request() {
    for (idle, switch_off) in [(false, false), (true, false), (false, true), (true, true)] {
        let mut world = World::attached("", &[SESSION]);
        if idle {
            world.run(Command::Idle { ue: 0 });
        }
        world.run(Command::Deregister { ue: 0, switch_off });
        assert!(world.saw(0, &Event::Deregistered(None)) && world.count("ue_deregistration") == 1);
        world.assert_empty();
        world.run(REGISTER);
        let asks_for_suci = |(_, message): &(_, Message)| matches!(message, Message::DownlinkNasTransport(m) if m.nas.0 == [0x7e, 0, 0x5b, 1]);
        assert!(world.down.iter().any(asks_for_suci) && world.upf.only().gnb().is_some());
    }
}

#[test]
fn the_limit_on_ues_is_kept() {
    let mut world = World::new("[amf]\nmax_ues = 1", &["", ""]);
    for ue in 0..2 {
        world.run(Command::Register { ue });
    }
    assert!(world.saw(1, &Event::Rejected(Cause::CONGESTION)) && world.core.status().ues == 1);
}

#[test]
fn after_a_restart_ues_come_back_and_the_upf_keeps_no_old_session() {
    let mut world = World::attached("", &[SESSION, SESSION]);
    world.run(Command::Idle { ue: 1 });
    let old: Vec<_> = world.upf.sessions.keys().copied().collect();
    world.restart_core();
    assert!(world.upf.only().gnb().is_some() && world.in_core(0).is_some());
    world.send_data(1);
    assert!(world.upf.sessions.len() == 2 && world.upf.sessions.keys().all(|seid| !old.contains(seid)));

    let stamps: Vec<_> = (world.wire.iter().filter(|(protocol, _)| *protocol == "pfcp"))
        .filter_map(|(_, octets)| match pfcp::Message::decode(octets).unwrap().body {
            pfcp::Body::AssociationSetupRequest(request) => Some(request.recovery_time_stamp.to_unix()),
            _ => None,
        })
        .collect();
    assert!(stamps.len() == 2 && stamps[0] < stamps[1]);
}
