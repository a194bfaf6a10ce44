//! The answering AMF's end, with the callbacks by which SMFs, the UDM and other AMFs reach it.

use super::handover;
use crate::amf::Amf;
use crate::sbi::nsmf_pdusession::client::Smfs;
use crate::services::UeContext;
use crate::services::json::Uri;
use crate::services::json::{Wire, binary, list, member, no_context, no_route, segment};
use crate::services::{ContextId, RegistrationContext, Selection};
use ids5g::Imsi;
use sbi::{Body, Method, Problem, Request, Response};
use serde_json::json;
use std::rc::Rc;

pub(crate) struct AmfServer {
    pub(crate) amf: Rc<Amf>,
    pub(crate) smfs: Rc<Smfs>,
    /// The start of its URIs.
    pub(crate) root: String,
}

fn read_registration_context(body: &Body) -> Result<RegistrationContext, Problem> {
    let at = |name: &str| format!("/registrationCtxtContainer/{name}");
    Ok(RegistrationContext {
        ue: member(&body.json, &at("ueContext"))?,
        request: binary(body, "/n1MessageContainer/n1MessageContent")?,
        node: member(&body.json, &at("ranNodeId"))?,
        ran: ngap::RanUeId(member(&body.json, &at("anN2ApId"))?),
        location: member(&body.json, &at("userLocation"))?,
        wants_context: member::<Option<_>>(&body.json, &at("ueContextRequest"))?.unwrap_or(false),
        initial_amf: member(&body.json, &at("initialAmfName"))?,
        // This AMF makes its own selection, with what it knows of the gNB.
        selection: Selection::default(),
    })
}

impl AmfServer {
    async fn create_context(&self, id: &str, request: &Request) -> Result<Response, Problem> {
        let ue: UeContext = member(&request.body.json, "/ueContext")?;
        if segment::<Imsi>(id)? != ue.imsi {
            return Err(Problem::invalid("MANDATORY_IE_INCORRECT", "/ueContext/supi"));
        }
        let Uri(notify_uri) = member(&request.body.json, "/n2NotifyUri")?;

        Ok(match self.amf.create_ue_context(ue, handover::get_preparation(&request.body)?, notify_uri).await {
            Ok(admission) => {
                Response::created(format!("{}{}", self.root, request.uri), handover::put_created(id, admission))
            }
            Err(why) => {
                Response::new(403, json!({ "error": { "status": 403, "cause": "HANDOVER_FAILURE", "detail": why } }))
            }
        })
    }

    pub(crate) async fn answer(&self, request: &Request) -> Result<Response, Problem> {
        let body = &request.body;
        let amf = &self.amf;
        if let (&Method::PUT, ["namf-comm", "v1", "ue-contexts", id]) = (&request.method, &request.segments()[..]) {
            return self.create_context(id, request).await;
        }
        if request.method != Method::POST {
            return Err(no_route());
        }

        match request.segments()[..] {
            ["namf-comm", "v1", "ue-contexts", id, "n1-n2-messages"] => {
                let Some(status) = handover::get_ran_status(body) else {
                    return self.smfs.transfer(segment(id)?, body);
                };
                amf.pass_ran_status(segment(id)?, status).await.then_some(()).ok_or_else(no_context)?;
                return Ok(Response::new(200, json!({ "cause": "N1_N2_TRANSFER_INITIATED" })));
            }
            ["namf-comm", "v1", "ue-contexts", id, "release"] => {
                amf.release_ue_context(segment(id)?).await.then_some(()).ok_or_else(no_context)?;
            }
            ["namf-callback", "v1", "handover", id] => {
                if body.json["notifyReason"] == "HANDOVER_COMPLETED" {
                    amf.handed_over(segment(id)?).then_some(()).ok_or_else(no_context)?;
                }
            }
            ["namf-comm", "v1", "ue-contexts", id, "transfer"] => {
                let request = binary(body, "/regRequest/n1MessageContent")?;
                let unproven = || Problem::new(403, "INTEGRITY_CHECK_FAIL", "the request does not verify");
                let ue =
                    amf.transfer_context(segment(id)?, &request).await.ok_or_else(no_context)?.ok_or_else(unproven)?;
                return Ok(Response::new(200, json!({ "ueContext": ue.put() })));
            }
            ["namf-comm", "v1", "ue-contexts", id, "transfer-update"] => {
                if member::<String>(&body.json, "/transferStatus")? == "TRANSFERRED" {
                    let released = list(&body.json, "/toReleaseSessionList")?;
                    amf.transferred(segment(id)?, &released).await.ok_or_else(no_context)?;
                }
                return Ok(Response::new(200, json!({ "regStatusTransferComplete": true })));
            }
            ["namf-callback", "v1", "n1-message"] => {
                amf.take_rerouted(read_registration_context(body)?)
                    .map_err(|why| Problem::new(403, "UNSPECIFIED", why))?;
            }
            ["namf-callback", "v1", "deregistration", id] => {
                let moved = member::<String>(&body.json, "/deregReason")? == "UE_REGISTRATION_AREA_CHANGE";
                amf.registered_elsewhere(segment(id)?, moved);
            }
            ["namf-callback", "v1", "sm-contexts", id] => {
                if member::<String>(&body.json, "/statusInfo/resourceStatus")? == "RELEASED" {
                    self.smfs.released(ContextId(id.parse().map_err(|_| no_context())?));
                }
            }

            _ => return Err(no_route()),
        }
        Ok(Response::empty())
    }
}
