//! Writes the journal, and keeps it from growing.

use std::borrow::Cow;
use std::time::Instant;

use super::n4::{Purpose, journalled};
use super::{Agent, BUDGET};
use crate::clock::Millis;
use crate::journal::Entry;
use crate::session::Session;

/// About what a cached response takes in the journal.
const RESPONSE_BYTES: u64 = 120;

#[derive(Default)]
pub struct Compaction {
    /// The next slot to copy into the new file.
    cursor: Option<u32>,
    /// The size of a session's entry, averaged over recent ones, in 256ths of a byte.
    entry_size: u64,
}

impl Compaction {
    pub fn is_running(&self) -> bool {
        self.cursor.is_some()
    }

    pub fn note_entry(&mut self, size: usize) {
        self.entry_size = if self.entry_size == 0 {
            size as u64 * 256
        } else {
            self.entry_size - self.entry_size / 256 + size as u64
        };
    }
}

impl Agent {
    pub(super) fn journal_session(&mut self, session: &Session) {
        let size = self.journal.append(&Entry::Session(Cow::Borrowed(session)));
        self.compaction.note_entry(size);
    }

    /// Returns whether all that has been appended is written.
    pub(super) fn write_journal(&mut self) -> bool {
        let written = self.journal.flush().inspect_err(|error| warn_limited!("cannot write the journal: {error}"));
        self.datapath.note_journal(self.journal.position());
        written.is_ok()
    }

    /// Appends everything but the sessions.
    pub(super) fn journal_node(&mut self) {
        let (journal, now) = (&mut self.journal, Instant::now());
        journal.append(&Entry::Started(self.recovery.0));
        journal.append(&Entry::Applications(Cow::Borrowed(&self.catalog.provisioned)));
        let associations = self.associations.values().map(|it| Entry::Association(Cow::Borrowed(it)));
        let requests =
            self.requests.iter().chain(self.parked.values()).filter(|it| it.token.purpose != Purpose::Heartbeat);
        let responses = self.responses.iter().map(|(key, stored, bytes)| {
            let at = self.now.saturating_sub(now.duration_since(stored).as_millis() as Millis);
            Entry::Response { peer: key.peer, sequence: key.sequence, digest: key.digest, at, bytes }
        });
        let paths = self.paths.failed().map(|address| Entry::Path(address, true));
        associations
            .chain(requests.map(journalled))
            .chain(responses)
            .chain(paths)
            .for_each(|entry| _ = journal.append(&entry));
    }

    pub(super) fn consider_compaction(&mut self) {
        let reports = (self.requests.len() + self.parked.len()) as u64 * 4 * RESPONSE_BYTES;
        let live = u64::from(self.sessions.count) * self.compaction.entry_size / 256
            + self.responses.len() as u64 * RESPONSE_BYTES;
        if self.compaction.is_running() || !self.journal.needs_compaction(live + reports) {
            return;
        }
        match self.journal.rotate() {
            Ok(()) => {
                self.journal_node();
                self.compaction.cursor = Some(0);
            }
            Err(error) => warn_limited!("cannot start a new journal file: {error}"),
        }
    }

    /// Copies a few more sessions. There are more of them than one turn can bring requests, so it always ends.
    pub(super) fn compact(&mut self) {
        let Some(first) = self.compaction.cursor else { return };
        let (mut slot, mut copied) = (first, 0);
        while copied < 4 * BUDGET && slot - first < 16_384 {
            if let Some(session) = self.sessions.get(slot) {
                let size = self.journal.append(&Entry::Session(Cow::Borrowed(session)));
                self.compaction.note_entry(size);
                copied += 1;
            }
            slot += 1;
        }
        self.compaction.cursor = Some(slot).filter(|&next| (next as usize) < self.sessions.slots.len());
        if !self.compaction.is_running()
            && let Err(error) = self.journal.complete()
        {
            warn_limited!("cannot finish compacting the journal: {error}");
        }
    }
}
