//! The tight loop for a site's frames, each of which has its own way out.

use anyhow::{Context, Result, ensure};

use super::asm::Asm;
use super::asm::Register::*;
use super::asm::Size::*;
use super::asm::Test::*;
use super::programs::ABORTED;
use super::sys::{Flavour, Map, Program, Run};

/// A record is a frame's headers and then these fields, which the driver keeps until the frame comes back.
const NEXT_HOP: i16 = 0;
const MARK: i16 = 4;
const MARK_AT: i16 = 8;
const LENGTH_AFTER: i16 = 10;
const LENGTH: i16 = 12;
const FIELDS: usize = 16;

/// The driver's memory.
const SENT: i16 = 0;
const RIGHT: i16 = 8;
const NEXT: i16 = 16;
const LAST_FIELDS: i16 = 24;
const STATE: usize = LAST_FIELDS as usize + FIELDS;

/// Where the last four octets of the Ethernet destination are.
const DESTINATION_END: usize = 2;

/// Frames of one length, and what each must look like once it is forwarded.
pub struct Recording {
    first_frame: Vec<u8>,
    /// How many bytes of a frame are kept. The rest is the same in all.
    header_length: usize,
    records: Vec<u8>,
}

impl Recording {
    /// For frames that differ from `frame` only in their first `header_length` bytes.
    pub fn like(frame: &[u8], header_length: usize) -> Result<Self> {
        let header_length = header_length.next_multiple_of(8);
        ensure!(header_length <= frame.len(), "the frame is too short for the tight loop");
        Ok(Self { first_frame: frame.into(), header_length, records: Vec::new() })
    }

    /// Adds `frame`. It must come back with the length and next hop of `forwarded`, and its four bytes at `mark_at`.
    pub fn push(&mut self, frame: &[u8], forwarded: &[u8], mark_at: u8) -> Result<()> {
        ensure!(frame.len() == self.first_frame.len(), "the frames of a tight loop must have one length");
        let word = |at: usize| forwarded.get(at..at + 4).context("the forwarded frame is too short");

        let mut fields = [0; FIELDS];
        let mut put = |at: i16, bytes: &[u8]| fields[at as usize..][..bytes.len()].copy_from_slice(bytes);
        put(NEXT_HOP, word(DESTINATION_END)?);
        put(MARK, word(mark_at.into())?);
        put(MARK_AT, &[mark_at]);
        put(LENGTH_AFTER, &u16::try_from(forwarded.len())?.to_ne_bytes());
        put(LENGTH, &u16::try_from(frame.len())?.to_ne_bytes());

        self.records.extend(&frame[..self.header_length]);
        self.records.extend(fields);
        Ok(())
    }

    /// Copies it into the kernel, to be played as if it arrived on `ifindex`.
    pub fn load(self, ifindex: u32) -> Result<Tape> {
        let record_size = self.header_length + FIELDS;
        Ok(Tape {
            records: Map::array_of(record_size, &self.records)?,
            count: self.records.len() / record_size,
            header_length: self.header_length,
            first_frame: self.first_frame,
            ifindex,
        })
    }
}

/// A [`Recording`] in the kernel.
pub struct Tape {
    records: Map,
    count: usize,
    header_length: usize,
    first_frame: Vec<u8>,
    ifindex: u32,
}

/// How many frames a [`Player`] has played.
#[derive(Clone, Copy, Debug)]
pub struct Played {
    /// In all.
    pub sent: u64,
    /// Those that came back as recorded. The last frame of each run is not among them: nothing follows to check it.
    pub right: u64,
}

/// Feeds a [`Tape`] to one program, round and round.
pub struct Player {
    driver: Program,
    state: Map,
    /// The kernel empties a table of tail calls when its last descriptor is closed.
    _target: Map,
    first_frame: Vec<u8>,
    ifindex: u32,
}

impl Tape {
    /// How many frames it has.
    pub fn frames(&self) -> usize {
        self.count
    }

    /// A player for `program`, however that was loaded.
    pub fn player(&self, program: &Program) -> Result<Player> {
        let state = Map::array(&[[0; STATE]])?;
        let target = Map::calling(program)?;
        let code = self.driver(&state, &target);
        let driver = Flavour::first_accepted(|flavour| Program::load(code.finish(), flavour))?;
        Ok(Player { driver, state, _target: target, first_frame: self.first_frame.clone(), ifindex: self.ifindex })
    }

    /// Like [`programs::driver`](super::programs::driver). The check takes as long for a wrong frame as for a right
    /// one, so that an empty program's time can be taken off.
    fn driver(&self, state: &Map, target: &Map) -> Asm {
        let last = |field| (R7, LAST_FIELDS + field);
        let mut asm = Asm::start();
        asm.map_value(R7, state).frame(14).set(R9, R3).subtract(R9, R8);

        // R0 gathers the bits in which the last frame differs from its record.
        asm.load(U8, R1, last(MARK_AT)).set(R2, R8).add(R2, R1);
        asm.set(R1, R2).add(R1, 4).jump_if(R1, Above, R3, "checked");
        asm.load(U32, R0, (R2, 0)).load(U32, R1, last(MARK)).xor(R0, R1);
        asm.load(U32, R2, (R8, DESTINATION_END as i16)).load(U32, R1, last(NEXT_HOP)).xor(R2, R1).or(R0, R2);
        asm.load(U16, R2, last(LENGTH_AFTER)).xor(R2, R9).or(R0, R2);
        asm.jump_if(R0, Differs, 0, "checked").increment((R7, RIGHT));

        asm.label("checked").increment((R7, SENT));
        asm.next_record(&self.records, self.count, (R7, NEXT));
        let fields = self.header_length as i16;
        for at in (0..FIELDS as i16).step_by(8) {
            asm.copy(U64, last(at), (R0, fields + at));
        }

        asm.set(R7, R0).write_frame((R7, fields + LENGTH), self.header_length).tail_call(target);
        asm.label("out").set(R0, ABORTED).exit();
        asm
    }
}

impl Player {
    /// Plays the next `frames`. The calling thread must be in the network namespace of the tape's interface.
    pub fn play(&self, frames: u32) -> Result<Run> {
        self.driver.run(self.ifindex, &self.first_frame, frames)
    }

    /// The counts so far. Another thread may ask while it plays.
    pub fn played(&self) -> Result<Played> {
        let state = self.state.first_value()?;
        let count = |at: i16| state[at as usize..].first_chunk().copied().map_or(0, u64::from_ne_bytes);
        Ok(Played { sent: count(SENT), right: count(RIGHT) })
    }
}
