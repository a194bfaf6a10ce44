//! The lab's hosts and addresses.

use std::any::Any;
use std::sync::{Arc, PoisonError, RwLock};

use lab::{Host, Lab};

use super::*;

const fn v4(link: u8, host: u8) -> IpAddr {
    IpAddr::V4(Ipv4Addr::new(198, 18, link, host))
}

const fn v6(link: u16, host: u16) -> IpAddr {
    IpAddr::V6(Ipv6Addr::new(0x2001, 0xdb8, link, 0, 0, 0, 0, host))
}

pub const N3: IpAddr = v4(3, 1);
pub const GNB: IpAddr = v4(3, 2);
pub const GNB2: IpAddr = v4(3, 3);
pub const N4: IpAddr = v4(4, 1);
pub const SMF: IpAddr = v4(4, 2);
pub const SMF2: IpAddr = v4(4, 3);
pub const N6: IpAddr = v4(6, 1);
pub const ROUTER: IpAddr = v4(6, 2);
pub const SERVER: IpAddr = IpAddr::V4(Ipv4Addr::new(203, 0, 113, 7));

pub const N3_V6: IpAddr = v6(3, 1);
pub const GNB_V6: IpAddr = v6(3, 2);
pub const N4_V6: IpAddr = v6(4, 1);
pub const SMF_V6: IpAddr = v6(4, 2);
pub const N6_V6: IpAddr = v6(6, 1);
pub const SERVER_V6: IpAddr = v6(0xff, 7);

pub fn ip(text: &str) -> IpAddr {
    text.parse().unwrap()
}

pub fn octets(address: IpAddr) -> Vec<u8> {
    match address {
        IpAddr::V4(address) => address.octets().into(),
        IpAddr::V6(address) => address.octets().into(),
    }
}

/// Tests share the machine, except those that need every CPU.
static MACHINE: RwLock<()> = RwLock::new(());

/// Four hosts. Each but the UPF calls its end of the wire `eth0`.
pub struct Net {
    pub upf: Host,
    pub ran: Host,
    pub core: Host,
    pub data: Host,
    pub lab: Arc<Lab>,
    _turn: Box<dyn Any + Sync>,
}

impl Net {
    pub fn new() -> Self {
        Self::build(1, Box::new(MACHINE.read().unwrap_or_else(PoisonError::into_inner)))
    }

    /// A network with two queues on each wire, while no other test runs.
    pub fn alone() -> Self {
        Self::build(2, Box::new(MACHINE.write().unwrap_or_else(PoisonError::into_inner)))
    }

    fn build(queues: usize, turn: Box<dyn Any + Sync>) -> Self {
        let lab = Arc::new(Lab::new("test").unwrap());
        let [upf, ran, core, data] = ["upf", "ran", "core", "data"].map(|name| lab.host(name).unwrap());
        let net = Self { upf, ran, core, data, lab, _turn: turn };
        for (number, peer) in [(3, &net.ran), (4, &net.core), (6, &net.data)] {
            net.connect(number, peer, queues);
        }
        net.ran.address("eth0", &format!("{GNB2}/24")).unwrap();
        net.core.address("eth0", &format!("{SMF2}/24")).unwrap();
        net.core.ip(&format!("route add {N3} via {N4}")).unwrap();
        net.upf.ip(&format!("route add default via {ROUTER}")).unwrap();
        net.upf.ip("route add default via 2001:db8:6::2").unwrap();
        net
    }

    /// Wires the UPF's interface `n<number>` to a peer, as hosts 1 and 2 of the link's subnets.
    pub fn connect(&self, number: u8, peer: &Host, queues: usize) {
        let name = format!("n{number}");
        self.lab.wire_with_queues((&self.upf, &name), (peer, "eth0"), queues).unwrap();
        for (host, interface, last) in [(&self.upf, name.as_str(), 1), (peer, "eth0", 2)] {
            host.address(interface, &format!("{}/24", v4(number, last))).unwrap();
            host.address(interface, &format!("{}/64", v6(number.into(), last.into()))).unwrap();
        }
    }

    /// Sets the MTU at both ends of N3 or N6.
    pub fn set_mtu(&self, interface: &str, mtu: usize) {
        let peer = if interface == "n3" { &self.ran } else { &self.data };
        peer.ip(&format!("link set eth0 mtu {mtu}")).unwrap();
        self.upf.ip(&format!("link set {interface} mtu {mtu}")).unwrap();
    }

    /// Makes [`SERVER`] a real host whose kernel answers UEs.
    pub fn start_server(&self) {
        self.data.address("lo", &format!("{SERVER}/32")).unwrap();
        self.data.ip(&format!("route add 198.19.0.0/16 via {N6}")).unwrap();
    }
}
