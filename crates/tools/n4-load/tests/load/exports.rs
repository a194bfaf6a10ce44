//! The exported files, as other programs read them.

use std::fs;
use std::net::Ipv4Addr;
use std::path::PathBuf;
use std::process::Command;

use n4_load::*;
use pfcp::{Seid, Teid};

/// Sessions and their exported files, which go when this does.
pub struct Exported {
    pub dir: PathBuf,
    plan: Plan,
    sessions: Vec<Session>,
    size: FrameSize,
}

impl Exported {
    pub fn new(name: &str, count: u32, size: FrameSize) -> Self {
        let plan = Plan::default();
        let session = |n: u32| Session {
            seid: Seid(n.into()),
            ue: Ipv4Addr::from_bits(plan.first_ue.to_bits() + n),
            n3: Ipv4Addr::new(198, 18, 3, 1),
            uplink_teid: Teid((n + 1).wrapping_mul(0x9e37_79b9)),
            downlink_teid: Teid(n),
        };
        let dir = std::env::temp_dir().join(format!("upfront-export-{}-{name}", std::process::id()));
        let exported = Self { dir, sessions: (0..count).map(session).collect(), plan, size };
        export::all(&exported.traffic(), &exported.dir).unwrap();
        exported
    }

    pub fn traffic(&self) -> Traffic<'_> {
        let [gnb, upf_n3, upf_n6, server] = [1, 2, 3, 4].map(|last| Mac([2, 0, 0, 0, 0, last]));
        Traffic {
            plan: &self.plan,
            sessions: &self.sessions,
            macs: Macs { gnb, upf_n3, upf_n6, server },
            size: self.size,
        }
    }

    /// The output of a program that runs among the files.
    pub fn output(&self, command: &mut Command) -> String {
        let output = command.current_dir(&self.dir).output().unwrap_or_else(|error| panic!("{command:?}: {error}"));
        assert!(output.status.success(), "{command:?}: {}", String::from_utf8_lossy(&output.stderr));
        String::from_utf8(output.stdout).unwrap()
    }

    fn tshark(&self, file: &str, fields: &str) -> Vec<String> {
        let mut tshark = Command::new("tshark");
        tshark.args(["-n", "-o", "ip.check_checksum:true", "-d", "udp.port==7000,data", "-T", "fields", "-r", file]);
        tshark.args(fields.split_whitespace().chain(["_ws.expert"]).flat_map(|field| ["-e", field]));
        self.output(&mut tshark).lines().map(|line| line.trim_end().replace('\t', " ")).collect()
    }
}

impl Drop for Exported {
    fn drop(&mut self) {
        let _ = fs::remove_dir_all(&self.dir);
    }
}

#[test]
fn wireshark_finds_each_session_in_the_pcap_files() {
    let exported = Exported::new("pcap", 300, FrameSize::Fixed(64));
    let common = "frame.len eth.dst ip.src ip.dst ip.checksum.status udp.dstport";
    let uplink = exported.tshark("uplink.pcap", &format!("{common} gtp.teid gtp.ext_hdr.pdu_ses_con.qos_flow_id"));
    let downlink = exported.tshark("downlink.pcap", common);
    assert_eq!((uplink.len(), downlink.len()), (300, 300));
    for (n, Session { ue, uplink_teid: Teid(teid), .. }) in exported.sessions.iter().enumerate() {
        let up = format!("104 02:00:00:00:00:02 198.18.3.2,{ue} 198.18.3.1,198.18.6.2 1,1 2152,7000 {teid:#010x} 9");
        assert_eq!(uplink[n], up);
        assert_eq!(downlink[n], format!("60 02:00:00:00:00:03 198.18.6.2 {ue} 1 40000"));
    }
}

#[test]
fn imix_keeps_its_ratio_with_few_sessions() {
    let lengths = Exported::new("imix", 1, FrameSize::Imix).tshark("downlink.pcap", "frame.len");
    assert_eq!(["60", "590", "1396"].map(|length| lengths.iter().filter(|seen| *seen == length).count()), [7, 4, 1]);
}

#[test]
fn the_linux_pktgen_script_is_valid_shell_and_spans_the_ue_addresses() {
    let exported = Exported::new("pktgen", 300, FrameSize::Imix);
    exported.output(Command::new("sh").args(["-n", "pktgen-linux.sh"]));
    let script = fs::read_to_string(exported.dir.join("pktgen-linux.sh")).unwrap();
    for line in ["dst_min 100.64.0.1", "dst_max 100.64.1.44", "imix_weights 60,7 590,4 1396,1"] {
        assert!(script.contains(&format!("configure \"{line}\"")), "no {line}");
    }
}
