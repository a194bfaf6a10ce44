//! Writes the journal, and keeps it from growing.

use std::borrow::Cow;
use std::ops::Range;
use std::time::Instant;

use pfcp::reliable::ResponseCache;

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
    /// The cached responses that are older than the new file and not yet copied, as positions in the cache.
    responses: Range<usize>,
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

    /// Appends everything but the sessions and the responses.
    pub(super) fn journal_node(&mut self) {
        let journal = &mut self.journal;
        journal.append(&Entry::Started(self.recovery.0));
        journal.append(&Entry::Applications(Cow::Borrowed(&self.catalog.provisioned)));
        let associations = self.associations.values().map(|it| Entry::Association(Cow::Borrowed(it)));
        let requests =
            self.requests.iter().chain(self.parked.values()).filter(|it| it.token.purpose != Purpose::Heartbeat);
        let paths = self.paths.failed().map(|address| Entry::Path(address, true));
        associations.chain(requests.map(journalled)).chain(paths).for_each(|entry| _ = journal.append(&entry));
    }

    /// Changes the cache of responses, and keeps a compaction's place in it. `added` responses go to its end.
    pub(super) fn change_responses(&mut self, added: usize, change: impl FnOnce(&mut ResponseCache)) {
        let before = self.responses.len();
        change(&mut self.responses);
        if !self.compaction.responses.is_empty() {
            let Range { start, end } = self.compaction.responses;
            self.compaction.responses =
                start.saturating_sub((before + added).saturating_sub(self.responses.len()))..end;
        }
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
                (self.compaction.cursor, self.compaction.responses) = (Some(0), 0..self.responses.len());
            }
            Err(error) => warn_limited!("cannot start a new journal file: {error}"),
        }
    }

    fn copy_responses(&mut self) {
        let (left, now) = (&mut self.compaction.responses, Instant::now());
        let count = left.len().min(8 * BUDGET);
        for (key, stored, bytes) in self.responses.iter_from(left.start).take(count) {
            let at = self.now.saturating_sub(now.duration_since(stored).as_millis() as Millis);
            self.journal.append(&Entry::Response {
                peer: key.peer,
                sequence: key.sequence,
                digest: key.digest,
                at,
                bytes,
            });
        }
        left.start += count;
    }

    /// Copies a few more responses or sessions into the new file.
    pub(super) fn compact(&mut self) {
        let Some(first) = self.compaction.cursor else { return };
        if !self.compaction.responses.is_empty() {
            return self.copy_responses();
        }
        let (mut slot, mut copied) = (first, 0);
        while copied < BUDGET && slot - first < 4096 {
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
