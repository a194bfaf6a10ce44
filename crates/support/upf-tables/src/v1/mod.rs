//! Version 1 of the layout, which an agent reads when it takes over from a release that wrote it. It never changes.

pub mod cells;
pub mod cpu;
pub mod heap;
pub mod key;
pub mod rules;

/// What [`heap::Meta::version`] holds in finished tables.
pub const VERSION: u32 = 1;

#[cfg(test)]
mod tests {
    use core::mem::offset_of;

    use super::*;
    use crate::Plain;

    /// Pinned tables of version 1 depend on all of these. Sizes are fixed where the types are defined.
    #[test]
    fn the_layout_is_still_version_1() {
        use {cpu::Row, heap::Head, rules::Action};
        let row = [offset_of!(Row, traffic), offset_of!(Row, instances), offset_of!(Row, hops), cpu::ROW_BYTES];
        assert_eq!((VERSION, row), (1, [0x80, 0x1280, 0x2580, 0x39000]));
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
