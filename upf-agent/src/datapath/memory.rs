//! BPF arrays mapped into the agent, which the XDP program reads and changes at the same time.

use std::os::fd::{AsFd, AsRawFd};
use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::{AtomicU8, AtomicU32, AtomicU64};

use aya::maps::MapData;
use memmap2::{MmapOptions, MmapRaw};
use upf_tables::layout::{CHUNK_BYTES, CHUNK_UNITS, Ref, UNIT};
use upf_tables::{Plain, Shared};

/// An array's memory. An offset outside it, which only damaged tables can hold, reaches a spare line instead.
pub struct Mapping {
    memory: MmapRaw,
    spare: [AtomicU64; 8],
}

macro_rules! atomics {
    ($($name:ident: $atomic:ty),*) => {$(
        pub fn $name(&self, at: usize) -> &$atomic {
            let size = size_of::<$atomic>();
            let word = self.span(at, size).filter(|_| at.is_multiple_of(size)).unwrap_or(self.spare());
            // SAFETY: the word is aligned and lives as long as `self`.
            unsafe { <$atomic>::from_ptr(word.cast()) }
        }
    )*};
}

impl Mapping {
    /// Maps all of a pinned array.
    pub fn of_pin(pin: &Path) -> anyhow::Result<Self> {
        let map = MapData::from_pin(pin)?;
        let info = map.info()?;
        let len = info.value_size() as usize * info.max_entries() as usize;
        let memory = MmapOptions::new().len(len).map_raw(map.fd().as_fd().as_raw_fd())?;
        Ok(Self { memory, spare: Default::default() })
    }

    fn spare(&self) -> *mut u8 {
        self.spare.as_ptr().cast_mut().cast()
    }

    pub fn len(&self) -> usize {
        self.memory.len()
    }

    fn span(&self, at: usize, len: usize) -> Option<*mut u8> {
        (at.checked_add(len)? <= self.memory.len()).then(|| self.memory.as_mut_ptr().wrapping_add(at))
    }

    atomics!(u8: AtomicU8, u32: AtomicU32, u64: AtomicU64);

    pub fn shared<T: Shared>(&self, at: usize) -> &T {
        let object = self.span(at, size_of::<T>()).filter(|_| at.is_multiple_of(align_of::<T>()));
        // SAFETY: the object is aligned, lives as long as `self`, and is changed only through its atomics meanwhile.
        unsafe { &*object.unwrap_or(self.spare()).cast() }
    }

    /// Writes bytes that no packet is reading, or that one may read torn.
    pub fn write(&self, at: usize, bytes: &[u8]) {
        if let Some(target) = self.span(at, bytes.len()) {
            // SAFETY: the span is within the mapping, to which no Rust reference points but those to atomics.
            unsafe { target.copy_from_nonoverlapping(bytes.as_ptr(), bytes.len()) };
        }
    }

    pub fn read<T: Plain>(&self, at: usize) -> T {
        // SAFETY: the span is within the mapping, and any bytes are a `T`.
        self.span(at, size_of::<T>()).map_or(T::zeroed(), |source| unsafe { source.cast::<T>().read_unaligned() })
    }

    pub fn bytes(&self, at: usize, len: usize) -> Vec<u8> {
        self.view(at, len, <[u8]>::to_vec)
    }

    /// Whether these bytes are at `at`.
    pub fn holds(&self, at: usize, bytes: &[u8]) -> bool {
        self.view(at, bytes.len(), |found| found == bytes)
    }

    /// Passes on bytes that the program does not write.
    fn view<R>(&self, at: usize, len: usize, look: impl FnOnce(&[u8]) -> R) -> R {
        // SAFETY: the span is within the mapping, and this thread, the only writer, is here.
        look(self.span(at, len).map_or(&[], |source| unsafe { std::slice::from_raw_parts(source, len) }))
    }
}

/// The heap, addressed by [`Ref`] and a byte offset within the object.
#[derive(Clone)]
pub struct Heap(Arc<Mapping>);

impl Heap {
    pub fn new(mapping: Mapping) -> Self {
        Self(Arc::new(mapping))
    }

    fn offset(place: Ref, at: usize) -> usize {
        (place / CHUNK_UNITS) as usize * CHUNK_BYTES + (place % CHUNK_UNITS) as usize * UNIT + at
    }

    pub fn u32(&self, place: Ref, at: usize) -> &AtomicU32 {
        self.0.u32(Self::offset(place, at))
    }

    pub fn u64(&self, place: Ref, at: usize) -> &AtomicU64 {
        self.0.u64(Self::offset(place, at))
    }

    pub fn shared<T: Shared>(&self, place: Ref) -> &T {
        self.shared_at(place, 0)
    }

    pub fn shared_at<T: Shared>(&self, place: Ref, at: usize) -> &T {
        self.0.shared(Self::offset(place, at))
    }

    pub fn write(&self, place: Ref, bytes: &[u8]) {
        self.write_at(place, 0, bytes);
    }

    pub fn write_at(&self, place: Ref, at: usize, bytes: &[u8]) {
        self.0.write(Self::offset(place, at), bytes);
    }

    pub fn read_at<T: Plain>(&self, place: Ref, at: usize) -> T {
        self.0.read(Self::offset(place, at))
    }

    pub fn bytes_at(&self, place: Ref, at: usize, len: usize) -> Vec<u8> {
        self.0.bytes(Self::offset(place, at), len)
    }

    /// Whether the object starts with these bytes.
    pub fn holds(&self, place: Ref, bytes: &[u8]) -> bool {
        self.0.holds(Self::offset(place, 0), bytes)
    }
}
