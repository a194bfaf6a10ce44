//! What an SMF and a gNB tell each other through the AMF (TS 38.413 9.3.4).

use crate::container::{Container, container};
use crate::ie::{Ie, decode, encode, ie};
use crate::lists::list;
use crate::{Cause, Error, Result};
use ids5g::{BitRate, Flow, Gbr, Qfi, Rates, SessionType, Teid, Tunnel};
use oxirush_ngap::ngap as asn;
use std::net::IpAddr;

/// A value that travels as the octets of a session list item.
pub trait Transfer: Sized {
    /// Writes it.
    fn encode(&self) -> Result<Vec<u8>>;
    /// Reads it.
    fn decode(octets: &[u8]) -> Result<Self>;
}

macro_rules! transfers {
    ($put:ident $get:ident: $($name:ty),*) => {$(
        impl Transfer for $name {
            fn encode(&self) -> Result<Vec<u8>> {
                self.$put()
            }

            fn decode(octets: &[u8]) -> Result<Self> {
                Self::$get(octets)
            }
        }
    )*};
}

transfers!(put get: SetupRequest, ModifyRequest, ModifyIndication, ModifyConfirm);
transfers!(put get: SetupResponse, ModifyResponse, Failure, Reason, Released, Notify, PathSwitch, PathSwitched);
transfers!(put get: HandoverRequired, HandoverAdmitted, HandoverCommand);

container! {
    /// PDU Session Resource Setup Request Transfer, also sent to a handover's target.
    SetupRequest {
        ambr: Option<Rates> = 130 reject, uplink: Tunnel = 139 reject, kind: SessionType = 134 reject,
        flows: Vec<Flow> = 136 reject
    }
}

container! {
    /// PDU Session Resource Modify Request Transfer.
    ModifyRequest {
        ambr: Option<Rates> = 130 reject, tunnels: Vec<TunnelChange> = 140 reject, flows: Vec<FlowChange> = 135 reject,
        released: Vec<Qfi> = 137 reject
    }
}

macro_rules! containers_as_ies {
    ($($name:ty),*) => {$(
        impl Ie for $name {
            fn put(&self) -> Result<Vec<u8>> {
                self.to_container()?.encode()
            }

            fn get(octets: &[u8]) -> Result<Self> {
                Self::from_container(&Container::decode(octets)?)
            }
        }
    )*};
}
containers_as_ies!(SetupRequest, ModifyRequest);

/// PDU Session Resource Modify Indication Transfer.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct ModifyIndication {
    /// The gNB's new end of the tunnel.
    pub downlink: Tunnel,
    /// The flows that take it.
    pub flows: Vec<Qfi>,
    /// Whether other flows are to take further tunnels, as in dual connectivity. It is read and never written.
    pub is_split: bool,
}

/// PDU Session Resource Modify Confirm Transfer.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct ModifyConfirm {
    /// The UPF's end of the tunnel.
    pub uplink: Tunnel,
    /// The flows that have moved.
    pub flows: Vec<Qfi>,
}

/// A new far end for one of a gNB's tunnels.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct TunnelChange {
    /// The UPF's new end.
    pub uplink: Tunnel,
    /// The gNB's end, which names the tunnel.
    pub downlink: Tunnel,
}

/// A flow to add or modify.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct FlowChange(pub Flow);

/// PDU Session Resource Setup Response Transfer.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct SetupResponse {
    /// The gNB's end of the tunnel.
    pub downlink: Tunnel,
    /// The flows that it set up.
    pub flows: Vec<Qfi>,
    /// Those that it refused.
    pub failed: Vec<Qfi>,
}

/// PDU Session Resource Modify Response Transfer.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct ModifyResponse {
    /// The flows added or modified.
    pub flows: Vec<Qfi>,
    /// Those refused.
    pub failed: Vec<Qfi>,
}

/// A gNB's refusal to set up, modify or admit a session.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Failure(pub Cause);

/// A transfer that holds only a cause: a release command, or an unsuccessful path switch or handover preparation.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Reason(pub Cause);

/// PDU Session Resource Release Response Transfer.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Released;

/// PDU Session Resource Notify Transfer.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Notify {
    /// The flows that the gNB has released.
    pub released: Vec<Qfi>,
}

/// Path Switch Request Transfer.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct PathSwitch {
    /// The target gNB's end of the tunnel.
    pub downlink: Tunnel,
    /// The flows that it accepted.
    pub flows: Vec<Qfi>,
}

/// Path Switch Request Acknowledge Transfer.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct PathSwitched {
    /// The UPF's end of the tunnel.
    pub uplink: Option<Tunnel>,
}

/// Handover Required Transfer.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct HandoverRequired {
    /// Whether the source can forward data straight to the target.
    pub direct_path: bool,
}

/// Handover Request Acknowledge Transfer.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct HandoverAdmitted {
    /// The target gNB's end of the tunnel.
    pub downlink: Tunnel,
    /// Where the target takes forwarded data.
    pub forwarding: Option<Tunnel>,
    /// The flows that it admitted.
    pub flows: Vec<Qfi>,
}

/// Handover Command Transfer.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct HandoverCommand {
    /// Where the source forwards data.
    pub forwarding: Option<Tunnel>,
    /// The flows to forward.
    pub flows: Vec<Qfi>,
}

ie! {
    Tunnel: asn::UPTransportLayerInformation, |tunnel| put_tunnel(*tunnel), |tunnel| get_tunnel(&tunnel)?;
    SessionType: asn::PDUSessionType,
        |kind| match kind {
            Self::Ipv4 => asn::PDUSessionType::ipv4,
            Self::Ipv6 => asn::PDUSessionType::ipv6,
            Self::Ipv4v6 => asn::PDUSessionType::ipv4v6,
            Self::Ethernet => asn::PDUSessionType::ethernet,
            Self::Unstructured => asn::PDUSessionType::unstructured,
        },
        |kind| match kind {
            asn::PDUSessionType::ipv4 => Self::Ipv4,
            asn::PDUSessionType::ipv6 => Self::Ipv6,
            asn::PDUSessionType::ipv4v6 => Self::Ipv4v6,
            asn::PDUSessionType::ethernet => Self::Ethernet,
            _ => Self::Unstructured,
        };
    SetupResponse: asn::PDUSessionResourceSetupResponseTransfer,
        |done| {
            let flows = items(&done.flows, |qfi| asn::AssociatedQosFlowItem::new(qfi, None, None)).unwrap_or_default();
            let path = asn::QosFlowPerTNLInformation::new(put_tunnel(done.downlink), asn::AssociatedQosFlowList(flows), None);
            asn::PDUSessionResourceSetupResponseTransfer::new(path, None, None, put_refused(&done.failed), None)
        },
        |done| {
            let path = &done.dl_qos_flow_per_tnl_information;
            Self {
                downlink: get_tunnel(&path.up_transport_layer_information)?,
                flows: path.associated_qos_flow_list.0.iter().map(|item| get_qfi(&item.qos_flow_identifier)).collect(),
                failed: get_refused(done.qos_flow_failed_to_setup_list),
            }
        };
    ModifyResponse: asn::PDUSessionResourceModifyResponseTransfer,
        |done| {
            let flows = items(&done.flows, |qfi| asn::QosFlowAddOrModifyResponseItem::new(qfi, None));
            let flows = flows.map(asn::QosFlowAddOrModifyResponseList);
            asn::PDUSessionResourceModifyResponseTransfer::new(None, None, flows, None, put_refused(&done.failed), None)
        },
        |done| Self {
            flows: (done.qos_flow_add_or_modify_response_list.iter().flat_map(|list| &list.0))
                .map(|item| get_qfi(&item.qos_flow_identifier))
                .collect(),
            failed: get_refused(done.qos_flow_failed_to_add_or_modify_list),
        };
    ModifyIndication: asn::PDUSessionResourceModifyIndicationTransfer,
        |moved| {
            let flows = items(&moved.flows, |qfi| asn::AssociatedQosFlowItem::new(qfi, None, None)).unwrap_or_default();
            let flows = asn::AssociatedQosFlowList(flows);
            let path = asn::QosFlowPerTNLInformation::new(put_tunnel(moved.downlink), flows, None);
            asn::PDUSessionResourceModifyIndicationTransfer::new(path, None, None)
        },
        |moved| {
            let path = &moved.dl_qos_flow_per_tnl_information;
            Self {
                downlink: get_tunnel(&path.up_transport_layer_information)?,
                flows: path.associated_qos_flow_list.0.iter().map(|item| get_qfi(&item.qos_flow_identifier)).collect(),
                is_split: moved.additional_dl_qos_flow_per_tnl_information.is_some(),
            }
        };
    ModifyConfirm: asn::PDUSessionResourceModifyConfirmTransfer,
        |done| {
            let flows = items(&done.flows, |qfi| asn::QosFlowModifyConfirmItem::new(qfi, None)).unwrap_or_default();
            let flows = asn::QosFlowModifyConfirmList(flows);
            asn::PDUSessionResourceModifyConfirmTransfer::new(flows, put_tunnel(done.uplink), None, None, None)
        },
        |done| Self {
            uplink: get_tunnel(&done.ul_ngu_up_tnl_information)?,
            flows: done.qos_flow_modify_confirm_list.0.iter().map(|item| get_qfi(&item.qos_flow_identifier)).collect(),
        };
    Failure: asn::PDUSessionResourceSetupUnsuccessfulTransfer,
        |failure| asn::PDUSessionResourceSetupUnsuccessfulTransfer::new(failure.0.to_asn(), None, None),
        |failure| Self(Cause::from_asn(&failure.cause));
    Reason: asn::PDUSessionResourceReleaseCommandTransfer,
        |reason| asn::PDUSessionResourceReleaseCommandTransfer::new(reason.0.to_asn(), None),
        |reason| Self(Cause::from_asn(&reason.cause));
    Released: asn::PDUSessionResourceReleaseResponseTransfer,
        |_| asn::PDUSessionResourceReleaseResponseTransfer::new(None),
        |_| Self;
    Notify: asn::PDUSessionResourceNotifyTransfer,
        |notice| asn::PDUSessionResourceNotifyTransfer::new(None, put_refused(&notice.released), None),
        |notice| Self { released: get_refused(notice.qos_flow_released_list) };
    PathSwitch: asn::PathSwitchRequestTransfer,
        |switch| {
            let flows = items(&switch.flows, |qfi| asn::QosFlowAcceptedItem::new(qfi, None)).unwrap_or_default();
            asn::PathSwitchRequestTransfer::new(put_tunnel(switch.downlink), None, None, asn::QosFlowAcceptedList(flows), None)
        },
        |switch| Self {
            downlink: get_tunnel(&switch.dl_ngu_up_tnl_information)?,
            flows: switch.qos_flow_accepted_list.0.iter().map(|item| get_qfi(&item.qos_flow_identifier)).collect(),
        };
    PathSwitched: asn::PathSwitchRequestAcknowledgeTransfer,
        |done| asn::PathSwitchRequestAcknowledgeTransfer::new(done.uplink.map(put_tunnel), None, None),
        |done| Self { uplink: done.ul_ngu_up_tnl_information.as_ref().map(get_tunnel).transpose()? };
    HandoverRequired: asn::HandoverRequiredTransfer,
        |wish| {
            let direct = wish.direct_path.then_some(asn::DirectForwardingPathAvailability::direct_path_available);
            asn::HandoverRequiredTransfer::new(direct, None)
        },
        |wish| Self { direct_path: wish.direct_forwarding_path_availability.is_some() };
    HandoverAdmitted: asn::HandoverRequestAcknowledgeTransfer,
        |done| {
            let accepted = done.forwarding.map(|_| asn::DataForwardingAccepted::data_forwarding_accepted);
            let flows = items(&done.flows, |qfi| asn::QosFlowItemWithDataForwarding::new(qfi, accepted, None));
            let flows = asn::QosFlowListWithDataForwarding(flows.unwrap_or_default());
    let downlink = put_tunnel(done.downlink);
    let forwarding = done.forwarding.map(put_tunnel);
            asn::HandoverRequestAcknowledgeTransfer::new(downlink, forwarding, None, flows, None, None, None)
        },
        |done| Self {
            downlink: get_tunnel(&done.dl_ngu_up_tnl_information)?,
            forwarding: done.dl_forwarding_up_tnl_information.as_ref().map(get_tunnel).transpose()?,
            flows: done.qos_flow_setup_response_list.0.iter().map(|item| get_qfi(&item.qos_flow_identifier)).collect(),
        };
    HandoverCommand: asn::HandoverCommandTransfer,
        |command| {
            let flows = items(&command.flows, |qfi| asn::QosFlowToBeForwardedItem::new(qfi, None));
            asn::HandoverCommandTransfer::new(command.forwarding.map(put_tunnel), flows.map(asn::QosFlowToBeForwardedList), None, None)
        },
        |command| Self {
            forwarding: command.dl_forwarding_up_tnl_information.as_ref().map(get_tunnel).transpose()?,
            flows: (command.qos_flow_to_be_forwarded_list.iter().flat_map(|list| &list.0))
                .map(|item| get_qfi(&item.qos_flow_identifier))
                .collect(),
        };
}

list! {
    Flow: QosFlowSetupRequestList,
        |flow| asn::QosFlowSetupRequestItem::new(put_qfi(flow.qfi), put_qos(flow), None, None),
        |item| get_flow(&item.qos_flow_identifier, &item.qos_flow_level_qos_parameters)?;
    FlowChange: QosFlowAddOrModifyRequestList,
        |change| asn::QosFlowAddOrModifyRequestItem::new(put_qfi(change.0.qfi), Some(put_qos(&change.0)), None, None),
        |item| {
            let qos = item.qos_flow_level_qos_parameters.as_ref().ok_or(Error::Unsupported("flow without QoS"))?;
            FlowChange(get_flow(&item.qos_flow_identifier, qos)?)
        };
    TunnelChange: ULNGUUPTNLModifyList,
        |change| asn::ULNGUUPTNLModifyItem::new(put_tunnel(change.uplink), put_tunnel(change.downlink), None),
        |item| TunnelChange {
            uplink: get_tunnel(&item.ul_ngu_up_tnl_information)?,
            downlink: get_tunnel(&item.dl_ngu_up_tnl_information)?,
        };
    Qfi: QosFlowListWithCause,
        |qfi| asn::QosFlowWithCauseItem::new(put_qfi(*qfi), Cause::CORE_RELEASE.to_asn(), None),
        |item| get_qfi(&item.qos_flow_identifier);
}

fn put_qfi(qfi: Qfi) -> asn::QosFlowIdentifier {
    asn::QosFlowIdentifier(qfi.0.into())
}

fn get_qfi(qfi: &asn::QosFlowIdentifier) -> Qfi {
    Qfi(qfi.0.try_into().unwrap_or(0))
}

fn items<T>(flows: &[Qfi], item: impl Fn(asn::QosFlowIdentifier) -> T) -> Option<Vec<T>> {
    (!flows.is_empty()).then(|| flows.iter().map(|qfi| item(put_qfi(*qfi))).collect())
}

fn put_refused(flows: &[Qfi]) -> Option<asn::QosFlowListWithCause> {
    let item = |qfi| asn::QosFlowWithCauseItem::new(qfi, Cause::NO_RADIO_RESOURCES.to_asn(), None);
    items(flows, item).map(asn::QosFlowListWithCause)
}

fn get_refused(list: Option<asn::QosFlowListWithCause>) -> Vec<Qfi> {
    list.iter().flat_map(|list| &list.0).map(|item| get_qfi(&item.qos_flow_identifier)).collect()
}

fn put_tunnel(tunnel: Tunnel) -> asn::UPTransportLayerInformation<'static> {
    let address = asn::TransportLayerAddress(match tunnel.address {
        IpAddr::V4(address) => address.octets().into(),
        IpAddr::V6(address) => address.octets().into(),
    });
    asn::UPTransportLayerInformation::gTPTunnel(asn::GTPTunnel::new(
        address,
        asn::GTPTEID(tunnel.teid.0.to_be_bytes()),
        None,
    ))
}

fn get_tunnel(tunnel: &asn::UPTransportLayerInformation) -> Result<Tunnel> {
    let asn::UPTransportLayerInformation::gTPTunnel(tunnel) = tunnel else { return Err(Error::Unsupported("tunnel")) };
    let address = match tunnel.transport_layer_address.0.as_octets() {
        // TS 38.414 5.1: 160 bits hold an IPv4 address and then an IPv6 address.
        octets @ &[a, b, c, d, ..] if matches!(octets.len(), 4 | 20) => IpAddr::from([a, b, c, d]),
        octets => <[u8; 16]>::try_from(octets).map_err(|_| Error::Unsupported("transport address"))?.into(),
    };
    Ok(Tunnel { address, teid: Teid(u32::from_be_bytes(tunnel.gtp_teid.0)) })
}

fn put_qos(flow: &Flow) -> asn::QosFlowLevelQosParameters {
    let standard = asn::NonDynamic5QIDescriptor::new(asn::FiveQI(flow.five_qi.into()), None, None, None, None);
    let priority = asn::AllocationAndRetentionPriority::new(
        asn::PriorityLevelARP(flow.priority),
        asn::PreEmptionCapability::shall_not_trigger_pre_emption,
        asn::PreEmptionVulnerability::pre_emptable,
        None,
    );
    let gbr = flow.gbr.map(|Gbr { guaranteed, maximum }| {
        let [a, b, c, d] =
            [maximum.downlink, maximum.uplink, guaranteed.downlink, guaranteed.uplink].map(|r| asn::BitRate(r.0));
        asn::GBRQosInformation::new(a, b, c, d, None, None, None, None)
    });

    asn::QosFlowLevelQosParameters::new(
        asn::QosCharacteristics::nonDynamic5QI(standard),
        priority,
        gbr,
        None,
        None,
        None,
    )
}

fn get_flow(qfi: &asn::QosFlowIdentifier, qos: &asn::QosFlowLevelQosParameters) -> Result<Flow> {
    let asn::QosCharacteristics::nonDynamic5QI(standard) = &qos.qos_characteristics else {
        return Err(Error::Unsupported("dynamic 5QI"));
    };
    let rates = |up: &asn::BitRate, down: &asn::BitRate| Rates { uplink: BitRate(up.0), downlink: BitRate(down.0) };
    Ok(Flow {
        qfi: get_qfi(qfi),
        five_qi: standard.five_qi.0.try_into().map_err(|_| Error::Unsupported("5QI"))?,
        priority: qos.allocation_and_retention_priority.priority_level_arp.0,
        gbr: qos.gbr_qos_information.as_ref().map(|gbr| Gbr {
            guaranteed: rates(&gbr.guaranteed_flow_bit_rate_ul, &gbr.guaranteed_flow_bit_rate_dl),
            maximum: rates(&gbr.maximum_flow_bit_rate_ul, &gbr.maximum_flow_bit_rate_dl),
        }),
    })
}
