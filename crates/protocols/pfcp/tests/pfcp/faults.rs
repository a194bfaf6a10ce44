//! What broken messages are answered with.

use pfcp::*;

use crate::wire::*;

fn rejection(bytes: &[u8]) -> Option<Body> {
    let frame = Frame::parse(bytes).unwrap();
    frame.rejection(frame.decode().unwrap_err(), &NodeId::default(), Timestamp(5))
}

fn refusal(bytes: &[u8]) -> (u8, Option<u16>) {
    match rejection(bytes) {
        Some(Body::SessionEstablishmentResponse(response)) => (response.cause.into(), response.offending_ie),
        other => panic!("not an establishment response: {other:?}"),
    }
}

#[test]
fn a_missing_mandatory_ie_is_named_at_any_depth() {
    assert_eq!(refusal(&session_message(50, &[node_id(), pdr(&[]), far(&[])])), (66, Some(57)));
    assert_eq!(refusal(&establishment(&[far(&[])])), (66, Some(1)));
    assert_eq!(refusal(&establishment(&[pdr(&[])])), (66, Some(3)));
    let no_source = group(1, &[ie(56, &[0, 1]), group(2, &[ie(124, &[1])])]);
    assert_eq!(refusal(&establishment(&[no_source, far(&[])])), (66, Some(20)));
}

#[test]
fn an_ie_too_short_for_its_fields_is_an_invalid_length() {
    assert_eq!(refusal(&establishment(&[pdr(&[ie(21, &hex("01 00000001 c000"))]), far(&[])])), (68, Some(21)));
    assert_eq!(refusal(&establishment(&[pdr(&[ie(23, &hex("01 00 0009 6162"))]), far(&[])])), (68, Some(23)));
}

#[test]
fn an_ie_that_overruns_its_container_is_an_invalid_length() {
    assert_eq!(refusal(&establishment(&[pdr(&[hex("007c 0009 01")]), far(&[])])), (68, Some(124)));
    assert_eq!(refusal(&establishment(&[pdr(&[hex("007c")]), far(&[])])), (68, Some(2)));
    assert_eq!(refusal(&establishment(&[pdr(&[]), far(&[]), vec![0]])), (68, None));
}

#[test]
fn a_meaningless_or_empty_mandatory_ie_is_incorrect() {
    for bad in [ie(60, &hex("07 c0000201")), ie(60, &[])] {
        assert_eq!(refusal(&session_message(50, &[bad, f_seid(), pdr(&[]), far(&[])])), (69, Some(60)));
    }
}

#[test]
fn a_header_length_that_disagrees_with_the_datagram_is_an_invalid_length() {
    let good = establishment(&[pdr(&[]), far(&[])]);
    assert_eq!(refusal(&good[..good.len() - 1]), (68, None));
    assert_eq!(refusal(&[good, ie(999, &[])].concat()), (68, None));
}

#[test]
fn a_broken_establishment_still_gives_its_header_and_f_seid() {
    let bytes = establishment(&[hex("0001 ffff 00")]);
    let frame = Frame::parse(&bytes).unwrap();
    assert_eq!(frame.decode(), Err(DecodeError::IeLength(1)));
    assert_eq!((frame.header.seid, frame.header.sequence), (Seid(9), 0x01_0203));
    assert_eq!(frame.f_seid().unwrap().seid, Seid(0x77));
}

#[test]
fn another_version_is_told_so_unless_it_is_telling_us() {
    let mut answer = Vec::new();
    rejection(&hex("4001 0004 00000700")).unwrap().encode_message(Seid(0), 7, &mut answer).unwrap();
    assert_eq!(answer, hex("200b 0004 00000700"));
    assert_eq!(rejection(&hex("400b 0004 00000700")), None);
}

#[test]
fn unknown_messages_broken_responses_and_scraps_get_no_answer() {
    assert_eq!(rejection(&hex("2063 0004 00000100")), None);
    assert_eq!(rejection(&session_message(57, &[])), None);
    assert_eq!(frames(&hex("2132 000c 0000")).count(), 0);
}

#[test]
fn every_request_has_a_response_that_carries_the_cause() {
    let requests: Vec<_> = (0..=255).map(MessageType::from).filter(|kind| kind.is_request()).collect();
    assert_eq!(requests.len(), 11);
    for request in requests {
        let body = Body::response_to(request, Cause::Rejected, None, &NodeId::default(), Timestamp(1)).unwrap();
        assert_eq!(Some(body.message_type()), request.response());
        assert_eq!(body.cause(), (request != MessageType::HeartbeatRequest).then_some(Cause::Rejected));
    }
}

#[test]
fn a_message_too_long_for_its_length_field_leaves_the_buffer_as_it_was() {
    let mut out = vec![1, 2];
    let request = new!(SessionModificationRequest { remove_pdrs: vec![RemovePdr::default(); 7000] });
    assert_eq!(request.encode_message(Seid(1), 1, &mut out), Err(TooLong));
    assert_eq!(new!(Pdi { qfis: vec![Qfi(1); 14_000] }).encode(&mut out), Err(TooLong));
    assert_eq!(out, [1, 2]);
}

#[test]
fn a_name_is_shown_with_its_control_characters_escaped() {
    assert_eq!(NodeId::Fqdn("smf\x1b[2J\n".into()).to_string(), r"smf\u{1b}[2J\n");
}
