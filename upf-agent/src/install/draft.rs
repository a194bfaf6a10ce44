//! Compiles a session's rules into memory that no packet sees yet, with the counters and meters that they need.

use pfcp::CreatePdr;
use upf_tables::heap::{CELLS_AT, Ref, SLOT_UNITS};
use upf_tables::rules::Root;

use super::classes::Classes;
use super::installer::Installer;
use super::shared::SharedCells;
use crate::compile::{self, Cells, Source, Tuning};
use crate::datapath::{Datapath, Extent, Key};
use crate::session::{Counted, Counter, Owner, Refusal, Rules, Session, is_downlink};

/// The cells that the new rules need: the session's own where it has them, and otherwise new ones.
struct Draft<'a> {
    session: &'a Session,
    datapath: &'a mut Datapath,
    classes: &'a mut Classes,
    shared: &'a SharedCells,
    /// A bit for each cell of the slot that can be had. Only a new session has any, so none is ever reused.
    free_at_home: u8,
    wanted: Wanted,
}

#[derive(Default)]
pub struct Wanted {
    pub counters: Vec<Counter>,
    pub cells: Vec<(Owner, Ref, Tuning)>,
    pub new: Vec<Ref>,
}

pub fn one(cell: Ref) -> Extent {
    Extent { start: cell, units: 1 }
}

fn heap_is_full() -> Refusal {
    Refusal::no_resources("the tables are full: raise heap_mib")
}

impl Draft<'_> {
    /// A new cell, at this place among the slot's own if that is free.
    fn allocate(&mut self, home: Option<u32>) -> Result<Ref, Refusal> {
        let cell = match home.filter(|home| self.free_at_home & 1 << home != 0) {
            Some(home) => {
                self.free_at_home &= !(1 << home);
                self.session.slot * SLOT_UNITS + CELLS_AT + home
            }
            None => self.datapath.allocator.take(1).ok_or_else(heap_is_full)?,
        };
        self.datapath.heap.write(cell, &[0; upf_tables::heap::UNIT]);
        self.wanted.new.push(cell);
        Ok(cell)
    }
}

impl Cells for Draft<'_> {
    fn counter(&mut self, pdr: &CreatePdr, counted: Counted, urrs: u128) -> Result<Ref, Refusal> {
        let id = pdr.pdr_id.0;
        let downlink = is_downlink(pdr);
        let is_it = |counter: &&Counter| (counter.pdr, counter.counted, counter.downlink) == (id, counted, downlink);
        if let Some(counter) = self.wanted.counters.iter().find(is_it) {
            return Ok(counter.cell);
        }
        let counter = match self.session.counters.iter().find(is_it) {
            Some(counter) => Counter { urrs, ..*counter },
            None => {
                let cell = self.allocate((counted == Counted::Forwarded).then_some(2 * u32::from(downlink)))?;
                self.datapath.heap.init_counter(cell);
                Counter { cell, pdr: id, counted, downlink, urrs, bytes: 0, packets: 0 }
            }
        };
        self.wanted.counters.push(counter);
        Ok(counter.cell)
    }

    fn cell(&mut self, owner: Owner, tuning: Tuning) -> Result<Ref, Refusal> {
        if let Some(&(_, cell, _)) = self.wanted.cells.iter().find(|(known, ..)| *known == owner) {
            return Ok(cell);
        }
        let shared = || self.shared.get(self.session.association, owner);
        let home = match owner {
            Owner::Qer(_, downlink) => Some(2 * u32::from(downlink) + 1),
            _ => None,
        };
        let cell = match self.session.cell(owner).or_else(|| owner.is_shared().then(shared)?) {
            Some(cell) => cell,
            None => self.allocate(home)?,
        };
        self.wanted.cells.push((owner, cell, tuning));
        Ok(cell)
    }

    fn slice_meter(&self, downlink: bool) -> Option<Ref> {
        self.classes.slice_meter(self.session.profile.snssai()?, downlink)
    }

    fn class(&mut self, instance: u8, downlink: bool) -> u8 {
        self.classes.class(self.session.profile.snssai(), instance, downlink)
    }
}

impl Installer {
    /// Compiles and places the rules and enters the free keys. There is no root if the rules are published already.
    pub(super) fn prepare(
        &mut self,
        session: &Session,
        rules: &Rules,
        is_new: bool,
        free: &[Key],
    ) -> Result<(Option<Root>, Wanted), Refusal> {
        let per_session = self.buffer.packets_per_session;
        let suggested = session.rare.as_ref().and_then(|rare| rare.extended).map(|(_, count)| u32::from(count));
        let suggested = suggested.or(rules.bar.as_ref().and_then(|bar| bar.suggested_packet_count).map(u32::from));
        let source = Source {
            rules,
            profile: &session.profile,
            catalog: &self.catalog,
            epoch: session.epoch,
            held: session.held,
            buffer_limit: suggested.map_or(per_session, |count| count.min(per_session)),
            hold_limit: per_session + per_session.max(1024),
            is_traced: self.trace.seid() == Some(session.seid),
        };

        let datapath = &mut self.datapath;
        let mut draft = Draft {
            session,
            datapath,
            classes: &mut self.classes,
            shared: &self.shared,
            free_at_home: if is_new { 0xf } else { 0 },
            wanted: Wanted::default(),
        };
        let images = compile::compile(&source, &mut draft);
        let wanted = draft.wanted;

        let slot = session.slot;
        let placed = images.and_then(|images| {
            let entered = free.iter().try_for_each(|key| datapath.index.insert(key, slot));
            entered.map_err(|_| Refusal::no_resources("the table of prefixes is full"))?;
            if datapath.is_published(slot, &images) {
                Ok(None)
            } else {
                datapath.place(slot, &images).map(Some).ok_or_else(heap_is_full)
            }
        });
        if placed.is_err() {
            free.iter().for_each(|key| datapath.index.remove(key, slot));
            wanted.new.iter().for_each(|&cell| datapath.allocator.give(one(cell)));
        }
        Ok((placed?, wanted))
    }
}
