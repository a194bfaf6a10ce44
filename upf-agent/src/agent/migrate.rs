//! Takes over from an agent whose tables have an older layout, in the order that loses nothing if this one dies too.

use anyhow::Context;
use tracing::info;

use super::Agent;
use crate::config::Config;
use crate::datapath::Predecessor;
use crate::host::Topology;
use crate::store::{self, Inherited};

impl Agent {
    /// Fills the new tables and writes their journal. Until that is done, the older tables and journal still count.
    pub(super) fn move_in(&mut self, old: &Predecessor, state: &mut Inherited) -> anyhow::Result<()> {
        let sessions = state.sessions.iter_mut().flatten().map(Box::as_mut);
        self.installer.move_in(old, sessions, self.now)?;
        self.store.write_whole(state).context("cannot write the new journal")?;
        self.store.write(&self.installer.datapath);
        Ok(())
    }

    /// Replaces the older program, takes over what that has counted and buffered, and removes its tables.
    pub(super) fn retire_predecessor(
        &mut self,
        old: Predecessor,
        state: &mut Inherited,
        topology: &Topology,
    ) -> anyhow::Result<()> {
        self.network.apply(topology, &mut self.installer, &mut self.exceptions, &mut self.endpoint)?;
        self.installer.datapath.await_grace();

        self.installer.datapath.inherit_statistics(&old);
        for session in state.sessions.iter_mut().flatten() {
            if self.installer.finish_move(&old, session, self.now) {
                self.store.append_session(session);
                self.store.flush_if_large().context("cannot write the new journal")?;
            }
        }
        anyhow::ensure!(self.store.write(&self.installer.datapath), "cannot write the new journal: free some space");

        self.store.remove_journal_of(old.identity()).context("cannot remove the older journal")?;
        old.remove().context("cannot unpin the older tables")?;
        info!("moved the sessions from tables of version 1 to version {}", upf_tables::LAYOUT_VERSION);
        Ok(())
    }
}

/// Removes what a failed move has made, so that the earlier release can start again.
pub(super) fn abandon(config: &Config, error: anyhow::Error) -> anyhow::Error {
    if let Err(cause) = store::discard_unfinished(&config.state_dir, &config.pin_dir) {
        return error.context(cause);
    }
    error.context("cannot move the sessions into new tables; the earlier release's go on forwarding, unchanged")
}
