//! Where things are: the heap's regions, and the lane that each key prefers.

use crate::plain;

/// Bytes in the heap's unit of allocation.
pub const UNIT: usize = 32;
/// Units in a cache line. Whatever the agent allocates is whole lines, so that sessions share none.
pub const LINE_UNITS: u32 = 2;
/// Units that start in one element of the heap's array.
pub const CHUNK_UNITS: u32 = 1 << 18;
/// The most units in an object. Each element ends in as much slack, so one lookup reaches a whole object.
pub const OBJECT_UNITS: usize = 4096;
/// Bytes in one element of the array. The verifier needs the last term: it cannot know where a list of rules ends.
pub const CHUNK_BYTES: usize = (CHUNK_UNITS as usize + OBJECT_UNITS) * UNIT + 16 * 1024;
/// The most units that a [`Ref`] can address.
pub const MAX_UNITS: u32 = 1 << 27;

/// The place of an object in the heap, in units. Zero means none.
pub type Ref = u32;

/// Which way a packet goes.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Direction {
    /// From the UE.
    Uplink,
    /// Towards the UE.
    Downlink,
}

impl Direction {
    /// Both, in the order of their numbers.
    pub const BOTH: [Self; 2] = [Self::Uplink, Self::Downlink];

    /// The direction for a flag that is set for downlink.
    #[inline(always)]
    pub const fn downlink_if(is_downlink: bool) -> Self {
        if is_downlink { Self::Downlink } else { Self::Uplink }
    }
}

/// A pool of equal buffers.
#[repr(C)]
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Pool {
    /// One bit for each buffer, set while it is taken.
    pub bitmap: Ref,
    /// Words in the bitmap.
    pub words: u32,
    /// The first buffer.
    pub buffers: Ref,
}

/// How keys are spread over the lanes, and where the heap's regions are. Fixed when the tables are made.
///
/// The heap starts with the [slots](crate::slot).
#[repr(C)]
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Geometry {
    /// The secret odd multiplier that takes a TEID to its lane.
    pub teid_factor: u32,
    /// 32 less the base-2 logarithm of the number of lanes.
    pub lane_shift: u32,
    /// 32 less the base-2 logarithm of the number of slots.
    pub slot_shift: u32,
    /// The number of slots, less one.
    pub slot_mask: u32,
    /// The seed of the index's hash.
    pub seed: u64,
    /// The [`Hold`](crate::hop::Hold) table.
    pub holds: Ref,
    /// The labels of the traffic classes, which only the agent reads.
    pub classes: Ref,
    /// The slices' meters, each on a line of its own.
    pub slice_meters: Ref,
    /// Ordinary and jumbo buffers.
    pub pools: [Pool; 2],
    /// The start of the region that the agent allocates from.
    pub dynamic: Ref,
    /// The end of the heap.
    pub end: Ref,
    /// Zero.
    pub spare: [u32; 3],
}

impl Geometry {
    /// The number of slots.
    pub const fn slots(&self) -> u32 {
        self.slot_mask + 1
    }

    /// The number of a slot's lane. All the downlink lanes come first.
    #[inline(always)]
    pub const fn lane(&self, slot: u32, direction: Direction) -> u32 {
        match direction {
            Direction::Downlink => slot,
            Direction::Uplink => slot + self.slot_mask + 1,
        }
    }

    /// The slot that a lane belongs to.
    #[inline(always)]
    pub const fn slot_of(&self, lane: u32) -> u32 {
        lane & self.slot_mask
    }

    /// The lane that a TEID chosen by the UPF stands for.
    #[inline(always)]
    pub const fn teid_home(&self, teid: u32) -> u32 {
        teid.wrapping_mul(self.teid_factor).wrapping_shr(self.lane_shift)
    }

    /// The TEID of `lane` that `random` picks.
    pub const fn teid_for(&self, lane: u32, random: u32) -> u32 {
        // Newton's iteration doubles the correct bits of the inverse, starting from three.
        let mut inverse = self.teid_factor;
        let mut round = 0;
        while round < 4 {
            inverse = inverse.wrapping_mul(2_u32.wrapping_sub(self.teid_factor.wrapping_mul(inverse)));
            round += 1;
        }
        (lane << self.lane_shift | random & ((1 << self.lane_shift) - 1)).wrapping_mul(inverse)
    }

    /// The downlink lane that a session with this IPv4 address, in wire order, prefers.
    #[inline(always)]
    pub const fn ipv4_home(&self, instance: u32, address: u32) -> u32 {
        self.place_in_pool(instance, u32::from_be(address))
    }

    /// The downlink lane that a session with this /64, in wire order, prefers.
    #[inline(always)]
    pub const fn ipv6_home(&self, instance: u32, prefix: u64) -> u32 {
        let prefix = u64::from_be(prefix);
        self.place_in_pool(instance ^ (prefix >> 32) as u32, prefix as u32)
    }

    /// Neighbouring numbers take neighbouring lanes, so a pool does not collide with itself. The high bits and the
    /// `space` move each pool to a place of its own.
    #[inline(always)]
    const fn place_in_pool(&self, space: u32, number: u32) -> u32 {
        let pool = number & !self.slot_mask ^ space;
        number.wrapping_add(pool.wrapping_mul(0x9e37_79b1).wrapping_shr(self.slot_shift)) & self.slot_mask
    }
}

/// What the tables are and which journal belongs to them.
#[repr(C)]
#[derive(Clone, Copy, Debug)]
pub struct Meta {
    /// [`LAYOUT_VERSION`](crate::LAYOUT_VERSION); zero until the tables are ready. First in every version.
    pub version: u32,
    /// The most sessions that the tables were sized for.
    pub max_sessions: u32,
    /// A random number that the journal carries too.
    pub identity: u64,
    /// The journal's file number (high 24 bits) and length when it was last written.
    pub journalled: u64,
    /// The heap's regions.
    pub geometry: Geometry,
}

plain!(Pool = 12, Geometry = 80, Meta = 104);

#[cfg(test)]
mod tests {
    use std::collections::HashSet;

    use super::*;
    use crate::Plain;

    fn geometry() -> Geometry {
        Geometry { teid_factor: 0x8f3a_61d7, lane_shift: 21, slot_shift: 22, slot_mask: 1023, ..Geometry::zeroed() }
    }

    #[test]
    fn a_chosen_teid_leads_back_to_its_lane() {
        for lane in 0..2048_u32 {
            assert_eq!(geometry().teid_home(geometry().teid_for(lane, lane.wrapping_mul(0x0123_4567))), lane);
        }
    }

    #[test]
    fn a_pool_as_large_as_the_table_has_no_collision() {
        let ipv4: HashSet<_> = (0..1024_u32).map(|n| geometry().ipv4_home(1, (0x0a2d_0000 + n).to_be())).collect();
        let ipv6: HashSet<_> =
            (0..1024_u64).map(|n| geometry().ipv6_home(1, (0x2001_0db8_cafe_0000 + n).to_be())).collect();
        assert_eq!([ipv4.len(), ipv6.len()], [1024, 1024]);
    }
}
