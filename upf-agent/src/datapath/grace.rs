//! Grace periods: after one, no packet still runs on what was unpublished before it.

use std::os::fd::{AsRawFd, FromRawFd, OwnedFd};
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::SeqCst};
use std::thread::{self, Thread};
use std::{io, time};

use anyhow::Context;
use aya::maps::{Array, IterableMap, MapData};

use crate::host::Waker;

/// The kernel waits for running programs whenever a map of maps is updated. Unlike `membarrier`, that also works on
/// hosts with `nohz_full` CPUs.
struct Barrier {
    outer: OwnedFd,
    inner: Array<MapData, u32>,
}

fn bpf(command: i32, attributes: &[u64]) -> io::Result<i32> {
    // SAFETY: the attributes are readable for the size given, and the callers keep what they point to alive.
    let result = unsafe { libc::syscall(libc::SYS_bpf, command, attributes.as_ptr(), size_of_val(attributes)) };
    if result < 0 { Err(io::Error::last_os_error()) } else { Ok(result as i32) }
}

impl Barrier {
    fn new() -> anyhow::Result<Self> {
        const MAP_CREATE: i32 = 0;
        const ARRAY_OF_MAPS: u64 = 12;
        let inner = Array::<MapData, u32>::create(1, 0)?;
        // Type and key size; value size and entries; flags and the inner map.
        let outer = bpf(MAP_CREATE, &[ARRAY_OF_MAPS | 4 << 32, 4 | 1 << 32, (Self::fd(&inner) as u64) << 32])?;
        // SAFETY: the descriptor is new.
        Ok(Self { outer: unsafe { OwnedFd::from_raw_fd(outer) }, inner })
    }

    fn fd(array: &Array<MapData, u32>) -> i32 {
        std::os::fd::AsFd::as_fd(array.map().fd()).as_raw_fd()
    }

    fn wait(&self) {
        const MAP_UPDATE: i32 = 2;
        let (key, value) = (0_u32, Self::fd(&self.inner));
        let attributes = [self.outer.as_raw_fd() as u64, &raw const key as u64, &raw const value as u64, 0];
        if let Err(error) = bpf(MAP_UPDATE, &attributes) {
            warn_limited!("cannot wait for the kernel's grace period, so waiting a second instead: {error}");
            thread::sleep(time::Duration::from_secs(1));
        }
    }
}

struct Shared {
    barrier: Barrier,
    requested: AtomicU64,
    completed: AtomicU64,
}

/// Waits out grace periods on a thread of its own.
pub struct Grace {
    shared: Arc<Shared>,
    thread: Thread,
}

impl Grace {
    pub fn start(waker: Arc<Waker>) -> anyhow::Result<Self> {
        let barrier = Barrier::new().context("cannot create a BPF map")?;
        let shared = Arc::new(Shared { barrier, requested: 0.into(), completed: 0.into() });
        let state = Arc::clone(&shared);
        let run = move || {
            loop {
                let requested = state.requested.load(SeqCst);
                if requested == state.completed.load(SeqCst) {
                    thread::park();
                } else {
                    state.barrier.wait();
                    state.completed.store(requested, SeqCst);
                    waker.wake();
                }
            }
        };
        Ok(Self { shared, thread: thread::Builder::new().name("grace".into()).spawn(run)?.thread().clone() })
    }

    /// The number of a period that has not been requested yet, and so has not begun.
    pub fn ticket(&self) -> u64 {
        self.shared.requested.load(SeqCst) + 1
    }

    pub fn request(&self, ticket: u64) {
        if self.shared.requested.fetch_max(ticket, SeqCst) < ticket {
            self.thread.unpark();
        }
    }

    pub fn is_over(&self, ticket: u64) -> bool {
        self.shared.completed.load(SeqCst) >= ticket
    }

    /// Blocks for a whole period, which ends every ticket given out so far.
    pub fn wait(&self) {
        let ticket = self.ticket();
        self.request(ticket);
        while !self.is_over(ticket) {
            thread::sleep(time::Duration::from_micros(500));
        }
    }
}
