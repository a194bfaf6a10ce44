//! The shape of the sessions to install, as the command line gives it.

use std::net::Ipv4Addr;

use pfcp::{Qfi, Seid, Teid};

/// The server's port.
pub(crate) const SERVER_PORT: u16 = 7000;
/// Every UE's port.
pub(crate) const UE_PORT: u16 = 40_000;

/// What every session looks like: one IPv4 bearer with a flow QER, a rate-limited session QER and two URRs.
#[derive(Clone, Debug, clap::Args)]
pub struct Plan {
    /// The first UE address; the others count up from it
    #[arg(long, value_name = "ADDR", default_value_t = Plan::default().first_ue)]
    pub first_ue: Ipv4Addr,
    /// The gNB address to which downlink is tunnelled
    #[arg(long, value_name = "ADDR", default_value_t = Plan::default().gnb)]
    pub gnb: Ipv4Addr,
    /// The host in the data network with which the UEs exchange traffic
    #[arg(long, value_name = "ADDR", default_value_t = Plan::default().server)]
    pub server: Ipv4Addr,
    /// The DNN, which is also the Network Instance
    #[arg(long, value_name = "NAME", default_value_t = Plan::default().dnn)]
    pub dnn: String,
    /// PDRs with an SDF filter in each direction, of which only the last matches the exported traffic
    #[arg(long, value_name = "N", default_value_t = 0, value_parser = clap::value_parser!(u16).range(..=128))]
    pub sdf_rules: u16,
    /// Each session's rate limit in kbit/s, or 0 for none
    #[arg(long, value_name = "KBPS", default_value_t = Plan::default().mbr_kbps)]
    pub mbr_kbps: u64,
    /// URRs in each session
    #[arg(long, value_name = "N", default_value_t = Plan::default().urrs, value_parser = clap::value_parser!(u32).range(..=8))]
    pub urrs: u32,
    /// The UPF's N3 address. With it uplink TEIDs count from 1; without it the UPF chooses them
    #[arg(long, value_name = "ADDR")]
    pub upf_n3: Option<Ipv4Addr>,
}

impl Default for Plan {
    fn default() -> Self {
        Self {
            first_ue: Ipv4Addr::new(100, 64, 0, 1),
            gnb: Ipv4Addr::new(198, 18, 3, 2),
            server: Ipv4Addr::new(198, 18, 6, 2),
            dnn: "internet".into(),
            sdf_rules: 0,
            // High enough never to drop, so that the cost of policing is measured and not the limit.
            mbr_kbps: 400_000_000,
            urrs: 2,
            upf_n3: None,
        }
    }
}

/// A session that a UPF accepted.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Session {
    /// The UPF's SEID.
    pub seid: Seid,
    /// The UE's address.
    pub ue: Ipv4Addr,
    /// The UPF's end of the tunnel.
    pub n3: Ipv4Addr,
    /// The TEID on uplink.
    pub uplink_teid: Teid,
    /// The TEID on downlink.
    pub downlink_teid: Teid,
}

impl Plan {
    /// The QoS flow of all traffic.
    pub const QFI: Qfi = Qfi(9);
}
