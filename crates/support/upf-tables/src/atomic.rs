//! The atomic words of shared tables. On the BPF target, where `core` lacks the narrow ones, they only give an address.

pub use core::sync::atomic::{AtomicI64, AtomicU64};
#[cfg(not(target_arch = "bpf"))]
pub use core::sync::atomic::{AtomicU8, AtomicU16, AtomicU32};

#[cfg(target_arch = "bpf")]
macro_rules! narrow {
    ($($name:ident: $int:ty),*) => {$(
        /// An integer that others change too.
        #[repr(transparent)]
        #[derive(Debug)]
        pub struct $name(core::cell::UnsafeCell<$int>);

        impl $name {
            /// Its address.
            #[inline(always)]
            pub const fn as_ptr(&self) -> *mut $int {
                self.0.get()
            }
        }

        // SAFETY: every access through the address is the caller's, and is volatile or atomic.
        unsafe impl Sync for $name {}
    )*};
}

#[cfg(target_arch = "bpf")]
narrow!(AtomicU8: u8, AtomicU16: u16, AtomicU32: u32);
