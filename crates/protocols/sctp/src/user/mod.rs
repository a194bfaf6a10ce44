//! Associations in user space: one task per association runs `dcsctp`, and one per port hands out the packets.

mod raw;

use crate::{Association, HEARTBEAT, MAX_MESSAGE, MAX_RETRANSMISSIONS, MAX_RTO, NGAP, Queues, STREAMS};
use dcsctp::api::{DcSctpSocket, Message, Options, PpId, SendOptions, Socket, SocketEvent, SocketTime, StreamId};
use raw::Port;
use std::collections::HashMap;
use std::{io, net::SocketAddr, sync::Arc, time::Duration};
use tokio::sync::mpsc;
use tokio::time::Instant;

/// Associations, and attempts at one, that a port holds.
const MAX_PEERS: usize = 4096;
/// Packets that may wait for one association.
const PACKETS: usize = 4096;
/// How long a peer has to finish the handshake.
const HANDSHAKE: Duration = Duration::from_secs(5);
const SEND_BUFFER: usize = 16 << 20;

type Peers = HashMap<SocketAddr, mpsc::Sender<Vec<u8>>>;

pub(crate) fn listen(address: SocketAddr, accepted: mpsc::Sender<Association>) -> io::Result<()> {
    tokio::task::spawn_local(distribute(Arc::new(Port::bind(address)?), Peers::new(), Some(accepted)));
    Ok(())
}

pub(crate) async fn connect(mut local: SocketAddr, peer: SocketAddr) -> io::Result<Association> {
    if local.port() == 0 {
        local.set_port(fastrand::u16(49152..));
    }
    let port = Arc::new(Port::bind(local)?);
    let (packets, received) = mpsc::channel(PACKETS);
    let (established, mut association) = mpsc::channel(1);
    tokio::task::spawn_local(run(port.clone(), peer, received, established, true));
    tokio::task::spawn_local(distribute(port, Peers::from([(peer, packets)]), None));
    association.recv().await.ok_or_else(|| io::Error::new(io::ErrorKind::TimedOut, "the peer does not answer"))
}

/// Runs until the listener is dropped or, without one, until the only association ends.
async fn distribute(port: Arc<Port>, mut peers: Peers, accepted: Option<mpsc::Sender<Association>>) {
    let mut buffer = vec![0; 1 << 16];
    let only = peers.values().next().cloned();
    loop {
        let finished = async {
            match (&accepted, &only) {
                (Some(accepted), _) => accepted.closed().await,
                (_, Some(only)) => only.closed().await,
                _ => {}
            }
        };
        let (peer, packet) = tokio::select! {
            () = finished => return,
            received = port.receive(&mut buffer) => match received {
                Ok(received) => received,
                Err(_) => continue,
            },
        };
        if let Some(packets) = peers.get(&peer).filter(|packets| !packets.is_closed()) {
            // A full queue is packet loss.
            drop(packets.try_send(packet));
        } else if let (Some(accepted), raw::INIT) = (&accepted, raw::first_chunk(&packet)) {
            peers.retain(|_, packets| !packets.is_closed());
            if peers.len() < MAX_PEERS {
                let (packets, received) = mpsc::channel(PACKETS);
                drop(packets.try_send(packet));
                peers.insert(peer, packets);
                tokio::task::spawn_local(run(port.clone(), peer, received, accepted.clone(), false));
            }
        } else {
            port.refuse(peer.ip(), &packet);
        }
    }
}

fn options(local: SocketAddr, peer: SocketAddr) -> Options {
    Options {
        local_port: local.port(),
        remote_port: peer.port(),
        announced_maximum_incoming_streams: u16::MAX,
        announced_maximum_outgoing_streams: STREAMS,
        mtu: 1400,
        max_message_size: MAX_MESSAGE,
        max_send_buffer_size: SEND_BUFFER,
        per_stream_send_queue_limit: SEND_BUFFER,
        heartbeat_interval: HEARTBEAT,
        rto_max: MAX_RTO,
        max_timer_backoff_duration: Some(MAX_RTO),
        max_retransmissions: Some(MAX_RETRANSMISSIONS.into()),
        t1_init_timeout: Duration::from_millis(250),
        delayed_ack_max_timeout: Duration::from_millis(20),
        enable_partial_reliability: false,
        ..Options::default()
    }
}

/// One peer's state machine and its place in the port.
struct Endpoint {
    port: Arc<Port>,
    peer: SocketAddr,
    socket: Socket,
    /// The ports and verification tag of the last packet sent.
    header: Vec<u8>,
    established: mpsc::Sender<Association>,
    queues: Option<Queues>,
    streams: u16,
}

impl Endpoint {
    /// Acts on what the state machine has produced; `false` once the association is over.
    fn flush(&mut self) -> bool {
        while let Some(event) = self.socket.poll_event() {
            match event {
                SocketEvent::SendPacket(packet) => {
                    self.header.clear();
                    self.header.extend(packet.iter().take(8));
                    self.port.send(self.peer.ip(), &packet);
                }
                // After a restart the user sees the old association end and a new one begin.
                SocketEvent::OnConnected() | SocketEvent::OnConnectionRestarted() => {
                    let (association, queues) = Association::new(self.peer);
                    self.streams =
                        self.socket.get_metrics().map_or(1, |metrics| metrics.negotiated_maximum_outgoing_streams);
                    self.queues = Some(queues);
                    drop(self.established.try_send(association));
                }
                SocketEvent::OnClosed() | SocketEvent::OnAborted(..) => return false,
                _ => {}
            }
        }

        // What does not fit stays with the state machine, whose window then closes.
        while let Some(permit) = self.queues.as_ref().and_then(|queues| queues.incoming.try_reserve().ok()) {
            let Some(message) = self.socket.get_next_message() else { break };
            permit.send(message.payload);
        }
        true
    }

    /// Sends `first` and whatever else is queued, so that small messages share packets.
    fn send(&mut self, first: (u16, Vec<u8>)) -> bool {
        let more = std::iter::from_fn(|| self.queues.as_mut()?.outgoing.try_recv().ok());
        let last = self.streams.saturating_sub(1);
        let message = |(stream, payload): (u16, _)| Message::new(StreamId(stream.min(last)), PpId(NGAP), payload);
        let messages = std::iter::once(first).chain(more).take(256).map(message).collect();
        self.socket.send_many(messages, &SendOptions::default()).is_ok()
    }
}

async fn run(
    port: Arc<Port>,
    peer: SocketAddr,
    mut packets: mpsc::Receiver<Vec<u8>>,
    established: mpsc::Sender<Association>,
    client: bool,
) {
    let socket = Socket::new("n2", &options(port.local, peer));
    let mut end = Endpoint { port, peer, socket, header: Vec::new(), established, queues: None, streams: 1 };
    let start = Instant::now();
    if client {
        end.socket.connect();
    }

    while end.flush() {
        let connected = end.queues.is_some();
        if !connected && start.elapsed() >= HANDSHAKE {
            return;
        }
        let patience =
            if end.socket.messages_ready_count() > 0 { Duration::from_millis(1) } else { Duration::from_secs(1) };
        let wake = start + (end.socket.poll_timeout() - SocketTime::zero()).min(start.elapsed() + patience);
        let outgoing = async { end.queues.as_mut()?.outgoing.recv().await };
        let alive = tokio::select! {
            packet = packets.recv() => packet.is_some_and(|packet| {
                end.socket.advance_time(SocketTime::zero() + start.elapsed());
                end.socket.handle_input(&packet);
                true
            }),
            message = outgoing, if connected => message.is_some_and(|message| {
                end.socket.advance_time(SocketTime::zero() + start.elapsed());
                end.send(message)
            }),
            () = tokio::time::sleep_until(wake) => {
                end.socket.advance_time(SocketTime::zero() + start.elapsed());
                true
            }
        };
        if !alive {
            if end.flush() && end.header.len() == 8 {
                end.port.abort(peer.ip(), end.header, false);
            }
            return;
        }
    }
}
