//! Merges a PDR's FAR, QERs and URRs into one action.

use std::net::IpAddr;

use pfcp::{
    ApplyAction, CreateFar, CreatePdr, CreateQer, DestinationInterface as To, FailedRuleId, InterfaceType,
    MeasurementInformation, PdnType, ReportingTriggers, SourceInterface, TrafficClass, ie_type,
};
use upf_tables::Plain;
use upf_tables::cpu::N3;
use upf_tables::reason::Reason;
use upf_tables::rules::{Action, Extra, Mirror, QuotaUse, container, flag, kind};

use super::{Cells, Source, Step, Tuning, Variant, direction, urr_mask};
use crate::host::wire_address;
use crate::session::usage::{has_information, has_quota};
use crate::session::{Counted, Owner, Refusal, Rules, Tunnel, is_downlink};

pub struct Builder<'a> {
    source: &'a Source<'a>,
    is_ethernet: bool,
    /// The QFI of downlink that has no QER to say, which a 5G gNB would otherwise discard.
    default_qfi: Option<u8>,
    instance: u8,
}

fn is_guaranteed(qer: &CreateQer) -> bool {
    qer.gbr.is_some_and(|gbr| gbr.uplink_kbps | gbr.downlink_kbps != 0)
}

fn qfi(qer: &CreateQer) -> Option<u8> {
    qer.qfi.map(|qfi| qfi.0).filter(|&qfi| qfi != 0)
}

/// Whether the peer on this interface speaks the GTP-U of 4G or older, which has no PDU Session Container.
fn is_before_5g(interface: InterfaceType) -> bool {
    matches!(u8::from(interface), 0..=9 | 19 | 20)
}

fn dropping(step: &mut Step, reason: Reason, counter: u32) {
    (step.action.kind, step.action.teid, step.action.counter) = (kind::DROP, reason as u32, counter);
}

impl<'a> Builder<'a> {
    pub(super) fn new(source: &'a Source<'a>, variants: &[Variant<'_>], is_ethernet: bool) -> Self {
        let (rules, by_default) = (source.rules, || variants.iter().rev().map(|variant| variant.pdr));
        let marked = by_default()
            .filter(|pdr| is_downlink(pdr))
            .chain(by_default())
            .flat_map(|pdr| rules.qers_of(pdr))
            .find_map(qfi);
        let matched = || by_default().flat_map(|pdr| &pdr.pdi.qfis).map(|qfi| qfi.0).find(|&qfi| qfi != 0);
        let instance = rules.data_network(None, source.profile, source.catalog);
        Self { source, is_ethernet, default_qfi: marked.or_else(matched), instance }
    }

    /// Whether the variant passes one peer's tunnel on to another.
    pub(super) fn relays_markers(&self, variant: &Variant<'_>) -> bool {
        let (pdi, far) = (&variant.pdr.pdi, self.source.rules.far_of(variant.pdr));
        let relays = |far: &CreateFar| match &far.forwarding_parameters {
            Some(to) if to.destination_interface == To::CpFunction => false,
            Some(to) if to.outer_header_creation.is_some() => !far.apply_action.contains(ApplyAction::DROP),
            _ => far.apply_action.contains(ApplyAction::BUFF) && is_downlink(variant.pdr),
        };
        // One that is to be reported ends here (TS 29.244, 5.2.2.2.1).
        Rules::teid(variant.pdr).is_some_and(|teid| self.source.rules.marker_watchers(teid).next().is_none())
            && pdi.source_interface != SourceInterface::CpFunction
            && far.is_some_and(relays)
    }

    /// Adds the variant's action to `steps`, and after it those for its spent quotas.
    pub(super) fn build(
        &self,
        variant: &Variant<'_>,
        cells: &mut impl Cells,
        steps: &mut Vec<Step>,
    ) -> Result<(), Refusal> {
        let (rules, pdr, first) = (self.source.rules, variant.pdr, steps.len());
        let far = rules.far_of(pdr).filter(|_| variant.predefined.is_none_or(|rule| !rule.drop));
        steps.push(self.step(variant, far, (Reason::FarDrop, Counted::Discarded), cells)?);
        for (used, (index, urr)) in rules.urrs_of(pdr).filter(|(_, urr)| has_quota(urr)).enumerate() {
            let cell = cells.cell(Owner::Quota(urr.urr_id.0), Tuning::Quota(index))?;
            let otherwise = steps.len() as u32;
            let step = &mut steps[first];
            let room = step
                .extra
                .quotas
                .get_mut(used)
                .ok_or_else(|| variant.refuse("at most 4 of its URRs may have quotas"))?;
            // What is dropped or buffered uses no quota, and the quota's FAR must not let it through.
            if matches!(step.action.kind & !kind::FAST, kind::DROP | kind::BUFFER) {
                continue;
            }
            (*room, step.action.kind) = (QuotaUse { cell, otherwise }, step.action.kind & !kind::FAST);
            let far = urr.far_id_for_quota_action.and_then(|id| rules.far(id));
            steps.push(self.step(variant, far, (Reason::Quota, Counted::Blocked), cells)?);
        }
        Ok(())
    }

    /// The action for the PDR under this FAR. A drop by the FAR, or for want of one, has the given reason and counter.
    fn step(
        &self,
        variant: &Variant<'_>,
        far: Option<&CreateFar>,
        (reason, dropped): (Reason, Counted),
        cells: &mut impl Cells,
    ) -> Result<Step, Refusal> {
        let (Source { rules, profile, catalog, .. }, pdr) = (*self.source, variant.pdr);
        let downlink = is_downlink(pdr);
        let key = Rules::teid(pdr)
            .unwrap_or_else(|| rules.data_network(pdr.pdi.network_instance.as_ref(), profile, catalog).into());
        let action = Action {
            key,
            counter: cells.counter(pdr, Counted::Forwarded, urr_mask(rules, pdr, |_| true))?,
            class: cells.class(self.instance, downlink),
            pdr: pdr.pdr_id.0,
            ..Action::zeroed()
        };
        let mut step = Step { action, extra: Extra::zeroed(), is_tunnelled: pdr.pdi.f_teid.is_some() };
        // Counters and meters are asked for whatever the FAR does, so that they last through an idle period.
        let is_closed = self.enforce(variant, &mut step, cells)?;
        let mut counter =
            |counted: Counted, wanted: &dyn Fn(&pfcp::CreateUrr) -> bool| match urr_mask(rules, pdr, wanted) {
                0 => Ok(0),
                urrs => cells.counter(pdr, counted, urrs),
            };
        let policed = counter(Counted::Policed, &|urr| has_information(urr, MeasurementInformation::MBQE))?;
        let discarded =
            counter(Counted::Discarded, &|urr| downlink && urr.reporting_triggers.contains(ReportingTriggers::DROTH))?;
        let dropped = match dropped {
            Counted::Blocked => counter(dropped, &|urr| urr.reporting_triggers.contains(ReportingTriggers::START))?,
            _ => discarded,
        };

        let apply = far.map_or(ApplyAction::DROP, |far| far.apply_action);
        match far {
            _ if is_closed => dropping(&mut step, Reason::GateClosed, policed),
            Some(far) if apply.contains(ApplyAction::FORW) => self.forward(pdr, far, &mut step)?,
            _ if apply.intersects(ApplyAction::BUFF | ApplyAction::NOCP) => {
                let limit = if apply.contains(ApplyAction::BUFF) { self.source.buffer_limit } else { 0 };
                let flags = if apply.contains(ApplyAction::NOCP) { flag::NOTIFY } else { 0 };
                step.extra =
                    Extra { limit, flags, discarded, epoch: self.source.epoch.wrapping_add(1), ..Extra::zeroed() };
                step.action.kind = kind::BUFFER;
                return Ok(step);
            }
            _ => dropping(&mut step, reason, dropped),
        }
        if step.action.kind == kind::DROP {
            step.extra = Extra::zeroed();
            return Ok(step);
        }
        if self.source.held[direction(pdr)] {
            step.extra.flags |= flag::HOLD;
            (step.extra.epoch, step.extra.limit) = (self.source.epoch, self.source.hold_limit);
        }
        if step.extra == Extra::zeroed() && step.action.kind != kind::BRIDGE && !self.source.is_traced {
            step.action.kind |= kind::FAST;
        }
        // Only the general path drops, so this does not keep the action from the fast one.
        step.extra.policed = policed;
        Ok(step)
    }

    /// Adds the QERs' meters and marks, and returns whether a gate is closed.
    fn enforce(&self, variant: &Variant<'_>, step: &mut Step, cells: &mut impl Cells) -> Result<bool, Refusal> {
        let (rules, pdr) = (self.source.rules, variant.pdr);
        let (downlink, qers) = (is_downlink(pdr), rules.qers_of(pdr));
        let is_gbr_flow = qers.clone().any(is_guaranteed);
        // The session AMBR is the limit that a GBR flow shares with other flows, and it does not bind GBR flows.
        let is_ambr = |qer: &CreateQer| {
            let is_in_other_flow =
                |other: &CreatePdr| other.qer_ids.contains(&qer.qer_id) && !rules.qers_of(other).any(is_guaranteed);
            !is_guaranteed(qer) && (qer.correlation_id.is_some() || rules.pdrs.iter().any(is_in_other_flow))
        };
        let (mut meters, mut rates) = (Vec::new(), Vec::new());
        for qer in qers.clone() {
            let (id, shared) = (qer.qer_id.0, qer.correlation_id);
            let kbps = qer.mbr.map_or(0, |mbr| if downlink { mbr.downlink_kbps } else { mbr.uplink_kbps });
            if kbps != 0 && !(is_gbr_flow && is_ambr(qer)) {
                let owner = shared.map_or(Owner::Qer(id, downlink), |id| Owner::Correlation(id, downlink));
                meters.push(
                    cells.cell(owner, Tuning::Meter { kbps, burst_ms: qer.averaging_window.filter(|&it| it != 0) })?,
                );
            }
            if let Some(rate) = qer.packet_rate {
                let parts = if downlink {
                    [rate.downlink, rate.additional_downlink]
                } else {
                    [rate.uplink, rate.additional_uplink]
                };
                if parts[1].is_some() {
                    let refusal =
                        Refusal::rule(FailedRuleId::Qer(qer.qer_id), "additional packet rates are not supported");
                    return Err(refusal.blaming(ie_type::PACKET_RATE));
                }
                if let Some(limit) = parts[0] {
                    let owner =
                        shared.map_or(Owner::PacketRate(id, downlink), |id| Owner::CorrelatedPacketRate(id, downlink));
                    let period_ns = limit.unit.duration().as_nanos() as u64;
                    rates.push(cells.cell(owner, Tuning::PacketRate { packets: limit.packets.into(), period_ns })?);
                }
            }
            if let Some(class) = qer.dl_flow_level_marking.and_then(|it| it.traffic_class).filter(|_| downlink) {
                remark(step, class);
            }
        }
        if let Some(rule) = variant.predefined
            && let Some(kbps) = if downlink { rule.downlink_kbps } else { rule.uplink_kbps }
        {
            let owner = Owner::Predefined(crc32fast::hash(rule.name.as_bytes()), downlink);
            meters.push(cells.cell(owner, Tuning::Meter { kbps, burst_ms: None })?);
        }
        match cells.slice_meter(downlink) {
            Some(meter) if is_gbr_flow => step.extra.overdrawn = meter,
            meter => meters.extend(meter),
        }
        // A meter that is named twice must not be charged twice.
        meters.sort_unstable();
        meters.dedup();
        let (action, extra) = (&mut step.action, &mut step.extra);
        if meters.len() > action.meters.len() + extra.meters.len() || rates.len() > extra.packet_rates.len() {
            return Err(variant.refuse("it may have at most 8 bit rates and 2 packet rates"));
        }
        action.meters.iter_mut().chain(&mut extra.meters).zip(meters).for_each(|(place, meter)| *place = meter);
        extra.packet_rates.iter_mut().zip(rates).for_each(|(place, rate)| *place = rate);

        // The flow's own QER decides the QFI, not one that the whole session shares.
        let users = |qer: &&CreateQer| rules.pdrs.iter().filter(|pdr| pdr.qer_ids.contains(&qer.qer_id)).count();
        let own = variant.predefined.and_then(|rule| rule.qfi).or(qers
            .clone()
            .filter(|qer| qfi(qer).is_some())
            .min_by_key(users)
            .and_then(qfi));
        let enters_here = pdr.pdi.f_teid.is_none() || pdr.pdi.source_interface == SourceInterface::CpFunction;
        if let Some(qfi) = own.or(self.default_qfi.filter(|_| enters_here)) {
            let is_reflective = downlink && qers.clone().any(|qer| qer.rqi == Some(true));
            action.container = container::PRESENT | qfi | if is_reflective { container::RQI } else { 0 };
        }
        if let Some(ppi) = qers.clone().find_map(|qer| qer.ppi).filter(|_| downlink) {
            (extra.flags, extra.ppi) = (extra.flags | flag::PPI, ppi.0);
        }
        Ok(qers
            .clone()
            .any(|qer| if downlink { qer.gate_status.downlink_closed } else { qer.gate_status.uplink_closed }))
    }

    /// Refuses a tunnel that cannot be sent into.
    fn check(&self, far: &CreateFar, tunnel: Tunnel) -> Result<Tunnel, Refusal> {
        let instance = self.source.catalog.get(tunnel.instance);
        let has_source =
            if tunnel.peer.is_ipv4() { instance.tunnel_v4.is_some() } else { instance.tunnel_v6.is_some() };
        let is_host = !tunnel.peer.is_multicast() && (tunnel.peer.is_ipv4() || wire_address(tunnel.peer)[0] != 0);
        if has_source && is_host {
            return Ok(tunnel);
        }
        let reason = format!("no tunnel can lead from {} to {}", instance.interface, tunnel.peer);
        Err(Refusal::rule(FailedRuleId::Far(far.far_id), reason).blaming(ie_type::OUTER_HEADER_CREATION))
    }

    fn forward(&self, pdr: &CreatePdr, far: &CreateFar, step: &mut Step) -> Result<(), Refusal> {
        let Source { rules, profile, catalog, .. } = *self.source;
        // Older free5GC leaves the parameters out until it has a tunnel, and means the other side.
        let destination_interface = if is_downlink(pdr) { To::Access } else { To::Core };
        let implied = pfcp::ForwardingParameters { destination_interface, ..Default::default() };
        let to = far.forwarding_parameters.as_ref().unwrap_or(&implied);
        let tos = |marking: Option<TrafficClass>| marking.map_or(0, |class| class.value & class.mask);
        let copies = far.duplicating_parameters.iter().filter(|_| far.apply_action.contains(ApplyAction::DUPL));
        for (copy, mirror) in copies.zip(&mut step.extra.mirrors) {
            if let Some(tunnel) = copy.outer_header_creation.as_ref().and_then(|it| Rules::tunnel(it, N3, catalog)) {
                let peer = wire_address(self.check(far, tunnel)?.peer);
                *mirror = Mirror { peer, teid: tunnel.teid, tos: tos(copy.transport_level_marking).into() };
            }
        }
        if let Some(tunnel) = Rules::far_tunnel(far, catalog) {
            let (action, extra) = (&mut step.action, &mut step.extra);
            match self.check(far, tunnel)?.peer {
                IpAddr::V4(v4) => action.peer = u32::from_le_bytes(v4.octets()),
                v6 => extra.peer = wire_address(v6),
            }
            (action.kind, action.teid, action.tos) =
                (kind::TUNNEL, tunnel.teid.to_be(), tos(to.transport_level_marking));
            extra.instance = tunnel.instance;
            let is_plain_gtp =
                to.destination_interface == To::CpFunction || to.interface_type.is_some_and(is_before_5g);
            if is_plain_gtp {
                action.container = 0;
            }
            if step.is_tunnelled
                && (is_plain_gtp || pdr.outer_header_removal.is_some_and(|it| it.delete_pdu_session_container))
            {
                extra.flags |= flag::STRIP_CONTAINER;
            }
            if to.destination_interface != To::Access && !is_downlink(pdr) {
                extra.flags |= flag::UPLINK_CONTAINER;
            }
        } else if to.outer_header_creation.is_some() || !matches!(to.destination_interface, To::Core | To::N6Lan) {
            dropping(step, Reason::NoTunnel, 0);
        } else {
            let instance = rules.data_network(to.network_instance.as_ref(), profile, catalog);
            let settings = &catalog.get(instance).settings;
            if profile.is(PdnType::NonIp) || self.is_ethernet && (settings.host_stack || settings.vlan.is_some()) {
                let reason = "this kind of session cannot be sent to this data network";
                return Err(Refusal::rule(FailedRuleId::Far(far.far_id), reason));
            }
            (step.action.kind, step.action.peer) =
                (if self.is_ethernet { kind::BRIDGE } else { kind::ROUTE }, instance.into());
            to.transport_level_marking.into_iter().for_each(|class| remark(step, class));
        }
        Ok(())
    }
}

fn remark(step: &mut Step, class: TrafficClass) {
    (step.extra.remark, step.extra.remark_mask) = (class.value & class.mask, class.mask);
}
