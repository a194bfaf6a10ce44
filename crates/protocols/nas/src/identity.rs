//! The 5GS mobile identity (TS 24.501 9.11.3.4).

use crate::codec::{Reader, Value, value};
use crate::suci::Suci;
use ids5g::{Guami, Guti, Plmn, STmsi};
use std::fmt;

/// Who a UE says it is.
#[derive(Debug, Clone, PartialEq, Eq)]
pub enum Identity {
    /// Its subscription, possibly concealed.
    Suci(Suci),
    /// What an AMF gave it.
    Guti(Guti),
    /// Its equipment.
    Pei(Pei),
    /// No identity, or one of a kind that is not supported.
    None,
}

/// The identity that an Identity Request asks for.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct IdentityKind(u8);

impl IdentityKind {
    /// The SUCI.
    pub const SUCI: Self = Self(1);
    /// The IMEISV.
    pub const IMEISV: Self = Self(5);
}

/// An IMEI of 15 digits or an IMEISV of 16.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Pei(Box<str>);

impl Pei {
    /// Checks the digits.
    pub fn new(digits: &str) -> Option<Self> {
        (matches!(digits.len(), 15 | 16) && digits.bytes().all(|b| b.is_ascii_digit())).then(|| Self(digits.into()))
    }

    /// The 14 digits that name the device, without check digit or software version.
    pub fn device(&self) -> &str {
        &self.0[..14]
    }
}

impl fmt::Display for Pei {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.write_str(&self.0)
    }
}

fn put_short(id: STmsi) -> Vec<u8> {
    [&(id.set << 6 | u16::from(id.pointer)).to_be_bytes()[..], &id.tmsi.to_be_bytes()].concat()
}

fn get_short(reader: &mut Reader) -> Option<STmsi> {
    let amf = reader.u16()?;
    Some(STmsi { set: amf >> 6, pointer: amf as u8 & 0x3f, tmsi: u32::from_be_bytes(reader.array()?) })
}

/// The octets after the first, if that one names `kind`.
fn body(octets: &[u8], kind: u8) -> Option<Reader<'_>> {
    octets.split_first().filter(|(first, _)| *first & 7 == kind).map(|(_, rest)| Reader(rest))
}

value! {
    IdentityKind, |kind| vec![kind.0], |octets| Self(octets.first()? & 7);
    STmsi, |id| [vec![0xf4], put_short(*id)].concat(), |octets| get_short(&mut body(octets, 4)?)?;
    Guti,
        |guti| [&[0xf2][..], &guti.guami.plmn.to_nas(), &[guti.guami.region], &put_short(guti.short())].concat(),
        |octets| {
            let mut reader = body(octets, 2)?;
    let plmn = Plmn::from_nas(reader.array()?)?;
    let region = reader.u8()?;
            let STmsi { set, pointer, tmsi } = get_short(&mut reader)?;
            Self { guami: Guami { plmn, region, set, pointer }, tmsi }
        };
    Pei,
        |pei| {
            let kind = if pei.0.len() == 15 { 0b1011 } else { 0b0101 };
            let nibbles: Vec<u8> = std::iter::once(kind).chain(pei.0.bytes().map(|digit| digit - b'0')).collect();
            nibbles.chunks(2).map(|pair| pair.get(1).unwrap_or(&0xf) << 4 | pair[0]).collect()
        },
        |octets| {
            octets.first().filter(|first| matches!(*first & 7, 3 | 5))?;
            let nibbles = octets.iter().flat_map(|octet| [octet & 15, octet >> 4]).skip(1);
            let digits: String = nibbles.map_while(|digit| char::from_digit(digit.into(), 10)).take(16).collect();
            // Some UEs leave out the software version, or the check digit.
            Self::new(&if digits.len() == 14 { digits + "00" } else { digits })?
        };
    Identity,
        |identity| match identity {
            Self::Suci(suci) => suci.0.clone(),
            Self::Guti(guti) => guti.put(),
            Self::Pei(pei) => pei.put(),
            Self::None => vec![0],
        },
        |octets| match octets.first()? & 7 {
            1 => Self::Suci(Suci::received(octets)),
            2 => Self::Guti(Value::get(octets)?),
            3 | 5 => Value::get(octets).map_or(Self::None, Self::Pei),
            _ => Self::None,
        };
}
