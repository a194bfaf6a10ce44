//! What goes over N4, and what is reported.

use std::collections::HashSet;
use std::net::UdpSocket;
use std::time::Duration;

use clap::Parser;
use n4_load::*;
use pfcp::*;

use crate::upf::{N3, Reaction, Upf};

const FTUP: UpFunctionFeatures = UpFunctionFeatures::FTUP;
const FAST: Pace = Pace { window: 16, rate: None };

fn associated(upf: &Upf) -> Client {
    let mut client = Client::new(UdpSocket::bind("127.0.0.1:0").unwrap(), upf.address).unwrap();
    client.associate().unwrap();
    client
}

fn establishing(message: &Message) -> Option<&SessionEstablishmentRequest> {
    if let Body::SessionEstablishmentRequest(request) = &message.body { Some(request) } else { None }
}

fn command(upf: &Upf, options: &str) -> anyhow::Result<()> {
    #[derive(Parser)]
    struct Line {
        #[command(flatten)]
        args: Args,
    }
    let line = format!("load --upf {} --n4 127.0.0.1:0 --hold 0 {options}", upf.address);
    run(Line::try_parse_from(line.split_whitespace())?.args)
}

fn distinct(log: &[Message], kind: MessageType) -> usize {
    let of_kind = log.iter().filter(|message| message.body.message_type() == kind);
    of_kind.map(|message| message.sequence).collect::<HashSet<_>>().len()
}

#[test]
fn every_session_is_installed_despite_loss_and_keeps_what_the_upf_chose() {
    let mut count = 0;
    let upf = Upf::start(FTUP, move |_| {
        count += 1;
        if count % 100 == 50 { Reaction::Ignore } else { Reaction::Accept }
    });
    let mut client = associated(&upf);
    let report = client.establish(&Plan::default(), 300, FAST).unwrap();
    assert!(report.accepted == 300 && report.is_clean() && report.retransmitted >= 3, "{report}");
    let ue = "100.64.1.44".parse().unwrap();
    let last = Session { seid: Seid(1300), ue, n3: N3.into(), uplink_teid: Teid(2100), downlink_teid: Teid(300) };
    assert_eq!(client.sessions()[299], last);
    let log = upf.stop();
    let request = log.iter().filter_map(establishing).find(|request| request.cp_f_seid.seid == Seid(300)).unwrap();
    assert!(request.create_pdrs.iter().all(|pdr| pdr.pdi.ue_ip_addresses[0].ipv4 == Some(ue)));
}

#[test]
fn the_upfs_heartbeats_and_reports_are_answered() {
    let upf = Upf::start(FTUP, |_| Reaction::Accept);
    let mut client = associated(&upf);
    client.establish(&Plan::default(), 3, Pace { window: 1, rate: None }).unwrap();
    assert_eq!(client.heartbeat(Duration::from_secs(30)).unwrap(), Some(Timestamp(77)));
    let log = upf.stop();
    assert_eq!(distinct(&log, MessageType::HeartbeatResponse), 1);
    assert!(log.contains(&Message { seid: Seid(1001), sequence: 2, body: SessionReportResponse::default().into() }));
}

#[test]
fn at_a_set_rate_a_stall_counts_against_every_request_that_it_delays() {
    let mut stalls = 1..2;
    let upf = Upf::start(FTUP, move |message| match message.body {
        Body::SessionModificationRequest(_) if stalls.next().is_some() => Reaction::Stall(Duration::from_millis(400)),
        _ => Reaction::Accept,
    });
    let mut client = associated(&upf);
    let plan = Plan::default();
    client.establish(&plan, 100, FAST).unwrap();
    let report = client.modify(&plan, 100, Pace { window: 1, rate: Some(1000) }).unwrap();
    assert!(report.accepted == 100 && report.latency.p50_us >= 300_000.0, "{report}");
    assert!(client.sessions().iter().all(|session| session.downlink_teid.0 >> 31 == 1), "a session was left out");
    assert!(client.modify(&plan, 51, Pace { window: 16, rate: Some(100) }).unwrap().seconds >= 0.5);
    upf.stop();
}

#[test]
fn a_upf_that_falls_silent_ends_the_run_within_one_window() {
    let upf =
        Upf::start(FTUP, |message| if establishing(message).is_some() { Reaction::Ignore } else { Reaction::Accept });
    let report = associated(&upf).establish(&Plan::default(), 1_000_000, FAST).unwrap();
    assert_eq!((report.accepted, report.unanswered), (0, 16));
    upf.stop();
}

#[test]
fn a_upf_that_does_not_choose_teids_needs_its_n3_address() {
    let upf = Upf::start(UpFunctionFeatures::empty(), |_| Reaction::Accept);
    assert!(command(&upf, "-n 2").unwrap_err().to_string().contains("--upf-n3"));
    command(&upf, "-n 2 --upf-n3 192.0.2.3 --sdf-rules 3").unwrap();
    let log = upf.stop();
    let last = &log.iter().filter_map(establishing).next_back().unwrap().create_pdrs[4];
    assert_eq!(last.pdi.f_teid, Some(FTeid::new(Teid(2), [192, 0, 2, 3].into())));
    assert_eq!(last.pdi.sdf_filters, ["permit out 17 from 198.18.6.2 7000 to assigned".into()]);
}

#[test]
fn the_command_modifies_then_deletes_its_sessions_and_releases() {
    let upf = Upf::start(FTUP, |_| Reaction::Accept);
    command(&upf, "-n 40 --modify 70 --json").unwrap();
    let log = upf.stop();
    assert_eq!([50, 52, 54, 9].map(|kind| distinct(&log, kind.into())), [40, 70, 40, 1]);
}

#[test]
fn after_a_rejection_the_command_fails_and_leaves_nothing_behind() {
    let upf = Upf::start(FTUP, |message| match establishing(message) {
        Some(request) if request.cp_f_seid.seid.0 > 5 => Reaction::Reject(Cause::NoResourcesAvailable),
        _ => Reaction::Accept,
    });
    assert_eq!(command(&upf, "-n 9").unwrap_err().to_string(), "not every session was established");
    let log = upf.stop();
    assert_eq!([54, 9].map(|kind| distinct(&log, kind.into())), [5, 1]);
}

#[test]
fn bad_options_and_a_refused_association_are_explained() {
    let upf = Upf::start(FTUP, |_| Reaction::Reject(Cause::Rejected));
    for (options, part) in [
        ("", "rejected Association Setup from 127.0.0.1 with cause 64"),
        ("--first-ue 255.255.255.0", "do not fit"),
        ("--first-ue 198.18.3.1", "198.18.3.2 would also be a UE"),
        ("--export out", "--upf-n3-mac"),
        ("--upf-n3-mac 02:00:00", "expected an address like"),
        ("--frame-size 63", "from 64 to 9018"),
    ] {
        let error = command(&upf, options).unwrap_err().to_string();
        assert!(error.contains(part), "{options} gave {error}");
    }
    upf.stop();
}
