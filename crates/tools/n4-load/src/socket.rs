//! A UDP socket that moves datagrams in batches, to one peer and from any.

use std::io::{self, IoSlice};
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr, UdpSocket};
use std::os::fd::AsRawFd;
use std::time::Duration;

use rustix::event::{PollFd, PollFlags, Timespec, poll};
use rustix::io::Errno;
use rustix::net::{MMsgHdr, SendAncillaryBuffer, SendFlags, SocketAddrAny, sendmmsg};
use socket2::{SockAddr, SockAddrStorage, SockRef};

/// The most datagrams in one system call.
pub const BATCH: usize = 32;
const MAX_DATAGRAM: usize = 65_536;

pub struct Socket {
    socket: UdpSocket,
    peer: SocketAddrAny,
    outgoing: Vec<u8>,
    ends: Vec<usize>,
}

/// The datagrams of one call to [`Socket::receive`].
pub struct Inbox {
    bytes: Vec<u8>,
    received: Vec<(usize, SocketAddr)>,
}

impl Inbox {
    pub fn new() -> Self {
        Self { bytes: vec![0; BATCH * MAX_DATAGRAM], received: Vec::new() }
    }

    pub fn iter(&self) -> impl Iterator<Item = (&[u8], SocketAddr)> {
        self.bytes.chunks(MAX_DATAGRAM).zip(&self.received).map(|(slot, &(length, from))| (&slot[..length], from))
    }
}

fn header(part: &mut libc::iovec, name: *mut libc::c_void, name_length: libc::socklen_t) -> libc::mmsghdr {
    // SAFETY: all zeros is a valid header, with null pointers and no lengths.
    let mut header: libc::mmsghdr = unsafe { std::mem::zeroed() };
    header.msg_hdr.msg_iov = part;
    header.msg_hdr.msg_iovlen = 1;
    header.msg_hdr.msg_name = name;
    header.msg_hdr.msg_namelen = name_length;
    header
}

/// The count that a system call returned, or zero if it only found nothing to do or met a signal.
fn count(result: libc::c_int) -> io::Result<usize> {
    usize::try_from(result).or_else(|_| match io::Error::last_os_error() {
        error if matches!(error.kind(), io::ErrorKind::WouldBlock | io::ErrorKind::Interrupted) => Ok(0),
        error => Err(error),
    })
}

/// The address from which this host reaches `peer`. Nothing is sent.
pub fn source_towards(peer: SocketAddr) -> io::Result<IpAddr> {
    let any: IpAddr = if peer.is_ipv4() { Ipv4Addr::UNSPECIFIED.into() } else { Ipv6Addr::UNSPECIFIED.into() };
    let socket = UdpSocket::bind((any, 0))?;
    socket.connect(peer)?;
    Ok(socket.local_addr()?.ip())
}

impl Socket {
    pub fn new(socket: UdpSocket, peer: SocketAddr) -> io::Result<Self> {
        const BUFFER: usize = 4 << 20;
        if SockRef::from(&socket).recv_buffer_size()? < BUFFER {
            SockRef::from(&socket).set_recv_buffer_size(BUFFER)?;
        }
        Ok(Self { socket, peer: peer.into(), outgoing: Vec::new(), ends: Vec::new() })
    }

    /// Adds a datagram for the peer to the next [`flush`](Self::flush).
    pub fn queue(&mut self, datagram: &[u8]) {
        self.outgoing.extend_from_slice(datagram);
        self.ends.push(self.outgoing.len());
    }

    pub fn flush(&mut self) -> io::Result<()> {
        let starts = [0].into_iter().chain(self.ends.iter().copied());
        let parts: Vec<_> =
            starts.zip(&self.ends).map(|(start, &end)| [IoSlice::new(&self.outgoing[start..end])]).collect();
        let mut controls: Vec<_> = parts.iter().map(|_| SendAncillaryBuffer::default()).collect();
        let messages = parts.iter().zip(&mut controls);
        let mut messages: Vec<_> =
            messages.map(|(part, control)| MMsgHdr::new_with_addr(&self.peer, part, control)).collect();

        let mut rest = &mut messages[..];
        let outcome = loop {
            if rest.is_empty() {
                break Ok(());
            }
            match sendmmsg(&self.socket, rest, SendFlags::empty()) {
                Ok(sent) => rest = &mut rest[sent..],
                Err(Errno::AGAIN | Errno::INTR) => {}
                Err(error) => break Err(error.into()),
            }
        };

        self.outgoing.clear();
        self.ends.clear();
        outcome
    }

    pub fn send_to(&self, datagram: &[u8], to: SocketAddr) -> io::Result<()> {
        self.socket.send_to(datagram, to).map(drop)
    }

    /// Fills `inbox` with what has arrived, waiting up to `wait` for the first datagram.
    pub fn receive(&self, inbox: &mut Inbox, wait: Duration) -> io::Result<()> {
        let fd = self.socket.as_raw_fd();
        if !wait.is_zero() {
            let timeout = Timespec::try_from(wait).ok();
            match poll(&mut [PollFd::new(&self.socket, PollFlags::IN)], timeout.as_ref()) {
                Ok(_) | Err(Errno::INTR) => {}
                Err(error) => return Err(error.into()),
            }
        }

        // rustix has no recvmmsg.
        let mut names: [_; BATCH] = std::array::from_fn(|_| SockAddrStorage::zeroed());
        let slots = inbox.bytes.as_mut_ptr();
        let mut parts: [_; BATCH] = std::array::from_fn(|n| libc::iovec {
            iov_base: slots.wrapping_add(n * MAX_DATAGRAM).cast(),
            iov_len: MAX_DATAGRAM,
        });
        let headers = parts.iter_mut().zip(&mut names);
        let mut headers: Vec<_> =
            headers.map(|(part, name)| header(part, (&raw mut *name).cast(), name.size_of())).collect();
        // SAFETY: each header points to its own slot of `inbox` and its own name, and gives their true sizes.
        let result =
            unsafe { libc::recvmmsg(fd, headers.as_mut_ptr(), BATCH as _, libc::MSG_DONTWAIT, std::ptr::null_mut()) };
        inbox.received.clear();
        for (header, name) in headers[..count(result)?].iter().zip(names) {
            // SAFETY: the kernel wrote an address of this length.
            let from = unsafe { SockAddr::new(name, header.msg_hdr.msg_namelen) }.as_socket();
            inbox.received.push((header.msg_len as usize, from.ok_or(io::ErrorKind::InvalidData)?));
        }
        Ok(())
    }
}
