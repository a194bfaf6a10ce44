//! What an operator's traffic has all at once, and the counter that shows it to be on the tuned path.

use super::narration::{note, step};
use crate::network::{Network, Plan, SERVER, SERVER_V6, output};
use crate::traffic::{self, Direction, TCP_PORT};
use crate::vlan;
use anyhow::{Context, Result, ensure};
use std::net::IpAddr;

const VLAN: u16 = 100;
const TRANSFER_OCTETS: usize = 500_000;
/// The transfers both ways, in packets of an Ethernet's size.
const LEAST_PACKETS: u64 = 2 * TRANSFER_OCTETS as u64 / 1500;
/// The default flow, and the three of the plan.
const FLOWS: usize = 4;

pub(super) fn plan() -> Plan {
    let flow = |name, five_qi, protocol, port| {
        let filter = format!("{{ protocol = \"{protocol}\", remote_ports = {port} }}");
        format!("flow.{name} = {{ five_qi = {five_qi}, filters = [{filter}] }}\n")
    };
    Plan {
        core: [flow("calls", 5, "udp", 5060), flow("games", 7, "udp", 3074), flow("video", 6, "tcp", TCP_PORT)]
            .concat(),
        sessions: vec![format!("type = \"ipv4v6\"\nroutes = [\"{SERVER}/24\", \"{SERVER_V6}/64\"]")],
        upf_config: format!("[[network_instance]]\nname = \"default\"\nvlan = {VLAN}\n"),
        ..Plan::default()
    }
}

/// The forwarded packets in the UPF's status, by their path through the XDP program.
#[derive(serde::Deserialize)]
struct Counters {
    tuned_packets: u64,
    general_packets: u64,
}

impl Counters {
    fn read(network: &Network) -> Result<Self> {
        serde_json::from_str(&network.upf_api("/v1/status")?).context("the UPF does not count packets by path")
    }
}

pub(super) fn play(network: &mut Network) -> Result<()> {
    step(format_args!("The data network is on VLAN {VLAN}, and the session has three more QoS flows with filters"));
    vlan::attach(network, VLAN)?;
    network.await_core("the flows to be in the UPF", |ue| ue["sessions"][0]["flows"][FLOWS - 1].is_object())?;
    network.await_ran("the UE to have its flows", |status| status.ues[0].sessions[0].flows.len() == FLOWS)?;
    let session = network.status()?.ues.swap_remove(0).sessions.swap_remove(0);
    let (ipv4, ipv6) = session.ipv4.zip(session.ipv6).context("the session is not dual-stack")?;
    note(format_args!("the UE has {ipv4} and {ipv6}"));

    let servers: [IpAddr; 2] = [SERVER.into(), SERVER_V6.parse()?];
    for server in servers {
        // The first packet to a next hop waits in the agent for its Ethernet address.
        traffic::ping(network, &server.to_string())?;
    }
    for server in servers {
        carry(network, server)?;
    }

    step("Operators read the same counter with `upf-agent status`, and as upf_path_packets_total");
    note(output(network.upf.command(lab::binary("upf-agent")?).arg("status"))?);
    Ok(())
}

/// Pings `server` and sends TCP each way, and checks which path the packets took.
fn carry(network: &Network, server: IpAddr) -> Result<()> {
    step(format_args!("Ping and TCP with {server}"));
    let before = Counters::read(network)?;
    note(traffic::ping(network, &server.to_string())?);
    for direction in [Direction::Uplink, Direction::Downlink] {
        let (octets, _) = traffic::transfer_with(network, server, direction, TRANSFER_OCTETS)?;
        note(format_args!("{direction:?}: {octets} octets, every one checked"));
    }

    let after = Counters::read(network)?;
    let tuned = after.tuned_packets - before.tuned_packets;
    let general = after.general_packets - before.general_packets;
    note(format_args!("the tuned path forwarded {tuned} packets, and the general one {general}"));
    ensure!(tuned >= LEAST_PACKETS, "the tuned path has forwarded fewer packets than the transfers take");
    // A CPU's first packet to a next hop takes the general path, as does the UE's Router Solicitation.
    ensure!(50 * general <= tuned, "more than one packet in fifty has left the tuned path");
    Ok(())
}
