//! Takes over from an earlier agent: reads its journal, and makes the tables agree with it.

use std::collections::{BTreeMap, BTreeSet, HashMap, VecDeque};
use std::net::{IpAddr, SocketAddr};
use std::path::Path;
use std::sync::atomic::Ordering::SeqCst;
use std::time::Instant;
use std::{fs, io};

use anyhow::{Context, anyhow, bail, ensure};
use pfcp::reliable::{CacheLimits, RequestKey};
use tracing::warn;
use upf_tables::heap::{Head, Meta, SLOT_UNITS};
use upf_tables::rules::Root;

use super::exceptions::peek_record;
use super::{Agent, Association, Errand};
use crate::catalog::Applications;
use crate::clock::{self, Millis};
use crate::datapath::{self, Extent, Key, Retired, field};
use crate::journal::{self, Entry};
use crate::session::{Session, Tunnel};

/// What the journal says, and the tables that it belongs to.
pub struct Inherited {
    pub meta: Meta,
    pub recovery: u32,
    /// The newest file's number and length, and the bytes in older files that are still needed.
    pub end: (u32, u64, u64),
    associations: BTreeMap<u32, Association>,
    sessions: Vec<Option<Box<Session>>>,
    responses: VecDeque<(RequestKey, Millis, Vec<u8>)>,
    requests: HashMap<u32, (SocketAddr, Errand, Vec<u8>)>,
    applications: Applications,
    failed_paths: BTreeSet<IpAddr>,
    end_markers: BTreeSet<Tunnel>,
    /// No file from before the last complete one is missing.
    is_whole: bool,
    is_sound: bool,
}

impl Inherited {
    fn apply(&mut self, entry: Entry<'_>, now: Millis) {
        let limits = CacheLimits::default();
        match entry {
            Entry::Started(recovery) => self.recovery = recovery,
            Entry::Complete => (self.is_whole, self.end.2) = (true, 0),
            Entry::Association(association) => _ = self.associations.insert(association.id, association.into_owned()),
            Entry::AssociationGone(id) => {
                let address = self.associations.remove(&id).map(|it| it.address.ip());
                self.responses.retain(|(key, ..)| Some(key.peer.ip()) != address);
            }
            Entry::Session(session) => match self.sessions.get_mut(session.slot as usize) {
                Some(place) => *place = Some(Box::new(session.into_owned())),
                None => self.is_sound = false,
            },
            Entry::SessionGone(slot) => _ = self.sessions.get_mut(slot as usize).map(Option::take),
            Entry::Response { peer, sequence, digest, at, bytes }
                if now.saturating_sub(at) < limits.age.as_millis() as Millis =>
            {
                if self.responses.len() == limits.entries {
                    self.responses.pop_front();
                }
                self.responses.push_back((RequestKey { peer, sequence, digest }, at, bytes.into()));
            }
            Entry::Response { .. } => {}
            Entry::Request { peer, sequence, errand, bytes } => {
                _ = self.requests.insert(sequence, (peer, errand, bytes.into()))
            }
            Entry::Settled(sequence) => _ = self.requests.remove(&sequence),
            Entry::Applications(applications) => self.applications = applications.into_owned(),
            Entry::EndMarker(tunnel, true) => _ = self.end_markers.insert(tunnel),
            Entry::EndMarker(tunnel, false) => _ = self.end_markers.remove(&tunnel),
            Entry::Path(address, true) => _ = self.failed_paths.insert(address),
            Entry::Path(address, false) => _ = self.failed_paths.remove(&address),
        }
    }
}

/// The state that an earlier agent left, if any. An error says why what is there cannot be used.
pub fn inherit(state_dir: &Path, pin_dir: &Path) -> anyhow::Result<Option<Inherited>> {
    let (files, now) = (journal::files(state_dir)?, clock::now());
    let meta = match datapath::pinned_meta(pin_dir)? {
        None if files.is_empty() => return Ok(None),
        None => bail!("the journal's tables are gone, as they are after a reboot"),
        Some(meta) => meta,
    };
    let mut state = Inherited {
        meta,
        recovery: 0,
        end: (0, 0, 0),
        associations: BTreeMap::new(),
        sessions: (0..=meta.geometry.slot_mask).map(|_| None).collect(),
        responses: VecDeque::new(),
        requests: HashMap::new(),
        applications: Applications::new(),
        failed_paths: BTreeSet::new(),
        end_markers: BTreeSet::new(),
        is_whole: false,
        is_sound: true,
    };
    ensure!(!files.is_empty(), "the pinned tables have no journal");
    for (number, path) in files {
        let bytes = fs::read(&path).with_context(|| format!("cannot read {}", path.display()))?;
        state.is_whole &= number == state.end.0 + 1;
        state.end.2 += state.end.1;
        let (identity, len) =
            journal::read(&bytes, |entry| state.apply(entry, now)).map_err(|it| anyhow!("{}: {it}", path.display()))?;
        ensure!(identity == meta.identity, "{} belongs to other tables", path.display());
        (state.end.0, state.end.1) = (number, len as u64);
    }
    let position = u64::from(state.end.0) << 40 | state.end.1;
    ensure!(state.is_whole && state.is_sound && position >= meta.journalled, "a part of the journal is missing");
    Ok(Some(state))
}

/// Moves the journal to `set-aside`, in place of whatever was there.
pub fn set_aside(state_dir: &Path) -> io::Result<()> {
    let (aside, files) = (state_dir.join("set-aside"), journal::files(state_dir)?);
    if !files.is_empty() {
        let _ = fs::remove_dir_all(&aside);
        fs::create_dir(&aside)?;
    }
    files.into_iter().try_for_each(|(number, path)| fs::rename(path, aside.join(format!("journal.{number}"))))
}

impl Agent {
    pub(super) fn resume(&mut self, state: Inherited) {
        (self.associations, self.sessions.slots, self.catalog.provisioned) =
            (state.associations, state.sessions, state.applications);
        for (key, at, bytes) in state.responses {
            self.responses.insert(clock::instant(at), key, &bytes);
        }
        for (peer, errand, bytes) in
            state.requests.into_values().filter(|it| self.associations.contains_key(&it.1.association))
        {
            if let Err(error) = self.requests.restore(Instant::now(), peer, bytes, errand) {
                warn_limited!("cannot send a report again: {error}");
            }
        }
        let slots = self.take_stock();
        self.datapath.mend_queues(peek_record(&mut self.rings.replies).is_some());
        self.send_replies();

        // Signals that still wait are better than what `adopt` can guess; alarms are covered by its own look.
        while let Some(event) = self.next_event() {
            if event.kind == upf_tables::records::event::DOWNLINK_DATA {
                self.downlink_data(event);
            }
        }
        let mut owned = Vec::with_capacity(2 * slots.len());
        let changed: Vec<_> = slots.into_iter().filter(|&slot| !self.adopt(slot, &mut owned)).collect();
        self.datapath.index.retain(&owned);
        changed.into_iter().for_each(|slot| self.restore(slot, true));
        state.failed_paths.into_iter().for_each(|address| self.paths.restore_failure(address));
        state.end_markers.into_iter().for_each(|tunnel| self.datapath.retire(Retired::EndMarker(tunnel)));
        self.unchecked = Some(0);
    }

    /// Works out what is in use, unpublishes sessions that were never acknowledged, and returns the others' slots.
    fn take_stock(&mut self) -> Vec<u32> {
        let (mut used, mut slots, mut strays) = (Vec::new(), Vec::new(), Vec::new());
        for slot in 0..self.sessions.slots.len() as u32 {
            let place = &mut self.sessions.slots[slot as usize];
            place.take_if(|session| !self.associations.contains_key(&session.association));
            used.extend(self.datapath.adopt(slot));
            if let Some(session) = place {
                used.extend(
                    session
                        .taps
                        .iter()
                        .map(|tap| tap.cell)
                        .chain(session.cells.iter().map(|it| it.1))
                        .map(|start| Extent { start, units: 1 }),
                );
                for &(owner, cell) in session.cells.iter().filter(|(owner, _)| owner.is_shared()) {
                    self.shared_cells.entry((session.association, owner)).or_insert((cell, 0)).1 += 1;
                }
                self.associations.entry(session.association).and_modify(|it| it.sessions += 1);
                slots.push(slot);
            } else if self.datapath.root(slot).0 != 0 {
                strays.push(slot);
            } else {
                continue;
            }
            self.datapath.slots.take(slot, || 0);
        }
        self.sessions.count = slots.len() as u32;
        self.datapath.allocator.reset(used);
        for slot in strays {
            self.datapath.publish(slot, Root(0));
            self.datapath.retire(Retired::Slot(slot));
        }
        slots
    }

    /// Enters a session in the agent's indexes, adds its keys to `owned`, and catches up with what happened while no
    /// agent ran. Returns whether the tables are as its journal entry left them.
    fn adopt(&mut self, slot: u32, owned: &mut Vec<(u32, Key)>) -> bool {
        let Some(mut session) = self.sessions.take(slot) else { return true };
        let (rules, first) = (session.rules(), owned.len());
        owned.extend(self.keys(&session, &rules).into_iter().map(|(key, _)| (slot, key)));
        field!(self.datapath.heap, slot * SLOT_UNITS, Head.traced: u32).store(0, SeqCst);
        self.register(&mut session, Some(&rules), None);
        self.resume_buffering(&mut session, &rules);
        self.schedule(&mut session, &rules.urrs);
        self.compaction.note_entry(session.rules.len() + 128);
        let is_intact = self.datapath.root(slot).0 != 0
            && self.datapath.revision(slot).load(SeqCst) == session.revision
            && !session.is_releasing()
            && owned[first..].iter().all(|(_, key)| self.datapath.index.owner(key) == Some(slot));
        self.sessions.put(session);
        is_intact
    }

    /// Publishes the session's rules if the tables hold others: after a change that is to be rolled back because it was
    /// never acknowledged, or because this agent or its configuration compiles them differently.
    fn restore(&mut self, slot: u32, rolls_back: bool) {
        let Some(mut session) = self.sessions.take(slot) else { return };
        let (rules, revision) = (session.rules(), session.revision);
        session.taps.iter().for_each(|tap| self.datapath.heap.reopen_counter(tap.cell));
        if let Err(refusal) = self.reinstall(&mut session, &rules) {
            let Session { seid, .. } = *session;
            warn_limited!(
                "session {seid:#x} keeps its old rules, since this configuration refuses them: {}",
                refusal.reason
            );
        }
        self.datapath.move_home(slot);
        if rolls_back {
            rules.urrs.iter().enumerate().for_each(|(index, urr)| self.sync_quota(&session, index, urr));
        }
        if rolls_back || session.revision != revision {
            self.datapath.revision(slot).store(session.revision, SeqCst);
            self.store(session, &rules.urrs);
        } else {
            self.schedule(&mut session, &rules.urrs);
            self.sessions.put(session);
        }
    }

    /// Compiles a few more of the inherited sessions again, between requests.
    pub(super) fn check_inherited(&mut self) {
        let Some(first) = self.unchecked else { return };
        let slots: Vec<_> =
            self.sessions.iter_from(first).take(super::BUDGET / 4).map(|session| session.slot).collect();
        self.unchecked = slots.last().map(|last| last + 1);
        slots.into_iter().for_each(|slot| self.restore(slot, false));
    }
}

pub fn warn_of_fixed_sizes(config: &crate::config::Config, meta: &Meta) {
    if config.max_sessions != meta.max_sessions {
        warn!("the tables stay sized for {} sessions until `upf-agent detach`", meta.max_sessions);
    }
}
