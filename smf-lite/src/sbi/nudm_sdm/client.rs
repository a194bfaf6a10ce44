//! An AMF's and an SMF's end.

use super::WILDCARD;
use crate::config::Role;
use crate::sbi::client::Client;
use crate::services::json::column;
use crate::services::json::{Bytes, Date, Tac, Wire, list, member, query};
use crate::services::{AccessData, Refusal, SessionData, SubscriberData};
use async_trait::async_trait;
use ids5g::{Dnn, Imsi, Snssai};
use sbi::{Method, Problem, Request};
use serde_json::{Map, Value, json};
use std::net::IpAddr;
use std::rc::Rc;

/// A UDM in another process.
pub(crate) struct RemoteUdm(pub(crate) Rc<Client>);

impl RemoteUdm {
    /// Subscribes first, so that no change falls between the two requests.
    async fn get(&self, imsi: Imsi, data: &str, role: Role) -> Result<Value, Problem> {
        let client = &self.0;
        let path = format!("/nudm-sdm/v2/imsi-{imsi}");
        let subscription = json!({
            "nfInstanceId": client.config.instance_id(role),
            "callbackReference": format!("{}/nudm-callback/v1/imsi-{imsi}/{data}", client.root),
            "monitoredResourceUris": [format!("{path}/{data}")],
        });
        client.ask_home(imsi, Role::Udm, Request::post(format!("{path}/sdm-subscriptions"), subscription)).await?;
        self.read(imsi, data).await
    }

    async fn read(&self, imsi: Imsi, data: &str) -> Result<Value, Problem> {
        let serving = self.0.config.home_of(imsi).map(|_| ("plmn-id", query(self.0.config.plmn.put())));
        let request = Request::get(&format!("/nudm-sdm/v2/imsi-{imsi}/{data}"), serving.as_slice());
        Ok(self.0.ask_home(imsi, Role::Udm, request).await?.body.json)
    }

    /// The DNNs for which a visitor's home network allows local breakout.
    async fn local_dnns(&self, imsi: Imsi) -> Result<Vec<Dnn>, Problem> {
        let data = self.read(imsi, "smf-select-data").await?;
        let slices = data["subscribedSnssaiInfos"].as_object().into_iter().flat_map(Map::values);
        let dnns = slices.filter_map(|slice| slice["dnnInfos"].as_array()).flatten();
        Ok(dnns.filter(|of| of["lboRoamingAllowed"] == true).filter_map(|of| Wire::get(&of["dnn"])).take(256).collect())
    }
}

fn read_tacs(data: &Value, pointer: &str) -> Result<Vec<u32>, Problem> {
    let areas =
        list::<Value>(data, pointer)?.iter().map(|area| list::<Tac>(area, "/tacs")).collect::<Result<Vec<_>, _>>()?;
    Ok(areas.concat().into_iter().map(|tac| tac.0).take(16).collect())
}

#[async_trait(?Send)]
impl SubscriberData for RemoteUdm {
    async fn access_data(&self, imsi: Imsi) -> Result<AccessData, Refusal> {
        let data = self.get(imsi, "am-data", Role::Amf).await?;
        let mut default_slices: Vec<Snssai> = list(&data, "/nssai/defaultSingleNssais")?;
        let mut slices = [default_slices.clone(), list(&data, "/nssai/singleNssais")?].concat();
        default_slices.truncate(if data["nssai"]["defaultsByConfiguration"] == true { 0 } else { 16 });
        slices.truncate(16);

        // A visitor's subscription names the slices of its home network.
        let config = &self.0.config;
        let home = self.0.config.home_of(imsi).map(|home| home.plmn);
        if let Some(home) = home {
            for listed in [&mut slices, &mut default_slices] {
                *listed = listed.iter().filter_map(|slice| config.serving_slice(home, *slice)).collect();
            }
        }

        let is_allowed_list = data["serviceAreaRestriction"]["restrictionType"] == "ALLOWED_AREAS";
        Ok(AccessData {
            slices,
            default_slices,
            default_dnn: Wire::get(&data["subscribedDnnList"][0]),
            ambr: member(&data, "/subscribedUeAmbr")?,
            forbidden_tacs: read_tacs(&data, "/forbiddenAreas")?,
            allowed_tacs: if is_allowed_list { read_tacs(&data, "/serviceAreaRestriction/areas")? } else { Vec::new() },
            key_tag: data["keyTag"].as_u64().unwrap_or(0),
            local_dnns: if home.is_some() { self.local_dnns(imsi).await? } else { Vec::new() },
            sor_container: member::<Option<Bytes>>(&data, "/sorInfo/sorTransparentContainer")?.map(|bytes| bytes.0),
        })
    }

    async fn session_data(&self, imsi: Imsi) -> Result<SessionData, Refusal> {
        let slices: Vec<Value> = member(&self.get(imsi, "sm-data", Role::Smf).await?, "")?;
        let mut networks: Vec<_> =
            slices.iter().filter_map(|of| of["dnnConfigurations"].as_object()).flatten().collect();
        networks.sort_by_key(|(_, network)| network["defaultDnnIndicator"] != true);

        let Some((_, first)) = networks.first() else {
            return Err(Refusal::Unavailable(format!("the UDM has no DNN for {imsi}")));
        };
        let named = networks.iter().filter(|_| networks.iter().all(|(name, _)| *name != WILDCARD));

        // A visitor's own address is not routed to this network.
        let is_visitor = self.0.config.home_of(imsi).is_some();
        let addresses = if is_visitor { Vec::new() } else { list::<Value>(first, "/staticIpAddress")? };
        let address = |kind: &str| addresses.iter().find_map(|address| address[kind].as_str());
        let routes = [
            column::<String>(first, "/ipv4FrameRouteList", "ipv4Mask")?,
            column(first, "/ipv6FrameRouteList", "ipv6Prefix")?,
        ]
        .concat();
        Ok(SessionData {
            routes: routes.iter().filter(|_| !is_visitor).filter_map(|text| text.parse().ok()).take(16).collect(),
            dnns: named.filter_map(|(name, _)| name.parse().ok()).collect(),
            ambr: member(first, "/sessionAmbr")?,
            ipv4: address("ipv4Addr").and_then(|text| text.parse().ok()),
            ipv6: address("ipv6Prefix").and_then(|text| text.parse().ok()),
        })
    }

    /// Nudm has no such question. The owner takes its address back when it asks for a session.
    async fn is_static(&self, _: IpAddr) -> bool {
        false
    }

    async fn acknowledge(&self, imsi: Imsi, container: Vec<u8>) {
        let time = Date(self.0.runtime.date().as_secs());
        let body = json!({ "sorTransparentContainer": Bytes(container).put(), "provisioningTime": time.put() });
        let request = Request::new(Method::PUT, format!("/nudm-sdm/v2/imsi-{imsi}/am-data/sor-ack"), body);
        if let Err(problem) = self.0.ask_home(imsi, Role::Udm, request).await {
            tracing::warn!("the home network of UE {imsi} does not take its acknowledgement: {problem}");
        }
    }
}
