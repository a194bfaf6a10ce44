//! Tells the SMFs apart. Their association setups are alike, so it takes a first session.

use pfcp::{
    ApplyAction, CpFunctionFeatures, CreateFar, CreatePdr, DestinationInterface, FTeid, Frame, InterfaceType, PdnType,
    RemovedHeader, SeReqFlags, SessionEstablishmentRequest as Request, SourceInterface, ie_type,
};

use crate::config::Dialect;

/// The CHOOSE ID of a session's one uplink tunnel.
const OPEN5GS_CHOOSE_ID: u8 = 5;
const OAI_CHOOSE_ID: u8 = 42;

/// None of the four announces any CP Function Feature.
pub fn from_features(features: CpFunctionFeatures) -> Option<Dialect> {
    (!features.is_empty()).then_some(Dialect::Standard)
}

/// The SMF that this request, which came as `frame`, gives away.
pub fn from_session(request: &Request, frame: &Frame<'_>) -> Option<Dialect> {
    let uplink = request.create_pdrs.iter().find(|pdr| pdr.pdi.source_interface == SourceInterface::Access)?;
    if is_open5gs(request, uplink) || is_open5gs_sgw(request, uplink) {
        Some(Dialect::Open5gs)
    } else if is_sd_core(request, uplink, frame) {
        Some(Dialect::SdCore)
    } else if is_oai(request, uplink, frame) {
        Some(Dialect::Oai)
    } else if is_free5gc(request, uplink, frame) {
        Some(Dialect::Free5gc)
    } else {
        None
    }
}

fn buffers(far: &CreateFar) -> bool {
    far.apply_action == ApplyAction::BUFF | ApplyAction::NOCP && far.bar_id.is_some()
}

/// Downlink starts out buffered under a BAR. The tunnel is asked for in both families, or spelled out in a restoration.
fn is_open5gs(request: &Request, uplink: &CreatePdr) -> bool {
    let asks = uplink.pdi.f_teid == Some(FTeid::Choose { ipv4: true, ipv6: true, id: Some(OPEN5GS_CHOOSE_ID) });
    let restores = request.flags.is_some_and(|flags| flags.contains(SeReqFlags::RESTI))
        && uplink.outer_header_removal.is_some_and(|removal| removal.header == RemovedHeader::GtpuUdpIp);
    (asks || restores) && request.create_bar.is_some() && request.create_fars.iter().any(buffers)
}

/// Its SGW-C asks for each tunnel in both families, and starts out buffering uplink too.
fn is_open5gs_sgw(request: &Request, uplink: &CreatePdr) -> bool {
    uplink.pdi.f_teid == Some(FTeid::Choose { ipv4: true, ipv6: true, id: None })
        && uplink.pdi.interface_type == Some(InterfaceType::S1U)
        && request.create_fars.iter().all(buffers)
}

/// The tunnel is asked for in neither family. Where it is chosen by the SMF, uplink goes to N6-LAN, not to the core.
fn is_sd_core(request: &Request, uplink: &CreatePdr, frame: &Frame<'_>) -> bool {
    let destinations = request.create_fars.iter().filter_map(|far| far.forwarding_parameters.as_ref());
    let mut destinations = destinations.map(|to| to.destination_interface);
    uplink.pdi.f_teid == Some(FTeid::Choose { ipv4: false, ipv6: false, id: None })
        || destinations.any(|to| to == DestinationInterface::N6Lan) && is_free5gc(request, uplink, frame)
}

/// Before it had its CHOOSE ID, OAI showed by a session that starts with nothing but uplink, in a short Apply Action.
fn is_oai(request: &Request, uplink: &CreatePdr, frame: &Frame<'_>) -> bool {
    let Some(FTeid::Choose { id, .. }) = uplink.pdi.f_teid else { return false };
    let is_bare = request.create_pdrs.len() == 1 && request.create_qers.is_empty() && request.pdn_type.is_none();
    let is_short = || frame.find(&[ie_type::CREATE_FAR, ie_type::APPLY_ACTION]).is_some_and(|it| it.len() == 1);
    id == Some(OAI_CHOOSE_ID) || is_bare && !uplink.pdi.qfis.is_empty() && is_short()
}

/// The SMF chooses the tunnel, always says IPv4, and names the DNN only as a Network Instance in plain text.
fn is_free5gc(request: &Request, uplink: &CreatePdr, frame: &Frame<'_>) -> bool {
    let is_text = |name: &[u8]| name.first().is_some_and(|&first| first == 0 || usize::from(first) >= name.len());
    matches!(uplink.pdi.f_teid, Some(FTeid::Fixed { .. }))
        && request.pdn_type == Some(PdnType::Ipv4)
        && request.dnn.is_none()
        && uplink.pdi.interface_type.is_none()
        && frame.find(&[ie_type::CREATE_PDR, ie_type::PDI, ie_type::NETWORK_INSTANCE]).is_some_and(is_text)
}
