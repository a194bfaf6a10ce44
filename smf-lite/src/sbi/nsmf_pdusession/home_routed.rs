//! Nsmf_PDUSession between a V-SMF and an H-SMF (TS 29.502 5.2.2.7 to 5.2.2.9), both ends.

use super::home_messages::{get_grant, get_order, put_grant, put_order};
use crate::config::Role;
use crate::runtime::Shared;
use crate::sbi::client::Client;
use crate::services::json::{ACCESS, Uri, Wire, binary, member, no_context, no_route};
use crate::services::{ContextId, HomeGrant, HomeOrder, HomeRequest, OtherSmfs, SessionManagement};
use crate::smf::Smf;
use async_trait::async_trait;
use ids5g::{Plmn, Tunnel};
use nas::sm::{Cause, EstablishmentRequest};
use sbi::{Body, Method, Problem, Request, Response};
use serde_json::json;
use std::cell::RefCell;
use std::collections::HashMap;
use std::rc::Rc;

const SESSIONS: &str = "/nsmf-pdusession/v1/pdu-sessions";
/// How often an H-SMF that does not answer is told of a release, one heartbeat apart.
const RELEASE_ATTEMPTS: u32 = 6;

pub(crate) struct HomeRouted {
    client: Rc<Client>,
    smf: Rc<Smf>,
    /// The sessions that this SMF anchors for a V-SMF.
    visited: RefCell<HashMap<ContextId, Callback>>,
}

/// A session's URI in its V-SMF, and what keeps its messages in order.
type Callback = (String, Rc<Shared<()>>);

impl HomeRouted {
    pub(crate) fn new(client: Rc<Client>, smf: Rc<Smf>) -> Self {
        Self { client, smf, visited: RefCell::default() }
    }

    async fn anchor(&self, body: &Body) -> Result<Response, Problem> {
        let json = &body.json;
        let config = &self.client.config;
        let serving: Plmn = member(json, "/servingNetwork")?;
        let Uri(callback) = member(json, "/vsmfPduSessionUri")?;
        let imsi = member(json, "/supi")?;
        let id = member(json, "/pduSessionId")?;
        let from_ue =
            EstablishmentRequest::from_visited(&binary(body, "/n1SmInfoFromUe")?).filter(|_| (1..16).contains(&id));
        let request = HomeRequest {
            imsi,
            id,
            dnn: member(json, "/dnn")?,
            slice: member::<Option<_>>(json, "/hplmnSnssai")?.map_or_else(|| member(json, "/sNssai"), Ok)?,
            tunnel: member(json, "/vcnTunnelInfo")?,
            from_ue: from_ue.ok_or_else(|| Problem::invalid("MANDATORY_IE_INCORRECT", "/n1SmInfoFromUe"))?,
        };
        if config.partner(serving).is_none() || config.home_of(imsi).is_some() {
            return Err(Problem::new(
                403,
                "SUBSCRIPTION_DENIED",
                "it is not one of this network's subscribers at a partner's",
            ));
        }

        self.smf.release_earlier(imsi, id).await;
        Ok(match self.smf.create_at_home(request).await {
            Ok((context, grant)) => {
                self.visited.borrow_mut().insert(context, (callback, Rc::new(Shared::new(()))));
                Response::created(
                    format!("{}{SESSIONS}/{}", self.client.root, context.0),
                    put_grant(grant, config.instance_id(Role::Smf)),
                )
            }
            Err((cause, why)) => {
                let error = json!({ "status": 403, "cause": "N1_SM_ERROR", "detail": why });
                Response::new(403, json!({ "error": error, "n1smCause": cause.put() }))
            }
        })
    }

    pub(crate) async fn answer(&self, request: &Request) -> Result<Response, Problem> {
        let json = &request.body.json;
        let context = |id: &str| id.parse().map(ContextId).map_err(|_| no_context());
        let anchored =
            |id| context(id).ok().filter(|context| self.visited.borrow().contains_key(context)).ok_or_else(no_context);
        match request.segments()[..] {
            _ if request.method != Method::POST => return Err(no_route()),
            ["nsmf-pdusession", "v1", "pdu-sessions"] => return self.anchor(&request.body).await,
            ["nsmf-pdusession", "v1", "pdu-sessions", id, "release"] => self.smf.release(anchored(id)?).await,
            ["nsmf-pdusession", "v1", "pdu-sessions", id, "modify"] => {
                if member::<String>(json, "/requestIndication")? != "PDU_SES_MOB" {
                    return Err(Problem::new(403, "N1_SM_ERROR", "only a change of the visited UPF is taken"));
                }
                let outcome = self.smf.relocate_at_home(anchored(id)?, member(json, "/vcnTunnelInfo")?).await;
                outcome.map_err(|(is_unchanged, why)| match is_unchanged {
                    true => Problem::new(403, "INSUFFICIENT_UP_RESOURCES", why),
                    false => Problem::new(504, "UPF_NOT_RESPONDING", why),
                })?;
            }
            ["nsmf-callback", "v1", "pdu-sessions", id, "modify"] => {
                if !self.smf.accept_order(context(id)?, get_order(json)?).ok_or_else(no_context)? {
                    return Err(Problem::new(503, "NF_CONGESTION", "too much waits for this session"));
                }
            }
            ["nsmf-callback", "v1", "pdu-sessions", id] => {
                if member::<String>(json, "/statusInfo/resourceStatus")? == "RELEASED" {
                    self.smf
                        .accept_order(context(id)?, HomeOrder::Release(Cause::REGULAR_DEACTIVATION))
                        .ok_or_else(no_context)?;
                }
            }
            _ => return Err(no_route()),
        }
        Ok(Response::empty())
    }
}

#[async_trait(?Send)]
impl OtherSmfs for HomeRouted {
    async fn create(
        &self,
        smf: &str,
        context: ContextId,
        request: HomeRequest,
    ) -> Result<(String, HomeGrant), (Cause, String)> {
        let client = &self.client;
        let mut parts = Vec::new();
        let from_ue = request.from_ue.for_home().map(|info| Body::attach(&mut parts, "5gnas", info));
        let json = json!({
            "supi": request.imsi.put(),
            "pduSessionId": request.id,
            "dnn": request.dnn.put(),
            "sNssai": request.slice.put(),
            "vsmfId": client.config.instance_id(Role::Smf),
            "servingNetwork": client.config.plmn.put(),
            "requestType": "INITIAL_REQUEST",
            "vsmfPduSessionUri": format!("{}/nsmf-callback/v1/pdu-sessions/{}", client.root, context.0),
            "vcnTunnelInfo": request.tunnel.put(),
            "anType": ACCESS,
            "n1SmInfoFromUe": from_ue,
        });

        let failed = |problem| (Cause::NETWORK_FAILURE, format!("the H-SMF: {problem}"));
        let request = Request::post(format!("{smf}{SESSIONS}"), Body::with_parts(json, parts));
        let response = client.exchange(request, 2 * client.timeout() + client.upf_patience()).await.map_err(failed)?;
        let cause = Cause::get(&response.body.json["n1smCause"]).unwrap_or(Cause::NETWORK_FAILURE);
        let Response { location, body, .. } = response.success().map_err(|problem| (cause, failed(problem).1))?;
        let Uri(uri) = member(&json!(location), "").map_err(failed)?;
        let grant = get_grant(&body).inspect_err(|_| self.release(uri.clone())).map_err(failed)?;
        Ok((uri, grant))
    }

    async fn relocate(&self, session: &str, tunnel: Tunnel) -> Result<(), (bool, String)> {
        let request = Request::post(
            format!("{session}/modify"),
            json!({ "requestIndication": "PDU_SES_MOB", "vcnTunnelInfo": tunnel.put() }),
        );
        let outcome = self
            .client
            .exchange(request, self.client.timeout() + self.client.upf_patience())
            .await
            .and_then(Response::success);
        outcome.map(drop).map_err(|problem| (matches!(problem.status, 400 | 403), format!("the H-SMF: {problem}")))
    }

    fn release(&self, session: String) {
        let client = self.client.clone();
        self.client.runtime.spawn(async move {
            for _ in 0..RELEASE_ATTEMPTS {
                match client.call(Request::post(format!("{session}/release"), json!({}))).await {
                    Err(problem) if problem.status >= 500 => client.runtime.sleep(client.heartbeat()).await,
                    _ => return,
                }
            }
            tracing::warn!("an H-SMF is not told that a session has ended; it finds out from the next packet for it");
        });
    }

    fn order(&self, context: ContextId, order: HomeOrder) {
        let Some((uri, queue)) = self.visited.borrow().get(&context).cloned() else { return };
        let smf = self.smf.clone();
        self.client.notify(&queue, Request::post(uri + "/modify", put_order(order)), async move |problem| {
            // The two SMFs no longer agree on the session. The V-SMF finds out from the next packet.
            tracing::warn!("a home-routed session ends, since its V-SMF does not follow: {problem}");
            smf.release(context).await;
        });
    }

    fn forget(&self, context: ContextId) {
        self.visited.borrow_mut().remove(&context);
    }
}
