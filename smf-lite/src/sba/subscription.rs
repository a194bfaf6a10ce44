//! Nudm_SubscriberDataManagement and Nudm_UEContextManagement (TS 29.503), both ends.

use super::Bus;
use super::steering::Steering;
use super::wire::{
    ACCESS, Bytes, Date, NfId, Tac, Uri, Wire, list, member, no_route, parameter, query, segment, table_full,
};
use crate::config::Role;
use crate::services::{AccessData, Refusal, SessionData, SteeringProtection, SubscriberData, SubscriberObserver};
use crate::udm::Udm;
use async_trait::async_trait;
use ids5g::{Dnn, Imsi, Plmn, Snssai};
use sbi::{Method, Problem, Request, Response};
use serde_json::{Map, Value, json};
use std::{cell::RefCell, collections::HashMap, net::IpAddr, rc::Rc};

/// The most functions that follow one subscriber's data; a further one displaces the oldest.
const MAX_WATCHERS: usize = 8;
const MAX_SUBSCRIBERS: usize = 1 << 24;
const WILDCARD: &str = "*";

/// A UDM in another process.
pub(crate) struct RemoteUdm(pub(crate) Rc<Bus>);

impl RemoteUdm {
    /// Subscribes first, so that no change falls between the two requests.
    async fn get(&self, imsi: Imsi, data: &str, role: Role) -> Result<Value, Problem> {
        let (bus, path) = (&self.0, format!("/nudm-sdm/v2/imsi-{imsi}"));
        let subscription = json!({
            "nfInstanceId": bus.config.instance_id(role),
            "callbackReference": format!("{}/nudm-callback/v1/imsi-{imsi}/{data}", bus.root),
            "monitoredResourceUris": [format!("{path}/{data}")],
        });
        bus.ask_home(imsi, Role::Udm, Request::post(format!("{path}/sdm-subscriptions"), subscription)).await?;
        self.read(imsi, data).await
    }

    async fn read(&self, imsi: Imsi, data: &str) -> Result<Value, Problem> {
        let serving = self.0.config.home_of(imsi).map(|_| ("plmn-id", query(self.0.config.plmn.put())));
        let request = Request::get(&format!("/nudm-sdm/v2/imsi-{imsi}/{data}"), serving.as_slice());
        Ok(self.0.ask_home(imsi, Role::Udm, request).await?.body.json)
    }

    /// The DNNs for which a visitor's home network allows local breakout.
    async fn local_dnns(&self, imsi: Imsi) -> Result<Vec<Dnn>, Problem> {
        let data = self.read(imsi, "smf-select-data").await?;
        let slices = data["subscribedSnssaiInfos"].as_object().into_iter().flat_map(Map::values);
        let dnns = slices.filter_map(|slice| slice["dnnInfos"].as_array()).flatten();
        Ok(dnns.filter(|of| of["lboRoamingAllowed"] == true).filter_map(|of| Wire::get(&of["dnn"])).take(256).collect())
    }
}

fn read_tacs(data: &Value, pointer: &str) -> Result<Vec<u32>, Problem> {
    let areas =
        list::<Value>(data, pointer)?.iter().map(|area| list::<Tac>(area, "/tacs")).collect::<Result<Vec<_>, _>>()?;
    Ok(areas.concat().into_iter().map(|tac| tac.0).take(16).collect())
}

#[async_trait(?Send)]
impl SubscriberData for RemoteUdm {
    async fn access_data(&self, imsi: Imsi) -> Result<AccessData, Refusal> {
        let data = self.get(imsi, "am-data", Role::Amf).await?;
        let mut slices: Vec<Snssai> =
            [list(&data, "/nssai/defaultSingleNssais")?, list(&data, "/nssai/singleNssais")?].concat();
        slices.truncate(16);
        // A visitor's subscription names the slices of its home network.
        let (config, home) = (&self.0.config, self.0.config.home_of(imsi).map(|home| home.plmn));
        if let Some(home) = home {
            slices = slices.into_iter().filter_map(|slice| config.serving_slice(home, slice)).collect();
        }
        let is_allowed_list = data["serviceAreaRestriction"]["restrictionType"] == "ALLOWED_AREAS";
        Ok(AccessData {
            slices,
            default_dnn: Wire::get(&data["subscribedDnnList"][0]),
            ambr: member(&data, "/subscribedUeAmbr")?,
            forbidden_tacs: read_tacs(&data, "/forbiddenAreas")?,
            allowed_tacs: if is_allowed_list { read_tacs(&data, "/serviceAreaRestriction/areas")? } else { Vec::new() },
            key_tag: data["keyTag"].as_u64().unwrap_or(0),
            local_dnns: if home.is_some() { self.local_dnns(imsi).await? } else { Vec::new() },
            steering: member::<Option<Bytes>>(&data, "/sorInfo/sorTransparentContainer")?.map(|bytes| bytes.0),
        })
    }

    async fn session_data(&self, imsi: Imsi) -> Result<SessionData, Refusal> {
        let slices: Vec<Value> = member(&self.get(imsi, "sm-data", Role::Smf).await?, "")?;
        let mut networks: Vec<_> =
            slices.iter().filter_map(|of| of["dnnConfigurations"].as_object()).flatten().collect();
        networks.sort_by_key(|(_, network)| network["defaultDnnIndicator"] != true);
        let Some((_, first)) = networks.first() else {
            return Err(Refusal::Unavailable(format!("the UDM has no DNN for {imsi}")));
        };
        let named = networks.iter().filter(|_| networks.iter().all(|(name, _)| *name != WILDCARD));
        // A visitor's own address is not routed to this network.
        let is_visitor = self.0.config.home_of(imsi).is_some();
        let addresses = if is_visitor { Vec::new() } else { list::<Value>(first, "/staticIpAddress")? };
        let address = |kind: &str| addresses.iter().find_map(|address| address[kind].as_str());
        Ok(SessionData {
            dnns: named.filter_map(|(name, _)| name.parse().ok()).collect(),
            ambr: member(first, "/sessionAmbr")?,
            ipv4: address("ipv4Addr").and_then(|text| text.parse().ok()),
            ipv6: address("ipv6Prefix").and_then(|text| text.parse().ok()),
        })
    }

    /// Nudm has no such question. The owner takes its address back when it asks for a session.
    async fn is_static(&self, _: IpAddr) -> bool {
        false
    }

    async fn acknowledge(&self, imsi: Imsi, container: Vec<u8>) {
        let time = Date(self.0.runtime.date().as_secs());
        let body = json!({ "sorTransparentContainer": Bytes(container).put(), "provisioningTime": time.put() });
        let request = Request::new(Method::PUT, format!("/nudm-sdm/v2/imsi-{imsi}/am-data/sor-ack"), body);
        if let Err(problem) = self.0.ask_home(imsi, Role::Udm, request).await {
            tracing::warn!("the home network of UE {imsi} does not take its acknowledgement: {problem}");
        }
    }
}

/// Who is to be told about one subscriber.
#[derive(Default)]
struct Interested {
    /// The serving AMF's instance ID and its callback.
    amf: Option<(String, String)>,
    /// Instance IDs, each with its callback and what it follows.
    watchers: Vec<(String, String, String)>,
}

/// The UDM's end.
pub(crate) struct UdmServer {
    bus: Rc<Bus>,
    udm: Rc<Udm>,
    steering: Steering,
    interested: RefCell<HashMap<Imsi, Interested>>,
}

fn areas(tacs: &[u32]) -> Option<Value> {
    (!tacs.is_empty()).then(|| json!([{ "tacs": tacs.iter().map(|tac| Tac(*tac).put()).collect::<Value>() }]))
}

impl UdmServer {
    pub(super) fn new(bus: Rc<Bus>, udm: Rc<Udm>, ausf: Rc<dyn SteeringProtection>) -> Self {
        Self { steering: Steering::new(bus.clone(), ausf), bus, udm, interested: RefCell::default() }
    }

    fn nssai(&self, slices: &[Snssai]) -> Value {
        let (mut defaults, mut others): (Vec<Snssai>, Vec<_>) =
            slices.iter().partition(|slice| self.bus.config.slice(**slice).default);
        // The list of defaults must not be empty.
        if defaults.is_empty() && !others.is_empty() {
            defaults.push(others.remove(0));
        }
        json!({ "defaultSingleNssais": defaults.put(), "singleNssais": others.put() })
    }

    async fn session_data(&self, imsi: Imsi, slices: &[Snssai]) -> Result<Value, Refusal> {
        let SessionData { dnns, ambr, ipv4, ipv6 } = self.udm.session_data(imsi).await?;
        let addresses =
            ipv4.map(|ip| json!({ "ipv4Addr": ip })).into_iter().chain(ipv6.map(|net| json!({ "ipv6Prefix": net })));
        let mut network = json!({
            "pduSessionTypes": { "defaultSessionType": "IPV4", "allowedSessionTypes": ["IPV6", "IPV4V6", "ETHERNET"] },
            "sscModes": { "defaultSscMode": "SSC_MODE_1", "allowedSscModes": ["SSC_MODE_2", "SSC_MODE_3"] },
            "sessionAmbr": ambr.put(),
            "staticIpAddress": addresses.collect::<Value>(),
        });
        let mut networks = Map::new();
        for (index, name) in dnns.iter().map(|dnn| dnn.as_str()).chain(dnns.is_empty().then_some(WILDCARD)).enumerate()
        {
            network["defaultDnnIndicator"] = (index == 0).into();
            networks.insert(name.into(), network.clone());
        }
        Ok(slices.iter().map(|slice| json!({ "singleNssai": slice.put(), "dnnConfigurations": networks })).collect())
    }

    fn with<T>(&self, imsi: Imsi, change: impl FnOnce(&mut Interested) -> T) -> Result<T, Problem> {
        let mut interested = self.interested.borrow_mut();
        if interested.len() >= MAX_SUBSCRIBERS && !interested.contains_key(&imsi) {
            return Err(table_full());
        }
        Ok(change(interested.entry(imsi).or_default()))
    }

    pub(super) async fn answer(&self, request: &Request) -> Result<Response, Problem> {
        let [service, version, who, ref rest @ ..] = request.segments()[..] else { return Err(no_route()) };
        let (imsi, body) = (segment(who)?, &request.body.json);
        let mut data = self.udm.access_data(imsi).await?;
        let serving = parameter::<Option<Plmn>>(request, "plmn-id")?.filter(|plmn| *plmn != self.bus.config.plmn);
        let unknown = || Problem::new(403, "ROAMING_NOT_ALLOWED", "the serving network is not a partner");
        let abroad = serving.map(|plmn| self.bus.config.partner(plmn).ok_or_else(unknown)).transpose()?;
        if abroad.is_some() {
            // These name tracking areas of this network.
            (data.forbidden_tacs, data.allowed_tacs) = Default::default();
        }
        let here = format!("{}/{service}/{version}/imsi-{imsi}/{}", self.bus.root, rest.join("/"));
        match (&request.method, service, version, rest) {
            (&Method::GET, "nudm-sdm", "v2", ["nssai"]) => Ok(Response::new(200, self.nssai(&data.slices))),
            (&Method::GET, "nudm-sdm", "v2", ["sm-data"]) => {
                Ok(Response::new(200, self.session_data(imsi, &data.slices).await?))
            }
            (&Method::GET, "nudm-sdm", "v2", ["smf-select-data"]) => {
                let dnns = self.udm.session_data(imsi).await?.dnns;
                let local =
                    abroad.iter().flat_map(|of| &of.local_dnns).filter(|dnn| dnns.is_empty() || dnns.contains(dnn));
                let local: Vec<_> = local.map(Dnn::as_str).collect();
                let others = dnns
                    .iter()
                    .map(Dnn::as_str)
                    .chain(dnns.is_empty().then_some(WILDCARD))
                    .filter(|dnn| !local.contains(dnn));
                let info = |dnn| json!({ "dnn": dnn, "lboRoamingAllowed": local.contains(&dnn) });
                let infos = json!({ "dnnInfos": local.iter().copied().chain(others).map(info).collect::<Value>() });
                let slices: Map<_, _> = data.slices.iter().map(|slice| (slice.to_string(), infos.clone())).collect();
                Ok(Response::new(200, json!({ "subscribedSnssaiInfos": slices })))
            }
            (&Method::PUT, "nudm-sdm", "v2", ["am-data", "sor-ack"]) => {
                if self.steering.acknowledged(
                    imsi,
                    &member::<Bytes>(body, "/sorTransparentContainer")?.0,
                    &data.slices,
                )? {
                    self.subscriber_changed(imsi);
                }
                Ok(Response::empty())
            }
            (&Method::GET, "nudm-sdm", "v2", ["am-data"]) => {
                let mut steering = None;
                if abroad.is_some() {
                    self.steering.renew(imsi, self.udm.sequence(imsi)?);
                    steering = self.steering.offer(imsi, &data.slices).await;
                }
                let restriction = |areas| json!({ "restrictionType": "ALLOWED_AREAS", "areas": areas });
                let answer = json!({
                    "nssai": self.nssai(&data.slices),
                    "subscribedUeAmbr": data.ambr.put(),
                    "subscribedDnnList": Vec::from_iter(data.default_dnn),
                    "forbiddenAreas": areas(&data.forbidden_tacs),
                    "serviceAreaRestriction": areas(&data.allowed_tacs).map(restriction),
                    "keyTag": data.key_tag,
                    "sorInfo": steering,
                });
                Ok(Response::new(200, answer))
            }
            (&Method::POST, "nudm-sdm", "v2", ["sdm-subscriptions"]) => {
                let (NfId(id), Uri(callback)) = (member(body, "/nfInstanceId")?, member(body, "/callbackReference")?);
                let resource = member::<String>(body, "/monitoredResourceUris/0")?.chars().take(512).collect();
                self.with(imsi, |Interested { watchers, .. }| {
                    watchers.retain(|(other, ..)| *other != id);
                    watchers.insert(0, (id.clone(), callback, resource));
                    watchers.truncate(MAX_WATCHERS);
                })?;
                Ok(Response::created(format!("{here}/{id}"), body.clone()))
            }
            (&Method::DELETE, "nudm-sdm", "v2", ["sdm-subscriptions", id]) => {
                self.with(imsi, |of| of.watchers.retain(|(other, ..)| other != id)).map(|()| Response::empty())
            }
            (&Method::PUT, "nudm-uecm", "v1", ["registrations", "amf-3gpp-access"]) => {
                let (NfId(id), Uri(callback)) = (member(body, "/amfInstanceId")?, member(body, "/deregCallbackUri")?);
                let Some((before, callback)) = self.with(imsi, |of| of.amf.replace((id.clone(), callback)))? else {
                    return Ok(Response::created(here, body.clone()));
                };
                if before != id {
                    let initial = body["initialRegistrationInd"] == true;
                    let reason = if initial { "UE_INITIAL_REGISTRATION" } else { "UE_REGISTRATION_AREA_CHANGE" };
                    self.tell(callback, json!({ "deregReason": reason, "accessType": ACCESS }));
                }
                Ok(Response::new(200, body.clone()))
            }
            _ => Err(no_route()),
        }
    }

    fn tell(&self, callback: String, body: Value) {
        let bus = self.bus.clone();
        self.bus.runtime.spawn(async move {
            if let Err(problem) = bus.call(Request::post(callback, body)).await {
                tracing::warn!("a notification of the UDM is lost: {problem}");
            }
        });
    }
}

impl SubscriberObserver for UdmServer {
    fn subscriber_changed(&self, imsi: Imsi) {
        for (id, callback, resource) in self.interested.borrow().get(&imsi).iter().flat_map(|of| &of.watchers) {
            let item = json!({ "resourceId": resource, "changes": [{ "op": "REPLACE", "path": "" }] });
            self.tell(callback.clone(), json!({ "subscriptionId": id, "notifyItems": [item] }));
        }
    }
}
