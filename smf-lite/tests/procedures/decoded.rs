//! Wireshark's reading of what the core sends, for the messages that the demo's scenarios do not have.

use crate::gnbs::{setup, stranger};
use crate::world::{World, imsi};
use ran_sim::Command;
use smf_lite::udm::Field;
use std::path::Path;

/// A capture of link type "upper PDU", in which each record names its dissector.
fn write_capture(world: &World, path: &Path) {
    let packets = world.wire.iter().map(|(protocol, octets)| capture_file::for_dissector(protocol, octets));
    std::fs::write(path, capture_file::in_memory(capture_file::Link::UpperPdu, packets).unwrap()).unwrap();
}

pub fn tshark(world: &World) -> String {
    let path = world.directory.path().join("wire.pcap");
    write_capture(world, &path);
    let is_readable = matches!(world.config.amf.ciphering[0], smf_lite::config::Ciphering::Nea0);
    let decipher = format!("nas-5gs.null_decipher:{}", if is_readable { "TRUE" } else { "FALSE" });
    let output = std::process::Command::new("tshark").args(["-V", "-o", &decipher, "-r"]).arg(path).output();
    let text = String::from_utf8(output.expect("tshark is installed").stdout).unwrap();
    let complaints: Vec<_> = text
        .lines()
        .filter(|line| {
            ["Malformed", "Expert Info (Error", "Expert Info (Warn", "Extraneous"]
                .iter()
                .any(|word| line.contains(word))
        })
        .collect();
    assert!(complaints.is_empty(), "{complaints:#?}");
    text
}

#[track_caller]
pub fn assert_shown(text: &str, expected: &[&str]) {
    let missing: Vec<_> = expected.iter().filter(|line| !text.contains(**line)).collect();
    assert!(missing.is_empty(), "tshark does not show {missing:#?} in {text}");
}

#[test]
fn tshark_reads_every_procedure_as_it_was_meant() {
    let core = "[amf]\nciphering = [\"NEA0\"]\nnetwork_name = \"Café 5G\"\nemergency_dnn = \"internet\"";
    let first = "sqn = 5000\nslices = [1, \"2-00000a\", 3]\n[[ue.session]]\ntype = \"ipv4v6\"\n[[ue.session]]\ndnn = \"lan\"\n[[ue.session]]\ndnn = \"nowhere\"";
    let mut world = World::new(
        core,
        &[first, "mico = true", "emergency = true\n[[ue.session]]", "gnb = 2\nslices = [\"2-00000a\"]"],
    );
    world.provision(
        0,
        &[
            (Field::ForbiddenTacs, "7"),
            (Field::AllowedTacs, "1 2"),
            (Field::Uplink, "600 Mbps"),
            (Field::Downlink, "1.5 Gbps"),
        ],
    );
    world.provision(3, &[(Field::Slices, "2-00000a")]);

    for ue in 0..4 {
        world.run(Command::Register { ue });
    }

    crate::qos::set_flow(&mut world, "voice", 5000, "128 kbps");
    crate::qos::set_flow(&mut world, "voice", 5000, "256 kbps");
    for command in [
        Command::RequestFlow { ue: 0, session: 1, port: 5060, kbps: 64 },
        Command::RequestFlow { ue: 0, session: 1, port: 5061, kbps: 64_000 },
        Command::DropFlow { ue: 0, session: 1, qfi: 3 },
        Command::N2Handover { ue: 0, gnb: 1, cancel: true },
        Command::N2Handover { ue: 0, gnb: 1, cancel: false },
        Command::XnHandover { ue: 0, gnb: 0 },
        Command::Admission { gnb: 1, on: false },
        Command::N2Handover { ue: 0, gnb: 1, cancel: false },
        Command::Release { ue: 0, session: 2 },
        Command::Idle { ue: 0 },
    ] {
        world.run(command);
        world.pass(3);
    }

    world.provision(0, &[]);
    world.pass(1);
    world.upf.lose_state();
    world.pass(6);
    world.store.remove(&[imsi(0)]).unwrap();
    world.pass(1);

    let link = stranger(&mut world, 0);
    world.inject(link, ngap::NgReset { cause: Some(ngap::Cause::OPERATOR), scope: ngap::ResetScope(None) });
    world.inject(link, setup("310-410", 9, "1"));

    let expected = [
        "Text String: Café 5G",
        "5GMM cause: Synch failure (21)",
        "Cause: S-NSSAI not available in the current PLMN or SNPN (0)",
        "5GMM cause: No network slices available (62)",
        "5GSM cause: Missing or unknown DNN (27)",
        "Session-AMBR for downlink: 1500",
        "pDUSessionAggregateMaximumBitRateUL: 600000000",
        "PDU address information: 10.45.0.2",
        "IPv4: 192.0.2.53",
        "IPv4 link MTU size: 1380 octets",
        "Packet filter component type: Remote port range type (81)",
        "guaranteedFlowBitRateDL: 64000",
        "Flow Description: permit out 17 from 192.0.2.0/24 5000-6000 to assigned",
        "ICMPv6 Option (Prefix information : 2001:db8:0:1::/64)",
        "Emergency registered: Registered for emergency services",
        "MICO indication",
        "forbiddenTACs: 1 item",
        "HandoverCancelAcknowledge",
        "HandoverPreparationFailure",
        "PathSwitchRequestAcknowledge",
        "Message type: Configuration update command (0x54)",
        "5GMM cause: 5GS services not allowed (7)",
        "Mobile Network Code (MNC): AT&T Mobility (410)",
        "[Checksum Status: Good]",
    ];
    assert_shown(&tshark(&world), &expected);
}
