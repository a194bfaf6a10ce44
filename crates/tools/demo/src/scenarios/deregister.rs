//! Deregistration by the UE, and by the network when the subscriber is removed.

use super::narration::{note, step};
use crate::network::{IMSI, Network, PATIENCE, SERVER, output};
use crate::traffic;
use anyhow::{Result, ensure};
use std::net::Ipv4Addr;

/// Checks that nothing of the UE is left, and that its address leads nowhere.
fn expect_gone(network: &Network, address: Ipv4Addr) -> Result<()> {
    network.await_ran("the UE to be deregistered", |status| !status.ues[0].registered && !status.ues[0].connected)?;
    lab::wait_until("the UPF to have no session", PATIENCE, || {
        network.upf_metric("upf_sessions").is_ok_and(|count| count == 0.0)
    })?;
    ensure!(network.ue_in_core().is_err(), "the core still lists the UE");
    ensure!(network.dn.run(&format!("ping -n -c 1 -W 0.3 {address}")).is_err(), "{address} still answers");
    note(format_args!("the core has no UE, the UPF has no session, and {address} does not answer"));
    Ok(())
}

pub(super) fn play(network: &Network) -> Result<()> {
    let address = network.ue_address()?;
    step(format_args!("The server pings the UE at {address}, and then the UE deregisters"));
    network.dn.run(&format!("ping -n -c 1 -w {} {address}", PATIENCE.as_secs()))?;
    network.control("deregister 0")?;
    expect_gone(network, address)?;

    step("The UE registers again, and pings");
    network.control("register 0")?;
    network.await_sessions(1)?;
    note(traffic::ping(network, &SERVER.to_string())?);

    step("The operator removes the subscriber while the core runs");
    let address = network.ue_address()?;
    output(network.smf_lite()?.args(["subscriber", "remove", IMSI]))?;
    expect_gone(network, address)?;

    step("The UE tries once more");
    network.control("register 0")?;
    let rejection = || network.logs().lines().find(|line| line.contains("is not a subscriber")).map(str::to_owned);
    lab::wait_until("the core to reject the UE", PATIENCE, || rejection().is_some())?;
    note(rejection().unwrap_or_default());
    ensure!(!network.status()?.ues[0].registered, "the UE is registered");
    // In a lab that is kept, `ran-sim ctl register 0` then brings the UE back.
    network.provision(&[])
}
