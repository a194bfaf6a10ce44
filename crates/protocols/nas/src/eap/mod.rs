//! EAP-AKA' (RFC 9048, TS 33.501 6.1.3.1), for the home network and for the UE.

mod keys;
mod packet;

use crate::aka::{Credentials, Secret};
use ids5g::{Imsi, Plmn};
use oxirush_security::{Autn, Rand, constant_time_eq};
use packet::{Attribute, Code, Packet, Subtype};

pub use keys::{Keys, Vector};

/// The only key derivation function that is defined.
const KDF: [u8; 2] = [0, 1];
const RESERVED: [u8; 2] = [0, 0];

/// The server's state between a challenge and its answer.
pub struct Server {
    identifier: u8,
    vector: Vector,
    keys: Keys,
}

/// What the server makes of a UE's answer.
#[derive(Debug, Clone, PartialEq, Eq)]
pub enum Verdict {
    /// The UE has the key. This is KAUSF.
    Authenticated(Secret<32>),
    /// The challenge was not fresh.
    Stale {
        /// The challenge.
        rand: [u8; 16],
        /// The USIM's token.
        auts: [u8; 14],
    },
    /// The UE refuses the network, or its answer is wrong.
    Failed,
}

/// A length of two octets, and then the octets.
fn counted(count: usize, octets: &[u8]) -> Vec<u8> {
    [&(count as u16).to_be_bytes()[..], octets].concat()
}

impl Server {
    /// `identifier` must differ from that of the request before.
    pub fn new(identifier: u8, vector: Vector, imsi: Imsi) -> Self {
        Self { identifier, keys: Keys::derive(&vector.ck, &vector.ik, &imsi.to_string()), vector }
    }

    /// The identifier of the request.
    pub fn identifier(&self) -> u8 {
        self.identifier
    }

    /// The EAP-Request/AKA'-Challenge.
    pub fn challenge(&self, serving: Plmn) -> Vec<u8> {
        let name = serving.serving_network_name();
        let attributes = [
            (Attribute::Rand, [&RESERVED[..], &self.vector.rand].concat()),
            (Attribute::Autn, [&RESERVED[..], &self.vector.autn].concat()),
            (Attribute::Kdf, KDF.to_vec()),
            (Attribute::KdfInput, counted(name.len(), name.as_bytes())),
        ];
        packet::write(Code::Request, self.identifier, Subtype::Challenge, &attributes, Some(&self.keys.authentication))
    }

    /// Checks an EAP-Response.
    pub fn verify(&self, response: &[u8]) -> Verdict {
        let Some(packet) = Packet::read(response, Code::Response).filter(|packet| packet.identifier == self.identifier)
        else {
            return Verdict::Failed;
        };
        if packet.is(Subtype::SynchronizationFailure) {
            let auts = packet.get(Attribute::Auts).and_then(|auts| auts.try_into().ok());
            return auts.map_or(Verdict::Failed, |auts| Verdict::Stale { rand: self.vector.rand, auts });
        }

        let expected = counted(8 * self.vector.expected.len(), &self.vector.expected);
        let given = packet.get(Attribute::Res).and_then(|res| res.get(..expected.len()));
        let is_right = packet.is(Subtype::Challenge)
            && packet.is_signed_with(&self.keys.authentication)
            && given.is_some_and(|given| constant_time_eq(given, &expected));
        if is_right { Verdict::Authenticated(self.keys.kausf) } else { Verdict::Failed }
    }
}

/// A UE's answer to a challenge.
#[derive(Debug, Clone)]
pub struct Answer {
    /// The EAP-Response.
    pub response: Vec<u8>,
    /// The sequence number and KAUSF, if the challenge was genuine and fresh.
    pub accepted: Option<(u64, Secret<32>)>,
}

/// Answers as a UE whose USIM has seen sequence numbers up to `highest`. `None` if `request` is no challenge.
pub fn answer(request: &[u8], credentials: &Credentials, imsi: Imsi, serving: Plmn, highest: u64) -> Option<Answer> {
    let packet = Packet::read(request, Code::Request).filter(|packet| packet.is(Subtype::Challenge))?;
    let value = |attribute| <[u8; 16]>::try_from(packet.get(attribute)?.get(RESERVED.len()..)?).ok();
    let rand = value(Attribute::Rand)?;
    let autn = value(Attribute::Autn)?;
    let respond =
        |subtype, attributes: &[_], key| packet::write(Code::Response, packet.identifier, subtype, attributes, key);
    let refusal =
        |subtype, attributes: &[_]| Some(Answer { response: respond(subtype, attributes, None), accepted: None });

    let Ok(usim) = credentials.milenage().check_autn(&Rand::new(&rand), &Autn::new(&autn)) else {
        return refusal(Subtype::AuthenticationReject, &[]);
    };
    if usim.sqn().get() <= highest {
        let attributes = [(Attribute::Auts, credentials.auts(&rand, highest).to_vec()), (Attribute::Kdf, KDF.to_vec())];
        return refusal(Subtype::SynchronizationFailure, &attributes);
    }

    let (ck, ik) = keys::bind(usim.ck().as_octets(), usim.ik().as_octets(), &serving.serving_network_name(), &autn);
    let keys = Keys::derive(&ck, &ik, &imsi.to_string());
    if !packet.is_signed_with(&keys.authentication) {
        return refusal(Subtype::AuthenticationReject, &[]);
    }

    let res = usim.res().as_octets();
    let attributes = [(Attribute::Res, counted(8 * res.len(), res))];
    let response =
        packet::write(Code::Response, packet.identifier, Subtype::Challenge, &attributes, Some(&keys.authentication));
    Some(Answer { response, accepted: Some((usim.sqn().get(), keys.kausf)) })
}

/// The EAP-Success that ends the exchange in which `last` was the latest packet.
pub fn success(last: &[u8]) -> Vec<u8> {
    packet::write_result(Code::Success, last)
}

/// The EAP-Failure, likewise.
pub fn failure(last: &[u8]) -> Vec<u8> {
    packet::write_result(Code::Failure, last)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn no_changed_bit_of_a_response_authenticates() {
        let credentials = Credentials { k: Secret([1; 16]), opc: Secret([2; 16]) };
        let imsi = "001010000000001".parse().unwrap();
        let serving = "001-01".parse().unwrap();
        let server = Server::new(7, Vector::new(&credentials, [3; 16], 64, 0x8000, serving), imsi);
        let Answer { response, accepted } = answer(&server.challenge(serving), &credentials, imsi, serving, 0).unwrap();
        assert_eq!(server.verify(&response), Verdict::Authenticated(accepted.unwrap().1));

        for bit in 0..8 * response.len() {
            let mut damaged = response.clone();
            damaged[bit / 8] ^= 1 << (bit % 8);
            assert_eq!(server.verify(&damaged), Verdict::Failed, "bit {bit}");
            assert_eq!(server.verify(&response[..bit / 8]), Verdict::Failed);
        }
    }

    #[test]
    fn a_response_with_the_right_mac_needs_the_right_res_too() {
        let credentials = Credentials { k: Secret([1; 16]), opc: Secret([2; 16]) };
        let vector = Vector::new(&credentials, [3; 16], 64, 0x8000, "001-01".parse().unwrap());
        let server = Server::new(7, vector, "001010000000001".parse().unwrap());
        for res in [counted(64, &[0; 8]), counted(32, &server.vector.expected[..4])] {
            let attributes = [(Attribute::Res, res)];
            let response =
                packet::write(Code::Response, 7, Subtype::Challenge, &attributes, Some(&server.keys.authentication));
            assert_eq!(server.verify(&response), Verdict::Failed);
        }
    }
}
