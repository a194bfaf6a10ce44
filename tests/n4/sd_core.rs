//! Sessions as SD-Core's SMF builds them.

use crate::harness::*;

#[test]
fn sd_core_access_pdrs_share_the_one_f_teid_that_it_keeps() {
    let bed = Bed::new();
    let access = |id, filter| {
        let conditions =
            [Ie::u8(ie::F_TEID, 0x04), Ie::new(ie::NETWORK_INSTANCE, ""), from_ue(UE.address()), sdf(filter)];
        pdr(id, id.into(), pdi(ACCESS, conditions), 1)
    };
    let rules = [
        access(1, "permit out 17 from any 53 to assigned"),
        access(3, "permit out ip from any to assigned"),
        // The S/D bit is never set.
        pdr(2, 255, pdi(CORE, [Ie::new(ie::NETWORK_INSTANCE, "internet"), from_ue(UE.address())]), 2),
        one_octet(forward(1, N6_LAN, [Ie::new(ie::NETWORK_INSTANCE, "internet")])),
        one_octet(far(2, DROP)),
    ];
    let session = bed.smf.establish(Rules::new(UE, rules).linked(flow_qer(1, 9)).linked(qer(2)));
    assert_eq!(session.response.all(ie::CREATED_PDR)[0].get(ie::F_TEID), f_teid(chosen_teid(&session.response, 3), N3));
    bed.assert_dropped("far_drop", || bed.dn.send(&UE.down(b"early")));
    bed.smf.modify(&session, [one_octet(switch_to(UE.down_teid(), GNB))]);
    bed.assert_works(&session);
}

/// A flow's two PDRs, from `id`, each with the QER of that ID.
fn flow(id: u16, filter: &str) -> [Ie; 2] {
    let conditions = [Ie::new(ie::NETWORK_INSTANCE, "internet"), from_ue(UE.address()), sdf(filter)];
    let uplink = pdi(ACCESS, conditions.clone()).with(Ie::u8(ie::F_TEID, 0x04));
    let precedence = 255 - u32::from(id);
    [pdr(id, precedence, uplink, 1), pdr(id + 1, precedence, pdi(CORE, conditions), 2)]
        .map(|pdr| pdr.with(qer_id(id.into())))
}

fn sd_core() -> Rules {
    let fars = [forward(1, N6_LAN, []), forward(2, ACCESS, [tunnel(UE.down_teid(), GNB)])].map(one_octet);
    Rules::new(UE, flow(1, "permit out ip from any to assigned")).and(fars).and([flow_qer(1, DEFAULT_QFI)])
}

fn denial(filter: &str) -> impl Iterator<Item = Ie> {
    flow(3, filter).into_iter().chain([qer(3).set(Ie::u8(ie::GATE_STATUS, 5))])
}

#[test]
fn an_applications_port_is_blocked_in_either_way_of_writing_it() {
    let bed = Bed::new();
    for filter in ["permit out udp from any to assigned 7000-7000", "permit out udp from any 7000-7000 to assigned"] {
        let session = bed.smf.establish(sd_core().and(denial(filter)));
        bed.assert_dropped("gate_closed", || bed.gnb.uplink(session.teid(), &UE.up(b"up")));
        bed.assert_dropped("gate_closed", || bed.dn.send(&UE.down(b"down")));
        bed.assert_uplink(session.teid(), &udp((UE.address(), 7000), (SERVER, 7001), b"up"));
        bed.smf.delete(&session);
    }
    assert_eq!(bed.agent.dialect().as_deref(), Some("sd-core"));
}

#[test]
fn its_pdrs_may_be_created_again_and_keep_their_tunnel_and_a_qer_may_be_removed_twice() {
    let bed = Bed::new();
    let session = bed.smf.establish(sd_core().and(denial("permit out ip from any to assigned")));
    let again = bed.smf.modify(&session, flow(1, "permit out ip from any to assigned"));
    assert_eq!(chosen_teid(&again, 1), session.teid());

    bed.smf.modify(&session, [pdr_id(3), pdr_id(4), qer_id(3), qer_id(3)].map(remove));
    bed.assert_works(&session);
}
