use super::*;

fn at(host: u8, port: u16) -> SocketAddr {
    ([192, 0, 2, host], port).into()
}

fn via(remote: SocketAddr) -> Route {
    Route { remote, local: None }
}

fn setup(name: &str, recovery: u32) -> AssociationSetupRequest {
    let node_id = NodeId::Fqdn(name.into());
    AssociationSetupRequest { node_id, recovery_time_stamp: Timestamp(recovery), ..Default::default() }
}

/// With the default timers, and one SMF that sent from port 40000 of host 1 at time zero.
fn associated() -> (Associations, u32) {
    let mut associations = Associations::new(&Pfcp::default(), at(100, pfcp::PORT));
    let id = associations.set_up(&setup("smf", 50), via(at(1, 40_000)), Earlier::None, 0).id();
    (associations, id)
}

#[test]
fn a_second_setup_keeps_the_sessions_unless_the_smf_has_restarted() {
    let (mut associations, id) = associated();
    assert_eq!(associations.admit(&setup("SMF", 50), at(1, 8805)).unwrap(), Earlier::Kept(id));
    assert_eq!(associations.admit(&setup("smf", 51), at(1, 8805)).unwrap(), Earlier::Restarted(id));
    assert_eq!(associations.admit(&setup("other", 50), at(1, 8805)).unwrap(), Earlier::None);
}

#[test]
fn another_host_gets_a_nodes_name_only_once_that_node_is_silent() {
    let (mut associations, id) = associated();
    assert_eq!(associations.admit(&setup("smf", 51), at(2, 8805)).unwrap_err().cause, Cause::Rejected);
    assert_eq!(associations.due(1), [(id, Due::Heartbeat)]);

    associations.heartbeat_failed(id, 12_000);
    assert_eq!(associations.admit(&setup("smf", 51), at(2, 8805)).unwrap(), Earlier::Restarted(id));
}

#[test]
fn a_silent_smf_is_tried_on_both_ports_and_lost_after_the_retention_time() {
    let (mut associations, id) = associated();
    let port = |associations: &Associations| associations.get(id).unwrap().route(at(1, 0).ip()).remote.port();
    assert_eq!((associations.next_due(), port(&associations)), (Some(10_000), 8805));

    associations.heartbeat_failed(id, 22_000);
    assert_eq!(port(&associations), 40_000);
    associations.heartbeat_failed(id, 34_000);
    assert_eq!(port(&associations), 8805);

    associations.heartbeat_sent(id);
    assert_eq!(associations.due(321_999), []);
    assert_eq!(associations.due(322_000), [(id, Due::Lost)]);
    associations.note_alive(id);
    assert_eq!(associations.due(322_000), []);
}

#[test]
fn only_a_newer_recovery_time_stamp_is_a_restart() {
    let (associations, id) = associated();
    assert_eq!([49, 50, 51].map(|stamp| associations.has_restarted(id, Timestamp(stamp))), [false, false, true]);
}

#[test]
fn smfs_that_share_an_address_are_told_apart_by_port() {
    let (mut associations, first) = associated();
    assert_eq!(associations.of_sender(at(1, 5)), Some(first));

    let second = associations.set_up(&setup("other", 50), via(at(1, 40_001)), Earlier::None, 0).id();
    assert_eq!([40_000, 40_001, 5].map(|port| associations.of_sender(at(1, port))), [Some(first), Some(second), None]);
}

#[test]
fn reports_are_also_tried_at_the_source_unless_the_smf_has_listed_its_addresses() {
    let (mut associations, id) = associated();
    let routes = |associations: &Associations, host| associations.get(id).unwrap().report_routes(at(host, 0).ip());
    let [source, named] = [1, 7].map(|host| via(at(host, 8805)));
    assert_eq!([routes(&associations, 1), routes(&associations, 7)], [(source, None), (named, Some(source))]);

    associations.note_reached_at(id, source.remote.ip());
    assert_eq!(routes(&associations, 7), (source, Some(named)));

    let alternative_smf_addresses = vec![NodeAddress { ipv4: Some([192, 0, 2, 7].into()), ipv6: None }];
    associations.update(id, &AssociationUpdateRequest { alternative_smf_addresses, ..Default::default() });
    assert_eq!(routes(&associations, 7), (named, None));
}
