//! The TRex profile, built by TRex's own client library.

use std::collections::HashMap;
use std::process::Command;

use n4_load::*;
use serde_json::Value;

use crate::exports::Exported;

/// Prints what the client would send to the TRex server for one port: each stream's packet and field engine program.
const DUMP: &str = "
import base64, json, sys
import lbr_trex_client
from trex.stl.api import STLProfile
port = int(sys.argv[1])
streams = [s.to_json() for s in STLProfile.load_py('./upfront_trex.py', port % 2, port).get_streams()]
for stream in streams:
    stream['bytes'] = list(base64.b64decode(stream['packet']['binary']))
print(json.dumps(streams))
";

fn number(value: &Value) -> u64 {
    value.as_u64().unwrap()
}

/// Runs a stream's field engine program for one whole cycle, as the server would.
fn packets(stream: &Value) -> Vec<Vec<u8>> {
    let program = stream["vm"]["instructions"].as_array().unwrap();
    let variables = program.iter().filter(|step| step["type"] == "flow_var").map(|step| {
        assert!(step["op"] == "inc" && step["size"] == 4 && step["split_to_cores"] == false, "{step}");
        let values: Vec<u64> = match step["value_list"].as_array() {
            Some(list) => list.iter().map(number).collect(),
            None => (number(&step["min_value"])..=number(&step["max_value"])).collect(),
        };
        (step["name"].as_str().unwrap(), values)
    });
    let variables: HashMap<_, _> = variables.collect();
    let packet = |n: usize| {
        let mut bytes: Vec<u8> = stream["bytes"].as_array().unwrap().iter().map(|octet| number(octet) as u8).collect();
        for step in program.iter().filter(|step| step["type"] != "flow_var") {
            let at = number(&step["pkt_offset"]) as usize;
            if step["type"] == "write_flow_var" {
                let values = &variables[step["name"].as_str().unwrap()];
                bytes[at..at + 4].copy_from_slice(&(values[n % values.len()] as u32).to_be_bytes());
            } else {
                assert_eq!(step["type"], "fix_checksum_ipv4");
                bytes[at + 10..at + 12].fill(0);
                let sum = checksum(&bytes[at..at + 20]);
                bytes[at + 10..at + 12].copy_from_slice(&sum.to_be_bytes());
            }
        }
        bytes
    };
    (0..variables.values().map(Vec::len).max().unwrap()).map(packet).collect()
}

#[test]
#[ignore = "needs Python 3.8 to 3.11 with lbr-trex-client, named by UPFRONT_TREX_PYTHON"]
fn trex_builds_every_sessions_packets_in_the_right_ratio() {
    let python = std::env::var_os("UPFRONT_TREX_PYTHON").expect("UPFRONT_TREX_PYTHON is not set");
    // One session more than a stream holds.
    let exported = Exported::new("trex", 2049, FrameSize::Imix);
    let traffic = exported.traffic();
    for (port, direction) in ["0", "1"].into_iter().zip(Direction::BOTH) {
        let streams: Vec<Value> =
            serde_json::from_str(&exported.output(Command::new(&python).args(["-c", DUMP, port]))).unwrap();
        let mut rates = HashMap::new();
        for stream in &streams {
            let packets = packets(stream);
            let each = stream["mode"]["rate"]["value"].as_f64().unwrap() / packets.len() as f64;
            rates.extend(packets.into_iter().map(|packet| (packet, each)));
        }
        assert_eq!(rates.len(), 3 * 2049);
        for session in traffic.sessions {
            let found = [64, 594, 1400].map(|size| rates.get(&traffic.frame(direction, session, size)).copied());
            assert_eq!(found, [7.0, 4.0, 1.0].map(Some), "{direction} of {}", session.ue);
        }
    }
}
