//! The sessions to install, and their PFCP requests.

use std::net::{IpAddr, Ipv4Addr};

use anyhow::{Result, ensure};
use pfcp::*;

use crate::Traffic;

const UPLINK_FAR: FarId = FarId(1);
const DOWNLINK_FAR: FarId = FarId(2);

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

    /// Makes sure that the address space holds `sessions` UEs, and that the gNB and server are not among them.
    pub(crate) fn check(&self, sessions: u32) -> Result<()> {
        let first = self.first_ue.to_bits();
        ensure!(first.checked_add(sessions).is_some(), "{sessions} UE addresses do not fit after {}", self.first_ue);
        for address in [self.gnb, self.server] {
            let taken = (first..first + sessions).contains(&address.to_bits());
            ensure!(!taken, "{address} would also be a UE's address: choose another --first-ue");
        }
        Ok(())
    }

    pub(crate) fn ue(&self, index: u32) -> Ipv4Addr {
        Ipv4Addr::from_bits(self.first_ue.to_bits() + index)
    }

    /// A request for [`Plan::address`] to complete.
    pub(crate) fn establishment(&self, local: IpAddr) -> SessionEstablishmentRequest {
        let far = |far_id, destination_interface, interface_type| CreateFar {
            far_id,
            apply_action: ApplyAction::FORW,
            forwarding_parameters: Some(ForwardingParameters {
                destination_interface,
                network_instance: (far_id == UPLINK_FAR).then(|| self.dnn.as_str().into()),
                // Open5GS forwards nothing without interface types.
                interface_type: Some(interface_type),
                ..Default::default()
            }),
            ..Default::default()
        };
        let urr =
            |id| CreateUrr { urr_id: UrrId(id), measurement_method: MeasurementMethod::VOLUM, ..Default::default() };
        let mbr = (self.mbr_kbps > 0).then_some(BitRate { uplink_kbps: self.mbr_kbps, downlink_kbps: self.mbr_kbps });
        SessionEstablishmentRequest {
            node_id: local.into(),
            cp_f_seid: FSeid::new(Seid(0), local),
            create_pdrs: (0..self.sdf_rules.max(1)).flat_map(|n| [self.pdr(n, true), self.pdr(n, false)]).collect(),
            create_fars: vec![
                far(UPLINK_FAR, DestinationInterface::Core, InterfaceType::N6),
                far(DOWNLINK_FAR, DestinationInterface::Access, InterfaceType::N3),
            ],
            create_urrs: (1..=self.urrs).map(urr).collect(),
            create_qers: vec![
                CreateQer { qer_id: QerId(1), qfi: Some(Self::QFI), ..Default::default() },
                CreateQer { qer_id: QerId(2), mbr, ..Default::default() },
            ],
            pdn_type: Some(PdnType::Ipv4),
            dnn: Some(self.dnn.as_str().into()),
            ..Default::default()
        }
    }

    fn pdr(&self, rank: u16, uplink: bool) -> CreatePdr {
        // The filters differ in the port alone, so each is compared to its end before it fails.
        let filter = (self.sdf_rules > 0).then(|| {
            let port = Traffic::SERVER_PORT + 2 * (self.sdf_rules - 1 - rank);
            format!("permit out 17 from {} {port} to assigned", self.server).as_str().into()
        });
        CreatePdr {
            pdr_id: PdrId(2 * rank + if uplink { 1 } else { 2 }),
            precedence: Some(100 + u32::from(rank)),
            pdi: Pdi {
                source_interface: if uplink { SourceInterface::Access } else { SourceInterface::Core },
                f_teid: uplink.then_some(FTeid::Choose { ipv4: true, ipv6: false, id: Some(1) }),
                network_instance: Some(self.dnn.as_str().into()),
                ue_ip_addresses: vec![UeIpAddress { destination: !uplink, ..Default::default() }],
                sdf_filters: Vec::from_iter(filter),
                interface_type: Some(if uplink { InterfaceType::N3 } else { InterfaceType::N6 }),
                ..Default::default()
            },
            outer_header_removal: uplink.then_some(RemovedHeader::GtpuUdpIpv4.into()),
            far_id: Some(if uplink { UPLINK_FAR } else { DOWNLINK_FAR }),
            urr_ids: (1..=self.urrs).map(UrrId).collect(),
            qer_ids: vec![QerId(1), QerId(2)],
            ..Default::default()
        }
    }

    /// Makes `request` that of session `index`, without allocating.
    pub(crate) fn address(&self, request: &mut SessionEstablishmentRequest, index: u32) {
        request.cp_f_seid.seid = Seid(u64::from(index) + 1);
        for pdi in request.create_pdrs.iter_mut().map(|pdr| &mut pdr.pdi) {
            pdi.ue_ip_addresses.iter_mut().for_each(|address| address.ipv4 = Some(self.ue(index)));
            if let (Some(f_teid), Some(n3)) = (&mut pdi.f_teid, self.upf_n3) {
                *f_teid = FTeid::new(Teid(index + 1), n3.into());
            }
        }
        let downlink = request.create_fars.iter_mut().find(|far| far.far_id == DOWNLINK_FAR);
        if let Some(parameters) = downlink.and_then(|far| far.forwarding_parameters.as_mut()) {
            parameters.outer_header_creation = Some(OuterHeaderCreation::gtpu(Teid(index + 1), self.gnb.into()));
        }
    }

    /// The session that an accepting response describes, if it says enough.
    pub(crate) fn session(&self, index: u32, response: &SessionEstablishmentResponse) -> Option<Session> {
        let chosen = response.created_pdrs.iter().find_map(|pdr| match pdr.f_teid? {
            FTeid::Fixed { teid, ipv4, .. } => Some((ipv4?, teid)),
            FTeid::Choose { .. } => None,
        });
        let (n3, uplink_teid) = self.upf_n3.map(|n3| (n3, Teid(index + 1))).or(chosen)?;
        let seid = response.up_f_seid?.seid;
        Some(Session { seid, ue: self.ue(index), n3, uplink_teid, downlink_teid: Teid(index + 1) })
    }

    /// Moves the downlink tunnel to `teid`, as a handover or a return from idle does.
    pub(crate) fn modification(&self, teid: Teid) -> SessionModificationRequest {
        let parameters = UpdateForwardingParameters {
            destination_interface: Some(DestinationInterface::Access),
            outer_header_creation: Some(OuterHeaderCreation::gtpu(teid, self.gnb.into())),
            interface_type: Some(InterfaceType::N3),
            ..Default::default()
        };
        let far = UpdateFar { far_id: DOWNLINK_FAR, forwarding_parameters: Some(parameters), ..Default::default() };
        SessionModificationRequest { update_fars: vec![far], ..Default::default() }
    }
}
