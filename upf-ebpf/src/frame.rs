//! Checked access to the frame.

use aya_ebpf::bindings::xdp_md;
use aya_ebpf::helpers::generated as helpers;

use crate::shared::opaque;

/// Headers lie within this many bytes of the frame's start.
const HEADER_ROOM: usize = 2048;

#[derive(Clone, Copy)]
pub struct Frame(pub *mut xdp_md);

/// `N` bytes of the frame. The verifier refuses a view that is used after the frame has been resized.
#[derive(Clone, Copy)]
pub struct View<const N: usize>(usize);

impl<const N: usize> View<N> {
    /// The `N` bytes at `start`, if they lie before `end`.
    #[inline(always)]
    fn within(start: usize, end: usize) -> Option<Self> {
        if opaque(start + N) > end { None } else { Some(Self(start)) }
    }

    /// The integer at byte `at`, in wire order. BPF allows it to be unaligned.
    #[inline(always)]
    pub fn get<T: Copy>(self, at: usize) -> T {
        // SAFETY: the verifier proves that the bytes are within the view.
        unsafe { (self.0 as *const u8).wrapping_add(at).cast::<T>().read_volatile() }
    }

    #[inline(always)]
    pub fn set<T: Copy>(self, at: usize, value: T) {
        // SAFETY: as in `get`.
        unsafe { (self.0 as *mut u8).wrapping_add(at).cast::<T>().write_volatile(value) }
    }

    /// The 16-bit number at byte `at`, in host order.
    #[inline(always)]
    pub fn number(self, at: usize) -> u32 {
        u16::from_be(self.get(at)).into()
    }

    #[inline(always)]
    pub fn set_number(self, at: usize, value: u32) {
        self.set(at, (value as u16).to_be());
    }

    #[inline(always)]
    pub fn byte(self, at: usize) -> u32 {
        self.get::<u8>(at).into()
    }

    /// The MAC address at byte `at`, in wire order.
    #[inline(always)]
    pub fn mac(self, at: usize) -> u64 {
        u64::from(self.get::<u32>(at)) | u64::from(self.get::<u16>(at + 4)) << 32
    }

    /// The `M` bytes that start `at` bytes into this view, if they lie before `end`.
    #[inline(always)]
    pub fn further<const M: usize>(self, at: usize, end: usize) -> Option<View<M>> {
        View::within(self.0 + at, end)
    }

    /// Bytes from the start of this view to `end`.
    #[inline(always)]
    pub fn distance(self, end: usize) -> u32 {
        opaque(end - self.0) as u32
    }
}

macro_rules! context_field {
    ($frame:expr, $offset:literal) => {{
        let value: usize;
        // SAFETY: a read of the context. It is assembly so that the pointer is never truncated or reused.
        unsafe {
            core::arch::asm!(concat!("{0} = *(u32 *)({1} + ", $offset, ")"), lateout(reg) value, in(reg) $frame.0,
                options(nostack, readonly));
        }
        value
    }};
}

impl Frame {
    /// The end of the frame's first buffer.
    #[inline(always)]
    pub fn end(self) -> usize {
        context_field!(self, 4)
    }

    #[inline(always)]
    pub fn ifindex(self) -> u32 {
        context_field!(self, 12) as u32
    }

    /// The first `N` bytes, if they lie before `end`.
    #[inline(always)]
    pub fn front_until<const N: usize>(self, end: usize) -> Option<View<N>> {
        View::within(context_field!(self, 0), end)
    }

    #[inline(always)]
    pub fn front<const N: usize>(self) -> Option<View<N>> {
        self.front_until(self.end())
    }

    /// The `N` bytes at offset `at`.
    #[inline(always)]
    pub fn view<const N: usize>(self, at: u32) -> Option<View<N>> {
        if at as usize >= HEADER_ROOM {
            return None;
        }
        View::within(opaque(context_field!(self, 0) + opaque(at as usize) % HEADER_ROOM), self.end())
    }

    /// Bytes in all of the frame's buffers.
    #[inline(always)]
    pub fn len(self) -> u32 {
        // SAFETY: the context is this run's.
        unsafe { helpers::bpf_xdp_get_buff_len(self.0) as u32 }
    }

    /// Removes bytes from the front, or adds them if negative.
    #[inline(always)]
    #[must_use]
    pub fn move_front(self, by: i32) -> bool {
        // SAFETY: the context is this run's.
        unsafe { helpers::bpf_xdp_adjust_head(self.0, by) == 0 }
    }

    /// Removes bytes from the end.
    #[inline(always)]
    #[must_use]
    pub fn trim(self, by: u32) -> bool {
        // SAFETY: the context is this run's.
        unsafe { helpers::bpf_xdp_adjust_tail(self.0, (by as i32).wrapping_neg()) == 0 }
    }

    /// Copies `len` bytes from offset `at` to `target`, which has room for `MOST`.
    #[inline(always)]
    #[must_use]
    pub fn copy<const MOST: usize>(self, at: u32, target: *mut u8, len: u32) -> bool {
        let less_one = opaque((len as usize).wrapping_sub(1));
        // SAFETY: the verifier proves that the target has room.
        less_one < MOST
            && unsafe { helpers::bpf_xdp_load_bytes(self.0, at, target.cast(), opaque(less_one + 1) as u32) == 0 }
    }
}

/// The verdict that sends the frame out of another interface.
#[inline(always)]
pub fn redirect(ifindex: u32) -> u32 {
    // SAFETY: the helper takes only numbers.
    unsafe { helpers::bpf_redirect(ifindex, 0) as u32 }
}
