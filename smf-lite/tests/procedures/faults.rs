//! Each procedure that takes several steps on N4, with a fault at each of them in turn.

use crate::anchors::{MULTI_HOMED, SERVER_V6, SITES, SSC2, SSC3};
use crate::cluster::Cluster;
use crate::paths::{IPV4, break_out, relays};
use crate::plane::{CENTRAL, EDGE};
use crate::roaming;
use crate::upf::Upf;
use ran_sim::Command;
use std::time::{Duration, Instant};

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
enum Fault {
    Refusal,
    /// The request never arrives.
    Lost,
    /// It is carried out, and no answer arrives.
    Unanswered,
    /// The UPF is gone for half a minute, and comes back as it was.
    Outage,
}

/// Stands between the SMFs and the UPFs.
#[derive(Default)]
pub struct Saboteur {
    /// The fault, and how many session requests pass before it.
    plan: Option<(Fault, usize)>,
    /// The fault, its request and UPF, and when it ends.
    struck: Option<(Fault, Vec<u8>, std::net::IpAddr, Instant)>,
}

impl Saboteur {
    pub fn carry(&mut self, now: Instant, upf: &mut Upf, request: &[u8]) -> Option<Vec<u8>> {
        let header = pfcp::Frame::parse(request).unwrap().header;
        let is_step = header.message_type.is_request() && u8::from(header.message_type) >= 50;
        if let Some((fault, steps)) = self.plan.take_if(|_| is_step) {
            self.plan = steps.checked_sub(1).map(|steps| (fault, steps));
            let lasts = Duration::from_secs(if fault == Fault::Outage { 30 } else { 11 });
            self.struck = self.plan.is_none().then(|| (fault, request.into(), upf.address, now + lasts));
            upf.refuses_next = self.plan.is_none() && fault == Fault::Refusal;
        }

        match self.struck.as_ref().filter(|(.., address, end)| *address == upf.address && now < *end) {
            Some((Fault::Outage, ..)) => None,
            Some((Fault::Lost, struck, ..)) if struck == request => None,
            Some((Fault::Unanswered, struck, ..)) if struck == request => upf.receive(request).and(None),
            _ => upf.receive(request),
        }
    }
}

/// The UE has one session that carries packets both ways, and the UPFs hold its path and nothing else.
fn assert_sound(cluster: &mut Cluster, case: &str) {
    assert_eq!(cluster.ue(0).sessions.len(), 1, "{case}: {:?}", cluster.events);
    let servers = if cluster.ue(0).sessions[0].ipv4.is_some() { [EDGE, CENTRAL] } else { [SERVER_V6; 2] };
    // The first packet may have to wake the session.
    cluster.path(servers[0]);
    cluster.pass(70);

    let [Some(_), Some(path)] = servers.map(|server| cluster.path(server)) else { panic!("{case}: no packet passes") };
    let expected: Vec<_> = (0..cluster.upfs.len()).map(|upf| usize::from(path.contains(&upf))).collect();
    assert_eq!(cluster.legs(), expected, "{case}");

    let sessions = || cluster.upfs.iter().flat_map(|upf| upf.sessions.values());
    let relaying = sessions()
        .flat_map(|session| session.pdrs.values())
        .filter(|pdr| pdr.pdi.interface_type == Some(pfcp::InterfaceType::N3Forwarding));
    assert_eq!(relaying.count(), 0, "{case}");
}

/// Runs `procedure` with each fault at each step, and checks that it has at least `steps`.
fn survive(steps: usize, start: impl Fn() -> Cluster, procedure: impl Fn(&mut Cluster)) {
    for fault in [Fault::Refusal, Fault::Lost, Fault::Unanswered, Fault::Outage] {
        for step in 0.. {
            let mut cluster = start();
            let case = format!("{fault:?} at step {step}");
            cluster.saboteur.plan = Some((fault, step));
            procedure(&mut cluster);
            cluster.pass(150);
            if cluster.saboteur.plan.take().is_some() {
                assert!(step >= steps, "the procedure has only {step} steps");
                break;
            }
            assert_sound(&mut cluster, &case);
            // Each pool has one address, so one that had leaked would leave a UE without its session or its anchor.
            for gnb in [0, 1] {
                cluster.run(Command::Deregister { ue: 0, switch_off: false });
                assert!(cluster.legs().iter().all(|count| *count == 0), "{case}: {:?}", cluster.legs());
                cluster.run(Command::Move { ue: 0, gnb });
                cluster.run(Command::Register { ue: 0 });
                assert_eq!(cluster.ue(0).sessions.len(), 1, "{case}");
                assert!(cluster.upfs.len() > 2 || cluster.legs()[gnb] == 1 && cluster.legs()[1 - gnb] == 0, "{case}");
            }
        }
    }
}

fn relayed(anchor_tacs: &'static str) -> impl Fn() -> Cluster {
    move || Cluster::attached(false, &relays(anchor_tacs), &[IPV4])
}

fn then(start: impl Fn() -> Cluster, more: impl Fn(&mut Cluster)) -> impl Fn() -> Cluster {
    move || {
        let mut cluster = start();
        more(&mut cluster);
        cluster
    }
}

fn wake_at(gnb: usize) -> impl Fn(&mut Cluster) {
    move |cluster| {
        [Command::Move { ue: 0, gnb }, Command::Wake { ue: 0 }].into_iter().for_each(|command| cluster.run(command))
    }
}

fn go_idle(cluster: &mut Cluster) {
    cluster.run(Command::Idle { ue: 0 });
}

#[test]
fn an_establishment_through_two_upfs_rolls_back() {
    survive(
        4,
        || Cluster::new(&relays("9"), &[""], [&[0]; 3], &[IPV4]),
        |cluster| cluster.run(Command::Register { ue: 0 }),
    );
}

#[test]
fn a_handover_that_inserts_changes_or_removes_a_upf_rolls_back() {
    for (through_core, steps) in [(false, [2, 3, 2]), (true, [7, 7, 5])] {
        survive(steps[0], relayed("1"), |cluster| cluster.hand_over(1, through_core));
        survive(steps[1], relayed("9"), |cluster| cluster.hand_over(1, through_core));
        let away = then(relayed("1"), |cluster| cluster.hand_over(1, false));
        survive(steps[2], away, |cluster| cluster.hand_over(0, through_core));
    }
}

#[test]
fn a_service_request_that_inserts_changes_or_removes_a_upf_rolls_back() {
    survive(3, then(relayed("1"), go_idle), wake_at(1));
    survive(6, then(relayed("9"), go_idle), wake_at(1));
    survive(4, then(then(relayed("1"), |cluster| cluster.hand_over(1, false)), go_idle), wake_at(0));
}

#[test]
fn adding_changing_relocating_and_removing_a_breakout_roll_back() {
    let add = |cluster: &mut Cluster| break_out(cluster, Some("203.0.113.0/24"));
    survive(2, relayed(""), add);
    survive(1, then(relayed(""), add), |cluster| break_out(cluster, Some("203.0.113.0/25")));
    survive(3, then(relayed(""), add), |cluster| cluster.hand_over(1, false));
    survive(2, then(relayed(""), add), |cluster| break_out(cluster, None));
}

#[test]
fn a_change_of_anchor_rolls_back() {
    for (ue, steps) in [(SSC2, 6), (SSC3, 6), (MULTI_HOMED, 5)] {
        survive(steps, || Cluster::attached(false, SITES, &[ue]), |cluster| cluster.hand_over(1, false));
    }
}

#[test]
fn a_home_routed_session_rolls_back_in_both_networks() {
    let abroad = || roaming::abroad("", "", &[IPV4]);
    let register = |cluster: &mut Cluster| cluster.run(Command::Register { ue: 0 });
    survive(4, abroad, register);
    survive(3, then(abroad, register), |cluster| cluster.hand_over(1, false));
}
