//! What is kept on disk: the subscribers, and an NSACF's counts.

mod ledger;
mod subscriber;
mod subscribers;

pub(crate) use ledger::Ledger;
pub use subscriber::{Field, Subscriber};
pub use subscribers::{Store, StoreError, Written};
