//! Waiting for any of several descriptors, and ending that wait from another thread.

use std::fs::File;
use std::io::{self, Read, Write};
use std::os::fd::{AsRawFd, RawFd};
use std::time::Duration;

use rustix::event::{EventfdFlags, eventfd};

/// Lets other threads and signal handlers end the main loop's wait.
pub struct Waker(File);

impl Waker {
    pub fn new() -> io::Result<Self> {
        Ok(Self(eventfd(0, EventfdFlags::NONBLOCK | EventfdFlags::CLOEXEC)?.into()))
    }

    pub fn fd(&self) -> RawFd {
        self.0.as_raw_fd()
    }

    pub fn wake(&self) {
        // It fails only when so many wake-ups are pending that one more does not matter.
        let _ = (&self.0).write(&1_u64.to_ne_bytes());
    }

    pub fn reset(&self) {
        let _ = (&self.0).read(&mut [0; 8]);
    }
}

/// Waits for descriptors that the caller knows by names of type `T`. It keeps its memory between waits.
pub struct Poller<T> {
    names: Vec<T>,
    fds: Vec<libc::pollfd>,
}

impl<T> Default for Poller<T> {
    fn default() -> Self {
        Self { names: Vec::new(), fds: Vec::new() }
    }
}

impl<T: Copy> Poller<T> {
    /// Waits until one of the descriptors can be read, and returns the names of those that can, in the order given.
    pub fn wait<I>(&mut self, sources: I, timeout: Duration) -> impl Iterator<Item = T> + use<'_, T, I>
    where
        I: IntoIterator<Item = (T, RawFd)>,
    {
        self.names.clear();
        self.fds.clear();
        for (name, fd) in sources {
            self.names.push(name);
            self.fds.push(libc::pollfd { fd, events: libc::POLLIN, revents: 0 });
        }

        let milliseconds = timeout.as_micros().div_ceil(1000) as i32;
        // SAFETY: the entries are writable for the count given.
        unsafe { libc::poll(self.fds.as_mut_ptr(), self.fds.len() as libc::nfds_t, milliseconds) };
        self.names.iter().zip(&self.fds).filter(|(_, fd)| fd.revents != 0).map(|(&name, _)| name)
    }
}
