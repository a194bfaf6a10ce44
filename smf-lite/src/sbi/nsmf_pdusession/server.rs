//! The SMF's end of Nsmf_PDUSession (TS 29.502), and its way back to whichever AMF serves a session.

use super::messages::{CONTEXTS, get_update, put_n1n2, put_updated};
use crate::amf::Amf;
use crate::runtime::Shared;
use crate::sbi::client::Client;
use crate::services::json::{Uri, Wire, binary, member, no_context, no_route};
use crate::services::{Communication, ContextId, HomeRoute, NewSession, SessionManagement, Transfer, Update};
use crate::smf::Smf;
use ids5g::{Imsi, Snssai};
use sbi::{Body, Method, Problem, Request, Response};
use serde_json::json;
use std::cell::RefCell;
use std::collections::HashMap;
use std::rc::Rc;

/// The most messages of one session that wait for its AMF.
const MAX_BACKLOG: usize = 32;

/// An AMF in another process, for one session.
struct Serving {
    id: u8,
    status_uri: String,
    /// Keeps the session's messages in order.
    turn: Shared<()>,
}

pub(crate) struct Amfs {
    client: Rc<Client>,
    smf: Rc<Smf>,
    pub(crate) local: Rc<Amf>,
    serving: Rc<RefCell<HashMap<ContextId, Rc<Serving>>>>,
}

impl Amfs {
    pub(crate) fn new(client: Rc<Client>, smf: Rc<Smf>, local: Rc<Amf>) -> Self {
        Self { client, smf, local, serving: Rc::default() }
    }

    /// This process's own AMF serves the session from now on.
    pub(crate) fn forget(&self, context: ContextId) {
        self.serving.borrow_mut().remove(&context);
    }

    fn note(&self, context: ContextId, id: u8, Uri(status_uri): Uri) {
        self.serving.borrow_mut().insert(context, Rc::new(Serving { id, status_uri, turn: Shared::new(()) }));
    }

    async fn create(&self, body: &Body) -> Result<Response, Problem> {
        let json = &body.json;
        let asked: Snssai = member(json, "/sNssai")?;
        let alternative: Option<Snssai> = member(json, "/altSnssai")?;
        let imsi = member(json, "/supi")?;
        let id = member(json, "/pduSessionId")?;
        let status_uri = member(json, "/smContextStatusUri")?;
        let smf = member::<Option<Uri>>(json, "/hSmfUri")?.and_then(|uri| sbi::api_root(&uri.0));
        let slice = member::<Option<_>>(json, "/hplmnSnssai")?.unwrap_or(asked);
        let home =
            self.client.config.home_of(imsi).zip(smf).map(|(home, smf)| HomeRoute { plmn: home.plmn, slice, smf });
        let selected: Option<ids5g::Dnn> = member(json, "/selectedDnn")?;
        let new = NewSession {
            imsi,
            id: Some(id)
                .filter(|id| (1..16).contains(id))
                .ok_or(Problem::invalid("MANDATORY_IE_INCORRECT", "/pduSessionId"))?,
            dnn: selected.clone().map_or_else(|| member(json, "/dnn"), Ok)?,
            alias: selected.map(|_| member(json, "/dnn")).transpose()?,
            slice: alternative.unwrap_or(asked),
            replaced: alternative.map(|_| asked),
            location: Wire::get(&json["ueLocation"]),
            home,
            emergency: json["requestType"] == "INITIAL_EMERGENCY_REQUEST",
            n1: binary(body, "/n1SmMsg")?,
        };

        self.smf.release_earlier(imsi, id).await;
        Ok(match self.smf.create(new).await {
            Ok(context) => {
                self.note(context, id, status_uri);
                let uri = format!("{}{CONTEXTS}/{}", self.client.root, context.0);
                Response::created(uri, json!({ "pduSessionId": id }))
            }
            Err(reject) => {
                let mut parts = Vec::new();
                let error = json!({ "status": 403, "cause": "N1_SM_ERROR", "detail": "the 5GSM cause says why" });
                let json = json!({ "error": error, "n1SmMsg": Body::attach(&mut parts, "5gnas", reject) });
                Response::new(403, Body::with_parts(json, parts))
            }
        })
    }

    pub(crate) async fn answer(&self, request: &Request) -> Result<Response, Problem> {
        let (context, operation) = match (&request.method, &request.segments()[1..]) {
            (&Method::POST, ["v1", "sm-contexts"]) => return self.create(&request.body).await,
            (&Method::POST, ["v1", "sm-contexts", id, operation @ ("modify" | "release")]) => {
                (ContextId(id.parse().map_err(|_| no_context())?), *operation)
            }
            _ => return Err(no_route()),
        };

        let Some((_, id)) = self.smf.owner(context).await else {
            let missing = Response::from(no_context());
            // TS 29.502 has an update's 404 only inside an SmContextUpdateError.
            let is_update = operation == "modify";
            return Ok(if is_update { Response::new(404, json!({ "error": missing.body.json })) } else { missing });
        };
        if operation == "release" {
            self.forget(context);
            self.smf.release(context).await;
            return Ok(Response::empty());
        }

        let update = get_update(&request.body)?;
        if let Some(status_uri) = member(&request.body.json, "/smContextStatusUri")? {
            self.note(context, id, status_uri);
        }

        let Some(update) = update else { return Ok(Response::empty()) };
        let mobility = match update {
            Update::PathSwitch(..) => "PATH_SWITCH_REQ_ACK",
            Update::ModifyIndication(_) => "PDU_RES_MOD_CFM",
            _ => "HANDOVER_CMD",
        };
        Ok(Response::new(200, put_updated(self.smf.update(context, update).await, mobility)))
    }
}

impl Communication for Amfs {
    fn transfer(&self, imsi: Imsi, context: ContextId, transfer: Transfer) {
        let Some(amf) = self.serving.borrow().get(&context).cloned() else {
            return self.local.transfer(imsi, context, transfer);
        };
        if amf.turn.backlog() >= MAX_BACKLOG {
            return self.client.runtime.metrics.discarded("sbi", "backlog");
        }

        let client = self.client.clone();
        let smf = self.smf.clone();
        let serving = self.serving.clone();
        self.client.runtime.spawn(async move {
            let turn = amf.turn.lock().await;
            let root = sbi::api_root(&amf.status_uri).unwrap_or_default();
            let uri = format!("{root}/namf-comm/v1/ue-contexts/imsi-{imsi}/n1-n2-messages");
            let Err(problem) = client.call(Request::post(uri, put_n1n2(amf.id, transfer))).await else { return };
            drop(turn);
            tracing::warn!("UE {imsi} session {}: its AMF is not reached: {problem}", amf.id);
            // If the UE is on its way to another AMF, that one speaks up soon.
            client.runtime.sleep(client.timeout()).await;
            if serving.borrow().get(&context).is_some_and(|now| Rc::ptr_eq(now, &amf)) {
                match problem.status {
                    404 => smf.release(context).await,
                    _ => drop(smf.update(context, Update::Unreachable).await),
                }
            }
        });
    }

    fn released(&self, imsi: Imsi, context: ContextId) {
        let Some(amf) = self.serving.borrow_mut().remove(&context) else { return self.local.released(imsi, context) };
        let client = self.client.clone();
        self.client.runtime.spawn(async move {
            let _turn = amf.turn.lock().await;
            client
                .call(Request::post(&amf.status_uri, json!({ "statusInfo": { "resourceStatus": "RELEASED" } })))
                .await
                .ok();
        });
    }
}
