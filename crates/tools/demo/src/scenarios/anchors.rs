//! A session gets another anchor: when its UPF is lost or drained, and in SSC modes 2 and 3 when the UE moves.

use super::narration::{note, step};
use crate::network::{Network, PATIENCE, Plan, Program, SERVER, SERVER_V6, output};
use crate::plan::Site;
use crate::traffic::{self, UDP_PORT};
use anyhow::{Context, Result, ensure};
use std::net::{IpAddr, Ipv4Addr};
use std::time::{Duration, Instant};

const POOLS: [[&str; 2]; 3] = [
    ["10.64.0.0/16", "2001:db8:cafe::/52"],
    ["10.65.0.0/16", "2001:db8:cafe:1000::/52"],
    ["10.66.0.0/16", "2001:db8:cafe:2000::/52"],
];
const LIFETIME_SECONDS: u64 = 8;

/// Anchors with these keys, each with its own part of the pools.
fn anchors(keys: &[&str]) -> Plan {
    let site = |(keys, pools): (&&str, [&'static str; 2])| Site {
        keys: format!("pools = {pools:?}\n{keys}"),
        pools: pools.into(),
        edge: false,
    };
    let mut sites: Vec<_> = keys.iter().zip(POOLS).map(site).collect();
    Plan { upf_keys: sites.remove(0).keys, sites, ..Plan::default() }
}

pub(super) fn failover_plan() -> Plan {
    Plan { smf: "heartbeat_seconds = 1\nt1_ms = 500".into(), ..anchors(&[""; 3]) }
}

pub(super) fn ssc_plan(mode: u8) -> Plan {
    let mut sessions = vec![format!("type = \"ipv4\"\nssc_mode = {mode}\nroutes = [\"{SERVER}/24\"]")];
    sessions.extend((mode == 3).then(|| format!("type = \"ipv6\"\nssc_mode = 3\nroutes = [\"{SERVER_V6}/64\"]")));
    Plan {
        smf: format!("address_lifetime_seconds = {LIFETIME_SECONDS}"),
        gnbs: [1, 2].map(|tac| format!("tac = {tac}\nslices = [1]")),
        ue: "multi_homing = true".into(),
        subscription: vec!["--uplink", "4 Mbps", "--downlink", "4 Mbps"],
        sessions,
        ..anchors(&["tacs = [1]", "tacs = [2]"])
    }
}

/// Has the UE send a datagram every 5 ms from `action` on, until one reaches the server from another address. Returns
/// that address, and the longest time in which none arrived.
fn outage(network: &mut Network, action: impl FnOnce(&mut Network) -> Result<()>) -> Result<(IpAddr, Duration)> {
    let server = network.dn.udp((SERVER, UDP_PORT))?;
    let ue = network.ran.udp((Ipv4Addr::UNSPECIFIED, UDP_PORT))?;
    server.set_read_timeout(Some(Duration::from_millis(5)))?;
    let old = IpAddr::from(network.ue_address()?);
    let start = Instant::now();
    let probe = move || {
        let mut last = start;
        let mut longest = Duration::ZERO;
        while start.elapsed() < PATIENCE {
            // Without a session the UE has no route.
            ue.send_to(b"probe", (SERVER, UDP_PORT)).ok();
            if let Ok((_, from)) = server.recv_from(&mut [0; 8]) {
                longest = longest.max(last.elapsed());
                last = Instant::now();
                if from.ip() != old {
                    return Some((from.ip(), longest));
                }
                std::thread::sleep(Duration::from_millis(5));
            }
        }
        None
    };
    let probing = std::thread::spawn(probe);
    action(network)?;
    probing.join().ok().flatten().context("the UE's packets do not arrive from a new address")
}

fn expect_anchor(upf: usize, (address, gap): (IpAddr, Duration)) -> Result<()> {
    ensure!(address.to_string().starts_with(&POOLS[upf][0][..6]), "{address} is not from the pool {}", POOLS[upf][0]);
    note(format_args!(
        "the UE's packets now come from {address} through UPF {}, after an outage of {:.2} s",
        upf + 1,
        gap.as_secs_f64()
    ));
    Ok(())
}

pub(super) fn failover(network: &mut Network) -> Result<()> {
    step("The first UPF's host is lost: its links go down and its agent is killed");
    let lose = |network: &mut Network| {
        ["n3", "n4", "n6"]
            .into_iter()
            .try_for_each(|link| network.upf.ip(&format!("link set {link} down")).map(drop))?;
        network.process(Program::Upf)?.kill().map(drop)
    };
    expect_anchor(1, outage(network, lose)?)?;
    note("it took the SMF a heartbeat, sent every second and tried four times at 500 ms, to notice");
    ensure!(
        network.core_metric(Program::Core, "failover_outage_seconds_count")? == 1,
        "the SMF has not counted the outage"
    );
    step("The operator drains the second UPF, which gives its session up and gets no new one");
    let drain = |network: &mut Network| {
        let mut command = network.place(Program::Site(0)).1.command(lab::binary("upf-agent")?);
        output(command.arg("drain").arg("--state-dir").arg(network.state_dir(Program::Site(0)))).map(drop)
    };
    expect_anchor(2, outage(network, drain)?)?;
    note(traffic::ping(network, &SERVER.to_string())?);
    Ok(())
}

pub(super) fn ssc2(network: &mut Network) -> Result<()> {
    for (gnb, legs) in [(1, [0, 1]), (0, [1, 0])] {
        step(format_args!(
            "The UE moves to gNB {}: the SMF releases the session, and the UE asks for it again",
            gnb + 1
        ));
        expect_anchor(gnb, outage(network, |network| network.control(&format!("xn-handover 0 {gnb}")).map(drop))?)?;
        network.await_legs(&legs)?;
        note(traffic::ping(network, &SERVER.to_string())?);
    }
    Ok(())
}

pub(super) fn ssc3(network: &Network) -> Result<()> {
    let old_ipv4 = network.ue_address()?;
    let old_ipv6 = network.status()?.ues[0].sessions[1].ipv6.context("there is no prefix")?;
    let ping = |from: IpAddr| {
        let server = if from.is_ipv4() { SERVER.to_string() } else { SERVER_V6.into() };
        traffic::ping(network, &format!("-I {from} {server}"))
            .map(|summary| note(format_args!("from {from}: {summary}")))
    };
    step("Under a TCP transfer, the UE moves to the second UPF's area with an IPv4 session and a multi-homed IPv6 one");
    let start = Instant::now();
    let mut new = Vec::<IpAddr>::new();
    let octets = traffic::transfer_during(network, || {
        network.control("xn-handover 0 1")?;
        network
            .await_ran("the second prefix", |status| status.ues[0].sessions.iter().any(|of| of.old_ipv6.is_some()))?;
        network.await_sessions(3)?;
        let sessions = network.status()?.ues.swap_remove(0).sessions;
        new.extend(sessions[2].ipv4.map(IpAddr::V4).into_iter().chain(sessions[1].ipv6.map(IpAddr::V6)));
        note("IPv4 has a second session, and IPv6 a second prefix behind a branching point; old and new work");
        [old_ipv4.into(), old_ipv6.into()].into_iter().chain(new.clone()).try_for_each(ping)
    })?;
    note(format_args!("the transfer went on over the old anchor, with {octets} octets intact"));
    step(format_args!("After their lifetime of {LIFETIME_SECONDS} s, the old addresses and the old anchor go"));
    network.await_legs(&[0, 2])?;
    ensure!(start.elapsed().as_secs() >= LIFETIME_SECONDS, "the old path went after {:?}", start.elapsed());
    network.await_ran("the UE to drop them", |status| {
        status.ues[0].sessions.len() == 2 && status.ues[0].sessions.iter().all(|of| of.old_ipv6.is_none())
    })?;
    new.into_iter().try_for_each(ping)
}
