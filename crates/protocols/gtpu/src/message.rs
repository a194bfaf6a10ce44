//! Reading and writing whole messages.

use std::net::IpAddr;

use ids5g::{Qfi, Teid};

use crate::numbers::{
    ECHO_REQUEST, ECHO_RESPONSE, END_MARKER, ERROR_INDICATION, G_PDU, SUPPORTED_EXTENSIONS, container, extension, flags,
};

/// The octets of a header that its length field does not count.
const HEADER: usize = 8;

/// The types of IEs (table 8.1-1).
mod ie {
    pub const RECOVERY: u8 = 14;
    pub const TEID_DATA: u8 = 16;
    /// From this type on, an IE says its own length.
    pub const FIRST_WITH_LENGTH: u8 = 128;
    pub const PEER_ADDRESS: u8 = 133;
    pub const EXTENSION_LIST: u8 = 141;
}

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
    sequence: u16,
}

fn take<const N: usize>(bytes: &mut &[u8]) -> Option<[u8; N]> {
    bytes.split_off(..N)?.try_into().ok()
}

impl<'a> Message<'a> {
    /// Reads a datagram with any chain of extension headers.
    pub fn parse(datagram: &'a [u8]) -> Option<Self> {
        Self::read(datagram, |rest, length| rest.get(..length))
    }

    /// As [`parse`](Self::parse), and also takes a length that is too large, which VPP's UPF writes.
    pub fn parse_leniently(datagram: &'a [u8]) -> Option<Self> {
        Self::read(datagram, |rest, length| rest.get(..length.min(rest.len())))
    }

    fn read(mut datagram: &'a [u8], cut: fn(&'a [u8], usize) -> Option<&'a [u8]>) -> Option<Self> {
        let [first, kind] = take(&mut datagram).filter(|[first, _]| first & flags::VERSION_MASK == flags::PLAIN)?;
        let length = u16::from_be_bytes(take(&mut datagram)?);
        let teid = Teid(u32::from_be_bytes(take(&mut datagram)?));
        let mut message = Self { kind, teid, qfi: None, payload: cut(datagram, length.into())?, sequence: 0 };
        if first & flags::OPTIONAL == 0 {
            return Some(message);
        }

        let sequence = u16::from_be_bytes(take(&mut message.payload)?);
        let [_n_pdu, mut next] = take(&mut message.payload)?;
        if first & flags::HAS_SEQUENCE != 0 {
            message.sequence = sequence;
        }
        while first & flags::HAS_EXTENSION != 0 && next != extension::NONE {
            let words = usize::from(*message.payload.first()?);
            let &[_words, _, second, .., following] = message.payload.split_off(..4 * words)? else { return None };
            if next == extension::SESSION_CONTAINER {
                message.qfi = Some(Qfi(second & container::QFI_MASK));
            }
            next = following;
        }
        Some(message)
    }

    /// Its sequence number, or zero if it has none.
    pub fn sequence(&self) -> u16 {
        self.sequence
    }

    /// The answer, if this is an Echo Request. The restart counter is always zero (clause 7.2.2).
    pub fn echo_response(&self) -> Option<Vec<u8>> {
        (self.kind == ECHO_REQUEST).then(|| signalling(ECHO_RESPONSE, self.sequence, &[ie::RECOVERY, 0]))
    }

    /// The tunnel that its sender does not have, if this is an Error Indication (clause 7.3.1).
    pub fn unknown_tunnel(&self) -> Option<(Teid, IpAddr)> {
        let mut body = Some(self.payload).filter(|_| self.kind == ERROR_INDICATION)?;
        let mut teid = None;
        let mut address = None;
        while teid.is_none() || address.is_none() {
            match take_ie(&mut body)? {
                (ie::TEID_DATA, value) => teid = value.try_into().ok().map(u32::from_be_bytes).map(Teid),
                (ie::PEER_ADDRESS, value) => address = read_address(value),
                _ => {}
            }
        }
        teid.zip(address)
    }
}

/// An IE's type and value.
fn take_ie<'a>(body: &mut &'a [u8]) -> Option<(u8, &'a [u8])> {
    let [kind] = take(body)?;
    let length = match kind {
        ie::RECOVERY => 1,
        ie::TEID_DATA => 4,
        ie::FIRST_WITH_LENGTH.. => u16::from_be_bytes(take(body)?).into(),
        _ => return None,
    };
    Some((kind, body.split_off(..length)?))
}

fn read_address(value: &[u8]) -> Option<IpAddr> {
    <[u8; 4]>::try_from(value).map(IpAddr::from).or(<[u8; 16]>::try_from(value).map(IpAddr::from)).ok()
}

fn build(optional: u8, kind: u8, teid: Teid, parts: &[&[u8]]) -> Vec<u8> {
    let length: usize = parts.iter().map(|part| part.len()).sum();
    let mut datagram = Vec::with_capacity(HEADER + length);
    datagram.extend([flags::PLAIN | optional, kind]);
    datagram.extend((length as u16).to_be_bytes());
    datagram.extend(teid.0.to_be_bytes());
    parts.iter().for_each(|part| datagram.extend_from_slice(part));
    datagram
}

/// A message with a sequence number and no TEID.
fn signalling(kind: u8, sequence: u16, body: &[u8]) -> Vec<u8> {
    build(flags::HAS_SEQUENCE, kind, Teid(0), &[&sequence.to_be_bytes(), &[0, extension::NONE], body])
}

/// The optional octets, all zero, and one extension header of one word.
fn only_extension(kind: u8, [first, second]: [u8; 2]) -> [u8; 8] {
    [0, 0, 0, kind, 1, first, second, extension::NONE]
}

/// A G-PDU.
pub fn data(teid: Teid, container: Option<Container>, packet: &[u8]) -> Vec<u8> {
    let content = match container {
        None => return build(0, G_PDU, teid, &[packet]),
        Some(Container::Downlink(qfi)) => [container::DOWNLINK, qfi.0],
        Some(Container::Uplink(qfi)) => [container::UPLINK, qfi.0],
    };
    build(flags::HAS_EXTENSION, G_PDU, teid, &[&only_extension(extension::SESSION_CONTAINER, content), packet])
}

/// An End Marker.
pub fn end_marker(teid: Teid) -> Vec<u8> {
    build(0, END_MARKER, teid, &[])
}

/// An Echo Request.
pub fn echo_request(sequence: u16) -> Vec<u8> {
    signalling(ECHO_REQUEST, sequence, &[])
}

/// The answer to a G-PDU for an unknown `teid` that came from `port` to `local`.
pub fn error_indication(teid: Teid, local: IpAddr, port: u16) -> Vec<u8> {
    let address = match local {
        IpAddr::V4(v4) => v4.octets().to_vec(),
        IpAddr::V6(v6) => v6.octets().to_vec(),
    };
    let parts: [&[u8]; 6] = [
        &only_extension(extension::UDP_PORT, port.to_be_bytes()),
        &[ie::TEID_DATA],
        &teid.0.to_be_bytes(),
        &[ie::PEER_ADDRESS],
        &(address.len() as u16).to_be_bytes(),
        &address,
    ];
    build(flags::HAS_EXTENSION | flags::HAS_SEQUENCE, ERROR_INDICATION, Teid(0), &parts)
}

/// A Supported Extension Headers Notification that lists these types, at most 255.
pub fn supported_extensions(kinds: &[u8]) -> Vec<u8> {
    signalling(SUPPORTED_EXTENSIONS, 0, &[&[ie::EXTENSION_LIST, kinds.len() as u8], kinds].concat())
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
        assert_eq!(Message::parse_leniently(&datagram[..20]).unwrap().qfi, Some(Qfi(5)));
    }

    #[test]
    fn an_extension_without_length_is_refused() {
        assert_eq!(Message::parse(&[0x34, 1, 0, 8, 0, 0, 0, 0, 0, 0, 0, 0x85, 0, 0, 0, 0x85]), None);
    }

    #[test]
    fn an_echo_response_repeats_the_sequence_number() {
        let request = Message::parse(&[0x32, 1, 0, 4, 0, 0, 0, 0, 0x12, 0x34, 0, 0]).unwrap();
        assert_eq!(request.echo_response().unwrap(), [0x32, 2, 0, 6, 0, 0, 0, 0, 0x12, 0x34, 0, 0, 14, 0]);
    }

    #[test]
    fn an_error_indication_is_read_behind_its_extension_and_when_cut_is_not() {
        let header = [0x36, 26, 0, 20, 0, 0, 0, 0, 0, 0, 0, 0x40, 1, 8, 0x68, 0];
        let bytes = [&header[..], &[16, 0, 0, 0xde, 0xad, 133, 0, 4, 192, 0, 2, 1]].concat();
        let read = |bytes| Message::parse_leniently(bytes)?.unknown_tunnel();
        assert_eq!(read(&bytes), Some((Teid(0xdead), [192, 0, 2, 1].into())));
        assert_eq!(error_indication(Teid(0xdead), [192, 0, 2, 1].into(), 2152), bytes);
        assert!((0..bytes.len()).all(|cut| read(&bytes[..cut]).is_none()));
    }
}
