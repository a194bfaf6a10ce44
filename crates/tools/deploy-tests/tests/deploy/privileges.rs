//! The agent with the capabilities that its unit and its pod give it.

use std::os::unix::net::UnixDatagram;
use std::process::Command;

use anyhow::{Result, ensure};
use lab::Process;
use upfront_demo::network::{Network, PATIENCE, Plan, Program, SERVER};
use upfront_demo::traffic::{self, Numbered, UDP_PORT};

use crate::unit_capabilities;

fn agent(network: &Network, capabilities: &[String]) -> Result<Command> {
    let kept: String = capabilities.iter().map(|name| format!(",+{}", name.to_lowercase())).collect();
    let mut command = network.upf.command("setpriv");
    command.args(["--no-new-privs", "--inh-caps=-all", &format!("--bounding-set=-all{kept}")]);
    command.arg(lab::binary("upf-agent")?).args(["run", "--n3=n3", "--n6=n6", "--n4=198.18.4.1", "--max-sessions=64"]);
    command.arg("--state-dir").arg(network.path("state")).arg("--pin-dir").arg(network.lab.bpffs()?);
    Ok(command)
}

/// Starts the agent as systemd does, and returns once it has said that it is ready.
fn start(network: &Network, notices: &UnixDatagram, flags: &[&str]) -> Result<Process> {
    let mut command = agent(network, &unit_capabilities()?)?;
    let process = network.lab.spawn("upf-agent", command.args(flags).env("NOTIFY_SOCKET", network.path("notify")))?;
    let mut notice = [0; 64];
    let length = notices.recv(&mut notice).unwrap_or(0);
    ensure!(notice[..length].starts_with(b"READY=1"), "no word of readiness: {}", process.log());
    network.upf_api("/readyz")?;
    Ok(process)
}

#[test]
fn with_the_units_capabilities_the_agent_forwards_buffers_and_restarts_without_loss() -> Result<()> {
    let mut network = Network::build(&Plan { smf: "heartbeat_seconds = 600".into(), ..Plan::default() })?;
    network.upf.sysctl("net.ipv4.ip_forward", "0")?;
    let notices = UnixDatagram::bind(network.path("notify"))?;
    notices.set_read_timeout(Some(2 * PATIENCE))?;
    let mut process = start(&network, &notices, &[])?;
    let status = std::fs::read_to_string(format!("/proc/{}/status", process.id()))?;
    assert!(status.contains("CapEff:\t000000c000003000"), "{status}");

    network.provision(&[])?;
    network.start(Program::Core)?;
    network.start(Program::Ran)?;
    network.await_sessions(1)?;
    traffic::ping(&network, &SERVER.to_string())?;
    network.control("idle 0")?;
    network.await_ran("the UE to be idle", |status| !status.ues[0].connected)?;
    let stream = Numbered::new(&network, UDP_PORT)?;
    stream.send(20)?;
    network.await_sessions(1)?;
    stream.send_during(|| {
        process.stop()?;
        process = start(&network, &notices, &[])?;
        Ok(())
    })?;
    stream.verify()?;

    // These take other privileged calls: a CPU map, a veth pair and routes.
    process.stop()?;
    let more =
        "gtpu.spread_cpus = [0]\nnetwork_instance = [{ name = 'nat', host_stack = true, ue_pools = ['10.45.0.0/16'] }]";
    let process = start(&network, &notices, &["--config", &network.write("more.toml", more)?.to_string_lossy()])?;
    traffic::ping(&network, &SERVER.to_string())?;
    assert!(network.upf.ip("route show 10.45.0.0/16")?.contains("upf2"));
    assert!(!process.log().contains("WARN"), "{}", process.log());
    Ok(())
}

#[test]
fn each_of_the_units_capabilities_is_needed() -> Result<()> {
    let network = Network::build(&Plan::default())?;
    let all = unit_capabilities()?;
    for missing in &all {
        let others: Vec<_> = all.iter().filter(|name| *name != missing).cloned().collect();
        let mut process = network.lab.spawn(missing, &mut agent(&network, &others)?)?;
        assert_eq!(process.wait(PATIENCE)?.code(), Some(1), "without {missing}: {}", process.log());
        let said = process.log();
        assert!(said.contains("not permitted") || said.contains("Permission denied"), "without {missing}: {said}");
    }
    Ok(())
}

#[test]
fn a_kernel_before_6_1_is_refused_in_plain_words() -> Result<()> {
    let network = Network::build(&Plan::default())?;
    let agent = agent(&network, &unit_capabilities()?)?;
    // This personality makes the kernel give its release as 2.6.
    let mut command = network.upf.command("setarch");
    command.arg("--uname-2.6").arg(agent.get_program()).args(agent.get_args());
    let mut process = network.lab.spawn("old", &mut command)?;
    assert_eq!(process.wait(PATIENCE)?.code(), Some(1));
    assert!(process.log().contains("is too old: upgrade to 6.1 or later"), "{}", process.log());
    Ok(())
}
