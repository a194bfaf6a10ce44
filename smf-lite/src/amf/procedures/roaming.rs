//! What the AMF does for a visitor: choosing where its sessions are anchored, and carrying Steering of Roaming.

use crate::amf::Amf;
use crate::amf::context::running::Procedure;
use crate::amf::context::ue::Ue;
use crate::services::HomeRoute;
use ids5g::{Dnn, Snssai};
use nas::{PayloadType, mm};

impl Amf {
    /// A visitor's session is home-routed, unless its home network allows local breakout and this one has the DNN.
    pub(super) fn home_route(&self, ue: &Ue, dnn: &Dnn, slice: Snssai) -> Option<HomeRoute> {
        let plmn = self.config.home_of(ue.imsi?)?.plmn;
        let is_local = ue.subscription.local_dnns.contains(dnn) && self.config.network(dnn).is_some();
        let slice = self.config.home_slice(plmn, slice).unwrap_or(slice);
        (!is_local).then(|| HomeRoute { plmn, slice, smf: String::new() })
    }

    /// Slices as a UE is told them.
    pub(super) fn mapped(&self, ue: &Ue, slices: &[Snssai]) -> Vec<nas::Mapped> {
        slices.iter().map(|&slice| ue.imsi.map_or(slice.into(), |imsi| self.config.mapped(imsi, slice))).collect()
    }

    /// Passes on a container that has come after the registration. It is not worth paging for (TS 23.122 C.3).
    pub(super) fn send_sor(&self, ue: &mut Ue) {
        let is_free = ue.running.connection.is_some()
            && ue.running.handover.is_none()
            && !matches!(ue.running.procedure, Procedure::Registration(_));
        if let Some(payload) = ue.running.sor_container.take_if(|_| is_free) {
            ue.running.sor_sent = true;
            self.send_nas(ue, mm::DownlinkTransport::new(PayloadType::STEERING, payload));
        }
    }

    /// The home network alone can tell whether it is genuine. The UE does not wait for that.
    pub(in crate::amf) fn sor_acknowledged(&self, ue: &mut Ue, container: Vec<u8>) {
        let Some(imsi) = ue.imsi.filter(|_| std::mem::take(&mut ue.running.sor_sent)) else { return };
        let udm = self.peers.udm.clone();
        self.runtime.spawn(async move { udm.acknowledge(imsi, container).await });
    }
}
