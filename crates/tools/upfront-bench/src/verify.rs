//! Whether a frame left the UPF as it should.

use std::net::IpAddr;

use anyhow::{Context, Result, bail, ensure};
use etherparse::{Ethernet2Header, Ipv4Header, Ipv6Header, NetSlice, SlicedPacket, TransportSlice};
use n4_load::{Crossing, Direction, Envelope, Plan, Session, Traffic, Tunnel, checksum};

/// What is to be done to a frame.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Job {
    /// The UPF's work.
    Upf(Direction),
    /// Plain IP forwarding from N6 to N3.
    Routing,
}

impl Job {
    /// Whose frames and links it uses.
    pub fn direction(self) -> Direction {
        match self {
            Self::Upf(direction) => direction,
            Self::Routing => Direction::Downlink,
        }
    }

    /// The length of a frame of `size` once it is forwarded.
    pub fn length_after(self, size: u16) -> usize {
        let tunnelled = self == Self::Upf(Direction::Downlink);
        Traffic::length(if tunnelled { Direction::Uplink } else { Direction::Downlink }, size)
    }

    /// Checks every field of `out`, the forwarded form of the frame `sent` of `session`.
    pub fn verify(self, traffic: &Traffic, session: &Session, sent: &[u8], out: &[u8]) -> Result<()> {
        let macs = traffic.macs;
        let to_gnb = Envelope::new(macs.upf_n3, macs.gnb);
        let tunnel =
            Tunnel::new(Direction::Downlink, session.n3.into(), traffic.plan.gnb.into(), session.downlink_teid);
        let (envelope, removed) = match self {
            Self::Upf(Direction::Uplink) => (Envelope::new(macs.upf_n6, macs.server), Traffic::TUNNEL),
            Self::Upf(Direction::Downlink) => (to_gnb.tunnelled(tunnel), 0),
            Self::Routing => (to_gnb, 0),
        };

        let packet = one_hop_later(&sent[Ethernet2Header::LEN + removed..])?;
        compare(&envelope, &packet, out)
            .with_context(|| format!("a frame for {} was forwarded wrongly ({self:?}): {}", session.ue, start(out)))
    }
}

/// Checks every field of `out`, the forwarded form of `crossing`.
pub fn crossing(crossing: &Crossing, out: &[u8]) -> Result<()> {
    // A relay is no router: it leaves the UE's packet as it is.
    let is_relayed = crossing.arrival.tunnel.is_some() && crossing.departure.tunnel.is_some();
    let packet = if is_relayed { crossing.packet.clone() } else { one_hop_later(&crossing.packet)? };
    compare(&crossing.departure, &packet, out)
        .with_context(|| format!("the frame {} was forwarded wrongly: {}", start(&crossing.frame()), start(out)))
}

fn start(frame: &[u8]) -> String {
    hex::encode(&frame[..frame.len().min(136)])
}

/// `packet` as a router passes it on.
fn one_hop_later(packet: &[u8]) -> Result<Vec<u8>> {
    if let Ok((mut header, payload)) = Ipv4Header::from_slice(packet) {
        header.time_to_live -= 1;
        header.header_checksum = header.calc_header_checksum();
        return Ok([&header.to_bytes()[..], payload].concat());
    }
    let (mut header, payload) = Ipv6Header::from_slice(packet)?;
    header.hop_limit -= 1;
    Ok([&header.to_bytes()[..], payload].concat())
}

fn compare(envelope: &Envelope, packet: &[u8], out: &[u8]) -> Result<()> {
    let expected = envelope.around(packet);
    ensure!(out.len() == expected.len(), "its length is {}, not {}", out.len(), expected.len());

    let link = Ethernet2Header::LEN + if envelope.vlan.is_some() { 4 } else { 0 };
    ensure!(out[..link] == expected[..link], "its Ethernet header is wrong");
    ensure!(out.ends_with(packet), "the UE's packet is damaged, or its TTL is wrong");
    envelope.tunnel.map_or(Ok(()), |tunnel| compare_tunnel(&tunnel, packet, &out[link..]))
}

/// The UPF is free to choose the outer TTL, identification, DF bit, traffic class, flow label and source port.
fn compare_tunnel(tunnel: &Tunnel, packet: &[u8], outer: &[u8]) -> Result<()> {
    let sliced = SlicedPacket::from_ip(outer).context("the tunnel's headers are damaged")?;
    let Some(TransportSlice::Udp(udp)) = &sliced.transport else { bail!("it is not one whole UDP datagram") };
    let header = udp.to_header();

    let (from, to, is_summed): (IpAddr, IpAddr, _) = match &sliced.net {
        Some(NetSlice::Ipv4(ip)) => {
            let ip = ip.header();
            ensure!(checksum(ip.slice()) == 0 && ip.ttl() > 0, "the outer IPv4 header is damaged");
            let sum = header.calc_checksum_ipv4_raw(ip.source(), ip.destination(), udp.payload())?;
            (ip.source_addr().into(), ip.destination_addr().into(), [0, sum].contains(&header.checksum))
        }
        Some(NetSlice::Ipv6(ip)) => {
            let ip = ip.header();
            ensure!(ip.hop_limit() > 0, "the outer IPv6 header is damaged");
            let sum = header.calc_checksum_ipv6_raw(ip.source(), ip.destination(), udp.payload())?;
            (ip.source_addr().into(), ip.destination_addr().into(), header.checksum == sum)
        }
        _ => bail!("it is not IP"),
    };
    ensure!(from == tunnel.from && to == tunnel.to, "the tunnel's addresses are wrong");
    ensure!(header.destination_port == gtpu::PORT, "it is not for GTP-U's port");

    let message = gtpu::Message::parse(udp.payload()).context("the GTP-U header is damaged")?;
    ensure!(message.teid.0 == tunnel.teid.0, "it is in another tunnel");
    ensure!(udp.payload() == tunnel.g_pdu(packet), "the GTP-U header or its PDU Session Container is wrong");
    ensure!(is_summed, "the UDP checksum is wrong");
    Ok(())
}

/// A stand-in session whose downlink is plain traffic for the gNB itself, which any router can forward.
pub fn routed(plan: &Plan) -> [Session; 1] {
    let teid = Default::default();
    [Session { seid: Default::default(), ue: plan.gnb, n3: plan.gnb, uplink_teid: teid, downlink_teid: teid }]
}
