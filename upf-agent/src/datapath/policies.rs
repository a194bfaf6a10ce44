//! The policies in the heap. Lanes with equal rules share one, which then stays in the CPUs' caches.

use std::collections::HashMap;

use upf_tables::layout::{Ref, UNIT};
use upf_tables::policy::Header;

use super::allocator::{Allocator, Extent};
use super::memory::Heap;

#[derive(Default)]
pub struct Policies {
    /// How many bindings use each, published or waiting out their grace period.
    users: HashMap<Ref, u32>,
    /// One policy for each checksum. Another with the same checksum is merely not shared.
    by_checksum: HashMap<u32, Ref>,
}

fn extent(heap: &Heap, policy: Ref) -> Extent {
    Extent::lines(policy, heap.read_at::<Header>(policy, 0).units.into())
}

fn checksum(heap: &Heap, policy: Ref) -> u32 {
    crc32fast::hash(&heap.bytes_at(policy, 0, usize::from(heap.read_at::<Header>(policy, 0).units) * UNIT))
}

impl Policies {
    /// How many there are.
    pub fn len(&self) -> usize {
        self.users.len()
    }

    /// The place of a policy with these bytes, for one more user. `None` if the heap has no room.
    pub fn acquire(&mut self, heap: &Heap, allocator: &mut Allocator, bytes: &[u8]) -> Option<Ref> {
        let checksum = crc32fast::hash(bytes);
        let policy = match self.by_checksum.get(&checksum) {
            Some(&known) if heap.holds(known, bytes) => known,
            _ => {
                let new = allocator.take(Extent::lines(0, (bytes.len() / UNIT) as u32).units)?;
                heap.write(new, bytes);
                self.by_checksum.insert(checksum, new);
                new
            }
        };
        *self.users.entry(policy).or_default() += 1;
        Some(policy)
    }

    /// Counts a user out, and frees the policy after the last.
    pub fn release(&mut self, heap: &Heap, allocator: &mut Allocator, policy: Ref) {
        let Some(users) = self.users.get_mut(&policy) else { return };
        *users -= 1;
        if *users == 0 {
            self.users.remove(&policy);
            let checksum = checksum(heap, policy);
            if self.by_checksum.get(&checksum) == Some(&policy) {
                self.by_checksum.remove(&checksum);
            }
            allocator.give(extent(heap, policy));
        }
    }

    /// Counts a user of a policy that an earlier agent placed. For the first, returns what the policy occupies.
    pub fn adopt(&mut self, heap: &Heap, policy: Ref) -> Option<Extent> {
        let users = self.users.entry(policy).or_default();
        *users += 1;
        (*users == 1).then(|| {
            self.by_checksum.insert(checksum(heap, policy), policy);
            extent(heap, policy)
        })
    }
}
