//! What passes between an AMF and an SMF, as the data types of TS 29.502 and TS 29.518.

use crate::services::json::{Wire, binary, member, wire};
use crate::services::{N2, Transfer, Update};
use ids5g::Snssai;
use sbi::{Body, Problem};
use serde_json::{Value, json};

pub(crate) const CONTEXTS: &str = "/nsmf-pdusession/v1/sm-contexts";
const REACTIVATION: &str = "REL_DUE_TO_REACTIVATION";
const UNREACHABLE: &str = "DDN_FAILURE_STATUS";

wire! {
    ngap::Target,
        |target| json!({ "ranNodeId": target.node.put(), "tai": target.tai.put() }),
        |value| Self { node: Wire::get(&value["ranNodeId"])?, tai: Wire::get(&value["tai"])? };
}

/// SmContextUpdateData.
pub(crate) fn put_update(update: Update) -> Body {
    let mut parts = Vec::new();
    let mut n2 = |kind: &str, octets, mut json: Value| {
        json["n2SmInfoType"] = kind.into();
        json["n2SmInfo"] = Body::attach(&mut parts, "ngap", octets);
        json
    };

    let json = match update {
        Update::Activate(at) => json!({ "upCnxState": "ACTIVATING", "ueLocation": at.put() }),
        Update::Deactivate => json!({ "upCnxState": "DEACTIVATED" }),
        Update::Unreachable => json!({ "cause": UNREACHABLE }),
        Update::Release => json!({ "release": true }),
        Update::Reactivate => json!({ "release": true, "cause": REACTIVATION }),
        Update::Replace(slice) => json!({ "altSnssai": slice.put() }),
        Update::HandoverComplete => json!({ "hoState": "COMPLETED" }),
        Update::HandoverCancelled => json!({ "hoState": "CANCELLED", "cause": "HO_CANCEL" }),
        Update::SetupDone(octets, at) => n2("PDU_RES_SETUP_RSP", octets, json!({ "ueLocation": at.put() })),
        Update::SetupFailed(octets) => n2("PDU_RES_SETUP_FAIL", octets, json!({})),
        Update::ModifyDone(octets) => n2("PDU_RES_MOD_RSP", octets, json!({})),
        Update::ModifyFailed(octets) => n2("PDU_RES_MOD_FAIL", octets, json!({})),
        Update::ModifyIndication(octets) => n2("PDU_RES_MOD_IND", octets, json!({})),
        Update::Notify(octets) => n2("PDU_RES_NTY", octets, json!({})),
        Update::PathSwitch(octets, at) => {
            n2("PATH_SWITCH_REQ", octets, json!({ "toBeSwitched": true, "ueLocation": at.put() }))
        }
        Update::HandoverRequired(octets, target) => {
            n2("HANDOVER_REQUIRED", octets, json!({ "hoState": "PREPARING", "targetId": target.put() }))
        }
        Update::HandoverAdmitted(octets) => n2("HANDOVER_REQ_ACK", octets, json!({ "hoState": "PREPARED" })),
        Update::N1(octets) => json!({ "n1SmMsg": Body::attach(&mut parts, "5gnas", octets) }),
    };
    Body::with_parts(json, parts)
}

/// `None` for an update that asks for nothing which this SMF keeps.
pub(crate) fn get_update(body: &Body) -> Result<Option<Update>, Problem> {
    let json = &body.json;
    let n2 = || binary(body, "/n2SmInfo");
    let at = Wire::get(&json["ueLocation"]);
    Ok(Some(match json["n2SmInfoType"].as_str() {
        _ if json["n1SmMsg"].is_object() => Update::N1(binary(body, "/n1SmMsg")?),
        Some("PDU_RES_SETUP_RSP") => Update::SetupDone(n2()?, at),
        Some("PDU_RES_SETUP_FAIL") => Update::SetupFailed(n2()?),
        Some("PDU_RES_MOD_RSP") => Update::ModifyDone(n2()?),
        Some("PDU_RES_MOD_FAIL") => Update::ModifyFailed(n2()?),
        Some("PDU_RES_MOD_IND") => Update::ModifyIndication(n2()?),
        Some("PDU_RES_NTY") => Update::Notify(n2()?),
        Some("PDU_RES_NTY_REL") => Update::Deactivate,
        Some("PATH_SWITCH_REQ") => Update::PathSwitch(n2()?, at),
        Some("HANDOVER_REQUIRED") => Update::HandoverRequired(n2()?, Wire::get(&json["targetId"])),
        Some("HANDOVER_REQ_ACK") => Update::HandoverAdmitted(n2()?),
        Some("HANDOVER_RES_ALLOC_FAIL") => Update::HandoverCancelled,
        Some("PDU_RES_REL_RSP") => return Ok(None),
        Some(_) => return Err(Problem::invalid("OPTIONAL_IE_INCORRECT", "/n2SmInfoType")),
        None if json["release"] == true && json["cause"] == REACTIVATION => Update::Reactivate,
        None if json["release"] == true => Update::Release,
        None if json["cause"] == UNREACHABLE => Update::Unreachable,
        None if json["upCnxState"] == "ACTIVATING" => Update::Activate(at),
        None if json["upCnxState"] == "DEACTIVATED" => Update::Deactivate,
        None if json["hoState"] == "COMPLETED" => Update::HandoverComplete,
        None if json["hoState"] == "CANCELLED" => Update::HandoverCancelled,
        None => return Ok(member::<Option<Snssai>>(json, "/altSnssai")?.map(Update::Replace)),
    }))
}

/// `mobility` names the answer to the request at hand.
fn name_n2(n2: N2, mobility: &'static str) -> (&'static str, Vec<u8>) {
    match n2 {
        N2::Setup(octets) => ("PDU_RES_SETUP_REQ", octets),
        N2::Modify(octets) => ("PDU_RES_MOD_REQ", octets),
        N2::Release(octets) => ("PDU_RES_REL_CMD", octets),
        N2::Mobility(octets) => (mobility, octets),
    }
}

fn get_transfer(body: &Body, [n1, kind, n2]: [&str; 3]) -> Transfer {
    let n2 = body.binary(n2).and_then(|octets| match body.json.pointer(kind)?.as_str()? {
        "PDU_RES_SETUP_REQ" => Some(N2::Setup(octets)),
        "PDU_RES_MOD_REQ" => Some(N2::Modify(octets)),
        "PDU_RES_REL_CMD" => Some(N2::Release(octets)),
        "PATH_SWITCH_REQ_ACK" | "HANDOVER_CMD" | "PDU_RES_MOD_CFM" => Some(N2::Mobility(octets)),
        _ => None,
    });
    Transfer { n1: body.binary(n1), n2 }
}

/// SmContextUpdatedData.
pub(crate) fn put_updated(Transfer { n1, n2 }: Transfer, mobility: &'static str) -> Body {
    let mut parts = Vec::new();
    let (kind, n2) = n2.map(|n2| name_n2(n2, mobility)).unzip();
    let n1 = n1.map(|octets| Body::attach(&mut parts, "5gnas", octets));
    let n2 = n2.map(|octets| Body::attach(&mut parts, "ngap", octets));
    Body::with_parts(json!({ "n1SmMsg": n1, "n2SmInfo": n2, "n2SmInfoType": kind }), parts)
}

pub(crate) fn get_updated(body: &Body) -> Transfer {
    get_transfer(body, ["/n1SmMsg", "/n2SmInfoType", "/n2SmInfo"])
}

/// N1N2MessageTransferReqData.
pub(crate) fn put_n1n2(id: u8, Transfer { n1, n2 }: Transfer) -> Body {
    let mut parts = Vec::new();
    let n1 = n1
        .map(|octets| json!({ "n1MessageClass": "SM", "n1MessageContent": Body::attach(&mut parts, "5gnas", octets) }));
    let n2 = n2.map(|n2| name_n2(n2, "HANDOVER_CMD")).map(|(kind, octets)| {
        let content = json!({ "ngapIeType": kind, "ngapData": Body::attach(&mut parts, "ngap", octets) });
        json!({ "n2InformationClass": "SM", "smInfo": { "pduSessionId": id, "n2InfoContent": content } })
    });
    Body::with_parts(json!({ "pduSessionId": id, "n1MessageContainer": n1, "n2InfoContainer": n2 }), parts)
}

pub(crate) fn get_n1n2(body: &Body) -> Transfer {
    let [kind, n2] = ["ngapIeType", "ngapData"].map(|name| format!("/n2InfoContainer/smInfo/n2InfoContent/{name}"));
    get_transfer(body, ["/n1MessageContainer/n1MessageContent", &kind, &n2])
}
