//! The subscriptions to one function's events: who follows which UE, for how long and for how many reports.

use super::client::Client;
use crate::runtime::{RunningTimer, Shared, TimerOwner};
use crate::services::json::{Date, table_full};
use ids5g::Imsi;
use sbi::{Problem, Request};
use serde_json::Value;
use std::cell::RefCell;
use std::collections::{BTreeSet, HashMap};
use std::rc::Rc;
use std::time::Duration;

const MAX_SUBSCRIPTIONS: usize = 65_536;
/// The most subscriptions to one UE, and to all of them.
const MAX_EACH: usize = 64;
const LONGEST: Duration = Duration::from_secs(365 * 86_400);

/// What a subscriber asks for, besides its events.
pub(crate) struct Terms {
    /// `None` for every UE.
    pub(crate) imsi: Option<Imsi>,
    pub(crate) uri: String,
    /// The most reports.
    pub(crate) reports: Option<u32>,
    pub(crate) expiry: Option<Date>,
}

struct Subscription<T> {
    terms: Terms,
    interest: T,
    queue: Rc<Shared<()>>,
    _expiry: Option<RunningTimer>,
}

struct Table<T> {
    by_id: HashMap<u64, Subscription<T>>,
    by_imsi: BTreeSet<(Option<Imsi>, u64)>,
}

impl<T> Table<T> {
    fn remove(&mut self, id: u64) -> bool {
        self.by_id.remove(&id).is_some_and(|subscription| self.by_imsi.remove(&(subscription.terms.imsi, id)))
    }

    fn following(&self, imsi: Option<Imsi>) -> impl Iterator<Item = u64> {
        self.by_imsi.range((imsi, 0)..=(imsi, u64::MAX)).map(|(_, id)| *id)
    }
}

impl<T: 'static> TimerOwner for RefCell<Table<T>> {
    /// The subscription that ends.
    type Timer = u64;

    fn expired(self: Rc<Self>, id: u64) {
        self.borrow_mut().remove(id);
    }
}

pub(crate) struct Subscriptions<T> {
    client: Rc<Client>,
    table: Rc<RefCell<Table<T>>>,
}

impl<T: 'static> Subscriptions<T> {
    pub(crate) fn new(client: Rc<Client>) -> Self {
        Self { client, table: Rc::new(Table { by_id: HashMap::new(), by_imsi: BTreeSet::new() }.into()) }
    }

    /// Adds a subscription, or replaces the one with this ID. A new ID cannot be guessed, nor met again after a restart.
    pub(crate) fn put(&self, id: Option<u64>, terms: Terms, interest: T) -> Result<u64, Problem> {
        let id = id.unwrap_or_else(|| u64::from_ne_bytes(nas::random()));
        let remaining =
            terms.expiry.map(|Date(end)| Duration::from_secs(end).saturating_sub(self.client.runtime.date()));
        if remaining.is_some_and(|left| left.is_zero() || left > LONGEST) || terms.reports == Some(0) {
            return Err(Problem::new(400, "OPTIONAL_IE_INCORRECT", "it needs a report, and an expiry within a year"));
        }

        let mut table = self.table.borrow_mut();
        if table.by_id.len() >= MAX_SUBSCRIPTIONS
            || table.following(terms.imsi).filter(|other| *other != id).count() >= MAX_EACH
        {
            return Err(table_full());
        }

        let _expiry = remaining.map(|left| self.client.runtime.start(left, &Rc::downgrade(&self.table), id));
        table.remove(id);
        table.by_imsi.insert((terms.imsi, id));
        table.by_id.insert(id, Subscription { terms, interest, queue: Rc::new(Shared::new(())), _expiry });
        Ok(id)
    }

    pub(crate) fn remove(&self, id: u64) -> bool {
        self.table.borrow_mut().remove(id)
    }

    pub(crate) fn read<R>(&self, id: u64, read: impl FnOnce(&T) -> R) -> Option<R> {
        self.table.borrow().by_id.get(&id).map(|subscription| read(&subscription.interest))
    }

    /// Sends each follower of a UE what `notice` makes of its wish and of the number of reports that remain after it.
    pub(crate) fn tell(&self, imsi: Imsi, notice: impl Fn(&T, Option<u32>) -> Option<Value>) {
        let mut table = self.table.borrow_mut();
        for id in table.following(Some(imsi)).chain(table.following(None)).collect::<Vec<_>>() {
            let Some(Subscription { terms, interest, queue, .. }) = table.by_id.get_mut(&id) else { continue };
            let remaining = terms.reports.map(|reports| reports.saturating_sub(1));
            let Some(body) = notice(interest, remaining) else { continue };
            terms.reports = remaining;
            let weak = Rc::downgrade(&self.table);
            self.client.notify(queue, Request::post(&terms.uri, body), async move |problem| {
                tracing::warn!("a notification of an event is lost: {problem}");
                // Its receiver has forgotten the subscription.
                weak.upgrade().filter(|_| problem.status == 404).map(|table| table.borrow_mut().remove(id));
            });
            if remaining == Some(0) {
                table.remove(id);
            }
        }
    }
}
