//! What the encoder writes, as Wireshark's dissector reads it.

use std::io::Write;
use std::process::{Command, Stdio};

use pfcp::*;

use crate::samples;
use crate::wire::{ie, session_message};

/// A field's name without `pfcp.`, its value, and the line that Wireshark shows for it.
type Field = (String, String, String);

fn pcap(datagrams: &[Vec<u8>]) -> Vec<u8> {
    let packets = datagrams.iter().map(|datagram| capture_file::for_dissector("pfcp", datagram));
    capture_file::in_memory(capture_file::Link::UpperPdu, packets).unwrap()
}

fn dissect(datagrams: &[Vec<u8>]) -> Vec<Vec<Field>> {
    let mut command = Command::new("tshark");
    command.args(["-n", "-r", "-", "-T", "pdml"]).env("TZ", "UTC").stdin(Stdio::piped()).stdout(Stdio::piped());
    let mut tshark = command.stderr(Stdio::null()).spawn().expect("this test needs tshark");
    let (mut input, file) = (tshark.stdin.take().unwrap(), pcap(datagrams));
    std::thread::spawn(move || input.write_all(&file));
    let pdml = String::from_utf8(tshark.wait_with_output().unwrap().stdout).unwrap();
    let field = |line: &str| {
        let attribute = |name: &str| Some(line.split_once(&format!(" {name}=\""))?.1.split_once('"')?.0.to_owned());
        let name = attribute("name")?;
        let shown = attribute("showname").unwrap_or_default();
        if name == "_ws.expert" || name == "_ws.malformed" {
            return Some(("objection".to_owned(), String::new(), shown));
        }
        let name = name.strip_prefix("pfcp.").or(name.strip_prefix("e212.")).or(name.strip_prefix("e164."))?;
        // Later versions spell flags out.
        let value = attribute("show")?.replace("True", "1").replace("False", "0");
        Some((name.to_owned(), value, shown))
    };
    let packets: Vec<Vec<Field>> =
        pdml.split("<packet>").skip(1).map(|p| p.lines().filter_map(field).collect()).collect();
    assert_eq!(packets.len(), datagrams.len());
    packets
}

/// Numbers are compared as numbers and bytes without colons. `~` asks for a part of the value, or of the line shown.
fn fits((name, value, shown): &Field, expected: &str) -> bool {
    let number = |text: &str| text.strip_prefix("0x").map_or(text.parse().ok(), |h| u64::from_str_radix(h, 16).ok());
    let Some(rest) = expected.strip_prefix(name.as_str()) else { return false };
    match (rest.strip_prefix('='), rest.strip_prefix('~')) {
        (Some(wanted), _) => {
            value == wanted
                || value.replace(':', "") == wanted
                || number(value).is_some() && number(value) == number(wanted)
        }
        (_, Some(part)) => value.contains(part) || shown.contains(part),
        _ => false,
    }
}

#[test]
fn wireshark_reads_every_field_of_every_message_as_it_was_meant() {
    let (mut datagrams, mut expectations) = (Vec::new(), Vec::new());
    for (body, expected) in samples::all() {
        let seid = Seid(if body.message_type().is_session() { 0x0102_0304_0506_0708 } else { 0 });
        let message = Message { seid, sequence: 0xab_cdef, body };
        datagrams.push(message.to_bytes().unwrap());
        assert_eq!(Message::decode(&datagrams[datagrams.len() - 1]).as_ref(), Ok(&message));
        let (kind, rest) = expected.split_once(' ').unwrap_or((&expected, ""));
        let seid = if seid.0 == 0 { "" } else { "seid=0x0102030405060708" };
        expectations.push(format!("version=1 {kind} {seid} seqno=0xabcdef {rest}"));
    }
    let mut faults = Vec::new();
    for (fields, expected) in dissect(&datagrams).iter().zip(&expectations) {
        let near = |at: usize| {
            let near = fields.iter().skip(at.saturating_sub(2)).take(18);
            near.map(|(name, value, _)| format!("{name}={value} ")).collect::<String>()
        };
        for (at, _) in fields.iter().enumerate().filter(|(_, field)| field.0 == "objection") {
            faults.push(format!("{} near {}", fields[at].2, near(at)));
        }
        let mut at = 0;
        for word in expected.split_whitespace() {
            match fields[at..].iter().position(|field| fits(field, word)) {
                Some(found) => at += found + 1,
                None => {
                    faults.push(format!("no {word} in {}", near(at)));
                    break;
                }
            }
        }
    }
    assert!(faults.is_empty(), "{}", faults.join("\n"));
    let mut types: Vec<u8> = datagrams.iter().map(|datagram| datagram[1]).collect();
    types.sort_unstable();
    types.dedup();
    assert_eq!(types, Vec::from_iter((1..=15).chain(50..=57)), "a message type has no sample");
}

/// A message that holds one IE. Wireshark reads any IE in any message.
fn holding(ie_type: u16, value: &impl Value) -> Vec<u8> {
    let mut octets = Vec::new();
    value.encode_value(&mut octets);
    session_message(52, &[ie(ie_type, &octets)])
}

#[test]
fn wireshark_gives_every_flag_the_same_name() {
    let (mut datagrams, mut names) = (Vec::new(), Vec::new());
    macro_rules! each {
        ($($ty:ident = $ie_type:literal),*) => {$(
            for (name, flag) in $ty::all().iter_names() {
                datagrams.push(holding($ie_type, &flag));
                names.push(name);
            }
        )*};
    }
    each!(ApplyAction = 44, UpFunctionFeatures = 43, CpFunctionFeatures = 89, MeasurementMethod = 62);
    each!(ReportingTriggers = 37, UsageReportTrigger = 63, MeasurementInformation = 100, UsageInformation = 90);
    each!(ReportType = 39, NodeReportType = 101, SmReqFlags = 49, SrRspFlags = 50, SrReqFlags = 161, SeReqFlags = 186);
    each!(AuReqFlags = 162, AsRspFlags = 184, AssociationReleaseFlags = 111, OciFlags = 110, DataStatus = 260);
    let mut faults = Vec::new();
    for (fields, name) in dissect(&datagrams).iter().zip(names) {
        let plain = |text: &str| text.to_uppercase().replace(['-', '_'], "");
        let mut set = fields.iter().skip_while(|field| field.0 != "ie_len").skip(1).filter(|field| field.1 == "1");
        if !set.any(|(field, _, shown)| plain(shown).contains(&plain(name)) || plain(field).ends_with(&plain(name))) {
            faults.push(name);
        }
    }
    // Wireshark 4.0 takes the bit of URSS for a spare one.
    faults.retain(|&name| name != "URSS");
    assert_eq!(faults, [""; 0]);
}
