//! The GTP-U messages that the agent reads and writes itself (TS 29.281).

use std::net::IpAddr;

pub const ECHO_REQUEST: u8 = 1;
pub const ECHO_RESPONSE: u8 = 2;
pub const ERROR_INDICATION: u8 = 26;
pub const SUPPORTED_EXTENSIONS: u8 = 31;
pub const END_MARKER: u8 = 254;
pub const G_PDU: u8 = 255;

const RECOVERY: u8 = 14;
const TEID_DATA: u8 = 16;
const PEER_ADDRESS: u8 = 133;
const EXTENSION_LIST: u8 = 141;
const UDP_PORT_EXTENSION: u8 = 0x40;

#[derive(Debug, PartialEq, Eq)]
pub struct Message<'a> {
    pub kind: u8,
    pub sequence: u16,
    pub body: &'a [u8],
}

pub fn parse(datagram: &[u8]) -> Option<Message<'_>> {
    let (&[flags, kind, high, low, ..], rest) = datagram.split_first_chunk::<8>()?;
    // VPP's UPF writes a length that is too large.
    let mut body = rest.get(..rest.len().min(u16::from_be_bytes([high, low]).into())).filter(|_| flags >> 4 == 3)?;
    let mut sequence = 0;
    if flags & 7 != 0 {
        let (&[high, low, _, next], rest) = body.split_first_chunk()?;
        (body, sequence) = (rest, if flags & 2 == 0 { 0 } else { u16::from_be_bytes([high, low]) });
        let mut next = if flags & 4 == 0 { 0 } else { next };
        while next != 0 {
            let (extension, rest) = body.split_at_checked(usize::from(*body.first()?) * 4)?;
            (next, body) = (*extension.last()?, rest);
        }
    }
    Some(Message { kind, sequence, body })
}

/// The TEID and the address in the body of an Error Indication (clause 7.3.1).
pub fn error_indication_subject(mut body: &[u8]) -> Option<(u32, IpAddr)> {
    let (mut teid, mut address) = (None, None);
    while let Some((&kind, rest)) = body.split_first().filter(|_| teid.is_none() || address.is_none()) {
        let (len, rest) = match kind {
            RECOVERY => (1, rest),
            TEID_DATA => (4, rest),
            128.. => rest.split_first_chunk().map(|(len, rest)| (u16::from_be_bytes(*len).into(), rest))?,
            _ => return None,
        };
        let value;
        (value, body) = rest.split_at_checked(len)?;
        match kind {
            TEID_DATA => teid = value.try_into().ok().map(u32::from_be_bytes),
            PEER_ADDRESS => {
                address =
                    <[u8; 4]>::try_from(value).map(IpAddr::from).or(<[u8; 16]>::try_from(value).map(IpAddr::from)).ok()
            }
            _ => {}
        }
    }
    teid.zip(address)
}

fn build(flags: u8, kind: u8, teid: u32, parts: &[&[u8]]) -> Vec<u8> {
    let body = parts.concat();
    [&[flags, kind][..], &(body.len() as u16).to_be_bytes(), &teid.to_be_bytes(), &body].concat()
}

/// A message with a sequence number and no TEID.
fn signalling(kind: u8, sequence: u16, body: &[u8]) -> Vec<u8> {
    build(0x32, kind, 0, &[&sequence.to_be_bytes(), &[0, 0], body])
}

pub fn echo_request(sequence: u16) -> Vec<u8> {
    signalling(ECHO_REQUEST, sequence, &[])
}

/// The restart counter is always zero (clause 7.2.2).
pub fn echo_response(sequence: u16) -> Vec<u8> {
    signalling(ECHO_RESPONSE, sequence, &[RECOVERY, 0])
}

/// The answer to a G-PDU for `teid` that came from `port` to `local`.
pub fn error_indication(teid: u32, local: IpAddr, port: u16) -> Vec<u8> {
    let address = match local {
        IpAddr::V4(v4) => v4.octets().to_vec(),
        IpAddr::V6(v6) => v6.octets().to_vec(),
    };
    let ([high, low], len) = (port.to_be_bytes(), address.len() as u8);
    let options = [0, 0, 0, UDP_PORT_EXTENSION, 1, high, low, 0];
    build(0x36, ERROR_INDICATION, 0, &[&options, &[TEID_DATA], &teid.to_be_bytes(), &[PEER_ADDRESS, 0, len], &address])
}

/// Lists the extension headers that the XDP program acts on, passes on or knows to skip.
pub fn supported_extensions() -> Vec<u8> {
    let kinds = [0x03, 0x20, UDP_PORT_EXTENSION, 0x81, 0x82, 0x83, 0x84, 0x85, 0xc0];
    signalling(SUPPORTED_EXTENSIONS, 0, &[&[EXTENSION_LIST, kinds.len() as u8][..], &kinds].concat())
}

pub fn end_marker(teid: u32) -> Vec<u8> {
    build(0x30, END_MARKER, teid, &[])
}

pub fn g_pdu(teid: u32, payload: &[u8]) -> Vec<u8> {
    build(0x30, G_PDU, teid, &[payload])
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_error_indication_is_read_behind_its_extension_and_when_cut_is_not() {
        let bytes = hex::decode("361a0014000000000000004001086800100000dead850004c0000201").unwrap();
        let read = |bytes| parse(bytes).and_then(|message| error_indication_subject(message.body));
        assert_eq!(read(&bytes), Some((0xdead, [192, 0, 2, 1].into())));
        assert_eq!(error_indication(0xdead, [192, 0, 2, 1].into(), 2152), bytes);
        assert!((0..bytes.len()).all(|cut| read(&bytes[..cut]).is_none()));
    }

    #[test]
    fn an_extension_without_length_is_refused() {
        assert_eq!(parse(&hex::decode("34010008000000000000008500000085").unwrap()), None);
    }
}
