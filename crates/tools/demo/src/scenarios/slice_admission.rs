//! An NSACF in another process holds a slice at its limits, also over `kill -9`.

use super::narration::{note, step};
use super::plans::{in_slice, sliced};
use crate::network::{Network, PATIENCE, Program, SERVER};
use crate::plan::Plan;
use anyhow::{Context, Result, ensure};
use ran_sim::{Status, UeStatus};
use serde_json::Value;

/// The first UE is in slice 1, and six others want slice 2.
pub(super) fn plan() -> Plan {
    let plan = sliced("slice.2 = { max_ues = 4, max_sessions = 2 }");
    Plan { split: true, ue: "slices = [1]".into(), more_ues: vec![in_slice(2, "1, "); 6], ..plan }
}

fn has_slice(ue: &UeStatus) -> bool {
    ue.registered && ue.slices.len() == 2
}

/// Waits until the UEs and the NSACF agree on how many UEs and sessions slice 2 has.
fn expect(network: &Network, ues: usize, sessions: usize) -> Result<()> {
    let counts = |status: &Status| {
        let others = || status.ues[1..].iter();
        (others().filter(|ue| has_slice(ue)).count(), others().map(|ue| ue.sessions.len()).sum())
    };
    network.await_ran("the UEs to be admitted", |status| counts(status) == (ues, sessions))?;
    lab::wait_until("the NSACF's counts", PATIENCE, || {
        let slices =
            network.slices(Program::Hub, "--json").ok().and_then(|text| serde_json::from_str::<Value>(&text).ok());
        slices.is_some_and(|of| of[1]["ue_quota"]["admitted"] == ues && of[1]["session_quota"]["admitted"] == sessions)
    })?;
    note(network.slices(Program::Hub, "")?);
    Ok(())
}

pub(super) fn play(network: &mut Network) -> Result<()> {
    step("Six UEs have asked together for slice 2, which takes four UEs and two sessions");
    network.await_ran("every UE to register", |status| status.ues.iter().all(|ue| ue.registered))?;
    lab::wait_until("the refusals", PATIENCE, || {
        network.core_metric(Program::Core, "slice_full").is_ok_and(|count| count == 4)
    })?;
    expect(network, 4, 2)?;
    let ues = network.status()?.ues;
    let served = (1..ues.len()).find(|ue| !ues[*ue].sessions.is_empty()).context("no UE has a session")?;
    let refused = (1..ues.len()).find(|ue| !has_slice(&ues[*ue])).context("no UE was refused")?;

    step("The NSACF's process is killed and started again");
    network.process(Program::Hub)?.kill()?;
    network.start(Program::Hub)?;
    expect(network, 4, 2)?;

    step("A UE with a session leaves, and one that was refused tries again");
    network.control(&format!("deregister {served}"))?;
    expect(network, 3, 1)?;
    network.control(&format!("deregister {refused}"))?;
    network.await_ran("the UE to leave", |status| !status.ues[refused].registered && !status.ues[refused].connected)?;
    network.control(&format!("register {refused}"))?;
    expect(network, 4, 2)?;
    network.await_device(refused)?;
    network.ran.run(&format!("ping -q -n -c 3 -i 0.05 -w {} -I uesim{refused} {SERVER}", PATIENCE.as_secs()))?;
    ensure!(network.slice_bytes(2)? > 0.0, "the UPF has counted nothing in slice 2");
    note("it has the freed seat, and its pings are counted in slice 2");
    Ok(())
}
