//! The packets of EAP-AKA' (RFC 3748 4, RFC 4187 8.1).

use crate::aka::Secret;
use crate::codec::Reader;
use oxirush_security::constant_time_eq;
use oxirush_security::kdf::kdf as hmac_sha256;
use std::ops::Range;

const AKA_PRIME: u8 = 50;
const HEADER: usize = 8;
const MAC: usize = 16;

#[derive(Clone, Copy)]
pub(super) enum Code {
    Request = 1,
    Response = 2,
    Success = 3,
    Failure = 4,
}

#[derive(Clone, Copy)]
pub(super) enum Subtype {
    Challenge = 1,
    AuthenticationReject = 2,
    SynchronizationFailure = 4,
}

#[derive(Clone, Copy)]
pub(super) enum Attribute {
    Rand = 1,
    Autn = 2,
    Res = 3,
    Auts = 4,
    Mac = 11,
    KdfInput = 23,
    Kdf = 24,
}

/// A request or a response whose framing is checked.
pub(super) struct Packet<'a> {
    octets: &'a [u8],
    pub(super) identifier: u8,
    subtype: u8,
    /// Each attribute's type, and where its value stands.
    attributes: Vec<(u8, Range<usize>)>,
}

impl<'a> Packet<'a> {
    pub(super) fn read(octets: &'a [u8], expected: Code) -> Option<Self> {
        let [code, identifier, high, low, method, subtype, _, _] = Reader(octets).array::<HEADER>()?;
        let octets = octets.get(..usize::from(u16::from_be_bytes([high, low])))?;
        if code != expected as u8 || method != AKA_PRIME {
            return None;
        }

        let mut reader = Reader(octets.get(HEADER..)?);
        let mut attributes = Vec::new();
        while !reader.0.is_empty() {
            let [kind, words] = reader.array()?;
            let start = octets.len() - reader.0.len();
            let value = reader.take((4 * usize::from(words)).checked_sub(2)?)?;
            attributes.push((kind, start..start + value.len()));
        }
        Some(Self { octets, identifier, subtype, attributes })
    }

    pub(super) fn is(&self, subtype: Subtype) -> bool {
        self.subtype == subtype as u8
    }

    fn find(&self, wanted: Attribute) -> Option<Range<usize>> {
        self.attributes.iter().find(|(kind, _)| *kind == wanted as u8).map(|(_, value)| value.clone())
    }

    /// The value of an attribute, with its padding.
    pub(super) fn get(&self, wanted: Attribute) -> Option<&'a [u8]> {
        self.octets.get(self.find(wanted)?)
    }

    pub(super) fn is_signed_with(&self, key: &Secret<32>) -> bool {
        let Some(value) = self.find(Attribute::Mac).filter(|value| value.len() == 2 + MAC) else { return false };
        let mac = value.end - MAC..value.end;
        let mut unsigned = self.octets.to_vec();
        unsigned[mac.clone()].fill(0);
        constant_time_eq(&hmac_sha256(&key.0, &unsigned)[..MAC], &self.octets[mac])
    }
}

/// A request or a response. With a key, it ends in AT_MAC.
pub(super) fn write(
    code: Code,
    identifier: u8,
    subtype: Subtype,
    attributes: &[(Attribute, Vec<u8>)],
    key: Option<&Secret<32>>,
) -> Vec<u8> {
    let blank_mac = key.map(|_| (Attribute::Mac, vec![0; 2 + MAC]));
    let mut body = Vec::new();
    for (kind, value) in attributes.iter().chain(&blank_mac) {
        body.extend([*kind as u8, (2 + value.len()).div_ceil(4) as u8]);
        body.extend(value);
        body.resize(body.len().next_multiple_of(4), 0);
    }

    let [high, low] = ((HEADER + body.len()) as u16).to_be_bytes();
    let mut packet = [&[code as u8, identifier, high, low, AKA_PRIME, subtype as u8, 0, 0][..], &body].concat();
    if let Some(key) = key {
        let mac = hmac_sha256(&key.0, &packet);
        packet.truncate(packet.len() - MAC);
        packet.extend(&mac[..MAC]);
    }
    packet
}

/// A success or a failure, with the identifier of `last`.
pub(super) fn write_result(code: Code, last: &[u8]) -> Vec<u8> {
    vec![code as u8, last.get(1).copied().unwrap_or(0), 0, 4]
}
