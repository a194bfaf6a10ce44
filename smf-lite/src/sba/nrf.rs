//! The NRF: Nnrf_NFManagement and Nnrf_NFDiscovery (TS 29.510).

use super::Bus;
use super::bus::{REQUESTER_PLMNS, TARGET_PLMNS};
use super::wire::{NfId, Tac, Uri, Wire, member, no_route, number, parameter, segment, table_full};
use crate::runtime::Timer;
use ids5g::{Guami, Plmn, Snssai, Tai};
use sbi::{Body, Method, Problem, Request, Response};
use serde_json::{Value, json};
use std::{cell::RefCell, collections::BTreeMap, rc::Rc};

const MAX_PROFILES: usize = 1024;
const MAX_PROFILE: usize = 256 << 10;
/// How many heartbeat periods a function may stay silent.
const MISSED_HEARTBEATS: u32 = 3;

pub(super) struct Nrf {
    bus: Rc<Bus>,
    profiles: Rc<RefCell<BTreeMap<String, (Value, Timer)>>>,
}

fn items(value: &Value) -> impl Iterator<Item = &Value> {
    value.as_array().into_iter().flatten()
}

/// A profile that leaves a list out stands for everything (TS 29.510 6.1.6.2.2).
fn covers(list: &Value, fits: impl FnMut(&Value) -> bool) -> bool {
    list.is_null() || items(list).any(fits)
}

/// The conditions of a search.
struct Search {
    kind: String,
    plmns: Option<Vec<Plmn>>,
    instance: Option<NfId>,
    slices: Option<Vec<Snssai>>,
    dnn: Option<String>,
    tai: Option<Tai>,
    guami: Option<Guami>,
    set: Option<String>,
    region: Option<String>,
}

impl Search {
    fn read(request: &Request) -> Result<Self, Problem> {
        parameter::<String>(request, "requester-nf-type")?;
        Ok(Self {
            kind: parameter(request, "target-nf-type")?,
            plmns: parameter(request, TARGET_PLMNS)?,
            instance: parameter(request, "target-nf-instance-id")?,
            slices: parameter(request, "snssais")?,
            dnn: parameter(request, "dnn")?,
            tai: parameter(request, "tai")?,
            guami: parameter(request, "guami")?,
            set: parameter(request, "amf-set-id")?,
            region: parameter(request, "amf-region-id")?,
        })
    }

    fn finds(&self, id: &str, profile: &Value) -> bool {
        let info = &profile[format!("{}Info", self.kind.to_lowercase())];
        let is_wanted = |slice: &Value| {
            self.slices.as_ref().is_none_or(|wanted| Snssai::get(slice).is_some_and(|slice| wanted.contains(&slice)))
        };
        let same = |wanted: &Option<String>, value: &Value| {
            wanted.as_ref().is_none_or(|wanted| value.as_str().is_some_and(|text| text.eq_ignore_ascii_case(wanted)))
        };
        let has_dnn =
            |item: &Value| items(&item["dnnSmfInfoList"]).any(|of| of["dnn"] == "*" || same(&self.dnn, &of["dnn"]));
        let has_area = |tai: Tai| {
            let spans = |range: &Value| {
                let ends = Tac::get(&range["start"]).zip(number(&range["end"], 24));
                ends.is_some_and(|(start, end)| start.0 <= tai.tac && u64::from(tai.tac) <= end)
            };
            let in_range =
                |of: &Value| Wire::get(&of["plmnId"]) == Some(tai.plmn) && items(&of["tacRangeList"]).any(spans);
            items(&info["taiRangeList"]).any(in_range)
                || items(&info["taiList"]).any(|listed| Tai::get(listed) == Some(tai))
                || info["taiRangeList"].is_null() && info["taiList"].is_null()
        };
        profile["nfType"] == self.kind
            && profile["nfStatus"] == "REGISTERED"
            && self.plmns.as_ref().is_none_or(|wanted| {
                covers(&profile["plmnList"], |of| Plmn::get(of).is_some_and(|of| wanted.contains(&of)))
            })
            && self.instance.as_ref().is_none_or(|wanted| wanted.0 == id)
            && covers(&profile["sNssais"], is_wanted)
            && covers(&info["sNssaiSmfInfoList"], |item| is_wanted(&item["sNssai"]) && has_dnn(item))
            && self.tai.is_none_or(has_area)
            && self.guami.is_none_or(|guami| items(&info["guamiList"]).any(|listed| Guami::get(listed) == Some(guami)))
            && same(&self.set, &info["amfSetId"])
            && same(&self.region, &info["amfRegionId"])
    }
}

impl Nrf {
    pub(super) fn new(bus: Rc<Bus>) -> Self {
        Self { bus, profiles: Rc::default() }
    }

    /// The NRF that answers a search in this one's place: a partner's (TS 23.502 4.17.5), or a slice's for a partner.
    fn delegate(&self, request: &Request) -> Result<Option<String>, Problem> {
        let config = &self.bus.config;
        let foreign = |name| {
            let plmns = parameter::<Option<Vec<Plmn>>>(request, name)?.unwrap_or_default();
            Ok::<_, Problem>(plmns.first().copied().filter(|_| !plmns.contains(&config.plmn)))
        };
        let unknown =
            |plmn| Problem::new(403, "PLMN_NOT_ALLOWED", format!("{} does not roam with {plmn} that way", config.plmn));
        let nrf = match (foreign(TARGET_PLMNS)?, foreign(REQUESTER_PLMNS)?) {
            (None, None) => None,
            (Some(target), None) => {
                let known =
                    config.partner(target).and_then(|partner| partner.nrf.clone()).ok_or_else(|| unknown(target))?;
                parameter::<Option<Uri>>(request, "hnrf-uri")?.and_then(|uri| sbi::api_root(&uri.0)).or(Some(known))
            }
            (None, Some(requester)) if config.partner(requester).is_some() => {
                let slices = parameter::<Option<Vec<Snssai>>>(request, "snssais")?.unwrap_or_default();
                slices.first().and_then(|slice| config.slice(*slice).nrf.clone())
            }
            (_, Some(requester)) => return Err(unknown(requester)),
        };
        Ok(nrf.filter(|root| *root != self.bus.root))
    }

    pub(super) async fn answer(&self, request: &Request) -> Result<Response, Problem> {
        if request.method == Method::GET
            && request.segments() == ["nnrf-disc", "v1", "nf-instances"]
            && let Some(root) = self.delegate(request)?
        {
            return self
                .bus
                .exchange(Request { uri: root + &request.uri, ..request.clone() }, self.bus.timeout())
                .await;
        }
        let unknown = || Problem::new(404, "RESOURCE_NOT_FOUND", "no such NF instance is registered");
        let profile = |id: &str| self.profiles.borrow().get(id).map(|(profile, _)| profile.clone()).ok_or_else(unknown);
        match (&request.method, &request.segments()[..]) {
            (&Method::GET, ["nnrf-disc", "v1", "nf-instances"]) => {
                let (search, profiles) = (Search::read(request)?, self.profiles.borrow());
                let mut found: Vec<_> = profiles
                    .iter()
                    .filter(|(id, (profile, _))| search.finds(id, profile))
                    .map(|(_, of)| of.0.clone())
                    .collect();
                found
                    .iter_mut()
                    .filter_map(Value::as_object_mut)
                    .for_each(|profile| drop(profile.remove("heartBeatTimer")));
                found.sort_by_key(|profile| profile["priority"].as_u64().unwrap_or(0));
                // The list is mandatory even when it is empty.
                let json = json!({ "validityPeriod": self.bus.settings.heartbeat_seconds, "nfInstances": found });
                Ok(Response::new(200, Body { json, parts: Vec::new() }))
            }
            (method, ["nnrf-nfm", "v1", "nf-instances", id]) => {
                let NfId(id) = segment(id)?;
                match *method {
                    Method::GET => Ok(Response::new(200, profile(&id)?)),
                    Method::PUT => self.store(&id, request.body.json.clone()),
                    Method::PATCH => {
                        let patched = patch(profile(&id)?, member(&request.body.json, "")?)?;
                        self.store(&id, patched).map(|_| Response::empty())
                    }
                    Method::DELETE => {
                        self.profiles.borrow_mut().remove(&id).map(|_| Response::empty()).ok_or_else(unknown)
                    }
                    _ => Err(no_route()),
                }
            }
            _ => Err(no_route()),
        }
    }

    fn store(&self, id: &str, mut profile: Value) -> Result<Response, Problem> {
        let kind = crate::text::printable(&member::<String>(&profile, "/nfType")?);
        member::<String>(&profile, "/nfStatus")?;
        if member::<NfId>(&profile, "/nfInstanceId")?.0 != id {
            return Err(Problem::invalid("MANDATORY_IE_INCORRECT", "/nfInstanceId"));
        }
        if profile.to_string().len() > MAX_PROFILE {
            return Err(Problem::new(413, "PAYLOAD_TOO_LARGE", format!("a profile has at most {MAX_PROFILE} octets")));
        }
        let mut profiles = self.profiles.borrow_mut();
        if profiles.len() >= MAX_PROFILES && !profiles.contains_key(id) {
            return Err(table_full());
        }
        profile["heartBeatTimer"] = self.bus.settings.heartbeat_seconds.into();
        let (table, key, name) = (Rc::downgrade(&self.profiles), id.to_owned(), format!("{kind:.20} {id}"));
        let shown = name.clone();
        let expiry = self.bus.runtime.after(self.bus.heartbeat() * MISSED_HEARTBEATS, move || {
            tracing::warn!("{shown} has missed its heartbeats and is forgotten");
            table.upgrade().map(|table| table.borrow_mut().remove(&key));
        });
        if profiles.insert(id.into(), (profile.clone(), expiry)).is_some() {
            return Ok(Response::new(200, profile));
        }
        tracing::info!("{name} has registered");
        Ok(Response::created(format!("{}/nnrf-nfm/v1/nf-instances/{id}", self.bus.root), profile))
    }
}

/// Applies `add`, `replace` and `remove` of RFC 6902, all of them or none.
pub(super) fn patch(mut document: Value, operations: Vec<Value>) -> Result<Value, Problem> {
    // Each operation could nest the document more deeply, and copying it is recursive.
    const MAX_DEPTH: usize = 8;
    for (index, operation) in operations.into_iter().enumerate() {
        let mut apply = || {
            let path = operation["path"].as_str().filter(|path| path.matches('/').count() <= MAX_DEPTH)?;
            let (parent, last) = path.rsplit_once('/')?;
            let (name, value) = (last.replace("~1", "/").replace("~0", "~"), operation.get("value").cloned());
            match (operation["op"].as_str()?, document.pointer_mut(parent)?) {
                ("add" | "replace", Value::Object(members)) => drop(members.insert(name, value?)),
                ("remove", Value::Object(members)) => drop(members.remove(&name)?),
                (op, Value::Array(items)) => match (op, if name == "-" { items.len() } else { name.parse().ok()? }) {
                    ("add", at) if at <= items.len() => items.insert(at, value?),
                    ("replace", at) => *items.get_mut(at)? = value?,
                    ("remove", at) if at < items.len() => drop(items.remove(at)),
                    _ => return None,
                },
                _ => return None,
            }
            Some(())
        };
        apply().ok_or_else(|| Problem::invalid("MANDATORY_IE_INCORRECT", &format!("/{index}")))?;
    }
    Ok(document)
}
