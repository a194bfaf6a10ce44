//! Where the control socket is.

use std::path::{Path, PathBuf};
use std::{fs, io};

pub fn socket_path(state_dir: &Path) -> PathBuf {
    state_dir.join("agent.sock")
}

/// Runs `act` on a short path to the socket, since a socket's address holds only 107 bytes.
pub fn by_short_path<T>(state_dir: &Path, act: impl FnOnce(&Path) -> io::Result<T>) -> io::Result<T> {
    let dir = fs::File::open(state_dir)?;
    act(&socket_path(Path::new(&format!("/proc/self/fd/{}", std::os::fd::AsRawFd::as_raw_fd(&dir)))))
}
