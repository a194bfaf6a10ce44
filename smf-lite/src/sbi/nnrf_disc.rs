//! The NRF's end of Nnrf_NFDiscovery (TS 29.510 5.3). Every call starts with a search, so the other end is in `client`.

use super::client::Client;
use crate::nrf::Nrf;
use crate::nrf::search::{REQUESTER_PLMNS, Search, TARGET_PLMNS};
use crate::services::json::{Uri, no_route, parameter};
use ids5g::{Plmn, Snssai};
use sbi::{Body, Method, Problem, Request, Response};
use serde_json::json;

/// The NRF that answers a search in this one's place: a partner's (TS 23.502 4.17.5), or a slice's for a partner.
fn delegate(client: &Client, request: &Request) -> Result<Option<String>, Problem> {
    let config = &client.config;
    let foreign = |name| {
        let plmns = parameter::<Option<Vec<Plmn>>>(request, name)?.unwrap_or_default();
        Ok::<_, Problem>(plmns.first().copied().filter(|_| !plmns.contains(&config.plmn)))
    };
    let unknown =
        |plmn| Problem::new(403, "PLMN_NOT_ALLOWED", format!("{} does not roam with {plmn} that way", config.plmn));
    let nrf = match (foreign(TARGET_PLMNS)?, foreign(REQUESTER_PLMNS)?) {
        (None, None) => None,
        (Some(target), None) => {
            let known =
                config.partner(target).and_then(|partner| partner.nrf.clone()).ok_or_else(|| unknown(target))?;
            parameter::<Option<Uri>>(request, "hnrf-uri")?.and_then(|uri| sbi::api_root(&uri.0)).or(Some(known))
        }
        (None, Some(requester)) if config.partner(requester).is_some() => {
            let slices = parameter::<Option<Vec<Snssai>>>(request, "snssais")?.unwrap_or_default();
            slices.first().and_then(|slice| config.slice(*slice).nrf.clone())
        }
        (_, Some(requester)) => return Err(unknown(requester)),
    };
    Ok(nrf.filter(|root| *root != client.root))
}

pub(crate) async fn answer(client: &Client, nrf: &Nrf, request: &Request) -> Result<Response, Problem> {
    if request.method != Method::GET || request.segments() != ["nnrf-disc", "v1", "nf-instances"] {
        return Err(no_route());
    }
    if let Some(root) = delegate(client, request)? {
        return client.exchange(Request { uri: root + &request.uri, ..request.clone() }, client.timeout()).await;
    }

    // The list is mandatory even when it is empty.
    let found = nrf.find(&Search::read(request)?);
    let json = json!({ "validityPeriod": client.settings.heartbeat_seconds, "nfInstances": found });
    Ok(Response::new(200, Body { json, parts: Vec::new() }))
}
