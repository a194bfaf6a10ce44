//! Writes a site as our TOML.

use std::net::SocketAddr;

use ipnet::IpNet;
use toml::Value;

use super::site::Site;
use crate::config::DEFAULT_INSTANCE;

type Setting = (&'static str, Option<Value>);

fn text(value: impl ToString) -> Value {
    value.to_string().into()
}

/// Without PFCP's own port.
fn endpoint_text(endpoint: SocketAddr) -> String {
    if endpoint.port() == pfcp::PORT { endpoint.ip().to_string() } else { endpoint.to_string() }
}

fn list<T: ToString>(values: &[T]) -> Option<Value> {
    (!values.is_empty()).then(|| values.iter().map(ToString::to_string).collect::<Vec<_>>().into())
}

fn lines(settings: &[Setting]) -> String {
    settings.iter().filter_map(|(key, value)| Some(format!("{key} = {}\n", value.as_ref()?))).collect()
}

fn table(header: &str, settings: &[Setting]) -> String {
    Some(lines(settings)).filter(|lines| !lines.is_empty()).map(|it| format!("\n{header}\n{it}")).unwrap_or_default()
}

/// The pools by network instance. The default comes first, and takes the first DNN's if it has none of its own.
fn instances(pools: &[(String, IpNet)]) -> Vec<(&str, Vec<IpNet>)> {
    let mut instances = vec![(DEFAULT_INSTANCE, Vec::new())];
    for (dnn, prefix) in pools {
        match instances.iter_mut().find(|(name, _)| name == dnn || dnn.is_empty()) {
            Some((_, prefixes)) => prefixes.push(*prefix),
            None => instances.push((dnn, vec![*prefix])),
        }
    }
    if instances[0].1.is_empty() && instances.len() > 1 {
        instances[0].1 = instances.remove(1).1;
    }
    instances
}

pub fn toml(site: &mut Site, n3: Option<&str>, n6: Option<&str>, n4: Option<SocketAddr>) -> String {
    let host_stack = n6.is_none() && !site.pools.is_empty();
    site.notes.push(match n6 {
        Some(n6) => {
            format!("XDP forwards to {n6} past this host's firewall and NAT: route the UE pools to its address")
        }
        None if host_stack => "uplink goes through this host, as before, and arrives on upf1: change firewall rules \
            that name the old device. Importing with --n6 IFACE skips the host, which is faster"
            .into(),
        None => "the file has no UE pools to route through this host, so n6 is the same as n3: check that".into(),
    });
    let n6_remark = if host_stack { " # unused while host_stack is set" } else { "" };
    let mut toml = String::new();
    for (key, value, remark) in
        [("n3", n3.map(text), ""), ("n6", n6.or(n3).map(text), n6_remark), ("n4", n4.map(endpoint_text).map(text), "")]
    {
        toml += &value.map_or(format!("# {key} = \"\"{remark}\n"), |value| format!("{key} = {value}{remark}\n"));
    }
    toml += &lines(&[
        ("max_sessions", site.max_sessions.map(Value::from)),
        ("api", site.api.map(text)),
        ("log_level", site.log_level.map(text)),
    ]);
    let pfcp = [
        ("node_id", site.node_id.as_ref().map(text)),
        ("advertise", site.n4_advertised.map(text)),
        ("connect", list(&site.connect.iter().map(|&smf| endpoint_text(smf)).collect::<Vec<_>>())),
        ("dialect", site.dialect.map(text)),
        ("t1_ms", site.t1_ms.map(Value::from)),
        ("n1", site.n1.map(Value::from)),
    ];
    let gtpu = [
        ("addresses", list(&site.gtp_addresses)),
        ("advertise", list(&site.gtp_advertised)),
        ("clamp_mss", site.clamp_mss.then_some(true.into())),
    ];
    toml += &(table("[pfcp]", &pfcp) + &table("[gtpu]", &gtpu));
    for (name, pools) in instances(&site.pools).into_iter().filter(|(_, pools)| !pools.is_empty()) {
        let host_stack = (host_stack && name == DEFAULT_INSTANCE).then_some(true.into());
        toml += &table(
            "[[network_instance]]",
            &[("name", Some(text(name))), ("host_stack", host_stack), ("ue_pools", list(&pools))],
        );
    }
    toml
}
