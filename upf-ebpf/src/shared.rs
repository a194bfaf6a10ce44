//! Words that other CPUs and the agent change too, and the clocks.

use core::intrinsics::{self, AtomicOrdering::SeqCst};

use aya_ebpf::helpers::generated::{bpf_jiffies64, bpf_ktime_get_ns};

/// An integer in a map. The map's memory is writable whatever reference leads to it, and every access is volatile or
/// atomic, so the compiler assumes nothing about it.
pub trait Shared: Copy {
    fn load(&self) -> Self;
    fn store(&self, value: Self);
    /// Adds, and returns the earlier value.
    fn fetch_add(&self, value: Self) -> Self;
    fn fetch_or(&self, bits: Self) -> Self;
    fn fetch_and(&self, bits: Self) -> Self;
    /// Replaces `old` with `new`, and tells whether `old` was there.
    fn exchange(&self, old: Self, new: Self) -> bool;
}

/// Hides where a pointer came from, so that a write through it is not taken for a write to constant data.
#[inline(always)]
fn writable<T>(word: &T) -> *mut T {
    opaque(core::ptr::from_ref(word) as usize) as *mut T
}

macro_rules! shared {
    ($($int:ty),*) => {$(
        impl Shared for $int {
            #[inline(always)]
            fn load(&self) -> Self {
                // SAFETY: see the trait.
                unsafe { core::ptr::read_volatile(self) }
            }
            #[inline(always)]
            fn store(&self, value: Self) {
                // SAFETY: see the trait.
                unsafe { writable(self).write_volatile(value) }
            }
            #[inline(always)]
            fn fetch_add(&self, value: Self) -> Self {
                // SAFETY: see the trait.
                unsafe { intrinsics::atomic_xadd::<_, _, { SeqCst }>(writable(self), value) }
            }
            #[inline(always)]
            fn fetch_or(&self, bits: Self) -> Self {
                // SAFETY: see the trait.
                unsafe { intrinsics::atomic_or::<_, _, { SeqCst }>(writable(self), bits) }
            }
            #[inline(always)]
            fn fetch_and(&self, bits: Self) -> Self {
                // SAFETY: see the trait.
                unsafe { intrinsics::atomic_and::<_, _, { SeqCst }>(writable(self), bits) }
            }
            #[inline(always)]
            fn exchange(&self, old: Self, new: Self) -> bool {
                // SAFETY: see the trait.
                unsafe { intrinsics::atomic_cxchg::<_, { SeqCst }, { SeqCst }>(writable(self), old, new).1 }
            }
        }
    )*};
}

shared!(u32, u64, i64);

/// The same value, about which the compiler now knows nothing. It keeps a bound check that the verifier needs.
#[inline(always)]
pub fn opaque(mut value: usize) -> usize {
    // SAFETY: a move to itself, which the JIT leaves out. Empty assembly would make invalid line information.
    unsafe { core::arch::asm!("{0} = {0}", inout(reg) value, options(nostack, nomem, pure)) };
    value
}

/// The kernel's tick. The verifier turns the call into a load.
#[inline(always)]
pub fn jiffies() -> u32 {
    // SAFETY: the helper takes no arguments.
    unsafe { bpf_jiffies64() as u32 }
}

/// Whether the jiffy `then` is still to come.
#[inline(always)]
pub fn is_ahead(then: u32, now: u32) -> bool {
    then.wrapping_sub(now) as i32 > 0
}

#[inline(always)]
pub fn nanoseconds() -> u64 {
    // SAFETY: the helper takes no arguments.
    unsafe { bpf_ktime_get_ns() }
}
