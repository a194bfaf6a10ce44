//! Damaged messages decode or fail, and never panic.

#![allow(clippy::unwrap_used, reason = "helpers of tests")]

use ids5g::{Filter, Gbr, Ports, Protocol, Qfi, Rates, Snssai};
use nas::{FlowChange, Identity, KeySet, Options, RuleChange, mm, sm};
use proptest::prelude::*;
use proptest::test_runner::RngSeed;

fn samples() -> Vec<Vec<u8>> {
    let suci = nas::suci::Suci::conceal("310410123456789".parse().unwrap(), "310-410".parse().unwrap(), None).unwrap();
    let kind = nas::RegistrationType { kind: nas::RegistrationKind::Initial, follow_on: true };
    let registration = mm::RegistrationRequest {
        algorithms: Some(nas::Capabilities::new(0xf0, 0x70)),
        slices: Some(vec![Snssai::new(1, None), Snssai::new(2, Some([0, 0, 9]))]),
        sessions: Some([1, 9].into_iter().collect()),
        ..mm::RegistrationRequest::new(kind, KeySet(None), Identity::Suci(suci))
    };

    let dnn = Some(mm::RequestedDnn("a.b".parse().ok()));
    let transport = mm::UplinkTransport { dnn, ..mm::UplinkTransport::new(nas::PayloadType::SESSION, vec![1]) };
    let complete = mm::SecurityModeComplete { imeisv: nas::Pei::new("3500000012345601"), container: None };
    let filter = Filter {
        protocol: Some(Protocol(6)),
        remote: "2001:db8::/32".parse().ok(),
        remote_ports: Some(Ports(1, 2)),
        local_ports: None,
    };

    let rule =
        RuleChange::Set { id: 0, exists: false, default: false, filters: vec![filter], precedence: 1, qfi: Qfi(0) };
    let gbr = Some(Gbr { guaranteed: Rates::both(64_000), maximum: Rates::both(5_000_000) });
    let flow = FlowChange::Set { qfi: Qfi(0), exists: false, five_qi: 1, gbr };
    let mut options = Options::default();
    options.push(Options::IPCP, &[1, 0, 0, 4]);

    let establishment = sm::EstablishmentRequest { options: Some(options), ..sm::EstablishmentRequest::new([0xff; 2]) };

    let mobility = [mm::Message::from(registration), transport.into(), complete.into()].map(|message| {
        assert_eq!(mm::Message::decode(&message.encode().unwrap()).unwrap(), message);
        message.encode().unwrap()
    });

    let session = [
        sm::Message::from(establishment),
        sm::ModificationRequest { rules: Some(vec![rule]), flows: Some(vec![flow]) }.into(),
    ]
    .map(|message| {
        let octets = message.encode(sm::Header { session: 1, transaction: 1 }).unwrap();
        assert_eq!(sm::Message::decode(&octets).unwrap(), message);
        octets
    });
    [&mobility[..], &session].concat()
}

#[test]
fn a_three_digit_mnc_stands_in_a_suci_as_ts_24_501_has_it() {
    assert_eq!(samples()[0][6..10], [0x01, 0x13, 0x00, 0x14]);
}

proptest! {
    #![proptest_config(ProptestConfig { cases: 4000, rng_seed: RngSeed::Fixed(6), failure_persistence: None, ..Default::default() })]

    #[test]
    fn what_still_decodes_after_damage_can_be_used(mut octets in prop::sample::select(samples()), damage: Vec<(prop::sample::Index, u8)>) {
for (index, octet) in damage.iter().take(3) { *index.get_mut(&mut octets) = *octet; }
        if let Ok(mm::Message::RegistrationRequest(mm::RegistrationRequest { identity: Identity::Suci(suci), .. })) = mm::Message::decode(&octets) {
            prop_assert!(suci.reveal(&[]).is_err() || suci.home().is_some());
        }
        prop_assert!(sm::Message::decode(&octets).is_err() || sm::Header::decode(&octets).is_some());
    }
}
