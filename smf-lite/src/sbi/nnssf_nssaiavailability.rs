//! Nnssf_NSSAIAvailability (TS 29.531 5.3), both ends: which slices each area has, and which are replaced or retired.

use super::client::Client;
use super::nnrf_nfm::RETRY;
use crate::SliceOrder;
use crate::amf::Amf;
use crate::config::Role;
use crate::nssf::catalog::Catalog;
use crate::runtime::Shared;
use crate::services::json::{NfId, Uri, Wire, list, member, no_route, patch, segment, table_full};
use ids5g::{Snssai, Tai};
use sbi::{Method, Problem, Request, Response};
use serde_json::{Value, json};
use std::cell::{Cell, RefCell};
use std::collections::{BTreeMap, HashMap};
use std::rc::{Rc, Weak};

const PATH: &str = "/nnssf-nssaiavailability/v1/nssai-availability";
const DATA: &str = "supportedNssaiAvailabilityData";
const MAX_AMFS: usize = 256;

type Areas = HashMap<Tai, Vec<Snssai>>;

struct Subscriber {
    uri: String,
    wants_replacements: bool,
    wants_areas: bool,
    /// Keeps its notifications in order.
    turn: Shared<()>,
}

pub(crate) struct Availability {
    me: Weak<Self>,
    client: Rc<Client>,
    amf: Rc<Amf>,
    catalog: Rc<Catalog>,

    /// What each AMF has reported, and the same as a table.
    reports: RefCell<HashMap<String, (Value, Areas)>>,
    subscribers: RefCell<BTreeMap<u64, Rc<Subscriber>>>,
    serial: Cell<u64>,
    /// In an AMF: what the NSSF last said of each slice.
    heard: RefCell<BTreeMap<Snssai, SliceOrder>>,
}

impl Availability {
    pub(crate) fn new(client: Rc<Client>, amf: Rc<Amf>, catalog: Rc<Catalog>) -> Rc<Self> {
        Rc::new_cyclic(|me| Self {
            me: me.clone(),
            client,
            amf,
            catalog,
            reports: RefCell::default(),
            subscribers: RefCell::default(),
            serial: Cell::new(0),
            heard: RefCell::default(),
        })
    }

    /// The slices of a tracking area, if some AMF has reported it.
    pub(crate) fn slices(&self, tai: Tai) -> Option<Vec<Snssai>> {
        let reports = self.reports.borrow();
        reports.values().filter_map(|(_, areas)| areas.get(&tai).cloned()).reduce(|a, b| [a, b].concat())
    }

    /// The reported areas, each with those of its slices that the network offers now.
    fn authorized<'a>(&self, reports: impl Iterator<Item = &'a Areas>) -> Vec<Value> {
        let mut merged = Areas::new();
        for (tai, slices) in reports.flatten() {
            merged.entry(*tai).or_default().extend(slices);
        }
        let area = |(tai, reported): (Tai, Vec<Snssai>)| {
            let offered = |slice: &&Snssai| reported.contains(slice) && self.catalog.is_valid(**slice);
            let slices: Vec<_> = self.client.config.slices.iter().filter(offered).map(Wire::put).collect();
            (!slices.is_empty()).then(|| json!({ "tai": tai.put(), "supportedSnssaiList": slices }))
        };
        merged.into_iter().filter_map(area).collect()
    }

    fn all_authorized(&self) -> Vec<Value> {
        self.authorized(self.reports.borrow().values().map(|(_, areas)| areas))
    }

    fn store_report(&self, id: String, report: Value) -> Result<Response, Problem> {
        let mut areas = Areas::new();
        for area in member::<Vec<Value>>(&report, &format!("/{DATA}"))? {
            let mut slices: Vec<Snssai> = member(&area, "/supportedSnssaiList")?;
            slices = self.client.config.slices.iter().copied().filter(|slice| slices.contains(slice)).collect();
            for tai in list(&area, "/taiList")?.into_iter().chain([member(&area, "/tai")?]) {
                areas.insert(tai, slices.clone());
            }
        }

        let authorized = self.authorized([&areas].into_iter());
        let mut reports = self.reports.borrow_mut();
        if reports.len() >= MAX_AMFS && !reports.contains_key(&id) || report.to_string().len() > sbi::MAX_BODY {
            return Err(table_full());
        }

        if reports.insert(id, (report, areas.clone())).is_none_or(|(_, before)| before != areas) {
            self.notify(|_, subscriber| subscriber.wants_areas);
        }

        Ok(match authorized.is_empty() {
            true => Response::empty(),
            false => Response::new(200, json!({ "authorizedNssaiAvailabilityData": authorized })),
        })
    }

    pub(crate) fn answer(&self, request: &Request) -> Result<Response, Problem> {
        let body = &request.body.json;
        let unknown = || Problem::new(404, "RESOURCE_NOT_FOUND", "there is no such report or subscription");
        match (&request.method, &request.segments()[1..]) {
            (&Method::POST, ["v1", "nssai-availability", "subscriptions"]) => self.subscribe(body),
            (&Method::DELETE, ["v1", "nssai-availability", "subscriptions", id]) => {
                let removed = id.parse().ok().and_then(|id| self.subscribers.borrow_mut().remove(&id));
                removed.map(|_| Response::empty()).ok_or_else(unknown)
            }
            (&Method::PUT, ["v1", "nssai-availability", id]) => self.store_report(segment::<NfId>(id)?.0, body.clone()),
            (&Method::PATCH, ["v1", "nssai-availability", id]) => {
                let NfId(id) = segment(id)?;
                let report = self.reports.borrow().get(&id).ok_or_else(unknown)?.0.clone();
                self.store_report(id, patch(report, member(body, "")?)?)
            }
            (&Method::DELETE, ["v1", "nssai-availability", id]) => {
                self.reports.borrow_mut().remove(&segment::<NfId>(id)?.0).ok_or_else(unknown)?;
                self.notify(|_, subscriber| subscriber.wants_areas);
                Ok(Response::empty())
            }
            _ => Err(no_route()),
        }
    }

    /// Subscribing again with the same URI renews, and each time the replacements in force are sent.
    fn subscribe(&self, body: &Value) -> Result<Response, Problem> {
        let Uri(uri) = member(body, "/nfNssaiAvailabilityUri")?;
        let events = [vec![member::<String>(body, "/event")?], list(body, "/additionalEvents")?].concat();
        let [wants_replacements, wants_areas] =
            ["SNSSAI_REPLACEMENT_REPORT", "SNSSAI_STATUS_CHANGE_REPORT"].map(|name| events.iter().any(|of| of == name));
        let mut subscribers = self.subscribers.borrow_mut();
        let same = |of: &Subscriber| {
            (&of.uri, of.wants_replacements, of.wants_areas) == (&uri, wants_replacements, wants_areas)
        };

        let id = match subscribers.iter().find(|(_, subscriber)| same(subscriber)) {
            Some((id, _)) => *id,
            None if subscribers.len() >= MAX_AMFS => return Err(table_full()),
            None => {
                let id = self.serial.replace(self.serial.get() + 1);
                subscribers
                    .insert(id, Rc::new(Subscriber { uri, wants_replacements, wants_areas, turn: Shared::new(()) }));
                id
            }
        };

        drop(subscribers);
        self.notify(|of, subscriber| of == id && subscriber.wants_replacements);
        let areas = wants_areas.then(|| self.all_authorized());
        let created = json!({ "subscriptionId": id.to_string(), "authorizedNssaiAvailabilityData": areas });
        Ok(Response::created(format!("{}{PATH}/subscriptions/{id}", self.client.root), created))
    }

    /// Tells every subscriber that a slice has been replaced, retired or restored.
    pub(crate) fn announce(&self) {
        self.notify(|_, _| true);
    }

    fn notify(&self, chosen: impl Fn(u64, &Subscriber) -> bool) {
        // One that waits will send the latest state, so no second need wait behind it.
        let due =
            |(id, subscriber): &(&u64, &Rc<Subscriber>)| chosen(**id, subscriber) && subscriber.turn.backlog() == 0;
        for (&id, subscriber) in self.subscribers.borrow().iter().filter(due) {
            let Some(server) = self.me.upgrade() else { return };
            let subscriber = subscriber.clone();
            self.client.runtime.spawn(async move {
                let _turn = subscriber.turn.lock().await;
                let standing = |slice: &Snssai| {
                    let catalog = &server.catalog;
                    let status =
                        if catalog.standing(*slice) == SliceOrder::Restore { "AVAILABLE" } else { "UNAVAILABLE" };
                    json!({ "snssai": slice.put(), "status": status, "altSnssai": catalog.alternative(*slice).put() })
                };
                let slices = server.client.config.slices.iter().filter(|_| subscriber.wants_replacements);
                let notification = json!({
                    "subscriptionId": id.to_string(),
                    "altNssai": slices.map(standing).collect::<Value>(),
                    "authorizedNssaiAvailabilityData": subscriber.wants_areas.then(|| server.all_authorized()),
                });
                if let Err(problem) = server.client.call(Request::post(&subscriber.uri, notification)).await {
                    tracing::warn!("an AMF is not told about the slices: {problem}");
                }
            });
        }
    }

    /// An AMF follows what has changed at the NSSF, so an order of its own operator stands until then.
    pub(crate) fn slices_notified(&self, body: &Value) -> Result<Response, Problem> {
        for info in list::<Value>(body, "/altNssai")? {
            let slice = member(&info, "/snssai")?;
            let order = match (member(&info, "/altSnssai")?, info["status"] == "UNAVAILABLE") {
                (Some(alternative), _) => SliceOrder::Replace(alternative),
                (None, true) => SliceOrder::Retire,
                (None, false) => SliceOrder::Restore,
            };
            if self.client.config.slices.contains(&slice)
                && self.heard.borrow_mut().insert(slice, order).unwrap_or(SliceOrder::Restore) != order
            {
                self.catalog.follow(slice, order);
            }
        }

        self.amf.review_slices();
        Ok(Response::empty())
    }

    /// An AMF's reports and its subscription: on a change, and regularly in case the NSSF has restarted.
    pub(crate) async fn report_areas(self: Rc<Self>) {
        let client = &self.client;
        let config = &self.client.config;
        let id = config.instance_id(Role::Amf);
        let mut reported = None;
        let mut due = client.runtime.now();
        loop {
            let areas = self.amf.areas();
            if reported.as_ref() != Some(&areas) || due <= client.runtime.now() {
                let area = |(tac, slices): (&u32, &Vec<Snssai>)| {
                    let tai = Tai { plmn: config.plmn, tac: *tac };
                    json!({ "tai": tai.put(), "supportedSnssaiList": slices.put() })
                };
                let report = json!({ DATA: areas.iter().map(area).collect::<Value>() });
                let subscription = json!({
                    "nfNssaiAvailabilityUri": format!("{}/namf-callback/v1/nssai", client.root),
                    "event": "SNSSAI_REPLACEMENT_REPORT",
                    "amfId": id,
                });
                let put = Request::new(Method::PUT, format!("{PATH}/{id}"), report);
                let done = (areas.is_empty() || client.ask(Role::Nssf, put).await.is_ok())
                    && client
                        .ask(Role::Nssf, Request::post(format!("{PATH}/subscriptions"), subscription))
                        .await
                        .is_ok();
                reported = Some(areas);
                due = client.runtime.now() + if done { client.heartbeat() } else { 4 * RETRY };
            }
            client.runtime.sleep(RETRY).await;
        }
    }
}
