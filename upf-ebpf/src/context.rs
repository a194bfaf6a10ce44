//! What a packet carries from stage to stage, and how a stage ends.
//!
//! The stages are written once and compiled for two [`Path`]s.

use core::marker::PhantomData;
use core::ops::{Deref, DerefMut};

use upf_tables::action::{Action, Container, Extra, Verb};
use upf_tables::hop::Hop;
use upf_tables::lane::{Binding, Lane, State};
use upf_tables::network::{Instance, MAX_INSTANCES};
use upf_tables::policy::field;
use upf_tables::reason::Reason;
use upf_tables::records::{Exception, outcome};
use upf_tables::row::{ROW_BYTES, Row};
use upf_tables::slot::Head;
use upf_tables::{Address, MAX_FRAME};

use crate::call::Returned;
use crate::kernel::{below, copy_words, predicted};
use crate::maps::{self, Object};
use crate::wire::{Cursor, Frame, Header};

/// One of the two ways in which the stages are compiled.
pub trait Path {
    const IS_TUNED: bool;
}

/// Straight-line code for all ordinary traffic, with the packet's facts in registers.
///
/// It declines anything else before it changes anything, and the packet starts again on the general path.
pub struct Tuned;

/// Every kind of packet. Each stage is a call, and the packet's facts are in the CPU's [`Workspace`].
pub struct General;

impl Path for Tuned {
    const IS_TUNED: bool = true;
}

impl Path for General {
    const IS_TUNED: bool = false;
}

/// Why a packet goes no further through the stages: the code of a [`Reason`], or an [`outcome`].
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct Stop(pub u32);

impl Stop {
    pub const FORWARDED: Self = Self(outcome::FORWARDED);
    pub const BUFFERED: Self = Self(outcome::BUFFERED);
    pub const KEPT: Self = Self(outcome::KEPT);
    pub const PASSED: Self = Self(outcome::PASSED);
    pub const MALFORMED: Self = Self(Reason::Malformed as u32);
    /// The rules changed under the packet, which must be matched again.
    pub const AGAIN: Self = Self(0x200);
    /// The packet has left its sender's session and now enters its receiver's.
    pub const TURNED: Self = Self(0x201);
    /// The packet has been put in a tunnel that ends here.
    pub const TUNNELLED: Self = Self(0x202);
    /// The packet is not for the tuned path.
    pub const DECLINED: Self = Self(0x203);
}

impl From<Reason> for Stop {
    #[inline(always)]
    fn from(reason: Reason) -> Self {
        Self(reason as u32)
    }
}

/// `Ok` means "go on".
pub type Step = Result<(), Stop>;

impl Returned for Step {
    #[inline(always)]
    fn encode(self) -> u32 {
        self.map_or_else(|stop| stop.0, |()| 0)
    }

    #[inline(always)]
    fn decode(code: u32) -> Self {
        if code == 0 { Ok(()) } else { Err(Stop(code)) }
    }
}

/// How the program was entered.
#[repr(u8)]
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Entry {
    Driver,
    /// From the CPU map, which cannot carry out `XDP_TX`.
    Worker,
    /// From the agent, which gets back whatever is to be sent.
    Agent,
}

/// What the user's payload is.
#[repr(u8)]
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Payload {
    /// Not IP, in a session that carries IP. It can still be relayed.
    Opaque,
    Ipv4,
    Ipv6,
    Ethernet,
    Unstructured,
    /// The message is an End Marker, and has no payload.
    EndMarker,
}

/// How the packet will leave.
#[repr(u8)]
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Way {
    /// Straight out of an interface.
    Direct,
    /// Through the agent, which must fragment it.
    Oversize,
    /// Through the agent, which must first find the neighbour.
    Unresolved,
    /// Through the agent, behind packets that wait there.
    Behind,
    /// Through the agent's socket.
    Socket,
    /// To another session.
    Turn,
}

/// The fields of the user's packet that rules look at.
#[repr(C)]
#[derive(Clone, Copy)]
pub struct Flow {
    /// The small [fields](field).
    pub fields: u32,
    /// In wire order.
    pub ports: u32,
    /// An IPv4 source (low half) and destination.
    pub ipv4: u64,
    /// In either family.
    pub source: Address,
    pub destination: Address,
    /// The [wide](upf_tables::policy::wide) fields.
    pub extras: u64,
    /// The source and destination of a frame, as numbers.
    pub macs: [u64; 2],
}

impl Flow {
    /// What a rule's filter is compared with.
    #[inline(always)]
    pub fn word(&self) -> u64 {
        field::word(self.fields, self.ports)
    }
}

/// What is known of the packet. It starts as zeros.
#[repr(C)]
#[derive(Clone, Copy)]
pub struct Facts {
    pub entry: Entry,
    /// The packet has come out of the buffer.
    pub is_released: bool,
    /// It has come out of another UE's session.
    pub is_from_ue: bool,
    pub is_tunnelled: bool,
    pub ifindex: u32,
    /// The network instance that it came by.
    pub instance: u32,
    pub teid: u32,
    /// The incoming PDU Session Container.
    pub container: Container,
    /// The first word of an incoming PDCP PDU Number extension header, which is passed on, and its type.
    pub pdcp: u32,
    pub pdcp_type: u8,

    pub payload: Payload,
    /// Where the user's payload starts, its length, and the bytes that follow it in the frame.
    pub payload_at: u32,
    pub len: u32,
    pub padding: u32,
    /// Where the header of a TCP SYN starts whose MSS is to be clamped, or zero.
    pub syn_at: u32,
    pub flow: Flow,

    /// Whether `lane` is known.
    pub has_session: bool,
    pub is_traced: bool,
    /// The number of the session's lane.
    pub lane: u32,
    /// The state of the binding, as it was read once.
    pub state: State,
    /// For a trace: the PDR that matched, below a bit that tells that one did.
    pub matched: u32,

    /// What the action does.
    pub verb: Verb,
    pub way: Way,
    /// The PDU Session Container that is sent in place of the action's.
    pub relayed_container: Container,
    pub has_ipv6_peer: bool,
    /// Bytes of outer IP, UDP and GTP-U headers that the packet leaves with.
    pub overhead: u32,
    /// Counts the packets of its traffic class on this CPU, and so makes an outer header's identification.
    pub serial: u16,
    /// The XDP verdict, if the packet is not dropped.
    pub verdict: u32,
}

impl Facts {
    /// Whether this UPF is a router for the packet. One that it only relays or bridges is left as it is.
    #[inline(always)]
    pub fn is_routed(&self) -> bool {
        self.verb == Verb::ROUTE || !self.is_tunnelled && self.payload != Payload::Ethernet
    }

    /// Forgets the session that the packet has been through, before it enters another.
    #[inline(always)]
    pub fn leave_session(&mut self) {
        self.has_session = false;
        self.is_released = false;
        self.container = Container::NONE;
        self.pdcp_type = 0;
    }
}

/// A frame and its header, ready for a ring.
#[repr(C)]
pub struct Record {
    pub header: Exception,
    /// With room for what the verifier fears that a checksum's last blocks might read.
    pub frame: [u8; MAX_FRAME + 128],
}

/// `struct bpf_fib_lookup`, without its unions.
#[repr(C, align(8))]
pub struct FibQuery {
    pub family: u8,
    pub protocol: u8,
    pub ports: [u16; 2],
    /// The packet's length going in; the MTU coming out, if it is too long.
    pub len: u16,
    pub ifindex: u32,
    pub tos: u32,
    pub source: Address,
    /// The neighbour, coming out.
    pub destination: Address,
    pub table: u32,
    pub source_mac: [u16; 3],
    pub destination_mac: [u16; 3],
}

/// The general path's memory on one CPU. Linux 6.1 allows too little stack for it.
#[repr(C)]
pub struct Scratch {
    facts: Facts,
    binding: Binding,
    action: Action,
    pub hop: Hop,
    /// The destination to look up; afterwards, the neighbour.
    pub neighbour: Address,
    /// The hold that keeps the packets for that destination in order.
    pub hold: u32,
    pub query: FibQuery,
    /// The place of a walk over options.
    pub option_at: u32,
    /// Causes of errors that were handed over in the jiffy `errors_at`.
    pub errors: u32,
    pub errors_at: u32,
    /// Where the last free buffer was found.
    pub pool_hint: u32,
    pub trace_len: u32,
    pub record: Record,
    pub trace: Record,
}

/// A CPU's row as the program sees it.
#[repr(C)]
pub struct Workspace {
    pub row: Row,
    /// The policies of the tuned path's last plain packet and last G-PDU.
    last_policies: [u32; 2],
    pub scratch: Scratch,
}

const _: () = assert!(size_of::<Workspace>() <= ROW_BYTES);

impl Workspace {
    /// The workspace in this row.
    #[inline(always)]
    pub fn get(row: u32) -> Option<&'static mut Self> {
        // SAFETY: a row is used by one run at a time; the agent only replaces whole words of its settings.
        maps::ROWS.get_ptr_mut(row).map(|row| unsafe { &mut *row.cast() })
    }
}

/// What the tuned path holds on to. The verifier would not let the general path keep pointers in its workspace.
struct Found {
    lane: *const Lane,
    policy: Object,
    action: *const Action,
    hop: *const Hop,
    payload: Cursor,
}

/// A packet on its way through the stages. It dereferences to its [`Facts`].
///
/// Each part of the session is there once the stage that finds it has run.
pub struct Packet<P: Path> {
    pub frame: Frame,
    workspace: *mut Workspace,
    /// The general path uses neither this nor `found`, and the compiler drops both.
    facts: Facts,
    found: Found,
    path: PhantomData<P>,
}

impl<P: Path> Deref for Packet<P> {
    type Target = Facts;

    #[inline(always)]
    fn deref(&self) -> &Facts {
        if P::IS_TUNED { &self.facts } else { &self.workspace().scratch.facts }
    }
}

impl<P: Path> DerefMut for Packet<P> {
    #[inline(always)]
    fn deref_mut(&mut self) -> &mut Facts {
        if P::IS_TUNED { &mut self.facts } else { &mut self.workspace().scratch.facts }
    }
}

impl Packet<Tuned> {
    /// Tells the compiler what kind of packet this is. Fails unless its IP header is whole.
    #[inline(always)]
    pub fn narrow<Ip: Header>(&mut self, is_tunnelled: bool, payload: Payload) -> Option<()> {
        self.is_tunnelled = is_tunnelled;
        self.payload = payload;
        if is_tunnelled {
            self.padding = 0;
        } else {
            self.container = Container::NONE;
        }
        self.found.payload.peek::<Ip>().map(drop)
    }
}

impl Packet<General> {
    /// The packet that an earlier stage left in the workspace.
    #[inline(always)]
    pub fn resume(frame: Frame, workspace: &mut Workspace) -> Self {
        Self::over(frame, workspace)
    }

    #[inline(always)]
    pub fn scratch(&self) -> &'static mut Scratch {
        &mut self.workspace().scratch
    }

    #[inline(always)]
    pub fn head(&self) -> Result<&'static Head, Stop> {
        maps::head(self.slot()).ok_or(Stop::MALFORMED)
    }
}

impl<P: Path> Packet<P> {
    #[inline(always)]
    fn over(frame: Frame, workspace: &mut Workspace) -> Self {
        let null = core::ptr::null::<()>();
        let found = Found {
            lane: null.cast(),
            policy: Object::UNKNOWN,
            action: null.cast(),
            hop: null.cast(),
            payload: Cursor::UNKNOWN,
        };
        // SAFETY: zero is a value of each of the facts.
        Self { frame, workspace, facts: unsafe { core::mem::zeroed() }, found, path: PhantomData }
    }

    /// A packet of which nothing is known yet.
    #[inline(always)]
    pub fn new(frame: Frame, workspace: &mut Workspace, entry: Entry) -> Self {
        if !P::IS_TUNED {
            let words = (&raw mut workspace.scratch.facts).cast::<u64>();
            for word in 0..size_of::<Facts>() / size_of::<u64>() {
                // SAFETY: within the facts, which are aligned. Volatile, so that it does not become a loop of bytes.
                unsafe { words.add(word).write_volatile(0) };
            }
        }
        let mut packet = Self::over(frame, workspace);
        packet.entry = entry;
        packet
    }

    /// Goes on only on the general path.
    #[inline(always)]
    pub fn leave_tuned_path(&self) -> Step {
        if P::IS_TUNED { Err(Stop::DECLINED) } else { Ok(()) }
    }

    #[inline(always)]
    pub fn workspace(&self) -> &'static mut Workspace {
        // SAFETY: the workspace is this run's, and no stage keeps a part of it across a change to that part.
        unsafe { &mut *self.workspace }
    }

    #[inline(always)]
    pub fn row(&self) -> &'static mut Row {
        &mut self.workspace().row
    }

    #[inline(always)]
    pub fn network_instance(&self, index: u32) -> &'static Instance {
        &self.row().instances[below::<MAX_INSTANCES>(index as usize)]
    }

    /// Bytes from `cursor` to the frame's end. The tuned path sees only the first buffer, and declines what goes on.
    #[inline(always)]
    pub fn bytes_from(&self, cursor: Cursor) -> u32 {
        if P::IS_TUNED { cursor.remaining() } else { self.frame.len().saturating_sub(cursor.offset()) }
    }

    /// The same number, about which the verifier now knows nothing. It then checks the later stages once for all the
    /// ways that lead here.
    #[inline(always)]
    pub fn forget(&self, number: u32) -> u32 {
        let transit = (&raw mut self.row().transit).cast::<u32>();
        // SAFETY: a word of this CPU's row.
        unsafe {
            transit.write_volatile(number);
            transit.read_volatile()
        }
    }

    #[inline(always)]
    pub fn set_payload(&mut self, start: Cursor) {
        self.payload_at = start.offset();
        self.found.payload = start;
    }

    /// The IP header at `offset`, and a cursor there. On the tuned path that is always the payload's.
    #[inline(always)]
    pub fn ip_at<Ip: Header>(&self, offset: u32) -> Result<(Ip, Cursor), Stop> {
        if P::IS_TUNED {
            return Ok((self.found.payload.peeked(), self.found.payload));
        }
        let cursor = self.frame.cursor(offset).ok_or(Stop::MALFORMED)?;
        Ok((cursor.peek().ok_or(Stop::MALFORMED)?, cursor))
    }

    /// The payload's IP header.
    #[inline(always)]
    pub fn ip<Ip: Header>(&self) -> Result<Ip, Stop> {
        Ok(self.ip_at(self.payload_at)?.0)
    }

    /// The flow, in memory that a subprogram can be given.
    #[inline(always)]
    pub fn flow_in_workspace(&self) -> &'static Flow {
        let stored = &mut self.workspace().scratch.facts.flow;
        if P::IS_TUNED {
            let Flow { fields, ports, ipv4, source, destination, extras, macs: _ } = self.flow;
            stored.fields = fields;
            stored.ports = ports;
            if self.payload == Payload::Ipv4 {
                stored.ipv4 = ipv4;
            } else {
                stored.source = source;
                stored.destination = destination;
                stored.extras = extras;
            }
        }
        stored
    }

    #[inline(always)]
    pub fn slot(&self) -> u32 {
        self.row().geometry.slot_of(self.lane)
    }

    #[inline(always)]
    pub fn own_lane(&self) -> Result<&'static Lane, Stop> {
        // SAFETY: set with the binding.
        if P::IS_TUNED { Ok(unsafe { &*self.found.lane }) } else { maps::lane(self.lane).ok_or(Stop::MALFORMED) }
    }

    /// All later stages see this one version of the session's rules. On the tuned path it must be in the lane.
    #[inline(always)]
    pub fn set_binding(&mut self, lane: &'static Lane, binding: &'static Binding) -> Step {
        if P::IS_TUNED {
            self.found.lane = lane;
            // Most sessions share their policy, so its rules can be matched while the lane is on its way from memory.
            let last = &mut self.workspace().last_policies[usize::from(self.is_tunnelled)];
            self.found.policy = Object::at(predicted(binding.policy, last)).ok_or(Stop::MALFORMED)?;
        } else {
            copy_words(&mut self.workspace().scratch.binding, binding);
        }
        Ok(())
    }

    #[inline(always)]
    pub fn binding(&self) -> &'static Binding {
        // SAFETY: set by the stage that finds the session.
        if P::IS_TUNED { unsafe { &(*self.found.lane).binding } } else { &self.workspace().scratch.binding }
    }

    #[inline(always)]
    pub fn policy(&self) -> Result<Object, Stop> {
        if P::IS_TUNED { Ok(self.found.policy) } else { Object::at(self.binding().policy).ok_or(Stop::MALFORMED) }
    }

    #[inline(always)]
    pub fn set_action(&mut self, action: &'static Action) {
        if P::IS_TUNED {
            self.found.action = action;
        } else {
            copy_words(&mut self.workspace().scratch.action, action);
        }
    }

    #[inline(always)]
    pub fn action(&self) -> &'static Action {
        // SAFETY: set by the stage that matches.
        if P::IS_TUNED { unsafe { &*self.found.action } } else { &self.workspace().scratch.action }
    }

    #[inline(always)]
    pub fn outgoing_container(&self) -> Container {
        if self.relayed_container.is_some() { self.relayed_container } else { self.action().container }
    }

    /// The action's less common parts, if it has any.
    #[inline(always)]
    pub fn extra(&self) -> Option<&'static Extra> {
        match self.action().extra {
            0 => None,
            offset => Some(self.policy().ok()?.part(offset.into()).get(0)),
        }
    }

    #[inline(always)]
    pub fn set_hop(&mut self, hop: &'static Hop) {
        if P::IS_TUNED {
            self.found.hop = hop;
        } else {
            copy_words(&mut self.workspace().scratch.hop, hop);
        }
    }

    #[inline(always)]
    pub fn hop(&self) -> &'static Hop {
        // SAFETY: set by the stage that finds the way.
        if P::IS_TUNED { unsafe { &*self.found.hop } } else { &self.workspace().scratch.hop }
    }
}
