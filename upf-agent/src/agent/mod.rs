//! The agent's state and its loop. Each file beside this one adds one job to [`Agent`].

mod buffering;
mod classes;
mod describe;
mod draft;
mod exceptions;
mod install;
mod load;
mod n4;
mod network;
mod node;
mod operator;
mod paths;
mod persist;
mod reports;
mod resume;
mod sessions;
mod start;
mod trace;

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::os::fd::AsRawFd;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::mpsc::Receiver;
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use pfcp::reliable::{Requests, ResponseCache};
use pfcp::{NodeId, Timestamp};

pub use n4::Errand;
pub use node::Association;
pub use start::{lock, run};

use crate::api::Call;
use crate::catalog::Catalog;
use crate::clock::{self, Millis};
use crate::config::Config;
use crate::datapath::{Datapath, Rings};
use crate::journal::Journal;
use crate::metrics::Metrics;
use crate::net::{self, Batch, BusyPoll, Neighbours, Plan, Topology, Udp, Waker, Wire};
use crate::session::Session;

/// The most items that one source of work may bring in one turn of the loop, so that none can starve N4.
const BUDGET: usize = 64;
/// How often things that need no exact timer are looked at.
const TICK: Millis = 250;

/// The sessions, by slot.
struct Sessions {
    slots: Vec<Option<Box<Session>>>,
    count: u32,
}

impl Sessions {
    fn get(&self, slot: u32) -> Option<&Session> {
        self.slots.get(slot as usize)?.as_deref()
    }

    /// Takes a session out to work on it. `put` brings it back.
    fn take(&mut self, slot: u32) -> Option<Box<Session>> {
        self.slots.get_mut(slot as usize)?.take()
    }

    fn put(&mut self, session: Box<Session>) {
        let slot = session.slot as usize;
        self.slots[slot] = Some(session);
    }

    fn iter_from(&self, slot: u32) -> impl Iterator<Item = &Session> {
        self.slots.iter().skip(slot as usize).flatten().map(Box::as_ref)
    }
}

struct Agent {
    config: Config,
    catalog: Catalog,
    node_id: NodeId,
    recovery: Timestamp,
    is_resumed: bool,
    /// When the turn began.
    now: Millis,
    next_tick: Millis,

    datapath: Datapath,
    rings: Rings,
    journal: Journal,
    compaction: persist::Compaction,

    associations: BTreeMap<u32, Association>,
    sessions: Sessions,
    max_sessions: u32,
    /// The first slot whose inherited session has not been compiled again yet.
    unchecked: Option<u32>,
    /// One entry for each session that has something due.
    timers: BTreeSet<(Millis, u32)>,
    shared_cells: draft::SharedCells,
    classes: classes::Classes,
    /// Slots whose buffers are to be released once the journal is written.
    releases: Vec<u32>,
    /// Instances and slots of the Ethernet sessions.
    bridged: BTreeSet<(u8, u32)>,
    paths: paths::Paths,
    load: load::Load,
    drain_deadline: Option<Millis>,

    n4: Udp,
    outbox: n4::Outbox,
    requests: Requests<Errand>,
    /// Usage reports that went unanswered, until their SMF is heard from.
    parked: HashMap<u32, pfcp::reliable::Pending<Errand>>,
    responses: ResponseCache,

    plan: Plan,
    topology: Arc<Mutex<Option<Topology>>>,
    gtp: Vec<Udp>,
    wire: Wire,
    neighbours: Neighbours,
    /// For ICMP errors and for GTP-U's.
    errors: [exceptions::Allowance; 2],

    waker: Arc<Waker>,
    calls: Receiver<Call>,
    trace: Option<trace::Trace>,
    metrics: Metrics,
}

impl Agent {
    /// Runs until `stop` is set.
    fn serve(&mut self, stop: &AtomicBool) {
        let (mut batch, mut is_busy) = (Batch::default(), true);
        let mut poll = BusyPoll::new(Duration::from_micros(self.config.pfcp.busy_poll_us.into()));
        while !stop.load(Relaxed) {
            let Rings { events, frames, notices, .. } = &self.rings;
            let rings = [events, frames, notices].map(AsRawFd::as_raw_fd);
            let fds = [self.n4.fd(), self.waker.fd(), self.neighbours.fd()].into_iter().chain(rings);
            let ready = net::wait(
                fds.chain(self.gtp.iter().map(Udp::fd)),
                if is_busy || poll.is_on(Instant::now()) { Duration::ZERO } else { self.patience() },
            );
            self.now = clock::now();
            if ready & 1 != 0 {
                self.n4.receive(&mut batch);
                self.handle_n4(&batch);
                self.settle();
                poll.note_work(Instant::now());
            }
            if ready & 2 != 0 {
                self.waker.reset();
                self.follow_topology();
                self.answer_calls();
            }
            if ready & 4 != 0 {
                self.neighbours.read_changes();
            }
            for socket in (0..self.gtp.len()).filter(|socket| ready >> (6 + socket) & 1 != 0) {
                self.gtp[socket].receive(&mut batch);
                self.handle_gtp(socket, &batch);
            }
            self.handle_rings();
            self.handle_timers();
            self.reclaim(4 * BUDGET);
            self.compact();
            self.check_inherited();
            self.settle();
            is_busy = self.datapath.can_reclaim() || self.compaction.is_running() || self.unchecked.is_some();
        }
    }

    /// Writes the journal, and only then lets what it records be seen.
    fn settle(&mut self) {
        let mut is_written = self.write_journal();
        self.flush_outbox();
        if !self.releases.is_empty() {
            std::mem::take(&mut self.releases).into_iter().for_each(|slot| self.release(slot));
            is_written = self.write_journal();
        }
        // What an older entry refers to must last as long as that entry is the newest on the disk.
        if is_written {
            self.datapath.start_grace();
        }
    }

    /// How long nothing is due.
    fn patience(&self) -> Duration {
        let session = self.timers.first().map(|&(due, _)| due);
        let heartbeat = self.associations.values().filter_map(Association::next_due).min();
        let next = [session, heartbeat, self.paths.next_due(), Some(self.next_tick)].into_iter().flatten().min();
        let wait = Duration::from_millis(next.unwrap_or(0).saturating_sub(clock::now()));
        self.requests.poll_timeout().map_or(wait, |due| wait.min(due.saturating_duration_since(Instant::now())))
    }

    fn handle_timers(&mut self) {
        for _ in 0..BUDGET {
            let Some(&(_, slot)) = self.timers.first().filter(|&&(due, _)| due <= self.now) else { break };
            self.timers.pop_first();
            self.attend(slot);
        }
        self.retransmit();
        self.watch_associations();
        self.watch_paths();
        if self.next_tick <= self.now {
            self.next_tick = self.now + TICK;
            self.change_responses(0, |responses| responses.expire(Instant::now()));
            self.neighbours.expire(self.now);
            self.expire_trace();
            self.consider_compaction();
        }
        self.send_frames();
    }
}
