//! A UPF is put between gNB and anchor, changed and taken out: in both handovers, and in a Service Request.

use super::handover;
use super::narration::{note, step};
use crate::network::{Network, Plan, Program};
use crate::plan::Site;
use crate::traffic::{Numbered, UDP_PORT};
use anyhow::{Result, anyhow, ensure};

/// The gNB that the UE moves to, and what that takes.
const MOVES: [(usize, &str, &str); 3] = [
    (1, "inserts UPF 2", "upf_insertion"),
    (2, "changes UPF 2 for UPF 3", "upf_change"),
    (0, "removes UPF 3", "upf_removal"),
];

pub(super) fn plan() -> Plan {
    let [first, second, third] = [1, 2, 3].map(|tac| format!("tac = {tac}\nslices = [1]"));
    Plan {
        amf: "registration_areas = [[1, 2, 3]]".into(),
        gnbs: [first, second],
        third_gnb: Some(third),
        upf_keys: "tacs = [1]".into(),
        sites: [2, 3].map(|tac| Site { keys: format!("tacs = [{tac}]\nanchor = false"), ..Site::default() }).into(),
        ..handover::plan()
    }
}

fn hand_over(network: &Network, stream: &Numbered, command: &str, gnb: usize) -> Result<()> {
    let before = network.status()?.gnbs.swap_remove(gnb);
    stream.send_during(|| {
        network.control(&format!("{command} 0 {gnb}"))?;
        network
            .await_ran("the End Marker to reach the target", |status| status.gnbs[gnb].end_markers > before.end_markers)
    })?;
    let forwarded = network.status()?.gnbs[gnb].forwarded - before.forwarded;
    ensure!(forwarded > 0, "no packet took the forwarding tunnel");
    note(format_args!("the old path carried {forwarded} packets to the target, and then the anchor's End Marker"));
    Ok(())
}

/// The UE is out of coverage at first, so that packets wait for it while more keep coming.
fn wake(network: &Network, stream: &Numbered, gnb: usize) -> Result<()> {
    network.control("idle 0")?;
    network
        .await_core("the UPF to buffer", |ue| ue["connected"] == false && ue["sessions"][0]["downlink"].is_null())?;
    // The core counts the UE as idle before the gNB has the release command.
    network.await_ran("the UE to be idle", |status| !status.ues[0].connected)?;
    network.control(&format!("move 0 {gnb}"))?;
    network.control("coverage 0 false")?;
    stream.send(50)?;
    network.control("coverage 0 true")?;
    std::thread::scope(|scope| {
        let sending = scope.spawn(|| stream.send(150));
        network.control("wake 0").and(sending.join().map_err(|_| anyhow!("the sender has failed"))?)
    })?;
    network.await_sessions(1)
}

pub(super) fn play(network: &Network) -> Result<()> {
    let procedures = [
        ("An Xn handover", "xn-handover"),
        ("An N2 handover", "n2-handover"),
        ("A Service Request with buffered data", ""),
    ];
    for (round, (name, command)) in (1..).zip(procedures) {
        for (gnb, change, procedure) in MOVES {
            step(format_args!("{name} at gNB {} {change}, under numbered packets", gnb + 1));
            let stream = Numbered::new(network, UDP_PORT)?;
            if command.is_empty() { wake(network, &stream, gnb) } else { hand_over(network, &stream, command, gnb) }?;
            note(format_args!("all {} packets arrived in order", stream.verify()?));
            ensure!(network.core_metric(Program::Core, procedure)? == round, "the SMF has kept the old path");
        }
    }
    step("The UPFs that the session has left keep nothing of it");
    network.await_legs(&[1, 0, 0])
}
