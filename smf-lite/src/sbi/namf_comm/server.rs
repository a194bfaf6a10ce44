//! The answering AMF's end, with the callbacks by which SMFs, the UDM and other AMFs reach it.

use crate::amf::Amf;
use crate::config::Role;
use crate::sbi::nsmf_pdusession::client::Smfs;
use crate::services::json::{Wire, binary, list, member, no_context, no_route, segment};
use crate::services::{AmfChoice, AmfPeers, ContextId, PduSessionContext, RegistrationContext, Selection, UeContext};
use async_trait::async_trait;
use ids5g::{Dnn, Guti, Imsi, Tai};
use sbi::{Body, Method, Part, Problem, Request, Response};
use serde_json::{Value, json};
use std::rc::Rc;

pub(crate) struct AmfServer {
    pub(crate) amf: Rc<Amf>,
    pub(crate) smfs: Rc<Smfs>,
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
    pub(crate) async fn answer(&self, request: &Request) -> Result<Response, Problem> {
        let body = &request.body;
        let amf = &self.amf;
        if request.method != Method::POST {
            return Err(no_route());
        }

        match request.segments()[..] {
            ["namf-comm", "v1", "ue-contexts", id, "n1-n2-messages"] => return self.smfs.transfer(segment(id)?, body),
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
