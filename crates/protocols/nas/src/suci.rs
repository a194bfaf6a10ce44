//! The concealed subscription identifier (TS 33.501 6.12, annex C): the null scheme and ECIES profiles A and B.

use crate::aka::Secret;
use ids5g::{Imsi, Plmn};
use oxirush_security::nas_5gs::{self as oxi, HomeNetworkPrivateKey, HomeNetworkPublicKey, Protection};

/// The routing indicator 0.
const NO_ROUTING: [u8; 2] = [0xf0, 0xff];

/// Why a SUCI does not give an IMSI.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
pub enum SuciError {
    /// It was concealed for a key that is not there.
    #[error("it uses home network key {id} of protection scheme {scheme}, which is not configured")]
    UnknownKey {
        /// The key's identifier.
        id: u8,
        /// 1 for profile A, 2 for profile B.
        scheme: u8,
    },
    /// It is malformed, not about an IMSI, or its MAC is wrong.
    #[error("{0}")]
    Invalid(String),
}

fn invalid(error: impl ToString) -> SuciError {
    SuciError::Invalid(error.to_string())
}

/// An ECIES profile.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Profile {
    /// Curve25519.
    A = 1,
    /// secp256r1.
    B = 2,
}

/// A home network's private key.
pub struct PrivateKey {
    id: u8,
    profile: Profile,
    key: HomeNetworkPrivateKey,
}

impl PrivateKey {
    /// Fails if the octets are no scalar of the profile's curve.
    pub fn new(id: u8, profile: Profile, octets: &Secret<32>) -> Result<Self, SuciError> {
        let key = match profile {
            Profile::A => HomeNetworkPrivateKey::profile_a(&octets.0),
            Profile::B => HomeNetworkPrivateKey::profile_b(&octets.0).map_err(invalid)?,
        };
        Ok(Self { id, profile, key })
    }

    /// The key that goes on the SIMs.
    pub fn public(&self) -> PublicKey {
        PublicKey { id: self.id, profile: self.profile, octets: self.key.public_key().to_octets() }
    }
}

/// A home network's public key.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct PublicKey {
    /// Its identifier on the SIM.
    pub id: u8,
    /// Its profile.
    pub profile: Profile,
    /// 32 octets for profile A; a SEC 1 point for profile B.
    pub octets: Vec<u8>,
}

/// A SUCI as the value of a 5GS mobile identity IE.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Suci(pub Vec<u8>);

impl Suci {
    /// A routing indicator that does not start with a digit, as on a new SIM, stands for 0.
    pub(crate) fn received(octets: &[u8]) -> Self {
        let mut suci = Self(octets.to_vec());
        if suci.home().is_some()
            && let Some(routing) = suci.0.get_mut(4..6).filter(|routing| routing[0] & 15 > 9)
        {
            routing.copy_from_slice(&NO_ROUTING);
        }
        suci
    }

    /// Conceals `imsi` of the network `home`; without a key, by the null scheme.
    pub fn conceal(imsi: Imsi, home: Plmn, key: Option<&PublicKey>) -> Result<Self, SuciError> {
        let msin = imsi.msin(home).ok_or_else(|| invalid(format!("IMSI {imsi} does not belong to PLMN {home}")))?;
        let public = key.map(|key| match key.profile {
            Profile::A => key.octets.as_slice().try_into().map(HomeNetworkPublicKey::profile_a).map_err(invalid),
            Profile::B => HomeNetworkPublicKey::profile_b(&key.octets).map_err(invalid),
        });
        let public = public.transpose()?;
        let protection =
            key.zip(public.as_ref()).map_or(Protection::Null, |(of, key)| Protection::Ecies { key_id: of.id, key });
        let home = oxirush_security::Plmn::from_nas_octets(home.to_nas()).map_err(invalid)?;
        let suci = oxi::Suci::conceal_imsi(home, &msin, Default::default(), protection).map_err(invalid)?;
        suci.to_nas_octets().map(Self).map_err(invalid)
    }

    /// The home network, which is never concealed.
    pub fn home(&self) -> Option<Plmn> {
        match *self.0.as_slice() {
            [format, a, b, c, ..] if format & 0x70 == 0 => Plmn::from_nas([a, b, c]),
            _ => None,
        }
    }

    /// Finds the key that the SUCI names and reveals the IMSI.
    pub fn reveal(&self, keys: &[PrivateKey]) -> Result<Imsi, SuciError> {
        let (Some(_), Some(&[scheme, id])) = (self.home(), self.0.get(6..8)) else {
            return Err(invalid("it does not hold an IMSI"));
        };
        let scheme = scheme & 15;
        let mut octets = self.0.clone();
        let key = keys.iter().find(|key| key.id == id && key.profile as u8 == scheme);
        match (scheme, key) {
            // Some UEs leave their key identifier in a SUCI of the null scheme.
            (0, _) => octets[7] = 0,
            (_, None) => return Err(SuciError::UnknownKey { id, scheme }),
            _ => {}
        }

        // With one UDM the routing indicator means nothing, and UEs fill it in many ways.
        octets[4..6].copy_from_slice(&NO_ROUTING);
        let suci = oxi::Suci::from_nas_octets(&octets).map_err(invalid)?;
        suci.deconceal(key.map(|key| &key.key)).map_err(invalid)?.identity().parse().map_err(invalid)
    }
}
