//! The UE's side of Steering of Roaming (TS 23.122 annex C, TR 23.700-41 8.2).

use super::Ue;
use crate::Event;
use ids5g::Plmn;
use nas::aka::Secret;
use nas::sor::{self, Acknowledgement, Preferences};

#[derive(Default)]
pub(super) struct Steering {
    /// KAUSF, and the highest counter that has come under it.
    pub(super) key: Option<(Secret<32>, u16)>,
    preferences: Preferences,
}

impl Ue {
    /// Takes a container, and gives the acknowledgement if it is genuine and fresh.
    pub(super) fn steered(&mut self, container: &[u8]) -> Option<Vec<u8>> {
        let opened = self.steering.key.and_then(|(kausf, last)| Some((sor::open(container, &kausf, last)?, kausf)));
        self.report(Event::Steered(opened.is_some()));
        let ((preferences, counter), kausf) = opened?;
        self.steering = Steering { key: Some((kausf, counter)), preferences };
        Some(Acknowledgement { mac: sor::ue_mac(&kausf, counter)?, knows_slices: self.config.release18 }.encode())
    }

    /// The order in which it would try networks: those for the slices of its sessions come first.
    pub(crate) fn preferred_plmns(&self) -> Vec<Plmn> {
        let Preferences { plmns, by_slice } = &self.steering.preferences;
        let mut ordered = Vec::new();
        let needed =
            self.config.sessions.iter().filter_map(|session| by_slice.iter().find(|of| Some(of.0) == session.slice));
        for plmn in needed.flat_map(|(_, plmns)| plmns).chain(plmns) {
            ordered.extend(Some(*plmn).filter(|plmn| !ordered.contains(plmn)));
        }
        ordered
    }
}
