//! Namf_EventExposure (TS 29.518 5.3): a UE's location, reachability, connection and registration.

use super::client::Client;
use super::subscriptions::{Subscriptions, Terms};
use crate::amf::Amf;
use crate::services::json::{ACCESS, Date, NfId, Uri, Wire, member, no_route, no_subscription};
use crate::services::{UeObserver, UeStatus};
use ids5g::Imsi;
use sbi::{Method, Problem, Request, Response};
use serde_json::{Value, json};
use std::rc::Rc;

#[derive(Clone, Copy, PartialEq, Eq)]
enum Kind {
    Cell,
    TrackingArea,
    Reachability,
    Connection,
    Registration,
}

impl Kind {
    fn read(event: &Value) -> Option<Self> {
        Some(match event["type"].as_str()? {
            "LOCATION_REPORT" if event["locationFilterList"] == json!(["TAI"]) => Self::TrackingArea,
            "LOCATION_REPORT" => Self::Cell,
            "REACHABILITY_REPORT" => Self::Reachability,
            "CONNECTIVITY_STATE_REPORT" => Self::Connection,
            "REGISTRATION_STATE_REPORT" => Self::Registration,
            _ => return None,
        })
    }

    /// The type of its report, and the member that says how a UE is, unless nothing is known of that.
    fn state(self, ue: Option<UeStatus>) -> Option<(&'static str, &'static str, Value)> {
        let choose = |is: fn(UeStatus) -> bool, yes, no| if ue.is_some_and(is) { yes } else { no };
        Some(match self {
            Self::Cell | Self::TrackingArea => ("LOCATION_REPORT", "location", ue?.location.put()),
            Self::Reachability => {
                ("REACHABILITY_REPORT", "reachability", choose(|ue| ue.reachable, "REACHABLE", "UNREACHABLE").into())
            }
            Self::Connection => {
                let state = choose(|ue| ue.connected, "CONNECTED", "IDLE");
                ("CONNECTIVITY_STATE_REPORT", "cmInfoList", json!([{ "cmState": state, "accessType": ACCESS }]))
            }
            Self::Registration => {
                let state = choose(|_| true, "REGISTERED", "DEREGISTERED");
                ("REGISTRATION_STATE_REPORT", "rmInfoList", json!([{ "rmState": state, "accessType": ACCESS }]))
            }
        })
    }

    fn has_changed(self, before: Option<UeStatus>, now: Option<UeStatus>) -> bool {
        match self {
            Self::TrackingArea => before.map(|ue| ue.location.tai) != now.map(|ue| ue.location.tai),
            _ => self.state(before) != self.state(now),
        }
    }
}

pub(crate) struct AmfEvents {
    client: Rc<Client>,
    amf: Rc<Amf>,
    /// Each one's correlation ID and events.
    subscriptions: Subscriptions<(String, Vec<Kind>)>,
}

impl AmfEvents {
    pub(crate) fn new(client: Rc<Client>, amf: Rc<Amf>) -> Self {
        Self { subscriptions: Subscriptions::new(client.clone()), client, amf }
    }

    fn report(&self, kind: Kind, imsi: Imsi, ue: Option<UeStatus>, remaining: Option<u32>) -> Option<Value> {
        let (kind, name, state) = kind.state(ue)?;
        let time = Date(self.client.runtime.date().as_secs());
        let standing = json!({ "active": remaining != Some(0), "remainReports": remaining });
        Some(json!({ "type": kind, "state": standing, "timeStamp": time.put(), "supi": imsi.put(), name: state }))
    }

    async fn subscribe(&self, json: &Value) -> Result<Response, Problem> {
        let invalid = |name| Problem::invalid("MANDATORY_IE_INCORRECT", &format!("/subscription/{name}"));
        member::<NfId>(json, "/subscription/nfId")?;
        let events: Vec<Value> = member(json, "/subscription/eventList")?;
        let kinds: Option<Vec<_>> = events.iter().map(Kind::read).collect();
        let kinds = kinds.filter(|kinds| (1..=8).contains(&kinds.len())).ok_or_else(|| invalid("eventList"))?;
        let correlation =
            Some(member::<String>(json, "/subscription/notifyCorrelationId")?).filter(|id| id.len() <= 256);
        let imsi: Option<Imsi> = member(json, "/subscription/supi")?;
        if imsi.is_some() == (json["subscription"]["anyUE"] == true) {
            return Err(invalid("supi"));
        }

        let reports: Option<u32> = match member::<Option<String>>(json, "/subscription/options/trigger")?.as_deref() {
            Some("ONE_TIME") => Some(1),
            Some("CONTINUOUS") | None => member(json, "/subscription/options/maxReports")?,
            Some(_) => return Err(invalid("options/trigger")),
        };
        let Uri(uri) = member(json, "/subscription/eventNotifyUri")?;
        let expiry = member(json, "/subscription/options/expiry")?;
        let interest = (correlation.ok_or_else(|| invalid("notifyCorrelationId"))?, kinds.clone());
        let mut at_once = Vec::new();
        if let Some(imsi) = imsi {
            let ue = self.amf.status(imsi).await;
            let wanted = kinds.iter().zip(&events);
            let wanted = wanted.filter(|(_, event)| event["immediateFlag"] == true);
            at_once.extend(
                wanted.filter_map(|(kind, _)| self.report(*kind, imsi, ue, reports.map(|of| of.saturating_sub(1)))),
            );
        }

        let id = self.subscriptions.put(
            None,
            Terms { imsi, uri, reports: reports.map(|of| of - u32::from(of > 1 && !at_once.is_empty())), expiry },
            interest,
        )?;
        if reports == Some(1) && !at_once.is_empty() {
            self.subscriptions.remove(id);
        }

        let uri = format!("{}/namf-evts/v1/subscriptions/{id}", self.client.root);
        Ok(Response::created(
            uri.clone(),
            json!({ "subscription": json["subscription"], "subscriptionId": uri, "reportList": at_once }),
        ))
    }

    pub(crate) async fn answer(&self, request: &Request) -> Result<Response, Problem> {
        match (&request.method, &request.segments()[1..]) {
            (&Method::POST, ["v1", "subscriptions"]) => self.subscribe(&request.body.json).await,
            (&Method::DELETE, ["v1", "subscriptions", id]) => id
                .parse()
                .is_ok_and(|id| self.subscriptions.remove(id))
                .then(Response::empty)
                .ok_or_else(no_subscription),
            _ => Err(no_route()),
        }
    }
}

impl UeObserver for AmfEvents {
    fn status_changed(&self, imsi: Imsi, before: Option<UeStatus>, now: Option<UeStatus>) {
        self.subscriptions.tell(imsi, |(correlation, kinds), remaining| {
            let changed = kinds.iter().filter(|kind| kind.has_changed(before, now));
            let reports: Vec<_> = changed.filter_map(|kind| self.report(*kind, imsi, now, remaining)).collect();
            (!reports.is_empty()).then(|| json!({ "notifyCorrelationId": correlation, "reportList": reports }))
        });
    }
}
