//! Hands frames and events to the agent, through bounded rings.

use aya_ebpf::bindings::xdp_md;
use aya_ebpf::maps::RingBuf;
use upf_tables::MAX_FRAME;
use upf_tables::cells::Counter;
use upf_tables::heap::Ref;
use upf_tables::reason::Reason;
use upf_tables::records::{Event, Exception, RING_BYTES, event, exception, mark};

use crate::frame::Frame;
use crate::general::Entry;
use crate::maps;
use crate::shared::{Shared, jiffies, nanoseconds, opaque};
use crate::stage::{Cpu, Record, Step, kept, stage};

/// Causes of errors that one CPU hands over in one jiffy.
const ERRORS_PER_JIFFY: u32 = 32;
/// An error needs only the start of its cause.
const QUOTED: u32 = 1400;

/// Tells the agent that the counter at `place` has reached its alarm.
#[inline(always)]
pub fn alarm(frame: Frame, place: Ref, slot: u32) {
    raise_alarm(frame.0, place, slot);
}

#[unsafe(no_mangle)]
#[inline(never)]
extern "C" fn raise_alarm(ctx: *mut xdp_md, place: Ref, slot: u32) -> u32 {
    kept(ctx);
    let Some(counter) = maps::cell::<Counter>(place) else { return 0 };
    let (alarm, checkpoint, word) = (counter.alarm.load(), counter.checkpoint.load(), counter.word.load());
    let totals = Counter::totals(word, checkpoint);
    counter.checkpoint.store(Counter::checkpoint_of(totals));
    // The alarm moves before the agent hears of it, so whatever the agent then sets is not overwritten.
    let next = (totals.0 as u32).wrapping_add(Counter::STRIDE);
    if Counter::is_due(word, alarm) && counter.alarm.exchange(alarm, next) {
        let event = Event { slot, at: jiffies(), pdr: 0, kind: event::ALARM, qfi: 0, tos: 0 };
        if maps::EVENTS.output::<Event>(event, 0).is_err() {
            counter.alarm.store(totals.0 as u32);
        }
    }
    1
}

#[inline(always)]
fn output(ring: &RingBuf, record: &Record, len: u32) -> bool {
    let len = opaque(len as usize);
    // SAFETY: the record is integers, and longer than this.
    len <= MAX_FRAME
        && ring
            .output::<[u8]>(
                unsafe {
                    core::slice::from_raw_parts(core::ptr::from_ref(record).cast(), size_of::<Exception>() + len)
                },
                0,
            )
            .is_ok()
}

/// Copies at most `most` bytes of the frame into the record and completes its header.
#[inline(always)]
fn fill(frame: Frame, cpu: &mut Cpu, kind: u32, most: u32) -> Option<u32> {
    let (len, facts, record) = (frame.len().min(most), &cpu.packet.facts, &mut cpu.packet.record);
    (record.header.kind, record.header.slot, record.header.payload) = (kind as u8, facts.slot, facts.payload as u16);
    frame.copy::<MAX_FRAME>(0, record.frame.as_mut_ptr(), len).then_some(len)
}

/// Whether a frame can be handed over. Asked before a packet is counted, with a margin for other CPUs.
#[inline(always)]
pub fn has_room() -> bool {
    maps::FRAMES.query(0) < u64::from(RING_BYTES - RING_BYTES / 8)
}

stage! {
    /// Hands over a finished frame for the agent to send.
    pub fn hand_over(frame, cpu, kind) {
        let len = fill(frame, cpu, kind, u32::MAX).ok_or(Reason::TooBig)?;
        let sent = match cpu.packet.facts.entry == Entry::Agent as u32 {
            true => output(&maps::REPLIES, &cpu.packet.record, len),
            false => output(&maps::FRAMES, &cpu.packet.record, len),
        };
        if sent { Ok(()) } else { Err(Reason::ExceptionsFull.into()) }
    }
}

stage! {
    /// Hands over a copy or the cause of an error, if there is room. It never stops the packet.
    pub fn send_notice(frame, cpu, kind) {
        let is_error = kind >= exception::TOO_BIG.into();
        if is_error {
            let (packet, now) = (&mut cpu.packet, jiffies());
            packet.notices = if packet.notices_at == now { packet.notices + 1 } else { 0 };
            packet.notices_at = now;
            if packet.notices >= ERRORS_PER_JIFFY {
                return Ok(());
            }
        }
        let len = fill(frame, cpu, kind, if is_error { QUOTED } else { u32::MAX });
        if !len.is_some_and(|len| output(&maps::NOTICES, &cpu.packet.record, len)) && !is_error {
            crate::general::count_drop(&mut cpu.row, Reason::ExceptionsFull as u32);
        }
        Ok(())
    }
}

stage! {
    /// Keeps a traced packet as it arrived.
    pub fn begin_trace(frame, cpu) {
        let (len, facts, trace) = (frame.len().min(MAX_FRAME as u32), &cpu.packet.facts, &mut cpu.packet.trace);
        (trace.header.kind, trace.header.slot, trace.header.payload) = (exception::TRACE, facts.slot, facts.payload as u16);
        (trace.header.teid, trace.header.ifindex) = (facts.teid, facts.ifindex);
        trace.header.flags = if facts.tunnelled != 0 { mark::TUNNELLED } else { 0 };
        cpu.packet.trace_len = if frame.copy::<MAX_FRAME>(0, trace.frame.as_mut_ptr(), len) { len } else { 0 };
        Ok(())
    }
}

stage! {
    /// Reports what became of a traced packet.
    pub fn end_trace(_, cpu, outcome) {
        let packet = &mut cpu.packet;
        if packet.facts.traced != 0 {
            (packet.trace.header.outcome, packet.trace.header.detail) = (outcome, packet.facts.matched);
            packet.trace.header.local[0] = nanoseconds();
            cpu.row.traces_lost += u64::from(!output(&maps::TRACES, &packet.trace, packet.trace_len));
        }
        (packet.facts.traced, packet.facts.matched) = (0, 0);
        Ok(())
    }
}
