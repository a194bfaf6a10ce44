//! Initial Context Setup (TS 38.413 8.3.1): gives a gNB the keys and the sessions of a UE.

use crate::Link;
use crate::amf::Amf;
use crate::amf::context::running::Connection;
use crate::amf::context::ue::Ue;
use crate::services::Update;
use ngap::{AmfUeId, Cause, Message, Octets, RanUeId, SessionSetup, UeIds};
use std::rc::Rc;
use std::time::Duration;

impl Amf {
    pub(super) fn ue_ambr(&self, ue: &Ue) -> ids5g::Rates {
        ue.subscription.ambr.unwrap_or(self.config.amf.ue_ambr)
    }

    /// Sends sessions to set up and a protected NAS message, inside the UE context if the gNB has none yet.
    pub(super) fn set_up_resources(&self, ue: &mut Ue, sessions: Vec<SessionSetup>, nas: Option<Vec<u8>>) {
        let Some(connection) = &mut ue.running.connection else { return };
        let Connection { link, amf, ran, has_context, .. } = *connection;
        connection.has_context = true;
        for session in sessions.iter() {
            ue.set_active(session.id, true);
        }

        let nas = nas.map(Octets);
        let ambr = Some(self.ue_ambr(ue));
        if !has_context {
            let request = ngap::ContextSetupRequest {
                amf,
                ran,
                ambr,
                guami: self.config.guami(),
                sessions,
                slices: ue.slicing.grant.allowed(),
                partial_slices: ue.slicing.grant.partly_allowed(),
                old_amf: ue.running.old_amf.take(),
                algorithms: ue.algorithms(),
                key: ngap::Key(ue.hop.1.0),
                restrictions: ue.restrictions(),
                radio_capability: ue.radio_capability.clone(),
                nas,
            };
            self.send(link, request);
        } else if !sessions.is_empty() {
            self.send(link, ngap::SessionSetupRequest { amf, ran, nas, sessions, ambr });
        } else if let Some(nas) = nas {
            self.send_pdu(ue, nas.0);
        }
    }
}
