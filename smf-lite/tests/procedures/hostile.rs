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

/// Changes up to two octets, and cuts every sixteenth message short.
fn damage(octets: &mut Vec<u8>, random: &mut fastrand::Rng, round: usize) {
    for _ in 0..random.usize(..3) {
        let index = random.usize(..octets.len());
        octets[index] = if random.bool() { random.u8(..) } else { octets[index] ^ 1 << random.u8(..8) };
    }
    if round.is_multiple_of(16) {
        octets.truncate(random.usize(..octets.len()));
    }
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
    let link = rogue_gnb(&mut world);
    let guti = world.accept(0).1.guti.unwrap();
    let since = world.events.len();
    let key_set = KeySet(Some(0));
    let off = nas::DeregistrationType { switch_off: true, register_again: false };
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
    for (nas, ran) in claims.into_iter().chain(forged).zip(1..) {
        world.inject(link, initial(ran, nas));
    }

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

    let link = rogue_gnb(&mut world);
    let since = world.events.len();
    let ids = world.down.iter().rev().nth(1).unwrap().1.ue();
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
    let amf = ids.amf.unwrap();
    let ran = ids.ran.unwrap();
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

    let samples = world.up[first..].to_vec();
    let victim = world.down.iter().find_map(|(_, message)| message.ue().amf);

    let mut random = fastrand::Rng::with_seed(6);
    world.events.clear();
    for round in 0..10_000 {
        let (link, mut octets) = samples[random.usize(..samples.len())].clone();
        damage(&mut octets, &mut random, round);
        // A gNB that names a UE in a path switch is believed, since that is how an Xn handover looks.
        if !matches!(Message::decode(&octets), Ok(Message::PathSwitchRequest(request)) if Some(request.source) == victim)
        {
            world.input(Input::N2(link, &octets));
        }

        if round % 500 == 0 {
            world.pass(7);
        }
    }

    assert!(world.count("malformed") > 1000, "the damage does not reach the decoders");

    // The damaged messages are UE 1's, so anything may have happened to it.
    world.events.retain(|(ue, _)| *ue == 0);
    assert_unharmed(&mut world, 0);
}

#[test]
fn damaged_reports_from_the_upf_harm_no_other_session() {
    let mut world = World::attached("", &[SESSION, SESSION]);
    let [victim, other] = [0, 1].map(|place| world.upf.sessions.values().nth(place).unwrap().cp_seid);
    let volume = Some(pfcp::VolumeMeasurement { uplink: Some(1), ..Default::default() });
    let report = pfcp::SessionReportRequest {
        report_type: pfcp::ReportType::USAR | pfcp::ReportType::DLDR,
        usage_reports: vec![pfcp::UsageReport { urr_id: pfcp::UrrId(1), volume, ..Default::default() }],
        downlink_data_report: Some(pfcp::DownlinkDataReport { pdr_ids: vec![pfcp::PdrId(2)], ..Default::default() }),
        ..Default::default()
    };

    let mut random = fastrand::Rng::with_seed(7);
    for round in 0..5000 {
        let mut datagram = world.upf.request(other, report.clone());
        damage(&mut datagram, &mut random, round);
        // A UPF that names a session is believed.
        if pfcp::frames(&datagram).all(|frame| frame.header.seid != victim) {
            world.input(Input::N4(world.config.upfs[0].address, &datagram));
        }
    }

    assert!(world.usage.len() > 2000 && world.count("malformed") > 100, "the reports do not reach their session");
    assert!(world.usage.iter().all(|record| record.imsi == imsi(1)));
    assert_unharmed(&mut world, 0);
}

#[test]
fn damaged_router_solicitations_are_answered_only_through_the_sessions_own_tunnel() {
    let mut world = World::attached("", &["[[ue.session]]\ntype = \"ipv4v6\""]);
    let advertisement = world.tunnelled.pop().unwrap();
    let all_routers = "ff02::2".parse::<std::net::Ipv6Addr>().unwrap().octets();
    let mut packet = Vec::new();
    etherparse::PacketBuilder::ipv6([0; 16], all_routers, 255)
        .icmpv6_raw(133, 0, [0; 4])
        .write(&mut packet, &[])
        .unwrap();

    let solicitation = gtpu::data(ids5g::Teid(world.upf.only().cp_seid.0 as u32), None, &packet);

    let mut random = fastrand::Rng::with_seed(8);
    for round in 0..2000 {
        let mut datagram = solicitation.clone();
        damage(&mut datagram, &mut random, round);
        world.input(Input::N4User("192.0.2.66:2152".parse().unwrap(), &datagram));
    }

    world.tunnelled.retain(|datagram| gtpu::Message::parse(datagram).unwrap().kind == gtpu::G_PDU);
    assert!(world.tunnelled.len() > 1000 && world.tunnelled.iter().all(|sent| *sent == advertisement));
    assert!(world.count("unexpected") > 50 && world.count("malformed") > 50);
    assert_unharmed(&mut world, 0);
}
