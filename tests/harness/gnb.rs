//! GTP-U (TS 29.281), and a peer that speaks it through the kernel's UDP, which checks the outer headers.

use std::net::UdpSocket;

use lab::Host;

use super::*;

pub const ECHO_REQUEST: u8 = 1;
pub const ECHO_RESPONSE: u8 = 2;
pub const ERROR_INDICATION: u8 = 26;
pub const SUPPORTED_EXTENSIONS: u8 = 31;
pub const END_MARKER: u8 = 254;
pub const G_PDU: u8 = 255;

pub const CONTAINER: u8 = 0x85;

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Gtpu {
    pub kind: u8,
    pub teid: u32,
    pub sequence: Option<u16>,
    pub n_pdu: Option<u8>,
    /// Type and contents, without the length and the next type.
    pub extensions: Vec<(u8, Vec<u8>)>,
    pub payload: Vec<u8>,
}

impl Gtpu {
    pub fn signal(kind: u8, sequence: u16, payload: &[u8]) -> Self {
        Self { kind, sequence: Some(sequence), payload: payload.into(), ..Self::default() }
    }

    /// A G-PDU with the shortest header.
    pub fn plain(teid: u32, packet: &Packet) -> Self {
        Self { kind: G_PDU, teid, payload: packet.0.clone(), ..Self::default() }
    }

    pub fn uplink(teid: u32, qfi: u8, packet: &Packet) -> Self {
        Self::plain(teid, packet).extension(CONTAINER, &[0x10, qfi])
    }

    pub fn downlink(teid: u32, qfi: u8, packet: &Packet) -> Self {
        Self::plain(teid, packet).extension(CONTAINER, &[0x00, qfi])
    }

    pub fn extension(mut self, kind: u8, contents: &[u8]) -> Self {
        self.extensions.push((kind, contents.into()));
        self
    }

    pub fn bytes(&self) -> Vec<u8> {
        let flags = u8::from(!self.extensions.is_empty()) << 2
            | u8::from(self.sequence.is_some()) << 1
            | u8::from(self.n_pdu.is_some());
        let mut rest = Vec::new();
        if flags != 0 {
            rest.extend(self.sequence.unwrap_or(0).to_be_bytes());
            rest.push(self.n_pdu.unwrap_or(0));
            for (kind, contents) in &self.extensions {
                rest.extend([*kind, ((contents.len() + 2) / 4) as u8]);
                rest.extend(contents);
            }
            rest.push(0);
        }
        rest.extend(&self.payload);
        [&[0x30 | flags, self.kind][..], &(rest.len() as u16).to_be_bytes(), &self.teid.to_be_bytes(), &rest].concat()
    }

    #[track_caller]
    pub fn parse(bytes: &[u8]) -> Self {
        let (flags, length) = (bytes[0], number(&bytes[2..4]) as usize);
        assert_eq!((flags & 0xf8, length + 8), (0x30, bytes.len()), "bad GTP-U header: {}", hex(bytes));
        let mut message = Self { kind: bytes[1], teid: number(&bytes[4..8]) as u32, ..Self::default() };
        message.sequence = (flags & 2 != 0).then(|| number(&bytes[8..10]) as u16);
        message.n_pdu = (flags & 1 != 0).then(|| bytes[10]);
        let mut at = if flags & 7 == 0 { 8 } else { 12 };
        while flags & 4 != 0 && bytes[at - 1] != 0 {
            let end = at + usize::from(bytes[at]) * 4;
            message.extensions.push((bytes[at - 1], bytes[at + 1..end - 1].into()));
            at = end;
        }
        Self { payload: bytes[at..].into(), ..message }
    }

    pub fn packet(&self) -> Packet {
        Packet(self.payload.clone())
    }

    pub fn container(&self) -> Option<&[u8]> {
        self.extensions.iter().find(|(kind, _)| *kind == CONTAINER).map(|(_, contents)| &contents[..])
    }

    pub fn qfi(&self) -> Option<u8> {
        self.container().map(|container| container[1] & 0x3f)
    }
}

/// A gNB, an eNB or another UPF.
pub struct Gnb {
    pub socket: UdpSocket,
    pub upf: IpAddr,
}

impl Gnb {
    pub fn new(host: &Host, address: IpAddr) -> Self {
        Self::on_port(host, address, 2152)
    }

    pub fn on_port(host: &Host, address: IpAddr, port: u16) -> Self {
        Self { socket: host.udp((address, port)).unwrap(), upf: if address.is_ipv4() { N3 } else { N3_V6 } }
    }

    pub fn send(&self, message: &Gtpu) {
        self.socket.send_to(&message.bytes(), (self.upf, 2152)).unwrap();
    }

    pub fn uplink(&self, teid: u32, packet: &Packet) {
        self.send(&Gtpu::uplink(teid, DEFAULT_QFI, packet));
    }

    /// The next message of any type.
    pub fn receive(&self, timeout: Duration) -> Option<Gtpu> {
        let mut buffer = [0; 16_384];
        self.socket.set_read_timeout(Some(timeout)).unwrap();
        let (length, from) = self.socket.recv_from(&mut buffer).ok()?;
        assert_eq!(from.ip(), self.upf, "GTP-U from the wrong address");
        Some(Gtpu::parse(&buffer[..length]))
    }

    /// The next message but for Echo Requests, which are answered.
    pub fn try_next(&self, timeout: Duration) -> Option<Gtpu> {
        let deadline = Instant::now() + timeout;
        loop {
            let message = self.receive(deadline.saturating_duration_since(Instant::now()).max(ms(1)))?;
            if message.kind != ECHO_REQUEST {
                return Some(message);
            }
            self.send(&Gtpu::signal(ECHO_RESPONSE, message.sequence.unwrap(), &[14, 0]));
        }
    }

    #[track_caller]
    pub fn next(&self) -> Gtpu {
        self.try_next(PATIENCE).expect("a GTP-U message")
    }

    /// What arrives before the next pause.
    pub fn drain(&self) -> Vec<Gtpu> {
        std::iter::from_fn(|| self.try_next(QUIET)).collect()
    }

    /// The next `count` messages, or all that come if they are fewer, and any that follow at once.
    pub fn take(&self, count: usize) -> Vec<Gtpu> {
        let mut messages: Vec<_> = (0..count).map_while(|_| self.try_next(PATIENCE)).collect();
        messages.extend(self.drain());
        messages
    }
}

/// The numbers that G-PDUs carry as their UDP payload.
pub fn numbers(messages: &[Gtpu]) -> Vec<u32> {
    messages.iter().map(|message| number(&message.packet().data()[..4]) as u32).collect()
}
