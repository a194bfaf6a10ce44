//! The slices that a UE gets: the NSSF's selection, and then this AMF's part of TR 23.700-41 clause 8.

use super::Amf;
use super::registration::listed;
use super::ue::Ue;
use crate::config::Partial;
use crate::nssf::MAX_LISTED;
use crate::seats::Seat;
use crate::services::{Selection, SliceQuery, Subscribed, Ticket};
use crate::view::SliceState;
use ids5g::Snssai;
use nas::{AreaList, PartialSlices, RejectedSlice, SliceFeature, SliceSupport, Timer3, mm};
use std::time::{Duration, Instant};

/// How long a UE is to leave a full slice alone.
const BACK_OFF: Duration = Duration::from_secs(60);

/// What a UE is told about slices.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub(super) struct Grant {
    /// The slices that it may use, in all of the registration area or in part.
    pub(super) usable: Vec<Snssai>,
    pub(super) configured: Vec<Snssai>,
    pub(super) rejected: Vec<RejectedSlice>,
    /// Those that admission control has refused.
    pub(super) full: Vec<Snssai>,
    /// The registration area.
    pub(super) area: Vec<u32>,
    partly_allowed: PartialSlices,
    partly_rejected: PartialSlices,
    alternatives: Vec<(Snssai, Snssai)>,
    nsags: Vec<(u8, Vec<Snssai>)>,
    times: Vec<(Snssai, u32, u32)>,
}

/// A UE's standing with the slices.
#[derive(Default)]
pub(super) struct Slicing {
    pub(super) support: SliceSupport,
    pub(super) requested: Vec<Snssai>,
    pub(super) grant: Grant,
    /// The registration area that the UE has been told, which is where it is paged.
    pub(super) told_area: Vec<u32>,
    pub(super) seats: Vec<Seat>,
    /// The on-demand slices without a session, and when each is taken away.
    pub(super) unused: Vec<(Snssai, Instant)>,
}

impl Grant {
    /// The Allowed NSSAI.
    pub(super) fn allowed(&self) -> Vec<Snssai> {
        self.usable.iter().copied().filter(|slice| self.partly_allowed.0.iter().all(|of| of.0 != *slice)).collect()
    }

    /// The Partially Allowed NSSAI.
    pub(super) fn partly_allowed(&self) -> Vec<Snssai> {
        self.partly_allowed.0.iter().map(|of| of.0).collect()
    }

    /// The slice in which a session runs that the UE has asked for in `slice`.
    pub(super) fn serving(&self, slice: Snssai) -> Snssai {
        self.alternatives.iter().find(|of| of.0 == slice).map_or(slice, |of| of.1)
    }

    /// Whether it has neither partial nor alternative slices.
    pub(super) fn is_plain(&self) -> bool {
        self.partly_allowed.0.is_empty() && self.alternatives.is_empty()
    }

    /// Moves the chosen slices from the usable to the rejected ones.
    fn refuse(&mut self, chosen: impl Fn(Snssai) -> bool) {
        let refused = self.usable.extract_if(.., |slice| chosen(*slice));
        self.rejected.extend(refused.map(|slice| RejectedSlice { slice, here_only: true }));
    }

    /// The Rejected NSSAI and the Extended Rejected NSSAI. A UE without the latter tries again in another area.
    pub(super) fn rejections(&self, support: SliceSupport) -> (Option<Vec<RejectedSlice>>, Option<nas::FullSlices>) {
        let extended = support.has(SliceFeature::ExtendedRejection);
        let full = self.full.iter().filter(|_| !extended).map(|&slice| RejectedSlice { slice, here_only: true });
        let rejected = listed(self.rejected.iter().copied().chain(full).take(MAX_LISTED).collect());
        let full = listed(self.full.clone()).filter(|_| extended);
        (rejected, full.map(|slices| nas::FullSlices(slices, Timer3::at_least(BACK_OFF))))
    }
}

impl Amf {
    /// The slices of the UE's gNB or, for an idle UE, of its tracking area.
    fn available(&self, ue: &Ue) -> Vec<Snssai> {
        let (nodes, tacs) = (self.nodes.borrow(), [ue.location.tai.tac]);
        match ue.connection {
            Some(connection) => nodes.slices(connection.link, tacs[0]),
            None => {
                let areas = nodes.serving(&tacs).flat_map(|(_, areas)| areas);
                areas.flat_map(|area| area.slices.clone()).chain(ue.slicing.grant.allowed()).collect()
            }
        }
    }

    /// Asks the NSSF. Only a registration fails without its answer: an update then only takes slices away.
    pub(super) async fn select_slices(&self, ue: &Ue, for_update: bool) -> Result<Selection, String> {
        let Slicing { support, requested, grant, .. } = &ue.slicing;
        let subscription = if ue.emergency { &self.config.amf_slices() } else { &ue.subscription.slices };
        // A UE that knows no Alternative NSSAI loses a replaced slice, and gets the other if it is subscribed to that.
        let successor =
            |slice: &Snssai| self.catalog.alternative(*slice).filter(|_| !support.has(SliceFeature::Replacement));
        let is_open = |slice: &&Snssai| match self.catalog.state(**slice) {
            SliceState::Pending | SliceState::Ended => false,
            SliceState::Draining => grant.usable.contains(slice) || ue.inherited_slices().contains(slice),
            _ => successor(slice).is_none(),
        };
        let is_default = |slice: Snssai| {
            let policy = self.config.slice(slice);
            ue.emergency || policy.default && policy.deregistration_seconds.is_none()
        };
        let subscribed = subscription.iter().filter(is_open).map(|&slice| Subscribed {
            slice,
            default: is_default(slice)
                || subscription.iter().any(|old| successor(old) == Some(slice) && is_default(*old)),
            groups: self.config.slice(slice).groups.iter().map(u8::to_string).collect(),
        });
        let successors = requested.iter().filter_map(successor).filter(|slice| subscription.contains(slice));
        let query = SliceQuery {
            for_update,
            tac: ue.location.tai.tac,
            requested: requested.iter().copied().chain(successors).collect(),
            subscribed: subscribed.collect(),
            available: self.available(ue),
            knows_groups: support.has(SliceFeature::Groups),
            knows_nsags: support.has(SliceFeature::AccessGroups),
        };
        let outcome = self.peers.nssf.select(&query).await;
        outcome.or_else(|why| {
            if !for_update {
                return Err(why);
            }
            tracing::warn!("{ue} gets no new slices: {why}");
            let is_open = |slice: &Snssai| query.subscribed.iter().any(|of| of.slice == *slice);
            let [allowed, configured] =
                [&grant.usable, &grant.configured].map(|of| of.iter().copied().filter(is_open).collect());
            Ok(Selection { allowed, configured, nsags: grant.nsags.clone(), ..Selection::default() })
        })
    }

    /// Turns a selection into what the UE gets, and has the UE hold a seat in each of those slices.
    pub(super) async fn grant(&self, ue: &mut Ue, selection: Selection) -> Grant {
        let Selection { mut allowed, mut configured, rejected, nsags, .. } = selection;
        allowed.truncate(MAX_LISTED);
        configured.truncate(16);
        let mut grant = Grant { usable: allowed, configured, rejected, nsags, ..Grant::default() };
        let (available, support) = (self.available(ue), ue.slicing.support);
        let is_here = |slice| self.config.amf_serves(slice) && available.contains(&slice);
        grant.refuse(|slice| !is_here(slice));
        let partial = |slice| self.config.slice(slice).partial.filter(|_| support.has(SliceFeature::Partial));
        let group = self.registration_area(ue, &[]);
        let is_near = |of: &RejectedSlice| {
            of.here_only
                && !available.contains(&of.slice)
                && self.config.amf_serves(of.slice)
                && self.part(of.slice, &group).is_some()
        };
        let near: Vec<_> = grant.rejected.iter().copied().filter(is_near).map(|of| of.slice).collect();
        for &slice in near.iter().filter(|slice| partial(**slice) == Some(Partial::Allow)) {
            if (1..MAX_LISTED).contains(&grant.usable.len()) {
                grant.usable.push(slice);
            }
        }
        self.add_alternatives(&mut grant, is_here);
        self.admit_slices(ue, &mut grant).await;

        // Cutting the area for one partial slice could cost the UE another, so beside an allowed one all are partial.
        let spans = grant.usable.iter().any(|slice| partial(*slice) == Some(Partial::Allow));
        let mut whole: Vec<_> =
            grant.usable.iter().copied().filter(|slice| !spans || partial(*slice).is_none()).collect();
        // The Allowed NSSAI cannot be empty.
        if whole.is_empty() {
            whole.extend(grant.usable.iter().copied().find(|slice| is_here(*slice)));
        }
        grant.area = self.registration_area(ue, &whole);
        let area = grant.area.clone();
        grant.usable.retain(|slice| !whole.is_empty() && (is_here(*slice) || self.part(*slice, &area).is_some()));
        let part = |slice: &Snssai| Some((*slice, self.part(*slice, &area).filter(|part| part.tacs != area)?));
        grant.partly_allowed.0 = grant.usable.iter().filter(|slice| !whole.contains(slice)).filter_map(part).collect();
        grant.partly_rejected.0 =
            near.iter().filter(|slice| partial(**slice) == Some(Partial::Reject)).filter_map(part).collect();
        let is_told = |slice| grant.usable.contains(&slice) || grant.partly_rejected.0.iter().any(|of| of.0 == slice);
        grant.rejected.retain(|of| !is_told(of.slice) && !grant.full.contains(&of.slice));
        if support.has(SliceFeature::Temporary) {
            self.add_times(ue, &mut grant);
        }
        grant
    }

    /// The tracking areas of `area` in which every gNB has a slice, unless there is none.
    fn part(&self, slice: Snssai, area: &[u32]) -> Option<AreaList> {
        let nodes = self.nodes.borrow();
        let has = |tac: &u32| {
            let tacs = [*tac];
            nodes.serving(&tacs).flat_map(|(_, areas)| areas).map(|area| area.slices.contains(&slice)).min()
                == Some(true)
        };
        listed(area.iter().copied().filter(has).collect()).map(|tacs| AreaList { plmn: self.config.plmn, tacs })
    }

    /// Key issue 1. The alternative need not be subscribed.
    fn add_alternatives(&self, grant: &mut Grant, is_here: impl Fn(Snssai) -> bool) {
        for slice in grant.usable.clone() {
            let Some(other) = self.catalog.alternative(slice) else { continue };
            let has_room = grant.usable.contains(&other) || grant.usable.len() < MAX_LISTED;
            if !(is_here(other) && self.catalog.is_valid(other) && has_room) {
                grant.refuse(|refused| refused == slice);
                continue;
            }
            grant.alternatives.push((slice, other));
            for list in [&mut grant.usable, &mut grant.configured].into_iter().filter(|list| !list.contains(&other)) {
                list.push(other);
            }
        }
    }

    /// Key issue 4.
    async fn admit_slices(&self, ue: &mut Ue, grant: &mut Grant) {
        let Some(imsi) = ue.imsi else { return };
        for slice in grant.usable.clone() {
            let ticket = Ticket { slice, imsi, session: 0 };
            if ue.slicing.seats.iter().any(|seat| seat.ticket == ticket) {
                continue;
            }
            let known = ue.inherited_slices().contains(&slice);
            match if ue.emergency {
                Ok(self.peers.seats.exempt(ticket))
            } else {
                self.peers.seats.take(ticket, known).await
            } {
                Ok(seat) => ue.slicing.seats.push(seat),
                Err((reason, why)) => {
                    self.runtime.metrics.rejected("slice_admission", reason, &*ue, why);
                    let replaced = grant.alternatives.iter().filter(|of| of.1 == slice).map(|of| of.0);
                    grant.full.extend(replaced.chain([slice]));
                }
            }
        }
        grant.usable.retain(|slice| !grant.full.contains(slice));
        grant.alternatives.retain(|of| grant.usable.contains(&of.0));
    }

    /// Key issue 3. A UE that knows time validity is also configured with the slices that have not started.
    fn add_times(&self, ue: &Ue, grant: &mut Grant) {
        let is_pending = |slice: &&Snssai| self.catalog.state(**slice) == SliceState::Pending;
        grant.configured.extend(ue.subscription.slices.iter().filter(is_pending));
        grant.configured.truncate(16);
        for &slice in &grant.configured {
            let (from, until) = (self.config.slice(slice).from, self.catalog.end(slice));
            if from.or(until).is_some() {
                let [from, until] =
                    [from.unwrap_or(0), until.unwrap_or(u64::MAX)].map(|time| time.try_into().unwrap_or(u32::MAX));
                grant.times.push((slice, from, until));
            }
        }
    }

    /// Makes a grant the UE's.
    pub(super) fn apply(&self, ue: &mut Ue, grant: Grant) {
        ue.slicing.seats.retain(|seat| grant.usable.contains(&seat.ticket.slice));
        ue.slicing.grant = grant;
        self.watch_use(ue);
    }

    /// The slicing IEs for a UE, each only if it has declared the feature. Empty lists end what it was told before.
    pub(super) fn slice_ies(&self, ue: &Ue) -> mm::ConfigurationUpdate {
        let (Slicing { support, grant, .. }, plmn) = (&ue.slicing, self.config.plmn);
        let policies = || grant.configured.iter().map(|slice| (*slice, self.config.slice(*slice)));
        let groups = policies().filter(|(_, of)| !of.groups.is_empty()).map(|(slice, of)| (slice, of.groups.clone()));
        let on_demand = policies().filter_map(|(slice, of)| Some((slice, of.deregistration_seconds?)));
        let cells = policies().filter(|(_, of)| !of.cells.is_empty());
        let cells = cells.map(|(slice, of)| (slice, of.cells.iter().map(|cell| (plmn, *cell)).collect()));
        let (rejected, full) = grant.rejections(*support);
        mm::ConfigurationUpdate {
            area: Some(AreaList { plmn, tacs: grant.area.clone() }),
            allowed: Some(self.mapped(ue, &grant.allowed())),
            configured: listed(self.mapped(ue, &grant.configured)),
            rejected,
            full,
            groups: listed(groups.collect()).filter(|_| support.has(SliceFeature::Groups)).map(nas::SliceGroups),
            nsags: listed(grant.nsags.clone())
                .filter(|_| support.has(SliceFeature::AccessGroups))
                .map(nas::AccessGroups),
            alternatives: support.has(SliceFeature::Replacement).then(|| nas::Alternatives(grant.alternatives.clone())),
            cells: listed(cells.collect()).filter(|_| support.has(SliceFeature::Location)).map(nas::CellValidity),
            times: listed(grant.times.clone()).map(nas::TimeValidity),
            partly_allowed: support.has(SliceFeature::Partial).then(|| grant.partly_allowed.clone()),
            partly_rejected: support.has(SliceFeature::Partial).then(|| grant.partly_rejected.clone()),
            on_demand: listed(on_demand.collect())
                .filter(|_| support.has(SliceFeature::UsageControl))
                .map(nas::OnDemand),
            ..mm::ConfigurationUpdate::new()
        }
    }

    /// The same IEs where a Registration Accept has them.
    pub(super) fn with_slice_ies(&self, ue: &Ue, accept: mm::RegistrationAccept) -> mm::RegistrationAccept {
        let ies = self.slice_ies(ue);
        let mm::ConfigurationUpdate { allowed, configured, rejected, full, groups, nsags, times, on_demand, .. } = ies;
        let mm::ConfigurationUpdate { alternatives, cells, partly_allowed, partly_rejected, .. } = ies;
        let [partly_allowed, partly_rejected] =
            [partly_allowed, partly_rejected].map(|list| list.filter(|list| !list.0.is_empty()));
        let container =
            Some(nas::SliceContainer { cells, partly_allowed, partly_rejected }).filter(|of| *of != Default::default());
        let alternatives = alternatives.filter(|list| !list.0.is_empty());
        mm::RegistrationAccept {
            allowed,
            configured,
            rejected,
            full,
            groups,
            nsags,
            container,
            alternatives,
            times,
            on_demand,
            ..accept
        }
    }

    /// The UE's tracking area, with those configured beside it that it may enter and that have `slices`.
    fn registration_area(&self, ue: &Ue, slices: &[Snssai]) -> Vec<u32> {
        let here = ue.location.tai.tac;
        let Some(group) = self.config.amf.registration_areas.iter().find(|group| group.contains(&here)) else {
            return vec![here];
        };
        let nodes = self.nodes.borrow();
        let served: Vec<_> = nodes.serving(group).flat_map(|(_, areas)| areas).collect();
        let lacks_slice = |tac| {
            served.iter().any(|area| area.tai.tac == tac && slices.iter().any(|slice| !area.slices.contains(slice)))
        };
        group.iter().copied().filter(|&tac| tac == here || ue.may_enter(tac) && !lacks_slice(tac)).collect()
    }
}
