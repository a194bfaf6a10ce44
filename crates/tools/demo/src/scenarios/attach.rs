//! Ping and TCP through the data plane.

use super::narration::{note, step};
use crate::network::{Network, SERVER};
use crate::traffic::{self, Direction};
use anyhow::{Result, ensure};

pub(super) fn play(network: &Network, recorded: bool) -> Result<()> {
    step(format_args!("Pinging the server {SERVER} from the UE"));
    note(traffic::ping(network, &SERVER.to_string())?);

    step("Transferring data over TCP");
    let mut moved = 0;
    for (direction, name) in [(Direction::Uplink, "uplink  "), (Direction::Downlink, "downlink")] {
        let (octets, time) = traffic::transfer(network, direction, if recorded { 500_000 } else { usize::MAX })?;
        let megabytes = octets as f64 / 1e6;
        let seconds = time.as_secs_f64();
        note(format_args!(
            "{name} {megabytes:.1} MB in {seconds:.2} s, {:.0} Mbit/s, every octet checked",
            megabytes * 8.0 / seconds
        ));
        moved += octets;
    }
    note("(the simulated gNB, which runs in user space, sets these rates)");

    step("The XDP program's counters");
    let metrics = network.upf_api("/metrics")?;
    let counted = |line: &&str| {
        !line.starts_with('#')
            && !line.ends_with(" 0")
            && ["upf_packets", "upf_bytes", "upf_drop"].iter().any(|name| line.starts_with(name))
    };
    metrics.lines().filter(counted).for_each(note);
    let forwarded = network.upf_metric("upf_bytes_total")?;
    ensure!(forwarded >= moved as f64, "the UPF has counted {forwarded} octets, and {moved} were transferred");
    Ok(())
}
