//! Which UPF anchors a session, and how that changes: SSC modes 2 and 3, draining and failover.

use crate::cluster::Cluster;
use crate::paths::IPV4;
use crate::plane::CENTRAL;
use crate::upf::Upf;
use nas::sm::Cause;
use ran_sim::{Command, Event};
use smf_lite::udm::Field;

pub const SERVER_V6: &str = "2001:db8:ffff::1";
/// An anchor for each tracking area, each with one IPv4 address and one prefix to give.
pub const SITES: &str = r#"
    [[dnn]]
    name = "internet"
    ipv4_pool = "10.45.0.0/24"
    ipv6_pool = "2001:db8::/48"
    [[upf]]
    address = "192.0.2.50"
    tacs = [1]
    pools = ["10.45.0.0/30", "2001:db8:0:10::/63"]
    [[upf]]
    address = "192.0.2.51"
    tacs = [2]
    dnais = ["east"]
    pools = ["10.45.0.4/30", "2001:db8:0:20::/63"]
"#;
const TWINS: &str = "[[upf]]\naddress = \"192.0.2.50\"\n[[upf]]\naddress = \"192.0.2.51\"";
pub const SSC2: &str = "[[ue.session]]\ntype = \"ipv4\"\nssc_mode = 2";
pub const SSC3: &str = "[[ue.session]]\ntype = \"ipv4\"\nssc_mode = 3";
pub const MULTI_HOMED: &str = "multi_homing = true\n[[ue.session]]\ntype = \"ipv6\"\nssc_mode = 3";

fn addresses(cluster: &Cluster) -> Vec<String> {
    cluster.ue(0).sessions.iter().map(|session| session.ipv4.unwrap().to_string()).collect()
}

#[test]
fn a_session_is_anchored_by_tracking_area_unless_a_dnai_or_its_static_address_says_otherwise() {
    let at_the_edge = format!("{SITES}[breakout.all]\ndnais = [\"east\"]");
    for (core, gnb, own, path) in [
        (SITES, 0, None, vec![0]),
        (SITES, 1, None, vec![1]),
        (&at_the_edge, 0, None, vec![0, 1]),
        (SITES, 1, Some("10.45.0.1"), vec![1, 0]),
    ] {
        let mut cluster = Cluster::new(core, &[""], [&[0]; 3], &[&format!("gnb = {gnb}\n{IPV4}")]);
        cluster.provision(0, own.map(|address| (Field::Ipv4, address)).as_slice());
        cluster.run(Command::Register { ue: 0 });
        let pooled = ["10.45.0.2", "10.45.0.6"][*path.last().unwrap()];
        assert_eq!((addresses(&cluster), cluster.path(CENTRAL).unwrap()), (vec![own.unwrap_or(pooled).into()], path));
    }
}

#[test]
fn new_sessions_go_to_the_upf_with_the_least_load_and_never_to_one_that_drains() {
    let mut cluster = Cluster::new(TWINS, &[""], [&[0]; 3], &[IPV4; 5]);
    cluster.upfs[0].load = 60;
    cluster.upfs[1].load = 20;
    for ue in 0..4 {
        cluster.run(Command::Register { ue });
    }
    assert_eq!((cluster.legs(), cluster.core(0).status().upfs[0].load), (vec![1, 3], 60));
    cluster.sent_by(1, Upf::leave);
    cluster.run(Command::Register { ue: 4 });
    assert_eq!(cluster.legs(), [5, 0]);
}

#[test]
fn a_full_pool_sends_the_session_to_the_next_anchor_where_it_stays() {
    let mut cluster = Cluster::attached(false, SITES, &[SSC2, SSC2]);
    cluster.pass(30);
    assert_eq!(
        (cluster.ue(1).sessions[0].ipv4.unwrap().to_string(), cluster.count(0, "session_release")),
        ("10.45.0.6".into(), 0)
    );
}

#[test]
fn the_sessions_of_a_lost_upf_come_back_on_another_and_are_deleted_if_it_returns() {
    let mut cluster = Cluster::attached(false, TWINS, &[IPV4; 3]);
    cluster.run(Command::Idle { ue: 2 });
    cluster.upfs[0].silent = true;
    cluster.pass(20);
    assert_eq!(
        (cluster.path(CENTRAL).unwrap(), cluster.legs(), cluster.count(0, "upf_failover")),
        (vec![1], vec![3, 3], 3)
    );

    // One heartbeat interval, and four tries of three seconds.
    assert!(
        cluster.core(0).metrics().contains("smf_lite_failover_outage_seconds_sum 48\n"),
        "{}",
        cluster.core(0).metrics()
    );
    cluster.upfs[0].silent = false;
    cluster.pass(20);
    assert_eq!(cluster.legs(), [0, 3]);
}

#[test]
fn ssc_mode_1_keeps_its_anchor_and_mode_2_breaks_before_it_makes() {
    for (ue, path, address) in [(IPV4, vec![1, 0], "10.45.0.2"), (SSC2, vec![1], "10.45.0.6")] {
        let mut cluster = Cluster::attached(false, SITES, &[ue]);
        cluster.hand_over(1, false);
        assert_eq!((cluster.path(CENTRAL).unwrap(), addresses(&cluster)), (path, vec![address.into()]));
        assert_eq!(cluster.saw(0, &Event::SessionDown(1, Some(Cause::REACTIVATION_REQUESTED))), ue == SSC2);
    }
}

#[test]
fn ssc_mode_3_keeps_the_old_session_working_for_its_lifetime() {
    for is_drained in [false, true] {
        let mut cluster = Cluster::attached(false, SITES, &[SSC3]);
        if is_drained {
            cluster.sent_by(0, Upf::leave)
        } else {
            cluster.hand_over(1, true)
        }
        assert_eq!(addresses(&cluster), ["10.45.0.2", "10.45.0.6"]);
        assert_eq!((cluster.ue(0).sessions[0].lifetime, cluster.path(CENTRAL).unwrap()), (Some(60), vec![1]));
        cluster.pass(55);
        assert_eq!(cluster.path_from(1, [10, 45, 0, 2].into(), CENTRAL).unwrap().last(), Some(&0));
        cluster.pass(6);
        assert_eq!((addresses(&cluster), cluster.legs()), (vec!["10.45.0.6".into()], vec![0, 1]));
    }
}

#[test]
fn a_multi_homed_session_has_both_prefixes_for_the_lifetime_and_then_only_the_new_anchor() {
    let mut cluster = Cluster::attached(false, SITES, &[MULTI_HOMED]);
    let old = cluster.ue(0).sessions[0].ipv6.unwrap();
    cluster.hand_over(1, false);
    cluster.pass(50);

    let session = cluster.ue(0).sessions.remove(0);
    assert_eq!((session.ipv6.unwrap().to_string(), session.old_ipv6), ("2001:db8:0:21::2".into(), Some((old, 60))));
    assert_eq!(
        [cluster.path(SERVER_V6).unwrap(), cluster.path_from(1, old.into(), SERVER_V6).unwrap()],
        [vec![1], vec![1, 0]]
    );
    cluster.pass(10);
    assert_eq!((cluster.ue(0).sessions[0].old_ipv6, cluster.legs()), (None, vec![0, 1]));
    assert_eq!([cluster.path(SERVER_V6), cluster.path_from(1, old.into(), SERVER_V6)], [Some(vec![1]), None]);

    // The first prefix is free again.
    cluster.hand_over(0, true);
    assert_eq!((cluster.ue(0).sessions[0].ipv6, cluster.count(0, "session_release")), (Some(old), 0));
}
