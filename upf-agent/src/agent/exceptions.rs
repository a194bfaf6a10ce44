//! The exception path: what the program hands over, and what arrives on the GTP-U sockets.
//!
//! No rule is evaluated here. A user's packet goes back through the program, and the agent only sends the result.

use std::mem::ManuallyDrop;
use std::net::{IpAddr, SocketAddr};

use aya::maps::{MapData, RingBuf};
use upf_tables::cpu::{N3, role};
use upf_tables::reason::Reason;
use upf_tables::records::{Event, Exception, Injected, event, exception, inject, mark};
use upf_tables::{GTPU_PORT, MAX_FRAME, Plain};

use super::{Agent, BUDGET};
use crate::clock::Millis;
use crate::net::{Batch, Outgoing, gtpu, ip_address, packet};

/// The most sessions that one broadcast frame is copied to.
const MAX_FLOOD: usize = 1024;

/// Limits how many errors are sent in a second.
#[derive(Default)]
pub struct Allowance {
    second: Millis,
    used: u32,
}

impl Allowance {
    fn take(&mut self, now: Millis, per_second: u32) -> bool {
        if now >= self.second + 1000 {
            (self.second, self.used) = (now, 0);
        }
        self.used = self.used.saturating_add(1);
        self.used <= per_second
    }
}

fn copy(record: &[u8]) -> Option<Outgoing> {
    Exception::split(record).map(|(header, frame)| Outgoing { header, frame: frame.to_vec() })
}

/// The next record, which stays in its ring until it has been dealt with, in case the agent dies first.
pub fn peek_record(ring: &mut RingBuf<MapData>) -> Option<Outgoing> {
    copy(&ManuallyDrop::new(ring.next()?))
}

pub fn next_record(ring: &mut RingBuf<MapData>) -> Option<Outgoing> {
    copy(&ring.next()?)
}

impl Agent {
    pub(super) fn next_event(&mut self) -> Option<Event> {
        Event::split(&self.rings.events.next()?).map(|(event, _)| event)
    }

    pub(super) fn handle_rings(&mut self) {
        for _ in 0..BUDGET {
            let Some(event) = self.next_event() else { break };
            match event.kind {
                event::DOWNLINK_DATA => self.downlink_data(event),
                event::END_MARKER => self.marker_arrived(event.slot, event.at),
                _ => self.attend(event.slot),
            }
        }
        for _ in 0..BUDGET {
            let Some(record) = peek_record(&mut self.rings.frames) else { break };
            self.handle_exception(record);
            self.rings.frames.next();
        }
        for _ in 0..BUDGET {
            let Some(record) = next_record(&mut self.rings.notices) else { break };
            self.handle_exception(record);
        }
    }

    /// Sends what an injected frame has turned into.
    pub(super) fn send_replies(&mut self) {
        while let Some(record) = next_record(&mut self.rings.replies) {
            self.handle_exception(record);
        }
    }

    fn inject(&mut self, kind: u8, instance: u8, slot: u32, parts: &[&[u8]]) {
        if parts.iter().map(|part| part.len()).sum::<usize>() > MAX_FRAME {
            return self.datapath.rows.count_drops(Reason::TooBig, 1);
        }
        self.datapath.inject(Injected { slot, kind, instance, released: 0 }, parts);
        self.send_replies();
    }

    pub(super) fn handle_exception(&mut self, record: Outgoing) {
        let Outgoing { header, frame } = &record;
        let (peer, payload) = (ip_address(header.peer), frame.get(header.payload.into()..).unwrap_or_default());
        let is_error = header.kind >= exception::TOO_BIG;
        if is_error
            && !self.errors[usize::from(header.kind >= exception::UNKNOWN_TEID)]
                .take(self.now, self.config.gtpu.error_indications_per_second)
        {
            return;
        }
        let kind = match header.kind {
            exception::TRANSMIT => {
                self.neighbours.send(self.now, record);
                self.send_frames();
                "transmit"
            }
            exception::SOCKET => {
                self.send_by_socket(frame);
                "socket"
            }
            exception::MIRROR => {
                let copy = gtpu::g_pdu(header.teid, payload.get(..header.mtu.into()).unwrap_or(payload));
                self.send_gtp(&copy, peer, N3, header.detail as u8);
                "duplicate"
            }
            exception::FLOOD => {
                let members =
                    self.bridged.range((header.instance, 0)..=(header.instance, u32::MAX)).map(|&(_, slot)| slot);
                for slot in members.filter(|&slot| slot != header.slot).take(MAX_FLOOD).collect::<Vec<_>>() {
                    self.inject(inject::ETHERNET, header.instance, slot, &[frame]);
                }
                "broadcast"
            }
            exception::TOO_BIG | exception::TTL_EXPIRED => {
                self.send_icmp(header, frame, payload);
                "icmp_error"
            }
            _ => {
                let (local, is_teid) = (ip_address(header.local), header.kind == exception::UNKNOWN_TEID);
                let advertised = self.config.gtpu.advertise.iter().copied().find(|it| it.is_ipv4() == local.is_ipv4());
                let message = match is_teid {
                    true => gtpu::error_indication(header.teid, advertised.unwrap_or(local), header.detail as u16),
                    false => gtpu::supported_extensions(),
                };
                self.send_from(Some(local), &message, (peer, GTPU_PORT).into(), 0);
                if is_teid { "error_indication" } else { "extension_notification" }
            }
        };
        self.metrics.exception(kind);
    }

    /// Sends the frames whose neighbour is known, and gives up those whose neighbour is not to be found.
    pub(super) fn send_frames(&mut self) {
        if std::mem::take(&mut self.neighbours.has_changed) {
            self.datapath.rows.forget_hops();
        }
        let mut unsent = Vec::new();
        let ready = self.neighbours.ready.drain(..).map(|outgoing| (outgoing, true));
        for (Outgoing { header, frame }, is_ready) in
            ready.chain(self.neighbours.failed.drain(..).map(|it| (it, false)))
        {
            let (mtu, routed) = (usize::from(header.mtu), mark::TUNNELLED | mark::ROUTED);
            let send = |frame: &Vec<u8>| self.wire.send(header.ifindex, frame).map_err(|_| Reason::SendFailed);
            let sent = if !is_ready {
                Err(Reason::NoNeighbour)
            } else if frame.len() <= mtu + packet::link_len(&frame) {
                send(&frame)
            } else {
                let inner = (header.flags & routed == routed).then_some(header.payload.into());
                packet::fit(&frame, mtu, inner)
                    .ok_or(Reason::TooBig)
                    .and_then(|pieces| pieces.iter().try_for_each(send))
            };
            if let Err(reason) = sent {
                self.datapath.note_drop(header.slot, reason);
                unsent.push(header);
            }
            if header.flags & mark::HELD != 0 {
                self.datapath.leave_hold(header.hold);
            }
        }
        unsent.into_iter().for_each(|header| self.refund(header.slot, header.teid, header.detail));
    }

    /// Sends a finished G-PDU through the host, since it leaves by a link that the program is not on.
    fn send_by_socket(&mut self, frame: &[u8]) {
        if let Some((source, destination, tos, message)) = packet::datagram(frame) {
            self.send_from(Some(source), message, (destination, GTPU_PORT).into(), tos);
        }
    }

    fn send_icmp(&mut self, header: &Exception, frame: &[u8], cause: &[u8]) {
        let sources = self
            .plan
            .sources
            .get(usize::from(header.instance))
            .into_iter()
            .chain(&self.plan.sources)
            .flatten()
            .flatten();
        let mtu = (header.kind == exception::TOO_BIG).then_some(header.mtu);
        let Some(error) = packet::icmp_error(cause, mtu, sources.copied()) else { return };
        if header.flags & mark::FROM_UE != 0 {
            return self.inject(inject::PLAIN, header.instance, 0, &[&packet::link_for(&error), &error]);
        }
        // The router that brought the packet knows the way back.
        if let (Some(instance), Some(link)) =
            (self.plan.network.instances.get(usize::from(header.instance)), frame.get(..packet::link_len(frame)))
        {
            let reply = [&link[6..12], &instance.mac.to_le_bytes()[..6], &link[12..], &error].concat();
            if let Err(error) = self.wire.send(instance.ifindex, &reply) {
                warn_limited!("cannot send an ICMP error: {error}");
            }
        }
    }

    /// Sends a GTP-U message to a peer in an instance.
    pub(super) fn send_gtp(&mut self, message: &[u8], peer: IpAddr, instance: u8, tos: u8) {
        let source =
            self.plan.sources.get(usize::from(instance)).and_then(|sources| sources[usize::from(peer.is_ipv6())]);
        self.send_from(source, message, (peer, GTPU_PORT).into(), tos);
    }

    fn send_from(&mut self, local: Option<IpAddr>, message: &[u8], to: SocketAddr, tos: u8) {
        let socket = self.gtp.iter_mut().find(|socket| Some(socket.local.ip()) == local);
        if let Err(error) =
            socket.map_or(Err(std::io::ErrorKind::AddrNotAvailable.into()), |it| it.send(message, to, tos))
        {
            warn_limited!("cannot send GTP-U to {to}: {error}");
            self.datapath.rows.count_drops(Reason::SendFailed, 1);
        }
    }

    pub(super) fn handle_gtp(&mut self, socket: usize, batch: &Batch) {
        let local = self.gtp[socket].local;
        for datagram in batch.iter() {
            // A data network must not reach tunnels by having the host deliver its packets here.
            let here = || self.plan.network.instances.iter().filter(|it| it.routed_ifindex == datagram.ifindex);
            if here().next().is_some() && here().all(|instance| instance.roles & role::GTP == 0) {
                self.datapath.rows.count_drops(Reason::WrongLink, 1);
                continue;
            }
            let Some(message) = gtpu::parse(datagram.data) else {
                self.datapath.rows.count_drops(Reason::Malformed, 1);
                continue;
            };
            match message.kind {
                gtpu::ECHO_REQUEST => {
                    self.send_from(Some(local.ip()), &gtpu::echo_response(message.sequence), datagram.from, 0)
                }
                gtpu::ECHO_RESPONSE => self.echo_answered(datagram.from.ip(), message.sequence),
                gtpu::ERROR_INDICATION => {
                    gtpu::error_indication_subject(message.body)
                        .into_iter()
                        .for_each(|(teid, at)| self.error_indicated(teid, at));
                }
                gtpu::SUPPORTED_EXTENSIONS => {
                    warn_limited!("{} does not support a GTP-U extension that it was sent", datagram.from)
                }
                gtpu::G_PDU | gtpu::END_MARKER => {
                    if let Some(frame) = packet::as_frame(datagram.from, local, datagram.data) {
                        self.metrics.exception("from_socket");
                        self.inject(inject::TUNNELLED, N3, 0, &[&frame]);
                    }
                }
                _ => self.datapath.rows.count_drops(Reason::Malformed, 1),
            }
        }
    }
}
