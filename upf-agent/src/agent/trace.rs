//! Live tracing of one session. Only that session's packets pay for it.

use std::sync::atomic::Ordering::SeqCst;

use upf_tables::heap::{Head, SLOT_UNITS};
use upf_tables::reason::Reason;
use upf_tables::records::{mark, outcome};

use super::Agent;
use super::exceptions::next_record;
use super::sessions::slot_of;
use crate::api::model::{Traced, TracedPacket};
use crate::clock::{self, Millis};
use crate::datapath::field;
use crate::net::{Outgoing, packet};
use crate::session::is_downlink;

/// How long a trace outlives its reader's last call.
const LEASE: Millis = 5000;
/// The most packets in one answer.
const MAX_PACKETS: usize = 512;

pub struct Trace {
    pub seid: u64,
    until: Millis,
    /// The rows' count of packets that found the ring full, at the last call.
    lost: u64,
}

impl Agent {
    fn set_traced(&mut self, seid: u64, is_traced: bool) {
        let slot = slot_of(seid);
        if self.sessions.get(slot).is_some_and(|session| session.seid == seid) {
            field!(self.datapath.heap, slot * SLOT_UNITS, Head.traced: u32).store(is_traced.into(), SeqCst);
            if let Err(refusal) = self.recompile(slot) {
                warn_limited!("cannot change the tracing of session {seid:#x}: {}", refusal.reason);
            }
        }
    }

    pub(super) fn end_trace(&mut self) {
        if let Some(trace) = self.trace.take() {
            self.set_traced(trace.seid, false);
        }
    }

    pub(super) fn expire_trace(&mut self) {
        if self.trace.as_ref().is_some_and(|trace| trace.until <= self.now) {
            self.end_trace();
        }
    }

    /// Starts or continues the trace of a session, unless another is being traced.
    pub(super) fn trace(&mut self, seid: u64) -> Option<Traced> {
        let (until, lost) = (self.now + LEASE, self.datapath.rows.traces_lost());
        let earlier = match &mut self.trace {
            Some(trace) if trace.seid != seid => return None,
            Some(trace) => std::mem::replace(trace, Trace { seid, until, lost }).lost,
            None => {
                while self.rings.traces.next().is_some() {}
                self.trace = Some(Trace { seid, until, lost });
                self.set_traced(seid, true);
                lost
            }
        };
        let pdrs = self.sessions.get(slot_of(seid)).map(|session| session.rules().pdrs).unwrap_or_default();
        let (wall, monotonic) = (clock::wall() * 1_000_000, clock::nanoseconds());
        let describe = |Outgoing { header, frame }| {
            let pdr = (header.detail >> 16 != 0).then_some(header.detail as u16);
            let known = pdrs.iter().find(|it| Some(it.pdr_id.0) == pdr);
            let downlink = known.map_or(header.flags & mark::TUNNELLED == 0, is_downlink);
            let verdict = match header.outcome {
                outcome::FORWARDED => "forwarded",
                outcome::BUFFERED => "buffered",
                code => Reason::from_code(code).map_or("passed", Reason::name),
            };
            let payload: &[u8] = frame.get(header.payload.into()..).unwrap_or_default();
            TracedPacket {
                time_ns: wall.saturating_sub(monotonic.saturating_sub(header.local[0])),
                direction: if downlink { "downlink" } else { "uplink" }.into(),
                pdr,
                verdict: verdict.into(),
                summary: packet::summary(payload).unwrap_or_else(|| format!("{} bytes, not IP", payload.len())),
                frame: hex::encode(&frame),
            }
        };
        let packets =
            std::iter::from_fn(|| next_record(&mut self.rings.traces)).take(MAX_PACKETS).map(describe).collect();
        Some(Traced { packets, lost: lost.wrapping_sub(earlier) })
    }
}
