//! `smf-lite ues`, a client of the API.

use super::table::{self, join};
use crate::{config, shell};
use anyhow::{Context, Result, bail};
use serde_json::Value;
use std::io::{Read, Write};
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, TcpStream};
use std::time::Duration;

const PATIENCE: Duration = Duration::from_secs(30);

fn get(api: &config::Api, path: &str) -> Result<Value> {
    let mut address = api.listen;
    if address.ip().is_unspecified() {
        address.set_ip(if address.is_ipv4() { IpAddr::V4(Ipv4Addr::LOCALHOST) } else { Ipv6Addr::LOCALHOST.into() });
    }
    let token = api.token_file.as_deref().map(shell::read_token).transpose()?;
    let authorization = token.map_or(String::new(), |token| format!("Authorization: Bearer {token}\r\n"));
    let exchange = || {
        let (mut stream, mut response) = (TcpStream::connect_timeout(&address, PATIENCE)?, String::new());
        stream.set_read_timeout(Some(PATIENCE))?;
        stream.write_all(format!("GET {path} HTTP/1.0\r\nHost: {address}\r\n{authorization}\r\n").as_bytes())?;
        stream.take(64 << 20).read_to_string(&mut response).map(|_| response)
    };
    let response = exchange()
        .with_context(|| format!("no answer from {address}; is `smf-lite run` running, and is --api right?"))?;
    let body = response.split_once("\r\n\r\n").and_then(|(_, body)| serde_json::from_str::<Value>(body).ok());
    match body {
        Some(body) if body["ues"].is_array() => Ok(body),
        Some(body) if body["error"].is_string() => bail!("{address} answers: {}", plain(&body["error"])),
        _ => bail!("{address} is not the API of smf-lite"),
    }
}

fn plain(value: &Value) -> String {
    match value {
        Value::Null => String::new(),
        Value::String(text) => text.clone(),
        other => other.to_string(),
    }
}

pub(super) fn list(api: &config::Api, json: bool) -> Result<()> {
    let (mut ues, mut path) = (Vec::new(), Some("/v1/ues".to_owned()));
    while let Some(next) = path {
        let mut page = get(api, &next)?;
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
