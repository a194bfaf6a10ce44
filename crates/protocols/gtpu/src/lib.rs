//! GTP-U (TS 29.281) for the user-space tunnel ends: a simulated gNB, and the SMF's IPv6 router.

use ids5g::{Qfi, Teid};

/// The UDP port.
pub const PORT: u16 = 2152;
/// The type of a message that carries a user's packet.
pub const G_PDU: u8 = 255;
/// The type of the last message of a tunnel.
pub const END_MARKER: u8 = 254;
const ECHO_REQUEST: u8 = 1;
const ECHO_RESPONSE: u8 = 2;
const SESSION_CONTAINER: u8 = 0x85;
/// Version 1 of GTP, with no optional fields.
const PLAIN: u8 = 0x30;
const HAS_EXTENSION: u8 = 4;
const HAS_SEQUENCE: u8 = 2;

/// The PDU Session Container (TS 38.415 5.5.2).
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Container {
    /// Towards the UE.
    Downlink(Qfi),
    /// From the UE.
    Uplink(Qfi),
}

/// A received message.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Message<'a> {
    /// Its type.
    pub kind: u8,
    /// Its tunnel.
    pub teid: Teid,
    /// Its flow, if it has a container.
    pub qfi: Option<Qfi>,
    /// What follows the headers.
    pub payload: &'a [u8],
    sequence: [u8; 2],
}

impl<'a> Message<'a> {
    /// Reads a datagram with any chain of extension headers.
    pub fn parse(datagram: &'a [u8]) -> Option<Self> {
        let (&[flags, kind, high, low, teid @ ..], rest) =
            datagram.split_first_chunk::<8>().filter(|(head, _)| head[0] & 0xf0 == PLAIN)?;
        let mut payload = rest.get(..u16::from_be_bytes([high, low]).into())?;
        let (mut sequence, mut next, mut qfi) = ([0; 2], 0, None);
        if flags & 7 != 0 {
            let optional = payload.split_off(..4)?;
            (sequence, next) = ([optional[0], optional[1]], if flags & HAS_EXTENSION != 0 { optional[3] } else { 0 });
        }
        while next != 0 {
            let length = usize::from(*payload.first().filter(|words| **words != 0)?) * 4;
            let extension = payload.split_off(..length)?;
            qfi = (next == SESSION_CONTAINER).then_some(Qfi(extension[2] & 0x3f)).or(qfi);
            next = extension[length - 1];
        }
        Some(Self { kind, teid: Teid(u32::from_be_bytes(teid)), qfi, payload, sequence })
    }

    /// The answer, if this is an Echo Request.
    pub fn echo_response(&self) -> Option<Vec<u8>> {
        const RECOVERY: [u8; 2] = [14, 0];
        (self.kind == ECHO_REQUEST)
            .then(|| build(PLAIN | HAS_SEQUENCE, ECHO_RESPONSE, Teid(0), &[&self.sequence, &[0, 0], &RECOVERY]))
    }
}

fn build(flags: u8, kind: u8, teid: Teid, parts: &[&[u8]]) -> Vec<u8> {
    let length: usize = parts.iter().map(|part| part.len()).sum();
    let mut datagram = Vec::with_capacity(8 + length);
    datagram.extend([flags, kind]);
    datagram.extend((length as u16).to_be_bytes());
    datagram.extend(teid.0.to_be_bytes());
    parts.iter().for_each(|part| datagram.extend_from_slice(part));
    datagram
}

/// A G-PDU.
pub fn data(teid: Teid, container: Option<Container>, packet: &[u8]) -> Vec<u8> {
    let (kind, qfi) = match container {
        None => return build(PLAIN, G_PDU, teid, &[packet]),
        Some(Container::Downlink(qfi)) => (0x00, qfi),
        Some(Container::Uplink(qfi)) => (0x10, qfi),
    };
    build(PLAIN | HAS_EXTENSION, G_PDU, teid, &[&[0, 0, 0, SESSION_CONTAINER, 1, kind, qfi.0, 0], packet])
}

/// An End Marker.
pub fn end_marker(teid: Teid) -> Vec<u8> {
    build(PLAIN, END_MARKER, teid, &[])
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_container_is_found_behind_another_extension() {
        let datagram = [0x36, 255, 0, 13, 0, 0, 0, 7, 0, 9, 0, 0x40, 1, 8, 0x68, 0x85, 1, 0, 5, 0, 0xaa];
        let message = Message::parse(&datagram).unwrap();
        assert_eq!((message.teid, message.qfi, message.payload), (Teid(7), Some(Qfi(5)), &[0xaa][..]));
        assert!((0..datagram.len()).all(|length| Message::parse(&datagram[..length]).is_none()));
    }

    #[test]
    fn an_echo_response_repeats_the_sequence_number() {
        let request = Message::parse(&[0x32, 1, 0, 4, 0, 0, 0, 0, 0x12, 0x34, 0, 0]).unwrap();
        assert_eq!(request.echo_response().unwrap(), [0x32, 2, 0, 6, 0, 0, 0, 0, 0x12, 0x34, 0, 0, 14, 0]);
    }
}
