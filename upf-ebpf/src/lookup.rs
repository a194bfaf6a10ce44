//! Finds a packet's session.

use aya_ebpf::maps::lpm_trie::Key;
use upf_tables::heap::Geometry;
use upf_tables::key::{self, BUCKET, Kind, Learned, Prefixed, SLOT_BITS};
use upf_tables::reason::Reason;
use upf_tables::records::exception;
use upf_tables::rules::{Directory, Root};
use upf_tables::{Address, unmapped};

use crate::frame::Frame;
use crate::maps::{self, Object};
use crate::punt;
use crate::shared::Shared;
use crate::stage::{Cpu, MALFORMED, NO_SLOT, Step, Stop, instance, payload, stage};

#[inline(always)]
pub fn in_index(geometry: &Geometry, space: u32, word: u64) -> Option<u32> {
    let digest = key::digest(geometry.seed, space, word);
    let slot = search_bucket(geometry.index + 2 * (digest as u32 & geometry.slot_mask), digest);
    (slot != NO_SLOT).then_some(slot)
}

#[unsafe(no_mangle)]
#[inline(never)]
extern "C" fn search_bucket(bucket: u32, digest: u64) -> u32 {
    let Some(bucket) = maps::cell::<[u64; BUCKET]>(bucket) else { return NO_SLOT };
    let found = bucket.iter().map(|entry| entry.load() ^ digest & !SLOT_BITS).find(|&slot| slot <= SLOT_BITS);
    found.map_or(NO_SLOT, |slot| slot as u32)
}

#[inline(always)]
fn in_trie(space: u32, bits: Address) -> Option<u32> {
    maps::PREFIXES.get(Key::new(160, Prefixed::new(space, bits))).copied()
}

#[inline(always)]
fn find(geometry: &Geometry, space: u32, bits: Address) -> Option<u32> {
    in_index(geometry, space, bits[0]).or_else(|| in_trie(space, bits))
}

#[inline(always)]
pub fn is_host(address: Address) -> bool {
    in_trie(key::space(Kind::Host, 0), address).is_some()
}

/// The slot of the UE that has `address`.
#[inline(always)]
pub fn owner(geometry: &Geometry, instance: u8, address: Address) -> Option<u32> {
    let (kind, bits) = match unmapped(&address) {
        Some(v4) => {
            let home = geometry.address_home(instance, v4);
            if maps::head(home)?.address.load() == key::home_key(instance, v4) {
                return Some(home);
            }
            (Kind::V4, [v4.into(), 0])
        }
        None => (Kind::V6, address),
    };
    find(geometry, key::space(kind, instance), bits)
}

/// The slot of the session that has `mac` behind it, by a filter or because it sent from there.
#[inline(always)]
pub fn mac_owner(geometry: &Geometry, instance: u8, mac: u64) -> Option<u32> {
    find(geometry, key::space(Kind::Mac, instance), [mac, 0]).or_else(|| {
        // SAFETY: a replaced entry is told from a current one by its generation.
        let learned = *unsafe { maps::MACS.get(u64::from(instance) << 48 | mac) }?;
        let head = maps::head(learned.slot)?;
        (head.generation.load() == learned.generation && head.root.load() != 0).then_some(learned.slot)
    })
}

stage! {
    /// Notes the source of an uplink frame. An address stays with the first living session that used it.
    pub fn learn_source(frame, cpu) {
        let (facts, instance) = (&cpu.packet.facts, cpu.packet.action.peer as u8);
        let mac = frame.view::<12>(facts.payload).ok_or(MALFORMED)?.mac(6);
        if mac & 1 == 0 && mac_owner(&cpu.row.geometry, instance, mac).is_none() {
            let learned = Learned { slot: facts.slot, generation: maps::head(facts.slot).ok_or(MALFORMED)?.generation };
            let _ = maps::MACS.insert(u64::from(instance) << 48 | mac, learned, 0);
        }
        Ok(())
    }
}

stage! {
    /// Finds the Ethernet session of a frame from the data network. A broadcast is copied to the agent and passed.
    pub fn find_ethernet(frame, cpu) {
        let (index, mac) = (cpu.packet.facts.instance, frame.front::<6>().ok_or(Stop::PASSED)?.mac(0));
        if mac & 1 != 0 {
            cpu.packet.record.header.instance = index as u8;
            punt::send_notice(frame, cpu, exception::FLOOD.into())?;
        } else if mac != instance(&cpu.row, index).mac {
            cpu.packet.facts.slot = mac_owner(&cpu.row.geometry, index as u8, mac).ok_or(Stop::PASSED)?;
            return Ok(());
        }
        Err(Stop::PASSED)
    }
}

#[inline(always)]
fn by_teid(geometry: &Geometry, teid: u32) -> Option<u32> {
    let home = geometry.teid_home(teid);
    if teid != 0 && maps::head(home)?.teid.load() == teid {
        return Some(home);
    }
    find(geometry, key::space(Kind::Teid, 0), [teid.into(), 0])
}

#[inline(always)]
fn by_destination(frame: Frame, cpu: &Cpu) -> Option<u32> {
    let facts = &cpu.packet.facts;
    let address = if facts.payload_kind == payload::V4 {
        upf_tables::mapped(frame.view::<20>(facts.payload)?.get(16))
    } else {
        let ip = frame.view::<40>(facts.payload)?;
        [ip.get(24), ip.get(32)]
    };
    owner(&cpu.row.geometry, facts.instance as u8, address)
}

stage! {
    /// Finds the slot, unless it is known, and reads the root. All later stages see that one version of the rules.
    pub fn find_session(frame, cpu) {
        if cpu.packet.facts.slot == NO_SLOT {
            let found = match cpu.packet.facts.tunnelled {
                0 => by_destination(frame, cpu),
                _ => by_teid(&cpu.row.geometry, cpu.packet.facts.teid),
            };
            cpu.packet.facts.slot = found.unwrap_or(NO_SLOT);
        }
        let head = Some(cpu.packet.facts.slot).filter(|&slot| slot != NO_SLOT).and_then(maps::head);
        let root = Root(head.map_or(0, |head| head.root.load()));
        let Some(head) = head.filter(|_| root.0 != 0) else {
            cpu.packet.facts.slot = NO_SLOT;
            return no_session(frame, cpu);
        };
        (cpu.packet.root, cpu.packet.facts.traced) = (root.0, head.traced.load());
        let directory = Object::at(root.hot()).ok_or(MALFORMED)?.get::<Directory>(root.directory());
        let facts = &mut cpu.packet.facts;
        if directory.payload != Directory::IP && facts.tunnelled != 0 && facts.payload_kind != payload::END_MARKER {
            facts.payload_kind = if directory.payload == Directory::ETHERNET { payload::ETHERNET } else { payload::UNSTRUCTURED };
        }
        Ok(())
    }
}

#[inline(always)]
fn no_session(frame: Frame, cpu: &mut Cpu) -> Step {
    let facts = &cpu.packet.facts;
    if facts.tunnelled == 0 {
        // A UE's packet must not reach the host, not even when its receiver has just gone.
        return Err(if facts.from_ue == 0 { Stop::PASSED } else { Reason::NoRoute.into() });
    }
    // TS 29.281, 7.3.1: neither TEID 0 nor an End Marker is answered.
    if facts.teid != 0 && facts.payload_kind != payload::END_MARKER {
        punt::send_notice(frame, cpu, exception::UNKNOWN_TEID.into())?;
    }
    Err(Reason::UnknownTeid.into())
}
