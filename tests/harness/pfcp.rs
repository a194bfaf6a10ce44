//! PFCP as plain type-length-value bytes, so that a test can say anything, right or wrong.

use std::fmt;
use std::ops::Deref;

use super::*;

pub const HEARTBEAT: u8 = 1;
pub const PFD_MANAGEMENT: u8 = 3;
pub const ASSOCIATION_SETUP: u8 = 5;
pub const ASSOCIATION_UPDATE: u8 = 7;
pub const ASSOCIATION_RELEASE: u8 = 9;
pub const VERSION_NOT_SUPPORTED: u8 = 11;
pub const NODE_REPORT: u8 = 12;
pub const ESTABLISHMENT: u8 = 50;
pub const MODIFICATION: u8 = 52;
pub const DELETION: u8 = 54;
pub const SESSION_REPORT: u8 = 56;

pub const ACCEPTED: u64 = 1;
pub const SESSION_NOT_FOUND: u64 = 65;
pub const MANDATORY_IE_MISSING: u64 = 66;
pub const CONDITIONAL_IE_MISSING: u64 = 67;
pub const INVALID_LENGTH: u64 = 68;
pub const MANDATORY_IE_INCORRECT: u64 = 69;
pub const NO_ASSOCIATION: u64 = 72;
pub const RULE_FAILURE: u64 = 73;
pub const NO_RESOURCES: u64 = 75;
pub const NOT_SUPPORTED: u64 = 76;

pub fn hex(bytes: &[u8]) -> String {
    bytes.iter().map(|byte| format!("{byte:02x}")).collect()
}

/// The big-endian number in `bytes`.
pub fn number(bytes: &[u8]) -> u64 {
    bytes.iter().fold(0, |sum, byte| sum << 8 | u64::from(*byte))
}

#[derive(Clone, PartialEq, Eq)]
pub struct Ie {
    pub kind: u16,
    pub body: Vec<u8>,
}

impl Ie {
    pub fn new(kind: u16, body: impl AsRef<[u8]>) -> Self {
        Self { kind, body: body.as_ref().into() }
    }

    pub fn u8(kind: u16, value: u8) -> Self {
        Self::new(kind, [value])
    }

    pub fn u16(kind: u16, value: u16) -> Self {
        Self::new(kind, value.to_be_bytes())
    }

    pub fn u32(kind: u16, value: u32) -> Self {
        Self::new(kind, value.to_be_bytes())
    }

    pub fn group(kind: u16, children: impl IntoIterator<Item = Ie>) -> Self {
        children.into_iter().fold(Self::new(kind, []), Self::with)
    }

    /// The group with one more child.
    pub fn with(mut self, child: Ie) -> Self {
        self.body.extend(child.kind.to_be_bytes());
        self.body.extend(u16::try_from(child.body.len()).unwrap().to_be_bytes());
        self.body.extend(child.body);
        self
    }

    /// The group without its children of one type.
    pub fn without(self, kind: u16) -> Self {
        Self::group(self.kind, self.children().into_iter().filter(|child| child.kind != kind))
    }

    /// The group with `child` in place of those of its type.
    pub fn set(self, child: Ie) -> Self {
        self.without(child.kind).with(child)
    }

    /// The group with a change to its child of one type.
    pub fn edit(self, kind: u16, change: impl FnOnce(Ie) -> Ie) -> Self {
        let changed = change(self.get(kind));
        self.without(kind).with(changed)
    }

    pub fn children(&self) -> Vec<Ie> {
        let (mut rest, mut children) = (&self.body[..], Vec::new());
        while !rest.is_empty() {
            let (child, after) = rest.split_at(4 + number(&rest[2..4]) as usize);
            children.push(Self::new(number(&child[..2]) as u16, &child[4..]));
            rest = after;
        }
        children
    }

    pub fn all(&self, kind: u16) -> Vec<Ie> {
        self.children().into_iter().filter(|child| child.kind == kind).collect()
    }

    pub fn find(&self, kind: u16) -> Option<Ie> {
        self.all(kind).into_iter().next()
    }

    /// The only child of a type.
    #[track_caller]
    pub fn get(&self, kind: u16) -> Ie {
        let mut found = self.all(kind);
        assert_eq!(found.len(), 1, "expected one IE {kind} in {:?}", self.children());
        found.remove(0)
    }

    /// The value of the only child of a type.
    #[track_caller]
    pub fn value(&self, kind: u16) -> u64 {
        number(&self.get(kind).body)
    }
}

impl fmt::Debug for Ie {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}:{}", self.kind, hex(&self.body))
    }
}

#[derive(Clone, PartialEq, Eq)]
pub struct Message {
    pub kind: u8,
    pub seid: Option<u64>,
    pub sequence: u32,
    pub ies: Ie,
}

impl Message {
    pub fn parse(bytes: &[u8]) -> Self {
        assert_eq!((bytes[0] >> 5, number(&bytes[2..4]) as usize + 4), (1, bytes.len()), "bad header: {}", hex(bytes));
        let seid = (bytes[0] & 1 == 1).then(|| number(&bytes[4..12]));
        let rest = &bytes[if seid.is_some() { 12 } else { 4 }..];
        Self { kind: bytes[1], seid, sequence: number(&rest[..3]) as u32, ies: Ie::new(0, &rest[4..]) }
    }

    pub fn bytes(&self) -> Vec<u8> {
        let seid = self.seid.map_or(Vec::new(), |seid| seid.to_be_bytes().into());
        let rest = [&seid[..], &(self.sequence << 8).to_be_bytes(), &self.ies.body].concat();
        let flags = 0x20 | u8::from(self.seid.is_some());
        [&[flags, self.kind][..], &u16::try_from(rest.len()).unwrap().to_be_bytes(), &rest].concat()
    }

    /// The message with a change to its list of IEs.
    pub fn map(self, change: impl FnOnce(Ie) -> Ie) -> Self {
        Self { ies: change(self.ies), ..self }
    }

    #[track_caller]
    pub fn cause(&self) -> u64 {
        self.value(ie::CAUSE)
    }

    #[track_caller]
    pub fn accepted(self) -> Self {
        assert_eq!(self.cause(), ACCEPTED, "refused: {self:?}");
        self
    }

    /// The Usage Reports of any message that may carry them.
    pub fn usage(&self) -> Vec<Usage> {
        let kind = match self.kind {
            SESSION_REPORT => ie::USAGE_IN_REPORT,
            kind if kind == DELETION + 1 => ie::USAGE_IN_DELETION,
            _ => ie::USAGE_IN_MODIFICATION,
        };
        self.all(kind).into_iter().map(Usage::parse).collect()
    }
}

impl Deref for Message {
    type Target = Ie;

    fn deref(&self) -> &Ie {
        &self.ies
    }
}

impl fmt::Debug for Message {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "type {} SEID {:x?} number {} {:?}", self.kind, self.seid, self.sequence, self.children())
    }
}

/// Usage Report Trigger bits, TS 29.244 8.2.41.
pub mod because {
    pub const PERIODIC: u32 = 0x01_0000;
    pub const VOLUME_THRESHOLD: u32 = 0x02_0000;
    pub const TIME_THRESHOLD: u32 = 0x04_0000;
    pub const QUOTA_HOLDING_TIME: u32 = 0x08_0000;
    pub const START: u32 = 0x10_0000;
    pub const STOP: u32 = 0x20_0000;
    pub const DROPPED_TRAFFIC: u32 = 0x40_0000;
    pub const IMMEDIATE: u32 = 0x80_0000;
    pub const VOLUME_QUOTA: u32 = 0x0100;
    pub const TIME_QUOTA: u32 = 0x0200;
    pub const LINKED: u32 = 0x0400;
    pub const TERMINATION: u32 = 0x0800;
    pub const QUOTA_VALIDITY_TIME: u32 = 0x08;
}

/// One Usage Report. Pairs are uplink, then downlink.
#[derive(Clone, Debug)]
pub struct Usage {
    pub urr: u64,
    pub sequence: u64,
    pub triggers: u32,
    pub bytes: (u64, u64),
    pub packets: (u64, u64),
    pub ies: Ie,
}

impl Usage {
    fn parse(ies: Ie) -> Self {
        let mut triggers = ies.get(ie::USAGE_REPORT_TRIGGER).body;
        triggers.resize(3, 0);
        let volume = ies.find(ie::VOLUME_MEASUREMENT).map_or(vec![0], |volume| volume.body);
        let mut values = volume[1..].chunks(8).map(number);
        let [total, up, down, total_packets, up_packets, down_packets] =
            std::array::from_fn(|bit| if volume[0] >> bit & 1 == 1 { values.next().unwrap() } else { 0 });
        assert_eq!((total, total_packets), (up + down, up_packets + down_packets), "totals in {ies:?}");
        let (urr, sequence, triggers) = (ies.value(ie::URR_ID), ies.value(ie::UR_SEQN), number(&triggers) as u32);
        Self { urr, sequence, triggers, bytes: (up, down), packets: (up_packets, down_packets), ies }
    }

    pub fn is(&self, trigger: u32) -> bool {
        self.triggers & trigger != 0
    }
}

pub fn total_bytes<'a>(reports: impl IntoIterator<Item = &'a Usage>) -> (u64, u64) {
    reports.into_iter().fold((0, 0), |(up, down), usage| (up + usage.bytes.0, down + usage.bytes.1))
}

/// Seconds since 1900, as PFCP counts time.
pub fn ntp_now() -> u32 {
    (std::time::SystemTime::UNIX_EPOCH.elapsed().unwrap().as_secs() + 2_208_988_800) as u32
}
