//! SCTP packets on a raw IP socket, and the little of their format that is needed outside an association.

use rustix::net::RecvFlags;
use socket2::{Domain, SockAddr, Socket, Type};
use std::net::{IpAddr, SocketAddr};
use std::{io, os::linux::net::SocketAddrExt, os::unix::net};
use tokio::io::{Interest, unix::AsyncFd};

pub(super) const INIT: u8 = 1;
const ABORT: u8 = 6;
const SHUTDOWN_COMPLETE: u8 = 14;
const CRC32C: crc::Crc<u32> = crc::Crc::<u32>::new(&crc::CRC_32_ISCSI);

/// One SCTP port of one address.
pub(super) struct Port {
    socket: AsyncFd<Socket>,
    pub(super) local: SocketAddr,
    /// The kernel does not know this port, so a name in the network namespace keeps a second process off it.
    _claim: net::UnixDatagram,
}

impl Port {
    pub(super) fn bind(local: SocketAddr) -> io::Result<Self> {
        let claim = net::UnixDatagram::bind_addr(&net::SocketAddr::from_abstract_name(format!("sctp/{local}"))?)?;
        let socket =
            Socket::new(Domain::for_address(local), Type::RAW, Some(crate::PROTOCOL.into())).map_err(|error| {
                let advice = "the kernel has no SCTP (`modprobe sctp`) and the user-space stack needs CAP_NET_RAW";
                io::Error::new(error.kind(), format!("{advice}: {error}"))
            })?;
        socket.bind(&SocketAddr::new(local.ip(), 0).into())?;
        socket.set_nonblocking(true)?;

        // Without CAP_NET_ADMIN the default buffer stays.
        rustix::net::sockopt::set_socket_recv_buffer_size_force(&socket, 8 << 20).ok();
        // SAFETY: `Socket` owns its descriptor, and nothing here replaces or closes it.
        let socket = unsafe { AsyncFd::register(socket) }?;
        Ok(Self { socket, local, _claim: claim })
    }

    /// The next packet for this port, and who sent it.
    pub(super) async fn receive(&self, buffer: &mut [u8]) -> io::Result<(SocketAddr, Vec<u8>)> {
        loop {
            let read = |socket: &Socket| Ok(rustix::net::recvfrom(socket, &mut *buffer, RecvFlags::empty())?);
            let (length, _, from) = self.socket.async_io(Interest::READABLE, read).await?;
            let from = from.and_then(|from| SocketAddr::try_from(from).ok());
            // Only IPv4 raw sockets deliver the IP header.
            let start = if self.local.is_ipv4() { usize::from(buffer[0] & 15) * 4 } else { 0 };
            if let (Some(from), Some(packet @ &[a, b, c, d, ..])) = (from, buffer.get(start..length))
                && packet.len() >= 16
                && u16::from_be_bytes([c, d]) == self.local.port()
            {
                return Ok((SocketAddr::new(from.ip(), u16::from_be_bytes([a, b])), packet.to_vec()));
            }
        }
    }

    /// A packet that cannot be sent is lost, which SCTP repairs.
    pub(super) fn send(&self, to: IpAddr, packet: &[u8]) {
        if let Err(error) = self.socket.get_ref().send_to(packet, &SockAddr::from(SocketAddr::new(to, 0))) {
            tracing::debug!(%to, %error, "SCTP packet not sent");
        }
    }

    /// Answers a packet that belongs to no association, so that its sender starts afresh (RFC 9260 8.4).
    pub(super) fn refuse(&self, to: IpAddr, packet: &[u8]) {
        if !matches!(first_chunk(packet), INIT | ABORT | SHUTDOWN_COMPLETE) {
            self.abort(to, [&packet[2..4], &packet[..2], &packet[4..8]].concat(), true);
        }
    }

    /// Sends an ABORT behind `header`: the ports and a verification tag, which is the peer's own if `reflected`.
    pub(super) fn abort(&self, to: IpAddr, mut header: Vec<u8>, reflected: bool) {
        header.extend([0, 0, 0, 0, ABORT, reflected.into(), 0, 4]);
        let checksum = CRC32C.checksum(&header);
        header[8..12].copy_from_slice(&checksum.to_le_bytes());
        self.send(to, &header);
    }
}

/// The type of the first chunk of a packet from [`Port::receive`].
pub(super) fn first_chunk(packet: &[u8]) -> u8 {
    packet[12]
}
