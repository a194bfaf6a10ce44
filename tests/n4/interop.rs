//! What many SMFs do, and mistakes that UPFs are known to make with it.

use crate::harness::*;

#[test]
fn a_4g_peers_bearers_each_get_their_own_teid_and_no_container() {
    let bed = Bed::new();
    let bearer = |id| pdr(id, 0, pdi(ACCESS, [Ie::u8(ie::F_TEID, 0x05)]), 1).without(ie::PRECEDENCE);
    let session = bed.working(Rules::bearer(UE).replace(bearer(1)).replace(qer(1)).and([bearer(3)]));
    assert_ne!(chosen_teid(&session.response, 3), session.teid());
    assert_eq!(bed.assert_downlink(&UE.down(b"down")), Gtpu::plain(UE.down_teid(), &UE.down(b"down").after_hop()));
}

#[test]
fn requests_may_come_from_any_port_with_vendor_unknown_and_empty_ies_and_spare_bits() {
    let bed = Bed::new();
    let noise = [Ie::new(0x8001, b"\x48\xf9vendor"), Ie::new(30_000, b"future"), Ie::new(30_001, [])];
    let rules = Rules::bearer(UE)
        .and(noise.clone())
        .and([Ie::new(ie::APN_DNN, [])])
        .edit(pdr_id(1), |pdr| noise.iter().cloned().fold(pdr, Ie::with))
        .in_pdi(1, noise[0].clone())
        .in_pdi(2, Ie::new(ie::SOURCE_INTERFACE, [0xf0 | CORE, 0xee]))
        .in_forwarding(2, Ie::u8(ie::DESTINATION_INTERFACE, 0xf0 | ACCESS))
        .edit(qer_id(1), |qer| qer.set(Ie::u8(ie::QFI, 0xc0 | 5)).set(Ie::u8(ie::GATE_STATUS, 0xf0)));
    let session = Smf::new(&bed.net, SMF, 40_001).establish(rules);
    bed.assert_works(&session);
    assert_eq!(bed.assert_downlink(&UE.down(b"down")).container(), Some(&[0, 5][..]));
    Smf::new(&bed.net, SMF, 40_002).delete(&session);
}

#[test]
fn releasing_one_ue_leaves_another_with_the_same_rule_ids() {
    let bed = Bed::new();
    let [first, second] = [UE, Ue(2)].map(|ue| bed.working(Rules::bearer(ue).linked(urr(1, 0))));
    bed.smf.delete(&first);
    bed.assert_works(&second);
    assert_eq!(total_bytes(&bed.smf.delete(&second)), (60, 64));
}

#[test]
fn a_teid_that_belongs_to_another_session_is_refused() {
    let bed = Bed::new();
    let chosen = bed.working(Rules::bearer(UE));
    bed.smf.establish(Rules::bearer(Ue(2)).in_pdi(1, f_teid(7, N3)));
    let thief = bed.working(Rules::bearer(Ue(3)));
    for teid in [chosen.teid(), 7] {
        assert_ne!(bed.smf.try_establish(Rules::bearer(Ue(4)).in_pdi(1, f_teid(teid, N3))).cause(), ACCEPTED);
        assert_ne!(bed.smf.try_modify(&thief, [pdr(9, 1, pdi(ACCESS, [f_teid(teid, N3)]), 1)]).cause(), ACCEPTED);
    }
    bed.assert_works(&chosen);
    bed.assert_uplink(7, &Ue(2).up(b"up"));
}

#[test]
fn the_same_smfs_newest_session_owns_a_reused_address_and_another_smf_is_refused() {
    let bed = Bed::new();
    let stale = bed.smf.establish(Rules::bearer(UE).in_forwarding(2, tunnel(0x111, GNB)));
    let newest = bed.working(Rules::bearer(UE));
    assert_ne!(Smf::associated(&bed.net, SMF2).try_establish(Rules::bearer(UE)).cause(), ACCEPTED);
    bed.smf.try_modify(&stale, [switch_to(0x112, GNB)]);
    bed.assert_works(&newest);
    bed.agent.kill_and_restart();
    bed.assert_works(&newest);
    bed.smf.request(DELETION, Some(stale.seid), []);
    bed.assert_works(&newest);
}
