//! Keeping threads and processes on one CPU.

use std::io;

use rustix::thread::{CpuSet, sched_getaffinity, sched_setaffinity};

/// The first and the last CPU that this thread may use.
pub fn ends() -> io::Result<(usize, usize)> {
    let set = sched_getaffinity(None)?;
    let mut allowed = (0..CpuSet::MAX_CPU).filter(|&cpu| set.is_set(cpu));
    let first = allowed.next().unwrap_or(0);
    Ok((first, allowed.next_back().unwrap_or(first)))
}

/// Two CPUs that this thread may use, on different cores if there are such.
pub fn two_cores() -> io::Result<Option<[usize; 2]>> {
    let set = sched_getaffinity(None)?;
    let allowed: Vec<usize> = (0..CpuSet::MAX_CPU).filter(|&cpu| set.is_set(cpu)).collect();
    let [first, second, ..] = allowed[..] else { return Ok(None) };

    let siblings = |cpu| std::fs::read(format!("/sys/devices/system/cpu/cpu{cpu}/topology/thread_siblings_list")).ok();
    let on_another_core = allowed.into_iter().find(|&cpu| siblings(cpu) != siblings(first));
    Ok(Some([first, on_another_core.unwrap_or(second)]))
}

/// Keeps this thread, and whatever it starts from now on, on `cpu`. It neither allocates nor locks.
pub fn pin(cpu: usize) -> io::Result<()> {
    let mut set = CpuSet::new();
    set.set(cpu);
    Ok(sched_setaffinity(None, &set)?)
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
