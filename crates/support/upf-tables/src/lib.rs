//! Layout of the tables that `upf-agent` writes and `upf-ebpf` reads, and the arithmetic that both must agree on.
//!
//! The tables are pinned and outlive the agent, so this crate is a stored format: a change to a size, an offset or a
//! meaning needs a new [`LAYOUT_VERSION`] and a migration. Both sides are little-endian. A field "in wire order" holds
//! the packet's bytes as a native load reads them.
#![cfg_attr(not(test), no_std)]

pub mod cells;
pub mod cpu;
pub mod heap;
pub mod key;
pub mod reason;
pub mod records;
pub mod rules;

/// Version of everything that this crate lays out.
pub const LAYOUT_VERSION: u32 = 1;

/// The largest frame that can be buffered or handed to the agent.
pub const MAX_FRAME: usize = 10_208;

/// The UDP port of GTP-U.
pub const GTPU_PORT: u16 = 2152;

/// An IPv6 address, or an IPv4-mapped one, as two words in wire order.
pub type Address = [u64; 2];

/// The IPv4-mapped form of an IPv4 address in wire order.
#[inline(always)]
pub const fn mapped(v4: u32) -> Address {
    [0, 0xffff_0000 | (v4 as u64) << 32]
}

/// The IPv4 address, in wire order, that `address` maps.
#[inline(always)]
pub const fn unmapped(address: &Address) -> Option<u32> {
    if address[0] == 0 && address[1] as u32 == 0xffff_0000 { Some((address[1] >> 32) as u32) } else { None }
}

/// Plain data that can be viewed as bytes and built from any bytes.
///
/// # Safety
///
/// The type is `repr(C)`, holds only integers and has no padding.
pub unsafe trait Plain: Copy {
    /// The value whose bytes are all zero.
    #[inline(always)]
    fn zeroed() -> Self {
        // SAFETY: every bit pattern is valid.
        unsafe { core::mem::zeroed() }
    }

    /// The value's bytes.
    fn bytes(&self) -> &[u8] {
        // SAFETY: without padding, every byte is initialised.
        unsafe { core::slice::from_raw_parts(core::ptr::from_ref(self).cast(), size_of::<Self>()) }
    }

    /// The value at the start of `bytes` and what follows it, unless `bytes` is too short.
    fn split(bytes: &[u8]) -> Option<(Self, &[u8])> {
        let (head, rest) = bytes.split_at_checked(size_of::<Self>())?;
        // SAFETY: `head` is long enough and every bit pattern is valid.
        Some((unsafe { head.as_ptr().cast::<Self>().read_unaligned() }, rest))
    }
}

/// Implements [`Plain`] and fixes the size, so that padding or an accidental change of layout does not compile.
macro_rules! plain {
    ($($name:ty = $size:expr),* $(,)?) => {$(
        // SAFETY: integers only, and the asserted size is the sum of the fields' sizes.
        unsafe impl $crate::Plain for $name {}
        const _: () = assert!(size_of::<$name>() == $size);
    )*};
}
pub(crate) use plain;

plain!(u8 = 1, u32 = 4, u64 = 8);

#[cfg(test)]
mod tests {
    use core::mem::offset_of;

    use super::*;

    /// Pinned tables of version 1 depend on all of these. Sizes are fixed where the types are defined.
    #[test]
    fn the_layout_is_still_version_1() {
        use {cpu::Row, heap::Head, rules::Action};
        let row = [offset_of!(Row, traffic), offset_of!(Row, instances), offset_of!(Row, hops), cpu::ROW_BYTES];
        assert_eq!((LAYOUT_VERSION, row), (1, [0x80, 0x1280, 0x2580, 0x39000]));
        assert_eq!(
            (heap::CHUNK_BYTES, heap::SLOT_UNITS, heap::HOME_AT, heap::BUFFER_UNITS),
            (0x20_c000, 16, 6, [64, 320])
        );
        assert_eq!([offset_of!(Head, teid), offset_of!(Head, queue), offset_of!(Head, revision)], [16, 32, 48]);
        assert_eq!([offset_of!(Action, counter), offset_of!(Action, kind), offset_of!(Action, extra)], [12, 24, 30]);
        let geometry = heap::Geometry { slot_shift: 16, slot_mask: 0xffff, ..Plain::zeroed() };
        assert_eq!(geometry.address_home(1, 0x0200_2d0a), 0xec56);
        assert_eq!(key::digest(1, key::space(key::Kind::V6, 1), 2), 0x8e3a_ffb9_8312_924a);
    }
}
