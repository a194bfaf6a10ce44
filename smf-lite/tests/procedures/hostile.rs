//! Malformed, replayed and out-of-order messages.

use crate::gnbs::{setup, stranger};
use crate::world::{SESSION, World, imsi};
use nas::{Identity, KeySet, PayloadType, RegistrationKind, RegistrationType, RequestType, mm, sm, suci::Suci};
use ngap::{Cause, InitialUeMessage, Location, Message, Octets, RanUeId};
use ran_sim::Command;
use smf_lite::{Input, Link};

fn location() -> Location {
    Location { tai: ids5g::Tai { plmn: "001-01".parse().unwrap(), tac: 1 }, cell: 99 }
}

fn initial(ran: u32, nas: Vec<u8>) -> InitialUeMessage {
    InitialUeMessage {
        set: None,
        slices: Vec::new(),
        ran: RanUeId(ran),
        nas: Octets(nas),
        location: location(),
        establishment: None,
        tmsi: None,
        context: None,
    }
}

fn rogue_gnb(world: &mut World) -> Link {
    let link = stranger(world, 0);
    world.inject(link, setup("001-01", 99, "1"));
    link
}

fn plain(message: impl Into<mm::Message>) -> Vec<u8> {
    message.into().encode().unwrap()
}

/// UE 0 has heard nothing since `since`, and still works.
fn assert_unharmed(world: &mut World, since: usize) {
    assert!(world.events[since..].iter().all(|(ue, _)| *ue != 0), "{:?}", &world.events[since..]);
    assert!(world.in_core(0).unwrap().sessions[0].downlink.is_some());
    world.run(Command::Idle { ue: 0 });
    world.send_data(0);
    assert!(world.in_core(0).unwrap().sessions[0].downlink.is_some() && world.ue(0).connected);
}

#[test]
fn a_ue_that_has_not_authenticated_gets_no_session_whatever_it_skips_to() {
    let mut world = World::attached("", &[SESSION]);
    let link = rogue_gnb(&mut world);
    let identity = Identity::Suci(Suci::conceal(imsi(0), location().tai.plmn, None).unwrap());
    let kind = RegistrationType { kind: RegistrationKind::Initial, follow_on: true };
    let request = mm::RegistrationRequest {
        algorithms: Some(nas::Capabilities::new(0xf0, 0xf0)),
        ..mm::RegistrationRequest::new(kind, KeySet(None), identity)
    };
    let amf = world.inject(link, initial(1, plain(request)))[0].ue().amf.unwrap();
    let payload = sm::Message::from(sm::EstablishmentRequest::new([0xff; 2]))
        .encode(sm::Header { session: 1, transaction: 1 })
        .unwrap();
    let transport = mm::UplinkTransport {
        session: Some(1),
        request: Some(RequestType::INITIAL),
        ..mm::UplinkTransport::new(PayloadType::SESSION, payload)
    };
    for message in [plain(mm::SecurityModeComplete::new()), plain(mm::RegistrationComplete::new()), plain(transport)] {
        // Each goes plain, and under every kind of security header with the MAC of the null algorithm.
        for pdu in (1..5).map(|header| [&[0x7e, header, 0, 0, 0, 0, 0][..], &message].concat()).chain([message.clone()])
        {
            assert_eq!(
                world.inject(link, ngap::UplinkNasTransport { amf, ran: RanUeId(1), nas: Octets(pdu), location: None }),
                []
            );
        }
    }
    let nas = Octets(plain(mm::AuthenticationResponse { response: Some([0; 16]) }));
    let answers = world.inject(link, ngap::UplinkNasTransport { amf, ran: RanUeId(1), nas, location: None });
    assert!(
        matches!(&answers[0], Message::DownlinkNasTransport(reject) if reject.nas.0 == plain(mm::AuthenticationReject::new()))
    );
    assert_eq!(world.upf.sessions.len(), 1);
    assert_unharmed(&mut world, 0);
}

#[test]
fn claiming_another_ues_identity_does_not_touch_it() {
    let mut world = World::new("", &[SESSION]);
    world.run(Command::Register { ue: 0 });
    let (link, guti, since) = (rogue_gnb(&mut world), world.accept(0).1.guti.unwrap(), world.events.len());
    let (key_set, off) = (KeySet(Some(0)), nas::DeregistrationType { switch_off: true, register_again: false });
    let registration = |kind| {
        plain(mm::RegistrationRequest::new(RegistrationType { kind, follow_on: false }, key_set, Identity::Guti(guti)))
    };
    let claims = [
        plain(mm::DeregistrationRequest::new(off, key_set, Identity::Guti(guti))),
        plain(mm::ServiceRequest::new(key_set, nas::ServiceType::DATA, guti.short())),
        registration(RegistrationKind::Initial),
        registration(RegistrationKind::Mobility),
    ];
    let forged = claims.clone().map(|message| [&[0x7e, 1, 1, 2, 3, 4, 9][..], &message].concat());
    claims.into_iter().chain(forged).zip(1..).for_each(|(nas, ran)| drop(world.inject(link, initial(ran, nas))));
    world.pass(40);
    assert_eq!(world.core.status().gnbs[3].connections, 0);
    assert_unharmed(&mut world, since);
}

#[test]
fn replayed_nas_is_ignored_on_its_own_connection_and_on_a_new_one() {
    let mut world = World::attached("", &[SESSION]);
    world.run(Command::Release { ue: 0, session: 1 });
    world.run(Command::Establish { ue: 0, session: 1 });
    world.run(Command::Idle { ue: 0 });
    world.send_data(0);
    let (link, since, ids) =
        (rogue_gnb(&mut world), world.events.len(), world.down.iter().rev().nth(1).unwrap().1.ue());
    let pdus = world.up.clone().into_iter().filter_map(|(_, octets)| match Message::decode(&octets).unwrap() {
        Message::InitialUeMessage(InitialUeMessage { nas, .. })
        | Message::UplinkNasTransport(ngap::UplinkNasTransport { nas, .. }) => Some(nas),
        _ => None,
    });
    for (nas, ran) in pdus.zip(1..) {
        let replay =
            ngap::UplinkNasTransport { amf: ids.amf.unwrap(), ran: ids.ran.unwrap(), nas: nas.clone(), location: None };
        assert_eq!(world.inject(world.links[0], replay), []);
        world.inject(link, initial(ran, nas.0));
    }
    assert!(world.count("integrity") >= 6);
    assert_unharmed(&mut world, since);
}

#[test]
fn a_gnb_cannot_speak_for_another_gnbs_ue_or_before_its_setup() {
    let mut world = World::attached("", &[SESSION]);
    let ids = world.down.last().unwrap().1.ue();
    let (amf, ran) = (ids.amf.unwrap(), ids.ran.unwrap());
    for (link, cause) in
        [(stranger(&mut world, 1), Cause::WRONG_STATE), (rogue_gnb(&mut world), Cause::INCONSISTENT_UE)]
    {
        let answers = world.inject(link, ngap::ContextReleaseRequest { amf, ran, cause: None });
        assert_eq!(answers, [ngap::ErrorIndication { amf: ids.amf, ran: ids.ran, cause: Some(cause) }.into()]);
        world.inject(link, ngap::ContextReleaseComplete { amf, ran });
        world.inject(link, ngap::ErrorIndication { amf: ids.amf, ran: ids.ran, cause: Some(Cause::UNKNOWN_UE) });
    }
    assert_unharmed(&mut world, 0);
}

#[test]
fn an_unknown_procedure_is_reported_only_if_its_sender_asks() {
    let mut world = World::new("", &[]);
    let link = rogue_gnb(&mut world);
    for (criticality, errors) in [(0x40, 0), (0x00, 1)] {
        world.input(Input::N2(link, &[0, 200, criticality, 3, 0, 0, 0]));
        assert_eq!(world.sent("ErrorIndication"), errors);
    }
}

#[test]
fn thousands_of_damaged_and_shuffled_messages_harm_no_other_ue() {
    let mut world = World::attached("", &[&format!("gnb = 2\n{SESSION}"), "[[ue.session]]\ntype = \"ipv4v6\""]);
    let first = world.up.len();
    world.run(Command::Deregister { ue: 1, switch_off: false });
    world.run(Command::Register { ue: 1 });
    world.run(Command::RequestFlow { ue: 1, session: 1, port: 5060, kbps: 64 });
    for command in [
        Command::N2Handover { ue: 1, gnb: 1, cancel: false },
        Command::XnHandover { ue: 1, gnb: 0 },
        Command::Idle { ue: 1 },
        Command::Wake { ue: 1 },
    ] {
        world.run(command);
        world.pass(3);
    }
    let (samples, victim) = (world.up[first..].to_vec(), world.down.iter().find_map(|(_, message)| message.ue().amf));
    let reports: Vec<_> =
        world.wire.iter().filter(|(protocol, _)| *protocol == "pfcp").map(|(_, octets)| octets.clone()).collect();
    let (mut random, since) = (fastrand::Rng::with_seed(6), world.events.len());
    for round in 0..10_000 {
        let (link, mut octets) = samples[random.usize(..samples.len())].clone();
        let mut datagram = reports[random.usize(..reports.len())].clone();
        for damaged in [&mut octets, &mut datagram] {
            for _ in 0..random.usize(..3) {
                let index = random.usize(..damaged.len());
                damaged[index] = if random.bool() { random.u8(..) } else { damaged[index] ^ 1 << random.u8(..8) };
            }
            damaged.truncate(if round % 16 == 0 { random.usize(..damaged.len()) } else { usize::MAX });
        }
        // A gNB that names a UE in a path switch is believed, since that is how an Xn handover looks.
        if !matches!(Message::decode(&octets), Ok(Message::PathSwitchRequest(request)) if Some(request.source) == victim)
        {
            world.input(Input::N2(link, &octets));
        }
        world.input(Input::N4("192.0.2.66:8805".parse().unwrap(), &datagram));
        world.input(Input::N4User("192.0.2.66:2152".parse().unwrap(), &datagram));
        if round % 500 == 0 {
            world.pass(7);
        }
    }
    world.events.retain(|(ue, event)| *ue == 0 || !matches!(event, ran_sim::Event::Fault(_)));
    let since = since.min(world.events.len());
    assert_unharmed(&mut world, since);
}
