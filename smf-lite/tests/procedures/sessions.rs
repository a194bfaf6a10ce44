use crate::world::{SESSION, World, imsi};
use ids5g::SessionType;
use nas::{mm, sm};
use ngap::Message;
use ran_sim::{Command, Event};
use smf_lite::Input;
use smf_lite::udm::Field;

const REGISTER: Command = Command::Register { ue: 0 };

fn session(keys: &str) -> String {
    format!("{SESSION}{keys}\n")
}

#[test]
fn a_ue_has_sessions_of_every_type_with_the_options_that_fit_each() {
    let ue = [
        "type = \"ipv4\"",
        "type = \"ipv6\"",
        "type = \"ipv4v6\"",
        "dnn = \"LAN\"",
        "dnn = \"tiny\"\ntype = \"ipv4v6\"",
    ]
    .map(session)
    .concat();
    let world = World::attached("", &[&ue]);
    let got: Vec<_> = world
        .ue(0)
        .sessions
        .iter()
        .map(|s| (s.kind, s.ipv4.map(|address| address.octets()), s.dns.len(), s.mtu))
        .collect();
    let expected = [
        (SessionType::Ipv4, Some([10, 45, 0, 2]), 1, Some(1380)),
        (SessionType::Ipv6, None, 1, None),
        (SessionType::Ipv4v6, Some([10, 45, 0, 3]), 2, Some(1380)),
        (SessionType::Ethernet, None, 0, Some(1400)),
        (SessionType::Ipv4, Some([10, 46, 0, 2]), 0, Some(1400)),
    ];
    assert_eq!(got, expected);
    assert!(world.upf.sessions.len() == 5 && world.upf.sessions.values().all(|session| session.gnb().is_some()));
}

#[test]
fn each_refusal_of_a_session_has_its_cause_and_reason() {
    for (keys, cause, reason) in [
        ("dnn = \"nowhere\"", sm::Cause::UNKNOWN_DNN, "unknown_dnn"),
        ("dnn = \"tiny\"\nslice = 1", sm::Cause::UNKNOWN_DNN_IN_SLICE, "unknown_dnn"),
        ("dnn = \"lan\"", sm::Cause::NOT_SUBSCRIBED, "dnn_not_subscribed"),
        ("dnn = \"tiny\"\ntype = \"ipv6\"", sm::Cause::IPV4_ONLY, "session_type"),
        ("type = \"ethernet\"", sm::Cause::UNKNOWN_SESSION_TYPE, "session_type"),
    ] {
        let mut world = World::new("", &[&session(keys)]);
        world.provision(0, &[(Field::Dnns, "internet tiny")]);
        world.run(REGISTER);
        assert!(
            world.saw(0, &Event::SessionRejected(1, cause)) && world.count(reason) == 1,
            "{keys}: {:?}",
            world.events
        );
        assert_eq!(world.core.status().sessions, 0);
    }
}

#[test]
fn a_session_in_a_slice_that_the_tracking_area_lacks_is_not_forwarded() {
    let mut world = World::new("", &[&format!("gnb = 2\n{}", session("slice = \"2-00000a\""))]);
    world.run(REGISTER);
    assert!(world.saw(0, &Event::Rejected(mm::Cause::NOT_FORWARDED)) && world.count("slice_not_in_area") == 1);
}

#[test]
fn an_exhausted_pool_serves_again_once_a_session_is_released() {
    let tiny = session("dnn = \"tiny\"");
    let mut world = World::new("", &[&tiny, &tiny]);
    for ue in 0..2 {
        world.run(Command::Register { ue });
    }

    assert!(world.saw(1, &Event::SessionRejected(1, sm::Cause::INSUFFICIENT_RESOURCES)));
    world.run(Command::Release { ue: 0, session: 1 });
    assert!(
        world.saw(0, &Event::SessionDown(1, Some(sm::Cause::REGULAR_DEACTIVATION)))
            && world.core.status().sessions == 0
    );
    world.pass(1);
    assert_eq!(world.ue(1).sessions[0].ipv4, Some([10, 46, 0, 2].into()));
}

#[test]
fn a_pool_passes_over_static_addresses() {
    let dual = session("type = \"ipv4v6\"");
    let mut world = World::new("", &[&dual, &dual]);
    world.provision(1, &[(Field::Ipv4, "10.45.0.2"), (Field::Ipv6, "2001:db8:0:1::/64")]);
    for ue in 0..2 {
        world.run(Command::Register { ue });
    }
    let addresses = [0, 1]
        .map(|ue| world.in_core(ue).unwrap().sessions.remove(0).identity)
        .map(|s| format!("{} {}", s.ipv4.unwrap(), s.ipv6.unwrap()));
    assert_eq!(addresses, ["10.45.0.3 2001:db8:0:2::/64", "10.45.0.2 2001:db8:0:1::/64"]);
}

#[test]
fn a_refusal_by_the_upf_or_the_gnb_leaves_no_session_and_no_address() {
    let mut world = World::new("", &[&session("dnn = \"tiny\"")]);
    world.upf.refuses = |_| true;
    world.run(REGISTER);
    assert!(world.saw(0, &Event::SessionRejected(1, sm::Cause::NETWORK_FAILURE)));
    world.upf.refuses = |_| false;
    world.run(Command::Admission { gnb: 0, on: false });
    world.pass(1);
    assert!(world.saw(0, &Event::SessionRejected(1, sm::Cause::INSUFFICIENT_RESOURCES)));
    assert_eq!((world.core.status().sessions, world.upf.sessions.len()), (0, 0));
    world.run(Command::Admission { gnb: 0, on: true });
    world.pass(1);
    assert!(world.upf.only().gnb().is_some());
}

#[test]
fn a_release_command_is_sent_again_until_the_ue_confirms() {
    let mut world = World::attached("", &[SESSION]);
    world.loses = Box::new(|message| matches!(message, Message::UplinkNasTransport(_)));
    assert!(world.ask(|reply| smf_lite::Command::ReleaseSession(imsi(0), 1, reply)));
    let before = world.sent("DownlinkNasTransport");
    assert_eq!((world.upf.sessions.len(), world.core.status().sessions), (0, 1));
    world.pass(5 * 16);
    assert_eq!((world.sent("DownlinkNasTransport") - before, world.core.status().sessions), (4, 0));
}

#[test]
fn usage_reports_become_records_once_each() {
    let mut world = World::attached("", &[SESSION]);
    let report = world.upf.usage_report(100, 2000);
    for _ in 0..2 {
        world.upf_sends(|_| report.clone());
    }
    assert_eq!(world.in_core(0).unwrap().sessions[0].usage.downlink_bytes, 2000);
    world.run(Command::Deregister { ue: 0, switch_off: true });
    let records: Vec<_> =
        world.usage.iter().map(|r| (r.imsi, r.volume.uplink_bytes, r.volume.downlink_bytes, r.last)).collect();
    assert_eq!(records, [(imsi(0), 100, 2000, false), (imsi(0), 7, 9, true)]);
}

#[test]
fn a_router_advertisement_follows_activation_and_each_solicitation() {
    let mut world = World::attached("", &[&session("type = \"ipv6\"")]);
    assert_eq!(world.tunnelled.len(), 1);
    let mut solicitation = [0; 48];
    solicitation[0] = 0x60;
    solicitation[6] = 58;
    solicitation[40] = 133;
    let datagram = gtpu::data(ids5g::Teid(world.upf.only().cp_seid.0 as u32), None, &solicitation);
    world.input(Input::N4User("192.0.2.9:2152".parse().unwrap(), &datagram));
    let advertisement = gtpu::Message::parse(&world.tunnelled[1]).unwrap().payload;
    assert_eq!((advertisement[40], &advertisement[72..80]), (134, &[0x20, 1, 0xd, 0xb8, 0, 0, 0, 1][..]));
}
