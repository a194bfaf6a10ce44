//! The forms in which real SMFs send things, and golden bytes for the forms that they accept.

use std::time::Duration;

use pfcp::*;

use crate::wire::*;

fn value<T: Value>(text: &str) -> T {
    T::decode_value(&hex(text)).unwrap()
}

fn octets(value: &impl Value) -> Vec<u8> {
    let mut out = Vec::new();
    value.encode_value(&mut out);
    out
}

fn established(rules: &[Vec<u8>]) -> SessionEstablishmentRequest {
    match Message::decode(&establishment(rules)).unwrap().body {
        Body::SessionEstablishmentRequest(request) => request,
        other => panic!("{other:?}"),
    }
}

fn pdi(members: &[Vec<u8>]) -> Pdi {
    established(&[pdr(members), far(&[])]).create_pdrs.remove(0).pdi
}

#[test]
fn a_small_establishment_has_these_exact_bytes() {
    let address = "192.0.2.1".parse().unwrap();
    let request = new!(SessionEstablishmentRequest {
        node_id: NodeId::Ip(address),
        cp_f_seid: FSeid::new(Seid(0x77), address),
        create_pdrs: vec![new!(CreatePdr { pdr_id: PdrId(1), far_id: Some(FarId(2)) })],
        create_fars: vec![new!(CreateFar { far_id: FarId(2), apply_action: ApplyAction::BUFF | ApplyAction::NOCP })],
    });
    let message = Message { seid: Seid(0), sequence: 0x0a_0b0c, body: request.into() };
    let golden =
        hex("2132 0053 0000000000000000 0a0b0c00  003c 0005 00c0000201  0039 000d 02 0000000000000077 c0000201
        0001 0017 0038 0002 0001  0002 0005 0014 0001 00  006c 0004 00000002
        0003 000e 006c 0004 00000002  002c 0002 0c00");
    assert_eq!(message.to_bytes().unwrap(), golden);
    assert_eq!(Message::decode(&golden).unwrap(), message);
}

#[test]
fn each_smfs_way_of_asking_for_an_f_teid_is_read() {
    assert_eq!(value::<FTeid>("0f 05"), FTeid::Choose { ipv4: true, ipv6: true, id: Some(5) }, "Open5GS");
    assert_eq!(value::<FTeid>("0d 2a"), FTeid::Choose { ipv4: true, ipv6: false, id: Some(42) }, "OAI");
    assert_eq!(value::<FTeid>("04"), FTeid::Choose { ipv4: false, ipv6: false, id: None }, "SD-Core");
    assert_eq!(value::<FTeid>("01 00000001 c0000209"), FTeid::new(Teid(1), "192.0.2.9".parse().unwrap()), "free5GC");
}

#[test]
fn a_network_instance_is_the_same_as_labels_or_as_text() {
    let read = |bytes: &[u8]| pdi(&[ie(22, bytes)]).network_instance.map(|name| name.0);
    for form in [&b"\x03ims\x03org"[..], b"\x03ims\x03org\0", b"ims.org", b"ims.org\0", b"\x07ims.org"] {
        assert_eq!(read(form).as_deref(), Some("ims.org"), "{form:?}");
    }
    assert_eq!(read(b"5g").as_deref(), Some("5g"));
    assert_eq!(read(b"\0").as_deref(), Some(""), "free5GC's lone zero");
    assert_eq!(read(b""), None, "SD-Core's empty one");
    assert_eq!(octets(&DomainName::from("ims.org")), b"\x03ims\x03org");
}

#[test]
fn flag_ies_are_read_at_any_length() {
    for form in ["0c", "0c 00", "0c e0 ff"] {
        assert_eq!(value::<ApplyAction>(form), ApplyAction::BUFF | ApplyAction::NOCP);
    }
    assert_eq!(value::<ReportingTriggers>("01 01"), ReportingTriggers::PERIO | ReportingTriggers::VOLQU);
    assert_eq!(value::<UpFunctionFeatures>("10 00 00 00 00 00 ff ff ff"), UpFunctionFeatures::FTUP);
}

#[test]
fn up_function_features_take_four_or_six_octets_as_oai_demands() {
    assert_eq!(octets(&UpFunctionFeatures::FTUP), hex("10 00 00 00"));
    assert_eq!(octets(&UpFunctionFeatures::ETHAR), hex("00 00 00 00 20 00"));
    assert_eq!(octets(&UpFunctionFeatures::from_bits_retain(u64::MAX)).len(), 6);
}

#[test]
fn outer_header_removal_and_precedence_may_be_zero_or_absent() {
    assert_eq!(value::<OuterHeaderRemoval>("06"), RemovedHeader::GtpuUdpIp.into());
    let bare = CreatePdr::decode(&pdr(&[])).unwrap();
    assert_eq!((bare.precedence, bare.outer_header_removal), (None, None));
    let zeros = group(1, &[ie(56, &[0, 1]), ie(29, &[0; 4]), group(2, &[ie(20, &[0])]), ie(95, &[0])]);
    let zeros = CreatePdr::decode(&zeros).unwrap();
    assert_eq!((zeros.precedence, zeros.outer_header_removal), (Some(0), Some(RemovedHeader::GtpuUdpIpv4.into())));
}

#[test]
fn a_first_downlink_far_may_lack_parameters_or_a_tunnel() {
    let buffering = CreateFar::decode(&group(3, &[ie(108, &[0, 0, 0, 1]), ie(44, &[0x0c, 0])])).unwrap();
    assert_eq!(buffering.forwarding_parameters, None);
    let early = CreateFar::decode(&far(&[group(4, &[ie(42, &[2])])])).unwrap().forwarding_parameters.unwrap();
    assert_eq!((early.destination_interface, early.outer_header_creation), (DestinationInterface::N6Lan, None));
}

#[test]
fn a_request_to_choose_a_ue_address_is_read_with_or_without_a_placeholder() {
    for form in ["10", "12", "12 00000000"] {
        assert_eq!(value::<UeIpAddress>(form), new!(UeIpAddress { choose_ipv4: true }), "{form}");
    }
    assert_eq!(value::<UeIpAddress>("02 0a000001"), UeIpAddress::new("10.0.0.1".parse().unwrap(), false));
}

#[test]
fn an_ipv6_prefix_length_comes_from_either_field() {
    let length = |flags: &str, tail: &str| {
        value::<UeIpAddress>(&format!("{flags} 20010db8000000000000000000000000 {tail}")).ipv6_prefix_length()
    };
    assert_eq!([length("01", ""), length("09", "08"), length("41", "80")], [Some(64), Some(56), Some(128)]);
    assert_eq!([length("09", "41"), length("41", "81")], [None, None]);
}

#[test]
fn an_sdf_filter_may_be_only_an_id() {
    assert_eq!(value::<SdfFilter>("10 00 00000007"), new!(SdfFilter { id: Some(7) }));
}

#[test]
fn an_updated_pdi_may_leave_out_the_f_teid_and_qfi() {
    let update = UpdatePdr::decode(&group(9, &[ie(56, &[0, 1]), group(2, &[ie(20, &[0])])])).unwrap();
    assert_eq!(update.pdi, Some(Pdi::default()));
}

#[test]
fn large_rule_ids_and_requests_larger_than_a_frame_are_read() {
    let fars = (0..200u32).map(|n| group(3, &[ie(108, &(0xffff_0000 + n).to_be_bytes()), ie(44, &[2])]));
    let request = established(&[pdr(&[]), fars.flatten().collect()]);
    assert_eq!(request.create_fars.last().unwrap().far_id, FarId(0xffff_00c7));
}

#[test]
fn spare_bits_and_octets_of_later_releases_are_ignored() {
    let read = pdi(&[ie(124, &[0xc9, 0xff]), ie(160, &[0xcb]), ie(21, &hex("f4 ffff"))]);
    assert_eq!((read.qfis, read.interface_type), (vec![Qfi(9)], Some(InterfaceType::N3)));
    assert_eq!(value::<SourceInterface>("f1"), SourceInterface::Core);
    assert_eq!(value::<GateStatus>("f8"), GateStatus { uplink_closed: true, downlink_closed: false });
    let heartbeat = Message::decode(&hex("3801 000c 000001ff 0060 0004 00000005")).unwrap();
    assert_eq!(heartbeat.body, new!(HeartbeatRequest { recovery_time_stamp: Timestamp(5) }).into());
}

#[test]
fn only_the_first_of_a_repeated_single_ie_counts() {
    assert_eq!(pdi(&[ie(20, &[1])]).source_interface, SourceInterface::Access);
}

#[test]
fn unknown_and_vendor_ies_are_passed_over_but_can_be_found_at_any_depth() {
    let redirect = group(4, &[ie(42, &[1]), ie(38, b"\x02\0\x01x"), ie(98, &[])]);
    let request = established(&[ie(0x8001, &hex("48f9 01")), pdr(&[ie(999, &[1])]), far(&[redirect])]);
    assert_eq!(request.skipped.unknown_types().collect::<Vec<_>>(), [0x8001]);
    assert_eq!(request.find_unknown(&|found| found == ie_type::REDIRECT_INFORMATION), Some(38));
    assert_eq!(request.find_unknown(&|found| found == ie_type::HEADER_ENRICHMENT), None, "null asks for nothing");
}

#[test]
fn a_null_length_ie_is_no_value_but_is_remembered_as_a_removal() {
    let bytes = group(9, &[ie(56, &[0, 1]), ie(81, &[]), ie(2, &[])]);
    let update = UpdatePdr::decode(&bytes).unwrap();
    assert!(update.urr_ids.is_empty() && update.pdi.is_none());
    assert!(update.skipped.is_null(ie_type::URR_ID) && !update.skipped.is_null(ie_type::QER_ID));
    let mut again = Vec::new();
    update.encode(&mut again).unwrap();
    assert_eq!(again, bytes);
}

#[test]
fn bundled_messages_are_split_and_keep_their_priority() {
    let mut first = session_message(54, &[]);
    (first[0], first[15]) = (0x27, 0x50);
    let datagram = [first, session_message(52, &[ie(49, &[4])])].concat();
    let seen: Vec<_> = frames(&datagram).map(|f| (f.decode().unwrap().message_type(), f.header.priority)).collect();
    assert_eq!(seen, [(MessageType::SessionDeletionRequest, Some(5)), (MessageType::SessionModificationRequest, None)]);
}

#[test]
fn rules_are_picked_by_type_from_a_stored_run() {
    let run = [pdr(&[]), far(&[]), pdr(&[ie(124, &[3])])].concat();
    let qfis: Vec<_> = CreatePdr::decode_all(&run).map(|pdr| pdr.unwrap().pdi.qfis).collect();
    assert_eq!(qfis, [vec![], vec![Qfi(3)]]);
    assert_eq!(CreateQer::decode(&run), Err(DecodeError::MissingIe(7)));
}

#[test]
fn timers_round_up_and_time_stamps_pass_2036() {
    let seconds = |asked| Timer::at_least(Duration::from_secs(asked)).duration().map(|got| got.as_secs());
    assert_eq!([0, 3, 62, 63, 1861].map(seconds), [0, 4, 62, 120, 2400].map(Some));
    assert_eq!(seconds(32 * 36_000), None);
    assert_eq!(value::<Timer>("a2").duration(), Some(Duration::from_secs(120)));
    assert_eq!(Timestamp::from_unix(2_085_978_497), Timestamp(1));
    assert_eq!(Timestamp(1).to_unix(), 2_085_978_497);
}

/// Wireshark 4.0 shows the APRC flag but not the fields that follow it.
#[test]
fn additional_packet_rates_follow_the_ordinary_ones() {
    let limit = |unit, packets| Some(PacketLimit { unit, packets });
    let rate = PacketRate {
        uplink: limit(TimeUnit::Minute, 1),
        downlink: limit(TimeUnit::SixMinutes, 2),
        additional_uplink: limit(TimeUnit::Hour, 3),
        additional_downlink: limit(TimeUnit::Day, 4),
    };
    assert_eq!(octets(&rate), hex("07 000001 010002 020003 030004"));
}

#[test]
fn a_null_length_ie_beside_a_value_of_its_type_reads_the_same_in_either_order() {
    let (id, null, value) = (ie(56, &[0, 1]), ie(108, &[]), ie(108, &[0, 0, 0, 2]));
    let null_first = UpdatePdr::decode(&group(9, &[id.clone(), null.clone(), value.clone()])).unwrap();
    assert_eq!(null_first.far_id, Some(FarId(2)));
    assert_eq!(UpdatePdr::decode(&group(9, &[id, value, null])), Ok(null_first));
}
