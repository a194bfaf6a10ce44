//! Nsmf_EventExposure (TS 29.508): sessions that come and go, their prefixes, and their DNAIs.

use super::client::Client;
use super::subscriptions::{Subscriptions, Terms};
use crate::services::json::{Date, Uri, Wire, member, no_route, no_subscription, wants};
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

struct Interest {
    json: Value,
    session: Option<u8>,
    dnn: Option<Dnn>,
    slice: Option<Snssai>,
}

pub(crate) struct SmfEvents {
    client: Rc<Client>,
    subscriptions: Subscriptions<Interest>,
}

fn read(json: &Value) -> Result<(Terms, Interest), Problem> {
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
        Interest {
            json: json.clone(),
            session: member(json, "/pduSeId")?,
            dnn: member(json, "/dnn")?,
            slice: member(json, "/snssai")?,
        },
    ))
}

impl SmfEvents {
    pub(crate) fn new(client: Rc<Client>) -> Self {
        Self { subscriptions: Subscriptions::new(client.clone()), client }
    }

    pub(crate) fn answer(&self, request: &Request) -> Result<Response, Problem> {
        let shown = |id: u64| {
            let mut json = self.subscriptions.read(id, |interest| interest.json.clone()).ok_or_else(no_subscription)?;
            json["subId"] = id.to_string().into();
            Ok::<_, Problem>(json)
        };
        match (&request.method, &request.segments()[1..]) {
            (&Method::POST, ["v1", "subscriptions"]) => {
                let (terms, interest) = read(&request.body.json)?;
                let id = self.subscriptions.put(None, terms, interest)?;
                Ok(Response::created(
                    format!("{}/nsmf-event-exposure/v1/subscriptions/{id}", self.client.root),
                    shown(id)?,
                ))
            }
            (method, ["v1", "subscriptions", id]) => {
                let id = id.parse().map_err(|_| no_subscription())?;
                let json = shown(id)?;
                match *method {
                    Method::GET => Ok(Response::new(200, json)),
                    Method::PUT => {
                        let (terms, interest) = read(&request.body.json)?;
                        Ok(Response::new(200, shown(self.subscriptions.put(Some(id), terms, interest)?)?))
                    }
                    Method::DELETE => self.subscriptions.remove(id).then(Response::empty).ok_or_else(no_subscription),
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
        self.subscriptions.tell(imsi, |interest, _| {
            let mut notice = describe(session, event);
            let is_timely = |of: &Value| !matches!(event, SessionEvent::PathChanged(change) if !wants(&of["dnaiChgType"], change.early));
            let is_wanted = interest.json["eventSubs"].as_array()?.iter().any(|of| of["event"] == notice["event"] && is_timely(of))
                && interest.session.is_none_or(|id| id == session.id)
                && interest.dnn.as_ref().is_none_or(|dnn| *dnn == session.dnn)
                && interest.slice.is_none_or(|slice| slice == session.slice);
    notice["timeStamp"] = Date(self.client.runtime.date().as_secs()).put();
    notice["supi"] = imsi.put();
    notice["pduSeId"] = session.id.put();
    notice["dnn"] = session.dnn.put();
    notice["snssai"] = session.slice.put();
            is_wanted.then(|| json!({ "notifId": interest.json["notifId"], "eventNotifs": [notice] }))
        });
    }
}
