//! Nnssf_NSSelection (TS 29.531 5.2), both ends.

use super::client::Client;
use super::nnssf_nssaiavailability::Availability;
use crate::config::{Role, WhenDown};
use crate::nssf::Nssf;
use crate::services::json::{ACCESS, NfId, Uri, Wire, column, list, member, parameter, query, wire};
use crate::services::{AmfChoice, HomeRoute, Selection, SliceQuery, SliceSelection, Subscribed};
use async_trait::async_trait;
use ids5g::{Dnn, Plmn, Snssai, Tai};
use nas::RejectedSlice;
use sbi::{Problem, Request, Response};
use serde_json::{Value, json};
use std::rc::Rc;

const PATH: &str = "/nnssf-nsselection/v2/network-slice-information";
const FOR_REGISTRATION: &str = "slice-info-request-for-registration";
const FOR_UPDATE: &str = "slice-info-request-for-ue-cu";
const HOME_ROUTED: &str = "HOME_ROUTED_ROAMING";
const FOR_SESSION: &str = "slice-info-request-for-pdu-session";

wire! {
    Subscribed,
        |of| json!({ "subscribedSnssai": of.slice.put(), "defaultIndication": of.default, "subscribedNsSrgList": of.groups }),
        |value| Self {
            slice: Wire::get(&value["subscribedSnssai"])?,
            default: value["defaultIndication"] == true,
            groups: list(value, "/subscribedNsSrgList").ok().filter(|groups| groups.len() <= 16)?,
        };
}

pub(crate) fn rejected(selection: &Selection, here_only: bool) -> Value {
    selection.rejected.iter().filter(|of| of.here_only == here_only).map(|of| of.slice.put()).collect()
}

fn read_selection(answer: &Value) -> Result<Selection, Problem> {
    let mut selection = Selection {
        allowed: column(answer, "/allowedNssaiList/0/allowedSnssaiList", "allowedSnssai")?,
        configured: column(answer, "/configuredNssai", "configuredSnssai")?,
        ..Selection::default()
    };
    for (pointer, here_only) in [("/rejectedNssaiInPlmn", false), ("/rejectedNssaiInTa", true)] {
        selection.rejected.extend(list(answer, pointer)?.into_iter().map(|slice| RejectedSlice { slice, here_only }));
    }

    for group in list::<Value>(answer, "/nsagInfos")?.iter().take(16) {
        selection.nsags.push((member(group, "/nsagIds/0")?, member(group, "/snssaiList")?));
    }

    let candidates: Vec<_> = list::<NfId>(answer, "/candidateAmfList")?.into_iter().map(|id| id.0).collect();
    let set = answer["targetAmfSet"].as_str().and_then(|text| match text.split('-').collect::<Vec<_>>()[..] {
        [_, _, region, set] => Some(AmfChoice::Set {
            region: u8::from_str_radix(region, 16).ok()?,
            set: u16::from_str_radix(set, 16).ok().filter(|set| *set < 1024)?,
        }),
        _ => None,
    });

    selection.target = if candidates.is_empty() { set } else { Some(AmfChoice::Candidates(candidates)) };
    Ok(selection)
}

impl Client {
    async fn ask_nssf(&self, purpose: &str, info: Value, tac: u32, home: Option<Plmn>) -> Result<Response, Problem> {
        let mut parameters = vec![
            ("nf-type", Role::Amf.to_string()),
            ("nf-id", self.config.instance_id(Role::Amf)),
            (purpose, query(info)),
            ("tai", query(Tai { plmn: self.config.plmn, tac }.put())),
        ];
        parameters.extend(home.map(|home| ("home-plmn-id", query(home.put()))));
        self.ask(Role::Nssf, Request::get(PATH, &parameters)).await
    }

    /// The NRF that knows the SMFs of a slice. Without the NSSF's answer, the configuration says.
    pub(crate) async fn nrf_of(&self, slice: Snssai, tac: u32) -> Option<String> {
        let info = json!({ "sNssai": slice.put(), "roamingIndication": "NON_ROAMING" });
        let answer = self.ask_nssf(FOR_SESSION, info, tac, None).await;
        let told = answer.and_then(|response| member::<Uri>(&response.body.json, "/nsiInformation/nrfId"));
        told.ok().and_then(|uri| sbi::api_root(&uri.0)).or(self.config.slice(slice).nrf.clone())
    }

    /// The H-SMF of a session in `slice` (TS 23.502 4.3.2.2.3.3). The two NSSFs name the NRF that knows it, if the
    /// home network has one for partners and it answers. Otherwise the NRFs find that out between them.
    pub(crate) async fn home_smf(
        &self,
        home: &HomeRoute,
        slice: Snssai,
        dnn: &Dnn,
        tac: u32,
    ) -> Result<String, Problem> {
        let mut filter =
            [&self.abroad(home.plmn)[..], &[("snssais", query(vec![home.slice].put())), ("dnn", dnn.to_string())]]
                .concat();
        if self.config.partner(home.plmn).is_some_and(|partner| partner.nssf.is_some()) {
            let info =
                json!({ "sNssai": slice.put(), "roamingIndication": HOME_ROUTED, "homeSnssai": home.slice.put() });
            match self.ask_nssf(FOR_SESSION, info, tac, Some(home.plmn)).await {
                Ok(Response { body, .. }) => {
                    filter.push(("hnrf-uri", member::<Uri>(&body.json, "/nsiInformation/nrfId")?.0));
                    filter.extend(
                        member::<Option<String>>(&body.json, "/nsiInformation/nsiId")?.map(|id| ("nsi-list", id)),
                    );
                }
                Err(problem) if problem.status == 403 => return Err(problem),
                Err(_) => self.runtime.metrics.completed("nssf_fallback"),
            }
        }
        Ok(self.discover(Role::Smf, &filter, None).await?.swap_remove(0).root)
    }

    /// The parameters that find the AMFs of a set.
    pub(crate) fn amf_set(region: u8, set: u16) -> [(&'static str, String); 2] {
        [("amf-region-id", format!("{region:02x}")), ("amf-set-id", format!("{set:03x}"))]
    }
}

/// An NSSF in another process, with this one's own logic as the fallback.
pub(crate) struct RemoteNssf(pub(crate) Rc<Client>, pub(crate) Rc<Nssf>);

#[async_trait(?Send)]
impl SliceSelection for RemoteNssf {
    async fn select(&self, query: &SliceQuery) -> Result<Selection, String> {
        let info = json!({
            "subscribedNssai": query.subscribed.put(),
            "requestedNssai": query.requested.put(),
            "defaultConfiguredSnssaiInd": true,
            "ueSupNssrgInd": query.knows_groups,
            "nsagSupported": query.knows_nsags,
        });

        let answer =
            self.0.ask_nssf(if query.for_update { FOR_UPDATE } else { FOR_REGISTRATION }, info, query.tac, None).await;
        match answer.and_then(|response| read_selection(&response.body.json)) {
            Ok(selection) => Ok(selection),
            Err(problem) if problem.status == 403 => Ok(Selection::default()),
            Err(_) if self.0.config.nssf.when_down == WhenDown::Continue => {
                self.0.runtime.metrics.completed("nssf_fallback");
                Ok(self.1.choose(query))
            }
            Err(problem) => Err(format!("the NSSF is down: {problem}")),
        }
    }
}

/// The NSSF's end.
pub(crate) struct NssfServer {
    pub(crate) client: Rc<Client>,
    pub(crate) nssf: Rc<Nssf>,
    pub(crate) availability: Rc<Availability>,
}

impl NssfServer {
    fn instance_of(&self, slice: Snssai) -> Value {
        let policy = self.client.config.slice(slice);
        let information = |nrf: &str| {
            let [discovery, management] = ["disc", "nfm"].map(|service| format!("{nrf}/nnrf-{service}/v1"));
            json!({ "nrfId": discovery, "nsiId": policy.nsi, "nrfNfMgtUri": management })
        };
        policy.nrf.as_deref().or(self.client.nrf()).map_or(Value::Null, information)
    }

    /// Asks the home network's NSSF about its slice, and passes the answer on.
    async fn select_at_home(&self, home: Plmn, info: &Value) -> Result<Response, Problem> {
        let config = &self.client.config;
        let unknown = || Problem::new(403, "SNSSAI_NOT_SUPPORTED", format!("no NSSF of {home} is known"));
        let root = config.partner(home).and_then(|partner| partner.nssf.as_ref()).ok_or_else(unknown)?;
        let info = json!({ "sNssai": member::<Snssai>(info, "/homeSnssai")?.put(), "roamingIndication": HOME_ROUTED });
        let parameters = [
            ("nf-type", Role::Nssf.to_string()),
            ("nf-id", config.instance_id(Role::Nssf)),
            (FOR_SESSION, query(info)),
        ];
        self.client.call(Request::get(&format!("{root}{PATH}"), &parameters)).await
    }

    pub(crate) async fn answer(&self, request: &Request) -> Result<Response, Problem> {
        let config = &self.client.config;
        parameter::<String>(request, "nf-type")?;
        parameter::<NfId>(request, "nf-id")?;

        let tai: Option<Tai> = parameter(request, "tai")?;
        let home = parameter::<Option<Plmn>>(request, "home-plmn-id")?.filter(|home| *home != config.plmn);
        if let Some(info) = parameter::<Option<Value>>(request, FOR_SESSION)? {
            let slice = member(&info, "/sNssai")?;
            if !config.slices.contains(&slice) || !self.nssf.catalog.is_valid(slice) {
                return Err(Problem::new(403, "SNSSAI_NOT_SUPPORTED", format!("there is no slice {slice}")));
            }
            if let Some(home) = home.filter(|_| info["roamingIndication"] == HOME_ROUTED) {
                return self.select_at_home(home, &info).await;
            }
            return Ok(Response::new(200, json!({ "nsiInformation": self.instance_of(slice) })));
        }

        let for_update = request.parameter(FOR_UPDATE).is_some();
        let info: Value = parameter::<Option<_>>(request, if for_update { FOR_UPDATE } else { FOR_REGISTRATION })?
            .ok_or_else(|| Problem::invalid("MANDATORY_QUERY_PARAM_MISSING", FOR_REGISTRATION))?;

        // A visitor's subscription names the slices of its home network.
        let home_of = |slice: Snssai| config.home_slice(home?, slice);
        let serving = |of: Subscribed| {
            Some(Subscribed { slice: home.map_or(Some(of.slice), |home| config.serving_slice(home, of.slice))?, ..of })
        };
        let subscribed =
            list::<Subscribed>(&info, "/subscribedNssai")?.into_iter().take(16).filter_map(serving).collect();
        let selection = self.nssf.choose(&SliceQuery {
            for_update,
            tac: tai.map_or(0, |tai| tai.tac),
            requested: list(&info, "/requestedNssai")?,
            subscribed,
            available: tai.and_then(|tai| self.availability.slices(tai)).unwrap_or_else(|| config.slices.clone()),
            knows_groups: info["ueSupNssrgInd"] == true || info["suppressNssrgInd"] == true,
            knows_nsags: info["nsagSupported"] == true,
        });

        let allowed = |slice: &Snssai| {
            let instances = Vec::from_iter(Some(self.instance_of(*slice)).filter(Value::is_object));
            json!({ "allowedSnssai": slice.put(), "nsiInformationList": instances, "mappedHomeSnssai": home_of(*slice).put() })
        };
        let allowed: Vec<_> = selection.allowed.iter().map(allowed).collect();
        let configured =
            |slice: &Snssai| json!({ "configuredSnssai": slice.put(), "mappedHomeSnssai": home_of(*slice).put() });
        let nsag = |(id, slices): &(u8, Vec<Snssai>)| json!({ "nsagIds": [id], "snssaiList": slices.put() });
        let mut answer = json!({
            "allowedNssaiList": (!allowed.is_empty()).then(|| json!([{ "allowedSnssaiList": allowed, "accessType": ACCESS }])),
            "configuredNssai": selection.configured.iter().map(configured).collect::<Value>(),
            "rejectedNssaiInPlmn": rejected(&selection, false),
            "rejectedNssaiInTa": rejected(&selection, true),
            "nsagInfos": selection.nsags.iter().map(nsag).collect::<Value>(),
        });
        if let Some(AmfChoice::Set { region, set }) = selection.target {
            let mut found = Vec::new();
            if config.nssf.candidates {
                found = self.client.discover(Role::Amf, &Client::amf_set(region, set), None).await.unwrap_or_default();
                found.retain(|amf| !amf.id.is_empty());
            }
            if found.is_empty() {
                answer["targetAmfSet"] = format!("{}-{region:02x}-{set:03x}", config.plmn).into();
                answer["nrfAmfSet"] = self.client.nrf().map(|nrf| format!("{nrf}/nnrf-disc/v1")).into();
            }
            answer["candidateAmfList"] = found.into_iter().map(|amf| amf.id).collect();
        }
        Ok(Response::new(200, answer))
    }
}
