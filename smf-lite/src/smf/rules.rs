//! A session's plan as PFCP rules: all of them, or what differs from the plan that the UPF has.

use super::qos::{DEFAULT_QFI, Rule};
use super::session::{Downlink, Plan, Session};
use ids5g::{Filter, Ports, Qfi, Rates, SessionType, Tunnel};
use pfcp::{ApplyAction, CreateFar, CreatePdr, CreateQer, DestinationInterface, FTeid, FarId, ForwardingParameters};
use pfcp::{
    InterfaceType, OuterHeaderCreation, Pdi, PdrId, QerId, SessionModificationRequest, SmReqFlags, SourceInterface,
};
use std::net::IpAddr;

/// Router solicitations, on their way to the SMF.
const SOLICITATION_PDR: PdrId = PdrId(200);
/// The SMF's router advertisements.
pub(super) const CONTROL_PDR: PdrId = PdrId(201);
/// Data that a source gNB forwards.
pub(super) const RELAY_PDR: PdrId = PdrId(202);
pub(super) const UPLINK_PDR: PdrId = pdr_ids(DEFAULT_QFI)[0];

const UPLINK_FAR: FarId = FarId(1);
const DOWNLINK_FAR: FarId = FarId(2);
const CONTROL_FAR: FarId = FarId(3);
const RELAY_FAR: FarId = FarId(4);
/// Each flow's QER has the number of its QFI.
const AMBR_QER: QerId = QerId(64);
const URR: pfcp::UrrId = pfcp::UrrId(1);

/// A flow's uplink and downlink PDR.
const fn pdr_ids(qfi: Qfi) -> [PdrId; 2] {
    [PdrId(qfi.0 as u16 * 2 - 1), PdrId(qfi.0 as u16 * 2)]
}

fn kbps(rates: Rates) -> pfcp::BitRate {
    pfcp::BitRate { uplink_kbps: rates.uplink.kbps(), downlink_kbps: rates.downlink.kbps() }
}

fn snssai(slice: ids5g::Snssai) -> pfcp::Snssai {
    pfcp::Snssai { sst: slice.sst(), sd: slice.sd().map(|[a, b, c]| u32::from_be_bytes([0, a, b, c])) }
}

fn header(tunnel: Tunnel) -> Option<OuterHeaderCreation> {
    Some(OuterHeaderCreation::gtpu(pfcp::Teid(tunnel.teid.0), tunnel.address))
}

/// The tunnel end that the UPF chose before, or a request to choose one.
fn f_teid(known: Option<Tunnel>, choose_id: Option<u8>) -> Option<FTeid> {
    let choose = FTeid::Choose { ipv4: true, ipv6: true, id: choose_id };
    Some(known.map_or(choose, |tunnel| FTeid::new(pfcp::Teid(tunnel.teid.0), tunnel.address)))
}

/// The flow description, which reads from the far end to the UE in both directions (TS 29.212 5.4.2).
fn sdf(filter: &Filter) -> pfcp::SdfFilter {
    let ports = |ports: Option<Ports>| ports.map_or(String::new(), |ports| format!(" {ports}"));
    let protocol = filter.protocol.map_or("ip".into(), |protocol| protocol.0.to_string());
    let remote = filter.remote.map_or("any".into(), |prefix| prefix.trunc().to_string());
    format!(
        "permit out {protocol} from {remote}{} to assigned{}",
        ports(filter.remote_ports),
        ports(filter.local_ports)
    )
    .as_str()
    .into()
}

fn forward(far_id: FarId, parameters: ForwardingParameters) -> CreateFar {
    CreateFar { far_id, apply_action: ApplyAction::FORW, forwarding_parameters: Some(parameters), ..Default::default() }
}

fn to_access(tunnel: Tunnel) -> ForwardingParameters {
    ForwardingParameters {
        destination_interface: DestinationInterface::Access,
        outer_header_creation: header(tunnel),
        interface_type: Some(InterfaceType::N3),
        ..Default::default()
    }
}

fn action(downlink: Downlink) -> (ApplyAction, Option<Tunnel>) {
    match downlink {
        Downlink::Buffer => (ApplyAction::BUFF | ApplyAction::NOCP, None),
        Downlink::Drop => (ApplyAction::DROP, None),
        Downlink::Forward(tunnel) => (ApplyAction::FORW, Some(tunnel)),
    }
}

fn decapsulate(pdr_id: PdrId, precedence: u32, pdi: Pdi, far_id: FarId) -> CreatePdr {
    let outer_header_removal = Some(pfcp::RemovedHeader::GtpuUdpIp.into());
    CreatePdr {
        pdr_id,
        precedence: Some(precedence),
        pdi,
        outer_header_removal,
        far_id: Some(far_id),
        ..Default::default()
    }
}

fn flow_qer(qfi: Qfi, rule: Option<&Rule>) -> CreateQer {
    let (mbr, gbr) = (rule.and_then(Rule::limit).map(kbps), rule.and_then(|rule| rule.policy.guaranteed).map(kbps));
    CreateQer { qer_id: QerId(qfi.0.into()), mbr, gbr, qfi: Some(pfcp::Qfi(qfi.0)), ..Default::default() }
}

impl Session {
    fn instance(&self) -> Option<pfcp::NetworkInstance> {
        Some(self.instance.as_deref().unwrap_or(self.dnn.as_str()).into())
    }

    fn access_pdi(&self, f_teid: Option<FTeid>) -> Pdi {
        let (source_interface, interface_type) = (SourceInterface::Access, Some(InterfaceType::N3));
        Pdi { source_interface, f_teid, network_instance: self.instance(), interface_type, ..Default::default() }
    }

    /// The two PDRs of a dedicated flow, or of the default one. The UPF classifies uplink packets itself, so a UE
    /// gains nothing by marking them with another QFI, and loses none while a flow is being added.
    fn flow_pdrs(&self, rule: Option<&Rule>) -> [CreatePdr; 2] {
        let (qfi, precedence) = rule.map_or((DEFAULT_QFI, 1000), |rule| (rule.qfi, 10 + u32::from(rule.precedence)));
        let sdf_filters: Vec<_> = rule.iter().flat_map(|rule| &rule.policy.filters).map(sdf).collect();
        let (ipv4, ipv6) = (self.ipv4, self.ipv6.map(super::router::ue_address));
        let is_ip = self.kind != SessionType::Ethernet;
        let address = |destination| {
            Vec::from_iter(is_ip.then_some(pfcp::UeIpAddress { ipv4, ipv6, destination, ..Default::default() }))
        };
        // GBR flows are outside the session AMBR (TS 23.501 5.7.2.6).
        let shares_ambr = rule.is_none_or(|rule| rule.policy.guaranteed.is_none());
        let qer_ids: Vec<_> = std::iter::once(QerId(qfi.0.into())).chain(shares_ambr.then_some(AMBR_QER)).collect();
        let [uplink_id, downlink_id] = pdr_ids(qfi);
        let from_ue = Pdi {
            ue_ip_addresses: address(false),
            sdf_filters: sdf_filters.clone(),
            ..self.access_pdi(f_teid(self.tunnels.uplink, Some(1)))
        };
        let to_ue = Pdi {
            source_interface: SourceInterface::Core,
            network_instance: self.instance(),
            ue_ip_addresses: address(true),
            sdf_filters,
            ethernet_pdu_session: (!is_ip).then_some(true),
            interface_type: Some(InterfaceType::N6),
            ..Default::default()
        };
        let downlink =
            CreatePdr { outer_header_removal: None, ..decapsulate(downlink_id, precedence, to_ue, DOWNLINK_FAR) };
        [decapsulate(uplink_id, precedence, from_ue, UPLINK_FAR), downlink].map(|pdr| CreatePdr {
            qer_ids: qer_ids.clone(),
            urr_ids: vec![URR],
            ..pdr
        })
    }

    /// Without their own interface type, some UPFs would take forwarded packets for a UE's with a false source.
    fn relay_rules(&self, known: Option<Tunnel>, target: Tunnel) -> (CreatePdr, CreateFar) {
        let interface_type = Some(InterfaceType::N3Forwarding);
        let pdi = Pdi { interface_type, ..self.access_pdi(f_teid(known, None)) };
        let to_target = ForwardingParameters { interface_type, ..to_access(target) };
        (decapsulate(RELAY_PDR, 1000, pdi, RELAY_FAR), forward(RELAY_FAR, to_target))
    }

    /// The request that puts the whole session into a UPF. `smf` is this end of N4.
    pub(super) fn establishment(
        &self,
        plan: &Plan,
        smf: IpAddr,
        usage_period: u32,
    ) -> pfcp::SessionEstablishmentRequest {
        let rules = || std::iter::once(None).chain(plan.qos.rules.iter().map(Some));
        let mut create_pdrs: Vec<_> = rules().flat_map(|rule| self.flow_pdrs(rule)).collect();
        let mut create_qers: Vec<_> =
            rules().map(|rule| flow_qer(rule.map_or(DEFAULT_QFI, |rule| rule.qfi), rule)).collect();
        create_qers.push(CreateQer { qer_id: AMBR_QER, mbr: Some(kbps(plan.qos.ambr)), ..Default::default() });
        let to_core = ForwardingParameters {
            destination_interface: DestinationInterface::Core,
            network_instance: self.instance(),
            interface_type: Some(InterfaceType::N6),
            ..Default::default()
        };
        let (apply_action, tunnel) = action(plan.downlink);
        let downlink = CreateFar {
            far_id: DOWNLINK_FAR,
            apply_action,
            forwarding_parameters: tunnel.map(to_access),
            ..Default::default()
        };
        let mut create_fars = vec![forward(UPLINK_FAR, to_core), downlink];
        if self.ipv6.is_some() {
            let sdf_filters = vec!["permit out 58 from ff02::2/128 to assigned".into()];
            let solicitations = Pdi { sdf_filters, ..self.access_pdi(f_teid(self.tunnels.uplink, Some(1))) };
            let advertisements = Pdi {
                source_interface: SourceInterface::CpFunction,
                f_teid: f_teid(self.tunnels.control, None),
                ..Default::default()
            };
            create_pdrs.push(decapsulate(SOLICITATION_PDR, 1, solicitations, CONTROL_FAR));
            create_pdrs.push(CreatePdr {
                qer_ids: vec![QerId(DEFAULT_QFI.0.into())],
                ..decapsulate(CONTROL_PDR, 1, advertisements, DOWNLINK_FAR)
            });
            let outer_header_creation = header(Tunnel { address: smf, teid: ids5g::Teid(self.context.0 as u32) });
            let to_smf = ForwardingParameters {
                destination_interface: DestinationInterface::CpFunction,
                outer_header_creation,
                ..Default::default()
            };
            create_fars.push(forward(CONTROL_FAR, to_smf));
        }
        if let Some((pdr, far)) = plan.relay.map(|target| self.relay_rules(self.tunnels.relay, target)) {
            create_pdrs.push(pdr);
            create_fars.push(far);
        }
        let usage = pfcp::CreateUrr {
            urr_id: URR,
            measurement_method: pfcp::MeasurementMethod::VOLUM,
            reporting_triggers: pfcp::ReportingTriggers::PERIO,
            measurement_period: Some(usage_period),
            measurement_information: Some(pfcp::MeasurementInformation::MNOP),
            ..Default::default()
        };
        pfcp::SessionEstablishmentRequest {
            node_id: smf.into(),
            cp_f_seid: pfcp::FSeid::new(pfcp::Seid(self.context.0), smf),
            create_pdrs,
            create_fars,
            create_qers,
            create_urrs: vec![usage],
            pdn_type: Some(match self.kind {
                SessionType::Ipv4 => pfcp::PdnType::Ipv4,
                SessionType::Ipv6 => pfcp::PdnType::Ipv6,
                SessionType::Ipv4v6 => pfcp::PdnType::Ipv4v6,
                SessionType::Unstructured => pfcp::PdnType::NonIp,
                SessionType::Ethernet => pfcp::PdnType::Ethernet,
            }),
            user_id: Some(Box::new(pfcp::UserId { imsi: Some(self.imsi.to_string()), ..Default::default() })),
            dnn: Some(self.dnn.as_str().into()),
            flags: self.tunnels.uplink.map(|_| pfcp::SeReqFlags::RESTI),
            snssai: Some(snssai(plan.slice)),
            inactivity_timer: plan.inactivity,
            ..Default::default()
        }
    }

    /// The request that takes the UPF from the session's plan to `new`.
    pub(super) fn modification(&self, new: &Plan) -> SessionModificationRequest {
        let (old, mut request) = (&self.plan, SessionModificationRequest::default());
        request.snssai = (new.slice != old.slice).then(|| snssai(new.slice));
        // Zero stops the timer.
        request.inactivity_timer = (new.inactivity != old.inactivity).then(|| new.inactivity.unwrap_or(0));
        if new.downlink != old.downlink {
            let (apply_action, tunnel) = action(new.downlink);
            let forwarding_parameters = tunnel.map(|tunnel| pfcp::UpdateForwardingParameters {
                destination_interface: Some(DestinationInterface::Access),
                outer_header_creation: header(tunnel),
                interface_type: Some(InterfaceType::N3),
                flags: self.is_active().then_some(SmReqFlags::SNDEM),
                ..Default::default()
            });
            let update = pfcp::UpdateFar {
                far_id: DOWNLINK_FAR,
                apply_action: Some(apply_action),
                forwarding_parameters,
                ..Default::default()
            };
            request.update_fars.push(update);
            request.flags = (new.downlink == Downlink::Drop).then_some(SmReqFlags::DROBU);
        }
        if new.qos.ambr != old.qos.ambr {
            request.update_qers.push(pfcp::UpdateQer {
                qer_id: AMBR_QER,
                mbr: Some(kbps(new.qos.ambr)),
                ..Default::default()
            });
        }
        for rule in old.qos.rules.iter().filter(|rule| new.qos.rule(rule.qfi).is_none()) {
            request
                .remove_pdrs
                .extend(pdr_ids(rule.qfi).map(|pdr_id| pfcp::RemovePdr { pdr_id, ..Default::default() }));
            request.remove_qers.push(pfcp::RemoveQer { qer_id: QerId(rule.qfi.0.into()), ..Default::default() });
        }
        for rule in &new.qos.rules {
            let qer = flow_qer(rule.qfi, Some(rule));
            match old.qos.rule(rule.qfi) {
                Some(before) if before == rule => {}
                Some(_) => request.update_qers.push(pfcp::UpdateQer {
                    qer_id: qer.qer_id,
                    mbr: qer.mbr,
                    gbr: qer.gbr,
                    ..Default::default()
                }),
                None => {
                    request.create_pdrs.extend(self.flow_pdrs(Some(rule)));
                    request.create_qers.push(qer);
                }
            }
        }
        match (old.relay, new.relay) {
            (None, Some(target)) => {
                let (pdr, far) = self.relay_rules(None, target);
                request.create_pdrs.push(pdr);
                request.create_fars.push(far);
            }
            (Some(_), None) => {
                request.remove_pdrs.push(pfcp::RemovePdr { pdr_id: RELAY_PDR, ..Default::default() });
                request.remove_fars.push(pfcp::RemoveFar { far_id: RELAY_FAR, ..Default::default() });
            }
            (Some(before), Some(target)) if before != target => {
                let parameters =
                    pfcp::UpdateForwardingParameters { outer_header_creation: header(target), ..Default::default() };
                request.update_fars.push(pfcp::UpdateFar {
                    far_id: RELAY_FAR,
                    forwarding_parameters: Some(parameters),
                    ..Default::default()
                });
            }
            _ => {}
        }
        request
    }
}
