//! Meters that an SMF's sessions share through a QER Correlation ID.

use std::collections::HashMap;

use upf_tables::layout::Ref;

use crate::session::Owner;

struct Shared {
    cell: Ref,
    users: u32,
}

/// By association and owner.
#[derive(Default)]
pub struct SharedCells(HashMap<(u32, Owner), Shared>);

impl SharedCells {
    pub fn get(&self, association: u32, owner: Owner) -> Option<Ref> {
        self.0.get(&(association, owner)).map(|shared| shared.cell)
    }

    /// Counts a session as a user of those of its cells that are shared.
    pub fn join(&mut self, association: u32, cells: &[(Owner, Ref)]) {
        for &(owner, cell) in cells.iter().filter(|(owner, _)| owner.is_shared()) {
            self.0.entry((association, owner)).or_insert(Shared { cell, users: 0 }).users += 1;
        }
    }

    /// Counts a user out, and returns whether the cell has others.
    pub fn leave(&mut self, association: u32, owner: Owner) -> bool {
        let key = (association, owner);
        match self.0.get_mut(&key) {
            Some(shared) if shared.users > 1 => shared.users -= 1,
            _ => _ = self.0.remove(&key),
        }
        self.0.contains_key(&key)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_meter_is_shared_within_one_association_until_its_last_user_leaves() {
        let owner = Owner::Correlation(7, true);
        let mut shared = SharedCells::default();
        shared.join(1, &[(owner, 100), (Owner::Qer(7, true), 101)]);
        shared.join(1, &[(owner, 100)]);
        assert_eq!([shared.get(1, owner), shared.get(2, owner)], [Some(100), None]);
        assert_eq!(shared.get(1, Owner::Qer(7, true)), None);

        assert!(shared.leave(1, owner));
        assert!(!shared.leave(1, owner));
        assert_eq!(shared.get(1, owner), None);
    }
}
