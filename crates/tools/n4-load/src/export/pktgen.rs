//! Scripts for the two generators that are called pktgen.

use std::io::{self, Write};

use crate::traffic::Traffic;
use crate::wire::FrameSize;

/// A DPDK Pktgen command file, which replays the two pcap files.
pub fn dpdk(out: &mut impl Write) -> io::Result<()> {
    out.write_all(
        b"\
# DPDK Pktgen commands, written by `smf-lite load`. Port 0 faces the UPF's N3, and port 1 its N6.
#   pktgen -l 0-4 -- -P -m [1:2].0 -m [3:4].1 -s 0:uplink.pcap -s 1:downlink.pcap -f pktgen-dpdk.pkt
enable 0-1 pcap
set 0-1 count 0
set 0-1 rate 10
start 0-1
",
    )
}

/// A shell script for the kernel's pktgen. That cannot build GTP-U, so it sends downlink only.
pub fn linux(traffic: &Traffic, out: &mut impl Write) -> io::Result<()> {
    let Traffic { sessions, macs, plan, size } = traffic;
    let first = sessions[0].ue;
    let last = sessions[sessions.len() - 1].ue;
    let count = sessions.len();
    let server = plan.server;
    let server_port = Traffic::SERVER_PORT;
    let ue_port = Traffic::UE_PORT;
    let upf = macs.upf_n6;
    // pktgen's sizes leave out the frame checksum.
    let sizes = match size {
        FrameSize::Fixed(size) => format!("pkt_size {}", size - 4),
        FrameSize::Imix => {
            size.weights().iter().fold("imix_weights".to_owned(), |line, (size, n)| format!("{line} {},{n}", size - 4))
        }
    };
    write!(
        out,
        r#"#!/bin/sh
# The downlink of {count} sessions for the kernel's pktgen, written by `smf-lite load`.
# Run it as root on the generator. INTERFACE faces the UPF's N6, and 0 packets means until Ctrl-C.
set -eu
interface=${{1:?usage: $0 INTERFACE [PACKETS] [PACKETS_PER_SECOND]}}
pktgen=/proc/net/pktgen
[ -d $pktgen ] || modprobe pktgen

configure() {{
    echo "$1" > "$pktgen/$interface"
    grep -q '^Result: OK' "$pktgen/$interface" || {{ echo "pktgen refused: $1" >&2; exit 1; }}
}}

echo rem_device_all > $pktgen/kpktgend_0
echo "add_device $interface" > $pktgen/kpktgend_0
configure "count ${{2:-10000000}}"
configure "clone_skb 0"
configure "{sizes}"
configure "dst_mac {upf}"
configure "src_min {server}"
configure "src_max {server}"
configure "dst_min {first}"
configure "dst_max {last}"
configure "udp_src_min {server_port}"
configure "udp_src_max {server_port}"
configure "udp_dst_min {ue_port}"
configure "udp_dst_max {ue_port}"
[ $# -lt 3 ] || configure "ratep $3"

trap 'grep -A 1 ^Result "$pktgen/$interface"' EXIT
trap exit INT
echo start > $pktgen/pgctrl
"#
    )
}
