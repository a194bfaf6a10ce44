//! Namf_EventExposure and Nsmf_EventExposure.

use crate::anchors::{MULTI_HOMED, SITES};
use crate::cluster::{AMF_SMF, Cluster, HUB, OUTSIDE, root};
use crate::paths::{IPV4, relays};
use crate::world::imsi;
use ran_sim::Command;
use sbi::{Body, Method, Request, Response};
use serde_json::{Value, json};

fn cluster(common: &str, ue: &str) -> Cluster {
    Cluster::new(common, &[HUB, AMF_SMF], [&[1]; 3], &[ue])
}

fn follow_ue(cluster: &mut Cluster, events: Value, options: Value) -> Response {
    let subscription = json!({
        "eventList": events,
        "eventNotifyUri": OUTSIDE,
        "notifyCorrelationId": "c",
        "nfId": "6f1b1c1e-0000-4000-8000-000000000001",
        "supi": format!("imsi-{}", imsi(0)),
        "options": options,
    });
    cluster.ask(1, Request::post("/namf-evts/v1/subscriptions", json!({ "subscription": subscription })))
}

fn follow_sessions(cluster: &mut Cluster, events: &[&str]) -> Response {
    let events: Vec<_> = events.iter().map(|event| json!({ "event": event })).collect();
    let json = json!({ "anyUeInd": true, "notifId": "n", "notifUri": OUTSIDE, "eventSubs": events });
    cluster.ask(1, Request::post("/nsmf-event-exposure/v1/subscriptions", json))
}

/// The values at these pointers, of each report since the last call.
fn heard(cluster: &mut Cluster, list: &str, pointers: &[&str]) -> String {
    let notices = std::mem::take(&mut cluster.notices);
    let reports = notices.iter().flat_map(|notice| notice[list].as_array().unwrap());
    reports
        .flat_map(|report| pointers.iter().filter_map(|pointer| report.pointer(pointer)?.as_str()))
        .collect::<Vec<_>>()
        .join(" ")
}

fn of_ue(cluster: &mut Cluster) -> String {
    heard(
        cluster,
        "reportList",
        &["/location/nrLocation/tai/tac", "/reachability", "/cmInfoList/0/cmState", "/rmInfoList/0/rmState"],
    )
}

#[test]
fn the_amf_reports_a_ues_registration_location_connection_and_reachability() {
    let mut cluster = cluster("", IPV4);
    let kinds = ["REGISTRATION_STATE_REPORT", "LOCATION_REPORT", "CONNECTIVITY_STATE_REPORT", "REACHABILITY_REPORT"];
    let uri = follow_ue(&mut cluster, kinds.map(|kind| json!({ "type": kind })).into(), Value::Null).location.unwrap();
    cluster.run(Command::Register { ue: 0 });
    assert_eq!(of_ue(&mut cluster), "REGISTERED 000001 CONNECTED REACHABLE");
    cluster.hand_over(1, false);
    cluster.run(Command::Idle { ue: 0 });
    assert_eq!(of_ue(&mut cluster), "000002 IDLE");
    cluster.run(Command::Coverage { ue: 0, on: false });
    cluster.upf_sends(|upf| upf.data_report());
    cluster.pass(10);
    assert_eq!(of_ue(&mut cluster), "UNREACHABLE");
    cluster.run(Command::Coverage { ue: 0, on: true });
    cluster.run(Command::Wake { ue: 0 });
    cluster.run(Command::Deregister { ue: 0, switch_off: false });
    assert_eq!(of_ue(&mut cluster), "CONNECTED REACHABLE DEREGISTERED IDLE UNREACHABLE");

    let delete = Request::new(Method::DELETE, uri.replace(&root(1), ""), Body::default());
    assert_eq!([(); 2].map(|()| cluster.ask(1, delete.clone()).status), [204, 404]);
    cluster.run(Command::Register { ue: 0 });
    assert_eq!(of_ue(&mut cluster), "");
}

#[test]
fn a_subscription_ends_after_its_reports_or_at_its_expiry() {
    let mut cluster = cluster("", IPV4);
    cluster.run(Command::Register { ue: 0 });
    let area = |now| json!([{ "type": "LOCATION_REPORT", "locationFilterList": ["TAI"], "immediateFlag": now }]);
    let at_once = follow_ue(&mut cluster, area(true), json!({ "trigger": "ONE_TIME" })).body.json;
    assert_eq!(at_once["reportList"][0]["location"]["nrLocation"]["tai"]["tac"], "000001");
    follow_ue(&mut cluster, area(false), json!({ "trigger": "CONTINUOUS", "maxReports": 2 }));

    let soon = humantime::format_rfc3339_seconds(std::time::SystemTime::now() + std::time::Duration::from_secs(100));
    follow_ue(&mut cluster, area(false), json!({ "trigger": "CONTINUOUS", "expiry": soon.to_string() }));
    for (gnb, expected) in [(2, ""), (1, "000002 000002"), (0, "000001"), (1, "")] {
        cluster.hand_over(gnb, false);
        assert_eq!(of_ue(&mut cluster), expected);
        cluster.pass(60);
    }

    for (events, options) in
        [(json!([{ "type": "TIMEZONE_REPORT" }]), Value::Null), (area(false), json!({ "trigger": "PERIODIC" }))]
    {
        assert_eq!(follow_ue(&mut cluster, events, options).status, 400);
    }
}

#[test]
fn the_smf_reports_sessions_prefixes_and_dnais() {
    let pointers = ["/event", "/ipv4Addr", "/adIpv6Prefix", "/reIpv6Prefix", "/sourceDnai", "/targetDnai"];
    let breakout = "[breakout.edge]\ndnais = [\"west\", \"east\"]\nfilters = [{ remote = \"203.0.113.0/24\" }]";
    for (common, ue, expected) in [
        (
            relays("") + breakout,
            IPV4,
            "PDU_SES_EST 10.45.0.2 UP_PATH_CH west UP_PATH_CH west east PDU_SES_REL 10.45.0.2",
        ),
        (SITES.into(), MULTI_HOMED, "PDU_SES_EST UE_IP_CH 2001:db8:0:21::/64 UE_IP_CH 2001:db8:0:11::/64 PDU_SES_REL"),
    ] {
        let mut cluster = cluster(&common, ue);
        assert_eq!(follow_sessions(&mut cluster, &["QOS_MON"]).status, 400);
        assert_eq!(
            follow_sessions(&mut cluster, &["PDU_SES_EST", "PDU_SES_REL", "UE_IP_CH", "UP_PATH_CH"]).status,
            201
        );
        cluster.run(Command::Register { ue: 0 });
        cluster.hand_over(1, true);
        cluster.pass(60);
        cluster.run(Command::Release { ue: 0, session: 1 });
        assert_eq!(heard(&mut cluster, "eventNotifs", &pointers), expected);
    }
}
