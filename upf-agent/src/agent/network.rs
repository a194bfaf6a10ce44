//! Keeps the program, its settings and the GTP-U sockets in step with the host's network.

use std::net::IpAddr;

use anyhow::anyhow;
use upf_tables::GTPU_PORT;
use upf_tables::cpu::N3;

use super::Agent;
use crate::catalog::Catalog;
use crate::config::Config;
use crate::net::{Plan, Topology, Udp, forwarding, host_stack};
use crate::session::Session;

/// Binds a UDP socket, or says in one line why not and what to do.
pub fn bind(purpose: &str, local: std::net::SocketAddr) -> anyhow::Result<Udp> {
    Udp::bind(local).map_err(|error| {
        let fix = match error.kind() {
            std::io::ErrorKind::AddrNotAvailable => "use one of this host's addresses (see `ip address`)",
            std::io::ErrorKind::AddrInUse => "stop the program that has it (see `ss -ulpn`)",
            _ => "run as root",
        };
        anyhow!("cannot listen for {purpose} on {local}: {error}: {fix}")
    })
}

/// Tells the catalog which addresses go into F-TEIDs. One that has gone is kept, since sessions still name it.
pub fn note_addresses(catalog: &mut Catalog, config: &Config, plan: &Plan) {
    for (index, (instance, sources)) in catalog.instances.iter_mut().zip(&plan.sources).enumerate() {
        let advertised = config.gtpu.advertise.iter().rev().filter(|_| index == usize::from(N3));
        for address in sources.iter().flatten().chain(advertised) {
            match *address {
                IpAddr::V4(v4) => instance.tunnel_v4 = Some(v4),
                IpAddr::V6(v6) => instance.tunnel_v6 = Some(v6),
            }
        }
    }
}

/// Binds exactly the plan's GTP-U addresses, and returns the first failure.
pub fn bind_gtp(sockets: &mut Vec<Udp>, plan: &Plan) -> anyhow::Result<()> {
    sockets.retain(|socket| plan.gtp_addresses.contains(&socket.local.ip()));
    let mut result = Ok(());
    for &address in &plan.gtp_addresses {
        if sockets.iter().all(|socket| socket.local.ip() != address) {
            result = result.and(bind("GTP-U", (address, GTPU_PORT).into()).map(|socket| sockets.push(socket)));
        }
    }
    result
}

impl Agent {
    /// Gives the program the plan, and attaches it.
    pub(super) fn apply_plan(&mut self, topology: &Topology) -> anyhow::Result<()> {
        let known = self.datapath.index.set_host_addresses(topology.local.iter().copied());
        self.datapath.rows.configure(&self.plan.network);
        self.neighbours.follow(self.plan.network.instances.iter().map(|instance| instance.routed_ifindex).collect());
        self.datapath.links.sync(&self.plan.attach)?;
        forwarding::enable(&self.config.state_dir, &self.plan.routed);
        known.map_err(|_| anyhow!("the host has more addresses than the table of prefixes has room for"))
    }

    pub(super) fn follow_topology(&mut self) {
        let Some(topology) = self.topology.lock().ok().and_then(|mut latest| latest.take()) else { return };
        let followed = topology.plan(&self.config, &self.catalog, false).and_then(|plan| {
            note_addresses(&mut self.catalog, &self.config, &plan);
            self.plan = plan;
            self.apply_plan(&topology).and(bind_gtp(&mut self.gtp, &self.plan))
        });
        if let Err(error) = followed {
            warn_limited!("cannot follow a change of the network: {error:#}");
        }
    }

    /// Adds a session to its data network's broadcast domain if it is bridged. The program looks for frames of Ethernet
    /// sessions only while there are any.
    pub(super) fn bridge(&mut self, session: &Session) {
        let instance = session.traits.instance;
        if session.traits.is_bridged {
            let name = &self.catalog.get(instance).interface;
            if self.bridged.range((instance, 0)..=(instance, u32::MAX)).next().is_none()
                && let Err(error) = host_stack::make_promiscuous(name)
            {
                warn_limited!("cannot make {name} promiscuous for Ethernet sessions: {error}");
            }
            self.bridged.insert((instance, session.slot));
        }
        self.datapath.rows.set_ethernet(!self.bridged.is_empty());
    }
}
