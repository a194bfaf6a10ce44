//! The macros that turn the tables of TS 29.244 into types and their codecs.

/// An integer newtype, of which only the bits in the mask count.
macro_rules! numbers {
    ($($(#[$doc:meta])* $name:ident($ty:ty $(, $mask:literal)?);)*) => {$(
        $(#[$doc])*
        #[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
        pub struct $name(pub $ty);

        impl $crate::Value for $name {
            #[inline]
            fn decode_value(bytes: &[u8]) -> Result<Self, $crate::DecodeError> {
                Ok(Self(<$ty as $crate::Value>::decode_value(bytes)? $(& $mask)?))
            }

            #[inline]
            fn encode_value(&self, out: &mut Vec<u8>) {
                $crate::Value::encode_value(&(self.0 $(& $mask)?), out);
            }
        }

        impl std::fmt::Display for $name {
            fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
                self.0.fmt(f)
            }
        }
    )*};
}

/// A one-octet enumeration that keeps unknown values. The first variant is the default.
macro_rules! enumerations {
    ($($(#[$doc:meta])* $name:ident & $mask:literal {
        $first:ident = $first_value:literal $(, $variant:ident = $value:literal)* $(,)?
    })*) => {$(
        $(#[$doc])*
        #[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
        pub enum $name {
            #[doc = concat!("Value ", $first_value, ".")]
            #[default]
            $first,
            $(#[doc = concat!("Value ", $value, ".")] $variant,)*
            /// A value with no name here.
            Other(u8),
        }

        impl From<u8> for $name {
            fn from(value: u8) -> Self {
                match value {
                    $first_value => Self::$first,
                    $($value => Self::$variant,)*
                    other => Self::Other(other),
                }
            }
        }

        impl From<$name> for u8 {
            fn from(value: $name) -> u8 {
                match value {
                    $name::$first => $first_value,
                    $($name::$variant => $value,)*
                    $name::Other(other) => other,
                }
            }
        }

        impl $crate::Value for $name {
            fn decode_value(bytes: &[u8]) -> Result<Self, $crate::DecodeError> {
                let spare: u8 = !$mask;
                Ok(Self::from(<u8 as $crate::Value>::decode_value(bytes)? & !spare))
            }

            fn encode_value(&self, out: &mut Vec<u8>) {
                out.push(u8::from(*self));
            }
        }
    )*};
}

/// A flag IE. Bit 0 is bit 1 of octet 5, and bit 8 is bit 1 of octet 6. Any length is read, and the first of the
/// listed lengths that holds the set flags is written.
macro_rules! flags {
    ($($(#[$doc:meta])* $name:ident: $ty:ty, octets $sizes:tt { $($flag:ident = $bit:literal),* $(,)? })*) => {$(
        bitflags::bitflags! {
            $(#[$doc])*
            #[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
            pub struct $name: $ty {
                $(#[doc = concat!("The ", stringify!($flag), " flag.")] const $flag = 1 << $bit;)*
            }
        }

        impl $crate::Value for $name {
            fn decode_value(bytes: &[u8]) -> Result<Self, $crate::DecodeError> {
                let mut octets = [0; size_of::<$ty>()];
                octets.iter_mut().zip(bytes).for_each(|(to, from)| *to = *from);
                Ok(Self::from_bits_truncate(<$ty>::from_le_bytes(octets)))
            }

            fn encode_value(&self, out: &mut Vec<u8>) {
                let octets = (self.bits() & Self::all().bits()).to_le_bytes();
                let size = $sizes.into_iter().find(|&size: &usize| octets[size..].iter().all(|&octet| octet == 0));
                out.extend_from_slice(&octets[..size.unwrap_or(octets.len())]);
            }
        }
    )*};
}

/// What differs between the four kinds of member: `one`, `opt` (zero or one), `many` and `some` (one or more).
macro_rules! member {
    (type one $ty:ty) => { $ty };
    (type opt $ty:ty) => { Option<$ty> };
    (type $list:ident $ty:ty) => { Vec<$ty> };

    (empty one) => { None };
    (empty opt) => { None };
    (empty $list:ident) => { Vec::new() };

    // Of a repeated IE only the first value counts (clause 7.6.10), and later ones are not even parsed.
    (wants one $slot:ident) => { $slot.is_none() };
    (wants opt $slot:ident) => { $slot.is_none() };
    (wants $list:ident $slot:ident) => { true };

    (add one $slot:ident $value:ident) => { $slot.get_or_insert($value) };
    (add opt $slot:ident $value:ident) => { $slot.get_or_insert($value) };
    (add $list:ident $slot:ident $value:ident) => { $slot.push($value) };

    (finish one $slot:ident $error:expr) => { $slot.ok_or_else(|| $error)? };
    (finish some $slot:ident $error:expr) => { if $slot.is_empty() { return Err($error) } else { $slot } };
    (finish $optional:ident $slot:ident $error:expr) => { $slot };

    (slice one $field:expr) => { std::slice::from_ref(&$field) };
    (slice $other:ident $field:expr) => { $field.as_slice() };
}

/// A grouped IE or message body: `kind field: Type = IE_TYPE` for each row of its table.
macro_rules! groups {
    ($($(#[$doc:meta])* $name:ident $(= $own:ident)? {
        $($(#[$note:meta])* $kind:ident $field:ident: $ty:ty = $ie:ident,)*
    })*) => {$(
        $(#[$doc])*
        #[derive(Clone, Debug, Default, PartialEq, Eq)]
        pub struct $name {
            $(
                #[doc = concat!("IE [`", stringify!($ie), "`](crate::ie_type::", stringify!($ie), ").")]
                $(#[$note])*
                pub $field: member!(type $kind $ty),
            )*
            /// Unknown and null-length IEs.
            pub skipped: $crate::Skipped,
        }

        impl $crate::Value for $name {
            const GROUPED: bool = true;

            fn decode_value(bytes: &[u8]) -> Result<Self, $crate::DecodeError> {
                $(let mut $field = member!(empty $kind);)*
                let mut skipped = $crate::Skipped::default();
                for tlv in $crate::codec::Tlvs(bytes) {
                    let (ie_type, value) = tlv?;
                    match ie_type {
                        $($crate::ie_type::$ie => {
                            if (member!(wants $kind $field) || value.is_empty())
                                && let Some(value) = $crate::codec::member::<$ty>(ie_type, value, &mut skipped)?
                            {
                                member!(add $kind $field value);
                            }
                        })*
                        _ => skipped.keep(ie_type, value),
                    }
                }
                Ok(Self {
                    $($field: member!(finish $kind $field $crate::codec::absent($crate::ie_type::$ie, &skipped)),)*
                    skipped,
                })
            }

            fn encode_value(&self, out: &mut Vec<u8>) {
                $(for value in member!(slice $kind self.$field) {
                    $crate::codec::put_ie($crate::ie_type::$ie, value, out);
                })*
                out.extend_from_slice(self.skipped.as_bytes());
            }

            fn find_unknown(&self, wanted: &impl Fn(u16) -> bool) -> Option<u16> {
                $(for value in member!(slice $kind self.$field) {
                    if let Some(found) = $crate::Value::find_unknown(value, wanted) {
                        return Some(found);
                    }
                })*
                self.skipped.unknown_types().find(|&ie_type| wanted(ie_type))
            }
        }

        $(impl $crate::Ie for $name {
            const TYPE: u16 = $crate::ie_type::$own;
        })?
    )*};
}
