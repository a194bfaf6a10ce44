//! Namf_Communication between AMFs (TS 29.518), both ends, and the callbacks of an AMF.

use super::selection::rejected;
use super::sm_messages::binary;
use super::wire::{ACCESS, Uri, Wire, list, member, no_context, no_route, query, segment};
use super::{Bus, Server, Smfs};
use crate::config::Role;
use crate::services::{AmfChoice, AmfPeers, Carried, CarriedSession, ContextId, Forwarded, Selection};
use async_trait::async_trait;
use ids5g::{Dnn, Guti, Imsi, Tai};
use sbi::{Body, Method, Part, Problem, Request, Response};
use serde_json::{Value, json};
use std::rc::Rc;

pub(crate) struct OtherAmfs(pub(crate) Rc<Bus>, pub(crate) Rc<Smfs>);

fn n1_container(parts: &mut Vec<Part>, message: Vec<u8>) -> Value {
    json!({ "n1MessageClass": "5GMM", "n1MessageContent": Body::attach(parts, "5gnas", message) })
}

#[async_trait(?Send)]
impl AmfPeers for OtherAmfs {
    async fn fetch(&self, guti: Guti, request: &[u8], initial: bool) -> Result<(Carried, String), String> {
        let fetch = async {
            let old = self.0.discover(Role::Amf, &[("guami", query(guti.guami.put()))], None).await?.swap_remove(0);
            let uri = format!("{}/namf-comm/v1/ue-contexts/{}", old.root, guti.put().as_str().unwrap_or(""));
            let (mut parts, reason) = (Vec::new(), if initial { "INIT_REG" } else { "MOBI_REG" });
            let json = json!({ "reason": reason, "accessType": ACCESS, "regRequest": n1_container(&mut parts, request.into()) });
            let answer = self.0.call(Request::post(format!("{uri}/transfer"), Body::with_parts(json, parts))).await?;
            Ok((member(&answer.body.json, "/ueContext")?, uri))
        };
        fetch.await.map_err(|problem: Problem| problem.to_string())
    }

    async fn conclude(&self, context: &str, taken: bool) {
        let body = json!({ "transferStatus": if taken { "TRANSFERRED" } else { "NOT_TRANSFERRED" } });
        if let Err(problem) = self.0.call(Request::post(format!("{context}/transfer-update"), body)).await {
            tracing::warn!("the old AMF is not told where its UE has gone: {problem}");
        }
    }

    async fn find(&self, choice: &AmfChoice, tac: u32) -> Result<String, String> {
        let mut filter = vec![("tai", query(Tai { plmn: self.0.config.plmn, tac }.put()))];
        if let AmfChoice::Set { region, set } = choice {
            filter.extend(Bus::amf_set(*region, *set));
        }
        let mut found = self.0.discover(Role::Amf, &filter, None).await.map_err(|problem| problem.to_string())?;
        found.retain(|amf| {
            amf.root != self.0.root && !matches!(choice, AmfChoice::Candidates(ids) if !ids.contains(&amf.id))
        });
        let amf = found.first().ok_or("none of the AMFs that the NSSF names serves this tracking area")?;
        let services = amf.profile["nfServices"].as_array().into_iter().flatten();
        let mut offers = services
            .chain([&*amf.profile])
            .filter_map(|of| of["defaultNotificationSubscriptions"].as_array())
            .flatten();
        let told =
            offers.find(|offer| offer["n1MessageClass"] == "5GMM").and_then(|offer| Uri::get(&offer["callbackUri"]));
        Ok(told.map_or_else(|| format!("{}/namf-callback/v1/n1-message", amf.root), |uri| uri.0))
    }

    async fn forward(&self, to: &str, registration: Forwarded) -> Result<(), String> {
        let Forwarded { ue, request, node, ran, location, wants_context, initial_amf, selection } = registration;
        let named = |name: &str, slices: &[ids5g::Snssai]| {
            slices.iter().map(|slice| json!({ name: slice.put() })).collect::<Value>()
        };
        let context = json!({
            "ueContext": ue.put(),
            "anType": ACCESS,
            "anN2ApId": ran.0,
            "ranNodeId": node.put(),
            "initialAmfName": initial_amf,
            "userLocation": location.put(),
            "ueContextRequest": wants_context,
            "allowedNssai": { "allowedSnssaiList": named("allowedSnssai", &selection.allowed), "accessType": ACCESS },
            "configuredNssai": named("configuredSnssai", &selection.configured),
            "rejectedNssaiInPlmn": rejected(&selection, false),
            "rejectedNssaiInTa": rejected(&selection, true),
        });
        let mut parts = Vec::new();
        let json =
            json!({ "n1MessageContainer": n1_container(&mut parts, request), "registrationCtxtContainer": context });
        self.0
            .call(Request::post(to, Body::with_parts(json, parts)))
            .await
            .map(drop)
            .map_err(|problem| problem.to_string())
    }

    async fn claim(&self, imsi: Imsi, initial: bool) {
        let (bus, path) = (&self.0, format!("/nudm-uecm/v1/imsi-{imsi}/registrations/amf-3gpp-access"));
        let registration = json!({
            "amfInstanceId": bus.config.instance_id(Role::Amf),
            "deregCallbackUri": format!("{}/namf-callback/v1/deregistration/imsi-{imsi}", bus.root),
            "initialRegistrationInd": initial,
            "guami": bus.config.guami().put(),
            "ratType": "NR",
        });
        if let Err(problem) = bus.ask_home(imsi, Role::Udm, Request::new(Method::PUT, path, registration)).await {
            tracing::warn!("the UDM is not told that UE {imsi} is here: {problem}");
        }
    }

    async fn describe(&self, context: ContextId) -> Option<(String, Dnn)> {
        self.1.describe(context).await
    }

    async fn adopt(&self, imsi: Imsi, session: &CarriedSession) -> Option<ContextId> {
        self.1.adopt(imsi, session).await
    }

    fn disown(&self, context: ContextId) {
        self.1.remove(context);
    }
}

fn read_forwarded(body: &Body) -> Result<Forwarded, Problem> {
    let at = |name: &str| format!("/registrationCtxtContainer/{name}");
    Ok(Forwarded {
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

impl Server {
    pub(super) async fn answer_amf(&self, request: &Request) -> Result<Response, Problem> {
        let (body, amf) = (&request.body, &self.amf);
        if request.method != Method::POST {
            return Err(no_route());
        }
        match request.segments()[..] {
            ["namf-comm", "v1", "ue-contexts", id, "n1-n2-messages"] => return self.smfs.transfer(segment(id)?, body),
            ["namf-comm", "v1", "ue-contexts", id, "transfer"] => {
                let request = binary(body, "/regRequest/n1MessageContent")?;
                let unproven = || Problem::new(403, "INTEGRITY_CHECK_FAIL", "the request does not verify");
                let ue = amf.lend(segment(id)?, &request).await.ok_or_else(no_context)?.ok_or_else(unproven)?;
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
                amf.take_forwarded(read_forwarded(body)?).map_err(|why| Problem::new(403, "UNSPECIFIED", why))?;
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
            ["namf-callback", "v1", "nssai"] => return self.slices_notified(&body.json),
            _ => return Err(no_route()),
        }
        Ok(Response::empty())
    }
}
