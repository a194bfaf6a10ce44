//! Blocking requests to the kernel's routing netlink, and subscriptions to its changes.

use std::io;
use std::os::fd::{AsRawFd, RawFd};

use netlink_packet_core::{NLM_F_ACK, NLM_F_DUMP, NLM_F_REQUEST, NetlinkMessage, NetlinkPayload};
use netlink_packet_route::RouteNetlinkMessage as Message;
use netlink_sys::{Socket, SocketAddr, protocols::NETLINK_ROUTE};

const RTM_NEWNETCONF: u8 = 80;
const RTM_DELNETCONF: u8 = 81;

pub struct Netlink {
    socket: Socket,
    buffer: Vec<u8>,
}

impl Netlink {
    /// A socket that also gets the notifications of these groups.
    pub fn open(groups: &[u32]) -> io::Result<Self> {
        let mut socket = Socket::new(NETLINK_ROUTE)?;
        socket.bind_auto()?;
        socket.connect(&SocketAddr::new(0, 0))?;
        socket.set_rx_buf_sz(4_i32 << 20)?;
        groups.iter().try_for_each(|&group| socket.add_membership(group))?;
        Ok(Self { socket, buffer: Vec::with_capacity(64 << 10) })
    }

    pub fn fd(&self) -> RawFd {
        self.socket.as_raw_fd()
    }

    /// Passes on the messages of one datagram, and returns whether it ended a reply.
    fn receive(&mut self, flags: i32, each: &mut impl FnMut(Message)) -> io::Result<bool> {
        self.buffer.clear();
        self.socket.recv(&mut self.buffer, flags)?;
        let mut rest = &self.buffer[..];
        while let Some(len) = rest.first_chunk().map(|len| u32::from_ne_bytes(*len) as usize).filter(|&len| len >= 16) {
            match NetlinkMessage::<Message>::deserialize(rest).map(|message| message.payload) {
                Ok(NetlinkPayload::InnerMessage(message)) => each(message),
                Ok(NetlinkPayload::Error(error)) if error.code.is_some() => return Err(error.to_io()),
                Ok(NetlinkPayload::Done(_) | NetlinkPayload::Error(_)) => return Ok(true),
                Ok(_) => {}
                // The crate cannot read a change of forwarding settings, and it is enough to know that there was one.
                Err(_) if matches!(rest.get(4..6), Some([RTM_NEWNETCONF | RTM_DELNETCONF, 0])) => {}
                Err(error) => warn_limited!("cannot read a message from the kernel: {error}"),
            }
            rest = rest.get(len.next_multiple_of(4)..).unwrap_or_default();
        }
        Ok(false)
    }

    fn exchange(&mut self, message: Message, flags: u16, mut each: impl FnMut(Message)) -> io::Result<()> {
        let mut request = NetlinkMessage::from(message);
        request.header.flags = NLM_F_REQUEST | flags;
        request.finalize();
        let mut bytes = vec![0; request.buffer_len()];
        request.serialize(&mut bytes);
        self.socket.send(&bytes, 0)?;
        while !self.receive(0, &mut each)? {}
        Ok(())
    }

    pub fn request(&mut self, message: Message, flags: u16) -> io::Result<()> {
        self.exchange(message, flags | NLM_F_ACK, drop)
    }

    pub fn dump(&mut self, message: Message, each: impl FnMut(Message)) -> io::Result<()> {
        self.exchange(message, NLM_F_DUMP, each)
    }

    /// Passes on the notifications that have arrived, up to a bound. An error means that some were lost.
    pub fn drain(&mut self, mut each: impl FnMut(Message)) -> io::Result<()> {
        for _ in 0..4096 {
            match self.receive(libc::MSG_DONTWAIT, &mut each) {
                Err(error) if error.kind() == io::ErrorKind::WouldBlock => break,
                result => result?,
            };
        }
        Ok(())
    }
}
