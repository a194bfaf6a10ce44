//! Follows a packet through the rules of a cluster's UPFs, from a UE to a data network and back.

use crate::cluster::Cluster;
use crate::upf::Session;
use etherparse::{NetSlice, PacketBuilder, SlicedPacket};
use ids5g::{Qfi, Teid};
use pfcp::flow::{Address, FlowDescription};
use pfcp::{ApplyAction, CreatePdr, FTeid, SourceInterface};
use std::net::IpAddr;

pub const CENTRAL: &str = "192.0.2.200";
pub const EDGE: &str = "203.0.113.1";

fn packet(source: IpAddr, destination: IpAddr) -> Vec<u8> {
    let mut packet = Vec::new();
    let header = match (source, destination) {
        (IpAddr::V4(from), IpAddr::V4(to)) => PacketBuilder::ipv4(from.octets(), to.octets(), 64),
        (IpAddr::V6(from), IpAddr::V6(to)) => PacketBuilder::ipv6(from.octets(), to.octets(), 64),
        _ => panic!("{source} cannot reach {destination}"),
    };
    header.udp(9, 9).write(&mut packet, &[]).unwrap();
    packet
}

/// Ports are left to the real UPF: a filter that names one matches nothing here.
fn matches(pdr: &CreatePdr, packet: &[u8]) -> bool {
    let [source, destination]: [IpAddr; 2] = match SlicedPacket::from_ip(packet).unwrap().net.unwrap() {
        NetSlice::Ipv4(ip) => [ip.header().source_addr().into(), ip.header().destination_addr().into()],
        NetSlice::Ipv6(ip) => [ip.header().source_addr().into(), ip.header().destination_addr().into()],
        NetSlice::Arp(_) => return false,
    };
    let (ue, remote) =
        if pdr.pdi.source_interface == SourceInterface::Access { (source, destination) } else { (destination, source) };
    let is_ue = |own: &pfcp::UeIpAddress| own.ipv4.map(IpAddr::V4) == Some(ue) || own.ipv6.map(IpAddr::V6) == Some(ue);
    let fits = |filter: &pfcp::SdfFilter| {
        let description: FlowDescription = filter.flow_description.as_ref().unwrap().parse().unwrap();
        description.remote().ports.is_empty()
            && !matches!(description.remote().address, Address::Prefix(prefix) if !prefix.contains(remote))
    };

    pdr.pdi.ue_ip_addresses.iter().all(is_ue)
        && (pdr.pdi.sdf_filters.is_empty() || pdr.pdi.sdf_filters.iter().any(fits))
}

impl Cluster {
    /// The UPFs that a packet passes from the one at `address` on, if it reaches a data network or a gNB.
    fn follow(&mut self, mut address: IpAddr, mut teid: Option<Teid>, packet: &[u8]) -> Option<Vec<usize>> {
        let mut passed = Vec::new();
        while let Some(index) = self.upfs.iter().position(|upf| upf.address == address) {
            passed.push(index);
            let upf = Some(&self.upfs[index]).filter(|upf| !upf.silent && passed.len() < 5)?;
            let f_teid = teid.map(|teid| FTeid::new(pfcp::Teid(teid.0), address));
            let take = |session: &Session| {
                let pdrs = session.pdrs.values().filter(|pdr| pdr.pdi.f_teid == f_teid && matches(pdr, packet));
                Some(session.fars[&pdrs.min_by_key(|pdr| pdr.precedence)?.far_id?.0].clone())
            };
            let far = upf.sessions.values().rev().find_map(take).filter(|far| far.apply_action == ApplyAction::FORW)?;
            let Some(header) = far.forwarding_parameters?.outer_header_creation else { return Some(passed) };
            address = header.ipv4?.into();
            teid = Some(Teid(header.teid.0));
        }

        let gnb = (0..3).find(|gnb| address == IpAddr::from([192, 0, 2, 101 + gnb]))?;
        let datagram = gtpu::data(teid?, Some(gtpu::Container::Downlink(Qfi(1))), packet);
        self.ran.handle(self.now, ran_sim::Input::N3(gnb.into(), (address, gtpu::PORT).into(), &datagram));
        Some(passed)
    }

    pub fn carry_tunnelled(&mut self, to: IpAddr, datagram: &[u8]) -> Option<Vec<usize>> {
        let message = gtpu::Message::parse(datagram).unwrap();
        self.follow(to, Some(message.teid), message.payload)
    }

    /// The UPFs between one of the first UE's addresses and a server, from the gNB on. The answer must come back.
    pub fn path_from(&mut self, session: u8, own: IpAddr, server: &str) -> Option<Vec<usize>> {
        let server = server.parse().unwrap();
        self.packets.clear();
        self.ran.handle(self.now, ran_sim::Input::Packet(0, session, &packet(own, server)));
        self.settle();
        let Some(ran_sim::Output::N3(_, to, datagram)) = self.packets.pop() else { return None };
        let there = self.carry_tunnelled(to.ip(), &datagram)?;
        let back = self.follow(self.upfs[*there.last()?].address, None, &packet(server, own))?;
        self.settle();
        let has_arrived = matches!(self.packets.pop(), Some(ran_sim::Output::Packet(0, id, _)) if id == session);
        (has_arrived && back.iter().rev().eq(&there)).then_some(there)
    }

    /// The same for the first UE's newest session.
    pub fn path(&mut self, server: &str) -> Option<Vec<usize>> {
        let session = self.ue(0).sessions.into_iter().find(|session| session.lifetime.is_none())?;
        let own = if server.contains(':') { session.ipv6?.into() } else { session.ipv4?.into() };
        self.path_from(session.id, own, server)
    }

    /// How many sessions each UPF has.
    pub fn legs(&self) -> Vec<usize> {
        self.upfs.iter().map(|upf| upf.sessions.len()).collect()
    }

    /// Lets a handover run to its end, and whatever it has left behind go.
    pub fn hand_over(&mut self, gnb: usize, through_core: bool) {
        use ran_sim::Command::{N2Handover, XnHandover};
        self.run(if through_core { N2Handover { ue: 0, gnb, cancel: false } } else { XnHandover { ue: 0, gnb } });
        self.pass(3);
    }
}
