//! Keeping threads and processes on one CPU.

use std::io;

/// The first and the last CPU that this thread may use.
pub fn ends() -> io::Result<(usize, usize)> {
    // SAFETY: all zeros is an empty set.
    let mut set: libc::cpu_set_t = unsafe { std::mem::zeroed() };
    // SAFETY: the size is that of `set`.
    if unsafe { libc::sched_getaffinity(0, size_of_val(&set), &mut set) } != 0 {
        return Err(io::Error::last_os_error());
    }
    // SAFETY: every index is within the set.
    let mut allowed = (0..libc::CPU_SETSIZE as usize).filter(|&cpu| unsafe { libc::CPU_ISSET(cpu, &set) });
    let first = allowed.next().unwrap_or(0);
    Ok((first, allowed.next_back().unwrap_or(first)))
}

/// Keeps this thread, and whatever it starts from now on, on `cpu`. It neither allocates nor locks.
pub fn pin(cpu: usize) -> io::Result<()> {
    // SAFETY: all zeros is an empty set, `CPU_SET` checks its index, and the size is that of `set`.
    let result = unsafe {
        let mut set: libc::cpu_set_t = std::mem::zeroed();
        libc::CPU_SET(cpu, &mut set);
        libc::sched_setaffinity(0, size_of_val(&set), &set)
    };
    if result == 0 { Ok(()) } else { Err(io::Error::last_os_error()) }
}

/// Runs `work` on a thread that stays on `cpu`.
pub fn on<T: Send>(cpu: usize, work: impl FnOnce() -> anyhow::Result<T> + Send) -> anyhow::Result<T> {
    std::thread::scope(|scope| {
        let thread = scope.spawn(|| {
            pin(cpu)?;
            work()
        });
        thread.join().unwrap_or_else(|cause| std::panic::resume_unwind(cause))
    })
}
