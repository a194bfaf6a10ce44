//! What the network functions run on: tasks, timers and an output queue, all driven by the caller's clock.
//!
//! A task handles one event of one UE or session. It may wait for another network function or for the UPF, but never
//! for a UE or a gNB: those waits are explicit states with timers.

mod turn;

use crate::Output;
use crate::metrics::Metrics;
use futures_channel::oneshot;
use futures_executor::LocalSpawner;
use futures_util::task::LocalSpawnExt;
use std::cell::{Cell, RefCell};
use std::collections::{BTreeMap, VecDeque};
use std::rc::{Rc, Weak};
use std::time::{Duration, Instant, SystemTime};

pub(crate) use turn::Shared;

type TimerKey = (Instant, u64);

pub(crate) struct Runtime {
    now: Cell<Instant>,
    /// One moment by both clocks.
    epoch: (Instant, Duration),
    spawner: LocalSpawner,
    timers: RefCell<BTreeMap<TimerKey, Box<dyn FnOnce()>>>,
    serial: Cell<u64>,
    outputs: RefCell<VecDeque<Output>>,
    pub(crate) metrics: Metrics,
}

/// A running timer. Dropping it stops it.
pub(crate) struct Timer {
    key: TimerKey,
    runtime: Weak<Runtime>,
}

impl Timer {
    /// Tells an expiry that waited for its turn from one whose timer has been restarted since.
    pub(crate) fn has_expired(&self) -> bool {
        self.runtime.upgrade().is_none_or(|runtime| !runtime.timers.borrow().contains_key(&self.key))
    }
}

impl Drop for Timer {
    fn drop(&mut self) {
        // The action is dropped after the borrow ends, since it may own timers itself.
        let _action = self.runtime.upgrade().map(|runtime| runtime.timers.borrow_mut().remove(&self.key));
    }
}

impl Runtime {
    pub(crate) fn new(now: Instant, date: SystemTime, spawner: LocalSpawner) -> Rc<Self> {
        Rc::new(Self {
            epoch: (now, date.duration_since(SystemTime::UNIX_EPOCH).unwrap_or_default()),
            now: Cell::new(now),
            spawner,
            timers: RefCell::default(),
            serial: Cell::new(0),
            outputs: RefCell::default(),
            metrics: Metrics::new(),
        })
    }

    pub(crate) fn now(&self) -> Instant {
        self.now.get()
    }

    /// The time since 1970: the date of the start, and all that has passed since.
    pub(crate) fn date(&self) -> Duration {
        self.epoch.1 + (self.now() - self.epoch.0)
    }

    pub(crate) fn advance(&self, now: Instant) {
        self.now.set(now.max(self.now()));
    }

    /// Tasks start in the order in which they are spawned.
    pub(crate) fn spawn(&self, task: impl Future<Output = ()> + 'static) {
        // This fails only while the core is being dropped.
        self.spawner.spawn_local(task).ok();
    }

    pub(crate) fn after(self: &Rc<Self>, delay: Duration, action: impl FnOnce() + 'static) -> Timer {
        let key = (self.now() + delay, self.serial.replace(self.serial.get() + 1));
        self.timers.borrow_mut().insert(key, Box::new(action));
        Timer { key, runtime: Rc::downgrade(self) }
    }

    pub(crate) async fn sleep(self: &Rc<Self>, delay: Duration) {
        let (wake, woken) = oneshot::channel();
        let _timer = self.after(delay, move || wake.send(()).unwrap_or(()));
        woken.await.ok();
    }

    pub(crate) fn next_deadline(&self) -> Option<Instant> {
        self.timers.borrow().first_key_value().map(|(key, _)| key.0)
    }

    /// Runs the earliest timer if it is due.
    pub(crate) fn expire_one(&self) -> bool {
        let due =
            self.timers.borrow_mut().first_entry().filter(|timer| timer.key().0 <= self.now()).map(|t| t.remove());
        due.map(|action| action()).is_some()
    }

    pub(crate) fn emit(&self, output: Output) {
        self.outputs.borrow_mut().push_back(output);
    }

    pub(crate) fn take_output(&self) -> Option<Output> {
        self.outputs.borrow_mut().pop_front()
    }
}
