//! System calls that the standard library lacks.

use std::io;
use std::os::fd::{AsFd, AsRawFd, BorrowedFd};
use std::time::Duration;

use libc::c_int;
use rustix::event::{PollFd, PollFlags, Timespec, poll};
use rustix::net::sockopt::{set_socket_recv_buffer_size_force, set_socket_send_buffer_size_force};
use rustix::thread::{LinkNameSpaceType, move_into_link_name_space};

/// The outcome of a call through libc, which is left with what rustix lacks: packet sockets.
pub(crate) fn check<T: Default + PartialOrd>(result: T) -> io::Result<T> {
    if result < T::default() { Err(io::Error::last_os_error()) } else { Ok(result) }
}

pub(crate) fn set_option(socket: &impl AsRawFd, level: c_int, name: c_int, value: c_int) -> io::Result<()> {
    let length = size_of::<c_int>() as libc::socklen_t;
    // SAFETY: the pointer and the length describe `value`.
    check(unsafe { libc::setsockopt(socket.as_raw_fd(), level, name, (&raw const value).cast(), length) }).map(drop)
}

/// Moves the calling thread into a network namespace.
pub(crate) fn enter(namespace: &impl AsFd) -> io::Result<()> {
    Ok(move_into_link_name_space(namespace.as_fd(), Some(LinkNameSpaceType::Network))?)
}

/// Gives a socket room for bursts, so that a busy machine does not look like packet loss.
pub(crate) fn deepen(socket: &impl AsFd) -> io::Result<()> {
    set_socket_recv_buffer_size_force(socket, 64 << 20)?;
    Ok(set_socket_send_buffer_size_force(socket, 8 << 20)?)
}

/// Waits until one of the sockets is readable, the time is up or a signal arrives.
pub(crate) fn wait_readable<'a>(sockets: impl Iterator<Item = BorrowedFd<'a>>, timeout: Duration) {
    let mut polled: Vec<_> = sockets.map(|socket| PollFd::from_borrowed_fd(socket, PollFlags::IN)).collect();
    // However the wait ends, the caller looks at its sockets next.
    let _ = poll(&mut polled, Timespec::try_from(timeout).ok().as_ref());
}
