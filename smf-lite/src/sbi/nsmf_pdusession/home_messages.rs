//! What passes between a V-SMF and an H-SMF, as the data types of TS 29.502.

use crate::config::UpSecurity;
use crate::services::json::{Bytes, Wire, column, list, member, number, wire};
use crate::services::{HomeFlow, HomeGrant, HomeOrder, HomeQos};
use ids5g::{Filter, Flow, Gbr, Qfi, Rates, SessionType, Teid, Tunnel};
use nas::RuleChange;
use nas::sm::Cause;
use ngap::Need;
use sbi::{Body, Problem};
use serde_json::{Value, json};
use std::net::IpAddr;

const TYPES: [(SessionType, &str); 5] = [
    (SessionType::Ipv4, "IPV4"),
    (SessionType::Ipv6, "IPV6"),
    (SessionType::Ipv4v6, "IPV4V6"),
    (SessionType::Ethernet, "ETHERNET"),
    (SessionType::Unstructured, "UNSTRUCTURED"),
];
const NEEDS: [(Need, &str); 3] =
    [(Need::Required, "REQUIRED"), (Need::Preferred, "PREFERRED"), (Need::NotNeeded, "NOT_NEEDED")];
const MODIFY: &str = "NW_REQ_PDU_SES_MOD";
const RELEASE: &str = "NW_REQ_PDU_SES_REL";

wire! {
    SessionType,
        |kind| json!(TYPES.iter().find(|of| of.0 == *kind).map(|of| of.1)),
        |value| TYPES.iter().find(|of| *value == of.1)?.0;
    Need,
        |need| json!(NEEDS.iter().find(|of| of.0 == *need).map(|of| of.1)),
        |value| NEEDS.iter().find(|of| *value == of.1)?.0;
    UpSecurity,
        |policy| json!({ "upIntegr": policy.integrity.put(), "upConfid": policy.confidentiality.put() }),
        |value| Self { integrity: Wire::get(&value["upIntegr"])?, confidentiality: Wire::get(&value["upConfid"])? };
    Cause, |cause| json!(format!("{:02X}", cause.0)), |value| Self(number(value, 8)? as u8);
    Tunnel,
        |tunnel| json!({
            if tunnel.address.is_ipv4() { "ipv4Addr" } else { "ipv6Addr" }: tunnel.address,
            "gtpTeid": format!("{:08x}", tunnel.teid.0),
        }),
        |value| Self {
            address: value["ipv4Addr"].as_str().or(value["ipv6Addr"].as_str())?.parse::<IpAddr>().ok()?,
            teid: Teid(number(&value["gtpTeid"], 32)? as u32),
        };
    Gbr,
        |Gbr { guaranteed, maximum }| json!({
            "guaFbrUl": guaranteed.uplink.put(),
            "guaFbrDl": guaranteed.downlink.put(),
            "maxFbrUl": maximum.uplink.put(),
            "maxFbrDl": maximum.downlink.put(),
        }),
        |value| {
            let rates = |up, down| Some(Rates { uplink: Wire::get(&value[up])?, downlink: Wire::get(&value[down])? });
            Self { guaranteed: rates("guaFbrUl", "guaFbrDl")?, maximum: rates("maxFbrUl", "maxFbrDl")? }
        };
    HomeFlow,
        |HomeFlow { flow, precedence, filters }| {
    let default = filters.is_empty();
    let precedence = *precedence;
            let filters = if default { vec![Filter::default()] } else { filters.clone() };
            let rule = RuleChange::Set { id: flow.qfi.0, exists: false, default, filters, precedence, qfi: flow.qfi };
            let arp = json!({ "priorityLevel": flow.priority, "preemptCap": "NOT_PREEMPT", "preemptVuln": "PREEMPTABLE" });
            let profile = json!({ "5qi": flow.five_qi, "arp": arp, "gbrQosFlowInfo": flow.gbr.put() });
            json!({ "qfi": flow.qfi.0, "qosRules": Bytes(rule.to_octets()).put(), "qosFlowProfile": profile })
        },
        |value| {
    let profile = &value["qosFlowProfile"];
    let rules = RuleChange::from_octets(&Bytes::get(&value["qosRules"])?.0)?;
            let [RuleChange::Set { default, ref filters, precedence, .. }] = rules[..] else { return None };
            let flow = Flow {
                qfi: Qfi(Wire::get(&value["qfi"])?),
                five_qi: Wire::get(&profile["5qi"])?,
                priority: u8::get(&profile["arp"]["priorityLevel"]).filter(|level| (1..=15).contains(level))?,
                gbr: Wire::get(&profile["gbrQosFlowInfo"])?,
            };
            Self { flow, precedence, filters: if default { Vec::new() } else { filters.clone() } }
        };
}

/// PduSessionCreatedData.
pub(crate) fn put_grant(grant: HomeGrant, smf: String) -> Body {
    let mut parts = Vec::new();
    let for_ue = nas::info_for_ue(grant.cause, grant.options).map(|info| Body::attach(&mut parts, "5gnas", info));
    let json = json!({
        "pduSessionType": grant.kind.put(),
        "sscMode": grant.ssc_mode.to_string(),
        "hSmfInstanceId": smf,
        "hcnTunnelInfo": grant.tunnel.put(),
        "sessionAmbr": grant.qos.ambr.put(),
        "qosFlowsSetupList": grant.qos.flows.put(),
        "ueIpv4Address": grant.ipv4,
        "ueIpv6Prefix": grant.ipv6,
        "n1SmInfoToUe": for_ue,
        "upSecurity": grant.security.put(),
    });
    Body::with_parts(json, parts)
}

pub(crate) fn get_grant(body: &Body) -> Result<HomeGrant, Problem> {
    let json = &body.json;
    let invalid = |pointer| Problem::invalid("MANDATORY_IE_INCORRECT", pointer);
    let (cause, options) =
        body.binary("/n1SmInfoToUe").and_then(|info| nas::read_info_for_ue(&info)).unwrap_or_default();
    let kind: SessionType = member(json, "/pduSessionType")?;
    let ipv4 = json["ueIpv4Address"].as_str().and_then(|text| text.parse().ok());
    let ipv6 = json["ueIpv6Prefix"].as_str().and_then(|text| text.parse().ok());
    if (ipv4.is_some(), ipv6.is_some()) != (kind.has_ipv4(), kind.has_ipv6()) {
        return Err(invalid("/pduSessionType"));
    }

    Ok(HomeGrant {
        kind,
        ssc_mode: number(&json["sscMode"], 2).ok_or_else(|| invalid("/sscMode"))? as u8,
        tunnel: member(json, "/hcnTunnelInfo")?,
        qos: HomeQos { ambr: member(json, "/sessionAmbr")?, flows: member(json, "/qosFlowsSetupList")? },
        ipv4,
        ipv6,
        cause,
        options,
        security: member(json, "/upSecurity")?,
    })
}

/// VsmfUpdateData.
pub(crate) fn put_order(order: HomeOrder) -> Value {
    match order {
        HomeOrder::Release(cause) => json!({ "requestIndication": RELEASE, "n1smCause": cause.put() }),
        HomeOrder::Modify { ambr, flows, released } => json!({
            "requestIndication": MODIFY,
            "sessionAmbr": ambr.put(),
            "qosFlowsAddModRequestList": flows.put(),
            "qosFlowsRelRequestList": released.iter().map(|qfi| json!({ "qfi": qfi.0 })).collect::<Value>(),
        }),
    }
}

pub(crate) fn get_order(json: &Value) -> Result<HomeOrder, Problem> {
    match member::<String>(json, "/requestIndication")?.as_str() {
        RELEASE => {
            Ok(HomeOrder::Release(member::<Option<_>>(json, "/n1smCause")?.unwrap_or(Cause::REGULAR_DEACTIVATION)))
        }
        MODIFY => Ok(HomeOrder::Modify {
            ambr: member(json, "/sessionAmbr")?,
            flows: list(json, "/qosFlowsAddModRequestList")?,
            released: column(json, "/qosFlowsRelRequestList", "qfi")?.into_iter().map(Qfi).collect(),
        }),
        _ => Err(Problem::invalid("MANDATORY_IE_INCORRECT", "/requestIndication")),
    }
}
