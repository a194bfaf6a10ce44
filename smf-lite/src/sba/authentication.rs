//! Nausf_UEAuthentication (TS 29.509) and Nudm_UEAuthentication (TS 29.503), both ends, for 5G-AKA.

use super::Bus;
use super::wire::{Uri, Wire, hex, member, no_route, segment, wire};
use crate::config::{Config, Role};
use crate::services::{Authentication, AuthenticationData, Challenge, Claim, Refusal, Resync};
use async_trait::async_trait;
use ids5g::{Imsi, Plmn};
use nas::aka::{Secret, Vector};
use nas::suci::{Suci, SuciError};
use sbi::{Body, Method, Problem, Request, Response};
use serde_json::{Value, json};
use std::cell::{Cell, RefCell};
use std::{collections::HashMap, rc::Rc, time::Duration};

const AUTHENTICATIONS: &str = "/nausf-auth/v1/ue-authentications";
/// Longer than an AMF retransmits a challenge.
const LIFETIME: Duration = Duration::from_secs(40);

/// Digits as NAS packs them, the low half of each octet first, up to the filler.
fn unpack(octets: &[u8]) -> String {
    octets.iter().flat_map(|octet| [octet & 15, octet >> 4]).map_while(|d| char::from_digit(d.into(), 10)).collect()
}

fn pack(digits: &str) -> Option<Vec<u8>> {
    let digits = digits.chars().map(|c| c.to_digit(10).map(|d| d as u8)).collect::<Option<Vec<_>>>()?;
    Some(digits.chunks(2).map(|pair| pair.get(1).unwrap_or(&15) << 4 | pair[0]).collect())
}

/// The text form of TS 23.003 28.7.3.
fn suci_text(suci: &Suci) -> Option<String> {
    let [_, _, _, _, a, b, scheme, key, ref output @ ..] = suci.0[..] else { return None };
    let routing = Some(unpack(&[a, b])).filter(|digits| !digits.is_empty()).unwrap_or("0".into());
    let (key, output) = if scheme & 15 == 0 { (0, unpack(output)) } else { (key, hex(output)) };
    Some(format!("suci-0-{}-{routing}-{:x}-{key}-{output}", suci.home()?, scheme & 15))
}

fn parse_suci(text: &str) -> Option<Suci> {
    let ["suci", "0", mcc, mnc, routing, scheme, key, output] = text.split('-').collect::<Vec<_>>()[..] else {
        return None;
    };
    let (home, scheme) = (format!("{mcc}-{mnc}").parse::<Plmn>().ok()?, u8::from_str_radix(scheme, 16).ok()?);
    let octet = |pair: &[u8]| u8::from_str_radix(str::from_utf8(pair).ok()?, 16).ok();
    let output =
        if scheme == 0 { pack(output)? } else { output.as_bytes().chunks(2).map(octet).collect::<Option<_>>()? };
    let mut routing = pack(routing)?;
    routing.resize(2, 0xff);
    Some(Suci([&[1][..], &home.to_nas(), &routing, &[scheme, key.parse().ok()?], &output].concat()))
}

wire! {
    Claim,
        |claim| match claim {
            Self::Suci(suci) => json!(suci_text(suci)),
            Self::Imsi(imsi) => imsi.put(),
        },
        |value| Imsi::get(value).map(Self::Imsi).or_else(|| parse_suci(value.as_str()?).map(Self::Suci))?;
    Resync,
        |resync| json!({ "rand": hex(&resync.rand), "auts": hex(&resync.auts) }),
        |value| Self { rand: Secret::get(&value["rand"])?.0, auts: Secret::get(&value["auts"])?.0 };
}

impl From<Refusal> for Problem {
    fn from(refusal: Refusal) -> Self {
        let (status, cause) = match refusal {
            Refusal::Unknown(_) => (404, "USER_NOT_FOUND"),
            Refusal::Suci(SuciError::UnknownKey { .. }) => (403, "INVALID_HN_PUBLIC_KEY_IDENTIFIER"),
            Refusal::Suci(_) => (403, "INVALID_SCHEME_OUTPUT"),
            Refusal::WrongKey(_) => (403, "AUTHENTICATION_REJECTED"),
            Refusal::Unavailable(_) => (503, "SYSTEM_FAILURE"),
        };
        Self::new(status, cause, refusal)
    }
}

impl From<Problem> for Refusal {
    fn from(problem: Problem) -> Self {
        // The home network need not say who it was; ours does, in its words.
        let imsi = problem.detail.split(' ').find_map(|word| word.parse().ok());
        match problem.cause.as_str() {
            "USER_NOT_FOUND" => Self::Unknown(imsi.into()),
            "AUTHENTICATION_REJECTED" => Self::WrongKey(imsi.into()),
            "INVALID_HN_PUBLIC_KEY_IDENTIFIER" | "INVALID_SCHEME_OUTPUT" | "UNSUPPORTED_PROTECTION_SCHEME" => {
                SuciError::Invalid(problem.to_string()).into()
            }
            _ => Self::Unavailable(format!("the AUSF or the UDM fails: {problem}")),
        }
    }
}

fn claim_text(claim: &Claim) -> Result<String, Refusal> {
    String::get(&claim.put()).ok_or_else(|| SuciError::Invalid("it does not hold an IMSI".into()).into())
}

/// What both operations are asked with, if it is for this network or a partner.
fn read_request(bus: &Bus, body: &Value) -> Result<(Plmn, Option<Resync>), Problem> {
    let (name, partners) =
        (member::<String>(body, "/servingNetworkName")?, bus.config.partners.iter().map(|of| of.plmn));
    let serving = std::iter::once(bus.config.plmn).chain(partners).find(|plmn| plmn.serving_network_name() == name);
    let unknown =
        || Problem::new(403, "SERVING_NETWORK_NOT_AUTHORIZED", "the serving network is not `plmn` or a partner");
    Ok((serving.ok_or_else(unknown)?, member(body, "/resynchronizationInfo")?))
}

#[async_trait(?Send)]
impl AuthenticationData for super::RemoteUdm {
    async fn generate(&self, claim: &Claim, serving: Plmn, resync: Option<Resync>) -> Result<(Imsi, Vector), Refusal> {
        let body = json!({
            "servingNetworkName": serving.serving_network_name(),
            "resynchronizationInfo": resync.put(),
            "ausfInstanceId": self.0.config.instance_id(Role::Ausf),
        });
        let path = format!("/nudm-ueau/v1/{}/security-information/generate-auth-data", claim_text(claim)?);
        let answer = self.0.ask(Role::Udm, Request::post(path, body)).await?.body.json;
        let imsi = if let Claim::Imsi(imsi) = claim { *imsi } else { member(&answer, "/supi")? };
        let part = |name| member::<Secret<16>>(&answer, &format!("/authenticationVector/{name}"));
        let kausf = member(&answer, "/authenticationVector/kausf")?;
        Ok((imsi, Vector { rand: part("rand")?.0, autn: part("autn")?.0, expected: part("xresStar")?, kausf }))
    }
}

pub(super) async fn answer_udm(
    bus: &Bus,
    udm: &dyn AuthenticationData,
    request: &Request,
) -> Result<Response, Problem> {
    let (&Method::POST, [_, "v1", who, "security-information", "generate-auth-data"]) =
        (&request.method, &request.segments()[..])
    else {
        return Err(no_route());
    };
    let (serving, resync) = read_request(bus, &request.body.json)?;
    let (imsi, Vector { rand, autn, expected, kausf }) = udm.generate(&segment(who)?, serving, resync).await?;
    let vector = json!({ "avType": "5G_HE_AKA", "rand": hex(&rand), "autn": hex(&autn), "xresStar": expected.put(), "kausf": kausf.put() });
    Ok(Response::new(200, json!({ "authType": "5G_AKA", "supi": imsi.put(), "authenticationVector": vector })))
}

/// An AUSF in another process.
pub(crate) struct RemoteAusf {
    pub(super) bus: Rc<Bus>,
    /// The AMF's bound on connections bounds them.
    open: Rc<RefCell<HashMap<u64, Open>>>,
    serial: Cell<u64>,
}

/// A challenge that awaits its answer.
struct Open {
    /// Where it is confirmed, and in which other network that is.
    uri: String,
    home: Option<Plmn>,
    _expiry: crate::runtime::Timer,
}

impl Claim {
    /// The home network of a visitor.
    pub(super) fn home(&self, config: &Config) -> Option<Plmn> {
        match self {
            Self::Suci(suci) => config.partner(suci.home()?),
            Self::Imsi(imsi) => config.home_of(*imsi),
        }
        .map(|partner| partner.plmn)
    }
}

impl RemoteAusf {
    pub(crate) fn new(bus: Rc<Bus>) -> Self {
        Self { bus, open: Rc::default(), serial: Cell::new(0) }
    }
}

#[async_trait(?Send)]
impl Authentication for RemoteAusf {
    async fn challenge(&self, claim: &Claim, serving: Plmn, resync: Option<Resync>) -> Result<Challenge, Refusal> {
        let name = serving.serving_network_name();
        let body = json!({ "supiOrSuci": claim_text(claim)?, "servingNetworkName": name, "resynchronizationInfo": resync.put() });
        let home = claim.home(&self.bus.config);
        let answer = self.bus.ask_in(home, Role::Ausf, Request::post(AUTHENTICATIONS, body)).await?.body.json;
        let part = |name| member::<Secret<16>>(&answer, &format!("/5gAuthData/{name}"));
        let (rand, autn, expected_hash) = (part("rand")?.0, part("autn")?.0, part("hxresStar")?);
        let Uri(uri) = member(&answer, "/_links/5g-aka/href")?;
        let (id, table) = (self.serial.replace(self.serial.get() + 1), Rc::downgrade(&self.open));
        let _expiry =
            self.bus.runtime.after(LIFETIME, move || drop(table.upgrade().map(|open| open.borrow_mut().remove(&id))));
        self.open.borrow_mut().insert(id, Open { uri, home, _expiry });
        Ok(Challenge { id, rand, autn, expected_hash, hint: None })
    }

    async fn confirm(&self, id: u64, response: Option<[u8; 16]>) -> Result<(Imsi, Secret<32>), Refusal> {
        let open = self.open.borrow_mut().remove(&id);
        let Open { uri, home, .. } = open.ok_or_else(|| Refusal::Unavailable("the challenge has expired".into()))?;
        // Here null is a value: the UE has not given the right answer.
        let body = Body { json: json!({ "resStar": response.map(Secret).put() }), parts: Vec::new() };
        let answer = self.bus.call(Request::new(Method::PUT, uri, body)).await?.body.json;
        if answer["authResult"] != "AUTHENTICATION_SUCCESS" || response.is_none() {
            return Err(Refusal::WrongKey(Imsi::get(&answer["supi"]).into()));
        }
        let imsi = member(&answer, "/supi")?;
        if Claim::Imsi(imsi).home(&self.bus.config) != home {
            return Err(Refusal::Unavailable(format!("an AUSF vouches for {imsi}, which belongs to another network")));
        }
        Ok((imsi, member(&answer, "/kseaf")?))
    }
}

pub(super) async fn answer_ausf(bus: &Bus, ausf: &dyn Authentication, request: &Request) -> Result<Response, Problem> {
    let body = &request.body.json;
    match (&request.method, &request.segments()[1..]) {
        (&Method::POST, ["v1", "ue-authentications"]) => {
            let (serving, resync) = read_request(bus, body)?;
            let Challenge { id, rand, autn, expected_hash, .. } =
                ausf.challenge(&member(body, "/supiOrSuci")?, serving, resync).await?;
            let uri = format!("{}{AUTHENTICATIONS}/{id}", bus.root);
            let context = json!({
                "authType": "5G_AKA",
                "5gAuthData": { "rand": hex(&rand), "autn": hex(&autn), "hxresStar": expected_hash.put() },
                "_links": { "5g-aka": { "href": format!("{uri}/5g-aka-confirmation") } },
            });
            Ok(Response::created(uri, context))
        }
        (&Method::PUT, ["v1", "ue-authentications", id, "5g-aka-confirmation"]) => {
            let response = member::<Option<Secret<16>>>(body, "/resStar")?.map(|response| response.0);
            let outcome = match ausf.confirm(id.parse().map_err(|_| no_route())?, response).await {
                Ok((imsi, kseaf)) => {
                    json!({ "authResult": "AUTHENTICATION_SUCCESS", "supi": imsi.put(), "kseaf": kseaf.put() })
                }
                Err(Refusal::WrongKey(_)) => json!({ "authResult": "AUTHENTICATION_FAILURE" }),
                Err(_) => return Err(super::wire::no_context()),
            };
            Ok(Response::new(200, outcome))
        }
        _ => Err(no_route()),
    }
}
