//! SMFs in pods and behind NAT, a UPF with several N4 addresses, and associations that the UPF starts.

use crate::harness::*;

/// On the N4 link, and nobody's.
const PRIVATE: IpAddr = IpAddr::V4(Ipv4Addr::new(198, 18, 4, 77));

/// Establishes an idle session whose F-SEID has the private address, and sends it a packet.
fn page_from_afar(bed: &Bed, smf: &Smf, ue: Ue) {
    let request = smf.establishment(&Rules::bearer(ue).replace(far(2, BUFFER | NOTIFY)));
    smf.exchange(&request.map(|ies| ies.set(f_seid(ue.0.into(), PRIVATE)))).accepted();
    bed.dn.send(&ue.down(b"wake"));
    assert_eq!(smf.next(SESSION_REPORT).seid, Some(ue.0.into()));
}

#[test]
fn an_smf_whose_node_id_is_not_its_source_gets_reports_at_its_source_at_once() {
    let bed = Bed::configured("[pfcp]\nt1_ms = 600000");
    let mut smf = Smf::new(&bed.net, SMF2, 8805);
    smf.node_id = node_id(PRIVATE);
    smf.associate().accepted();
    page_from_afar(&bed, &smf, UE);
}

#[test]
fn an_smf_that_is_not_at_its_f_seids_address_is_found_by_a_retransmission_and_remembered() {
    let bed = Bed::configured("[pfcp]\nt1_ms = 100");
    page_from_afar(&bed, &bed.smf, UE);
    eventually("the answer", || bed.agent.metric("upf_pfcp_sent_requests_total", &["report", "answered"]) == 1);

    // Without retransmissions, only a report that goes straight there can arrive.
    std::fs::write(bed.net.lab.dir().join("upf.toml"), "[pfcp]\nt1_ms = 600000").unwrap();
    bed.agent.kill_and_restart();
    page_from_afar(&bed, &bed.smf, Ue(2));
}

#[test]
fn an_smf_that_comes_back_at_a_new_address_gets_its_silent_predecessors_addresses_and_teids() {
    let bed = Bed::configured("[pfcp]\nheartbeat_interval_ms = 600000\nt1_ms = 100\nn1 = 1");
    let rules = |ue| Rules::bearer(ue).in_pdi(1, f_teid(1, N3));
    bed.smf.establish(rules(UE).in_forwarding(2, tunnel(0x111, GNB)));
    let untouched = bed.working(Rules::bearer(Ue(2)));
    bed.smf.state().ignoring = vec![HEARTBEAT];

    let successor = Smf::associated(&bed.net, SMF2);
    eventually("the successor's session", || successor.try_establish(rules(UE)).cause() == ACCEPTED);
    bed.assert_uplink(1, &UE.up(b"up"));
    assert_eq!(bed.assert_downlink(&UE.down(b"down")).teid, UE.down_teid());
    bed.assert_works(&untouched);

    bed.smf.heartbeat();
    assert_eq!(successor.try_establish(Rules::bearer(Ue(2))).cause(), RULE_FAILURE, "it answers again");
}

#[test]
fn a_wildcard_socket_answers_and_asks_from_the_address_that_the_smf_knows() {
    for wildcard in ["0.0.0.0", "::"] {
        let net = Net::new();
        net.upf.ip("address add 198.18.4.9/24 dev n4").unwrap();
        let config = "[pfcp]\nadvertise = \"198.18.4.9\"\nheartbeat_interval_ms = 50";
        let agent = Agent::new(&net).flag("--n4", wildcard).config(config);
        agent.start();

        // A connected socket hears no other source.
        let socket = net.core.udp((SMF, 8805)).unwrap();
        socket.connect(("198.18.4.9", 8805)).unwrap();
        socket.set_read_timeout(Some(PATIENCE)).unwrap();
        let ies = Ie::group(0, [node_id(SMF), Ie::u32(ie::RECOVERY_TIME_STAMP, 1)]);
        socket.send(&Message { kind: ASSOCIATION_SETUP, seid: None, sequence: 1, ies }.bytes()).unwrap();
        let mut buffer = [0; 200];
        let kinds =
            [0, 1].map(|_| socket.recv(&mut buffer).map(|length| Message::parse(&buffer[..length]).kind).unwrap());
        assert_eq!(kinds, [ASSOCIATION_SETUP + 1, HEARTBEAT]);
    }
}

#[test]
fn the_upf_associates_with_a_listed_smf_once_it_is_there_and_again_after_it_restarts() {
    let net = Net::new();
    let agent = Agent::new(&net).config(&format!("[pfcp]\nconnect = [\"{SMF}:8806\"]\nt1_ms = 100\nn1 = 1"));
    agent.start();
    eventually("the first request to fail", || agent.log().contains("which pfcp.connect lists, does not answer"));

    let smf = Smf::new(&net, SMF, 8806);
    let bed = Bed { smf, gnb: Gnb::new(&net.ran, GNB), dn: DataNetwork::new(&net, &net.data, "n6"), agent, net };
    let setup = bed.smf.next(ASSOCIATION_SETUP);
    assert_eq!((setup.get(ie::NODE_ID), setup.get(ie::UP_FUNCTION_FEATURES).body[0] & 0x10), (node_id(N4), 0x10));
    eventually("the association", || bed.agent.metric("upf_associations", &[]) == 1);
    let session = bed.working(Rules::bearer(UE).linked(urr(1, on::START)));
    bed.smf.next_usage();

    // An agent that resumes the association leaves it as it is.
    while bed.smf.try_next(ASSOCIATION_SETUP, Duration::ZERO).is_some() {}
    bed.agent.kill_and_restart();
    bed.assert_works(&session);
    assert_eq!(bed.smf.try_next(ASSOCIATION_SETUP, QUIET), None);

    bed.smf.state().started += 60;
    bed.smf.heartbeat();
    bed.smf.next(ASSOCIATION_SETUP);
    eventually("the new association", || bed.agent.metric("upf_associations", &[]) == 1);
    assert_eq!(bed.agent.status("sessions"), 0);
}
