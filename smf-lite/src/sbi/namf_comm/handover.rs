//! The bodies of a handover between two AMFs (TS 29.518 6.1.6.2).

use crate::services::json::{Wire, binary, list, member};
use crate::services::{HandoverAdmission, HandoverPreparation, UeContext};
use ngap::{Octets, RanStatus, SessionItem};
use sbi::{Body, Part, Problem};
use serde_json::{Value, json};

const RAN_STATUS: &str = "/n2InfoContainer/ranInfo/n2InfoContent/ngapData";
const MAX_SESSIONS: usize = 15;

/// N2InfoContent.
fn content(parts: &mut Vec<Part>, kind: &str, octets: Vec<u8>) -> Value {
    json!({ "ngapIeType": kind, "ngapData": Body::attach(parts, "ngap", octets) })
}

/// A list of N2SmInformation.
fn put_sessions(parts: &mut Vec<Part>, kind: &str, sessions: Vec<SessionItem>) -> Value {
    let item =
        |SessionItem { id, transfer }| json!({ "pduSessionId": id, "n2InfoContent": content(parts, kind, transfer) });
    sessions.into_iter().take(MAX_SESSIONS).map(item).collect()
}

fn get_sessions(body: &Body, pointer: &str) -> Result<Vec<SessionItem>, Problem> {
    let item = |index| {
        Ok(SessionItem {
            id: member(&body.json, &format!("{pointer}/{index}/pduSessionId"))?,
            transfer: binary(body, &format!("{pointer}/{index}/n2InfoContent/ngapData"))?,
        })
    };
    (0..list::<Value>(&body.json, pointer)?.len().min(MAX_SESSIONS)).map(item).collect()
}

/// UeContextCreateData.
pub(super) fn put_create(ue: &UeContext, preparation: HandoverPreparation, notify_uri: String) -> Body {
    let mut parts = Vec::new();
    let json = json!({
        "ueContext": ue.put(),
        "targetId": preparation.target.put(),
        "sourceToTargetData": content(&mut parts, "SRC_TO_TAR_CONTAINER", preparation.container.0),
        "pduSessionList": put_sessions(&mut parts, "HANDOVER_REQUIRED", preparation.sessions),
        "n2NotifyUri": notify_uri,
    });
    Body::with_parts(json, parts)
}

pub(super) fn get_preparation(body: &Body) -> Result<HandoverPreparation, Problem> {
    Ok(HandoverPreparation {
        target: member(&body.json, "/targetId")?,
        cause: None,
        container: Octets(binary(body, "/sourceToTargetData/ngapData")?),
        sessions: get_sessions(body, "/pduSessionList")?,
    })
}

/// UeContextCreatedData.
pub(super) fn put_created(supi: &str, admission: HandoverAdmission) -> Body {
    let mut parts = Vec::new();
    let json = json!({
        "ueContext": { "supi": supi },
        "targetToSourceData": content(&mut parts, "TAR_TO_SRC_CONTAINER", admission.container.0),
        "pduSessionList": put_sessions(&mut parts, "HANDOVER_CMD", admission.sessions),
        "failedSessionList": put_sessions(&mut parts, "HANDOVER_PREP_FAIL", admission.released),
    });
    Body::with_parts(json, parts)
}

pub(super) fn get_admission(body: &Body) -> Result<HandoverAdmission, Problem> {
    Ok(HandoverAdmission {
        container: Octets(binary(body, "/targetToSourceData/ngapData")?),
        sessions: get_sessions(body, "/pduSessionList")?,
        released: get_sessions(body, "/failedSessionList")?,
    })
}

/// N1N2MessageTransferReqData with the source gNB's status.
pub(super) fn put_ran_status(status: &RanStatus) -> Body {
    let mut parts = Vec::new();
    let content = content(&mut parts, "RAN_STATUS_TRANS_CONTAINER", status.octets().into());
    let container = json!({ "n2InformationClass": "RAN", "ranInfo": { "n2InfoContent": content } });
    Body::with_parts(json!({ "n2InfoContainer": container }), parts)
}

pub(super) fn get_ran_status(body: &Body) -> Option<RanStatus> {
    body.binary(RAN_STATUS).map(RanStatus::from_octets)
}
