//! A slice's rate limit in the UPF: what a replacement does to a TCP flow, and what a flood does to another slice.

use super::narration::{note, step};
use super::plans::{in_slice, sliced};
use crate::network::{Network, PATIENCE, Program};
use crate::plan::Plan;
use crate::traffic::{self, DATAGRAM, Numbered, UDP_PORT};
use anyhow::{Result, anyhow, ensure};
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::thread;
use std::time::{Duration, Instant};

/// The downlink limits of slices 2 and 3, in bit/s.
const LIMITS: [f64; 2] = [8e6, 1e6];
/// What a token bucket may hold after a silence, in seconds at its rate.
const BURST: f64 = 0.5;

fn limited(core: &str) -> Plan {
    let limit = |(sst, rate): (u8, f64)| format!("[[slice]]\nsst = {sst}\ndownlink_kbps = {}\n", rate / 1e3);
    Plan { upf_config: (2..).zip(LIMITS).map(limit).collect(), ..sliced(core) }
}

pub(super) fn replacement_plan() -> Plan {
    Plan { ue: "release18 = true\nslices = [2]".into(), subscription: vec!["--slices", "2"], ..limited("") }
}

pub(super) fn isolation_plan() -> Plan {
    let plan = limited("slice.3.network_instance = \"spare\"");
    let upf_config = format!("{}[[network_instance]]\nname = \"spare\"\ninterface = \"n6b\"\n", plan.upf_config);
    Plan { ue: "slices = [1]".into(), more_ues: vec![in_slice(3, "")], second_n6: true, upf_config, ..plan }
}

/// Waits until the UPF has forwarded a second's worth at a slice's limit, and checks that it took about that long.
fn measure(network: &Network, slice: u8) -> Result<()> {
    let limit = LIMITS[usize::from(slice) - 2];
    let start = Instant::now();
    let downlink = || network.upf_sum("upf_bytes_total", &[&format!("slice=\"{slice}\""), "downlink"]);
    let before = downlink()?;
    let bits = || downlink().map_or(0.0, |now| (now - before) * 8.0);
    lab::wait_until("the flow to be counted in its slice", PATIENCE, || bits() > 1.5 * limit)?;
    let bits = bits();
    let seconds = start.elapsed().as_secs_f64();
    note(format_args!(
        "slice {slice} carries {:.1} Mbit/s with the first burst; its limit is {}",
        bits / seconds / 1e6,
        limit / 1e6
    ));
    ensure!(bits <= limit * (seconds + BURST), "the flow is not held at the limit of slice {slice}");
    Ok(())
}

pub(super) fn replacement(network: &Network) -> Result<()> {
    step("The server sends over TCP to the UE, whose session is in slice 2");
    let address = network.ue_address()?;
    let done = AtomicBool::new(false);
    let replace = || {
        measure(network, 2)?;
        step("The operator replaces slice 2 with slice 3, to which the UE is not subscribed");
        network.slices(Program::Core, "replace 2 3")?;
        network.await_ran("the session to move", |status| {
            status.ues[0].sessions.iter().any(|of| of.slice == "3".parse().ok())
        })?;
        note(network.slices(Program::Core, "")?);
        let old = network.slice_bytes(2)?;
        measure(network, 3)?;
        ensure!(network.slice_bytes(2)? == old, "slice 2 still counts the flow");
        Ok(())
    };
    let octets = thread::scope(|scope| {
        let flow = scope
            .spawn(|| traffic::transfer_while(network, traffic::Direction::Downlink, |_| !done.load(Relaxed), true));
        let outcome = replace();
        done.store(true, Relaxed);
        outcome.and(flow.join().map_err(|_| anyhow!("the flow has failed"))?)
    })?;
    ensure!(network.ue_address()? == address, "the session has not been kept");
    note(format_args!("the one TCP connection has carried {} octets, every one checked", octets.0));
    Ok(())
}

pub(super) fn isolation(network: &Network) -> Result<()> {
    step("A second UE is in slice 3, whose network instance is on another link");
    network.await_device(1)?;
    let address = network.address_of(1)?;
    let stray = Numbered::to(network, address, UDP_PORT + 1)?;
    stray.send(5)?;
    ensure!(stray.collect(Duration::from_millis(300))?.is_empty(), "slice 3 is reached from slice 1's network");
    note("packets for it on the first link do not reach it");
    drop(stray);
    step("The server floods it over its own link, and meanwhile sends numbered packets to the UE in slice 1");
    network.dn.ip(&format!("route add {address} via 198.18.8.1"))?;
    let flood = Numbered::to(network, address, UDP_PORT + 1)?;
    let stream = Numbered::new(network, UDP_PORT)?;
    let start = Instant::now();
    let mut offered = 0;
    stream.send_during(|| {
        for _ in 0..150 {
            flood.burst(20)?;
            offered += 20;
            thread::sleep(Duration::from_millis(10));
        }
        Ok(())
    })?;
    let seconds = start.elapsed().as_secs_f64();
    let arrived = flood.collect(Duration::from_millis(500))?.len();
    let bits = (arrived * DATAGRAM * 8) as f64;
    note(format_args!(
        "slice 3: {arrived} of {offered} packets arrived, {:.1} Mbit/s with the first burst",
        bits / seconds / 1e6
    ));
    ensure!(
        arrived > 0 && arrived < offered && bits <= LIMITS[1] * (seconds + BURST),
        "slice 3 is not held at its limit"
    );
    note(format_args!("slice 1: all {} packets arrived in order", stream.verify()?));
    Ok(())
}
