//! The slicing IEs of Releases 17 and 18 (TS 24.501 9.11.3), which go only to a UE that declares their feature.

use crate::codec::{Reader, Value, sized, value};
use crate::{AreaList, Timer3};
use ids5g::{Plmn, Snssai};

/// A slicing feature that a UE can declare in its 5GMM capability (9.11.3.1).
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum SliceFeature {
    /// ER-NSSAI: the Extended Rejected NSSAI.
    ExtendedRejection,
    /// NSSRG: limits on which slices go together.
    Groups,
    /// NSAG: slice groups for the radio.
    AccessGroups,
    /// NSR: the Alternative NSSAI.
    Replacement,
    /// PNS: partially allowed and rejected slices.
    Partial,
    /// TempNS: validity in time.
    Temporary,
    /// SLVI: validity by cell.
    Location,
    /// NSUC: on-demand slices.
    UsageControl,
}

/// The index and the mask of each feature's bit.
const BITS: [(usize, u8); 8] = [(2, 0x10), (4, 1), (4, 0x20), (5, 0x40), (7, 4), (7, 0x20), (7, 0x40), (8, 8)];

/// The slicing features that a UE has declared.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub struct SliceSupport(u8);

impl SliceSupport {
    /// Every feature.
    pub const ALL: Self = Self(u8::MAX);

    /// Reads the value of a 5GMM capability.
    pub fn from_capability(octets: &[u8]) -> Self {
        let is_set = |(index, mask): &(usize, u8)| octets.get(*index).is_some_and(|octet| octet & mask != 0);
        Self(BITS.iter().rev().fold(0, |set, bit| set << 1 | u8::from(is_set(bit))))
    }

    /// The shortest 5GMM capability that declares these features and nothing else.
    pub fn to_capability(self) -> Vec<u8> {
        let mut octets = vec![0];
        for (_, (index, mask)) in BITS.into_iter().enumerate().filter(|(feature, _)| self.0 >> feature & 1 == 1) {
            octets.resize(index + 1, 0);
            octets[index] |= mask;
        }
        octets
    }

    /// Whether the UE has declared a feature.
    pub fn has(self, feature: SliceFeature) -> bool {
        self.0 >> feature as u8 & 1 == 1
    }
}

/// The Alternative NSSAI: each replaced slice with the one that stands in for it. An empty list ends all replacements.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub struct Alternatives(pub Vec<(Snssai, Snssai)>);

/// A Partial NSSAI: each slice with the tracking areas of the registration area that have it.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub struct PartialSlices(pub Vec<(Snssai, AreaList)>);

/// The On-demand NSSAI: each slice with the seconds of its deregistration inactivity timer.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub struct OnDemand(pub Vec<(Snssai, u32)>);

/// The S-NSSAI time validity information: each slice with its start and its end in Unix seconds. Ten of them fit.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub struct TimeValidity(pub Vec<(Snssai, u32, u32)>);

/// The S-NSSAI location validity information: each slice with its NR cells.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub struct CellValidity(pub Vec<(Snssai, Vec<(Plmn, u64)>)>);

/// The NSSRG information: each slice with its groups.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub struct SliceGroups(pub Vec<(Snssai, Vec<u8>)>);

/// The NSAG information: each group with its slices, in the order of priority.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub struct AccessGroups(pub Vec<(u8, Vec<Snssai>)>);

/// An Extended Rejected NSSAI with one to eight slices that have their maximum number of UEs, and the back-off.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct FullSlices(pub Vec<Snssai>, pub Timer3);

/// What a Registration Accept carries in its type 6 IE container (8.2.7.54).
#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub struct SliceContainer {
    /// Where slices are valid.
    pub cells: Option<CellValidity>,
    /// The Partially Allowed NSSAI.
    pub partly_allowed: Option<PartialSlices>,
    /// The Partially Rejected NSSAI.
    pub partly_rejected: Option<PartialSlices>,
}

const MAX_UES_REACHED: u8 = 3;

fn long(octets: &[u8]) -> Vec<u8> {
    [&(octets.len() as u16).to_be_bytes(), octets].concat()
}

fn take_long<'a>(reader: &mut Reader<'a>) -> Option<&'a [u8]> {
    let length = reader.u16()?;
    reader.take(length.into())
}

fn take<T: Value>(reader: &mut Reader) -> Option<T> {
    T::get(reader.sized()?)
}

/// An entry that starts with its length and its slice.
fn entry(slice: Snssai, rest: &[u8]) -> Vec<u8> {
    sized(&[&sized(&slice.put()), rest].concat())
}

fn entries<T>(octets: &[u8], read: impl Fn(Snssai, Reader) -> Option<T>) -> Option<Vec<T>> {
    Reader::all(octets, |reader| {
        let mut entry = Reader(reader.sized()?);
        read(take(&mut entry)?, entry)
    })
}

value! {
    Alternatives,
        |list| list.0.iter().flat_map(|(old, new)| vec![*old, *new].put()).collect(),
        |octets| Self(Reader::all(octets, |reader| Some((take(reader)?, take(reader)?)))?);
    PartialSlices,
        |list| list.0.iter().flat_map(|(slice, area)| [sized(&slice.put()), sized(&area.put())].concat()).collect(),
        |octets| Self(Reader::all(octets, |reader| Some((take(reader)?, take(reader)?)))?);
    OnDemand,
        |list| list.0.iter().flat_map(|(slice, seconds)| entry(*slice, &seconds.to_be_bytes()[1..])).collect(),
        |octets| Self(entries(octets, |slice, mut rest| {
            Some((slice, rest.array().map_or(0, |[a, b, c]| u32::from_be_bytes([0, a, b, c]))))
        })?);
    // A time is 32 bits of seconds since 1970 and 32 of their fraction.
    TimeValidity,
        |list| {
            let window = |from: u32, until: u32| sized(&sized(&[from, 0, until, 0].map(u32::to_be_bytes).concat()));
            list.0.iter().take(10).flat_map(|&(slice, from, until)| entry(slice, &window(from, until))).collect()
        },
        |octets| Self(entries(octets, |slice, mut rest| {
            let mut window = Reader(Reader(rest.sized()?).sized()?);
            let mut time = || window.array().map(|time| (u64::from_be_bytes(time) >> 32) as u32);
            Some((slice, time()?, time()?))
        })?);
    CellValidity,
        |list| {
            let cell = |(plmn, cell): &(Plmn, u64)| [&(cell << 4).to_be_bytes()[3..], &plmn.to_nas()].concat();
            let item = |(slice, cells): &(Snssai, Vec<_>)| {
                let count = (cells.len() as u16).to_be_bytes().to_vec();
                long(&[sized(&slice.put()), count, cells.iter().flat_map(cell).collect()].concat())
            };
            list.0.iter().flat_map(item).collect()
        },
        |octets| Self(Reader::all(octets, |reader| {
            let mut item = Reader(take_long(reader)?);
    let slice = take(&mut item)?;
    let _count = item.u16()?;
            let cell = |reader: &mut Reader| {
                let [a, b, c, d, e] = reader.array()?;
                Some((Plmn::from_nas(reader.array()?)?, u64::from_be_bytes([0, 0, 0, a, b, c, d, e]) >> 4))
            };
            Some((slice, Reader::all(item.0, cell)?))
        })?);
    SliceGroups,
        |list| list.0.iter().flat_map(|(slice, groups)| entry(*slice, groups)).collect(),
        |octets| Self(entries(octets, |slice, rest| Some((slice, rest.0.to_vec())))?);
    AccessGroups,
        |list| {
            let item = |((id, slices), priority): (&(u8, Vec<Snssai>), u8)| {
                sized(&[vec![*id], sized(&slices.put()), vec![priority]].concat())
            };
            list.0.iter().zip(1..=32).flat_map(item).collect()
        },
        |octets| Self(Reader::all(octets, |reader| {
            let mut item = Reader(reader.sized()?);
            Some((item.u8()?, take(&mut item)?))
        })?);
    FullSlices,
        |Self(slices, timer)| {
            let item = |slice: &Snssai| [vec![(slice.put().len() as u8) << 4 | MAX_UES_REACHED], slice.put()].concat();
            let head = 0x10 | (slices.len().clamp(1, 8) as u8 - 1);
            [vec![head], timer.put(), slices.iter().take(8).flat_map(item).collect()].concat()
        },
        |octets| {
            let mut reader = Reader(octets);
    let head = reader.u8().filter(|head| head >> 4 == 1)?;
    let timer = Timer3::get(reader.take(1)?)?;
            let mut item = || {
                let head = reader.u8().filter(|head| head & 15 == MAX_UES_REACHED)?;
                Snssai::get(reader.take((head >> 4).into())?)
            };
            Self((0..=head & 15).map(|_| item()).collect::<Option<_>>()?, timer)
        };
    SliceContainer,
        |of| {
            let partial = [&of.partly_allowed, &of.partly_rejected].map(|list| list.as_ref().map(Value::put));
            let values = std::iter::once(of.cells.as_ref().map(Value::put)).chain(partial);
            values.zip(2..).filter_map(|(value, id)| Some([vec![id], long(&value?)].concat())).flatten().collect()
        },
        |octets| {
            let items = Reader::all(octets, |reader| Some((reader.u8()?, take_long(reader)?)))?;
            let find = |id| items.iter().find(|item| item.0 == id).map(|item| item.1);
            let [partly_allowed, partly_rejected] = [3, 4].map(|id| find(id).and_then(Value::get));
            Self { cells: find(2).and_then(Value::get), partly_allowed, partly_rejected }
        };
}

#[cfg(test)]
mod tests {
    use super::*;
    use oxirush_nas::nas_5gs as oxi;

    /// Wireshark 4.0 knows none of Release 18, so the check is the library's own reader of each value.
    #[test]
    fn another_implementation_reads_each_value_as_it_was_meant() {
        let old = "2-00000a".parse().unwrap();
        let new = Snssai::new(3, None);
        let plmn = "001-01".parse().unwrap();
        fn octets<T: Value + PartialEq + std::fmt::Debug>(value: T) -> Vec<u8> {
            assert_eq!(T::get(&value.put()).as_ref(), Some(&value));
            value.put()
        }

        let read = oxi::NasAlternativeNssai::new(octets(Alternatives(vec![(old, new)]))).entries();
        assert_eq!((&read[0].replaced[..], &read[0].alternative[..]), (&[2, 0, 0, 10][..], &[3][..]));
        let partial = PartialSlices(vec![(new, AreaList { plmn, tacs: vec![7] })]);
        let read = oxi::NasPartialNssai::new(octets(partial.clone())).entries();
        assert_eq!(read[0].tai_list, [0, 0, 0xf1, 0x10, 0, 0, 7]);

        let read = oxi::NasOnDemandNssai::new(octets(OnDemand(vec![(old, 258)]))).entries();
        assert_eq!(read[0].slice_dereg_inactivity_timer, Some([0, 1, 2]));
        let read = oxi::NasSNssaiTimeValidityInformation::new(octets(TimeValidity(vec![(old, 1, 2)]))).entries();
        assert_eq!(read[0].time_windows[0].stop_time, [0, 0, 0, 2, 0, 0, 0, 0]);

        let cells = CellValidity(vec![(old, vec![(plmn, 0x123)])]);
        let read = oxi::NasSNssaiLocationValidityInformation::new(octets(cells.clone())).entries();
        assert_eq!(read[0].nr_cgis[0].nr_cell_id, [0, 0, 0, 0x12, 0x30]);
        assert!(oxi::NasNssrgInformation::new(octets(SliceGroups(vec![(old, vec![1, 2])]))).is_well_formed());
        assert!(oxi::NasNsagInformation::new(octets(AccessGroups(vec![(9, vec![old, new])]))).is_well_formed());

        let full = FullSlices(vec![old, new], Timer3::at_least(std::time::Duration::from_secs(60)));
        assert!(oxi::NasExtendedRejectedNssai::new(octets(full)).is_well_formed());
        let container = SliceContainer { cells: Some(cells), partly_allowed: None, partly_rejected: Some(partial) };
        assert_eq!(oxi::NasType6IeContainer::new(octets(container)).entries().len(), 2);

        let all = oxi::NasFGmmCapability::new(SliceSupport::ALL.to_capability());
        assert!(all.er_nssai() && all.nssrg() && all.nsag() && all.nsr());
        assert!(all.pns() && all.temp_ns() && all.slvi() && all.nsuc());
    }
}
