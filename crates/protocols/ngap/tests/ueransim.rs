//! An NG Setup Request recorded from UERANSIM 3.3.0, whose PLMN has a three-digit MNC.

use ngap::Message;

const REQUEST: &str = "00150042000004001b0009001340015000000001005240180a80554552414e53494d2d676e622d3331302d3431302d310066\
    000d000000000100134001000000080015400140";

#[test]
fn another_implementations_request_is_read_and_written_back_octet_for_octet() {
    let octets = hex::decode(REQUEST).unwrap();
    let message = Message::decode(&octets).unwrap();
    let Message::NgSetupRequest(request) = &message else { panic!("another message") };
    assert_eq!((request.node.to_string(), request.areas[0].tai.plmn), ("310-410/1".into(), request.node.plmn));
    assert_eq!(message.encode().unwrap(), octets);
}

#[test]
fn octets_after_a_message_are_ignored_and_a_cut_message_is_refused() {
    let octets = hex::decode(REQUEST).unwrap();
    assert!(Message::decode(&[&octets[..], &[0xff; 100]].concat()).is_ok());
    assert!((0..octets.len()).all(|length| Message::decode(&octets[..length]).is_err()));
}
