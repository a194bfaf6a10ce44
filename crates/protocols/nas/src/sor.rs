//! Steering of Roaming: its container (TS 24.501 9.11.3.51) and its protection (TS 33.501 6.14).
//!
//! TR 23.700-41 8.2 leaves the encoding of lists for single slices open, and TS 24.501 has none. Here they are an
//! additional parameter behind a spare flag, for a UE that has set a spare flag in its acknowledgement.

use crate::aka::Secret;
use crate::codec::{Reader, Value, sized};
use ids5g::{Plmn, Snssai};
use oxirush_security::nas_5gs::{self as kdf, KAusf};

/// The most PLMNs of one list.
pub const MAX_PLMNS: usize = 16;

const IS_ACKNOWLEDGEMENT: u8 = 0x01;
/// A list is provided, it is one of PLMNs, and it is to be acknowledged.
const PLMN_LIST: u8 = 0x0e;
const HAS_PARAMETERS: u8 = 0x10;
/// Among the additional parameters, and in the header of an acknowledgement.
const SLICES: u8 = 0x10;
/// The access technology identifier of NG-RAN (TS 31.102 4.2.5).
const NG_RAN: [u8; 2] = [0x08, 0];

/// The networks that a home network prefers, best first.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub struct Preferences {
    /// For any UE.
    pub plmns: Vec<Plmn>,
    /// For a UE that needs one of these slices of its subscription.
    pub by_slice: Vec<(Snssai, Vec<Plmn>)>,
}

fn put_plmns(plmns: &[Plmn]) -> Vec<u8> {
    plmns.iter().take(MAX_PLMNS).flat_map(|plmn| [&plmn.to_nas()[..], &NG_RAN].concat()).collect()
}

fn get_plmns(octets: &[u8]) -> Option<Vec<Plmn>> {
    Reader::all(octets, |reader| Plmn::from_nas(reader.array()?).filter(|_| reader.take(2).is_some()))
}

fn long(octets: &[u8]) -> Vec<u8> {
    [&(octets.len() as u16).to_be_bytes(), octets].concat()
}

fn get_long<'a>(reader: &mut Reader<'a>) -> Option<&'a [u8]> {
    let length = reader.u16()?;
    reader.take(length.into())
}

/// A container without its MAC and its counter.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Content {
    /// The SOR header.
    pub header: u8,
    /// All that follows the counter.
    pub body: Vec<u8>,
}

impl From<&Preferences> for Content {
    fn from(Preferences { plmns, by_slice }: &Preferences) -> Self {
        if by_slice.is_empty() {
            return Self { header: PLMN_LIST, body: put_plmns(plmns) };
        }
        let item = |(slice, plmns): &(Snssai, Vec<Plmn>)| [sized(&slice.put()), sized(&put_plmns(plmns))].concat();
        let slices: Vec<_> = by_slice.iter().flat_map(item).collect();
        Self {
            header: PLMN_LIST | HAS_PARAMETERS,
            body: [long(&put_plmns(plmns)), vec![SLICES], long(&slices)].concat(),
        }
    }
}

impl Content {
    /// SoR-MAC-IAUSF. The counter starts at 1.
    pub fn mac(&self, kausf: &Secret<32>, counter: u16) -> Option<Secret<16>> {
        kdf::derive_sor_mac_ausf(&KAusf::new(&kausf.0), &[self.header], counter, Some(&self.body)).ok().map(Secret)
    }

    /// The whole container.
    pub fn seal(&self, mac: Secret<16>, counter: u16) -> Vec<u8> {
        [&[self.header][..], &mac.0, &counter.to_be_bytes(), &self.body].concat()
    }
}

/// SoR-MAC-IUE.
pub fn ue_mac(kausf: &Secret<32>, counter: u16) -> Option<Secret<16>> {
    kdf::derive_sor_mac_ue(&KAusf::new(&kausf.0), counter).ok().map(Secret)
}

/// What a genuine container says, and its counter, which must be above `last`.
pub fn open(container: &[u8], kausf: &Secret<32>, last: u16) -> Option<(Preferences, u16)> {
    let mut reader = Reader(container);
    let header = reader.u8()?;
    let mac = Secret(reader.array()?);
    let counter = reader.u16()?;
    let is_genuine = Content { header, body: reader.0.to_vec() }.mac(kausf, counter)? == mac;
    if !is_genuine || counter <= last || header & !HAS_PARAMETERS != PLMN_LIST {
        return None;
    } else if header == PLMN_LIST {
        return Some((Preferences { plmns: get_plmns(reader.0)?, by_slice: Vec::new() }, counter));
    }

    let plmns = get_plmns(get_long(&mut reader)?)?;
    let slices = if reader.u8()? == SLICES { get_long(&mut reader)? } else { &[] };
    let by_slice = Reader::all(slices, |reader| Some((Snssai::get(reader.sized()?)?, get_plmns(reader.sized()?)?)))?;
    Some((Preferences { plmns, by_slice }, counter))
}

/// A UE's proof that it has got a container.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Acknowledgement {
    /// SoR-MAC-IUE.
    pub mac: Secret<16>,
    /// Whether the UE takes lists for single slices.
    pub knows_slices: bool,
}

impl Acknowledgement {
    /// Its container.
    pub fn encode(&self) -> Vec<u8> {
        [&[IS_ACKNOWLEDGEMENT | if self.knows_slices { SLICES } else { 0 }][..], &self.mac.0].concat()
    }

    /// Reads a container.
    pub fn decode(container: &[u8]) -> Option<Self> {
        let mut reader = Reader(container);
        let header = reader.u8().filter(|header| header & IS_ACKNOWLEDGEMENT != 0)?;
        Some(Self { mac: Secret(reader.array()?), knows_slices: header & SLICES != 0 })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_container_opens_only_whole_fresh_and_under_its_key() {
        let key = Secret([7; 32]);
        let plmn = |text: &str| text.parse::<Plmn>().unwrap();
        for by_slice in [Vec::new(), vec![(Snssai::new(2, Some([0, 0, 1])), vec![plmn("001-003")])]] {
            let preferences = Preferences { plmns: vec![plmn("001-02"), plmn("001-003")], by_slice };
            let content = Content::from(&preferences);
            let container = content.seal(content.mac(&key, 5).unwrap(), 5);
            assert_eq!(open(&container, &key, 4), Some((preferences, 5)));
            assert_eq!([open(&container, &key, 5), open(&container, &Secret([8; 32]), 4)], [None, None]);
            for place in 0..container.len() {
                let mut changed = container.clone();
                changed[place] ^= 0x10;
                assert_eq!([open(&changed, &key, 0), open(&container[..place], &key, 0)], [None, None]);
            }
        }
    }
}
