//! `smf-lite ues`, a client of the API.

use super::client::{plain, request};
use super::table::{self, join};
use crate::config;
use anyhow::Result;
use serde_json::Value;

pub(super) fn list(api: &config::Api, json: bool) -> Result<()> {
    let mut path = Some("/v1/ues".to_owned());
    let mut ues = Vec::new();
    while let Some(next) = path {
        let mut page = request(api, "GET", &next, &Value::Null, "ues")?;
        ues.extend(page["ues"].as_array_mut().map(std::mem::take).unwrap_or_default());
        path = page["next"]
            .as_str()
            .and_then(|next| next.parse::<ids5g::Imsi>().ok())
            .map(|next| format!("/v1/ues?from={next}"));
    }

    if json {
        return Ok(table::print_json(&ues)?);
    }

    let rows = ues.iter().flat_map(|ue| {
        let sessions =
            ue["sessions"].as_array().filter(|sessions| !sessions.is_empty()).map_or(&[Value::Null][..], Vec::as_slice);
        sessions.iter().map(move |session| {
            let addresses = [&session["ipv4"], &session["ipv6"]].into_iter().filter_map(Value::as_str);
            let flows = session["flows"].as_array().into_iter().flatten().map(|flow| plain(&flow["name"]));
            let [imsi, gnb, tac] = ["imsi", "gnb", "tac"].map(|key| plain(&ue[key]));
            let [id, dnn, slice, kind] = ["id", "dnn", "slice", "type"].map(|key| plain(&session[key]));
            let state = if ue["connected"] == true { "connected" } else { "idle" };
            [imsi, state.into(), gnb, tac, id, dnn, slice, kind, join(addresses), join(flows)]
        })
    });
    Ok(table::print(["IMSI", "STATE", "GNB", "TAC", "SESSION", "DNN", "SLICE", "TYPE", "ADDRESS", "FLOWS"], rows)?)
}
