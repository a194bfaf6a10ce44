//! Nsmf_EventExposure (TS 29.508): sessions that come and go, their prefixes, and their DNAIs.

use super::Bus;
use super::watchers::{Terms, Watchers};
use super::wire::{Date, Uri, Wire, member, no_route, no_subscription};
use crate::services::{SessionEvent, SessionObserver};
use crate::view::SessionIdentity;
use ids5g::{Dnn, Imsi, Snssai};
use sbi::{Method, Problem, Request, Response};
use serde_json::{Value, json};
use std::rc::Rc;

const PATH_CHANGE: &str = "UP_PATH_CH";
const EVENTS: [&str; 4] = ["PDU_SES_EST", "PDU_SES_REL", "UE_IP_CH", PATH_CHANGE];
/// The most octets of a subscription, which is kept as it came.
const MAX_SIZE: usize = 4096;

struct Wish {
    json: Value,
    session: Option<u8>,
    dnn: Option<Dnn>,
    slice: Option<Snssai>,
}

pub(crate) struct SmfEvents {
    bus: Rc<Bus>,
    watchers: Watchers<Wish>,
}

/// Whether a DnaiChangeType asks for a notification before the change, or else for one after it.
pub(crate) fn wants(kind: &Value, early: bool) -> bool {
    kind == "EARLY_LATE" || (kind == "EARLY") == early
}

fn read(json: &Value) -> Result<(Terms, Wish), Problem> {
    let invalid = |pointer| Problem::invalid("MANDATORY_IE_INCORRECT", pointer);
    member::<String>(json, "/notifId")?;
    let events: Vec<Value> = member(json, "/eventSubs")?;
    if events.is_empty() || !events.iter().all(|of| EVENTS.iter().any(|known| of["event"] == *known)) {
        return Err(invalid("/eventSubs"));
    } else if json.to_string().len() > MAX_SIZE {
        return Err(Problem::new(413, "PAYLOAD_TOO_LARGE", format!("a subscription has at most {MAX_SIZE} octets")));
    }
    let imsi: Option<Imsi> = member(json, "/supi")?;
    if imsi.is_some() == (json["anyUeInd"] == true) {
        return Err(invalid("/supi"));
    }
    let reports = match member::<Option<String>>(json, "/notifMethod")?.as_deref() {
        _ if json["ImmeRep"] == true => return Err(Problem::invalid("OPTIONAL_IE_INCORRECT", "/ImmeRep")),
        Some("ONE_TIME") => Some(1),
        Some("ON_EVENT_DETECTION") | None => member(json, "/maxReportNbr")?,
        Some(_) => return Err(Problem::invalid("OPTIONAL_IE_INCORRECT", "/notifMethod")),
    };
    let terms = Terms { imsi, uri: member::<Uri>(json, "/notifUri")?.0, reports, expiry: member(json, "/expiry")? };
    Ok((
        terms,
        Wish {
            json: json.clone(),
            session: member(json, "/pduSeId")?,
            dnn: member(json, "/dnn")?,
            slice: member(json, "/snssai")?,
        },
    ))
}

impl SmfEvents {
    pub(super) fn new(bus: Rc<Bus>) -> Self {
        Self { watchers: Watchers::new(bus.clone()), bus }
    }

    pub(super) fn answer(&self, request: &Request) -> Result<Response, Problem> {
        let shown = |id: u64| {
            let mut json = self.watchers.read(id, |wish| wish.json.clone()).ok_or_else(no_subscription)?;
            json["subId"] = id.to_string().into();
            Ok::<_, Problem>(json)
        };
        match (&request.method, &request.segments()[1..]) {
            (&Method::POST, ["v1", "subscriptions"]) => {
                let (terms, wish) = read(&request.body.json)?;
                let id = self.watchers.put(None, terms, wish)?;
                Ok(Response::created(
                    format!("{}/nsmf-event-exposure/v1/subscriptions/{id}", self.bus.root),
                    shown(id)?,
                ))
            }
            (method, ["v1", "subscriptions", id]) => {
                let id = id.parse().map_err(|_| no_subscription())?;
                let json = shown(id)?;
                match *method {
                    Method::GET => Ok(Response::new(200, json)),
                    Method::PUT => {
                        let (terms, wish) = read(&request.body.json)?;
                        Ok(Response::new(200, shown(self.watchers.put(Some(id), terms, wish)?)?))
                    }
                    Method::DELETE => self.watchers.remove(id).then(Response::empty).ok_or_else(no_subscription),
                    _ => Err(no_route()),
                }
            }
            _ => Err(no_route()),
        }
    }
}

/// An EventNotification, but for what all of them have.
fn describe(session: &SessionIdentity, event: &SessionEvent) -> Value {
    let with_addresses =
        |event| json!({ "event": event, "ipv4Addr": session.ipv4, "ipv6Prefixes": Vec::from_iter(session.ipv6) });
    match event {
        SessionEvent::Established => with_addresses(EVENTS[0]),
        SessionEvent::Released => with_addresses(EVENTS[1]),
        SessionEvent::PrefixAdded(prefix) => json!({ "event": EVENTS[2], "adIpv6Prefix": prefix }),
        SessionEvent::PrefixRemoved(prefix) => json!({ "event": EVENTS[2], "reIpv6Prefix": prefix }),
        SessionEvent::PathChanged(change) => json!({
            "event": PATH_CHANGE,
            "dnaiChgType": if change.early { "EARLY" } else { "LATE" },
            "sourceDnai": change.source,
            "targetDnai": change.target,
            "targetUeIpv4Addr": session.ipv4,
            "targetUeIpv6Prefix": session.ipv6,
        }),
    }
}

impl SessionObserver for SmfEvents {
    fn session_event(&self, imsi: Imsi, session: &SessionIdentity, event: &SessionEvent) {
        self.watchers.tell(imsi, |wish, _| {
            let mut notice = describe(session, event);
            let is_timely = |of: &Value| !matches!(event, SessionEvent::PathChanged(change) if !wants(&of["dnaiChgType"], change.early));
            let is_wanted = wish.json["eventSubs"].as_array()?.iter().any(|of| of["event"] == notice["event"] && is_timely(of))
                && wish.session.is_none_or(|id| id == session.id)
                && wish.dnn.as_ref().is_none_or(|dnn| *dnn == session.dnn)
                && wish.slice.is_none_or(|slice| slice == session.slice);
            (notice["timeStamp"], notice["supi"]) = (Date(self.bus.runtime.date().as_secs()).put(), imsi.put());
            (notice["pduSeId"], notice["dnn"], notice["snssai"]) = (session.id.put(), session.dnn.put(), session.slice.put());
            is_wanted.then(|| json!({ "notifId": wish.json["notifId"], "eventNotifs": [notice] }))
        });
    }
}
