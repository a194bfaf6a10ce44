//! Keeps this process's functions registered with the NRF (TS 29.510 5.2.2).

use super::Server;
use super::bus::services;
use super::wire::{Date, Wire};
use crate::config::Role;
use futures_util::future::join_all;
use ids5g::Tai;
use sbi::{Body, Method, Request};
use serde_json::{Value, json};
use std::{rc::Rc, time::Duration};

/// How soon a failure is tried again, and a changed profile noticed.
pub(super) const RETRY: Duration = Duration::from_millis(250);

impl Server {
    fn profile(&self, role: Role) -> Value {
        let (bus, config) = (&self.bus, &self.bus.config);
        let (listen, name) = (bus.settings.listen, &bus.settings.name);
        let address = Some(listen.ip()).filter(|address| !address.is_unspecified());
        let (ipv4, ipv6) = (address.filter(|ip| ip.is_ipv4()), address.filter(|ip| ip.is_ipv6()));
        let n1 = json!([{
            "notificationType": "N1_MESSAGES",
            "n1MessageClass": "5GMM",
            "callbackUri": format!("{}/namf-callback/v1/n1-message", bus.root),
        }]);
        let service = |(service, version): &(&str, &str)| {
            json!({
                "serviceInstanceId": service,
                "serviceName": service,
                "versions": [{ "apiVersionInUri": format!("v{}", &version[..1]), "apiFullVersion": version }],
                "scheme": bus.settings.scheme(),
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
            "recoveryTime": Date(bus.started).put(),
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
        Some(format!("{}/nnrf-nfm/v1/nf-instances/{}", self.bus.nrf()?, self.bus.config.instance_id(role)))
    }

    pub(super) async fn stay_registered(self: Rc<Self>, role: Role) {
        let Some(uri) = self.instance_uri(role) else { return };
        let (bus, mut stored, mut complained) = (&self.bus, None, false);
        let (mut period, mut due) = (bus.heartbeat(), bus.runtime.now());
        self.unregistered.borrow_mut().insert(role);
        while !self.stopping.get() {
            let profile = self.profile(role);
            let known = stored.as_ref() == Some(&profile);
            if !known || due <= bus.runtime.now() {
                let heartbeat = json!([{ "op": "replace", "path": "/nfStatus", "value": "REGISTERED" }]);
                let (method, body) = if known { (Method::PATCH, heartbeat) } else { (Method::PUT, profile.clone()) };
                match bus.call(Request::new(method, &uri, body)).await {
                    Ok(response) => {
                        let told = response.body.json["heartBeatTimer"].as_u64();
                        period = told.map_or(period, |seconds| Duration::from_secs(seconds.clamp(1, 3600)));
                        (stored, due, complained) = (Some(profile), bus.runtime.now() + period, false);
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
            bus.runtime.sleep(RETRY).await;
        }
    }

    /// Whether every function has been registered once. A later loss of the NRF does not stop the service.
    pub(crate) fn is_registered(&self) -> bool {
        self.unregistered.borrow().is_empty()
    }

    pub(crate) async fn leave(&self) {
        self.stopping.set(true);
        let uris = self.bus.config.roles.iter().filter_map(|role| self.instance_uri(*role));
        join_all(uris.map(|uri| self.bus.call(Request::new(Method::DELETE, uri, Body::default())))).await;
    }
}
