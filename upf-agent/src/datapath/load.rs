//! Makes the maps or reopens them, and loads the program over them.

use std::io;

use anyhow::{Context, anyhow, ensure};
use aya::maps::{CpuMap, LpmTrie, Map, MapData, RingBuf};
use aya::programs::{ProgramError, Xdp};
use aya::{Ebpf, EbpfLoader, VerifierLogLevel};
use upf_tables::Plain;
use upf_tables::layout::Meta;

use super::links::Links;
use super::memory::Mapping;
use super::pins::{self, Array};
use crate::config::Config;

static OBJECT: &[u8] = aya::include_bytes_aligned!(concat!(env!("OUT_DIR"), "/upf-ebpf"));

/// Frames that wait for each CPU that uplink is spread over.
const WORKER_QUEUE: u32 = 4096;

pub struct Rings {
    pub events: RingBuf<MapData>,
    pub frames: RingBuf<MapData>,
    pub notices: RingBuf<MapData>,
    pub traces: RingBuf<MapData>,
    pub replies: RingBuf<MapData>,
}

pub struct Loaded {
    pub meta: Mapping,
    pub lanes: Mapping,
    pub index: Mapping,
    pub heap: Mapping,
    pub rows: Mapping,
    pub prefixes: LpmTrie<MapData, [u32; 5], u32>,
    pub rings: Rings,
    pub links: Links,
}

/// The innermost cause, on one line, with its fix if it is a usual one.
fn explain(what: &str, error: anyhow::Error) -> anyhow::Error {
    let os = error.chain().find_map(|cause| cause.downcast_ref::<io::Error>()).and_then(io::Error::raw_os_error);
    // The verifier's refusals are EACCES too, but they come with a log.
    let is_verdict = matches!(error.downcast_ref(), Some(ProgramError::LoadError { .. }));
    let fix = match os {
        Some(libc::EPERM | libc::EACCES) if os == Some(libc::EPERM) || !is_verdict => {
            "run as root, or with CAP_BPF, CAP_PERFMON, CAP_NET_ADMIN and CAP_NET_RAW"
        }
        Some(libc::ENOMEM) => "lower --max-sessions or allow more memory",
        _ => "run `upf-agent doctor`",
    };
    let detail = match error.downcast_ref() {
        Some(ProgramError::LoadError { io_error, verifier_log }) => {
            let log = verifier_log.to_string();
            tracing::debug!(target: "verifier", "{log}");
            let verdict = log.lines().rev().find(|line| {
                !["processed", "stack depth", "subprog", "verification"].iter().any(|s| line.starts_with(s))
            });
            format!("{io_error} {}", verdict.unwrap_or_default())
        }
        _ => error.root_cause().to_string(),
    };
    anyhow!("cannot {what}: {}: {fix}", detail.trim())
}

fn program<'a>(ebpf: &'a mut Ebpf, name: &str) -> anyhow::Result<&'a mut Xdp> {
    let program: &mut Xdp = ebpf.program_mut(name).context("the object lacks a program")?.try_into()?;
    program.load().map_err(|error| explain("load the XDP program", error.into()))?;
    Ok(program)
}

fn take<T: TryFrom<Map, Error = aya::maps::MapError>>(ebpf: &mut Ebpf, name: &str) -> anyhow::Result<T> {
    let map = ebpf.take_map(name).with_context(|| format!("the object lacks the map {name}"))?;
    T::try_from(map).with_context(|| format!("the pinned map {name} is not Upfront's: run `upf-agent detach`"))
}

fn cpus() -> anyhow::Result<u32> {
    Ok(aya::util::nr_cpus().map_err(|(path, error)| anyhow!("cannot read {path}: {error}"))? as u32)
}

/// Makes and pins the arrays of new tables, on a NUMA node if one is given.
pub fn create(config: &Config, meta: Meta, numa_node: Option<u32>) -> anyhow::Result<Meta> {
    let dir = &config.pin_dir;
    for array in [Array::META, Array::lanes(&meta), Array::index(&meta), Array::heap(&meta), Array::rows(cpus()?)] {
        array.create(dir, numa_node).map_err(|error| explain("create the BPF maps", error))?;
    }
    Array::META.map(dir)?.write(0, meta.bytes());
    Ok(meta)
}

pub fn load(config: &Config, meta: &Meta) -> anyhow::Result<Loaded> {
    let cpus = cpus()?;
    let dir = &config.pin_dir;
    let is_logging = tracing::enabled!(target: "upf_ebpf::general", tracing::Level::DEBUG);
    let level = if is_logging { aya_log::Level::Debug as u8 } else { 0 };
    let features = [
        ("CLAMP_MSS", config.gtpu.clamp_mss),
        ("VARY_SOURCE_PORT", config.gtpu.vary_source_port),
        ("ZERO_UDP6_CHECKSUM", config.gtpu.zero_udp6_checksum),
        ("LOG_DROPS", is_logging),
    ]
    .map(|(name, is_on)| (name, u8::from(is_on)));

    let mut loader = EbpfLoader::new();
    for (name, value) in &features {
        loader.override_global(name, value, true);
    }
    for name in pins::VERSIONED {
        loader.map_pin_path(name, pins::path(dir, name));
    }
    let mut ebpf = loader
        .btf(None)
        .verifier_log_level(VerifierLogLevel::DEBUG | VerifierLogLevel::STATS)
        .default_map_pin_directory(dir)
        .override_global(aya_log::LEVEL, &level, true)
        .override_global("CPUS", &cpus, true)
        .map_max_entries("PREFIXES", meta.max_sessions * 2 + 65_536)
        .map_max_entries("SPREAD", cpus)
        .load(OBJECT)
        .map_err(|error| explain("create the BPF maps", error.into()))?;

    let entry = if config.gtpu.spread_cpus.is_empty() {
        "upf"
    } else {
        let worker = program(&mut ebpf, "upf_worker")?.fd()?.try_clone()?;
        let mut spread: CpuMap<_> = CpuMap::try_from(ebpf.map_mut("SPREAD").context("the object lacks a map")?)?;
        for &cpu in &config.gtpu.spread_cpus {
            ensure!(u32::from(cpu) < cpus, "gtpu.spread_cpus names CPU {cpu}: this machine has 0 to {}", cpus - 1);
            spread.set(cpu.into(), WORKER_QUEUE, Some(&worker), 0).with_context(|| format!("cannot use CPU {cpu}"))?;
        }
        "upf_spread"
    };
    program(&mut ebpf, entry)?;
    program(&mut ebpf, "upf_inject")?;
    if is_logging {
        relay_log(aya_log::EbpfLogger::init(&mut ebpf)?)?;
    }

    let map = |array: Array| array.map(dir).context("cannot map the tables (run `upf-agent detach`)");
    Ok(Loaded {
        meta: map(Array::META)?,
        lanes: map(Array::lanes(meta))?,
        index: map(Array::index(meta))?,
        heap: map(Array::heap(meta))?,
        rows: map(Array::rows(cpus))?,
        prefixes: take(&mut ebpf, "PREFIXES")?,
        rings: Rings {
            events: take::<RingBuf<_>>(&mut ebpf, "EVENTS")?,
            frames: take(&mut ebpf, "FRAMES")?,
            notices: take(&mut ebpf, "NOTICES")?,
            traces: take(&mut ebpf, "TRACES")?,
            replies: take(&mut ebpf, "REPLIES")?,
        },
        links: Links::new(ebpf, entry, config),
    })
}

/// Copies the program's log to the agent's.
fn relay_log<T: log::Log + 'static>(mut logger: aya_log::EbpfLogger<T>) -> io::Result<()> {
    let relay = move || {
        loop {
            std::thread::sleep(std::time::Duration::from_millis(20));
            logger.flush();
        }
    };
    std::thread::Builder::new().name("xdp-log".into()).spawn(relay).map(drop)
}
