//! Nnsacf_NSAC (TS 29.536), both ends, and the quota exchange between a secondary NSACF and its primary.

use super::client::Client;
use crate::config::Role;
use crate::nsacf::{Consumer, Demand, Nsacf, Primary, Quota};
use crate::services::json::{ACCESS, Date, NfId, Wire, member, no_route};
use crate::services::{AdmissionControl, Count, Pool, SliceUse};
use async_trait::async_trait;
use sbi::{Method, Problem, Request, Response};
use serde_json::{Map, Value, json};
use std::rc::Rc;

const PATH: &str = "/nnsacf-nsac/v1/slices";

/// The words that differ between the count of UEs and that of sessions.
struct Words {
    resource: &'static str,
    list: &'static str,
    exceeded: &'static str,
    quota_type: &'static str,
    maximum: &'static str,
}

fn words(sessions: bool) -> Words {
    let [resource, list, exceeded, quota_type, maximum] = match sessions {
        false => ["ues", "ueACRequestInfo", "EXCEED_MAX_UE_NUM", "MAX_UE_NUM", "maxUesNumber"],
        true => ["pdus", "pduACRequestInfo", "EXCEED_MAX_PDU_NUM", "MAX_PDU_NUM", "maxPdusNumber"],
    };
    Words { resource, list, exceeded, quota_type, maximum }
}

/// An NSACF in another process.
pub(crate) struct RemoteNsacf(pub(crate) Rc<Client>, pub(crate) Whose);

/// Which NSACF is meant.
pub(crate) enum Whose {
    /// The one of this area.
    Ours,
    At(String),
    /// The central or primary one of each subscriber's home network.
    Home,
}

impl RemoteNsacf {
    async fn post(&self, resource: &str, imsi: Option<ids5g::Imsi>, body: Value) -> Result<Response, Problem> {
        let path = format!("{PATH}/{resource}");
        match &self.1 {
            Whose::Ours => self.0.ask(Role::Nsacf, Request::post(path, body)).await,
            Whose::At(root) => self.0.call(Request::post(format!("{root}{path}"), body)).await,
            Whose::Home => {
                self.0
                    .ask_in(
                        imsi.and_then(|imsi| self.0.config.home_of(imsi)).map(|home| home.plmn),
                        Role::Nsacf,
                        Request::post(path, body),
                    )
                    .await
            }
        }
    }
}

#[async_trait(?Send)]
impl AdmissionControl for RemoteNsacf {
    async fn count(&self, slice_use: SliceUse, count: Count) -> Result<bool, String> {
        let id = self.0.config.instance_id(if slice_use.session == 0 { Role::Amf } else { Role::Smf });
        self.delegate(&Consumer { id, started: Some(self.0.started) }, slice_use, count).await
    }
}

#[async_trait(?Send)]
impl Primary for RemoteNsacf {
    async fn quota(&self, demand: &Demand) -> Result<Quota, String> {
        let config = &self.0.config;
        let words = words(demand.pool.sessions);
        let Demand { used, held, share, fixed, urgent, serial, .. } = demand;
        let body = json!({
            "snssai": demand.pool.slice.put(),
            "plmnId": config.plmn.put(),
            "quotaType": words.quota_type,
            "nfId": config.instance_id(Role::Nsacf),
            "demand": { "used": used, "held": held, "share": share, "fixed": fixed, "urgent": urgent, "serial": serial },
        });

        let read = |Response { body, .. }| {
            let maximum = member(&body.json, &format!("/{}", words.maximum))?;
            Ok(Quota {
                maximum,
                threshold_percent: member::<Option<_>>(&body.json, "/ueAdmissionThreshold")?.unwrap_or(100),
            })
        };
        self.post("roaming-quotas/query", None, body).await.and_then(read).map_err(|problem| problem.to_string())
    }

    async fn delegate(&self, consumer: &Consumer, slice_use: SliceUse, count: Count) -> Result<bool, String> {
        let session = Some(slice_use.session).filter(|id| *id != 0);
        let words = words(slice_use.session != 0);
        let operation = json!({
            "updateFlag": if count == Count::Decrease { "DECREASE" } else { "INCREASE" },
            "snssai": slice_use.slice.put(),
            "servingPlmnId": matches!(self.1, Whose::Home).then(|| self.0.config.plmn.put()),
            "ueRegInd": (session.is_none() && count == Count::Increase { known: true }).then_some(true),
        });

        let info = json!({ "supi": slice_use.imsi.put(), "anType": ACCESS, "pduSessionId": session, "acuOperationList": [operation] });
        let body = json!({ words.list: [info], "nfId": consumer.id, "recoveryTime": consumer.started.map(Date).put() });
        match self.post(words.resource, Some(slice_use.imsi), body).await {
            Ok(response) => Ok(count == Count::Decrease || response.body.json["acuFailureList"].is_null()),
            Err(problem) if problem.status == 403 => Ok(false),
            Err(problem) => Err(problem.to_string()),
        }
    }
}

fn failed(error: anyhow::Error) -> Problem {
    Problem::new(503, "SYSTEM_FAILURE", format!("{error:#}"))
}

async fn count(nsacf: &Nsacf, body: &Value, sessions: bool) -> Result<Response, Problem> {
    let words = words(sessions);
    let started = member::<Option<Date>>(body, "/recoveryTime")?.map(|date| date.0);
    let consumer = Consumer { id: member::<NfId>(body, "/nfId")?.0, started };

    // All of it is read first, so that a bad request changes nothing.
    let mut operations = Vec::new();
    for info in member::<Vec<Value>>(body, &format!("/{}", words.list))? {
        let session = if sessions { member(&info, "/pduSessionId")? } else { 0 };
        if sessions && session == 0 {
            return Err(Problem::invalid("MANDATORY_IE_INCORRECT", "/pduSessionId"));
        }
        for operation in member::<Vec<Value>>(&info, "/acuOperationList")? {
            let count = match member::<String>(&operation, "/updateFlag")?.as_str() {
                "INCREASE" | "UPDATE" => Count::Increase { known: operation["ueRegInd"] == true },
                "DECREASE" => Count::Decrease,
                _ => return Err(Problem::invalid("MANDATORY_IE_INCORRECT", "/updateFlag")),
            };
            operations.push((
                SliceUse { slice: member(&operation, "/snssai")?, imsi: member(&info, "/supi")?, session },
                count,
            ));
        }
    }

    let mut failures = Map::new();
    for (slice_use, count) in operations {
        if !nsacf.update(&consumer, slice_use, count).await.map_err(failed)? {
            let session = sessions.then_some(slice_use.session);
            let item = json!({ "snssai": slice_use.slice.put(), "reason": words.exceeded, "pduSessionId": session });
            let of_ue = failures.entry(format!("imsi-{}", slice_use.imsi)).or_insert(json!([]));
            if let Some(items) = of_ue.as_array_mut() {
                items.push(item.clone());
            }
        }
    }
    Ok(if failures.is_empty() { Response::empty() } else { Response::new(200, json!({ "acuFailureList": failures })) })
}

fn grant(nsacf: &Nsacf, body: &Value) -> Result<Response, Problem> {
    let sessions = member::<String>(body, "/quotaType")? == words(true).quota_type;
    let demand = Demand {
        pool: Pool { slice: member(body, "/snssai")?, sessions },
        used: member(body, "/demand/used")?,
        held: member(body, "/demand/held")?,
        share: member(body, "/demand/share")?,
        fixed: member(body, "/demand/fixed")?,
        urgent: member(body, "/demand/urgent")?,
        serial: member(body, "/demand/serial")?,
    };

    let Quota { maximum, threshold_percent } =
        nsacf.grant(&member::<NfId>(body, "/nfId")?.0, &demand).map_err(failed)?;
    let slice = demand.pool.slice.put();
    let threshold = demand.fixed.then_some(threshold_percent);
    Ok(Response::new(
        200,
        json!({ "snssai": slice, words(sessions).maximum: maximum, "ueAdmissionThreshold": threshold }),
    ))
}

pub(crate) async fn answer(nsacf: &Nsacf, request: &Request) -> Result<Response, Problem> {
    match (&request.method, &request.segments()[1..]) {
        (&Method::POST, ["v1", "slices", "ues"]) => count(nsacf, &request.body.json, false).await,
        (&Method::POST, ["v1", "slices", "pdus"]) => count(nsacf, &request.body.json, true).await,
        (&Method::POST, ["v1", "slices", "roaming-quotas", "query"]) => grant(nsacf, &request.body.json),
        _ => Err(no_route()),
    }
}

/// Reports to the primary, and learns from the NRF which AMFs and SMFs have restarted (TS 23.527 6.2).
pub(crate) async fn keep_counts(client: Rc<Client>, nsacf: Rc<Nsacf>) {
    let mut complained = false;
    loop {
        for role in [Role::Amf, Role::Smf] {
            for found in client.discover(role, &[], None).await.unwrap_or_default() {
                let started = Date::get(&found.profile["recoveryTime"]);
                if let Some(Err(error)) = started.map(|date| nsacf.note_run(&found.id, date.0)) {
                    tracing::error!("the NSACF cannot note a restart: {error:#}");
                }
            }
        }
        let failure = nsacf.report().await.err();
        if let Some(error) = failure.as_ref().filter(|_| !complained) {
            tracing::warn!("the NSACF keeps the quota that it has: {error:#}");
        }
        complained = failure.is_some();
        client.runtime.sleep(client.heartbeat()).await;
    }
}
