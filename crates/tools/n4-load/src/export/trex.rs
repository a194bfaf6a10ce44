//! A TRex stateless profile.

use std::io::{self, Write};

use crate::traffic::Traffic;
use crate::wire::Direction;

/// A UPF's TEIDs follow no pattern, so a stream lists them. Short lists keep its field engine program small.
const SESSIONS_PER_STREAM: usize = 2048;

const HEAD: &str = r#""""A TRex stateless profile, written by `smf-lite load`.

Even ports send uplink to the UPF's N3, and odd ports send downlink to its N6:

    trex> start -f upfront_trex.py -m 1mpps
"""

from trex.stl.api import *

# Offsets in an uplink frame, then in a downlink frame.
TEID, INNER_IP, INNER_SOURCE = 46, 58, 70
IP, DESTINATION = 14, 30
"#;

const TAIL: &str = r#"

def stream(frame, program, pps):
    return STLStream(
        packet=STLPktBuilder(pkt=Ether(bytes.fromhex(frame[0]).ljust(frame[1], b"\0")), vm=STLScVmRaw(program)),
        mode=STLTXCont(pps=pps),
        mac_src_override_by_pkt=False,
        mac_dst_override_mode=STLStreamDstMAC_PKT,
    )


def addresses(first, count):
    # Splitting over cores would part each address from its TEID.
    return STLVmFlowVar("ue", min_value=first, max_value=first + count - 1, size=4, op="inc", split_to_cores=False)


def uplink():
    for first, frames, teids in UPLINK:
        for frame in frames:
            program = [
                addresses(first, len(teids)),
                STLVmFlowVar("teid", value_list=teids, size=4, op="inc", split_to_cores=False),
                STLVmWrFlowVar("ue", pkt_offset=INNER_SOURCE),
                STLVmWrFlowVar("teid", pkt_offset=TEID),
                STLVmFixIpv4(offset=INNER_IP),
            ]
            yield stream(frame, program, frame[2] * len(teids))


def downlink():
    for frame in DOWNLINK:
        program = [addresses(FIRST_UE, SESSIONS), STLVmWrFlowVar("ue", pkt_offset=DESTINATION), STLVmFixIpv4(offset=IP)]
        yield stream(frame, program, frame[2] * SESSIONS)


class Profile:
    def get_streams(self, direction=0, **kwargs):
        return list(downlink() if direction else uplink())


def register():
    return Profile()"#;

pub fn profile(traffic: &Traffic, out: &mut impl Write) -> io::Result<()> {
    let frames = |direction, session| {
        let frame = |(size, weight)| {
            let hex = hex::encode(traffic.headers(direction, session, size));
            format!("(\"{hex}\", {}, {weight})", Traffic::length(direction, size))
        };
        format!("[{}]", traffic.size.weights().into_iter().map(frame).collect::<Vec<_>>().join(", "))
    };
    let first = &traffic.sessions[0];
    writeln!(out, "{HEAD}\nFIRST_UE, SESSIONS = {:#x}, {}\n", first.ue.to_bits(), traffic.sessions.len())?;
    writeln!(out, "# A frame is (headers, length, weight).\nDOWNLINK = {}\n", frames(Direction::Downlink, first))?;
    writeln!(out, "# (first UE address, frames, each UE's TEID)\nUPLINK = [")?;
    for run in traffic.sessions.chunk_by(|a, b| a.n3 == b.n3).flat_map(|run| run.chunks(SESSIONS_PER_STREAM)) {
        let teids: Vec<u32> = run.iter().map(|session| session.uplink_teid.0).collect();
        writeln!(out, "    ({:#x}, {}, {teids:?}),", run[0].ue.to_bits(), frames(Direction::Uplink, &run[0]))?;
    }
    writeln!(out, "]\n{TAIL}")
}
