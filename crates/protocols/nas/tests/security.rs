//! The security context at the ends of its counts, and what it gives to another AMF.

#![allow(clippy::unwrap_used, reason = "helpers of tests")]

use nas::Selected;
use nas::aka::Secret;
use nas::security::{Context, Keys, Pdu, Protection, Side};
use oxirush_security::nas_5gs::{KAmf, derive_knas_int};

const COUNTS: u32 = 1 << 24;
const KAMF: Secret<32> = Secret([7; 32]);
const SELECTED: Selected = Selected { ciphering: 2, integrity: 2 };
const COMPLETE: [u8; 3] = [0x7e, 0, 0x43];

fn network(next_downlink: u32, next_uplink: u32) -> Context {
    Context::restore(&Keys { kamf: KAMF, key_set: 3, selected: SELECTED, next_downlink, next_uplink }).unwrap()
}

fn ue() -> Context {
    Context::new(&KAMF, 3, SELECTED, Side::Ue).unwrap()
}

fn open(context: &mut Context, octets: &[u8]) -> Option<Vec<u8>> {
    match Pdu::parse(octets)? {
        Pdu::Protected(protected) => context.open(&protected),
        Pdu::Plain(_) => None,
    }
}

#[test]
fn each_header_type_is_read_back_and_only_two_are_ciphered() {
    for (protection, is_ciphered) in [
        (Protection::Integrity, false),
        (Protection::Full, true),
        (Protection::NewIntegrity, false),
        (Protection::NewFull, true),
    ] {
        let sent = ue().protect(&COMPLETE, protection).unwrap();
        let pdu = Pdu::parse(&sent).unwrap();
        assert!(matches!(pdu, Pdu::Protected(protected) if protected.protection == protection));
        assert_eq!(pdu.body() != COMPLETE, is_ciphered);
        assert_eq!(open(&mut network(0, 0), &sent).unwrap(), COMPLETE);
    }
    assert!(matches!(Pdu::parse(&COMPLETE), Some(Pdu::Plain(octets)) if octets == COMPLETE));
}

#[test]
fn a_protected_pdu_needs_a_known_header_type_and_a_whole_message() {
    let mut sent = ue().protect(&COMPLETE, Protection::Full).unwrap();
    assert!((0..sent.len()).all(|end| Pdu::parse(&sent[..end]).is_none()));
    sent[1] = 5;
    assert!(Pdu::parse(&sent).is_none());
}

#[test]
fn null_integrity_makes_no_context() {
    assert!(Context::new(&KAMF, 0, Selected { ciphering: 2, integrity: 0 }, Side::Network).is_none());
}

#[test]
fn another_amf_goes_on_with_the_same_keys_and_counts() {
    let mut first = network(5, 9);
    first.skip(16);
    let keys = first.keys();
    assert_eq!((keys.kamf, keys.key_set, keys.next_downlink, keys.next_uplink), (KAMF, 3, 21, 9));

    let sent = Context::restore(&keys).unwrap().protect(&COMPLETE, Protection::Full).unwrap();
    assert_eq!((sent[6], open(&mut ue(), &sent).unwrap()), (21, COMPLETE.to_vec()));
}

#[test]
fn no_count_is_used_twice_under_one_key() {
    let mut sender = network(COUNTS - 1, 0);
    assert!(sender.protect(&COMPLETE, Protection::Full).is_some());
    assert!(sender.protect(&COMPLETE, Protection::Full).is_none());

    let mut last = ue();
    last.skip(COUNTS - 1);
    let sent = last.protect(&COMPLETE, Protection::Full).unwrap();
    let mut receiver = network(0, COUNTS - 1);
    assert!(open(&mut receiver, &sent).is_some());

    // A message under the first count that has more than 24 bits, with the MAC that NIA2 gives it.

    let algorithm = 2.try_into().unwrap();
    let key = derive_knas_int(&KAmf::new(&KAMF.0), algorithm);
    let signed = [&[0][..], &COMPLETE].concat();
    let bearer = oxirush_security::Bearer::new(1).unwrap();
    let mac = oxirush_security::nia_mac(&key, COUNTS, bearer, oxirush_security::Direction::Uplink, &signed, algorithm);
    assert_eq!(open(&mut receiver, &[&[0x7e, 1][..], &mac.to_be_bytes(), &signed].concat()), None);
}

#[test]
fn a_context_is_worn_when_fewer_than_65536_counts_remain() {
    let edge = COUNTS - 65_536;
    assert!(!network(edge, edge).is_worn());
    assert!(network(edge + 1, 0).is_worn() && network(0, edge + 1).is_worn());
}

#[test]
fn a_container_opens_under_the_count_of_its_message() {
    let mut ue = ue();
    ue.skip(40);
    let sealed = ue.seal_container(COMPLETE.to_vec());
    let mut network = network(0, 0);
    open(&mut network, &ue.protect(&COMPLETE, Protection::Integrity).unwrap()).unwrap();

    assert_ne!(sealed, COMPLETE);
    assert_eq!(network.open_container(sealed), COMPLETE);
    assert_eq!(network.kgnb(), ue.kgnb());
}

/// The values are HMAC-SHA-256 over the strings of TS 33.501 A.9 and A.10, computed with Python's `hmac`.
#[test]
fn the_keys_for_a_gnb_depend_on_the_whole_uplink_count() {
    let context = network(0, 0x01_0204);
    let kgnb = context.kgnb();
    assert_eq!(hex::encode(kgnb.0), "e4d123ca0b058507f214f565eb3489b7471c21a7516611207ca63d023b5c5815");
    assert_eq!(
        hex::encode(context.next_hop(&kgnb).0),
        "36ec776dd3d2b1828f49721a11daa98f1e2d8a921b6ccf642667f14201098c35"
    );
}
