//! A UE changes its AMF, or is passed to the AMF of its slice, in a core of three processes.

use super::narration::{note, step};
use super::plans::sliced;
use crate::network::{Network, Program, SERVER};
use crate::plan::{AMFS, Plan};
use crate::traffic::{self, Numbered, UDP_PORT};
use anyhow::{Result, ensure};

/// Each gNB has its own tracking area and its own AMF.
pub(super) fn change_plan() -> Plan {
    let gnbs = [0, 1].map(|gnb| format!("tac = {}\nslices = [1]\namfs = [\"{}\"]", gnb + 1, AMFS[gnb]));
    Plan { split: true, gnbs, ..Plan::default() }
}

/// The same, and the UE waits between the cells until packets have been forwarded.
pub(super) fn handover_plan() -> Plan {
    Plan { ue: "handover_packets = 10".into(), ..change_plan() }
}

/// Both gNBs have both AMFs, and only the second serves slice 2.
pub(super) fn reallocation_plan(through_ran: bool) -> Plan {
    let plan = Plan { split: true, ue: "slices = [2]".into(), ..sliced("slice.2.amf_set = 2") };
    let gnbs = plan.gnbs.clone().map(|gnb| format!("{gnb}\namfs = {AMFS:?}"));
    match through_ran {
        true => Plan { gnbs, amf: "reroute = \"ran\"".into(), subscription: vec!["--slices", "2"], ..plan },
        false => Plan { gnbs, ..plan },
    }
}

fn go_idle(network: &Network) -> Result<()> {
    network.control("idle 0")?;
    network.await_ran("the UE to be idle", |status| !status.ues[0].connected)
}

pub(super) fn change(network: &Network) -> Result<()> {
    let address = network.ue_address()?;
    go_idle(network)?;
    for (gnb, old, new) in [(1, Program::Core, Program::SecondAmf), (0, Program::SecondAmf, Program::Core)] {
        step(format_args!("The idle UE moves to gNB {}, whose AMF fetches its context from the other", gnb + 1));
        network.control(&format!("move 0 {gnb}"))?;
        network.await_ran("the new AMF's 5G-GUTI", |status| {
            status.ues[0].amf_set == Some(gnb + 1) && !status.ues[0].connected
        })?;
        ensure!(network.core_metric(new, "procedure=\"amf_change\"")? == 1, "the context was not transferred");
        ensure!(network.core_metric(old, "smf_lite_registered_ues")? == 0, "the old AMF still has the UE");
        ensure!(network.ue_address()? == address, "the session has not been kept");
        note(format_args!("it has its keys and its address {address}, and the old AMF has forgotten it"));
        let stream = Numbered::new(network, UDP_PORT)?;
        stream.send(20)?;
        note(format_args!("the new AMF paged it, and all {} packets arrived in order", stream.verify()?));
        note(traffic::ping(network, &SERVER.to_string())?);
        go_idle(network)?;
    }
    Ok(())
}

pub(super) fn handover(network: &Network) -> Result<()> {
    for (source, target, old) in [(0, 1, Program::Core), (1, 0, Program::SecondAmf)] {
        step(format_args!("The server streams numbered packets while the UE moves to gNB {} and its AMF", target + 1));
        let stream = Numbered::new(network, UDP_PORT)?;
        stream.send_during(|| {
            network.control(&format!("n2-handover 0 {target}"))?;
            network.await_ran("the End Marker to reach the target", |status| status.gnbs[target].end_markers == 1)
        })?;
        note(format_args!("all {} packets arrived in order", stream.verify()?));
        network.await_ran("the new AMF's 5G-GUTI, and the source to let the UE go", |status| {
            status.ues[0].amf_set == Some(target as u16 + 1) && status.gnbs[source].contexts == 0
        })?;
        ensure!(network.core_metric(old, "smf_lite_registered_ues")? == 0, "the old AMF still has the UE");
        note(traffic::ping(network, &SERVER.to_string())?);
    }
    Ok(())
}

pub(super) fn reallocation(network: &Network, through_ran: bool) -> Result<()> {
    step("The gNB chose the first AMF, which learnt from the NSSF that slice 2 belongs to AMF set 2");
    let (procedure, how) = match through_ran {
        true => ("reallocation_ran", "had no NAS security with the UE yet, and sent the gNB a Reroute NAS Request"),
        false => {
            ("reallocation_direct", "found the other in the NRF, and gave it the request and the security context")
        }
    };
    ensure!(network.core_metric(Program::Core, procedure)? == 1, "the first AMF has not counted {procedure}");
    ensure!(network.core_metric(Program::Core, "smf_lite_registered_ues")? == 0, "the first AMF has kept the UE");
    ensure!(network.status()?.ues[0].amf_set == Some(2), "the UE's 5G-GUTI is not of set 2");
    note(format_args!("it {how}"));
    step("The UE pings through the session that the second AMF has set up");
    note(traffic::ping(network, &SERVER.to_string())?);
    ensure!(network.slice_bytes(2)? > 0.0, "the UPF has counted nothing in slice 2");
    Ok(())
}
