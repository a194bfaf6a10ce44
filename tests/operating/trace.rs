//! `upf-agent trace`.

use lab::Process;
use serde_json::Value;

use crate::harness::*;

/// Starts a trace of the first UE, and sends it packets until one shows.
fn trace(bed: &Bed, options: &str) -> Process {
    let mut command = bed.agent.command(&format!("trace --ue {} {options} --state-dir", UE.address()));
    let process = bed.net.lab.spawn("trace", command.arg(&bed.agent.state_dir)).unwrap();
    eventually("the trace to begin", || {
        bed.assert_downlink(&UE.down(b"probe"));
        sleep(ms(50));
        process.log().contains("forwarded")
    });
    process
}

#[test]
fn a_trace_shows_each_packets_pdr_and_verdict_for_that_ue_alone() {
    let bed = Bed::new();
    let blocked = pdr(7, 1, downlink_pdi(UE).with(sdf("permit out 17 from any 25 to assigned")), 7);
    let session = bed.working(Rules::bearer(UE).linked(urr(1, 0)).and([blocked, far(7, DROP), bar([])]));
    let other = bed.working(Rules::bearer(Ue(2)));
    let process = trace(&bed, "--json");
    bed.assert_works(&other);
    bed.assert_uplink(session.teid(), &UE.up(b"up"));
    bed.assert_no_downlink(&udp((SERVER, 25), (UE.address(), 1), b"mail"));
    bed.assert_no_uplink(session.teid(), &Ue(3).up(b"spoofed"));
    bed.smf.modify(&session, [go_idle()]);
    bed.dn.send(&UE.down(b"wake"));
    eventually("the last packet to show", || process.log().contains("buffered"));

    let log = process.log();
    let records = log.lines().filter_map(|line| serde_json::from_str::<Value>(line).ok());
    let got: Vec<_> = records
        .filter(|record| !record["frame"].as_str().unwrap().ends_with(&hex(b"probe")))
        .map(|record| format!("{} {} {}", record["direction"], record["pdr"], record["verdict"]).replace('"', ""))
        .collect();
    assert_eq!(
        got,
        ["uplink 1 forwarded", "downlink 7 far_drop", "uplink null no_pdr", "downlink 2 buffered"],
        "{log}"
    );
}

#[test]
fn a_trace_writes_pcapng_that_tshark_reads_and_ends_on_ctrl_c() {
    let bed = Bed::new();
    let session = bed.working(Rules::bearer(UE));
    let path = bed.net.lab.dir().join("ue.pcapng");
    let mut process = trace(&bed, &format!("-w {}", path.display()));
    bed.assert_uplink(session.teid(), &ping(UE.address(), SERVER));
    eventually("the packet to show", || process.log().contains("uplink"));
    process.signal(libc::SIGINT).unwrap();
    process.wait(PATIENCE).unwrap();
    let fields = "-Y icmp.type==8&&!_ws.malformed -T fields -e ip.src -e frame.comment -e frame.time_epoch";
    let shown = bed.net.core.run(&format!("tshark -n -r {} {fields}", path.display())).unwrap();
    assert!(shown.lines().count() == 1 && shown.contains("198.19.0.1") && shown.contains("forwarded"), "{shown}");
    let time: f64 = shown.trim_end().rsplit('\t').next().unwrap().parse().unwrap();
    assert!((time + 2_208_988_800.0 - f64::from(ntp_now())).abs() < 120.0, "not the time of day: {shown}");
    bed.assert_works(&session);
}

#[test]
fn a_trace_ends_after_its_count_and_an_unknown_ue_is_an_error() {
    let bed = Bed::new();
    bed.working(Rules::bearer(UE));
    assert!(trace(&bed, "--count 1").wait(PATIENCE).unwrap().success());
    let output = bed.agent.command("trace --ue 198.19.0.9 --state-dir").arg(&bed.agent.state_dir).output().unwrap();
    assert!(!output.status.success() && String::from_utf8_lossy(&output.stderr).contains("198.19.0.9"));
}
