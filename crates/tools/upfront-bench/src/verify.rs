//! Whether a frame left the UPF as it should.

use anyhow::{Result, ensure};
use n4_load::{Direction, Mac, Plan, Session, Traffic, checksum};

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
        let uplink = self.direction() == Direction::Uplink;
        let (Mac(to), Mac(from)) = if uplink { (macs.server, macs.upf_n6) } else { (macs.gnb, macs.upf_n3) };
        let packet = &sent[14 + if uplink { Traffic::TUNNEL } else { 0 }..];
        let check = || {
            ensure!(out.len() == self.length_after(packet.len() as u16 + 18), "its length is wrong");
            ensure!(out[..14] == [&to[..], &from, &[8, 0]].concat(), "its Ethernet header is wrong");
            let (tunnel, inner) = out[14..].split_at(out.len() - 14 - packet.len());
            let same = inner[..8] == packet[..8] && inner[9] == packet[9] && inner[12..] == packet[12..];
            ensure!(same && checksum(&inner[..20]) == 0, "the UE's packet is damaged");
            ensure!(inner[8] == packet[8] - 1, "the TTL did not fall by one");
            if tunnel.is_empty() { Ok(()) } else { verify_tunnel(traffic.plan, session, tunnel, packet.len()) }
        };
        check().map_err(|error| {
            let start: String = out.iter().take(96).map(|octet| format!("{octet:02x}")).collect();
            error.context(format!("a frame for {} was forwarded wrongly ({self:?}): {start}", session.ue))
        })
    }
}

fn verify_tunnel(plan: &Plan, session: &Session, tunnel: &[u8], inner: usize) -> Result<()> {
    let word = |at: usize| usize::from(u16::from_be_bytes([tunnel[at], tunnel[at + 1]]));
    ensure!(tunnel[0] == 0x45 && tunnel[9] == 17 && checksum(&tunnel[..20]) == 0, "the outer IPv4 header is damaged");
    ensure!(tunnel[12..20] == [session.n3.octets(), plan.gnb.octets()].concat(), "the tunnel's addresses are wrong");
    ensure!([word(2), word(24), word(30)] == [inner + 44, inner + 24, inner + 8], "the tunnel's lengths are wrong");
    ensure!(word(22) == 2152 && tunnel[28..30] == [0x34, 0xff], "it is not a G-PDU");
    ensure!(tunnel[32..36] == session.downlink_teid.0.to_be_bytes(), "it is in another tunnel");
    ensure!(tunnel[39..] == [0x85, 1, 0, Plan::QFI.0, 0], "the PDU Session Container is wrong");
    Ok(())
}

/// A stand-in session whose downlink is plain traffic for the gNB itself, which any router can forward.
pub fn routed(plan: &Plan) -> [Session; 1] {
    let (seid, teid) = Default::default();
    [Session { seid, ue: plan.gnb, n3: plan.gnb, uplink_teid: teid, downlink_teid: teid }]
}
