//! The keys of EAP-AKA' (RFC 9048 3.3, 3.4; TS 33.501 A.3).

use crate::aka::{Credentials, Secret, sqn};
use ids5g::Plmn;
use oxirush_security::Rand;
use oxirush_security::kdf::kdf as hmac_sha256;
use oxirush_security::milenage::Amf;

/// The function code of the derivation of CK' and IK'.
const FC: u8 = 0x20;
/// Where K_aut and the EMSK stand in the master key.
const K_AUT: usize = 16;
const EMSK: usize = 144;

/// A transformed authentication vector, AV'.
#[derive(Clone)]
pub struct Vector {
    /// The challenge.
    pub rand: [u8; 16],
    /// The network's proof.
    pub autn: [u8; 16],
    /// XRES, of 4 to 16 octets.
    pub expected: Vec<u8>,
    /// CK'.
    pub ck: Secret<16>,
    /// IK'.
    pub ik: Secret<16>,
}

impl Vector {
    /// Makes a vector. The separation bit of `amf` is set, as 5G requires.
    pub fn new(credentials: &Credentials, rand: [u8; 16], sequence: u64, amf: u16, serving: Plmn) -> Self {
        let amf = Amf::new(&(amf | 0x8000).to_be_bytes());
        let made = credentials.milenage().authentication_vector(&Rand::new(&rand), &sqn(sequence), &amf);
        let autn = *made.autn().as_octets();
        let (ck, ik) = bind(made.ck().as_octets(), made.ik().as_octets(), &serving.serving_network_name(), &autn);
        Self { rand, autn, expected: made.xres().as_octets().to_vec(), ck, ik }
    }
}

fn part<const N: usize>(octets: &[u8], start: usize) -> Secret<N> {
    Secret(std::array::from_fn(|index| octets[start + index]))
}

/// CK' and IK', which bind CK and IK to the name of one network.
pub(super) fn bind(ck: &[u8; 16], ik: &[u8; 16], name: &str, autn: &[u8; 16]) -> (Secret<16>, Secret<16>) {
    let concealed_sqn = &autn[..6];
    let input = [&[FC], name.as_bytes(), &(name.len() as u16).to_be_bytes(), concealed_sqn, &[0, 6]].concat();
    let both = hmac_sha256(&[*ck, *ik].concat(), &input);
    (part(&*both, 0), part(&*both, 16))
}

/// The parts of the master key that 5G uses.
pub struct Keys {
    /// K_aut, for AT_MAC.
    pub authentication: Secret<32>,
    /// The first half of the EMSK.
    pub kausf: Secret<32>,
}

impl Keys {
    /// `identity` is the digits of the IMSI (RFC 9048 5.3.1.1).
    pub fn derive(ck: &Secret<16>, ik: &Secret<16>, identity: &str) -> Self {
        let key = [ik.0, ck.0].concat();
        let mut master = Vec::new();
        for round in 1..=6 {
            let previous = &master[master.len().saturating_sub(32)..];
            let block = hmac_sha256(&key, &[previous, b"EAP-AKA'", identity.as_bytes(), &[round]].concat());
            master.extend(*block);
        }
        Self { authentication: part(&master, K_AUT), kausf: part(&master, EMSK) }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_keys_are_those_of_the_first_case_of_rfc_9048() {
        let octets = |text| Secret::<16>::from_hex(text).unwrap().0;
        let ck = octets("5349fbe098649f948f5d2e973a81c00f");
        let ik = octets("9744871ad32bf9bbd1dd5ce54e3e2e5a");
        let (ck, ik) = bind(&ck, &ik, "WLAN", &octets("bb52e91c747ac3ab2a5c23d15ee351d5"));
        assert_eq!(hex::encode(ck.0), "0093962d0dd84aa5684b045c9edffa04");
        assert_eq!(hex::encode(ik.0), "ccfc230ca74fcc96c0a5d61164f5a76c");

        let keys = Keys::derive(&ck, &ik, "0555444333222111");
        assert_eq!(
            hex::encode(keys.authentication.0),
            "0842ea722ff6835bfa2032499fc3ec23c2f0e388b4f07543ffc677f1696d71ea"
        );
        assert_eq!(hex::encode(keys.kausf.0), "f861703cd775590e16c7679ea3874ada866311de290764d760cf76df647ea01c");
    }
}
