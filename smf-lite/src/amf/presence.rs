//! Tells observers where a UE is and whether it can be reached (TS 23.502 4.15.4.2).

use super::Amf;
use super::ue::Ue;
use crate::services::Presence;
use ids5g::Imsi;
use std::rc::Weak;

impl Ue {
    fn presence(&self) -> Option<Presence> {
        let connected = self.connection.is_some();
        let reachable = connected || !(self.mico || self.silent || self.missed_paging);
        self.registered.then_some(Presence { location: self.location, connected, reachable })
    }
}

impl Amf {
    /// Called when a UE's event has been handled, so that passing states stay unseen.
    pub(super) fn expose(&self, ue: &mut Ue) {
        let (Some(observer), Some(imsi)) = (self.observer.get().and_then(Weak::upgrade), ue.imsi) else { return };
        let now = ue.presence();
        let before = std::mem::replace(&mut ue.exposed, now);
        // A context that another has superseded no longer speaks for its subscriber.
        if before != now && (now.is_some() || !self.by_imsi.borrow().contains_key(&imsi)) {
            observer.presence_changed(imsi, before, now);
        }
    }

    /// `None` if the subscriber is not registered.
    pub(crate) async fn presence(&self, imsi: Imsi) -> Option<Presence> {
        let ue = self.by_imsi.borrow().get(&imsi).cloned()?;
        ue.lock().await.presence()
    }
}
