//! Xn and N2 handover under a stream of downlink packets.

use super::narration::{note, step};
use crate::network::{Network, Plan, SERVER};
use crate::traffic::{self, Numbered, UDP_PORT};
use anyhow::{Result, ensure};

/// The UE waits between two cells, so that packets are forwarded even if a busy machine holds their sender up.
pub(super) fn plan() -> Plan {
    Plan { ue: "handover_packets = 10".into(), ..Plan::default() }
}

pub(super) fn play(network: &Network, through_core: bool) -> Result<()> {
    let (command, route) = if through_core { ("n2-handover", "through the UPF") } else { ("xn-handover", "directly") };
    for (source, target) in [(0, 1), (1, 0)] {
        step(format_args!(
            "The server streams numbered packets while the UE moves from gNB {} to gNB {}",
            source + 1,
            target + 1
        ));
        let stream = Numbered::new(network, UDP_PORT)?;
        stream.send_during(|| {
            network.control(&format!("{command} 0 {target}"))?;
            network.await_ran("the End Marker to reach the target", |status| status.gnbs[target].end_markers == 1)
        })?;
        let count = stream.verify()?;
        let status = network.status()?;
        ensure!(status.ues[0].gnb == target, "the UE has not moved");
        let forwarded = status.gnbs[target].forwarded;
        ensure!(forwarded > 0, "no packet took the forwarding tunnel");
        note(format_args!("the source forwarded {forwarded} packets {route}, and then the UPF's End Marker"));
        note(format_args!("all {count} packets arrived in order"));
        network.await_ran("the source to let the UE go", |status| status.gnbs[source].contexts == 0)?;
    }
    if through_core {
        step("Two more handovers do not happen: the source cancels one, and the target refuses the other");
        let counted = |series: &str| network.api("GET", "/metrics", "").is_ok_and(|metrics| metrics.contains(series));
        let stream = Numbered::new(network, UDP_PORT)?;
        stream.send_during(|| {
            network.control("n2-handover 0 1 --cancel")?;
            network.await_ran("the cancellation", |status| {
                counted("\"handover_cancel\"} 1") && status.gnbs[1].contexts == 0
            })?;
            network.control("admission 1 false")?;
            network.await_ran("the source to be ready again", |_| network.control("n2-handover 0 1").is_ok())?;
            network.await_ran("the refusal", |_| counted("\"n2_handover\",reason=\"refused\"} 1"))
        })?;
        ensure!(network.status()?.ues[0].gnb == 0, "the UE has moved");
        note(format_args!("the UE stayed, and all {} packets arrived in order", stream.verify()?));
    }
    step("The UE pings from where it is now");
    note(traffic::ping(network, &SERVER.to_string())?);
    Ok(())
}
