//! Which session is being traced. Only that session's packets pay for it.

use crate::clock::Millis;

/// How long a trace outlives its reader's last call.
const LEASE: Millis = 5000;

struct Lease {
    seid: u64,
    until: Millis,
    /// The program's count of packets that found the ring full, at the last call.
    lost: u64,
}

#[derive(Default)]
pub struct Trace(Option<Lease>);

impl Trace {
    pub fn seid(&self) -> Option<u64> {
        self.0.as_ref().map(|lease| lease.seid)
    }

    /// Starts or prolongs the trace, and returns by how much the count of `lost` packets has risen since the last call.
    pub fn renew(&mut self, seid: u64, lost: u64, now: Millis) -> u64 {
        let earlier = self.0.replace(Lease { seid, until: now + LEASE, lost });
        earlier.map_or(0, |earlier| lost.wrapping_sub(earlier.lost))
    }

    pub fn has_expired(&self, now: Millis) -> bool {
        self.0.as_ref().is_some_and(|lease| lease.until <= now)
    }

    /// Returns the SEID that was traced.
    pub fn end(&mut self) -> Option<u64> {
        self.0.take().map(|lease| lease.seid)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_trace_lasts_while_it_is_read_and_tells_each_loss_once() {
        let mut trace = Trace::default();
        assert_eq!(trace.renew(7, 100, 0), 0);
        assert_eq!(trace.renew(7, 103, 4000), 3);
        assert!(!trace.has_expired(8999));
        assert!(trace.has_expired(9000));
        assert_eq!([trace.end(), trace.seid()], [Some(7), None]);
    }
}
