//! Programs and maps by file descriptor. The structs are the members of the kernel's `union bpf_attr`.

use std::io;
use std::os::fd::{AsRawFd, FromRawFd, OwnedFd};

use anyhow::{Context, Result, anyhow, ensure};

/// One BPF instruction (RFC 9669).
#[repr(C)]
#[derive(Clone, Copy)]
pub(super) struct Instruction {
    pub opcode: u8,
    pub registers: u8,
    pub offset: i16,
    pub immediate: i32,
}

const MAP_CREATE: u32 = 0;
const MAP_LOOKUP_ELEM: u32 = 1;
const MAP_UPDATE_ELEM: u32 = 2;
const PROG_LOAD: u32 = 5;
const PROG_TEST_RUN: u32 = 10;
const PROG_GET_FD_BY_ID: u32 = 13;
const MAP_GET_FD_BY_ID: u32 = 14;
const OBJ_GET_INFO_BY_FD: u32 = 15;
const MAP_UPDATE_BATCH: u32 = 26;
const LINK_CREATE: u32 = 28;

const MAP_TYPE_ARRAY: u32 = 2;
const MAP_TYPE_PROG_ARRAY: u32 = 3;
const PROG_TYPE_XDP: u32 = 6;
const ATTACH_XDP: u32 = 37;
const XDP_HAS_FRAGS: u32 = 1 << 5;
const XDP_DRIVER_MODE: u32 = 1 << 2;

const XDP_DROP: u32 = 1;
const XDP_TX: u32 = 3;
const XDP_REDIRECT: u32 = 4;

/// # Safety
/// `attributes` must be the command's, and every address in it valid for what the command does there.
unsafe fn bpf<T>(command: u32, attributes: &mut T) -> io::Result<i32> {
    // SAFETY: the pointer and size describe `attributes`, and the caller answers for its contents.
    let result = unsafe { libc::syscall(libc::SYS_bpf, command, &raw mut *attributes, size_of::<T>()) };
    if result < 0 { Err(io::Error::last_os_error()) } else { Ok(result as i32) }
}

/// # Safety
/// As for [`bpf`], and the command must return a new descriptor.
unsafe fn open<T>(command: u32, attributes: &mut T) -> io::Result<OwnedFd> {
    // SAFETY: the caller's promise.
    unsafe { bpf(command, attributes).map(|fd| OwnedFd::from_raw_fd(fd)) }
}

fn raw(fd: &OwnedFd) -> u32 {
    fd.as_raw_fd().cast_unsigned()
}

/// A BPF map.
pub struct Map {
    fd: OwnedFd,
    value_size: usize,
}

impl Map {
    fn create(kind: u32, value_size: usize, entries: usize) -> Result<Self> {
        // SAFETY: the attributes hold no address.
        let fd = unsafe { open(MAP_CREATE, &mut [kind, 4, value_size as u32, entries as u32]) };
        Ok(Self { fd: fd.context("cannot create a BPF map")?, value_size })
    }

    /// An array that holds `values`.
    pub fn array<const N: usize>(values: &[[u8; N]]) -> Result<Self> {
        Self::array_of(N, values.as_flattened())
    }

    /// An array whose values, of `value_size` bytes each, stand one after the other in `values`.
    pub(super) fn array_of(value_size: usize, values: &[u8]) -> Result<Self> {
        #[repr(C)]
        struct Batch {
            cursors: [u64; 2],
            keys: *const u32,
            values: *const u8,
            count: u32,
            map: u32,
            flags: [u64; 2],
        }
        let count = values.len() / value_size;
        let map = Self::create(MAP_TYPE_ARRAY, value_size, count)?;

        let keys: Vec<u32> = (0..count as u32).collect();
        let mut batch = Batch {
            cursors: [0; 2],
            keys: keys.as_ptr(),
            values: values.as_ptr(),
            count: count as u32,
            map: raw(&map.fd),
            flags: [0; 2],
        };
        // SAFETY: there are as many keys and values as the count says, of the map's sizes.
        unsafe { bpf(MAP_UPDATE_BATCH, &mut batch) }.context("cannot fill a BPF map")?;
        Ok(map)
    }

    /// A table for tail calls whose one entry is `program`.
    pub fn calling(program: &Program) -> Result<Self> {
        let map = Self::create(MAP_TYPE_PROG_ARRAY, 4, 1)?;
        map.call(program)?;
        Ok(map)
    }

    /// Replaces the entry of a table from [`Map::calling`].
    pub fn call(&self, program: &Program) -> Result<()> {
        self.first(MAP_UPDATE_ELEM, &mut raw(&program.0).to_ne_bytes()).context("cannot set up a tail call")
    }

    /// The first eight bytes of the first value, where the programs keep their count.
    pub fn count(&self) -> Result<u64> {
        Ok(u64::from_ne_bytes(*self.first_value()?.first_chunk().context("the map holds no count")?))
    }

    pub(super) fn first_value(&self) -> Result<Vec<u8>> {
        let mut value = vec![0; self.value_size];
        self.first(MAP_LOOKUP_ELEM, &mut value).context("cannot read a BPF map")?;
        Ok(value)
    }

    fn first(&self, command: u32, value: &mut [u8]) -> Result<()> {
        ensure!(value.len() == self.value_size, "the value is not of the map's size");
        let key = 0u32;
        let mut element = [raw(&self.fd).into(), (&raw const key) as u64, value.as_mut_ptr() as u64, 0];
        // SAFETY: the key and the value have the map's sizes and outlive the call.
        Ok(unsafe { bpf(command, &mut element) }.map(drop)?)
    }

    /// The kernel memory of the map with this ID, in bytes.
    pub fn memory(id: u32) -> Result<u64> {
        // SAFETY: the attributes hold no address.
        let fd = unsafe { open(MAP_GET_FD_BY_ID, &mut [id]) }.with_context(|| format!("cannot open BPF map {id}"))?;
        let info = std::fs::read_to_string(format!("/proc/self/fdinfo/{}", raw(&fd)))?;
        crate::procfs::field(&info, "memlock:").context("the kernel does not tell a map's size")
    }

    pub(super) fn descriptor(&self) -> i32 {
        self.fd.as_raw_fd()
    }
}

/// The load options in which programs must agree for one to tail-call another.
#[derive(Clone, Copy, Debug)]
pub struct Flavour {
    flags: u32,
    attach_type: u32,
}

impl Flavour {
    /// A program for a driver, with single-buffer frames.
    pub const PLAIN: Self = Self { flags: 0, attach_type: ATTACH_XDP };
    /// The ways in which loaders load XDP programs. The kernel does not tell which one was used.
    pub const ALL: [Self; 4] = [
        Self { flags: XDP_HAS_FRAGS, attach_type: ATTACH_XDP },
        Self::PLAIN,
        Self { flags: XDP_HAS_FRAGS, attach_type: 0 },
        Self { flags: 0, attach_type: 0 },
    ];

    /// Tries `load`, which loads the caller of some program, with each flavour in turn.
    pub(crate) fn first_accepted<T>(load: impl Fn(Self) -> Result<T>) -> Result<T> {
        let [first, others @ ..] = Self::ALL;
        let loaded = others.into_iter().fold(load(first), |so_far, next| so_far.or_else(|_| load(next)));
        loaded.context("no driver may tail-call this program")
    }
}

/// The outcome of [`Program::run`].
pub struct Run {
    /// What the last repetition returned.
    pub verdict: u32,
    /// The mean time of one repetition, by the kernel's clock.
    pub nanoseconds: u32,
    /// The frame afterwards.
    pub frame: Vec<u8>,
}

impl Run {
    /// Whether the verdict sends the frame out.
    pub fn is_sent(&self) -> bool {
        [XDP_TX, XDP_REDIRECT].contains(&self.verdict)
    }

    /// Whether the verdict drops it.
    pub fn is_dropped(&self) -> bool {
        self.verdict == XDP_DROP
    }
}

/// A loaded XDP program.
pub struct Program(OwnedFd);

impl Program {
    pub(super) fn load(code: &[Instruction], flavour: Flavour) -> Result<Self> {
        #[repr(C)]
        struct Load {
            kind: u32,
            count: u32,
            code: *const Instruction,
            licence: *const libc::c_char,
            log_level: u32,
            log_size: u32,
            log: *mut u8,
            kernel_version: u32,
            flags: u32,
            name: [u8; 16],
            ifindex: u32,
            attach_type: u32,
        }
        let mut log = vec![0u8; 1 << 18];
        let mut load = Load {
            kind: PROG_TYPE_XDP,
            count: code.len() as u32,
            code: code.as_ptr(),
            licence: c"Dual MIT/GPL".as_ptr(),
            log_level: 1,
            log_size: log.len() as u32,
            log: log.as_mut_ptr(),
            kernel_version: 0,
            flags: flavour.flags,
            name: *b"upfront_bench\0\0\0",
            ifindex: 0,
            attach_type: flavour.attach_type,
        };
        // SAFETY: the code, licence and log outlive the call and have the stated sizes.
        unsafe { open(PROG_LOAD, &mut load) }.map(Self).map_err(|error| {
            anyhow!("cannot load a BPF program: {error}\n{}", String::from_utf8_lossy(&log).trim_end_matches('\0'))
        })
    }

    /// The program with this ID.
    pub fn by_id(id: u32) -> Result<Self> {
        // SAFETY: the attributes hold no address.
        unsafe { open(PROG_GET_FD_BY_ID, &mut [id]) }.map(Self).with_context(|| format!("cannot open BPF program {id}"))
    }

    /// The IDs of the maps that it uses.
    pub fn map_ids(&self) -> Result<Vec<u32>> {
        #[repr(C)]
        struct Info {
            earlier_fields: [u32; 13],
            map_count: u32,
            map_ids: *mut u32,
        }
        #[repr(C)]
        struct Query {
            program: u32,
            info_size: u32,
            info: *mut Info,
        }
        // The verifier allows a program no more maps than this.
        let mut ids = vec![0; 64];
        let mut info = Info { earlier_fields: [0; 13], map_count: ids.len() as u32, map_ids: ids.as_mut_ptr() };
        let mut query = Query { program: raw(&self.0), info_size: size_of::<Info>() as u32, info: &raw mut info };

        // SAFETY: `info` is the start of a `bpf_prog_info` whose only buffer is `ids`, with its true length.
        unsafe { bpf(OBJ_GET_INFO_BY_FD, &mut query) }?;
        ids.truncate(info.map_count as usize);
        Ok(ids)
    }

    /// Attaches it natively to an interface of this thread's namespace, until the result is dropped.
    pub fn attach(&self, ifindex: u32) -> Result<OwnedFd> {
        // SAFETY: the attributes hold no address.
        unsafe { open(LINK_CREATE, &mut [raw(&self.0), ifindex, ATTACH_XDP, XDP_DRIVER_MODE]) }
            .context("cannot attach an XDP program")
    }

    /// Runs it `repeat` times on one buffer, as if `frame` had come in on an interface of this thread's namespace.
    /// Nothing is transmitted, and the frame is not restored between repetitions.
    pub fn run(&self, ifindex: u32, frame: &[u8], repeat: u32) -> Result<Run> {
        #[repr(C)]
        struct TestRun {
            program: u32,
            verdict: u32,
            size_in: u32,
            size_out: u32,
            data_in: *const u8,
            data_out: *mut u8,
            repeat: u32,
            duration: u32,
            context_sizes: [u32; 2],
            context_in: *const [u32; 6],
            context_out: u64,
        }
        let context = [0, frame.len() as u32, 0, ifindex, 0, 0];
        let mut out = vec![0; frame.len() + 256];
        let mut run = TestRun {
            program: raw(&self.0),
            verdict: 0,
            size_in: frame.len() as u32,
            size_out: out.len() as u32,
            data_in: frame.as_ptr(),
            data_out: out.as_mut_ptr(),
            repeat,
            duration: 0,
            context_sizes: [size_of_val(&context) as u32, 0],
            context_in: &context,
            context_out: 0,
        };
        // SAFETY: the three buffers outlive the call and have the stated sizes.
        unsafe { bpf(PROG_TEST_RUN, &mut run) }.context("BPF_PROG_TEST_RUN failed")?;
        out.truncate(run.size_out as usize);
        Ok(Run { verdict: run.verdict, nanoseconds: run.duration, frame: out })
    }
}
