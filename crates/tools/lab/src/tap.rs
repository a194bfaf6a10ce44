//! Raw Ethernet frames on one interface.

use std::io;
use std::os::fd::{AsFd, AsRawFd, BorrowedFd, OwnedFd, RawFd};
use std::os::unix::net::UnixDatagram;
use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use rustix::net::netdevice::name_to_index;
use rustix::net::{AddressFamily, SendFlags, SocketFlags, SocketType, send, socket_with};

use crate::host::Host;
use crate::sys;

/// Enough for the largest frame that GRO builds.
const MAX_FRAME: usize = 65_600;

/// A frame that crossed a [`Tap`].
#[derive(Clone, Debug)]
pub struct Frame {
    /// When the kernel saw it, since the Unix epoch.
    pub time: Duration,
    /// Whether the tapped host sent it.
    pub outgoing: bool,
    /// The frame from its Ethernet header on, with its VLAN tag if it had one.
    pub bytes: Vec<u8>,
}

/// A packet socket. It does not see what XDP handles on its own interface, so tap the far end of a wire.
#[derive(Debug)]
pub struct Tap(OwnedFd);

impl Tap {
    /// Opens a tap on an interface of a host.
    pub fn open(host: &Host, interface: &str) -> Result<Self> {
        host.enter(|| Self::here(interface)).with_context(|| format!("cannot tap {interface} in {}", host.namespace()))
    }

    /// Opens a tap on an interface of the calling thread's namespace.
    pub fn here(interface: &str) -> io::Result<Self> {
        Self::bind(name_to_index(UnixDatagram::unbound()?, interface)?, interface == "lo")
    }

    fn bind(index: u32, loopback: bool) -> io::Result<Self> {
        // Without a protocol it receives nothing until it is bound.
        let socket = socket_with(AddressFamily::PACKET, SocketType::RAW, SocketFlags::CLOEXEC, None)?;
        sys::deepen(&socket)?;
        sys::set_option(&socket, libc::SOL_SOCKET, libc::SO_TIMESTAMPNS, 1)?;
        sys::set_option(&socket, libc::SOL_PACKET, libc::PACKET_AUXDATA, 1)?;
        // Loopback shows each frame twice, leaving and arriving.
        sys::set_option(&socket, libc::SOL_PACKET, libc::PACKET_IGNORE_OUTGOING, loopback.into())?;
        // SAFETY: all zeroes is a valid sockaddr_ll.
        let mut address: libc::sockaddr_ll = unsafe { std::mem::zeroed() };
        address.sll_family = libc::AF_PACKET as u16;
        address.sll_protocol = (libc::ETH_P_ALL as u16).to_be();
        address.sll_ifindex = index.cast_signed();
        // SAFETY: the pointer and the length describe `address`.
        sys::check(unsafe { libc::bind(socket.as_raw_fd(), (&raw const address).cast(), size_of_val(&address) as _) })?;
        Ok(Self(socket))
    }

    /// Transmits a frame as it is.
    pub fn send(&self, frame: &[u8]) -> io::Result<()> {
        send(self, frame, SendFlags::empty())?;
        Ok(())
    }

    /// The next frame in either direction, or `None` if there is none in time.
    pub fn receive(&self, timeout: Duration) -> io::Result<Option<Frame>> {
        let deadline = Instant::now() + timeout;
        loop {
            match self.try_receive() {
                // A link that goes down says so once, and may come back.
                Err(error) if matches!(error.kind(), io::ErrorKind::WouldBlock | io::ErrorKind::NetworkDown) => {}
                result => return result.map(Some),
            }
            let Some(left) = deadline.checked_duration_since(Instant::now()) else { return Ok(None) };
            sys::wait_readable([self.as_fd()].into_iter(), left);
        }
    }

    fn try_receive(&self) -> io::Result<Frame> {
        let mut buffer = Vec::<u8>::with_capacity(MAX_FRAME);
        let mut control = [0u64; 16];
        let mut data = libc::iovec { iov_base: buffer.as_mut_ptr().cast(), iov_len: MAX_FRAME };
        // SAFETY: all zeroes is a valid sockaddr_ll and a valid msghdr.
        let (mut from, mut message): (libc::sockaddr_ll, libc::msghdr) = unsafe { std::mem::zeroed() };
        message.msg_name = (&raw mut from).cast();
        message.msg_namelen = size_of_val(&from) as _;
        message.msg_iov = &raw mut data;
        message.msg_iovlen = 1;
        message.msg_control = control.as_mut_ptr().cast();
        message.msg_controllen = size_of_val(&control) as _;
        // SAFETY: every pointer in `message` is to a live local of the stated size.
        let length = sys::check(unsafe { libc::recvmsg(self.as_raw_fd(), &raw mut message, libc::MSG_DONTWAIT) })?;
        // SAFETY: the kernel wrote this many bytes, at most MAX_FRAME.
        unsafe { buffer.set_len(length.cast_unsigned()) };

        let outgoing = from.sll_pkttype == libc::PACKET_OUTGOING;
        let mut frame = Frame { time: Duration::ZERO, outgoing, bytes: buffer.as_slice().into() };
        // SAFETY: the kernel filled `control`; the macros stay inside it, and each level and type fixes its payload.
        unsafe {
            let mut header = libc::CMSG_FIRSTHDR(&raw const message);
            while let Some(item) = header.as_ref() {
                let payload = libc::CMSG_DATA(header);
                match (item.cmsg_level, item.cmsg_type) {
                    (libc::SOL_SOCKET, libc::SCM_TIMESTAMPNS) => {
                        let time = payload.cast::<libc::timespec>().read_unaligned();
                        frame.time = Duration::new(time.tv_sec as u64, time.tv_nsec as u32);
                    }
                    (libc::SOL_PACKET, libc::PACKET_AUXDATA) => {
                        restore_tag(&mut frame.bytes, &payload.cast::<libc::tpacket_auxdata>().read_unaligned());
                    }
                    _ => {}
                }
                header = libc::CMSG_NXTHDR(&raw const message, header);
            }
        }
        Ok(frame)
    }

    /// How many frames found the socket's buffer full since the last call.
    pub fn dropped(&self) -> io::Result<u64> {
        let mut stats = libc::tpacket_stats { tp_packets: 0, tp_drops: 0 };
        let mut length = size_of_val(&stats) as libc::socklen_t;
        let level = libc::SOL_PACKET;
        let name = libc::PACKET_STATISTICS;
        // SAFETY: the pointer and the length describe `stats`.
        sys::check(unsafe {
            libc::getsockopt(self.as_raw_fd(), level, name, (&raw mut stats).cast(), &raw mut length)
        })?;
        Ok(stats.tp_drops.into())
    }
}

/// The kernel takes the VLAN tag out of a frame before any socket sees it.
fn restore_tag(frame: &mut Vec<u8>, details: &libc::tpacket_auxdata) {
    if details.tp_status & libc::TP_STATUS_VLAN_VALID != 0 && frame.len() >= 12 {
        frame.splice(12..12, [details.tp_vlan_tpid, details.tp_vlan_tci].into_iter().flat_map(u16::to_be_bytes));
    }
}

impl AsFd for Tap {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.0.as_fd()
    }
}

impl AsRawFd for Tap {
    fn as_raw_fd(&self) -> RawFd {
        self.0.as_raw_fd()
    }
}
