//! Nnrf_NFManagement (TS 29.510 5.2), both ends.

use super::client::{Client, services};
use crate::amf::Amf;
use crate::config::Role;
use crate::nrf::Nrf;
use crate::services::json::{Date, NfId, Wire, member, no_route, patch, segment};
use futures_util::future::join_all;
use ids5g::Tai;
use sbi::{Body, Method, Problem, Request, Response};
use serde_json::{Value, json};
use std::cell::{Cell, RefCell};
use std::collections::BTreeSet;
use std::rc::Rc;
use std::time::Duration;

/// How soon a failure is tried again, and a changed profile noticed.
pub(crate) const RETRY: Duration = Duration::from_millis(250);

/// The NRF's end.
pub(crate) fn answer(client: &Client, nrf: &Rc<Nrf>, request: &Request) -> Result<Response, Problem> {
    let [_, "v1", "nf-instances", id] = request.segments()[..] else { return Err(no_route()) };
    let NfId(id) = segment(id)?;
    let unknown = || Problem::new(404, "RESOURCE_NOT_FOUND", "no such NF instance is registered");
    let known = nrf.profile(&id);
    let body = &request.body.json;

    match request.method {
        Method::GET => Ok(Response::new(200, known.ok_or_else(unknown)?)),
        Method::PUT if known.is_some() => Ok(Response::new(200, nrf.register(&id, body.clone())?)),
        Method::PUT => {
            let uri = format!("{}/nnrf-nfm/v1/nf-instances/{id}", client.root);
            Ok(Response::created(uri, nrf.register(&id, body.clone())?))
        }
        Method::PATCH => {
            let patched = patch(known.ok_or_else(unknown)?, member(body, "")?)?;
            nrf.register(&id, patched).map(|_| Response::empty())
        }
        Method::DELETE => nrf.deregister(&id).then(Response::empty).ok_or_else(unknown),
        _ => Err(no_route()),
    }
}

/// Keeps this process's functions registered.
pub(crate) struct NrfRegistration {
    client: Rc<Client>,
    amf: Rc<Amf>,
    unregistered: RefCell<BTreeSet<Role>>,
    stopping: Cell<bool>,
}

impl NrfRegistration {
    pub(crate) fn new(client: Rc<Client>, amf: Rc<Amf>) -> Self {
        Self { client, amf, unregistered: RefCell::default(), stopping: Cell::new(false) }
    }

    fn profile(&self, role: Role) -> Value {
        let client = &self.client;
        let config = &self.client.config;
        let listen = client.settings.listen;
        let name = &client.settings.name;
        let address = Some(listen.ip()).filter(|address| !address.is_unspecified());
        let ipv4 = address.filter(|ip| ip.is_ipv4());
        let ipv6 = address.filter(|ip| ip.is_ipv6());
        let n1 = json!([{
            "notificationType": "N1_MESSAGES",
            "n1MessageClass": "5GMM",
            "callbackUri": format!("{}/namf-callback/v1/n1-message", client.root),
        }]);
        let service = |(service, version): &(&str, &str)| {
            json!({
                "serviceInstanceId": service,
                "serviceName": service,
                "versions": [{ "apiVersionInUri": format!("v{}", &version[..1]), "apiFullVersion": version }],
                "scheme": client.settings.scheme(),
                "nfServiceStatus": "REGISTERED",
                "fqdn": name,
                "ipEndPoints": [{ "ipv4Address": ipv4, "ipv6Address": ipv6, "port": listen.port() }],
                "defaultNotificationSubscriptions": (role == Role::Amf).then_some(&n1),
            })
        };

        let mut profile = json!({
            "nfInstanceId": config.instance_id(role),
            "nfType": role.to_string(),
            "nfStatus": "REGISTERED",
            "plmnList": [config.plmn.put()],
            "fqdn": name,
            "ipv4Addresses": Vec::from_iter(ipv4),
            "ipv6Addresses": Vec::from_iter(ipv6),
            "recoveryTime": Date(client.started).put(),
            "nfServices": services(role).iter().map(service).collect::<Value>(),
        });

        let areas =
            |tacs: Vec<u32>| tacs.into_iter().map(|tac| Tai { plmn: config.plmn, tac }.put()).collect::<Value>();
        match role {
            Role::Amf => {
                profile["sNssais"] = config.amf_slices().put();
                profile["amfInfo"] = json!({
                    "amfSetId": format!("{:03x}", config.amf.set),
                    "amfRegionId": format!("{:02x}", config.amf.region),
                    "guamiList": [config.guami().put()],
                    "taiList": areas(self.amf.areas().into_keys().collect()),
                });
            }
            Role::Smf => {
                let slices: Vec<_> = config.slices.iter().copied().filter(|slice| config.smf_serves(*slice)).collect();
                let offer = |slice: &ids5g::Snssai| {
                    let networks = config.networks.iter().filter(|network| network.is_in(*slice));
                    let dnns: Vec<_> = networks.map(|network| json!({ "dnn": network.name })).collect();
                    (!dnns.is_empty()).then(|| json!({ "sNssai": slice.put(), "dnnSmfInfoList": dnns }))
                };
                profile["sNssais"] = slices.put();
                profile["smfInfo"] = json!({
                    "sNssaiSmfInfoList": slices.iter().filter_map(offer).collect::<Value>(),
                    "taiList": areas(config.smf.tacs.clone()),
                });
            }
            Role::Nsacf => {
                // An AMF that searches finds a central or primary NSACF first.
                profile["priority"] = u8::from(config.nsacf.primary.is_some()).into();
                let capability = json!({ "supportUeSAC": true, "supportPduSAC": true });
                profile["nsacfInfoList"] = json!({ "1": { "nsacfCapability": capability } });
            }
            _ => {}
        }
        profile
    }

    fn instance_uri(&self, role: Role) -> Option<String> {
        Some(format!("{}/nnrf-nfm/v1/nf-instances/{}", self.client.nrf()?, self.client.config.instance_id(role)))
    }

    pub(crate) async fn stay_registered(self: Rc<Self>, role: Role) {
        let Some(uri) = self.instance_uri(role) else { return };
        let client = &self.client;
        let mut stored = None;
        let mut complained = false;
        let mut period = client.heartbeat();
        let mut due = client.runtime.now();
        self.unregistered.borrow_mut().insert(role);
        while !self.stopping.get() {
            let profile = self.profile(role);
            let known = stored.as_ref() == Some(&profile);
            if !known || due <= client.runtime.now() {
                let heartbeat = json!([{ "op": "replace", "path": "/nfStatus", "value": "REGISTERED" }]);
                let (method, body) = if known { (Method::PATCH, heartbeat) } else { (Method::PUT, profile.clone()) };
                match client.call(Request::new(method, &uri, body)).await {
                    Ok(response) => {
                        let told = response.body.json["heartBeatTimer"].as_u64();
                        period = told.map_or(period, |seconds| Duration::from_secs(seconds.clamp(1, 3600)));
                        stored = Some(profile);
                        due = client.runtime.now() + period;
                        complained = false;
                        self.unregistered.borrow_mut().remove(&role);
                    }
                    Err(problem) => {
                        stored = None;
                        if !std::mem::replace(&mut complained, true) {
                            tracing::warn!(
                                "the {role} is not registered with the NRF, and will keep trying: {problem}"
                            );
                        }
                    }
                }
            }
            client.runtime.sleep(RETRY).await;
        }
    }

    /// Whether every function has been registered once. A later loss of the NRF does not stop the service.
    pub(crate) fn is_registered(&self) -> bool {
        self.unregistered.borrow().is_empty()
    }

    pub(crate) async fn leave(&self) {
        self.stopping.set(true);
        let uris = self.client.config.roles.iter().filter_map(|role| self.instance_uri(*role));
        join_all(uris.map(|uri| self.client.call(Request::new(Method::DELETE, uri, Body::default())))).await;
    }
}
