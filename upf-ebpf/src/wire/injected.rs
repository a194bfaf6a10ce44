//! The header in front of a frame from the agent.

use core::mem::offset_of;

use upf_tables::records::Injected;

use super::frame::{Field, header};

header!(InjectedHeader: size_of::<Injected>());

impl InjectedHeader {
    #[inline(always)]
    pub fn read(self) -> Injected {
        Injected {
            slot: self.0.get(Field::at(offset_of!(Injected, slot))),
            kind: self.0.get(Field::at(offset_of!(Injected, kind))),
            instance: self.0.get(Field::at(offset_of!(Injected, instance))),
            released: self.0.get(Field::at(offset_of!(Injected, released))),
        }
    }
}
