//! N2 handover between the gNBs of two AMFs.

use crate::cluster::{Cluster, HUB, SECOND_AMF};
use crate::upf::Upf;
use crate::world::SESSION;
use ran_sim::{Command, Event};
use smf_lite::udm::Field;

const SOURCE: usize = 1;
const TARGET: usize = 2;

/// The UE is at gNB 0 of the first AMF, and gNB 1 has the second.
fn two_amfs(ue: &str) -> Cluster {
    let processes = [HUB, "roles = [\"amf\"]\namf.set = 1", SECOND_AMF, "roles = [\"smf\"]"];
    let mut core = Cluster::new("[slice.1]\nmax_ues = 1", &processes, [&[SOURCE], &[TARGET], &[SOURCE]], &[ue]);
    core.run(Command::Register { ue: 0 });
    core
}

fn hand_over(core: &mut Cluster, gnb: usize, cancel: bool) {
    core.run(Command::N2Handover { ue: 0, gnb, cancel });
    core.pass(4);
}

/// The registered UEs and the connections of an AMF.
fn held(core: &Cluster, amf: usize) -> (usize, usize) {
    let status = core.core(amf).status();
    (status.ues, status.gnbs.iter().map(|gnb| gnb.connections).sum())
}

#[track_caller]
fn assert_unmoved(core: &mut Cluster) {
    assert_eq!(held(core, SOURCE), (1, 1));
    assert_eq!((core.upfs[0].only().gnb().unwrap().as_str(), core.upfs[0].only().pdrs.len()), ("192.0.2.101", 2));
    // Its SMF still finds it at the source.
    core.run(Command::Idle { ue: 0 });
    core.upf_sends(Upf::data_report);
    assert_eq!(core.forwarding(), 1);
}

#[test]
fn a_ue_is_handed_over_and_back_with_its_keys_its_address_and_its_admission() {
    let mut core = two_amfs(SESSION);
    let address = core.ue(0).sessions[0].ipv4;
    for (gnb, set, old, new) in [(1, 2, SOURCE, TARGET), (0, 1, TARGET, SOURCE), (1, 2, SOURCE, TARGET)] {
        hand_over(&mut core, gnb, false);
        assert_eq!((core.ue(0).amf_set, core.ue(0).sessions[0].ipv4), (Some(set), address), "{:?}", core.events);
        assert_eq!(core.upfs[0].only().gnb().unwrap(), format!("192.0.2.10{}", gnb + 1));
        assert_eq!((held(&core, old), held(&core, new)), ((0, 0), (1, 1)));
        assert_eq!(core.slice(0, 1).ue_quota.unwrap().admitted, 1);
    }
    assert_eq!(
        (core.called("5g-aka-confirmation"), core.sent("DownlinkRanStatus"), core.upfs[0].only().end_markers),
        (1, 3, 3)
    );

    // The SMF and the UDM now talk to the target.
    core.run(Command::Idle { ue: 0 });
    core.upf_sends(Upf::data_report);
    assert!(core.saw(0, &Event::Paged) && core.forwarding() == 1);
    core.subscribers().remove(&[crate::world::imsi(0)]).unwrap();
    core.pass(1);
    assert!(!core.ue(0).registered && core.upfs[0].sessions.is_empty());
}

#[test]
fn a_session_whose_slice_the_target_lacks_loses_only_its_own_user_plane() {
    let mut core = two_amfs("slices = [1, 2]\n[[ue.session]]\nslice = 1\n[[ue.session]]\nslice = 2");
    hand_over(&mut core, 1, false);
    assert!(core.saw(0, &Event::HandedOver(1)));
    assert_eq!((core.forwarding(), held(&core, SOURCE), held(&core, TARGET).0), (1, (0, 0), 1));
    core.run(Command::Deregister { ue: 0, switch_off: true });
    assert!(core.upfs[0].sessions.is_empty());
}

#[test]
fn a_cancelled_or_refused_handover_leaves_nothing_at_the_target() {
    for case in ["cancelled", "refused", "forbidden"] {
        let mut core = two_amfs(SESSION);
        match case {
            "refused" => core.run(Command::Admission { gnb: 1, on: false }),
            "forbidden" => core.provision(0, &[(Field::ForbiddenTacs, "2")]),
            _ => {}
        }
        hand_over(&mut core, 1, case == "cancelled");
        assert!(core.saw(0, &Event::HandoverAborted), "{case}");
        assert_eq!((held(&core, TARGET), core.slice(0, 1).ue_quota.unwrap().admitted), ((0, 0), 1), "{case}");
        assert_unmoved(&mut core);
    }
}

#[test]
fn a_ue_stays_where_it_is_when_the_targets_amf_is_down() {
    let mut core = two_amfs(SESSION);
    core.kill(TARGET);
    hand_over(&mut core, 1, false);
    core.pass(10);
    assert_eq!(core.sent("HandoverPreparationFailure"), 1);
    assert_unmoved(&mut core);
}
