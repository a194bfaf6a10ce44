//! Warnings that cannot flood the log, and peers' text made safe to show.

use std::sync::atomic::{AtomicU32, AtomicU64, Ordering::Relaxed};

pub use config_file::printable;

/// Lets a call site log ten times in ten seconds.
pub struct Limiter {
    since: AtomicU64,
    logged: AtomicU32,
    left_out: AtomicU32,
}

impl Limiter {
    pub const fn new() -> Self {
        Self { since: AtomicU64::new(0), logged: AtomicU32::new(0), left_out: AtomicU32::new(0) }
    }

    /// How many messages were left out before this one, unless it is left out too.
    pub fn admit(&self, now: crate::clock::Millis) -> Option<u32> {
        if now.saturating_sub(self.since.load(Relaxed)) >= 10_000 {
            self.since.store(now, Relaxed);
            self.logged.store(0, Relaxed);
        }
        if self.logged.fetch_add(1, Relaxed) < 10 {
            return Some(self.left_out.swap(0, Relaxed));
        }
        self.left_out.fetch_add(1, Relaxed);
        None
    }
}

/// A warning that the network can cause at any rate.
macro_rules! warn_limited {
    ($($arguments:tt)*) => {{
        static LIMITER: $crate::logging::Limiter = $crate::logging::Limiter::new();
        match LIMITER.admit($crate::clock::now()) {
            Some(0) => tracing::warn!($($arguments)*),
            Some(left_out) => tracing::warn!(left_out, $($arguments)*),
            None => {}
        }
    }};
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_flood_of_warnings_is_cut_and_counted() {
        let limiter = Limiter::new();
        assert_eq!((0..100).filter_map(|_| limiter.admit(50_000)).count(), 10);
        assert_eq!(limiter.admit(60_000), Some(90));
    }
}
