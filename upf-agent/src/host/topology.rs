//! The host's links, addresses and routes, and what they mean for the data plane.

use std::collections::BTreeMap;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};
use std::path::Path;
use std::sync::{Arc, Mutex};
use std::time::Duration;
use std::{io, thread};

use anyhow::{Context, bail, ensure};
use aya::util::KernelVersion;
use ipnet::IpNet;
use netlink_packet_route::address::{AddressAttribute, AddressHeaderFlags, AddressMessage, AddressScope};
use netlink_packet_route::link::{InfoData, InfoVlan, LinkAttribute, LinkInfo, LinkLayerType, LinkMessage};
use netlink_packet_route::route::{RouteAddress, RouteAttribute, RouteMessage, RouteType};
use netlink_packet_route::rule::{RuleAttribute, RuleMessage};
use netlink_packet_route::{AddressFamily, RouteNetlinkMessage as Message};
use upf_tables::Address;
use upf_tables::network::{Instance, MAX_GTP_ADDRESSES, N3, role};
use upf_tables::row::Settings;
use upf_tables::scope::{Ipv4Scope, Ipv6Scopes};

use super::address::wire_address;
use super::netlink::Netlink;
use super::numa;
use super::scopes::{Scopes, Sharing};
use super::wait::{Poller, Waker};
use crate::clock::Jiffies;
use crate::config::Config;
use crate::config::catalog::Catalog;

/// The outer headers of a G-PDU with a PDU Session Container.
const IPV4_TUNNEL_BYTES: u32 = 44;
const IPV6_TUNNEL_BYTES: u32 = 64;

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
    scopes: Scopes,
}

/// What the program needs to know of the host's network.
#[derive(Debug)]
pub struct Network {
    pub settings: Settings,
    pub instances: Vec<Instance>,
    pub gtp_addresses: Vec<Address>,
    pub workers: Vec<u16>,
    pub ipv4_scopes: Vec<Ipv4Scope>,
    pub ipv6_scopes: Box<Ipv6Scopes>,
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

impl Plan {
    /// The NUMA node of the first interface with the program whose card is on one.
    pub fn numa_node(&self) -> Option<u32> {
        self.attach.iter().find_map(|(&ifindex, name)| numa::node_of(Path::new("/sys/class/net"), name, ifindex))
    }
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
        let mut found = Self { links: Vec::new(), local: Vec::new(), scopes: Scopes::default() };
        // A request that names no family covers both.
        for request in [
            Message::GetLink(LinkMessage::default()),
            Message::GetAddress(AddressMessage::default()),
            Message::GetRoute(RouteMessage::default()),
            Message::GetRule(RuleMessage::default()),
        ] {
            netlink.dump(request, |message| found.note(message))?;
        }
        Ok(found)
    }

    fn note_route(&mut self, RouteMessage { header, attributes, .. }: RouteMessage) {
        let mut address = match header.address_family {
            AddressFamily::Inet => IpAddr::from(Ipv4Addr::UNSPECIFIED),
            AddressFamily::Inet6 => Ipv6Addr::UNSPECIFIED.into(),
            _ => return,
        };
        let mut has_gateway = false;
        for attribute in attributes {
            match attribute {
                RouteAttribute::Destination(RouteAddress::Inet(destination)) => address = destination.into(),
                RouteAttribute::Destination(RouteAddress::Inet6(destination)) => address = destination.into(),
                RouteAttribute::Gateway(_) | RouteAttribute::Via(_) => has_gateway = true,
                _ => {}
            }
        }

        let Ok(prefix) = IpNet::new(address, header.destination_prefix_length) else { return };
        self.scopes
            .note(prefix, if has_gateway || header.kind != RouteType::Unicast { Sharing::All } else { Sharing::None });
        if header.kind == RouteType::Local && prefix.prefix_len() != 0 {
            self.local.push(prefix);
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
                self.scopes.note(address.into(), Sharing::None);
                let is_usable = address.is_ipv4()
                    || header.scope == AddressScope::Universe
                        && !header.flags.intersects(AddressHeaderFlags::Tentative | AddressHeaderFlags::Secondary);
                if let Some(link) = self.links.iter_mut().find(|link| link.ifindex == header.index && is_usable) {
                    link.addresses.push(address);
                }
            }
            Message::NewRoute(message) => self.note_route(message),
            Message::NewRule(RuleMessage { header, attributes, .. }) => {
                for attribute in attributes {
                    if let RuleAttribute::Destination(address) = attribute
                        && let Ok(prefix) = IpNet::new(address, header.dst_len)
                    {
                        self.scopes.note(prefix, Sharing::All);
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
            instances.push(Instance {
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
        let n3 = &instances[usize::from(N3)];
        let has_ipv4 = upf_tables::unmapped(&n3.sources[0]).is_some();
        let settings = Settings {
            tunnel_mtu: n3.mtu.saturating_sub(if has_ipv4 { IPV4_TUNNEL_BYTES } else { IPV6_TUNNEL_BYTES }),
            hz: Jiffies::per_second(),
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
            ipv4_scopes: self.scopes.ipv4(),
            ipv6_scopes: self.scopes.ipv6(),
        };
        Ok(Plan { network, attach, gtp_addresses, sources, barred_from_n4, routed })
    }
}
