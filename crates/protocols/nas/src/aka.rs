//! 5G-AKA with MILENAGE (TS 33.501 6.1.3.2, annex A), for the home network and for the USIM.

use ids5g::{Imsi, Plmn};
use oxirush_security::milenage::{Amf, Auts, K, Milenage, Op, Opc, Sqn};
use oxirush_security::nas_5gs::{self as kdf, KAusf, KSeaf, ResStar, Supi};
use oxirush_security::{Autn, Rand, constant_time_eq};
use std::fmt;

/// The only anti-bidding-down parameter that is defined (TS 33.501 A.7.1).
pub const ABBA: [u8; 2] = [0, 0];
/// The largest sequence number.
pub const MAX_SQN: u64 = (1 << 48) - 1;

const SHORT_NAME: &str = "a serving network name has 32 octets";

/// Key material. It prints as nothing and compares in constant time.
#[derive(Clone, Copy, Eq)]
pub struct Secret<const N: usize>(pub [u8; N]);

impl<const N: usize> PartialEq for Secret<N> {
    fn eq(&self, other: &Self) -> bool {
        constant_time_eq(&self.0, &other.0)
    }
}

impl<const N: usize> fmt::Debug for Secret<N> {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.write_str("Secret(..)")
    }
}

impl<const N: usize> Secret<N> {
    /// Reads hexadecimal digits; a leading `0x` and spaces, colons or dashes between them are allowed.
    pub fn from_hex(text: &str) -> Option<Self> {
        let text = text.strip_prefix("0x").or(text.strip_prefix("0X")).unwrap_or(text);
        let digits: String = text.chars().filter(|c| !c.is_whitespace() && !matches!(c, ':' | '-')).collect();
        let mut octets = [0; N];
        hex::decode_to_slice(digits, &mut octets).ok().map(|()| Self(octets))
    }
}

/// What a USIM and its home network share.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Credentials {
    /// The subscriber key.
    pub k: Secret<16>,
    /// The operator key, bound to `k`.
    pub opc: Secret<16>,
}

/// A 5G home environment authentication vector.
#[derive(Debug, Clone)]
pub struct Vector {
    /// The challenge.
    pub rand: [u8; 16],
    /// The network's proof.
    pub autn: [u8; 16],
    /// XRES*.
    pub expected: Secret<16>,
    /// KAUSF.
    pub kausf: Secret<32>,
}

/// What a USIM makes of a genuine challenge.
#[derive(Debug, Clone)]
pub struct Answer {
    /// The sequence number, which the USIM checks for freshness.
    pub sqn: u64,
    /// RES*.
    pub response: [u8; 16],
    /// KAUSF.
    pub kausf: Secret<32>,
}

pub(crate) fn sqn(value: u64) -> Sqn {
    let [_, _, octets @ ..] = value.to_be_bytes();
    Sqn::new(&octets)
}

impl Credentials {
    /// Derives OPc from the operator's OP.
    pub fn from_op(k: Secret<16>, op: Secret<16>) -> Self {
        Self { k, opc: Secret(*Opc::from_op(&K::new(&k.0), &Op::new(&op.0)).as_octets()) }
    }

    pub(crate) fn milenage(&self) -> Milenage {
        Milenage::new(&K::new(&self.k.0), &Opc::new(&self.opc.0))
    }

    /// Makes a vector. The separation bit of `amf` is set, as 5G requires.
    pub fn vector(&self, rand: [u8; 16], sequence: u64, amf: u16, serving: Plmn) -> Vector {
        let name = serving.serving_network_name();
        let amf = Amf::new(&(amf | 0x8000).to_be_bytes());
        let made = self.milenage().authentication_vector(&Rand::new(&rand), &sqn(sequence), &amf);
        let expected = made.xres_star(name.as_bytes()).expect(SHORT_NAME);
        let kausf = kdf::derive_kausf(made.ck(), made.ik(), name.as_bytes(), made.autn()).expect(SHORT_NAME);
        Vector {
            rand,
            autn: *made.autn().as_octets(),
            expected: Secret(*expected.as_octets()),
            kausf: Secret(*kausf.as_octets()),
        }
    }

    /// Answers a challenge, unless its MAC shows that it was made with another key.
    pub fn answer(&self, rand: &[u8; 16], autn: &[u8; 16], serving: Plmn) -> Option<Answer> {
        let name = serving.serving_network_name();
        let autn = Autn::new(autn);
        let usim = self.milenage().check_autn(&Rand::new(rand), &autn).ok()?;
        let kausf = kdf::derive_kausf(usim.ck(), usim.ik(), name.as_bytes(), &autn).ok()?;
        let response = *usim.res_star(name.as_bytes()).ok()?.as_octets();
        Some(Answer { sqn: usim.sqn().get(), response, kausf: Secret(*kausf.as_octets()) })
    }

    /// The token by which a USIM tells the highest sequence number that it has seen.
    pub fn auts(&self, rand: &[u8; 16], highest: u64) -> [u8; 14] {
        *self.milenage().auts(&Rand::new(rand), &sqn(highest)).as_octets()
    }

    /// The sequence number in a genuine token.
    pub fn verify_auts(&self, rand: &[u8; 16], auts: &[u8; 14]) -> Option<u64> {
        self.milenage().verify_auts(&Rand::new(rand), &Auts::new(auts)).ok().map(|sqn| sqn.get())
    }
}

/// HRES* or HXRES* (TS 33.501 A.5).
pub fn hash_response(rand: &[u8; 16], response: &[u8; 16]) -> Secret<16> {
    Secret(*kdf::compute_hres_star(&Rand::new(rand), &ResStar::new(response)).as_octets())
}

/// KSEAF (TS 33.501 A.6).
pub fn kseaf(kausf: &Secret<32>, serving: Plmn) -> Secret<32> {
    let key = kdf::derive_kseaf(&KAusf::new(&kausf.0), serving.serving_network_name().as_bytes());
    Secret(*key.expect(SHORT_NAME).as_octets())
}

/// KAMF (TS 33.501 A.7), unless `abba` is not a valid parameter.
pub fn kamf(kseaf: &Secret<32>, imsi: Imsi, abba: &[u8]) -> Option<Secret<32>> {
    let digits = imsi.to_string();
    Some(Secret(*kdf::derive_kamf(&KSeaf::new(&kseaf.0), &Supi::imsi(&digits).ok()?, abba).ok()?.as_octets()))
}
