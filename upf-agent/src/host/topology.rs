//! The host's links, addresses and routes, and what they mean for the data plane.

use std::collections::BTreeMap;
use std::net::{IpAddr, Ipv4Addr};
use std::sync::{Arc, Mutex};
use std::time::Duration;
use std::{io, thread};

use anyhow::{Context, bail, ensure};
use aya::util::KernelVersion;
use ipnet::{IpNet, Ipv4Net};
use netlink_packet_route::address::{AddressAttribute, AddressHeaderFlags, AddressMessage, AddressScope};
use netlink_packet_route::link::{InfoData, InfoVlan, LinkAttribute, LinkInfo, LinkLayerType, LinkMessage};
use netlink_packet_route::route::{RouteAddress, RouteAttribute, RouteMessage, RouteType};
use netlink_packet_route::rule::{RuleAttribute, RuleMessage};
use netlink_packet_route::{AddressFamily, RouteNetlinkMessage as Message};
use upf_tables::Address;
use upf_tables::cpu::{self, MAX_GTP_ADDRESSES, N3, N6, Settings, role};

use super::address::wire_address;
use super::netlink::Netlink;
use super::wait::{Poller, Waker};
use crate::clock::Jiffies;
use crate::config::Config;
use crate::config::catalog::Catalog;

#[derive(Clone, Debug, Default)]
pub struct Link {
    pub ifindex: u32,
    name: String,
    mtu: u32,
    mac: Option<[u8; 6]>,
    /// The parent and tag of a VLAN device.
    vlan: Option<(u32, u16)>,
    /// Those that can be a tunnel's end.
    addresses: Vec<IpAddr>,
}

#[derive(Debug)]
pub struct Topology {
    links: Vec<Link>,
    /// Whatever the host takes for itself.
    pub local: Vec<IpNet>,
    longest_routes: Vec<u8>,
}

/// What the program needs to know of the host's network.
#[derive(Debug)]
pub struct Network {
    pub settings: Settings,
    pub instances: Vec<cpu::Instance>,
    pub gtp_addresses: Vec<Address>,
    pub workers: Vec<u16>,
    /// For each /16, the longest prefix that a route within it has.
    pub longest_routes: Vec<u8>,
}

/// What to attach, bind and tell the program.
#[derive(Debug)]
pub struct Plan {
    pub network: Network,
    pub attach: BTreeMap<u32, String>,
    pub gtp_addresses: Vec<IpAddr>,
    /// By instance: an IPv4 and an IPv6 address of its interface.
    pub sources: Vec<[Option<IpAddr>; 2]>,
    /// Links to data networks, from which PFCP can only be forged because N4 is on another link.
    pub barred_from_n4: Vec<u32>,
    /// The interfaces on which the program looks routes up.
    pub routed: Vec<String>,
}

fn link(message: LinkMessage) -> Link {
    let mut link = Link { ifindex: message.header.index, ..Link::default() };
    let (mut parent, mut tag) = (None, None);
    for attribute in message.attributes {
        match attribute {
            LinkAttribute::IfName(name) => link.name = name,
            LinkAttribute::Mtu(mtu) => link.mtu = mtu,
            LinkAttribute::Link(index) => parent = Some(index),
            LinkAttribute::Address(mac) if message.header.link_layer_type == LinkLayerType::Ether => {
                link.mac = mac.try_into().ok();
            }
            LinkAttribute::LinkInfo(infos) => {
                let vlan = infos
                    .into_iter()
                    .flat_map(|info| if let LinkInfo::Data(InfoData::Vlan(it)) = info { it } else { Vec::new() });
                tag = vlan.filter_map(|info| if let InfoVlan::Id(id) = info { Some(id) } else { None }).next();
            }
            _ => {}
        }
    }
    Link { vlan: parent.zip(tag), ..link }
}

impl Topology {
    pub fn read() -> io::Result<Self> {
        let mut netlink = Netlink::open(&[])?;
        let mut found = Self { links: Vec::new(), local: Vec::new(), longest_routes: vec![0; 1 << 16] };
        // No hop may be cached for these, so none may share one with an address that can be routed.
        for (first, len) in [([0, 0], 8), ([127, 0], 8), ([169, 254], 16), ([224, 0], 3)] {
            found.note_route(Ipv4Addr::new(first[0], first[1], 0, 0), len, 32);
        }
        let (mut routes, mut rules) = (RouteMessage::default(), RuleMessage::default());
        (routes.header.address_family, rules.header.family) = (AddressFamily::Inet, AddressFamily::Inet);
        for request in [
            Message::GetLink(LinkMessage::default()),
            Message::GetAddress(AddressMessage::default()),
            Message::GetRoute(routes),
            Message::GetRule(rules),
        ] {
            netlink.dump(request, |message| found.note(message))?;
        }
        Ok(found)
    }

    /// Notes that addresses under a prefix are routed by as many as `significant` of their bits.
    fn note_route(&mut self, address: Ipv4Addr, len: u8, significant: u8) {
        if let Ok(prefix) = Ipv4Net::new(address, len) {
            let (first, last) = (prefix.network().to_bits() >> 16, prefix.broadcast().to_bits() >> 16);
            self.longest_routes[first as usize..=last as usize].iter_mut().for_each(|it| *it = significant.max(*it));
        }
    }

    fn note(&mut self, message: Message) {
        match message {
            Message::NewLink(message) => self.links.push(link(message)),
            Message::NewAddress(AddressMessage { header, attributes, .. }) => {
                let local = attributes
                    .iter()
                    .find_map(|it| if let AddressAttribute::Local(it) = it { Some(*it) } else { None });
                let any = attributes
                    .iter()
                    .find_map(|it| if let AddressAttribute::Address(it) = it { Some(*it) } else { None });
                let Some(address) = local.or(any) else { return };
                self.local.push(address.into());
                let is_usable = address.is_ipv4()
                    || header.scope == AddressScope::Universe
                        && !header.flags.intersects(AddressHeaderFlags::Tentative | AddressHeaderFlags::Secondary);
                if let Some(link) = self.links.iter_mut().find(|link| link.ifindex == header.index && is_usable) {
                    link.addresses.push(address);
                }
            }
            Message::NewRoute(RouteMessage { header, attributes, .. }) => {
                let (mut address, mut is_direct) = (Ipv4Addr::UNSPECIFIED, true);
                for attribute in attributes {
                    match attribute {
                        RouteAttribute::Destination(RouteAddress::Inet(destination)) => address = destination,
                        RouteAttribute::Gateway(_) | RouteAttribute::Via(_) => is_direct = false,
                        _ => {}
                    }
                }
                // Without one gateway, on the link or over several paths, each destination has its own next hop.
                let len = header.destination_prefix_length;
                self.note_route(address, len, if is_direct && header.kind == RouteType::Unicast { 32 } else { len });
                if header.kind == RouteType::Local && len != 0 {
                    self.local.extend(IpNet::new(address.into(), len));
                }
            }
            Message::NewRule(RuleMessage { header, attributes, .. }) => {
                for attribute in attributes {
                    if let RuleAttribute::Destination(IpAddr::V4(address)) = attribute {
                        self.note_route(address, header.dst_len, header.dst_len);
                    }
                }
            }
            _ => {}
        }
    }

    /// Puts a new topology in `latest` after each change.
    pub fn watch(latest: Arc<Mutex<Option<Self>>>, waker: Arc<Waker>) -> io::Result<()> {
        let mut changes = Netlink::open(&[
            libc::RTNLGRP_LINK,
            libc::RTNLGRP_IPV4_IFADDR,
            libc::RTNLGRP_IPV4_ROUTE,
            libc::RTNLGRP_IPV4_RULE,
            libc::RTNLGRP_IPV4_NETCONF,
            libc::RTNLGRP_IPV6_NETCONF,
            libc::RTNLGRP_IPV6_IFADDR,
            libc::RTNLGRP_IPV6_ROUTE,
            libc::RTNLGRP_IPV6_RULE,
        ])?;
        let watch = move || {
            let mut poller = Poller::default();
            loop {
                if poller.wait([((), changes.fd())], Duration::from_secs(3600)).next().is_none() {
                    continue;
                }
                // Lost notifications do no harm, since everything is read again.
                let (_, started) = (changes.drain(drop), std::time::Instant::now());
                match (Self::read(), latest.lock()) {
                    (Ok(topology), Ok(mut latest)) => *latest = Some(topology),
                    (Err(error), _) => warn_limited!("cannot read the host's routes: {error}"),
                    _ => return,
                }
                waker.wake();
                // A large table that keeps changing gets a quarter of a CPU at most.
                thread::sleep(started.elapsed() * 3);
            }
        };
        thread::Builder::new().name("netlink".into()).spawn(watch).map(drop)
    }

    /// The name and addresses of each interface that the program can attach to.
    pub fn ethernet_interfaces(&self) -> Vec<(String, Vec<IpAddr>)> {
        self.links.iter().filter(|link| link.mac.is_some()).map(|it| (it.name.clone(), it.addresses.clone())).collect()
    }

    pub fn link(&self, name: &str) -> anyhow::Result<&Link> {
        self.links.iter().find(|link| link.name == name).with_context(|| {
            let names: Vec<_> = self.links.iter().map(|link| link.name.as_str()).take(12).collect();
            format!("there is no interface {name:?}: use one of {}", names.join(", "))
        })
    }

    /// Fails on the first thing that is wrong if `is_strict`, and otherwise leaves out what is missing.
    pub fn plan(&self, config: &Config, catalog: &Catalog, is_strict: bool) -> anyhow::Result<Plan> {
        let (mut instances, mut attach, mut sources, mut routed) =
            (Vec::new(), BTreeMap::new(), Vec::new(), Vec::new());
        let mut gtp_addresses = Vec::new();
        for (index, instance) in catalog.instances.iter().enumerate() {
            let (settings, missing) = (&instance.settings, Link::default());
            let link = match self.link(&instance.interface) {
                Err(error) if is_strict => return Err(error),
                link => link.unwrap_or(&missing),
            };
            ensure!(link.mac.is_some() || !is_strict, "{} is not an Ethernet interface: choose one that is", link.name);
            let (ifindex, vlan) = link.vlan.unwrap_or((link.ifindex, settings.vlan.unwrap_or(0)));
            if let Some(port) = self.links.iter().find(|link| link.ifindex == ifindex) {
                attach.insert(ifindex, port.name.clone());
                routed.push(link.name.clone());
            }
            let is_n3 = index == usize::from(N3);
            let addresses =
                if is_n3 && !config.gtpu.addresses.is_empty() { &config.gtpu.addresses } else { &link.addresses };
            if settings.gtp {
                if is_strict && addresses.is_empty() {
                    bail!("{0} has no address for GTP-U: run `ip address add ADDRESS/LENGTH dev {0}`", link.name);
                }
                gtp_addresses
                    .extend(addresses.iter().filter(|address| !gtp_addresses.contains(*address)).collect::<Vec<_>>());
            }
            let own = [false, true].map(|is_v6| addresses.iter().copied().find(|address| address.is_ipv6() == is_v6));
            if settings.table.is_some() && KernelVersion::current().is_ok_and(|it| it < KernelVersion::new(6, 5, 0)) {
                bail!("network instance {:?} sets table, which needs Linux 6.5: use a VRF instead", settings.name);
            }
            let roles = [(settings.gtp, role::GTP), (!is_n3, role::DATA), (settings.host_stack, role::HOST)];
            instances.push(cpu::Instance {
                ifindex,
                routed_ifindex: link.ifindex,
                table: settings.table.unwrap_or(0),
                // BPF_FIB_LOOKUP_DIRECT and BPF_FIB_LOOKUP_TBID.
                fib_flags: if settings.table.is_some() { 1 | 8 } else { 0 },
                vlan,
                roles: roles.into_iter().filter_map(|(has, role)| has.then_some(role)).sum(),
                mtu: link.mtu.min(u16::MAX.into()),
                mac: link.mac.unwrap_or_default().iter().rev().fold(0, |word, &octet| word << 8 | u64::from(octet)),
                sources: own.map(|address| address.map_or([0; 2], wire_address)),
            });
            sources.push(own);
        }
        gtp_addresses.truncate(MAX_GTP_ADDRESSES);
        let (n3, n6) = (&instances[usize::from(N3)], &instances[usize::from(N6)]);
        let untagged = |instance: &cpu::Instance| if instance.vlan == 0 { instance.ifindex } else { 0 };
        let (port_mask, port_base) =
            if config.gtpu.vary_source_port { (0x3fff, 0xc000) } else { (0, upf_tables::GTPU_PORT) };
        let n3_address = upf_tables::unmapped(&n3.sources[0]);
        let settings = Settings {
            n3_ifindex: n3_address.map_or(0, |_| untagged(n3)),
            n6_ifindex: untagged(n6),
            n3_address: n3_address.unwrap_or(0),
            port_mask,
            port_base,
            clamp_mss: config.gtpu.clamp_mss.into(),
            tunnel_mtu: n3.mtu.saturating_sub(if n3_address.is_some() { 44 } else { 64 }),
            hz: Jiffies::per_second(),
            instances: instances.len() as u32,
            spread: config.gtpu.spread_cpus.len() as u32,
            is_router: super::forwarding::is_router().into(),
        };
        let has_n4 =
            |link: &&Link| link.mac.is_some() && config.n4.is_some_and(|n4| link.addresses.contains(&n4.0.ip()));
        let n4_link = self.links.iter().find(has_n4).map(|link| link.ifindex);
        let is_barred = |&ifindex: &u32| {
            n4_link.is_some_and(|n4| n4 != ifindex)
                && instances.iter().all(|it| it.routed_ifindex != ifindex || it.roles & role::GTP == 0)
        };
        let barred_from_n4 = instances.iter().map(|instance| instance.routed_ifindex).filter(is_barred).collect();
        let network = Network {
            settings,
            instances,
            gtp_addresses: gtp_addresses.iter().copied().map(wire_address).collect(),
            workers: config.gtpu.spread_cpus.clone(),
            longest_routes: self.longest_routes.clone(),
        };
        Ok(Plan { network, attach, gtp_addresses, sources, barred_from_n4, routed })
    }
}
