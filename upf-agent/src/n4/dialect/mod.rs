//! Where the stock SMFs depart from TS 29.244. No other module asks which SMF it serves.
//!
//! `recognise` tells them apart, `read` turns what they send into what the specification would have them send, and
//! `write` leaves out what they cannot read. Each habit names the SMF and the releases in whose source it stands:
//!
//! | SMF | Source |
//! |---|---|
//! | Open5GS | 2.7.7 |
//! | free5GC | `smf` 1.2.5, 1.3.2 and May 2026; `pfcp` of December 2025 |
//! | SD-Core | `smf` of July 2026, its UPF adapter and its web console |
//! | OAI | `oai-cn5g-smf` of 2023, and the decoder of `oai-cn5g-common-src` |

mod read;
mod recognise;
#[cfg(test)]
mod tests;
mod write;

pub use recognise::{from_features, from_session};

use crate::config::Dialect;

/// How one SMF is understood and answered.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Habits {
    /// Without one, the SMF is served as any of the four would be, as far as they agree.
    pub dialect: Option<Dialect>,
    /// The operator has named the dialect. What ends sessions by the thousand is not done on a guess.
    pub is_pinned: bool,
}

impl Habits {
    fn is(self, dialect: Dialect) -> bool {
        self.dialect == Some(dialect)
    }

    /// Whether it is known to be one of the four.
    fn is_stock(self) -> bool {
        self.dialect.is_some_and(|dialect| dialect != Dialect::Standard)
    }

    /// Whether a second setup, with the same Recovery Time Stamp and no request for retention, ends the sessions.
    ///
    /// Clause 6.2.6.2.2 says so, and free5GC has released them by then. Open5GS and SD-Core associate again after a
    /// missed heartbeat and go on with theirs.
    pub fn setup_ends_sessions(self) -> bool {
        self.is_pinned && (self.is(Dialect::Free5gc) || self.is(Dialect::Standard))
    }

    /// Whether "Session context not found" in the answer to a report means that no deletion will come.
    ///
    /// free5GC and Open5GS drop sessions without a word when they miss a heartbeat.
    pub fn drops_sessions_silently(self) -> bool {
        self.is(Dialect::Free5gc) || self.is(Dialect::Open5gs)
    }
}
