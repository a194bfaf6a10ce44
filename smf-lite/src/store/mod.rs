//! What is kept on disk: the subscribers, and an NSACF's counts.

mod ledger;
mod subscriber;
mod subscribers;
mod subscription;

pub(crate) use ledger::Ledger;
pub use subscriber::{Field, Subscriber};
pub use subscribers::{Store, StoreError, Written};
pub use subscription::{AuthMethod, FurtherField, Subscription};
