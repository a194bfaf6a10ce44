//! Nausf_UEAuthentication (TS 29.509 5.2), both ends.

use super::client::Client;
use super::nudm_ueau::EAP_AKA_PRIME;
use super::nudm_ueau::{identity_text, read_request};
use crate::config::{Config, Role};
use crate::runtime::Expiring;
use crate::services::json::Bytes;
use crate::services::json::{Uri, Wire, member, no_context, no_route};
use crate::services::{Authentication, Challenge, Refusal, Resync, SupiOrSuci};
use crate::services::{ChallengeMethod, EapStep};
use async_trait::async_trait;
use ids5g::{Imsi, Plmn};
use nas::aka::Secret;
use nas::eap;
use sbi::{Body, Method, Problem, Request, Response};
use serde_json::Value;
use serde_json::json;
use std::cell::Cell;
use std::rc::Rc;
use std::time::Duration;

const AUTHENTICATIONS: &str = "/nausf-auth/v1/ue-authentications";
/// Longer than an AMF retransmits a challenge.
const LIFETIME: Duration = Duration::from_secs(40);

/// An AUSF in another process.
pub(crate) struct RemoteAusf {
    pub(crate) client: Rc<Client>,
    /// The AMF's bound on connections bounds them.
    open: Rc<Expiring<u64, Open>>,
    serial: Cell<u64>,
}

/// A challenge that awaits its answer.
struct Open {
    /// Where it is confirmed, and in which other network that is.
    uri: String,
    home: Option<Plmn>,
    is_eap: bool,
}

impl SupiOrSuci {
    /// The home network of a visitor.
    pub(crate) fn home(&self, config: &Config) -> Option<Plmn> {
        match self {
            Self::Suci(suci) => config.partner(suci.home()?),
            Self::Imsi(imsi) => config.home_of(*imsi),
        }
        .map(|partner| partner.plmn)
    }
}

impl RemoteAusf {
    pub(crate) fn new(client: Rc<Client>) -> Self {
        Self { open: Expiring::new(client.runtime.clone(), LIFETIME), client, serial: Cell::new(0) }
    }

    fn take(&self, id: u64) -> Result<Open, Refusal> {
        self.open.remove(&id).ok_or_else(|| Refusal::Unavailable("the challenge has expired".into()))
    }

    /// The subscriber that an AUSF names, if it belongs to that AUSF's network.
    fn vouched_for(&self, answer: &Value, home: Option<Plmn>) -> Result<Imsi, Refusal> {
        let imsi = member(answer, "/supi")?;
        if SupiOrSuci::Imsi(imsi).home(&self.client.config) != home {
            return Err(Refusal::Unavailable(format!("an AUSF vouches for {imsi}, which belongs to another network")));
        }
        Ok(imsi)
    }
}

#[async_trait(?Send)]
impl Authentication for RemoteAusf {
    async fn challenge(
        &self,
        supi_or_suci: &SupiOrSuci,
        serving: Plmn,
        resync: Option<Resync>,
    ) -> Result<Challenge, Refusal> {
        let name = serving.serving_network_name();
        let body = json!({ "supiOrSuci": identity_text(supi_or_suci)?, "servingNetworkName": name, "resynchronizationInfo": resync.put() });
        let home = supi_or_suci.home(&self.client.config);
        let answer = self.client.ask_in(home, Role::Ausf, Request::post(AUTHENTICATIONS, body)).await?.body.json;

        let is_eap = answer["authType"] == EAP_AKA_PRIME;
        let part = |name| member::<Secret<16>>(&answer, &format!("/5gAuthData/{name}"));
        let method = match is_eap {
            true => ChallengeMethod::Eap(member::<Bytes>(&answer, "/5gAuthData")?.0),
            false => {
                ChallengeMethod::Aka { rand: part("rand")?.0, autn: part("autn")?.0, expected_hash: part("hxresStar")? }
            }
        };
        let Uri(uri) = member(&answer, if is_eap { "/_links/eap-session/href" } else { "/_links/5g-aka/href" })?;

        let id = self.serial.replace(self.serial.get() + 1);
        self.open.insert(id, Open { uri, home, is_eap });
        Ok(Challenge { id, method, hint: None })
    }

    async fn confirm(&self, id: u64, response: Option<[u8; 16]>) -> Result<(Imsi, Secret<32>), Refusal> {
        let Open { uri, home, is_eap } = self.take(id)?;
        // The AUSF forgets an EAP session that is not continued.
        if is_eap {
            return Err(Refusal::WrongKey(None.into()));
        }

        // Here null is a value: the UE has not given the right answer.
        let body = Body { json: json!({ "resStar": response.map(Secret).put() }), parts: Vec::new() };
        let answer = self.client.call(Request::new(Method::PUT, uri, body)).await?.body.json;
        if answer["authResult"] != "AUTHENTICATION_SUCCESS" || response.is_none() {
            return Err(Refusal::WrongKey(Imsi::get(&answer["supi"]).into()));
        }

        Ok((self.vouched_for(&answer, home)?, member(&answer, "/kseaf")?))
    }

    async fn continue_eap(&self, id: u64, response: &[u8]) -> Result<EapStep, Refusal> {
        let open = self.take(id)?;
        let body = json!({ "eapPayload": Bytes(response.into()).put() });
        let answer = self.client.call(Request::post(&open.uri, body)).await?.body.json;
        let packet = || member::<Bytes>(&answer, "/eapPayload").map(|Bytes(packet)| packet);

        match answer["authResult"].as_str() {
            Some("AUTHENTICATION_SUCCESS") => Ok(EapStep::Success {
                imsi: self.vouched_for(&answer, open.home)?,
                kseaf: member(&answer, "/kSeaf")?,
                packet: packet()?,
            }),
            Some("AUTHENTICATION_ONGOING") | None => {
                let next = Uri::get(&answer["_links"]["eap-session"]["href"]);
                self.open.insert(id, Open { uri: next.map_or(open.uri, |Uri(uri)| uri), ..open });
                Ok(EapStep::Request(packet()?))
            }
            Some(_) => Err(Refusal::WrongKey(Imsi::get(&answer["supi"]).into())),
        }
    }
}

pub(crate) async fn answer(client: &Client, ausf: &dyn Authentication, request: &Request) -> Result<Response, Problem> {
    let body = &request.body.json;
    match (&request.method, &request.segments()[1..]) {
        (&Method::POST, ["v1", "ue-authentications"]) => {
            let (serving, resync) = read_request(client, body)?;
            let Challenge { id, method, .. } = ausf.challenge(&member(body, "/supiOrSuci")?, serving, resync).await?;
            let uri = format!("{}{AUTHENTICATIONS}/{id}", client.root);
            let context = match method {
                ChallengeMethod::Aka { rand, autn, expected_hash } => json!({
                    "authType": "5G_AKA",
                    "5gAuthData": { "rand": hex::encode(rand), "autn": hex::encode(autn), "hxresStar": expected_hash.put() },
                    "_links": { "5g-aka": { "href": format!("{uri}/5g-aka-confirmation") } },
                }),
                ChallengeMethod::Eap(request) => json!({
                    "authType": EAP_AKA_PRIME,
                    "5gAuthData": Bytes(request).put(),
                    "_links": { "eap-session": { "href": format!("{uri}/eap-session") } },
                }),
            };
            Ok(Response::created(uri, context))
        }
        (&Method::POST, ["v1", "ue-authentications", id, "eap-session"]) => {
            let Bytes(response) = member(body, "/eapPayload")?;
            let session = match ausf.continue_eap(id.parse().map_err(|_| no_route())?, &response).await {
                Ok(EapStep::Request(request)) => json!({
                    "eapPayload": Bytes(request).put(),
                    "_links": { "eap-session": { "href": format!("{}{AUTHENTICATIONS}/{id}/eap-session", client.root) } },
                }),
                Ok(EapStep::Success { imsi, kseaf, packet }) => json!({
                    "eapPayload": Bytes(packet).put(),
                    "authResult": "AUTHENTICATION_SUCCESS",
                    "supi": imsi.put(),
                    "kSeaf": kseaf.put(),
                }),
                Err(Refusal::WrongKey(_)) => {
                    json!({ "eapPayload": Bytes(eap::failure(&response)).put(), "authResult": "AUTHENTICATION_FAILURE" })
                }
                Err(refusal) => return Err(refusal.into()),
            };
            Ok(Response::new(200, session))
        }
        (&Method::PUT, ["v1", "ue-authentications", id, "5g-aka-confirmation"]) => {
            let response = member::<Option<Secret<16>>>(body, "/resStar")?.map(|response| response.0);
            let outcome = match ausf.confirm(id.parse().map_err(|_| no_route())?, response).await {
                Ok((imsi, kseaf)) => {
                    json!({ "authResult": "AUTHENTICATION_SUCCESS", "supi": imsi.put(), "kseaf": kseaf.put() })
                }
                Err(Refusal::WrongKey(_)) => json!({ "authResult": "AUTHENTICATION_FAILURE" }),
                Err(_) => return Err(no_context()),
            };
            Ok(Response::new(200, outcome))
        }
        _ => Err(no_route()),
    }
}
