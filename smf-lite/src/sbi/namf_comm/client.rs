//! The calling AMF's end.

use super::handover;
use crate::config::Role;
use crate::sbi::client::Client;
use crate::sbi::nnssf_nsselection::rejected;
use crate::sbi::nsmf_pdusession::client::Smfs;
use crate::sbi::nudm_uecm::register_amf;
use crate::services::json::{ACCESS, Uri, Wire, member, query};
use crate::services::{AmfChoice, AmfPeers, ContextId, PduSessionContext, RegistrationContext, UeContext};
use crate::services::{HandoverAdmission, HandoverPreparation};
use async_trait::async_trait;
use ids5g::Snssai;
use ids5g::{Dnn, Guti, Imsi, Tai};
use sbi::Method;
use sbi::{Body, Part, Problem, Request};
use serde_json::{Value, json};
use std::rc::Rc;
use std::time::Duration;

/// How long another AMF may wait for the target of a handover.
const TARGET_PATIENCE: Duration = Duration::from_secs(10);

pub(crate) struct OtherAmfs(pub(crate) Rc<Client>, pub(crate) Rc<Smfs>);

fn n1_container(parts: &mut Vec<Part>, message: Vec<u8>) -> Value {
    json!({ "n1MessageClass": "5GMM", "n1MessageContent": Body::attach(parts, "5gnas", message) })
}

#[async_trait(?Send)]
impl AmfPeers for OtherAmfs {
    async fn fetch(&self, guti: Guti, request: &[u8], initial: bool) -> Result<(UeContext, String), String> {
        let fetch = async {
            let old = self.0.discover(Role::Amf, &[("guami", query(guti.guami.put()))], None).await?.swap_remove(0);
            let uri = format!("{}/namf-comm/v1/ue-contexts/{}", old.root, guti.put().as_str().unwrap_or(""));
            let mut parts = Vec::new();
            let reason = if initial { "INIT_REG" } else { "MOBI_REG" };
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
            filter.extend(Client::amf_set(*region, *set));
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

    async fn forward(&self, to: &str, registration: RegistrationContext) -> Result<(), String> {
        let RegistrationContext { ue, request, node, ran, location, wants_context, initial_amf, selection } =
            registration;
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

    async fn register_with_udm(&self, imsi: Imsi, initial: bool) {
        register_amf(&self.0, imsi, initial).await;
    }

    async fn describe(&self, context: ContextId) -> Option<(String, Dnn)> {
        self.1.describe(context).await
    }

    async fn adopt(&self, imsi: Imsi, session: &PduSessionContext) -> Option<ContextId> {
        self.1.adopt(imsi, session).await
    }

    fn disown(&self, context: ContextId) {
        self.1.remove(context);
    }

    async fn find_handover_target(&self, imsi: Imsi, tac: u32, slices: &[Snssai]) -> Result<String, String> {
        let tai = Tai { plmn: self.0.config.plmn, tac };
        let filter = [("tai", query(tai.put())), ("snssais", query(slices.to_vec().put()))];
        let found = self.0.discover(Role::Amf, &filter, None).await.map_err(|problem| problem.to_string())?;
        // An AMF without gNBs lists no tracking areas, which reads as all of them.
        let others = found.iter().filter(|amf| amf.root != self.0.root);
        let amf = others
            .min_by_key(|amf| amf.profile["amfInfo"]["taiList"].is_null())
            .ok_or("no other AMF serves that area")?;
        Ok(format!("{}/namf-comm/v1/ue-contexts/imsi-{imsi}", amf.root))
    }

    async fn create_context(
        &self,
        context: &str,
        ue: UeContext,
        preparation: HandoverPreparation,
    ) -> Result<HandoverAdmission, String> {
        let notify_uri = format!("{}/namf-callback/v1/handover/imsi-{}", self.0.root, ue.imsi);
        let request = Request::new(Method::PUT, context, handover::put_create(&ue, preparation, notify_uri));
        let response = self.0.exchange(request, self.0.timeout() + TARGET_PATIENCE).await;
        response
            .and_then(|response| handover::get_admission(&response.success()?.body))
            .map_err(|problem| problem.to_string())
    }

    async fn release_context(&self, context: &str) {
        // The radio network's cause "handover cancelled". An AMF that is not reached gives up by its timer.
        let body = json!({ "ngapCause": { "group": 0, "value": 5 } });
        self.0.call(Request::post(format!("{context}/release"), body)).await.ok();
    }

    async fn pass_ran_status(&self, context: &str, status: ngap::RanStatus) {
        if let Err(problem) =
            self.0.call(Request::post(format!("{context}/n1-n2-messages"), handover::put_ran_status(&status))).await
        {
            tracing::warn!("the target of a handover does not get the source's status: {problem}");
        }
    }

    async fn notify_handover(&self, uri: &str) {
        let body = json!({ "n2NotifySubscriptionId": "", "notifyReason": "HANDOVER_COMPLETED" });
        if let Err(problem) = self.0.call(Request::post(uri, body)).await {
            tracing::warn!("the AMF of a handover's source is not told that its UE has arrived: {problem}");
        }
    }

    async fn attach(&self, imsi: Imsi, session: &PduSessionContext) -> Option<ContextId> {
        self.1.attach(imsi, session).await
    }

    async fn take_over(&self, context: ContextId) {
        self.1.take_over(context).await;
    }
}
