//! Brings the tables in line with a session's rules: first all that can fail, unseen, and then one publish.

use std::borrow::Cow;
use std::sync::atomic::Ordering::SeqCst;

use ipnet::IpNet;
use pfcp::{FailedRuleId, PdrId, UrrId, UsageReport, UsageReportTrigger};
use upf_tables::heap::Ref;
use upf_tables::key::Kind;
use upf_tables::rules::Root;

use super::Agent;
use super::draft::{Wanted, one};
use crate::compile::Tuning;
use crate::datapath::{Key, Retired};
use crate::journal::Entry;
use crate::session::usage::Usage;
use crate::session::{Owner, Refusal, Rules, Session, Tap, Traits};

/// The session as it is installed now.
#[derive(Clone, Copy)]
pub struct Before<'a> {
    pub session: &'a Session,
    pub rules: &'a Rules,
    /// URRs that end even if one with the same ID takes their place.
    pub removed_urrs: &'a [UrrId],
}

impl Agent {
    /// The keys that lead to the session under these rules.
    pub(super) fn keys(&self, session: &Session, rules: &Rules) -> Vec<(Key, PdrId)> {
        let mut keys = rules.keys(&session.profile, &self.catalog);
        for &(instance, address) in session.allocated() {
            let key = Key::ue(instance, address);
            if keys.iter().all(|(known, _)| *known != key) {
                keys.push((key, PdrId(0)));
            }
        }
        keys.retain(|(key, _)| !session.lost().contains(key));
        keys
    }

    /// Makes `rules` the session's, and returns the final reports of URRs that end. After an error nothing has
    /// changed but `session`.
    pub(super) fn install(
        &mut self,
        session: &mut Session,
        rules: &Rules,
        before: Option<Before<'_>>,
    ) -> Result<Vec<UsageReport>, Refusal> {
        let is_same = before.is_some_and(|before| std::ptr::eq(before.rules, rules));
        if !is_same {
            session.rules = rules.encode().map_err(|error| Refusal::no_resources(format!("a rule is {error}")))?;
            if session.rules.len() > MAX_RULE_BYTES {
                return Err(Refusal::no_resources(format!("a session's rules may take {MAX_RULE_BYTES} bytes")));
            }
        }
        let keys = self.keys(session, rules);
        let (free, taken_over) = self.claim(session, &keys)?;
        let (root, wanted) = self.prepare(session, rules, before.is_none(), &free)?;

        if let Some(before) = before {
            self.journal_new_counters(before, rules, &wanted);
        }
        if root.is_some() || !is_same {
            session.revision = session.revision.wrapping_add(1);
            self.datapath.revision(session.slot).store(session.revision, SeqCst);
        }
        for &(_, cell, tuning) in &wanted.cells {
            self.tune(cell, tuning, rules, wanted.new.contains(&cell));
        }
        for (key, _) in &keys {
            if let Some(IpNet::V4(prefix)) = key.as_prefix() {
                self.datapath.rows.mark_ues(prefix);
            }
        }
        root.into_iter().for_each(|root| self.datapath.publish(session.slot, root));
        taken_over.into_iter().for_each(|(key, owner)| self.take_over(key, owner, session.slot));
        if let Some(before) = before.filter(|_| !is_same) {
            let gone = self
                .keys(before.session, before.rules)
                .into_iter()
                .filter(|(key, _)| keys.iter().all(|(kept, _)| kept != key));
            gone.for_each(|(key, _)| self.datapath.index.remove(&key, session.slot));
        }
        let reports = self.switch_counters(session, rules, before, wanted.taps);
        self.switch_cells(session, wanted.cells.into_iter().map(|(owner, cell, _)| (owner, cell)).collect());
        if !is_same {
            let old = before.map(|before| (before.session, before.rules));
            self.register(session, Some(rules), old);
        }
        Ok(reports)
    }

    /// Sorts the keys that are not yet the session's into those that are free and those that it takes over.
    #[expect(clippy::type_complexity, reason = "two lists, used once")]
    fn claim(&self, session: &Session, keys: &[(Key, PdrId)]) -> Result<(Vec<Key>, Vec<(Key, u32)>), Refusal> {
        let (mut free, mut taken_over) = (Vec::new(), Vec::new());
        for &(key, pdr) in keys {
            match self.datapath.index.owner(&key) {
                None => free.push(key),
                Some(owner) if owner == session.slot => {}
                // An SMF that gives an address out again has finished with the session that had it.
                Some(owner)
                    if key.kind() != Kind::Teid
                        && self.sessions.get(owner).is_some_and(|it| it.association == session.association) =>
                {
                    taken_over.push((key, owner));
                }
                Some(_) => {
                    return Err(Refusal::rule(FailedRuleId::Pdr(pdr), format!("{key} belongs to another session")));
                }
            }
        }
        Ok((free, taken_over))
    }

    /// If the agent dies before it journals the change, its successor rolls the change back. It must then know of the
    /// counters that packets have used meanwhile.
    fn journal_new_counters(&mut self, before: Before<'_>, rules: &Rules, wanted: &Wanted) {
        let in_old_places = |tap: &Tap| {
            let is_fed =
                |urr: &pfcp::CreateUrr| rules.urr_index(urr.urr_id).is_some_and(|index| tap.urrs >> index & 1 != 0);
            Tap {
                urrs: before.rules.urrs.iter().rev().fold(0, |mask, urr| mask << 1 | u128::from(is_fed(urr))),
                ..*tap
            }
        };
        let new: Vec<_> = wanted
            .taps
            .iter()
            .filter(|tap| wanted.new.contains(&tap.cell))
            .map(in_old_places)
            .filter(|tap| tap.urrs != 0)
            .collect();
        if !new.is_empty() {
            let taps = [&before.session.taps[..], &new].concat();
            self.journal.append(&Entry::Session(Cow::Owned(Session { taps, ..before.session.clone() })));
            self.write_journal();
        }
    }

    fn tune(&self, cell: Ref, tuning: Tuning, rules: &Rules, is_new: bool) {
        let heap = &self.datapath.heap;
        match tuning {
            Tuning::Meter { kbps, burst_ms } => {
                heap.tune_meter(cell, kbps, burst_ms.unwrap_or(self.config.qos.burst_ms))
            }
            Tuning::PacketRate { packets, period_ns } => heap.tune_packet_rate(cell, packets, period_ns),
            Tuning::Quota(index) if is_new => {
                heap.set_quota(cell, Usage::new(&rules.urrs[index], self.now).quota(&rules.urrs[index]))
            }
            Tuning::Quota(_) => {}
        }
    }

    fn take_over(&mut self, key: Key, owner: u32, slot: u32) {
        if self.datapath.index.insert(&key, slot).is_err() {
            warn_limited!("cannot move {key} to its new session: the table of prefixes is full");
        }
        if let Some(mut stale) = self.sessions.take(owner) {
            warn_limited!("{key} moves from session {:#x} to a newer one of the same SMF", stale.seid);
            stale.rare().lost.push(key);
            self.journal_session(&stale);
            self.sessions.put(stale);
        }
    }

    /// Credits the old URRs with all that was counted under the old rules, and moves on to the new counters.
    fn switch_counters(
        &mut self,
        session: &mut Session,
        rules: &Rules,
        before: Option<Before<'_>>,
        mut taps: Vec<Tap>,
    ) -> Vec<UsageReport> {
        let (mut reports, mut kept) = (Vec::new(), Vec::new());
        if let Some(Before { rules: old, removed_urrs, .. }) = before {
            let is_retired = |tap: &Tap| taps.iter().all(|kept| kept.cell != tap.cell);
            self.harvest(session, &old.urrs, is_retired);
            let fed = |taps: &[Tap]| taps.iter().fold(0, |mask, tap| mask | tap.urrs);
            let (was_fed, is_fed) = (fed(&session.taps), fed(&taps));
            // A URR also ends with the last PDR that feeds it (clause 5.2.2.3.1).
            let ends = |(index, urr): (usize, &pfcp::CreateUrr)| match rules.urr_index(urr.urr_id) {
                Some(now)
                    if !removed_urrs.contains(&urr.urr_id) && (is_fed >> now & 1 != 0 || was_fed >> index & 1 == 0) =>
                {
                    UsageReportTrigger::empty()
                }
                _ => UsageReportTrigger::TERMR,
            };
            self.report(session, &old.urrs, old.urrs.iter().enumerate().map(ends).collect(), &mut reports);
            for tap in &session.taps {
                match taps.iter_mut().find(|kept| kept.cell == tap.cell) {
                    Some(kept) => (kept.bytes, kept.packets) = (tap.bytes, tap.packets),
                    None => self.datapath.retire(Retired::Extent(one(tap.cell))),
                }
            }
            kept = std::mem::take(&mut session.usage);
            kept.retain(|usage| !removed_urrs.contains(&UrrId(usage.urr)));
        }
        let mut usage = |urr: &pfcp::CreateUrr| match kept.iter().position(|usage| usage.urr == urr.urr_id.0) {
            Some(index) => kept.swap_remove(index),
            None => Usage::new(urr, self.now),
        };
        session.usage = rules.urrs.iter().map(&mut usage).collect();
        session.taps = taps.as_slice().into();
        for index in before.iter().flat_map(|it| it.removed_urrs).filter_map(|&id| rules.urr_index(id)) {
            self.sync_quota(session, index, &rules.urrs[index]);
        }
        reports
    }

    fn switch_cells(&mut self, session: &mut Session, mut cells: Vec<(Owner, Ref)>) {
        for &(owner, cell) in cells.iter().filter(|(owner, _)| owner.is_shared()) {
            self.shared_cells.entry((session.association, owner)).or_insert((cell, 0)).1 += 1;
        }
        for &(owner, cell) in &session.cells {
            let key = (session.association, owner);
            let is_in_use = match self.shared_cells.get_mut(&key).filter(|_| owner.is_shared()) {
                Some((_, users @ 2..)) => {
                    *users -= 1;
                    true
                }
                Some(_) => self.shared_cells.remove(&key).is_none(),
                None => cells.contains(&(owner, cell)),
            };
            if !is_in_use {
                self.datapath.retire(Retired::Extent(one(cell)));
            }
        }
        cells.shrink_to_fit();
        session.cells = cells;
    }

    /// Keeps the agent's own indexes in step with a session that has these rules now, and was `old` before.
    pub(super) fn register(&mut self, session: &mut Session, rules: Option<&Rules>, old: Option<(&Session, &Rules)>) {
        let tunnels = |rules: Option<&Rules>| rules.map(|rules| rules.tunnels(&self.catalog)).unwrap_or_default();
        let (new_tunnels, old_tunnels) = (tunnels(rules), tunnels(old.map(|(_, rules)| rules)));
        for &tunnel in new_tunnels.iter().filter(|it| !old_tunnels.contains(it)) {
            self.paths.add(tunnel, session, self.now);
        }
        for &tunnel in old_tunnels.iter().filter(|it| !new_tunnels.contains(it)) {
            self.paths.remove(tunnel, session);
        }
        let had = old.map_or(0, |(old, _)| old.allocated().len());
        let (addresses, change) =
            if rules.is_some() { (&session.allocated()[had..], 1) } else { (session.allocated(), -1) };
        addresses.iter().for_each(|&(instance, address)| self.catalog.account(instance, address, change));

        let was = session.traits;
        session.traits = rules.map_or_else(Traits::default, |rules| {
            let is_ethernet = rules.is_ethernet(&session.profile);
            Traits {
                instance: rules.data_network(None, &session.profile, &self.catalog),
                is_bridged: is_ethernet && rules.pdrs.iter().any(|pdr| pdr.pdi.f_teid.is_none()),
                uses_applications: rules.pdrs.iter().any(|pdr| pdr.pdi.application_id.is_some()),
            }
        });
        if was.is_bridged || session.traits.is_bridged {
            self.bridged.remove(&(was.instance, session.slot));
            self.bridge(session);
        }
    }

    /// Takes a session out of the tables, and credits its URRs with its very last packet.
    pub(super) fn uninstall(&mut self, session: &mut Session, rules: &Rules) {
        self.datapath.publish(session.slot, Root(0));
        self.keys(session, rules).iter().for_each(|(key, _)| self.datapath.index.remove(key, session.slot));
        self.harvest(session, &rules.urrs, |_| true);
        session.taps.iter().for_each(|tap| self.datapath.retire(Retired::Extent(one(tap.cell))));
        self.switch_cells(session, Vec::new());
        self.register(session, None, Some((&Session::clone(session), rules)));
        self.set_timer(session, None);
        self.datapath.retire(Retired::Slot(session.slot));
        self.sessions.count -= 1;
        self.associations.entry(session.association).and_modify(|it| it.sessions -= 1);
    }

    /// Compiles a session's rules again, after a change to something else that they depend on.
    pub(super) fn reinstall(&mut self, session: &mut Session, rules: &Rules) -> Result<(), Refusal> {
        let original = session.clone();
        let reports = self.install(session, rules, Some(Before { session: &original, rules, removed_urrs: &[] }))?;
        self.send_usage(session, reports);
        Ok(())
    }

    pub(super) fn recompile(&mut self, slot: u32) -> Result<(), Refusal> {
        let Some(mut session) = self.sessions.take(slot) else { return Ok(()) };
        let rules = session.rules();
        let result = self.reinstall(&mut session, &rules);
        self.store(session, &rules.urrs);
        result
    }

    /// Frees what has waited out its grace period, and sends the End Markers that have.
    pub(super) fn reclaim(&mut self, budget: usize) {
        for tunnel in self.datapath.reclaim(budget) {
            self.send_gtp(&crate::net::gtpu::end_marker(tunnel.teid), tunnel.peer, tunnel.instance, 0);
            self.journal.append(&Entry::EndMarker(tunnel, false));
        }
    }
}

/// The most bytes that a session's rules take as IEs.
const MAX_RULE_BYTES: usize = 128 << 10;
