//! What can cross a call of a [`subprogram`](upf_ebpf_macros::subprogram): five registers in, and one number out.

use crate::kernel::opaque;

/// A value that a subprogram takes.
pub trait Argument: Sized {
    /// The type that the verifier is told.
    type Raw;

    fn send(self) -> Self::Raw;
    /// `None` only for a null pointer, which no caller sends but which the verifier wants ruled out.
    fn receive(raw: Self::Raw) -> Option<Self>;
}

/// Uses a value. The verifier checks every argument, so even one that the function ignores must arrive.
#[inline(always)]
pub fn keep(value: usize) {
    // SAFETY: a move to itself, which the JIT leaves out.
    unsafe { core::arch::asm!("{0} = {0}", in(reg) value, options(nostack, nomem)) };
}

macro_rules! numbers {
    ($($int:ty),*) => {$(
        impl Argument for $int {
            type Raw = Self;

            #[inline(always)]
            fn send(self) -> Self {
                self
            }
            #[inline(always)]
            fn receive(raw: Self) -> Option<Self> {
                Some(raw)
            }
        }
    )*};
}

numbers!(u32, u64);

impl<T> Argument for &mut T {
    type Raw = *mut T;

    #[inline(always)]
    fn send(self) -> *mut T {
        self
    }

    #[inline(always)]
    fn receive(raw: *mut T) -> Option<Self> {
        // SAFETY: the pointer is the caller's reference. The compiler would remove the check if it could see that.
        unsafe { (opaque(raw as usize) as *mut T).as_mut() }
    }
}

impl<T> Argument for &T {
    type Raw = *mut T;

    #[inline(always)]
    fn send(self) -> *mut T {
        core::ptr::from_ref(self).cast_mut()
    }

    #[inline(always)]
    fn receive(raw: *mut T) -> Option<Self> {
        // SAFETY: as for a mutable reference.
        unsafe { (opaque(raw as usize) as *const T).as_ref() }
    }
}

/// A value that a subprogram returns.
pub trait Returned {
    fn encode(self) -> u32;
    fn decode(code: u32) -> Self;
}

impl Returned for () {
    #[inline(always)]
    fn encode(self) -> u32 {
        // A constant result would let the compiler drop it, and the verifier wants one.
        opaque(0) as u32
    }

    #[inline(always)]
    fn decode(_: u32) {}
}

impl Returned for bool {
    #[inline(always)]
    fn encode(self) -> u32 {
        self.into()
    }

    #[inline(always)]
    fn decode(code: u32) -> Self {
        code != 0
    }
}

/// For numbers below `u32::MAX`.
impl Returned for Option<u32> {
    #[inline(always)]
    fn encode(self) -> u32 {
        self.map_or(0, |number| number.wrapping_add(1))
    }

    #[inline(always)]
    fn decode(code: u32) -> Self {
        code.checked_sub(1)
    }
}
