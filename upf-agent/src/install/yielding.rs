//! When a session gives up an address or a TEID to a newer one.

use std::collections::BTreeSet;

/// The associations whose sessions may have been abandoned.
#[derive(Default)]
pub struct Yielding {
    /// They have failed a heartbeat. An SMF that is restarted as a pod comes back as another.
    silent: BTreeSet<u32>,
    /// They have been set up again without saying whether they still want their sessions.
    renewed: BTreeSet<u32>,
}

fn set(members: &mut BTreeSet<u32>, association: u32, is_member: bool) {
    if is_member {
        members.insert(association);
    } else {
        members.remove(&association);
    }
}

impl Yielding {
    pub fn set_silent(&mut self, association: u32, is_silent: bool) {
        set(&mut self.silent, association, is_silent);
    }

    pub fn set_renewed(&mut self, association: u32, is_renewed: bool) {
        set(&mut self.renewed, association, is_renewed);
    }

    /// Whether a session of `owner` gives an address up to one of `claimant`. An SMF that gives an address out again
    /// has finished with the session that had it.
    pub(super) fn yields_address(&self, owner: u32, claimant: u32) -> bool {
        owner == claimant || self.silent.contains(&owner)
    }

    /// The same for a TEID, which an SMF that is alive and in step gives out twice only by mistake.
    pub(super) fn yields_teid(&self, owner: u32, claimant: u32) -> bool {
        if owner == claimant { self.renewed.contains(&owner) } else { self.silent.contains(&owner) }
    }
}
