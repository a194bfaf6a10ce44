//! The agent's rate, latency, memory and idle load.

use std::collections::BTreeSet;
use std::fs;
use std::path::Path;
use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use n4_load::{Latency, Pace, Plan, Report};
use serde::Serialize;

use crate::bpf::Map;
use crate::echo;
use crate::procfs::field;
use crate::testbed::{Agent, Network};

/// Modifications a second at which latency is measured, whatever the machine.
pub const BASE_MODIFICATION_RATE: u32 = 10_000;

/// What an agent with some number of sessions achieves.
#[derive(Clone, Debug, Serialize)]
pub struct Control {
    /// How many sessions it holds, which is also its `--max-sessions`.
    pub sessions: u32,
    /// Establishing them as fast as it answers.
    pub establishment: Report,
    /// Its CPU time for one establishment, which other load on the machine disturbs less than the rate.
    pub establishment_cpu_us: f64,
    /// Modifications at [`BASE_MODIFICATION_RATE`], then at half the measured establishment rate.
    pub modification: Vec<Report>,
    /// What the machine takes by itself: a bare UDP echo at [`BASE_MODIFICATION_RATE`], just before those.
    pub echo: Latency,
    /// Its memory just after the establishments.
    pub memory: Memory,
    /// Its use of one core while nothing happens.
    pub idle_cpu_percent: f64,
    /// From starting a new agent after `kill -9` until that one has modified an old session.
    pub resume_seconds: f64,
}

/// Bytes in all, fixed costs included.
#[derive(Clone, Copy, Debug, Serialize)]
pub struct Memory {
    /// Every BPF map of the agent and its program.
    pub kernel_bytes: u64,
    /// The agent's resident anonymous memory.
    pub agent_bytes: u64,
    /// The files of the state directory.
    pub journal_bytes: u64,
}

fn size_of_files(dir: &Path) -> Result<u64> {
    Ok(fs::read_dir(dir)?.flatten().filter_map(|entry| entry.metadata().ok()).map(|file| file.len()).sum())
}

fn memory(network: &Network, agent: &Agent) -> Result<Memory> {
    let descriptors = fs::read_dir(format!("/proc/{}/fdinfo", agent.id()))?.flatten();
    let held = descriptors.filter_map(|entry| field(&fs::read_to_string(entry.path()).ok()?, "map_id:"));
    let maps: BTreeSet<u32> = held.map(|id| id as u32).chain(network.attached("n3")?.map_ids()?).collect();
    let status = fs::read_to_string(format!("/proc/{}/status", agent.id()))?;
    Ok(Memory {
        kernel_bytes: maps.into_iter().map(Map::memory).sum::<Result<_>>()?,
        // The rest of the resident set is code, and the maps again where the agent has mapped them.
        agent_bytes: 1024 * field(&status, "RssAnon:").context("the kernel does not tell a process's memory")?,
        journal_bytes: size_of_files(&network.state_dir())?,
    })
}

fn cpu_time(agent: &Agent) -> Result<Duration> {
    let mut clock = 0;
    let mut time = libc::timespec { tv_sec: 0, tv_nsec: 0 };
    // SAFETY: both calls write only to the variables that they are given.
    let failed = unsafe {
        libc::clock_getcpuclockid(agent.id().cast_signed(), &mut clock) != 0
            || libc::clock_gettime(clock, &mut time) != 0
    };
    anyhow::ensure!(!failed, "cannot read the agent's CPU time");
    Ok(Duration::new(time.tv_sec as u64, time.tv_nsec as u32))
}

fn idle_cpu_percent(agent: &mut Agent, period: Duration) -> Result<f64> {
    let hold = |agent: &mut Agent, period| {
        let start = Instant::now();
        agent.client.hold(|| start.elapsed() >= period).map(|()| start.elapsed())
    };
    hold(agent, period / 2)?;
    let before = cpu_time(agent)?;
    let waited = hold(agent, period)?;
    Ok(100.0 * (cpu_time(agent)? - before).as_secs_f64() / waited.as_secs_f64())
}

/// Installs `sessions` on an empty agent and measures it. Each timed step lasts about `period`.
pub fn measure(network: &Network, agent: &mut Agent, plan: &Plan, sessions: u32, period: Duration) -> Result<Control> {
    let before = cpu_time(agent)?;
    let establishment = agent.install(plan, sessions)?;
    let establishment_cpu_us = 1e6 * (cpu_time(agent)? - before).as_secs_f64() / f64::from(sessions);
    let memory = memory(network, agent)?;
    let idle_cpu_percent = idle_cpu_percent(agent, period)?;
    let echo = agent.client.attend(|_| echo::measure(network, BASE_MODIFICATION_RATE, period))?;
    let modify = |rate: u32| {
        // An agent that is slower than the rate must not draw the step out.
        let count = (f64::from(rate).min(establishment.per_second) * period.as_secs_f64()).ceil() as u32;
        agent.request(|client| client.modify(plan, count, Pace { window: 128, rate: Some(rate) }))
    };
    let rates = [BASE_MODIFICATION_RATE, (establishment.per_second / 2.0).ceil() as u32];
    let modification = rates.into_iter().map(modify).collect::<Result<_>>()?;
    let resume_seconds = agent.restart(network, plan)?.as_secs_f64();
    Ok(Control {
        sessions,
        establishment,
        establishment_cpu_us,
        modification,
        echo,
        memory,
        idle_cpu_percent,
        resume_seconds,
    })
}
