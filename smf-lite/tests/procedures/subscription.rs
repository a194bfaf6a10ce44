use crate::world::{SESSION, World, imsi};
use ids5g::Rates;
use nas::{mm, sm};
use ran_sim::{Command, Event};
use smf_lite::udm::Field;

#[test]
fn removing_a_subscriber_deregisters_its_ue_connected_or_idle() {
    for idle in [false, true] {
        let mut world = World::attached("", &[SESSION]);
        if idle {
            world.run(Command::Idle { ue: 0 });
        }
        world.store.remove(&[imsi(0)]).unwrap();
        world.pass(1);
        assert!(world.saw(0, &Event::Deregistered(Some(mm::Cause::SERVICES_NOT_ALLOWED))));
        world.assert_empty();
    }
}

#[test]
fn a_ue_that_ignores_its_deregistration_loses_its_session_at_once_and_is_dropped_later() {
    let mut world = World::attached("", &[SESSION]);
    world.run(Command::Coverage { ue: 0, on: false });
    let before = world.sent("DownlinkNasTransport");
    assert!(world.ask(|reply| smf_lite::Command::Deregister(imsi(0), reply)));
    assert!(world.upf.sessions.is_empty());
    world.pass(31);
    assert_eq!(world.sent("DownlinkNasTransport") - before, 5);
    world.assert_empty();
}

#[test]
fn a_ue_that_the_operator_deregisters_registers_again() {
    let mut world = World::attached("", &[SESSION]);
    assert!(world.ask(|reply| smf_lite::Command::Deregister(imsi(0), reply)));
    assert!(
        world.saw(0, &Event::Deregistered(None))
            && world.count("initial_registration") == 2
            && world.upf.only().gnb().is_some()
    );
}

#[test]
fn a_new_key_shuts_out_a_ue_with_the_old_one() {
    let mut world = World::attached("", &[SESSION]);
    world.provision(0, &[(Field::K, &"ab".repeat(16))]);
    world.pass(1);
    assert!(world.saw(0, &Event::AuthenticationRejected));
    world.assert_empty();
}

#[test]
fn a_new_ambr_reaches_the_ue_the_gnb_and_the_upf() {
    let mut world = World::attached("", &[SESSION]);

    world.provision(0, &[(Field::Uplink, "20 Mbps"), (Field::Downlink, "20 Mbps")]);
    world.pass(1);
    assert_eq!(world.ue(0).sessions[0].ambr, Rates::both(20_000_000));
    let is_new = |message: &ngap::Message| matches!(message, ngap::Message::ContextModificationRequest(request) if request.ambr.is_some());
    assert_eq!(
        (world.down.iter().filter(|(_, message)| is_new(message)).count(), world.sent("SessionModifyRequest")),
        (1, 1)
    );
    assert!(world.upf.only().qers.values().any(|qer| qer.mbr.is_some_and(|mbr| mbr.downlink_kbps == 20_000)));
}

#[test]
fn a_withdrawn_slice_reaches_a_ue_connected_or_idle_and_ends_its_session() {
    for idle in [false, true] {
        let mut world = World::attached("", &["[[ue.session]]\n[[ue.session]]\ndnn = \"tiny\""]);
        if idle {
            world.run(Command::Idle { ue: 0 });
        }
        world.provision(0, &[(Field::Slices, "1")]);
        world.pass(1);
        assert_eq!(world.ue(0).slices, ["1".parse().unwrap()]);
        assert!(world.saw(0, &Event::SessionDown(2, Some(sm::Cause::REGULAR_DEACTIVATION))));
        assert_eq!(
            (world.count("configuration_update"), world.upf.sessions.len(), world.core.status().sessions),
            (1, 1, 1)
        );
    }
}

#[test]
fn a_withdrawn_dnn_ends_its_session_and_an_unchanged_subscriber_is_left_alone() {
    let mut world = World::attached("", &[SESSION]);
    let before = world.down.len();
    world.provision(0, &[]);
    world.pass(1);
    assert_eq!(world.down.len(), before);
    world.provision(0, &[(Field::Dnns, "lan")]);
    world.pass(1);
    assert!(world.ue(0).registered && world.upf.sessions.is_empty());
}

#[test]
fn a_new_static_address_is_taken_from_its_holder_and_given_to_its_owner() {
    let mut world = World::attached("", &[SESSION, SESSION]);
    let wanted = world.ue(1).sessions[0].ipv4.unwrap();
    world.provision(0, &[(Field::Ipv4, &wanted.to_string())]);
    world.pass(1);
    assert_eq!(world.ue(0).sessions[0].ipv4, Some(wanted));
    assert!(world.ue(1).sessions[0].ipv4.unwrap() != wanted && world.upf.sessions.len() == 2);
}
