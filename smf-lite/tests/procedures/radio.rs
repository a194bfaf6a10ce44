//! What real gNBs do, and need, beyond the usual procedures.

use crate::cluster::Cluster;
use crate::decoded::{assert_shown, tshark};
use crate::gnbs::{setup, stranger};
use crate::log;
use crate::phone::{self, Phone, encode, location, session_request, tunnel};
use crate::world::{SESSION, World};
use ids5g::{Qfi, SessionType};
use nas::security::Protection;
use nas::{KeySet, ServiceType, mm, sm};
use ngap::transfer::{self, Transfer};
use ngap::{Cause, FurtherMessage, Message, Need, Octets, SessionItem};
use ran_sim::Command;
use smf_lite::Input;

const PROTECTED: &str = "[[dnn]]\nname = \"safe\"\nipv4_pool = \"10.1.0.0/24\"
    security = { integrity = \"required\", confidentiality = \"preferred\" }";
/// From gNB 8 to gNB 9, as pycrate writes it.
const XN_ADDRESS_REQUEST: &str =
    "0030402700000100634020000000f110100000090000f1100000010000f110100000080000f11000000100";

fn with_session(core: &str) -> Phone {
    let mut phone = Phone::registered(core);
    phone.establish(session_request(SessionType::Ipv4, &[]), &[]);
    assert!(phone.world.upf.only().gnb().is_some());
    phone
}

/// The UE answers a paging, and its gNB takes its time. Gives how many messages the core had sent before.
fn paged_at_a_busy_gnb() -> (Phone, usize) {
    let mut phone = with_session("");
    phone.go_idle();
    phone.world.upf_sends(|upf| upf.data_report());
    let before = phone.world.down.len();
    let request = encode(mm::ServiceRequest::new(KeySet(Some(0)), ServiceType::PAGED, phone.guti.unwrap().short()));
    let pdu = phone.protect(&request, Protection::Integrity);
    phone.is_busy = true;
    phone.connect(pdu);
    (phone, before)
}

fn names(world: &World, from: usize) -> Vec<&'static str> {
    world.down[from..].iter().map(|(_, message)| message.name()).collect()
}

#[test]
fn nothing_overtakes_the_nas_message_of_a_context_setup() {
    let (mut phone, before) = paged_at_a_busy_gnb();
    phone.world.pass(3);
    assert_eq!(names(&phone.world, before), ["ContextSetupRequest"]);
    phone.is_busy = false;
    phone.catch_up();
    assert_eq!(phone.heard.last().unwrap().message.name(), "ConfigurationUpdate");
}

#[test]
fn messages_do_not_wait_for_ever_for_a_gnb_that_never_answers() {
    let (mut phone, before) = paged_at_a_busy_gnb();
    phone.world.pass(5);
    assert_eq!(names(&phone.world, before), ["ContextSetupRequest", "DownlinkNasTransport"]);
}

#[test]
fn nothing_overtakes_the_nas_message_of_a_session_setup() {
    let mut phone = Phone::registered("");
    let before = phone.world.down.len();
    phone.is_busy = true;
    phone.establish(session_request(SessionType::Ipv4, &[]), &[]);
    phone.send(&encode(mm::AuthenticationResponse::new()));
    assert_eq!(names(&phone.world, before), ["SessionSetupRequest"]);
    phone.is_busy = false;
    phone.catch_up();
    assert_eq!(names(&phone.world, before), ["SessionSetupRequest", "DownlinkNasTransport"]);
}

#[test]
fn a_radio_capability_is_kept_until_the_ue_says_that_it_has_changed() {
    for (update_type, is_kept) in [(0, true), (2, false)] {
        let mut phone = Phone::registered("");
        let capability = Some(Octets(vec![7; 9000]));
        phone.send_ngap(ngap::RadioCapabilityIndication { amf: phone.amf, ran: phone.ran, capability });
        phone.go_idle();
        let update = phone.update(&[0x53, 1, update_type], true);
        let pdu = phone.protect(&update, Protection::Integrity);
        phone.connect(pdu);
        let Message::ContextSetupRequest(request) = &phone.world.down.last().unwrap().1 else { panic!() };
        assert_eq!(request.radio_capability.is_some(), is_kept);
    }
}

#[test]
fn a_session_that_the_gnb_refuses_as_dual_stack_comes_up_with_ipv4() {
    let mut phone = Phone::registered("");
    phone.admit =
        |request| if request.kind == SessionType::Ipv4 { phone::admit(request) } else { Err(Cause::UNSPECIFIED) };
    phone.establish(session_request(SessionType::Ipv4v6, &[]), &[]);
    assert_eq!((phone.session().kind, phone.session().cause), (SessionType::Ipv4, Some(sm::Cause::IPV4_ONLY)));
    assert!(
        phone.world.upf.only().gnb().is_some() && phone.world.in_core(0).unwrap().sessions[0].identity.ipv6.is_none()
    );

    for (admit, attempts) in
        [((|_| Err(Cause::UNSPECIFIED)) as fn(&_) -> _, 2), (|_| Err(Cause::NO_RADIO_RESOURCES), 1)]
    {
        let mut phone = Phone::registered("");
        phone.admit = admit;
        phone.establish(session_request(SessionType::Ipv4v6, &[]), &[]);
        assert_eq!(phone.session_answer().0.name(), "EstablishmentReject");
        assert_eq!((phone.world.sent("SessionSetupRequest"), phone.world.upf.sessions.len()), (attempts, 0));
    }
}

/// For its session, and for one that it does not have.
fn modify_indication(phone: &Phone) -> Vec<u8> {
    let transfer = transfer::ModifyIndication { downlink: tunnel("192.0.2.201"), flows: vec![Qfi(1)], is_split: false };
    let sessions = [1, 5].map(|id| SessionItem { id, transfer: transfer.encode().unwrap() }).into();
    let indication = ngap::SessionModifyIndication { amf: phone.amf, ran: phone.ran, sessions, location: None };
    FurtherMessage::from(indication).encode().unwrap()
}

#[test]
fn a_gnb_moves_its_end_of_a_tunnel() {
    let mut phone = with_session("");
    phone.send_octets(&modify_indication(&phone));

    let [(_, FurtherMessage::SessionModifyConfirm(confirm))] = &phone.world.further[..] else { panic!() };
    assert_eq!((confirm.sessions[0].id, confirm.failed[0].id), (1, 5));
    assert_eq!(
        (phone.world.upf.only().gnb().unwrap().as_str(), phone.world.upf.only().end_markers),
        ("192.0.2.201", 1)
    );
    assert_shown(&tshark(&phone.world), &["PDUSessionResourceModifyConfirmTransfer", "unknown-PDU-session-ID"]);
}

#[test]
fn a_request_for_an_xn_address_reaches_its_gnb_unchanged() {
    let uplink = hex::decode(XN_ADDRESS_REQUEST).unwrap();
    let mut phone = Phone::new("");
    phone.send_octets(&uplink);
    log::assert_has("gNB 001-01/9 is not connected");

    let target = stranger(&mut phone.world, 1);
    phone.world.inject(target, setup("001-01", 9, "1"));
    phone.send_octets(&uplink);
    let [(link, relayed)] = &phone.world.further[..] else { panic!() };
    assert_eq!((*link, &relayed.encode().unwrap()[11..]), (target, &uplink[11..]));
    assert_shown(&tshark(&phone.world), &["DownlinkRANConfigurationTransfer", "xn-TNL-configuration-info"]);
}

#[test]
fn no_damage_to_a_modify_indication_or_a_configuration_transfer_stops_the_core() {
    let mut phone = with_session("");
    for whole in [modify_indication(&phone), hex::decode(XN_ADDRESS_REQUEST).unwrap()] {
        for bit in 0..8 * whole.len() {
            let mut damaged = whole.clone();
            damaged[bit / 8] ^= 1 << (bit % 8);
            phone.world.input(Input::N2(phone.link, &damaged));
            phone.world.input(Input::N2(phone.link, &whole[..bit / 8]));
        }
    }
    phone.world.run(Command::Register { ue: 0 });
    assert!(phone.world.ue(0).registered);
}

/// A short message with one more IE, which no release has.
fn with_unknown_ie(message: impl Into<Message>, criticality: u8) -> Vec<u8> {
    let mut octets = message.into().encode().unwrap();
    octets.extend([0x27, 0x0f, criticality << 6, 1, 0]);
    octets[3] += 5;
    octets[6] += 1;
    octets
}

#[test]
fn an_unknown_ie_is_treated_as_its_criticality_says() {
    for (criticality, answer, is_named) in
        [(0, "NgSetupFailure", true), (1, "NgSetupResponse", false), (2, "NgSetupResponse", true)]
    {
        let mut world = World::new("", &[]);
        let link = stranger(&mut world, 0);
        world.input(Input::N2(link, &with_unknown_ie(setup("001-01", 9, "1"), criticality)));
        assert_eq!(world.down.last().unwrap().1.name(), answer);
        let text = tshark(&world);
        assert_eq!(text.contains("(9999)") && text.contains("typeOfError: not-understood"), is_named);
    }
}

#[test]
fn an_error_indication_names_the_procedure_and_the_ie_that_is_missing() {
    let mut phone = Phone::registered("");
    // An Uplink NAS Transport with nothing but the RAN UE NGAP ID.
    phone.send_octets(&[0, 46, 0x40, 9, 0, 0, 1, 0, 85, 0, 2, 0, 1]);
    let expected = ["procedureCode: id-UplinkNASTransport", "iE-ID: id-NAS-PDU", "typeOfError: missing"];
    assert_shown(&tshark(&phone.world), &expected);

    let before = phone.world.down.len();
    phone.send_octets(&with_unknown_ie(ngap::ErrorIndication { amf: None, ran: None, cause: None }, 0));
    assert_eq!(phone.world.down.len(), before);
}

#[test]
fn each_gnb_of_a_ue_learns_when_it_listens_in_rrc_inactive() {
    let mut world = World::attached("", &[SESSION]);
    world.run(Command::XnHandover { ue: 0, gnb: 1 });
    world.pass(3);
    world.run(Command::N2Handover { ue: 0, gnb: 0, cancel: false });
    world.pass(3);
    let index = |world: &World| format!("decimal value {}]", world.ue(0).tmsi.unwrap() % 1024);
    let told = |world: &World| -> Vec<_> {
        tshark(world).lines().filter(|line| line.contains("indexLength10:")).map(String::from).collect()
    };
    let first = told(&world);
    assert!(first.len() == 3 && first.iter().all(|line| line.ends_with(&index(&world))), "{first:?}");

    // Paging brings a new 5G-GUTI.
    world.run(Command::Idle { ue: 0 });
    world.upf_sends(|upf| upf.data_report());
    assert!(told(&world).last().unwrap().ends_with(&index(&world)));

    assert_eq!(told(&World::attached("amf.rrc_inactive = false", &[SESSION])), [""; 0]);
}

#[test]
fn the_security_policy_of_a_dnn_reaches_each_gnb() {
    let mut world = World::attached(PROTECTED, &[SESSION]);
    world.run(Command::N2Handover { ue: 0, gnb: 1, cancel: false });
    world.pass(3);
    world.run(Command::Idle { ue: 0 });
    world.send_data(0);
    let text = tshark(&world);
    for line in ["integrityProtectionIndication: required", "confidentialityProtectionIndication: preferred"] {
        assert_eq!(text.matches(line).count(), 3, "{line}");
    }
}

#[test]
fn a_security_policy_reaches_the_gnb_of_a_visited_network() {
    let mut core = crate::roaming::abroad_with(
        "",
        "",
        ", security = { integrity = \"preferred\", confidentiality = \"required\" }",
        &[crate::roaming::IN_SLICE],
    );
    core.run(Command::Register { ue: 0 });
    assert_eq!(policy_told(&core).confidentiality, Need::Required);
}

fn policy_told(core: &Cluster) -> ngap::SecurityPolicy {
    let policy = |message: &Message| match message {
        Message::SessionSetupRequest(request) => transfer::SetupRequest::policy(&request.sessions[0].transfer).unwrap(),
        _ => None,
    };
    core.ngap.iter().find_map(policy).unwrap()
}

#[test]
fn a_session_that_cannot_have_its_required_protection_is_refused() {
    let mut phone = Phone::registered(PROTECTED);
    let mut slow = session_request(SessionType::Ipv4, &[]);
    slow[4] = 0;
    phone.establish(slow, &[]);
    assert_eq!(phone.session_answer().0, sm::EstablishmentReject::new(sm::Cause::INTEGRITY_RATE_TOO_LOW).into());

    // Two responses from pycrate, with integrity protection performed and not performed.
    phone.admit = |_| Ok(hex::decode("2003e0c00002c800000001000100").unwrap());
    phone.establish(session_request(SessionType::Ipv4, &[]), &[]);
    assert!(phone.world.upf.only().gnb().is_some());
    phone.admit = |_| Ok(hex::decode("2003e0c00002c800000001000110").unwrap());
    phone.establish(session_request(SessionType::Ipv4, &[]), &[]);
    assert!(phone.world.upf.sessions.is_empty());
    log::assert_has("the gNB leaves out a protection");
}

#[test]
fn the_target_of_an_xn_handover_that_was_told_a_weaker_policy_is_corrected() {
    let mut phone = with_session(PROTECTED);
    let target = stranger(&mut phone.world, 1);
    phone.world.inject(target, setup("001-01", 9, "1"));
    // From pycrate: neither protection is needed.
    let sessions = vec![SessionItem { id: 1, transfer: hex::decode("201fc00002c80000000105090001").unwrap() }];
    let request = ngap::PathSwitchRequest {
        ran: phone.ran,
        source: phone.amf,
        location: location(),
        algorithms: None,
        sessions,
        failed: Vec::new(),
    };
    phone.world.wire.clear();
    phone.world.inject(target, request);
    assert_shown(&tshark(&phone.world), &["PathSwitchRequestAcknowledge", "integrityProtectionIndication: required"]);
    log::assert_has("the source gNB has passed on another policy");
}
