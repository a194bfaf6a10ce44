//! The frames that a generator sends for the sessions of a [`Plan`].

use crate::frame::{Envelope, Tunnel, UserPacket};
use crate::plan::{self, Plan, Session};
use crate::site::UDP;
use crate::wire::{Direction, FrameSize, Macs};

/// UDP traffic between the UEs of `sessions` and the plan's server.
#[derive(Clone, Copy, Debug)]
pub struct Traffic<'a> {
    /// What the sessions were made from.
    pub plan: &'a Plan,
    /// The sessions, with consecutive UE addresses.
    pub sessions: &'a [Session],
    /// The links.
    pub macs: Macs,
    /// The frame sizes.
    pub size: FrameSize,
}

impl Traffic<'_> {
    /// What IPv4, UDP, GTP-U and the PDU Session Container add on N3.
    pub const TUNNEL: usize = 44;
    /// The server's UDP port.
    pub const SERVER_PORT: u16 = plan::SERVER_PORT;
    /// Every UE's UDP port.
    pub const UE_PORT: u16 = plan::UE_PORT;

    /// The length of a frame of `size` as it is sent to the UPF, without its checksum.
    pub fn length(direction: Direction, size: u16) -> usize {
        usize::from(size) - 4 + if direction == Direction::Uplink { Self::TUNNEL } else { 0 }
    }

    /// The headers of one frame. The rest of it is zeros.
    pub fn headers(&self, direction: Direction, session: &Session, size: u16) -> Vec<u8> {
        let mut frame = self.frame(direction, session, size);
        frame.truncate(frame.len() - self.packet(direction, session, size).payload_length());
        frame
    }

    /// One whole frame.
    pub fn frame(&self, direction: Direction, session: &Session, size: u16) -> Vec<u8> {
        let envelope = match direction {
            Direction::Uplink => {
                let tunnel = Tunnel::new(direction, self.plan.gnb.into(), session.n3.into(), session.uplink_teid);
                Envelope::new(self.macs.gnb, self.macs.upf_n3).tunnelled(tunnel)
            }
            Direction::Downlink => Envelope::new(self.macs.server, self.macs.upf_n6),
        };
        envelope.around(&self.packet(direction, session, size).bytes())
    }

    fn packet(&self, direction: Direction, session: &Session, size: u16) -> UserPacket {
        UserPacket { direction, ue: session.ue.into(), server: self.plan.server.into(), protocol: UDP, size }
    }

    /// The session and size of each packet of the shortest run that has every session and whole cycles of sizes.
    pub fn packets(&self) -> impl Iterator<Item = (&Session, u16)> {
        let count = self.sessions.len().next_multiple_of(self.size.cycle().len());
        self.sessions.iter().cycle().zip(self.size.cycle().iter().copied().cycle()).take(count)
    }
}
