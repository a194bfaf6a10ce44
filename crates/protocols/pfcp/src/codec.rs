//! The type-length-value layer (clause 8.1) and the traits that every IE implements.

use std::net::{Ipv4Addr, Ipv6Addr};

use crate::{DecodeError, Skipped, TooLong};

pub(crate) type Result<T, E = DecodeError> = std::result::Result<T, E>;

/// The contents of an IE, without its type and length.
pub trait Value: Sized {
    /// Whether the contents are themselves IEs.
    const GROUPED: bool = false;

    /// Parses the contents. Octets after the known fields are ignored, as later releases add them.
    fn decode_value(bytes: &[u8]) -> Result<Self>;

    /// Appends the contents to `out`.
    fn encode_value(&self, out: &mut Vec<u8>);

    /// The first unknown IE type, at any depth, for which `wanted` holds. See [`Skipped`].
    fn find_unknown(&self, _wanted: &impl Fn(u16) -> bool) -> Option<u16> {
        None
    }
}

/// A grouped IE that can be stored on its own.
pub trait Ie: Value {
    /// Its number in [`ie_type`](crate::ie_type).
    const TYPE: u16;

    /// Appends type, length and contents to `out`.
    fn encode(&self, out: &mut Vec<u8>) -> Result<(), TooLong> {
        let start = out.len();
        put_ie(Self::TYPE, self, out);
        check_length(out, start)
    }

    /// Parses the first IE in `bytes`, which must be of this type.
    fn decode(bytes: &[u8]) -> Result<Self> {
        Self::decode_all(bytes).next().unwrap_or(Err(DecodeError::MissingIe(Self::TYPE)))
    }

    /// Parses every IE of this type in a run of IEs, and passes over the others.
    fn decode_all(bytes: &[u8]) -> impl Iterator<Item = Result<Self>> {
        Tlvs(bytes).filter_map(|tlv| match tlv {
            Ok((ie_type, value)) => {
                (ie_type == Self::TYPE).then(|| Self::decode_value(value).map_err(|e| e.within(ie_type)))
            }
            Err(error) => Some(Err(error)),
        })
    }
}

/// Takes back the IE or message written from `start` if it is too long. What is inside it is shorter still.
pub(crate) fn check_length(out: &mut Vec<u8>, start: usize) -> Result<(), TooLong> {
    if out.len() - start - 4 > usize::from(u16::MAX) {
        out.truncate(start);
        return Err(TooLong);
    }
    Ok(())
}

/// Appends what `write` writes, after its 16-bit length.
#[inline]
pub(crate) fn put_sized(out: &mut Vec<u8>, write: impl FnOnce(&mut Vec<u8>)) {
    out.extend_from_slice(&[0, 0]);
    let start = out.len();
    write(out);
    let length = (out.len() - start) as u16;
    out[start - 2..start].copy_from_slice(&length.to_be_bytes());
}

#[inline]
pub(crate) fn put_ie(ie_type: u16, value: &impl Value, out: &mut Vec<u8>) {
    out.extend_from_slice(&ie_type.to_be_bytes());
    put_sized(out, |out| value.encode_value(out));
}

/// Appends `value` if there is one.
pub(crate) fn put_some(value: &Option<impl Value>, out: &mut Vec<u8>) {
    if let Some(value) = value {
        value.encode_value(out);
    }
}

/// An octet from its bits, least significant first.
pub(crate) fn bits<const N: usize>(set: [bool; N]) -> u8 {
    set.iter().rev().fold(0, |octet, &bit| octet << 1 | u8::from(bit))
}

/// Decodes a member of a group. One of null length is noted in `skipped` instead.
#[inline]
pub(crate) fn member<T: Value>(ie_type: u16, value: &[u8], skipped: &mut Skipped) -> Result<Option<T>> {
    if value.is_empty() {
        let empty_group = if T::GROUPED { T::decode_value(value).ok() } else { None };
        if empty_group.is_none() {
            skipped.push_null(ie_type);
        }
        return Ok(empty_group);
    }
    T::decode_value(value).map(Some).map_err(|error| error.within(ie_type))
}

/// The error for a mandatory member that did not arrive with a value.
pub(crate) fn absent(ie_type: u16, skipped: &Skipped) -> DecodeError {
    if skipped.is_null(ie_type) { DecodeError::IncorrectIe(ie_type) } else { DecodeError::MissingIe(ie_type) }
}

/// The types and contents of a run of IEs. It ends after the first error.
pub(crate) struct Tlvs<'a>(pub &'a [u8]);

impl<'a> Iterator for Tlvs<'a> {
    type Item = Result<(u16, &'a [u8])>;

    #[inline]
    fn next(&mut self) -> Option<Self::Item> {
        let bytes = std::mem::take(&mut self.0);
        let Some((&[t0, t1, l0, l1], rest)) = bytes.split_first_chunk() else {
            return (!bytes.is_empty()).then_some(Err(DecodeError::SHORT));
        };
        let ie_type = u16::from_be_bytes([t0, t1]);
        let Some((value, rest)) = rest.split_at_checked(u16::from_be_bytes([l0, l1]).into()) else {
            return Some(Err(DecodeError::IeLength(ie_type)));
        };
        self.0 = rest;
        Some(Ok((ie_type, value)))
    }
}

/// A cursor over the fields of one IE.
pub(crate) struct Reader<'a>(pub &'a [u8]);

impl<'a> Reader<'a> {
    #[inline]
    pub fn take(&mut self, count: usize) -> Result<&'a [u8]> {
        self.0.split_off(..count).ok_or(DecodeError::SHORT)
    }

    #[inline]
    pub fn array<const N: usize>(&mut self) -> Result<[u8; N]> {
        <[u8; N]>::decode_value(self.take(N)?)
    }

    /// Reads an integer or address, whose size in memory is its size on the wire.
    #[inline]
    pub fn get<T: Value + Copy>(&mut self) -> Result<T> {
        T::decode_value(self.take(size_of::<T>())?)
    }

    #[inline]
    pub fn get_if<T: Value + Copy>(&mut self, present: bool) -> Result<Option<T>> {
        present.then(|| self.get()).transpose()
    }

    /// Reads an octet as its bits, least significant first.
    #[inline]
    pub fn bits(&mut self) -> Result<[bool; 8]> {
        let octet: u8 = self.get()?;
        Ok(std::array::from_fn(|bit| octet >> bit & 1 == 1))
    }

    /// Reads a field that follows its 16-bit length.
    pub fn sized(&mut self) -> Result<&'a [u8]> {
        let length: u16 = self.get()?;
        self.take(length.into())
    }

    pub fn sized_if<T: Value>(&mut self, present: bool) -> Result<Option<T>> {
        present.then(|| T::decode_value(self.sized()?)).transpose()
    }
}

impl<const N: usize> Value for [u8; N] {
    #[inline]
    fn decode_value(bytes: &[u8]) -> Result<Self> {
        bytes.first_chunk().copied().ok_or(DecodeError::SHORT)
    }

    fn encode_value(&self, out: &mut Vec<u8>) {
        out.extend_from_slice(self);
    }
}

macro_rules! fixed {
    ($($ty:ty: $from:ident $to:ident),*) => {$(
        impl Value for $ty {
            #[inline]
            fn decode_value(bytes: &[u8]) -> Result<Self> {
                Value::decode_value(bytes).map(<$ty>::$from)
            }

            #[inline]
            fn encode_value(&self, out: &mut Vec<u8>) {
                out.extend_from_slice(&self.$to());
            }
        }
    )*};
}

fixed!(u8: from_be_bytes to_be_bytes, u16: from_be_bytes to_be_bytes, u32: from_be_bytes to_be_bytes);
fixed!(u64: from_be_bytes to_be_bytes, Ipv4Addr: from_octets octets, Ipv6Addr: from_octets octets);

/// An IE whose only field is bit 1 of its first octet.
impl Value for bool {
    fn decode_value(bytes: &[u8]) -> Result<Self> {
        Ok(u8::decode_value(bytes)? & 1 == 1)
    }

    fn encode_value(&self, out: &mut Vec<u8>) {
        out.push(u8::from(*self));
    }
}

/// An octet string that holds UTF-8. It is a peer's text: escape it before it is shown.
impl Value for String {
    fn decode_value(bytes: &[u8]) -> Result<Self> {
        str::from_utf8(bytes).map(str::to_owned).map_err(|_| DecodeError::INCORRECT)
    }

    fn encode_value(&self, out: &mut Vec<u8>) {
        out.extend_from_slice(self.as_bytes());
    }
}

impl<T: Value> Value for Box<T> {
    const GROUPED: bool = T::GROUPED;

    fn decode_value(bytes: &[u8]) -> Result<Self> {
        T::decode_value(bytes).map(Box::new)
    }

    fn encode_value(&self, out: &mut Vec<u8>) {
        T::encode_value(self, out);
    }

    fn find_unknown(&self, wanted: &impl Fn(u16) -> bool) -> Option<u16> {
        T::find_unknown(self, wanted)
    }
}
