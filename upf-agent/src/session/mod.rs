//! A PFCP session: its rules, and the state that is journalled with them.

mod assign;
mod edit;
mod refusal;
mod rules;
mod support;
pub mod usage;

use std::net::IpAddr;
use std::ops::DerefMut;

use pfcp::{PdnType, Snssai};
use serde::{Deserialize, Serialize};
use upf_tables::heap::Ref;

pub use assign::Assigner;
pub use refusal::Refusal;
pub use rules::{Rules, is_downlink};
pub use support::refuse_unsupported;
use usage::Usage;

use crate::clock::Millis;
use crate::datapath::Key;

/// A GTP-U tunnel that a FAR sends into.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct Tunnel {
    pub peer: IpAddr,
    pub teid: u32,
    /// The network instance that carries it.
    pub instance: u8,
}

/// What a request says of the session as a whole.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Profile {
    pub dnn: Option<Box<str>>,
    pub slice: Option<(u8, Option<u32>)>,
    pub pdn_type: Option<u8>,
}

impl Profile {
    pub fn snssai(&self) -> Option<Snssai> {
        self.slice.map(|(sst, sd)| Snssai { sst, sd })
    }

    pub fn is(&self, pdn_type: PdnType) -> bool {
        self.pdn_type == Some(pdn_type.into())
    }
}

/// Which of a PDR's packets a counter counts.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Counted {
    Forwarded,
    /// Dropped by a gate or a meter, for URRs that measure before QoS enforcement.
    Policed,
    /// Dropped by the FAR or for want of a buffer, for the Dropped DL Traffic Threshold.
    Discarded,
    /// Dropped for want of quota, which is still a start of traffic.
    Blocked,
}

/// A counter, and how much of it the URRs have been credited with.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct Tap {
    pub cell: Ref,
    pub pdr: u16,
    pub counted: Counted,
    pub downlink: bool,
    /// A bit for each of the session's URRs that it feeds.
    pub urrs: u128,
    pub bytes: u64,
    pub packets: u64,
}

/// What a meter or a quota belongs to. The flag is set for downlink.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub enum Owner {
    Qer(u32, bool),
    /// Shared with the association's other sessions that have this QER Correlation ID.
    Correlation(u32, bool),
    PacketRate(u32, bool),
    CorrelatedPacketRate(u32, bool),
    /// By a hash of the rule's name.
    Predefined(u32, bool),
    Quota(u32),
}

impl Owner {
    pub fn is_shared(self) -> bool {
        matches!(self, Self::Correlation(..) | Self::CorrelatedPacketRate(..))
    }
}

/// A Downlink Data Report that waits out the BAR's delay.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct Notification {
    pub due: Millis,
    pub pdr: u16,
    pub qfi: u8,
    pub dscp: u8,
}

/// State that most sessions never have.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Rare {
    /// Addresses that a newer session has taken over.
    pub lost: Vec<Key>,
    /// Addresses from the UPF's pools, with their instance.
    pub allocated: Vec<(u8, IpAddr)>,
    /// A bit for each QFI that has been reported in this idle period.
    pub reported: u64,
    pub notifications: Vec<Notification>,
    /// The end of extended buffering, and its packet count.
    pub extended: Option<(Millis, u16)>,
    /// The User Plane Inactivity Timer, in seconds.
    pub inactivity: u32,
    /// Since when the timer runs; `None` after a report, until traffic resumes.
    pub quiet_since: Option<Millis>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Session {
    pub seid: u64,
    pub slot: u32,
    /// Counts the changes to what is in the tables.
    pub revision: u32,
    pub association: u32,
    pub cp_seid: u64,
    pub cp_address: IpAddr,
    pub profile: Profile,
    /// The rules as the Create IEs that would make them, with every choice filled in.
    #[serde(with = "serde_bytes")]
    pub rules: Box<[u8]>,
    pub taps: Vec<Tap>,
    pub cells: Vec<(Owner, Ref)>,
    /// In the order of the URRs in the rules.
    pub usage: Vec<Usage>,
    /// TEIDs by CHOOSE ID.
    pub chosen: Vec<(u16, u32)>,
    /// The epoch of the latest release of buffered packets.
    pub epoch: u8,
    /// For uplink and downlink: whether packets queue behind a release that is under way.
    pub held: [bool; 2],
    pub rare: Option<Box<Rare>>,
    #[serde(skip)]
    pub traits: Traits,
    /// When its timer is set for.
    #[serde(skip)]
    pub due: Option<Millis>,
}

/// What compiling the rules found, as far as it is needed between requests.
#[derive(Clone, Copy, Debug, Default)]
pub struct Traits {
    /// The data network.
    pub instance: u8,
    /// It is an Ethernet session that ends here.
    pub is_bridged: bool,
    pub uses_applications: bool,
}

impl Session {
    pub fn rules(&self) -> Rules {
        Rules::decode(&self.rules)
    }

    /// Becomes `new`, but keeps its own memory wherever that fits.
    ///
    /// Memory that is freed among other sessions' would serve the next requests' scratch work, and is in no cache.
    pub fn replace_with(&mut self, new: Self) {
        fn reuse<T, List: DerefMut<Target = [T]>>(mut old: List, new: &mut List) {
            if old.len() == new.len() {
                old.swap_with_slice(new);
                *new = old;
            }
        }
        let old = std::mem::replace(self, new);
        reuse(old.rules, &mut self.rules);
        reuse(old.taps, &mut self.taps);
        reuse(old.cells, &mut self.cells);
        reuse(old.usage, &mut self.usage);
        reuse(old.chosen, &mut self.chosen);
        if old.profile == self.profile {
            self.profile = old.profile;
        }
    }

    pub fn rare(&mut self) -> &mut Rare {
        self.rare.get_or_insert_default()
    }

    pub fn lost(&self) -> &[Key] {
        self.rare.as_ref().map_or(&[], |rare| &rare.lost)
    }

    pub fn allocated(&self) -> &[(u8, IpAddr)] {
        self.rare.as_ref().map_or(&[], |rare| &rare.allocated)
    }

    pub fn is_releasing(&self) -> bool {
        self.held != [false; 2]
    }

    pub fn cell(&self, owner: Owner) -> Option<Ref> {
        self.cells.iter().find(|(known, _)| *known == owner).map(|&(_, cell)| cell)
    }
}
