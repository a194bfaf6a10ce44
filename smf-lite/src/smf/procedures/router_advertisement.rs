//! The IPv6 router that a UE sees (TS 23.501 5.8.2.2.3, RFC 4861). Its packets travel through the UPF as GTP-U.

use crate::Output;
use crate::services::ContextId;
use crate::smf::context::running::Timer;
use crate::smf::context::session::Session;
use crate::smf::dhcpv6;
use crate::smf::{Event, Smf};
use ids5g::Tunnel;
use ipnet::Ipv6Net;
use std::net::{IpAddr, Ipv6Addr, SocketAddr};
use std::time::Duration;

pub(super) const ROUTER: Ipv6Addr = Ipv6Addr::new(0xfe80, 0, 0, 0, 0, 0, 0, 1);
const ALL_NODES: Ipv6Addr = Ipv6Addr::new(0xff02, 0, 0, 0, 0, 0, 0, 1);
/// MaxRtrAdvInterval, and three times that for the router's lifetime (TS 29.061 11.2.1.3.4).
const INTERVAL: Duration = Duration::from_secs(21_600);
const LIFETIME: u16 = 64_800;
/// The flag that tells a router to try DHCPv6.
const OTHER_CONFIGURATION: u8 = 0x40;
/// The most packets of one UE that wait for its session.
const MAX_BACKLOG: usize = 4;
const SOLICITATION: u8 = 133;
const ADVERTISEMENT: u8 = 134;

/// `old` is a prefix that the UE is to start nothing new with, and the seconds that remain of it (TS 23.502 4.3.5.3).
fn advertisement(prefix: Ipv6Net, old: Option<(Ipv6Net, u32)>, mtu: u16, dns: &[IpAddr], flags: u8) -> Option<Vec<u8>> {
    const FOREVER: [u8; 4] = [0xff; 4];
    // A prefix is autonomous and not on-link.
    let option = |prefix: Ipv6Net, valid: [u8; 4], preferred: [u8; 4]| {
        [&[3, 4, 64, 0x40][..], &valid, &preferred, &[0; 4], &prefix.network().octets()].concat()
    };

    // Reachable time and retransmission timer are unspecified.
    let mut body = [vec![0; 8], option(prefix, FOREVER, FOREVER)].concat();
    body.extend(old.into_iter().flat_map(|(prefix, seconds)| option(prefix, seconds.to_be_bytes(), [0; 4])));
    body.extend([&[5, 1, 0, 0, 0, 0][..], &mtu.to_be_bytes()].concat());

    let servers: Vec<_> = dns
        .iter()
        .filter_map(|server| if let IpAddr::V6(server) = server { Some(server.octets()) } else { None })
        .collect();
    if !servers.is_empty() {
        body.extend([&[25, 1 + 2 * servers.len() as u8, 0, 0][..], &FOREVER, servers.as_flattened()].concat());
    }

    let [high, low] = LIFETIME.to_be_bytes();
    let header = etherparse::PacketBuilder::ipv6(ROUTER.octets(), ALL_NODES.octets(), 255).icmpv6_raw(
        ADVERTISEMENT,
        0,
        [64, flags, high, low],
    );
    let mut packet = Vec::new();
    header.write(&mut packet, &body).ok().map(|()| packet)
}

impl Smf {
    /// A GTP-U datagram. A router solicitation or a DHCPv6 request is answered through the session's
    /// tunnel, whoever sent it.
    pub(crate) fn receive_user(&self, from: SocketAddr, datagram: &[u8]) {
        let Some(message) = gtpu::Message::parse(datagram) else {
            return self.runtime.metrics.discarded("gtpu", "malformed");
        };
        if let Some(response) = message.echo_response() {
            return self.runtime.emit(Output::N4User(from, response));
        }

        let context = ContextId(message.teid.0.into());
        let packet = message.payload;
        let solicits = message.kind == gtpu::G_PDU
            && packet.len() >= 48
            && packet[0] >> 4 == 6
            && (packet[6], packet[40]) == (58, SOLICITATION);

        let event = match solicits {
            true => Some(Event::RouterSolicited),
            false => dhcpv6::Request::read(packet)
                .filter(|_| message.kind == gtpu::G_PDU)
                .map(|request| Event::Dhcp(request.into())),
        };

        if let Some(event) = event
            && self.session(context).is_some_and(|session| session.backlog() < MAX_BACKLOG)
        {
            self.post(context, event);
        } else {
            self.runtime.metrics.discarded("gtpu", "unexpected");
        }
    }

    /// Sends an advertisement if the user plane is up. Otherwise one follows when it next comes up.
    pub(in crate::smf) fn advertise(&self, session: &mut Session) {
        let Some(prefix) = session.ipv6 else {
            return;
        };
        let Some(tunnel) = session.path.last().tunnels.control else {
            return;
        };
        let Some(network) = self.config.network(&session.dnn) else {
            return;
        };
        if session.running.releasing || !session.is_active() {
            return session.stop_timer(Timer::Advertisement);
        }

        let old = session.old_prefix.map(|(prefix, end)| (prefix, (end - self.runtime.now()).as_secs() as u32));
        let flags = if session.delegation_length.is_some() { OTHER_CONFIGURATION } else { 0 };
        if let Some(packet) = advertisement(prefix, old, network.mtu, &network.dns, flags) {
            self.send_to_ue(tunnel, &packet);
        }
        self.start_timer(session, Timer::Advertisement, INTERVAL);
    }

    /// Sends a packet into the UPF's tunnel for the SMF.
    pub(super) fn send_to_ue(&self, tunnel: Tunnel, packet: &[u8]) {
        let datagram = gtpu::data(tunnel.teid, None, packet);
        self.runtime.emit(Output::N4User(SocketAddr::new(tunnel.address, gtpu::PORT), datagram));
    }
}
