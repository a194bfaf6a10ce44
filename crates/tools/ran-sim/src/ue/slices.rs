//! The UE's side of slicing (TS 24.501 4.6.2): what it asks for, and where and when it uses what it has.

use super::{Action, Ue};
use crate::Event;
use ids5g::Snssai;
use nas::{PartialSlices, RegistrationKind, mm};
use std::time::Duration;

/// How long before the end of a slice a UE releases its sessions in it.
const NOTICE: Duration = Duration::from_secs(1);

#[derive(Default)]
pub(crate) struct Slices {
    /// The time since 1970.
    pub(crate) date: Duration,
    /// The cell that the UE is in.
    pub(crate) cell: u64,
    pub(crate) allowed: Vec<Snssai>,
    pub(crate) partly_allowed: PartialSlices,
    pub(crate) partly_rejected: PartialSlices,
    /// The Configured NSSAI, by which a visitor translates the slices of its home network.
    configured: Vec<nas::Mapped>,
    alternatives: nas::Alternatives,
    on_demand: nas::OnDemand,
    times: nas::TimeValidity,
    cells: nas::CellValidity,
    /// What the last registration asked for, less the on-demand slices that have gone since.
    requested: Vec<Snssai>,
    /// The on-demand slices without a session, and when each goes.
    unused: Vec<(Snssai, Duration)>,
    /// The time for which an alarm is set.
    alarm: Option<Duration>,
}

impl Slices {
    pub(super) fn alternative(&self, slice: Snssai) -> Option<Snssai> {
        self.alternatives.0.iter().find(|of| of.0 == slice).map(|of| of.1)
    }

    /// The slice of the serving network that stands for one of the home network's.
    pub(super) fn serving(&self, slice: Snssai) -> Snssai {
        self.configured.iter().find(|of| of.home == Some(slice)).map_or(slice, |of| of.slice)
    }

    fn is_on_demand(&self, slice: Snssai) -> bool {
        self.on_demand.0.iter().any(|of| of.0 == slice)
    }

    /// When the UE may start to use a slice, and when it stops.
    fn window(&self, slice: Snssai) -> Option<[Duration; 2]> {
        let &(_, from, until) = self.times.0.iter().find(|of| of.0 == slice)?;
        Some([Duration::from_secs(from.into()), Duration::from_secs(until.into()).saturating_sub(NOTICE)])
    }
}

impl Ue {
    fn slice_of(&self, session: u8) -> Option<Snssai> {
        let table = self.sessions.get(usize::from(session) - 1)?.table;
        self.config.sessions[table].slice.map(|slice| self.slices.serving(slice))
    }

    /// The on-demand slices that a session needs.
    fn needed(&self) -> Vec<Snssai> {
        let wanted = self.sessions.iter().filter(|session| session.wanted || session.up.is_some());
        wanted
            .filter_map(|session| self.slice_of(session.id))
            .filter(|slice| self.slices.is_on_demand(*slice))
            .collect()
    }

    /// The Requested NSSAI.
    pub(super) fn request_slices(&mut self, kind: RegistrationKind) -> Option<Vec<Snssai>> {
        if kind == RegistrationKind::Periodic {
            return None;
        }

        let mut slices = self.config.slices.clone();
        if slices.is_empty() && !self.needed().is_empty() {
            slices.clone_from(&self.slices.allowed);
        }

        for slice in self.needed() {
            if !slices.contains(&slice) && slices.len() < 8 {
                slices.push(slice);
            }
        }

        self.slices.requested.clone_from(&slices);
        Some(slices).filter(|slices| !slices.is_empty())
    }

    /// Whether a session is due that waits for its slice.
    pub(super) fn awaits_slice(&self) -> bool {
        self.sessions.iter().any(|session| session.is_due() && !self.may_ask(session.id))
    }

    /// A UE that knows where and when a slice is valid asks for no session in vain.
    pub(super) fn may_ask(&self, session: u8) -> bool {
        let Some(slice) = self.slice_of(session).filter(|_| self.config.release18) else {
            return true;
        };
        let slices = &self.slices;
        let is_here =
            |of: &(Snssai, nas::AreaList)| of.0 == slice && self.cell.is_some_and(|tac| of.1.tacs.contains(&tac));
        (slices.allowed.contains(&slice) || slices.partly_allowed.0.iter().any(is_here))
            && slices.window(slice).is_none_or(|[from, until]| (from..until).contains(&slices.date))
            && slices.cells.0.iter().all(|(of, cells)| *of != slice || cells.iter().any(|cell| cell.1 == slices.cell))
    }

    /// Acts on what the place, the time and its sessions mean for its slices.
    pub(super) fn follow_slices(&mut self, tac: u32) {
        if !self.config.release18 || !self.registered || self.procedure.is_some() {
            return;
        }

        let needed = self.needed();
        let now = self.slices.date;
        let slices = &mut self.slices;
        for (slice, seconds) in slices.on_demand.0.clone() {
            let running = slices.unused.extract_if(.., |of| of.0 == slice).next();
            let due = running.map_or(now + Duration::from_secs(seconds.into()), |of| of.1);
            if needed.contains(&slice) || !slices.allowed.contains(&slice) {
                continue;
            } else if now < due {
                slices.unused.push((slice, due));
            } else {
                slices.allowed.retain(|allowed| *allowed != slice);
                slices.requested.retain(|requested| *requested != slice);
            }
        }

        let has_come = slices.partly_rejected.0.iter().any(|(_, area)| area.tacs.contains(&tac));
        if has_come || needed.iter().any(|slice| !slices.requested.contains(slice) && slices.requested.len() < 8) {
            self.update = Some(RegistrationKind::Mobility);
        }

        let mut times: Vec<_> = slices.unused.iter().map(|of| of.1).collect();
        for index in 0..self.sessions.len() {
            let session = &self.sessions[index];
            let Some(window) = self.slice_of(session.id).and_then(|slice| self.slices.window(slice)) else { continue };
            times.extend(window);
            if window[1] <= now && session.wanted && session.up.is_some() {
                self.release_session(session.id).ok();
            }
        }

        let next = times.into_iter().filter(|time| *time > now).min();
        if std::mem::replace(&mut self.slices.alarm, next) != next {
            self.actions.extend(next.map(|next| Action::Alarm(next - now)));
        }
    }

    pub(super) fn slices_accepted(&mut self, accept: &mm::RegistrationAccept) {
        let mm::RegistrationAccept { allowed, configured, full, groups, nsags, alternatives, times, on_demand, .. } =
            accept.clone();
        let nas::SliceContainer { cells, partly_allowed, partly_rejected } =
            accept.container.clone().unwrap_or_default();
        self.slices.allowed = Default::default();
        self.slices.alternatives = Default::default();
        self.slices.partly_allowed = Default::default();
        self.slices.partly_rejected = Default::default();
        self.slices_updated(&mm::ConfigurationUpdate {
            allowed,
            configured,
            full,
            groups,
            nsags,
            alternatives,
            times,
            on_demand,
            cells,
            partly_allowed,
            partly_rejected,
            ..mm::ConfigurationUpdate::new()
        });
    }

    pub(super) fn slices_updated(&mut self, update: &mm::ConfigurationUpdate) {
        let later = [
            update.full.is_some() || update.groups.is_some() || update.nsags.is_some() || update.alternatives.is_some(),
            update.times.is_some() || update.on_demand.is_some() || update.cells.is_some(),
            update.partly_allowed.is_some() || update.partly_rejected.is_some(),
        ];
        if later.contains(&true) && !self.config.release18 {
            return self.report(Event::Fault("a slicing IE whose feature the UE has not declared"));
        }

        fn take<T: Clone>(stored: &mut T, told: &Option<T>) {
            for told in told.iter() {
                stored.clone_from(told);
            }
        }

        let slices = &mut self.slices;
        // What belongs to a Configured NSSAI goes with it.
        if update.configured.is_some() {
            slices.on_demand = Default::default();
            slices.times = Default::default();
            slices.cells = Default::default();
        }

        take(&mut slices.allowed, &update.allowed.as_ref().map(|list| list.iter().map(|of| of.slice).collect()));
        take(&mut slices.configured, &update.configured);
        take(&mut slices.partly_allowed, &update.partly_allowed);
        take(&mut slices.partly_rejected, &update.partly_rejected);
        take(&mut slices.alternatives, &update.alternatives);
        take(&mut slices.on_demand, &update.on_demand);
        take(&mut slices.times, &update.times);
        take(&mut slices.cells, &update.cells);
    }
}
