//! Sessions as OAI's SMF builds them, and what it can read.

use crate::harness::*;

#[test]
fn oai_session_starts_with_uplink_alone_and_has_no_qer() {
    let bed = Bed::new();
    let features = Smf::new(&bed.net, SMF2, 8805).associate().get(ie::UP_FUNCTION_FEATURES);
    assert!([4, 6].contains(&features.body.len()), "OAI cannot read {features:?}");
    let uplink = pdr(1, 0, uplink_pdi(UE).with(Ie::u8(ie::QFI, DEFAULT_QFI)), 1).without(ie::OUTER_HEADER_REMOVAL);
    let session = bed.smf.establish(Rules::new(UE, [uplink, one_octet(forward(1, CORE, []))]));
    bed.assert_uplink(session.teid(), &UE.up(b"up"));
    let downlink = [pdr(2, 0, downlink_pdi(UE), 2), one_octet(forward(2, ACCESS, [tunnel(UE.down_teid(), GNB)]))];
    bed.smf.modify(&session, downlink);
    assert_eq!(bed.assert_downlink(&UE.down(b"down")).qfi(), Some(DEFAULT_QFI), "srsRAN needs the container");
}

/// The IEs that its decoder has and a UPF may send. Any other makes it drop the message.
const KNOWN: [u16; 22] = [8, 19, 21, 39, 40, 43, 56, 57, 60, 63, 66, 67, 69, 70, 75, 76, 79, 80, 81, 83, 96, 104];
const GROUPED: [u16; 4] = [ie::CREATED_PDR, ie::USAGE_IN_DELETION, ie::USAGE_IN_REPORT, ie::DOWNLINK_DATA_REPORT];

#[track_caller]
fn assert_readable(message: &Message) {
    let members = GROUPED.iter().flat_map(|&kind| message.all(kind)).flat_map(|group| group.children());
    assert!(members.chain(message.children()).all(|ie| KNOWN.contains(&ie.kind)), "{message:?}");
    assert!(message.usage().len() <= 1, "it keeps only the last Usage Report of {message:?}");
}

/// A session with both directions, and URR 1 on uplink.
fn oai(bed: &Bed, downlink_urr: u32) -> Session {
    let uplink = pdi(ACCESS, [choose(42), from_ue(UE.address()), Ie::u8(ie::QFI, DEFAULT_QFI)]);
    let session =
        bed.smf.establish(Rules::new(UE, [pdr(1, 0, uplink, 1), one_octet(forward(1, CORE, []))]).linked(urr(1, 0)));
    let downlink = pdr(2, 0, downlink_pdi(UE), 2).with(urr_id(downlink_urr));
    bed.smf.modify(&session, [downlink, one_octet(forward(2, ACCESS, [tunnel(UE.down_teid(), GNB)]))]);
    session
}

#[test]
fn urr_0_on_downlink_stands_for_the_uplinks() {
    let bed = Bed::new();
    let session = oai(&bed, 0);
    assert_eq!(bed.agent.dialect().as_deref(), Some("oai"));
    bed.assert_works(&session);
    assert_eq!(total_bytes(&bed.smf.delete(&session)), (30, 32));
}

#[test]
fn it_can_read_all_that_it_gets_through_a_refusal_paging_a_release_and_a_deletion() {
    let bed = Bed::new();
    let session = oai(&bed, 1);
    bed.assert_works(&session);
    let refusal = bed.smf.try_modify(&session, [pdr(3, 0, downlink_pdi(UE), 9)]);
    assert_eq!(refusal.cause(), RULE_FAILURE);

    let body = [&[16][..], &UE.down_teid().to_be_bytes(), &[133, 0, 4], &octets(GNB)].concat();
    bed.gnb.send(&Gtpu::signal(ERROR_INDICATION, 0, &body));
    bed.smf.modify(&session, [update(one_octet(far(2, BUFFER | NOTIFY))), urr(2, 0)]);
    bed.dn.send(&UE.down(b"wake"));
    assert_eq!(bed.smf.next(SESSION_REPORT).get(ie::DOWNLINK_DATA_REPORT).get(ie::PDR_ID), pdr_id(2));

    let release = bed.smf.modify(&session, [pdr_id(1), pdr_id(2), far_id(1), far_id(2)].map(remove));
    assert_eq!(bed.smf.next_usage().bytes, (30, 32));
    let deletion = bed.smf.request(DELETION, Some(session.seid), []).accepted();
    assert_ne!(bed.smf.next_usage().urr, deletion.usage()[0].urr);
    bed.smf.state().heard.iter().chain([&session.response, &refusal, &release, &deletion]).for_each(assert_readable);
}
