//! All sessions, by slot, and their timers.

use std::collections::{BTreeMap, BTreeSet};

use super::seid::slot_of;
use super::state::Session;
use crate::clock::Millis;

pub struct Sessions {
    slots: Vec<Option<Box<Session>>>,
    limit: u32,
    count: u32,
    by_association: BTreeMap<u32, u32>,
    /// One entry for each session that has something due.
    timers: BTreeSet<(Millis, u32)>,
}

impl Sessions {
    /// An empty table with so many slots, of which at most `limit` are to be used.
    pub fn new(slots: u32, limit: u32) -> Self {
        Self {
            slots: vec![None; slots as usize],
            limit: limit.min(slots),
            count: 0,
            by_association: BTreeMap::new(),
            timers: BTreeSet::new(),
        }
    }

    /// Takes on an earlier agent's slots. Each session in them is still to be counted in.
    pub fn inherit(&mut self, slots: Vec<Option<Box<Session>>>) {
        self.slots = slots;
    }

    pub fn slot_count(&self) -> u32 {
        self.slots.len() as u32
    }

    pub fn limit(&self) -> u32 {
        self.limit
    }

    pub fn count(&self) -> u32 {
        self.count
    }

    pub fn count_of(&self, association: u32) -> u32 {
        self.by_association.get(&association).copied().unwrap_or(0)
    }

    pub fn count_in(&mut self, association: u32) {
        self.count += 1;
        *self.by_association.entry(association).or_default() += 1;
    }

    pub fn count_out(&mut self, association: u32) {
        self.count -= 1;
        match self.by_association.get_mut(&association) {
            Some(count @ 2..) => *count -= 1,
            _ => _ = self.by_association.remove(&association),
        }
    }

    pub fn get(&self, slot: u32) -> Option<&Session> {
        self.slots.get(slot as usize)?.as_deref()
    }

    pub fn by_seid(&self, seid: u64) -> Option<&Session> {
        self.get(slot_of(seid)).filter(|session| session.seid == seid)
    }

    /// Takes a session out to work on it. `put` brings it back.
    pub fn take(&mut self, slot: u32) -> Option<Box<Session>> {
        self.slots.get_mut(slot as usize)?.take()
    }

    pub fn take_by_seid(&mut self, seid: u64) -> Option<Box<Session>> {
        self.take(self.by_seid(seid)?.slot)
    }

    pub fn put(&mut self, session: Box<Session>) {
        let slot = session.slot as usize;
        self.slots[slot] = Some(session);
    }

    pub fn iter_from(&self, slot: u32) -> impl Iterator<Item = &Session> {
        self.slots.iter().skip(slot as usize).flatten().map(Box::as_ref)
    }

    /// The slots of the sessions for which `is_wanted` holds. It takes time in proportion to the whole table.
    pub fn slots_where(&self, is_wanted: impl Fn(&Session) -> bool) -> Vec<u32> {
        self.iter_from(0).filter(|session| is_wanted(session)).map(|session| session.slot).collect()
    }

    /// Sets or stops a session's one timer.
    pub fn set_timer(&mut self, session: &mut Session, due: Option<Millis>) {
        if let Some(old) = std::mem::replace(&mut session.due, due) {
            self.timers.remove(&(old, session.slot));
        }
        self.timers.extend(due.map(|due| (due, session.slot)));
    }

    pub fn next_due(&self) -> Option<Millis> {
        self.timers.first().map(|&(due, _)| due)
    }

    /// The slot of a session whose timer has run out.
    pub fn pop_due(&mut self, now: Millis) -> Option<u32> {
        self.next_due().filter(|&due| due <= now)?;
        self.timers.pop_first().map(|(_, slot)| slot)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn session(slot: u32) -> Box<Session> {
        Box::new(Session::new(slot, 1, 9, [192, 0, 2, 1].into(), Default::default()))
    }

    #[test]
    fn a_seid_does_not_find_the_next_session_in_its_slot() {
        let mut sessions = Sessions::new(8, 8);
        let first = session(5);
        let seid = first.seid;
        sessions.put(first);
        assert_eq!(sessions.by_seid(seid).map(|it| it.slot), Some(5));

        sessions.put(session(5));
        assert!(sessions.take_by_seid(seid).is_none());
    }

    #[test]
    fn a_session_has_one_timer_however_often_it_is_set() {
        let mut sessions = Sessions::new(8, 8);
        let mut session = session(3);
        sessions.set_timer(&mut session, Some(100));
        sessions.set_timer(&mut session, Some(200));

        assert_eq!(sessions.pop_due(199), None);
        assert_eq!(sessions.pop_due(200), Some(3));
        assert_eq!(sessions.next_due(), None);
    }

    #[test]
    fn sessions_are_counted_by_association() {
        let mut sessions = Sessions::new(8, 100);
        [1, 1, 2].into_iter().for_each(|association| sessions.count_in(association));
        [1, 2].into_iter().for_each(|association| sessions.count_out(association));

        assert_eq!([sessions.count(), sessions.count_of(1), sessions.count_of(2), sessions.limit()], [1, 1, 0, 8]);
    }
}
