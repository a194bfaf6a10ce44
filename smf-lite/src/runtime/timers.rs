//! Timers. Each owner lists its own in an enum, and is handed the value when one expires.

use futures_channel::oneshot;
use std::cell::{Cell, RefCell};
use std::collections::BTreeMap;
use std::rc::{Rc, Weak};
use std::time::Instant;

/// Something that has timers.
pub(crate) trait TimerOwner: 'static {
    type Timer;

    fn expired(self: Rc<Self>, timer: Self::Timer);
}

/// An entry of the queue, whichever owner it has.
trait Pending {
    fn expire(self: Box<Self>);
}

struct Owned<O: TimerOwner> {
    owner: Weak<O>,
    timer: O::Timer,
}

impl<O: TimerOwner> Pending for Owned<O> {
    fn expire(self: Box<Self>) {
        if let Some(owner) = self.owner.upgrade() {
            owner.expired(self.timer);
        }
    }
}

impl Pending for oneshot::Sender<()> {
    fn expire(self: Box<Self>) {
        self.send(()).ok();
    }
}

/// Timers with one deadline expire in the order of their start.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
struct Key {
    deadline: Instant,
    serial: u64,
}

/// Every timer of a core, the earliest first.
#[derive(Default)]
pub(crate) struct Timers {
    queue: RefCell<BTreeMap<Key, Box<dyn Pending>>>,
    serial: Cell<u64>,
}

impl Timers {
    pub(super) fn start<O: TimerOwner>(
        self: &Rc<Self>,
        deadline: Instant,
        owner: &Weak<O>,
        timer: O::Timer,
    ) -> RunningTimer {
        self.insert(deadline, Box::new(Owned { owner: owner.clone(), timer }))
    }

    pub(super) fn wake_at(self: &Rc<Self>, deadline: Instant, sleeper: oneshot::Sender<()>) -> RunningTimer {
        self.insert(deadline, Box::new(sleeper))
    }

    fn insert(self: &Rc<Self>, deadline: Instant, pending: Box<dyn Pending>) -> RunningTimer {
        let key = Key { deadline, serial: self.serial.replace(self.serial.get() + 1) };
        self.queue.borrow_mut().insert(key, pending);
        RunningTimer { key, timers: Rc::downgrade(self) }
    }

    pub(super) fn next_deadline(&self) -> Option<Instant> {
        self.queue.borrow().first_key_value().map(|(key, _)| key.deadline)
    }

    pub(super) fn expire_one(&self, now: Instant) -> bool {
        let due = self
            .queue
            .borrow_mut()
            .first_entry()
            .filter(|first| first.key().deadline <= now)
            .map(|first| first.remove());
        due.map(Pending::expire).is_some()
    }
}

/// A timer that has been started. Dropping it stops it.
pub(crate) struct RunningTimer {
    key: Key,
    timers: Weak<Timers>,
}

impl RunningTimer {
    fn has_expired(&self) -> bool {
        self.timers.upgrade().is_none_or(|timers| !timers.queue.borrow().contains_key(&self.key))
    }
}

impl Drop for RunningTimer {
    fn drop(&mut self) {
        // The entry is dropped after the borrow ends, since it may own timers itself.
        let _entry = self.timers.upgrade().map(|timers| timers.queue.borrow_mut().remove(&self.key));
    }
}

/// The timers that run for one UE or one session, at most one of each kind.
pub(crate) struct TimerSet<T>(Vec<(T, RunningTimer)>);

impl<T> Default for TimerSet<T> {
    fn default() -> Self {
        Self(Vec::new())
    }
}

impl<T: Copy + PartialEq> TimerSet<T> {
    pub(crate) fn insert(&mut self, timer: T, running: RunningTimer) {
        self.stop(timer);
        self.0.reserve_exact(1);
        self.0.push((timer, running));
    }

    pub(crate) fn stop(&mut self, timer: T) {
        self.0.retain(|(kind, _)| *kind != timer);
    }

    pub(crate) fn is_running(&self, timer: T) -> bool {
        self.0.iter().any(|(kind, _)| *kind == timer)
    }

    /// `false` if the timer has been stopped or restarted while its expiry waited for its turn.
    pub(crate) fn take_expired(&mut self, timer: T) -> bool {
        self.0.extract_if(.., |(kind, running)| *kind == timer && running.has_expired()).next().is_some()
    }
}
