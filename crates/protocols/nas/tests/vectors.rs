//! The cryptography against published test data.

#![allow(clippy::unwrap_used, reason = "helpers of tests")]

use nas::Selected;
use nas::aka::{self, Credentials, Secret};
use nas::security::{Context, Pdu, Protection, Side};
use nas::suci::{PrivateKey, Profile, Suci};
use oxirush_security::nas_5gs::{KNasEnc, KNasInt};
use oxirush_security::{Bearer, nea_cipher_bits, nia_mac_bits};

fn secret<const N: usize>(text: &str) -> Secret<N> {
    Secret::from_hex(text).unwrap()
}

/// TS 35.208 4.3.1, test set 1.
fn set_1() -> (Credentials, aka::Vector) {
    let credentials =
        Credentials::from_op(secret("465b5ce8b199b49faa5f0a2ee238a6bc"), secret("cdc202d5123e20f62b6d676ac72cb318"));
    let rand = secret("23553cbe9637a89d218ae64dae47bf35").0;
    (credentials, credentials.vector(rand, 0xff9b_b4d0_b607, 0xb9b9, "001-01".parse().unwrap()))
}

#[test]
fn milenage_gives_the_values_of_ts_35_208() {
    let (credentials, vector) = set_1();
    assert_eq!(credentials.opc, secret("cd63cb71954a9f4e48a5994e37a02baf"));
    // SQN xor AK, AMF and f1.
    assert_eq!(vector.autn, secret("55f328b43577 b9b9 4a9ffac354dfafb3").0);
    let auts = credentials.auts(&vector.rand, 0xff9b_b4d0_b607);
    // SQN xor f5*.
    assert_eq!(auts[..6], (0xff9b_b4d0_b607_u64 ^ 0x451e_8bec_a43b).to_be_bytes()[2..]);
    assert_eq!(credentials.verify_auts(&vector.rand, &auts), Some(0xff9b_b4d0_b607));
    assert_eq!(credentials.verify_auts(&[0; 16], &auts), None);
}

/// TS 33.501 publishes no data for annex A. These were computed from test set 1 with Python's HMAC and OpenSSL.
#[test]
fn the_key_hierarchy_and_a_protected_message_match_an_independent_computation() {
    let (_, vector) = set_1();
    assert_eq!(vector.expected, secret("f236a7417272bfb2d66d4d670733b527"));
    assert_eq!(aka::hash_response(&vector.rand, &vector.expected.0), secret("20a71900b01776bfd773e8c15a825446"));
    let kseaf = aka::kseaf(&vector.kausf, "001-01".parse().unwrap());
    let kamf = aka::kamf(&kseaf, "001010000000001".parse().unwrap(), &aka::ABBA).unwrap();
    assert_eq!(kamf, secret("daae216bc3dc9c6e0db9e56d2b744ea247d67eed51fdf2411847d056ec45a666"));
    let mut ue = Context::new(&kamf, 0, Selected { ciphering: 2, integrity: 2 }, Side::Ue).unwrap();
    assert_eq!(hex::encode(ue.protect(&[0x7e, 0, 0x43], Protection::Full).unwrap()), "7e02b47a74590073befa");
    assert_eq!(ue.kgnb(), secret("d5b4598dcce4a0ce1232001e8ebe0d4d312226c08928239324639f0865d7ea9d"));
    assert_eq!(ue.next_hop(&ue.kgnb()), secret("eb2ee43f2f9278c7b9076cf011cfadff447065db65a1f5d52ecf433eab9a7dd6"));
}

#[test]
fn both_suci_profiles_reveal_the_imsi_of_ts_33_501_annex_c_4() {
    let a = "b2e92f836055a255837debf850b528997ce0201cb82adfe4be1f587d07d8457d cb02352410 cddd9e730ef3fa87";
    let b = "039aab8376597021e855679a9778ea0b67396e68c66df32c0f41e9acca2da9b9d1 46a33fc271 6ac7dae96aa30a4d";
    let keys = [
        PrivateKey::new(1, Profile::A, &secret("c53c22208b61860b06c62e5406a7b330c2b577aa5558981510d128247d38bd1d"))
            .unwrap(),
        PrivateKey::new(1, Profile::B, &secret("f1ab1074477ebcc7f554ea1c5fc368b1616730155e0041ac447d6301975fecda"))
            .unwrap(),
    ];

    for (scheme, output) in [(1, a), (2, b)] {
        let mut suci = Suci(
            [vec![0x01, 0x72, 0x24, 0x10, 0xf0, 0xff, scheme, 1], hex::decode(output.replace(' ', "")).unwrap()]
                .concat(),
        );
        assert_eq!(suci.home().unwrap().to_string(), "274-012");
        assert_eq!(suci.reveal(&keys).unwrap().to_string(), "274012001002086");
        *suci.0.last_mut().unwrap() ^= 1;
        assert!(suci.reveal(&keys).is_err());
    }
}

/// TS 33.401 annex C for algorithms 1 and 2, and the 128-EEA3 and 128-EIA3 test data for 3.
#[test]
fn the_ciphering_algorithms_give_the_published_ciphertexts() {
    let key = "d3c5d592327fb11c4035c6680af8c6d1";
    let plain = "981ba6824c1bfb1ab485472029b71d808ce33e2cc3c0b5fc1f3de8a6dc66b1f0";
    let zuc = ("173d14ba5003731d7a60049470f00a29", "6cf65340735552ab0c9752fa6f9025fe0bd675d9005875b200");
    for (number, (key, plain), count, bearer, direction, bits, expected) in [
        (
            1,
            (key, plain),
            0x398a_59b4,
            0x15,
            1,
            253,
            "5d5bfe75eb04f68ce0a12377ea00b37d47c6a0ba06309155086a859c4341b378",
        ),
        (
            2,
            (key, plain),
            0x398a_59b4,
            0x15,
            1,
            253,
            "e9fed8a63d155304d71df20bf3e82214b20ed7dad2f233dc3c22d7bdeeed8e78",
        ),
        (3, zuc, 0x6603_5492, 0x0f, 0, 193, "a6c85fc66afb8533aafc2518dfe784940ee1e4b030238cc800"),
    ] {
        let mut data = hex::decode(plain).unwrap();
        let bearer = Bearer::new(bearer).unwrap();
        nea_cipher_bits(
            &KNasEnc::new(&secret(key).0),
            count,
            bearer,
            direction.try_into().unwrap(),
            &mut data,
            bits,
            number.try_into().unwrap(),
        )
        .unwrap();
        assert_eq!(hex::encode(data), expected, "NEA{number}");
    }
}

#[test]
fn the_integrity_algorithms_give_the_published_macs() {
    for (number, key, count, bearer, direction, bits, message, expected) in [
        (1, "2bd6459f82c5b300952c49104881ff48", 0x38a6_f056, 0x1f, 0, 88, "3332346263393861373479", 0x731f_1165),
        (2, "d3c5d592327fb11c4035c6680af8c6d1", 0x398a_59b4, 0x1a, 1, 64, "484583d5afe082ae", 0xb937_87e6),
        (3, "47054125561eb2dda94059da05097850", 0x561e_b2dd, 0x14, 0, 90, "000000000000000000000000", 0x6719_a088),
    ] {
        let message = hex::decode(message).unwrap();
        let bearer = Bearer::new(bearer).unwrap();
        let mac = nia_mac_bits(
            &KNasInt::new(&secret(key).0),
            count,
            bearer,
            direction.try_into().unwrap(),
            &message,
            bits,
            number.try_into().unwrap(),
        );
        assert_eq!(mac.unwrap(), expected, "NIA{number}");
    }
}

#[test]
fn a_message_opens_once_in_order_and_across_the_wrap_of_its_sequence_number() {
    let context = |side| Context::new(&Secret([7; 32]), 0, Selected { ciphering: 1, integrity: 3 }, side).unwrap();
    let mut ue = context(Side::Ue);
    let mut network = context(Side::Network);
    let open = |context: &mut Context, octets: &[u8]| match Pdu::parse(octets) {
        Some(Pdu::Protected(protected)) => context.open(&protected),
        _ => None,
    };
    for _ in 0..300 {
        let [lost, sent] = [(); 2].map(|()| ue.protect(&[0x7e, 0, 0x43], Protection::Full).unwrap());
        assert_eq!(open(&mut context(Side::Ue), &sent), None);
        assert_eq!(open(&mut network, &sent), Some(vec![0x7e, 0, 0x43]));
        assert_eq!((open(&mut network, &sent), open(&mut network, &lost)), (None, None));
    }
    assert!(Context::new(&Secret([7; 32]), 0, Selected { ciphering: 0, integrity: 0 }, Side::Network).is_none());
}
