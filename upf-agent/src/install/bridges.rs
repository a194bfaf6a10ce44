//! The Ethernet sessions that end here, which are one broadcast domain for each data network.

use std::collections::BTreeSet;

use crate::config::catalog::Catalog;
use crate::host::host_stack;
use crate::session::Session;

/// Instances and slots.
#[derive(Default)]
pub struct Bridges(BTreeSet<(u8, u32)>);

impl Bridges {
    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    /// The slots of an instance's sessions.
    pub fn members(&self, instance: u8) -> impl Iterator<Item = u32> {
        self.0.range((instance, 0)..=(instance, u32::MAX)).map(|&(_, slot)| slot)
    }

    /// Takes a session out of the instance that it was in, and adds it to its own if it is bridged.
    pub(super) fn update(&mut self, session: &Session, old_instance: u8, catalog: &Catalog) {
        self.0.remove(&(old_instance, session.slot));
        if !session.traits.is_bridged {
            return;
        }

        let instance = session.traits.instance;
        let name = &catalog.get(instance).interface;
        if self.members(instance).next().is_none()
            && let Err(error) = host_stack::make_promiscuous(name)
        {
            warn_limited!("cannot make {name} promiscuous for Ethernet sessions: {error}");
        }
        self.0.insert((instance, session.slot));
    }
}
