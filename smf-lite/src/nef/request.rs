//! Reads a TrafficInfluSub (TS 29.522 5.4.3.3.2), and checks that its AF may ask for it.

use crate::config::{Af, Config, MAX_STEERING_FILTERS};
use crate::pcf::Influence;
use crate::services::RoutingRule;
use crate::services::json::{Uri, list, member};
use ids5g::{Dnn, Filter, Ports, Protocol, Snssai};
use pfcp::flow::{Address, Endpoint, FlowDescription};
use sbi::Problem;
use serde_json::Value;
use std::net::IpAddr;
use std::rc::Rc;

/// The most octets of a subscription, which is kept as it came.
const MAX_SIZE: usize = 8192;
/// The members that are acted on, or that ask for nothing.
const KNOWN: [&str; 18] = [
    "addrPreserInd",
    "afAppId",
    "afServiceId",
    "afTransId",
    "anyUeInd",
    "appReloInd",
    "dnaiChgType",
    "dnn",
    "ipv4Addr",
    "ipv6Addr",
    "notificationDestination",
    "requestTestNotification",
    "self",
    "snssai",
    "subscribedEvents",
    "suppFeat",
    "trafficFilters",
    "trafficRoutes",
];

fn invalid(pointer: &str, detail: impl ToString) -> Problem {
    Problem { detail: detail.to_string(), ..Problem::invalid("MANDATORY_IE_INCORRECT", pointer) }
}

fn forbidden(detail: impl ToString) -> Problem {
    Problem::new(403, "REQUEST_NOT_AUTHORIZED", detail)
}

/// The UE's own address in a description adds nothing to the choice of sessions, so it must be open or be that UE's.
fn filters(text: &str, ue: Option<IpAddr>) -> Option<Vec<Filter>> {
    let mut description: FlowDescription = text.parse().ok()?;
    let is_ue = |end: &Endpoint| matches!(end.address, Address::Prefix(of) if of.length != 0 && ue.is_some_and(|ue| of.contains(ue)));
    for end in [&mut description.from, &mut description.to].into_iter().filter(|end| is_ue(end)).take(1) {
        end.address = Address::Assigned;
    }

    let remote = match (description.ue().address, description.remote().address) {
        (Address::Prefix(_), _) | (_, Address::Assigned) => return None,
        (_, Address::Any) => None,
        (_, Address::Prefix(prefix)) => Some(ipnet::IpNet::new(prefix.address, prefix.length).ok()?),
    };
    let ports = |end: &Endpoint| {
        let ranges =
            end.ports.iter().take(MAX_STEERING_FILTERS + 1).map(|range| Some(Ports(*range.start(), *range.end())));
        ranges.chain(end.ports.is_empty().then_some(None)).collect::<Vec<_>>()
    };

    let protocol = description.protocol.map(Protocol);
    let locals = ports(description.ue());
    let with =
        |remote_ports| locals.iter().map(move |&local_ports| Filter { protocol, remote, remote_ports, local_ports });
    Some(ports(description.remote()).into_iter().flat_map(with).collect())
}

/// Empty for all traffic.
fn traffic(json: &Value, af: &Af, ue: Option<IpAddr>) -> Result<Vec<Filter>, Problem> {
    let mut all = Vec::new();
    let flows = list::<Value>(json, "/trafficFilters")?;
    match member::<Option<String>>(json, "/afAppId")? {
        Some(id) if flows.is_empty() => {
            all.extend(af.applications.get(&id).ok_or_else(|| invalid("/afAppId", "the AF has no such application"))?);
        }
        None if !flows.is_empty() => {}
        _ => return Err(invalid("/trafficFilters", "it needs either afAppId or trafficFilters")),
    }

    for (index, flow) in flows.iter().enumerate() {
        let pointer = format!("/trafficFilters/{index}/flowDescriptions");
        let texts =
            Some(member::<Vec<String>>(json, &pointer)?).filter(|texts| !texts.is_empty() && flow["tosTC"].is_null());
        let read: Option<Vec<_>> = texts.and_then(|texts| texts.iter().map(|text| filters(text, ue)).collect());
        let advice = "a flow description reads like \"permit out 17 from 192.0.2.0/24 443 to assigned\"";
        // The descriptions of a flow's two directions come to one filter.
        for filter in read.ok_or_else(|| invalid(&pointer, advice))?.concat() {
            all.extend(Some(filter).filter(|filter| !all.contains(filter)));
        }
    }

    if all.len() > MAX_STEERING_FILTERS {
        return Err(invalid("/trafficFilters", format!("it may come to at most {MAX_STEERING_FILTERS} filters")));
    }
    Ok(if all.contains(&Filter::default()) { Vec::new() } else { all })
}

fn target(json: &Value) -> Result<Option<IpAddr>, Problem> {
    let address = |pointer, is_ipv4| {
        let parse = |text: String| text.parse().ok().filter(|address: &IpAddr| address.is_ipv4() == is_ipv4);
        member::<Option<String>>(json, pointer)?
            .map(|text| parse(text).ok_or_else(|| invalid(pointer, "it is no such address")))
            .transpose()
    };
    match (address("/ipv4Addr", true)?, address("/ipv6Addr", false)?, json["anyUeInd"] == true) {
        (None, None, true) => Ok(None),
        (Some(address), None, false) | (None, Some(address), false) => Ok(Some(address)),
        _ => Err(invalid("/anyUeInd", "it needs one of ipv4Addr, ipv6Addr and anyUeInd")),
    }
}

fn dnais(json: &Value, af: &Af) -> Result<Vec<String>, Problem> {
    let routes: Vec<Value> = member(json, "/trafficRoutes")?;
    if routes.is_empty() || routes.iter().any(|route| !route["routeInfo"].is_null()) {
        return Err(invalid("/trafficRoutes", "it needs a route, and routeInfo is not supported: N6 has no tunnels"));
    }
    let dnai = |index| {
        let dnai = Some(member::<String>(json, &format!("/trafficRoutes/{index}/dnai"))?)
            .filter(|dnai| af.dnais.contains(dnai));
        dnai.ok_or_else(|| forbidden(format!("the AF may steer only to {}", af.dnais.join(", "))))
    };
    (0..routes.len()).map(dnai).collect()
}

/// The NEF calls no server but those that the operator has named.
fn check_notifications(json: &Value, af: &Af) -> Result<(), Problem> {
    let events = list::<String>(json, "/subscribedEvents")?;
    let uri = member::<Option<Uri>>(json, "/notificationDestination")?;
    let kind = member::<Option<String>>(json, "/dnaiChgType")?;
    if events.iter().any(|event| event != super::PATH_CHANGE) {
        Err(invalid("/subscribedEvents", "the only event is UP_PATH_CHANGE"))
    } else if kind.is_some_and(|kind| !["EARLY", "EARLY_LATE", "LATE"].contains(&kind.as_str())) {
        Err(invalid("/dnaiChgType", "it is EARLY, EARLY_LATE or LATE"))
    } else if uri.is_none() && (!events.is_empty() || json["requestTestNotification"] == true) {
        Err(Problem::invalid("MANDATORY_IE_MISSING", "/notificationDestination"))
    } else if uri.is_some_and(|Uri(uri)| sbi::api_root(&uri).is_none_or(|root| !af.notify.contains(&root))) {
        Err(forbidden("notificationDestination is not on a server in the AF's `notify`"))
    } else {
        Ok(())
    }
}

/// The influence that a subscription asks for, under this name.
pub(super) fn read(json: &Value, af: &Af, config: &Config, name: String) -> Result<Influence, Problem> {
    let members =
        json.as_object().ok_or_else(|| Problem::new(400, "INVALID_MSG_FORMAT", "the body is not an object"))?;
    if json.to_string().len() > MAX_SIZE {
        return Err(Problem::new(413, "PAYLOAD_TOO_LARGE", format!("a subscription has at most {MAX_SIZE} octets")));
    }

    let asks =
        |(name, value): &(&String, &Value)| !KNOWN.contains(&name.as_str()) && !value.is_null() && **value != false;
    if let Some((name, _)) = members.iter().find(asks) {
        return Err(invalid(&format!("/{name}"), "this member is not supported"));
    }

    let dnn: Option<Dnn> = member(json, "/dnn")?;
    let slice: Option<Snssai> = member(json, "/snssai")?;
    if !af.dnns.is_empty() && dnn.as_ref().is_none_or(|dnn| !af.dnns.contains(dnn)) {
        return Err(forbidden("the AF must name one of its own DNNs"));
    } else if dnn.as_ref().is_some_and(|dnn| config.network(dnn).is_none()) {
        return Err(invalid("/dnn", "there is no such DNN"));
    } else if slice.is_some_and(|slice| !config.slices.contains(&slice)) {
        return Err(invalid("/snssai", "there is no such slice"));
    }

    check_notifications(json, af)?;
    let address = target(json)?;
    let filters = traffic(json, af, address)?;
    let moves_anchor = filters.is_empty() && address.is_none() && json["addrPreserInd"] != true;
    let routing = Rc::new(RoutingRule { name, dnais: dnais(json, af)?, filters, moves_anchor });
    Ok(Influence { dnn, slice, imsis: Default::default(), address, routing })
}
