//! UPFs between gNB and anchor: for a tracking area that the anchor does not serve, and for a local breakout.

use crate::cluster::Cluster;
use crate::plane::{CENTRAL, EDGE};
use crate::upf::Upf;
use ran_sim::Command;

pub const IPV4: &str = "[[ue.session]]\ntype = \"ipv4\"";
/// UPFs 1 and 2 serve the first and the second tracking area, and only UPF 0 is an anchor.
pub fn relays(anchor_tacs: &str) -> String {
    format!(
        r#"
        [[dnn]]
        name = "internet"
        ipv4_pool = "10.45.0.0/30"
        [[upf]]
        address = "192.0.2.50"
        tacs = [{anchor_tacs}]
        [[upf]]
        address = "192.0.2.51"
        tacs = [1]
        dnais = ["west"]
        anchor = false
        [[upf]]
        address = "192.0.2.52"
        tacs = [2]
        dnais = ["east"]
        anchor = false
        "#
    )
}

pub fn break_out(cluster: &mut Cluster, prefix: Option<&str>) {
    let table = |prefix| format!("dnais = [\"west\", \"east\"]\nfilters = [{{ remote = \"{prefix}\" }}]");
    let breakout = prefix.map(|prefix| ("edge".to_owned(), toml::from_str(&table(prefix)).unwrap()));
    cluster.reload(0, |config| config.breakouts = breakout.into_iter().collect());
}

#[test]
fn a_handover_inserts_and_removes_a_upf() {
    for (split, through_core) in [(false, false), (false, true), (true, false), (true, true)] {
        let mut cluster = Cluster::attached(split, &relays("1"), &[IPV4]);
        assert_eq!(cluster.path(CENTRAL).unwrap(), [0]);
        cluster.hand_over(1, through_core);
        assert_eq!((cluster.path(CENTRAL).unwrap(), cluster.legs()), (vec![2, 0], vec![1, 0, 1]));
        cluster.hand_over(0, through_core);
        assert_eq!((cluster.path(CENTRAL).unwrap(), cluster.legs()), (vec![0], vec![1, 0, 0]));
        // The anchor has ended both old paths, and each gNB got its tunnel with the handover.
        assert_eq!((cluster.upfs[0].only().end_markers, cluster.sent("SessionModifyRequest")), (2, 0));
    }
}

#[test]
fn a_session_starts_behind_a_upf_that_a_handover_changes_and_a_cancelled_one_does_not() {
    let mut cluster = Cluster::attached(false, &relays("9"), &[IPV4]);
    assert_eq!(cluster.path(CENTRAL).unwrap(), [1, 0]);
    cluster.run(Command::N2Handover { ue: 0, gnb: 1, cancel: true });
    assert_eq!((cluster.path(CENTRAL).unwrap(), cluster.legs()), (vec![1, 0], vec![1, 1, 0]));
    cluster.hand_over(1, true);
    assert_eq!((cluster.path(CENTRAL).unwrap(), cluster.legs()), (vec![2, 0], vec![1, 0, 1]));
}

#[test]
fn new_downlink_waits_until_the_old_upfs_buffer_has_passed_or_for_half_a_second() {
    for is_reported in [true, false] {
        let mut cluster = Cluster::attached(false, &relays("9"), &[IPV4]);
        cluster.run(Command::Idle { ue: 0 });
        assert!(cluster.upfs[1].only().is_buffering());
        cluster.run(Command::Move { ue: 0, gnb: 1 });
        cluster.run(Command::Wake { ue: 0 });
        assert_eq!((cluster.path(CENTRAL), cluster.upfs[1].only().gnb().unwrap()), (None, "192.0.2.52".into()));
        if is_reported {
            cluster.sent_by(2, Upf::marker_report)
        } else {
            cluster.pass(1)
        }
        assert_eq!(cluster.path(CENTRAL).unwrap(), [2, 0]);
        cluster.pass(3);
        assert_eq!((cluster.legs(), cluster.upfs[2].only().pdrs.len()), (vec![1, 0, 1], 2));
    }
}

#[test]
fn a_breakout_is_added_changed_relocated_and_removed_under_a_running_session() {
    let mut cluster = Cluster::attached(false, &relays(""), &[IPV4]);
    let paths = |cluster: &mut Cluster| [CENTRAL, EDGE].map(|server| cluster.path(server).unwrap());
    break_out(&mut cluster, Some("203.0.113.0/24"));
    assert_eq!(paths(&mut cluster), [vec![1, 0], vec![1]]);
    break_out(&mut cluster, Some("192.0.2.200/32"));
    assert_eq!(paths(&mut cluster), [vec![1], vec![1, 0]]);
    cluster.hand_over(1, false);
    assert_eq!(paths(&mut cluster), [vec![2], vec![2, 0]]);
    break_out(&mut cluster, None);
    cluster.pass(3);
    assert_eq!((paths(&mut cluster), cluster.legs()), ([vec![0], vec![0]], vec![1, 0, 0]));

    // A gNB may drop what follows an End Marker, so only the handover has one.
    assert_eq!(cluster.upfs[0].only().end_markers, 1);
}

#[test]
fn a_dedicated_flow_reaches_every_upf_and_keeps_its_limit_where_it_breaks_out() {
    let mut cluster = Cluster::attached(false, &relays(""), &[IPV4]);
    break_out(&mut cluster, Some("203.0.113.0/24"));
    let flow = "five_qi = 7\nfilters = [{ protocol = 17, remote_ports = 5060 }]\nmaximum = { uplink = \"1 Mbps\", downlink = \"1 Mbps\" }";
    cluster.reload(0, |config| _ = config.flows.insert("voice".into(), toml::from_str(flow).unwrap()));
    assert!(cluster.upfs[..2].iter().all(|upf| upf.only().qers[&2].mbr.unwrap().uplink_kbps == 1000));
    let local = &cluster.upfs[1].only().pdrs[&3];
    assert_eq!(local.pdi.sdf_filters, ["permit out 17 from 203.0.113.0/24 5060 to assigned".into()]);
    // Each packet is counted where it meets a data network, and so once.
    let counted = cluster.upfs[1].only().pdrs.values().filter(|pdr| !pdr.urr_ids.is_empty());
    assert_eq!(counted.map(|pdr| pdr.pdr_id.0).collect::<Vec<_>>(), [1, 2, 3, 4]);
}

#[test]
fn a_gnb_that_refuses_a_new_tunnel_keeps_the_old_path() {
    let mut cluster = Cluster::attached(false, &relays(""), &[IPV4]);
    cluster.run(Command::Admission { gnb: 0, on: false });
    break_out(&mut cluster, Some("203.0.113.0/24"));
    cluster.pass(10);
    assert_eq!(
        (cluster.path(EDGE).unwrap(), cluster.legs(), cluster.sent("SessionModifyRequest")),
        (vec![0], vec![1, 0, 0], 1)
    );
}

#[test]
fn a_session_keeps_its_address_when_the_upf_at_its_gnb_is_lost_drained_or_restarted() {
    for (trouble, is_idle) in ["lost", "drained", "restarted"].into_iter().flat_map(|of| [(of, false), (of, true)]) {
        let mut cluster = Cluster::attached(false, &relays("9"), &[IPV4]);
        if is_idle {
            cluster.run(Command::Idle { ue: 0 });
        }
        match trouble {
            "lost" => cluster.upfs[1].silent = true,
            "drained" => cluster.sent_by(1, Upf::leave),
            _ => cluster.upfs[1].lose_state(),
        }
        cluster.pass(if trouble == "lost" { 20 } else { 6 });
        let expected = if trouble == "restarted" { vec![1, 0] } else { vec![0] };
        assert!(cluster.upfs[expected[0]].only().is_buffering() == is_idle, "{trouble}");
        assert_eq!((cluster.path(CENTRAL).unwrap(), cluster.count(0, "session_release")), (expected, 0), "{trouble}");
    }
}
