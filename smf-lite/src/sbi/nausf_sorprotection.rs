//! Nausf_SoRProtection (TS 29.509 5.3), both ends.

use super::nausf_auth::RemoteAusf;
use crate::config::Role;
use crate::services::json::{Bytes, Wire, member, no_route, number, segment};
use crate::services::{Protection, SorProtection};
use async_trait::async_trait;
use ids5g::Imsi;
use nas::sor::Content;
use sbi::{Method, Problem, Request, Response};
use serde_json::json;

#[async_trait(?Send)]
impl SorProtection for RemoteAusf {
    async fn protect(&self, imsi: Imsi, content: &Content) -> Result<Protection, String> {
        let [header, body] = [vec![content.header], content.body.clone()].map(|octets| Bytes(octets).put());
        let body = json!({ "ackInd": true, "sorHeader": header, "sorTransparentInfo": body });
        let request = Request::post(format!("/nausf-sorprotection/v1/imsi-{imsi}/ue-sor"), body);
        let read = |Response { body, .. }| {
            let counter = number(&body.json["counterSor"], 16)
                .ok_or_else(|| Problem::invalid("MANDATORY_IE_INCORRECT", "/counterSor"))?;
            Ok(Protection {
                mac: member(&body.json, "/sorMacIausf")?,
                counter: counter as u16,
                expected: member(&body.json, "/sorXmacIue")?,
            })
        };
        self.client.ask(Role::Ausf, request).await.and_then(read).map_err(|problem| problem.to_string())
    }
}

pub(crate) async fn answer(ausf: &dyn SorProtection, request: &Request) -> Result<Response, Problem> {
    let (&Method::POST, [_, "v1", who, "ue-sor"]) = (&request.method, &request.segments()[..]) else {
        return Err(no_route());
    };
    let Bytes(header) = member(&request.body.json, "/sorHeader")?;
    let Bytes(body) = member(&request.body.json, "/sorTransparentInfo")?;
    let [header] = header[..] else { return Err(Problem::invalid("OPTIONAL_IE_INCORRECT", "/sorHeader")) };
    let protected = ausf.protect(segment(who)?, &Content { header, body }).await;
    let Protection { mac, counter, expected } = protected.map_err(|why| Problem::new(503, "COUNTER_WRAP", why))?;
    Ok(Response::new(
        200,
        json!({ "sorMacIausf": mac.put(), "counterSor": format!("{counter:04x}"), "sorXmacIue": expected.put() }),
    ))
}
