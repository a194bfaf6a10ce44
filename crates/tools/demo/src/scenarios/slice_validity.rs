//! Slices that are valid for a time, in part of an area, or while they are used.

use super::narration::{note, step};
use super::plans::{in_slice, sliced};
use crate::network::{Network, PATIENCE, Program, SERVER};
use crate::plan::Plan;
use crate::traffic::{self, Numbered, UDP_PORT};
use anyhow::{Result, ensure};
use std::time::{Duration, Instant};

const RELEASE_18: &str = "release18 = true\nslices = [1, 2]";

/// The first UE has a session in slice 2, which takes its traffic, and one in slice 1.
fn two_sessions(core: &str) -> Plan {
    let plan = Plan { ue: RELEASE_18.into(), ..sliced(core) };
    Plan { sessions: vec![format!("{}\nslice = 2", plan.sessions[0]), "type = \"ipv4\"\nslice = 1".into()], ..plan }
}

pub(super) fn temporary_plan() -> Plan {
    let policy = "slice.2 = { cells = [16], until = 2100-01-01T00:00:00Z, drain_seconds = 6 }";
    Plan { more_ues: vec![in_slice(2, "1, "); 2], ..two_sessions(policy) }
}

pub(super) fn partial_plan() -> Plan {
    let plan = two_sessions("slice.2.partial = \"allow\"\nslice.3.partial = \"reject\"");
    Plan {
        amf: "registration_areas = [[1, 2]]".into(),
        gnbs: ["tac = 1\nslices = [1, 2]".into(), "tac = 2\nslices = [1, 3]".into()],
        ue: "release18 = true\nslices = [1, 2, 3]".into(),
        ..plan
    }
}

pub(super) fn on_demand_plan() -> Plan {
    let plan = two_sessions("slice.2 = { deregistration_seconds = 2, inactivity_seconds = 4 }");
    let sessions = vec![format!("{}\nmanual = true", plan.sessions[0]), plan.sessions[1].clone()];
    Plan { ue: "release18 = true".into(), sessions, ..plan }
}

/// Hands the UE over to the second gNB, where slice 2 must carry nothing, and back to where it does.
fn leave_and_return(network: &Network, there: impl FnOnce() -> Result<()>) -> Result<()> {
    let address = network.ue_address()?;
    let active = |ue: &serde_json::Value, slice| {
        ue["sessions"]
            .as_array()
            .is_some_and(|list| list.iter().any(|of| of["slice"] == slice && of["downlink"].is_object()))
    };
    note(traffic::ping(network, &SERVER.to_string())?);
    network.control("xn-handover 0 1")?;
    network
        .await_core("slice 2 to lose its user plane", |ue| ue["cell"] == 32 && active(ue, "1") && !active(ue, "2"))?;
    let stream = Numbered::new(network, UDP_PORT)?;
    stream.send(20)?;
    ensure!(stream.collect(Duration::from_millis(500))?.is_empty(), "slice 2 carries packets where it is not valid");
    note("at gNB 2 the session in slice 1 is up, and none of 20 packets for the one in slice 2 arrives");
    there()?;
    step("The UE returns to gNB 1");
    network.await_ran("the first handover to end", |status| status.gnbs[0].contexts < status.ues.len())?;
    network.control("xn-handover 0 0")?;
    network.await_core("the UE to be back", |ue| ue["cell"] == 16)?;
    note(traffic::ping(network, &SERVER.to_string())?);
    ensure!(network.ue_address()? == address, "the session has not been kept");
    Ok(())
}

pub(super) fn temporary(network: &Network) -> Result<()> {
    (1..3).try_for_each(|ue| network.await_device(ue))?;
    step("Slice 2 is valid only in the cell of gNB 1. The UE pings there, and moves to gNB 2");
    leave_and_return(network, || Ok(()))?;
    step("The operator retires slice 2, which has 6 seconds to drain. Only the first UE knows time validity");
    let start = Instant::now();
    let mut ends = [None; 3];
    note(network.slices(Program::Core, "retire 2")?);
    lab::wait_until("the sessions to end", PATIENCE, || {
        for (end, ue) in ends.iter_mut().zip(network.status().map(|status| status.ues).unwrap_or_default()) {
            if ue.sessions.iter().all(|session| session.id != 1) {
                end.get_or_insert(start.elapsed().as_secs_f64());
            }
        }
        ends.iter().all(Option::is_some)
    })?;
    let [own, first, second] = ends.map(Option::unwrap_or_default);
    note(format_args!("the core released the others' sessions after {first:.1} s and {second:.1} s"));
    note(format_args!("the first UE kept its own for {own:.1} s"));
    ensure!(first > 1.5 && second > 3.0 && own > 4.0, "a session has ended before its turn");
    network.await_ran("the slice to go", |status| status.ues.iter().all(|ue| ue.slices.len() == 1))?;
    note(network.slices(Program::Core, "")?);
    ensure!(network.upf_metric("upf_sessions")? == 1.0, "the UPF still has a session in slice 2");
    Ok(())
}

pub(super) fn partial(network: &Network) -> Result<()> {
    step("One registration area: TAC 1 has slices 1 and 2, and TAC 2 has 1 and 3");
    let ue = network.status()?.ues.swap_remove(0);
    let lists = [ue.slices, ue.partly_allowed, ue.partly_rejected]
        .map(|list| Vec::from_iter(list.iter().map(|slice| slice.sst())));
    ensure!(lists == [[1], [2], [3]], "the allowed, partially allowed and partially rejected slices are {lists:?}");
    note("in TAC 1, slice 1 is allowed, slice 2 partially allowed, and slice 3 partially rejected");
    leave_and_return(network, || {
        network.await_ran("the UE to get slice 3", |status| status.ues[0].partly_allowed.len() == 2)?;
        note("there the UE has asked for slice 3 again, and has got it");
        Ok(())
    })
}

pub(super) fn on_demand(network: &Network) -> Result<()> {
    let has_slice = |status: &ran_sim::Status| status.ues[0].slices.iter().any(|slice| slice.sst() == 2);
    ensure!(!has_slice(&network.status()?), "the UE has the on-demand slice unasked");
    step("An application needs slice 2, so the UE registers for it and sets a session up");
    network.control("establish 0 1")?;
    network.await_sessions(2)?;
    note(traffic::ping(network, &SERVER.to_string())?);
    note(network.slices(Program::Core, "")?);
    step("The traffic stops. After 4 seconds the UPF reports that, and the SMF releases the session");
    network.await_ran("the release", |status| status.ues[0].sessions.len() == 1)?;
    ensure!(network.core_metric(Program::Core, "inactivity_release")? == 1, "the release was not for inactivity");
    step("2 seconds later the slice deregistration timer runs out in the UE and in the AMF");
    network.await_ran("the UE to drop the slice", |status| !has_slice(status))?;
    network.await_core("the AMF to drop the slice", |ue| ue["slices"] == serde_json::json!(["1", "3"]))?;
    note(network.slices(Program::Core, "")?);
    ensure!(network.upf_metric("upf_sessions")? == 1.0, "the UPF still has the session");
    Ok(())
}
