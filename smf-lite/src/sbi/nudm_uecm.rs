//! Nudm_UEContextManagement (TS 29.503 5.3), both ends: which AMF serves a UE.

use super::client::Client;
use crate::config::Role;
use crate::services::SubscriberData;
use crate::services::json::{ACCESS, NfId, Uri, Wire, member, no_route, segment, table_full};
use crate::udm::Udm;
use ids5g::Imsi;
use sbi::{Method, Problem, Request, Response};
use serde_json::json;
use std::cell::RefCell;
use std::collections::HashMap;
use std::rc::Rc;

const MAX_SUBSCRIBERS: usize = 1 << 24;

/// Tells the UDM that this AMF serves a UE.
pub(crate) async fn register_amf(client: &Client, imsi: Imsi, initial: bool) {
    let path = format!("/nudm-uecm/v1/imsi-{imsi}/registrations/amf-3gpp-access");
    let registration = json!({
        "amfInstanceId": client.config.instance_id(Role::Amf),
        "deregCallbackUri": format!("{}/namf-callback/v1/deregistration/imsi-{imsi}", client.root),
        "initialRegistrationInd": initial,
        "guami": client.config.guami().put(),
        "ratType": "NR",
    });
    if let Err(problem) = client.ask_home(imsi, Role::Udm, Request::new(Method::PUT, path, registration)).await {
        tracing::warn!("the UDM is not told that UE {imsi} is here: {problem}");
    }
}

struct ServingAmf {
    instance: String,
    callback: String,
}

/// The UDM's end.
pub(crate) struct AmfRegistrations {
    client: Rc<Client>,
    udm: Rc<Udm>,
    serving: RefCell<HashMap<Imsi, ServingAmf>>,
}

impl AmfRegistrations {
    pub(crate) fn new(client: Rc<Client>, udm: Rc<Udm>) -> Self {
        Self { client, udm, serving: RefCell::default() }
    }

    pub(crate) async fn answer(&self, request: &Request) -> Result<Response, Problem> {
        let (&Method::PUT, [_, "v1", who, "registrations", "amf-3gpp-access"]) =
            (&request.method, &request.segments()[..])
        else {
            return Err(no_route());
        };
        let imsi = segment(who)?;
        self.udm.access_data(imsi).await?;

        let body = &request.body.json;
        let NfId(instance) = member(body, "/amfInstanceId")?;
        let Uri(callback) = member(body, "/deregCallbackUri")?;
        let mut serving = self.serving.borrow_mut();
        if serving.len() >= MAX_SUBSCRIBERS && !serving.contains_key(&imsi) {
            return Err(table_full());
        }

        let Some(before) = serving.insert(imsi, ServingAmf { instance: instance.clone(), callback }) else {
            let uri = format!("{}/nudm-uecm/v1/imsi-{imsi}/registrations/amf-3gpp-access", self.client.root);
            return Ok(Response::created(uri, body.clone()));
        };

        if before.instance != instance {
            let initial = body["initialRegistrationInd"] == true;
            let reason = if initial { "UE_INITIAL_REGISTRATION" } else { "UE_REGISTRATION_AREA_CHANGE" };
            self.client.tell_from_udm(before.callback, json!({ "deregReason": reason, "accessType": ACCESS }));
        }
        Ok(Response::new(200, body.clone()))
    }
}
