//! The general path: every kind of packet, through stages that end in a verdict or say "go on".

use aya_ebpf::bindings::xdp_action::{XDP_ABORTED, XDP_DROP, XDP_PASS};
use aya_ebpf::programs::XdpContext;
use aya_log_ebpf::debug;
use upf_tables::Plain;
use upf_tables::cpu::{REASONS, Row};
use upf_tables::reason::Reason;
use upf_tables::records::{Event, Injected, event, inject};

use crate::frame::Frame;
use crate::shared::{Shared, jiffies, opaque};
use crate::stage::{Cpu, Facts, MALFORMED, NO_SLOT, Step, Stop, payload, stage};
use crate::{classify, forward, inspect, lookup, maps, matching, punt};

/// How the program was entered.
#[repr(u32)]
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Entry {
    Driver,
    /// From the CPU map, which cannot carry out `XDP_TX`.
    Worker,
    /// From the agent, which gets back whatever is to be sent.
    Agent,
}

/// Rounds of matching for one packet: two gateways' sessions for each of two UEs, and changes of rules under it.
const ROUNDS: u32 = 6;

#[inline(always)]
pub fn from_wire(frame: Frame, cpu: &mut Cpu, entry: Entry) -> u32 {
    let _ = run_from_wire(frame, cpu, entry as u32);
    cpu.packet.facts.verdict
}

/// Returns the packet's outcome, or the reason for its drop.
#[inline(always)]
pub fn from_agent(frame: Frame) -> u32 {
    let (Some(cpu), Some(front)) = (maps::cpu(maps::AGENT_ROW.load()), frame.front::<8>()) else { return XDP_ABORTED };
    let (slot, kind, instance, released) = (front.get(0), front.get::<u8>(4), front.byte(5), front.byte(6));
    if kind == inject::CLOCK {
        return jiffies();
    }
    if !frame.move_front(size_of::<Injected>() as i32) {
        return MALFORMED.0;
    }
    let facts = begin(cpu, Entry::Agent as u32);
    (facts.instance, facts.released, facts.from_ue) = (instance, released, (kind == inject::FROM_UE).into());
    if kind == inject::ETHERNET || released != 0 {
        facts.slot = slot;
    }
    run_from_agent(frame, cpu, kind.into()).map_or_else(|stop| stop.0, |()| 0)
}

#[inline(always)]
fn begin(cpu: &mut Cpu, entry: u32) -> &mut Facts {
    let facts = &mut cpu.packet.facts;
    for word in 0..size_of::<Facts>() / 8 {
        // SAFETY: within the facts, which are aligned integers. Volatile, so that it does not become a loop of bytes.
        unsafe { core::ptr::from_mut(facts).cast::<u64>().add(word).write_volatile(u64::zeroed()) };
    }
    (facts.entry, facts.slot) = (entry, NO_SLOT);
    facts
}

stage! {
    fn run_from_wire(frame, cpu, entry) {
        begin(cpu, entry).ifindex = frame.ifindex();
        let stop = classify::classify_frame(frame, cpu).and_then(|()| sessions(frame, cpu));
        let is_guarded = stop == Err(Stop::PASSED) && cpu.row.settings.is_router == 0;
        let stop = if is_guarded { classify::pass_to_host(frame, cpu) } else { stop };
        finish(frame, cpu, stop)
    }
}

stage! {
    fn run_from_agent(frame, cpu, kind) {
        let stop = classify::classify_injected(frame, cpu, kind).and_then(|()| sessions(frame, cpu));
        finish(frame, cpu, stop)
    }
}

stage! {
    /// Takes the packet through its session, and then through the receiver's if that is a UE too.
    fn sessions(frame, cpu) {
        for _ in 0..ROUNDS {
            match session(frame, cpu) {
                Err(Stop::AGAIN) => {}
                Err(Stop::TURNED) => {
                    let _ = punt::end_trace(frame, cpu, Stop::FORWARDED.0);
                }
                Err(Stop::TUNNELLED) => {
                    let _ = punt::end_trace(frame, cpu, Stop::FORWARDED.0);
                    classify::parse_tunnel(frame, cpu)?;
                }
                other => return other,
            }
        }
        Err(Reason::Unsettled.into())
    }
}

#[inline(always)]
fn session(frame: Frame, cpu: &mut Cpu) -> Step {
    lookup::find_session(frame, cpu)?;
    if cpu.packet.facts.traced != 0 {
        punt::begin_trace(frame, cpu)?;
    }
    inspect::inspect_payload(frame, cpu)?;
    matching::match_rules(frame, cpu)?;
    forward::apply_action(frame, cpu)
}

/// The one place where a packet's end is recorded.
#[inline(always)]
fn finish(frame: Frame, cpu: &mut Cpu, stop: Step) -> Step {
    let mut stop = stop.err().unwrap_or(MALFORMED);
    if stop == Reason::NoPdr.into() && cpu.packet.facts.payload_kind == payload::END_MARKER {
        stop = Reason::EndMarker.into();
        let _ = signal_end_marker(frame, cpu);
    }
    if cpu.packet.facts.traced != 0 && stop != Stop::KEPT {
        let _ = punt::end_trace(frame, cpu, stop.0);
    }
    let facts = &mut cpu.packet.facts;
    match stop {
        Stop::FORWARDED => {}
        Stop::PASSED => facts.verdict = XDP_PASS,
        Stop::BUFFERED | Stop::KEPT => facts.verdict = XDP_DROP,
        Stop(reason) => {
            facts.verdict = XDP_DROP;
            count_drop(&mut cpu.row, reason);
            if facts.slot != NO_SLOT
                && stop != Reason::EndMarker.into()
                && let Some(head) = maps::head(facts.slot)
            {
                head.last_drop.store(reason);
            }
            let _ = log_drop(frame, cpu, reason);
        }
    }
    Err(stop)
}

#[inline(always)]
pub fn count_drop(row: &mut Row, reason: u32) {
    row.drops[opaque(reason as usize) % REASONS] += 1;
}

stage! {
    /// The agent reports it if a URR asks.
    fn signal_end_marker(_, cpu) {
        let Facts { slot, teid, .. } = cpu.packet.facts;
        if slot != NO_SLOT {
            let _ = maps::EVENTS.output::<Event>(Event { slot, at: teid, pdr: 0, kind: event::END_MARKER, qfi: 0, tos: 0 }, 0);
        }
        Ok(())
    }
}

stage! {
    /// The log level is a constant when the program is loaded, so the verifier removes this unless it is asked for.
    fn log_drop(frame, cpu, reason) {
        let (facts, ctx) = (&cpu.packet.facts, XdpContext::new(frame.0));
        debug!(&ctx, "dropped for reason {}: interface {}, TEID {:x}", reason, facts.ifindex, facts.teid);
        Ok(())
    }
}
