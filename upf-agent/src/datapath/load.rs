//! Sizes, creates or reopens the pinned maps, and loads the program over them.

use std::ffi::CString;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;
use std::{fs, io};

use anyhow::{Context, anyhow, bail, ensure};
use aya::maps::{Array, CpuMap, LpmTrie, Map, MapData, RingBuf};
use aya::programs::{ProgramError, Xdp};
use aya::util::KernelVersion;
use aya::{Ebpf, EbpfLoader, VerifierLogLevel};
use upf_tables::Plain;
use upf_tables::cpu::{CLASSES, ROW_BYTES};
use upf_tables::heap::{
    BUFFER_UNITS, CHUNK_BYTES, CHUNK_UNITS, Geometry, HOLDS, Hold, MAX_UNITS, Meta, Pool, SLOT_UNITS, UNIT,
};

use super::links::LINK_PREFIX;
use super::{Links, Mapping, Rings};
use crate::config::{Config, MAX_LIMITED_SLICES};

static OBJECT: &[u8] = aya::include_bytes_aligned!(concat!(env!("OUT_DIR"), "/upf-ebpf"));

const PINNED_MAPS: [&str; 11] =
    ["META", "HEAP", "ROWS", "PREFIXES", "MACS", "FRAGMENTS", "EVENTS", "FRAMES", "NOTICES", "TRACES", "REPLIES"];

/// Frames that wait for each CPU that uplink is spread over.
const WORKER_QUEUE: u32 = 4096;

/// Refuses a kernel that is too old, and makes sure that `dir` is a directory on a bpffs.
pub fn prepare_pin_dir(dir: &Path) -> anyhow::Result<()> {
    if let Ok(kernel) = KernelVersion::current() {
        ensure!(kernel >= KernelVersion::new(6, 1, 0), "Linux {kernel} is too old: upgrade to 6.1 or later");
    }
    let existing = dir.ancestors().find(|dir| dir.exists()).unwrap_or(Path::new("."));
    let name = CString::new(existing.as_os_str().as_bytes())?;
    // SAFETY: the name ends in a zero, and the structure is plain integers that the call fills or leaves zero.
    let kind = unsafe {
        let mut found: libc::statfs = std::mem::zeroed();
        libc::statfs(name.as_ptr(), &raw mut found);
        found.f_type
    };
    ensure!(
        kind == libc::BPF_FS_MAGIC,
        "{} is not on a bpffs: run `mount -t bpf bpf /sys/fs/bpf`, or point --pin-dir at one (`ip netns exec` hides it)",
        dir.display()
    );
    fs::create_dir_all(dir).with_context(|| format!("cannot create {} (run as root)", dir.display()))
}

/// What the pinned tables say about themselves, if there are any.
pub fn pinned_meta(dir: &Path) -> anyhow::Result<Option<Meta>> {
    let missing: Vec<_> = PINNED_MAPS.into_iter().filter(|name| !dir.join(name).exists()).collect();
    if missing.len() == PINNED_MAPS.len() {
        return Ok(None);
    }
    ensure!(missing.is_empty(), "the pinned tables lack {}", missing.join(", "));
    let map = Map::Array(MapData::from_pin(dir.join("META"))?);
    let bytes = Array::<_, [u8; size_of::<Meta>()]>::try_from(map).and_then(|array| array.get(&0, 0));
    let meta =
        bytes.ok().and_then(|bytes| Some(Meta::split(&bytes)?.0)).context("the pinned tables are not Upfront's")?;
    ensure!(meta.version != 0, "the pinned tables were never finished");
    ensure!(meta.version == upf_tables::LAYOUT_VERSION, "the tables' layout, version {}, is unknown", meta.version);
    let heap = MapData::from_pin(dir.join("HEAP"))?.info()?;
    let Geometry { slot_mask, slot_shift, end, index, .. } = meta.geometry;
    let is_sound = (10..=26).contains(&slot_shift)
        && slot_mask == u32::MAX >> slot_shift
        && index == (slot_mask + 1) * SLOT_UNITS
        && (heap.max_entries(), heap.value_size() as usize) == (end.div_ceil(CHUNK_UNITS), CHUNK_BYTES);
    ensure!(is_sound, "the pinned tables are damaged");
    Ok(Some(meta))
}

/// Unpins the links and the maps, and nothing else. Returns whether there were any.
pub fn remove_pins(dir: &Path) -> io::Result<bool> {
    let entries = match fs::read_dir(dir) {
        Err(error) if error.kind() == io::ErrorKind::NotFound => return Ok(false),
        entries => entries?,
    };
    let mut any = false;
    for entry in entries {
        let entry = entry?;
        let name = entry.file_name().to_string_lossy().into_owned();
        if name.starts_with(LINK_PREFIX) {
            super::links::unpin(&entry.path())?;
        } else if PINNED_MAPS.contains(&name.as_str()) {
            fs::remove_file(entry.path())?;
        } else {
            continue;
        }
        any = true;
    }
    Ok(any)
}

/// Lays out new tables.
pub fn new_meta(config: &Config) -> anyhow::Result<Meta> {
    let slots = config.max_sessions.next_power_of_two().max(64);
    let mut end = u64::from(slots * SLOT_UNITS);
    let mut take = |bytes: u64| {
        let start = end;
        end += bytes.next_multiple_of(64) / UNIT as u64;
        start as u32
    };
    let index = take(u64::from(slots) * 64);
    let holds = take((HOLDS * size_of::<Hold>()) as u64);
    let classes = take(((CLASSES / 2 + 2 * MAX_LIMITED_SLICES) * UNIT) as u64);
    let pools = [0, 1].map(|size| {
        let words = [config.buffer.packets, config.buffer.jumbo_packets][size].div_ceil(64);
        let bytes = u64::from(words) * 64 * u64::from(BUFFER_UNITS[size]) * UNIT as u64;
        Pool { bitmap: take(u64::from(words) * 8), words, buffers: take(bytes) }
    });
    let default_heap = (u64::from(config.max_sessions) * 384).clamp(32 << 20, 1 << 30);
    let dynamic = take(config.heap_mib.map_or(default_heap, |mib| u64::from(mib) << 20));
    ensure!(end <= MAX_UNITS.into(), "the tables would exceed 4 GiB: lower max_sessions, heap_mib or buffer.packets");
    let geometry = Geometry {
        teid_factor: rand::random::<u32>() | 1,
        slot_shift: 32 - slots.ilog2(),
        slot_mask: slots - 1,
        seed: rand::random(),
        end: end as u32,
        index,
        holds,
        classes,
        pools,
        dynamic,
    };
    Ok(Meta { version: 0, max_sessions: config.max_sessions, identity: rand::random(), journalled: 0, geometry })
}

pub struct Loaded {
    pub meta: Mapping,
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
            let verdict = log
                .lines()
                .rev()
                .find(|line| !["processed", "stack depth", "verification"].iter().any(|s| line.starts_with(s)));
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

fn mapping(ebpf: &mut Ebpf, name: &str, len: usize) -> anyhow::Result<Mapping> {
    let Some(Map::Array(map)) = ebpf.take_map(name) else { bail!("the object lacks the array {name}") };
    Mapping::new(&map, len).with_context(|| format!("cannot map the table {name}: run `upf-agent detach`"))
}

pub fn load(config: &Config, meta: &Meta) -> anyhow::Result<Loaded> {
    let cpus = aya::util::nr_cpus().map_err(|(path, error)| anyhow!("cannot read {path}: {error}"))? as u32;
    let chunks = meta.geometry.end.div_ceil(CHUNK_UNITS);
    let is_logging = tracing::enabled!(target: "upf_ebpf::general", tracing::Level::DEBUG);
    let level = if is_logging { aya_log::Level::Debug as u8 } else { 0 };
    let mut ebpf = EbpfLoader::new()
        .btf(None)
        .verifier_log_level(VerifierLogLevel::DEBUG | VerifierLogLevel::STATS)
        .default_map_pin_directory(&config.pin_dir)
        .override_global(aya_log::LEVEL, &level, true)
        .override_global("AGENT_ROW", &cpus, true)
        .map_max_entries("HEAP", chunks)
        .map_max_entries("ROWS", cpus + 1)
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
    Ok(Loaded {
        meta: mapping(&mut ebpf, "META", size_of::<Meta>())?,
        heap: mapping(&mut ebpf, "HEAP", chunks as usize * CHUNK_BYTES)?,
        rows: mapping(&mut ebpf, "ROWS", (cpus as usize + 1) * ROW_BYTES)?,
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
