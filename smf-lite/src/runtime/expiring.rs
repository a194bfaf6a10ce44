//! A table that forgets each entry after a time.

use super::{RunningTimer, Runtime, TimerOwner};
use std::{cell::RefCell, collections::HashMap, hash::Hash, rc::Rc, time::Duration};

pub(crate) struct Expiring<K, V> {
    runtime: Rc<Runtime>,
    lifetime: Duration,
    entries: RefCell<HashMap<K, (V, RunningTimer)>>,
}

impl<K: Clone + Eq + Hash + 'static, V: 'static> Expiring<K, V> {
    pub(crate) fn new(runtime: Rc<Runtime>, lifetime: Duration) -> Rc<Self> {
        Rc::new(Self { runtime, lifetime, entries: RefCell::default() })
    }

    pub(crate) fn insert(self: &Rc<Self>, key: K, value: V) {
        let timer = self.runtime.start(self.lifetime, &Rc::downgrade(self), key.clone());
        self.entries.borrow_mut().insert(key, (value, timer));
    }

    pub(crate) fn remove(&self, key: &K) -> Option<V> {
        self.entries.borrow_mut().remove(key).map(|(value, _)| value)
    }

    pub(crate) fn len(&self) -> usize {
        self.entries.borrow().len()
    }
}

impl<K: Clone + Eq + Hash + 'static, V: 'static> TimerOwner for Expiring<K, V> {
    type Timer = K;

    fn expired(self: Rc<Self>, key: K) {
        self.remove(&key);
    }
}
