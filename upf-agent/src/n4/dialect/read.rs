//! Turns a request into the one that the specification has for the same intent.

use std::net::IpAddr;

use pfcp::flow::{Address, FlowDescription, Prefix};
use pfcp::{
    CreatePdr, CreateUrr, MeasurementMethod, Pdi, QerId, RemoveFar, RemovePdr, RemoveQer, RemoveUrr,
    ReportingTriggers as Triggers, SessionEstablishmentRequest, SessionModificationRequest, SessionReportRequest,
    Timestamp, UpdateUrr, UrrId, Volume, ie_type,
};

use super::Habits;
use crate::clock;
use crate::config::Dialect;
use crate::session::{Rules, is_downlink};

/// Any longer Quota Validity Time is a time of day.
const LONGEST_VALIDITY: u32 = 1_000_000_000;
/// The longest span that Go can count, backwards, in seconds and cut to 32 bits.
const FREE5GC_NO_VALIDITY: u32 = -9_223_372_036_i64 as u32;

impl Habits {
    pub fn read_establishment(self, request: &mut SessionEstablishmentRequest) {
        if self.is(Dialect::Standard) {
            return;
        }
        request.create_urrs.iter_mut().for_each(read_new_urr);
        request.create_pdrs.iter_mut().for_each(|pdr| self.read_filters(&mut pdr.pdi));
        resolve_rule_zero(&mut request.create_pdrs, &request.create_urrs, &Rules::default(), || {
            request.create_qers.iter().any(|qer| qer.qer_id == QerId(0))
        });
    }

    /// `rules` are the session's before the request.
    pub fn read_modification(self, request: &mut SessionModificationRequest, rules: &Rules) {
        if self.is(Dialect::Standard) {
            return;
        }
        request.create_urrs.iter_mut().for_each(read_new_urr);
        request.update_urrs.iter_mut().for_each(|change| self.read_urr_update(change, rules));

        let created = request.create_pdrs.iter_mut().map(|pdr| &mut pdr.pdi);
        let updated = request.update_pdrs.iter_mut().filter_map(|pdr| pdr.pdi.as_mut());
        created.chain(updated).for_each(|pdi| self.read_filters(pdi));
        let has_qer_zero = || request.create_qers.iter().chain(&rules.qers).any(|qer| qer.qer_id == QerId(0));
        resolve_rule_zero(&mut request.create_pdrs, &request.create_urrs, rules, has_qer_zero);
        for pdr in request.update_pdrs.iter_mut().filter(|_| rules.urr_index(UrrId(0)).is_none()) {
            pdr.urr_ids.retain(|&id| id != UrrId(0) || request.create_urrs.iter().any(|urr| urr.urr_id == id));
        }

        self.drop_repeated_removals(request, rules);
        self.resolve_repeated_creations(request, rules);
    }

    /// SD-Core removes a flow's QER once for each of its PDRs. free5GC, from `smf` of May 2026, removes a URR again in
    /// each later request.
    fn drop_repeated_removals(self, request: &mut SessionModificationRequest, rules: &Rules) {
        let is_strict = !self.is_stock();
        keep_once(&mut request.remove_pdrs, |it| is_strict || rules.pdrs.iter().any(|pdr| pdr.pdr_id == it.pdr_id));
        keep_once(&mut request.remove_fars, |it| is_strict || rules.far(it.far_id).is_some());
        keep_once(&mut request.remove_qers, |it| is_strict || rules.qer(it.qer_id).is_some());
        keep_once(&mut request.remove_urrs, |it| is_strict || rules.urr_index(it.urr_id).is_some());
    }

    /// A rule that is created again as it is stays as it is. From one of the four, a different one replaces it.
    ///
    /// free5GC and SD-Core add the filter of an uplink classifier by creating its PDR again, and SD-Core creates a PDR
    /// again in its first modification. free5GC 3.4.4 to 4.2.1 repeats each URR, with the quota that it last had, in
    /// every policy update; that is no new grant.
    fn resolve_repeated_creations(self, request: &mut SessionModificationRequest, rules: &Rules) {
        macro_rules! resolve {
            ($kept:ident, $creations:ident, $removals:ident, $removal:ident, $id:ident, $is_repeat:expr) => {
                let mut replaced = Vec::new();
                request.$creations.retain(|new| {
                    let is_removed = request.$removals.iter().any(|it| it.$id == new.$id);
                    let Some(old) = rules.$kept.iter().find(|old| old.$id == new.$id && !is_removed) else {
                        return true;
                    };
                    if old == new || $is_repeat {
                        return false;
                    }
                    replaced.extend(self.is_stock().then(|| $removal { $id: new.$id, ..Default::default() }));
                    true
                });
                keep_once(&mut replaced, |_| true);
                request.$removals.append(&mut replaced);
            };
        }
        resolve!(pdrs, create_pdrs, remove_pdrs, RemovePdr, pdr_id, false);
        resolve!(fars, create_fars, remove_fars, RemoveFar, far_id, false);
        resolve!(qers, create_qers, remove_qers, RemoveQer, qer_id, false);
        resolve!(urrs, create_urrs, remove_urrs, RemoveUrr, urr_id, self.is(Dialect::Free5gc));
        if request.remove_bar.is_none() && request.create_bar == rules.bar {
            request.create_bar = None;
        }
    }

    fn read_urr_update(self, change: &mut UpdateUrr, rules: &Rules) {
        // free5GC sends this in each Update URR that has no validity time, and nobody else would.
        let is_free5gc = self.is(Dialect::Free5gc) || change.quota_validity_time == Some(FREE5GC_NO_VALIDITY);
        if let Some(time) = change.quota_validity_time {
            change.quota_validity_time = validity_in_seconds(time);
            if change.quota_validity_time.is_none() {
                change.skipped.push_null(ie_type::QUOTA_VALIDITY_TIME);
            }
        }
        change.measurement_method.iter_mut().for_each(measure_volume);

        let Some(triggers) = change.reporting_triggers else { return };
        // free5GC leaves out a quota of nothing, which is how it stops a subscriber without credit.
        if is_free5gc && triggers.contains(Triggers::VOLQU) && change.volume_quota.is_none() {
            change.volume_quota = Some(Volume { total: Some(0), ..Default::default() });
        }

        // Open5GS ends a quota that the OCS no longer grants by clearing its trigger alone.
        let Some(old) = rules.urr_index(change.urr_id).filter(|_| self.is(Dialect::Open5gs)) else { return };
        let cleared = rules.urrs[old].reporting_triggers - triggers;
        for (trigger, ie) in [
            (Triggers::VOLQU, ie_type::VOLUME_QUOTA),
            (Triggers::TIMQU, ie_type::TIME_QUOTA),
            (Triggers::QUVTI, ie_type::QUOTA_VALIDITY_TIME),
        ] {
            if cleared.contains(trigger) {
                change.skipped.push_null(ie);
            }
        }
    }

    /// Puts the ends of each flow description where TS 29.212, 5.4.2 has them.
    fn read_filters(self, pdi: &mut Pdi) {
        if !self.is(Dialect::SdCore) && !self.is(Dialect::Free5gc) {
            return;
        }
        let ue = pdi.ue_ip_addresses.iter().find_map(|ue| Prefix::new(IpAddr::V4(ue.ipv4?), 32)).map(Address::Prefix);

        for text in pdi.sdf_filters.iter_mut().filter_map(|filter| filter.flow_description.as_mut()) {
            let Ok(mut flow) = text.parse::<FlowDescription>() else { continue };
            if Some(flow.remote().address) == ue && flow.ue().address != Address::Assigned {
                // SD-Core's uplink classifier, which it has from early free5GC, writes "from UE to destination".
                std::mem::swap(&mut flow.from, &mut flow.to);
            } else if self.is(Dialect::SdCore) && flow.to.address == Address::Assigned && flow.from.ports.is_empty() {
                // Without `spec-compliant-sdf`, SD-Core's web console writes an application's ports after `assigned`.
                flow.from.ports = std::mem::take(&mut flow.to.ports);
            }
            if text.parse().as_ref() != Ok(&flow) {
                *text = flow.to_string();
            }
        }
    }

    /// Whether the acceptance of a usage report can be a new grant; see [`Self::implied_grant`].
    pub fn grants_by_accepting(self) -> bool {
        self.is(Dialect::Open5gs)
    }

    /// The modification that the acceptance of this report stands for, if any.
    ///
    /// Open5GS asks its OCS after each usage report, and tells the UPF only what differs from the last grant, and
    /// every volume quota. So a time quota or a validity time of the same length is never sent. When the OCS grants
    /// nothing, it deletes the session.
    pub fn implied_grant(
        self,
        report: &SessionReportRequest,
        urrs: &[CreateUrr],
    ) -> Option<SessionModificationRequest> {
        let is_reported = |urr: &&CreateUrr| report.usage_reports.iter().any(|it| it.urr_id == urr.urr_id);
        let is_timed =
            |urr: &&CreateUrr| urr.volume_quota.is_none() && urr.time_quota.or(urr.quota_validity_time).is_some();
        let same_again = |&CreateUrr { urr_id, time_quota, quota_validity_time, .. }: &CreateUrr| UpdateUrr {
            urr_id,
            time_quota,
            quota_validity_time,
            ..Default::default()
        };

        let update_urrs: Vec<_> = urrs.iter().filter(is_reported).filter(is_timed).map(same_again).collect();
        (self.grants_by_accepting() && !update_urrs.is_empty())
            .then(|| SessionModificationRequest { update_urrs, ..Default::default() })
    }
}

/// Keeps the first of equal items, if it `is_wanted`.
fn keep_once<T: PartialEq>(items: &mut Vec<T>, is_wanted: impl Fn(&T) -> bool) {
    for item in std::mem::take(items) {
        // A session has few rules, and a request that names more fails at the first unknown one.
        if is_wanted(&item) && !items.iter().take(MAX_COMPARED).any(|kept| *kept == item) {
            items.push(item);
        }
    }
}

const MAX_COMPARED: usize = crate::session::MAX_RULES_OF_A_KIND;

fn read_new_urr(urr: &mut CreateUrr) {
    urr.quota_validity_time = urr.quota_validity_time.and_then(validity_in_seconds);
    measure_volume(&mut urr.measurement_method);
}

/// Open5GS, and free5GC up to 4.2.0, read the Volume Measurement of every report without looking whether it is there.
fn measure_volume(method: &mut MeasurementMethod) {
    method.insert(MeasurementMethod::VOLUM);
}

/// free5GC sends the time of day at which a quota ends, and one that is long past when it never does.
fn validity_in_seconds(time: u32) -> Option<u32> {
    if time < LONGEST_VALIDITY {
        return Some(time);
    }
    let left = Timestamp(time).to_unix().checked_sub(clock::wall() / 1000)?;
    u32::try_from(left).ok().filter(|&left| left != 0)
}

/// OAI, since 2024, gives only the uplink edge its URR, and names rule 0 where an edge has none. Its URR has a
/// downlink threshold, so it means the uplink's to count both ways.
fn resolve_rule_zero(pdrs: &mut [CreatePdr], new_urrs: &[CreateUrr], rules: &Rules, has_qer_zero: impl Fn() -> bool) {
    for index in 0..pdrs.len() {
        if pdrs[index].qer_ids.contains(&QerId(0)) && !has_qer_zero() {
            pdrs[index].qer_ids.retain(|&id| id != QerId(0));
        }
        if !pdrs[index].urr_ids.contains(&UrrId(0))
            || new_urrs.iter().chain(&rules.urrs).any(|it| it.urr_id == UrrId(0))
        {
            continue;
        }

        let uplink = pdrs.iter().chain(&rules.pdrs).filter(|pdr| !is_downlink(pdr));
        let meant = uplink.flat_map(|pdr| &pdr.urr_ids).copied().find(|&id| id != UrrId(0));
        let urr_ids = &mut pdrs[index].urr_ids;
        urr_ids.retain(|&id| id != UrrId(0));
        if urr_ids.is_empty() {
            urr_ids.extend(meant);
        }
    }
}
