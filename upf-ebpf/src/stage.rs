//! What the stages of the general path share: the state of the packet, and the way a stage ends.

use upf_tables::cpu::{Hop, Instance, MAX_INSTANCES, ROW_BYTES, Row};
use upf_tables::reason::Reason;
use upf_tables::records::{Exception, outcome};
use upf_tables::rules::{Action, Extra};
use upf_tables::{Address, MAX_FRAME};

use crate::shared::opaque;

/// Why a packet goes no further through the stages: the code of a [`Reason`], or an [`outcome`].
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct Stop(pub u32);

impl Stop {
    pub const FORWARDED: Self = Self(outcome::FORWARDED);
    pub const BUFFERED: Self = Self(outcome::BUFFERED);
    pub const KEPT: Self = Self(outcome::KEPT);
    pub const PASSED: Self = Self(outcome::PASSED);
    /// The rules changed under the packet, which must be matched again.
    pub const AGAIN: Self = Self(0x200);
    /// The packet has left its sender's session and now enters its receiver's.
    pub const TURNED: Self = Self(0x201);
    /// The packet has been put in a tunnel that ends here.
    pub const TUNNELLED: Self = Self(0x202);
}

impl From<Reason> for Stop {
    #[inline(always)]
    fn from(reason: Reason) -> Self {
        Self(reason as u32)
    }
}

/// `Ok` means "go on".
pub type Step = Result<(), Stop>;

pub const MALFORMED: Stop = Stop(Reason::Malformed as u32);

/// No session.
pub const NO_SLOT: u32 = u32::MAX;

/// Values of [`Facts::payload_kind`].
pub mod payload {
    pub const OPAQUE: u32 = 0;
    pub const V4: u32 = 4;
    pub const V6: u32 = 6;
    pub const ETHERNET: u32 = 1;
    pub const END_MARKER: u32 = 2;
    pub const UNSTRUCTURED: u32 = 3;
}

/// What is known of the packet. Flags are words, which BPF handles best.
#[repr(C)]
#[derive(Clone, Copy)]
pub struct Facts {
    /// An [`Entry`](crate::general::Entry).
    pub entry: u32,
    /// The XDP verdict, if the packet is not dropped.
    pub verdict: u32,
    pub ifindex: u32,
    pub released: u32,
    pub from_ue: u32,
    pub tunnelled: u32,
    pub instance: u32,
    pub teid: u32,
    pub slot: u32,
    pub traced: u32,
    pub matched: u32,
    /// Where the user's payload starts, and its length.
    pub payload: u32,
    pub len: u32,
    pub payload_kind: u32,
    /// The incoming PDU Session Container's first three octets, above a bit that tells that there was one.
    pub container: u32,
    /// The type of an incoming PDCP PDU Number extension, which is passed on with its first word in `pdcp`.
    pub pdcp_type: u32,
    pub pdcp: u32,
    pub meta: u32,
    /// In wire order.
    pub ports: u32,
    /// Where a TCP header starts, or zero.
    pub tcp: u32,
    pub extras: u64,
    pub addresses: [Address; 2],
    pub macs: [u64; 2],
}

/// A frame and its header, ready for a ring.
#[repr(C)]
pub struct Record {
    pub header: Exception,
    /// With room for the zeros that complete a checksum's last block.
    pub frame: [u8; MAX_FRAME + 544],
}

/// How the packet will leave.
#[repr(C)]
#[derive(Clone, Copy)]
pub struct Way {
    pub hop: Hop,
    /// The destination to look up; afterwards, the neighbour.
    pub neighbour: Address,
    pub instance: u32,
    pub is_tunnel: u32,
    /// A [`way`].
    pub kind: u32,
    pub hold: u32,
}

/// Values of [`Way::kind`].
pub mod way {
    /// Straight out of an interface.
    pub const DIRECT: u32 = 0;
    /// Through the agent, which must first find the neighbour.
    pub const UNRESOLVED: u32 = 1;
    /// Through the agent, behind packets that wait there.
    pub const BEHIND: u32 = 2;
    /// Through the agent's socket.
    pub const SOCKET: u32 = 3;
    /// To another session.
    pub const TURN: u32 = 4;
}

/// The program's part of a CPU's row.
#[repr(C)]
pub struct Packet {
    pub facts: Facts,
    pub root: u64,
    pub action: Action,
    pub extra: Extra,
    pub way: Way,
    pub query: crate::route::Query,
    /// The outgoing GTP-U header's optional fields and extensions, in wire order, and their length in bytes.
    pub extensions: [u32; 6],
    pub extensions_len: u32,
    /// The place of a walk over options.
    pub cursor: u32,
    /// Notices sent in the jiffy `notices_at`.
    pub notices: u32,
    pub notices_at: u32,
    /// Where the last free buffer was found.
    pub pool_hint: u32,
    pub trace_len: u32,
    pub record: Record,
    pub trace: Record,
}

/// A CPU's row as the program sees it.
#[repr(C)]
pub struct Cpu {
    pub row: Row,
    pub packet: Packet,
    rest: [u8; ROW_BYTES - size_of::<Row>() - size_of::<Packet>()],
}

#[inline(always)]
pub fn instance(row: &Row, index: u32) -> &Instance {
    &row.instances[opaque(index as usize) % MAX_INSTANCES]
}

/// Defines a stage: a global BPF function, which the verifier checks once for any input, behind a typed wrapper.
macro_rules! stage {
    ($(#[$doc:meta])* $vis:vis fn $name:ident($frame:pat, $cpu:pat $(, $arg:ident)*) $body:block) => {
        $(#[$doc])*
        #[inline(always)]
        $vis fn $name(frame: Frame, cpu: &mut Cpu $(, $arg: u32)*) -> Step {
            #[unsafe(no_mangle)]
            #[inline(never)]
            extern "C" fn $name(ctx: *mut aya_ebpf::bindings::xdp_md, cpu: *mut Cpu $(, $arg: u32)*) -> u32 {
                #[inline(always)]
                fn run($frame: Frame, $cpu: &mut Cpu $(, $arg: u32)*) -> Step $body

                // The verifier checks every argument, so even an unused context must arrive.
                let frame = Frame($crate::stage::kept(ctx));
                // SAFETY: the pointer is the wrapper's reference. The verifier insists on the null check, which the
                // compiler would remove if it could see that.
                let cpu = unsafe { ($crate::shared::opaque(cpu as usize) as *mut Cpu).as_mut() };
                let Some(cpu) = cpu else { return $crate::stage::MALFORMED.0 };
                run(frame, cpu $(, $arg)*).map_or_else(|stop| stop.0, |()| 0)
            }
            match $name(frame.0, cpu $(, $arg)*) {
                0 => Ok(()),
                code => Err($crate::stage::Stop(code)),
            }
        }
    };
}
pub(crate) use stage;

/// Uses `value`, so that the compiler cannot drop it as a dead argument.
#[inline(always)]
pub fn kept<T>(value: *mut T) -> *mut T {
    // SAFETY: a move to itself, which the JIT leaves out. Empty assembly would make invalid line information.
    unsafe { core::arch::asm!("{0} = {0}", in(reg) value as usize, options(nostack, nomem)) };
    value
}
