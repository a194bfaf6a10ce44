//! A SEID is 40 random bits and the session's slot, masked by a hash of those bits.

use upf_tables::slot::SLOT_BITS;

fn mask(seid: u64) -> u64 {
    (seid & !SLOT_BITS).wrapping_mul(0x9e37_79b9_7f4a_7c15) >> 40
}

pub fn slot_of(seid: u64) -> u32 {
    ((seid ^ mask(seid)) & SLOT_BITS) as u32
}

pub fn for_slot(slot: u32) -> u64 {
    let random = rand::random::<u64>().max(SLOT_BITS + 1) & !SLOT_BITS;
    random | mask(random) ^ u64::from(slot)
}
