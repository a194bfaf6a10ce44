//! Quotas, meters and counters.

use upf_tables::cells::{Counter, Meter, PacketRate, Quota, Refill};
use upf_tables::cpu::{CLASSES, Row};
use upf_tables::heap::Ref;
use upf_tables::reason::Reason;

use crate::frame::Frame;
use crate::shared::{Shared, jiffies, nanoseconds};
use crate::stage::{Cpu, Step, Stop, stage};
use crate::{maps, matching, punt};

#[inline(always)]
pub fn has_credit(meter: &Meter) -> bool {
    Meter { spent: meter.spent.load(), horizon: meter.horizon.load(), ..*meter }.has_credit()
}

#[inline(always)]
pub fn charge(meter: &Meter, len: u32) {
    meter.spent.fetch_add(Meter::cost(len));
}

pub enum Counted {
    Quietly,
    /// The agent must be told.
    Due,
    /// The final count has been taken, so the packet was not counted.
    Closed,
}

#[inline(always)]
pub fn count(counter: &Counter, len: u32, now: u32) -> Counted {
    let word = counter.word.fetch_add(Counter::increment(len)).wrapping_add(Counter::increment(len));
    counter.last.store(now);
    if counter.first.load() == 0 {
        counter.first.store(now);
    }
    if word & Counter::CLOSED != 0 {
        Counted::Closed
    } else if Counter::is_due(word, counter.alarm.load()) {
        Counted::Due
    } else {
        Counted::Quietly
    }
}

#[inline(always)]
pub fn tally(row: &mut Row, class: u8, len: u32) {
    let traffic = &mut row.traffic[usize::from(class) % CLASSES];
    traffic.packets += 1;
    traffic.bytes += u64::from(len);
}

stage! {
    /// Counts the packet in the counter at `place`, if there is one.
    pub fn count_packet(frame, cpu, place) {
        match maps::cell(place).map(|counter| count(counter, cpu.packet.facts.len, jiffies())) {
            None | Some(Counted::Quietly) => {}
            Some(Counted::Due) => punt::alarm(frame, place, cpu.packet.facts.slot),
            Some(Counted::Closed) => return Err(Stop::AGAIN),
        }
        Ok(())
    }
}

/// Whether the meter lets a packet pass, after a look at the clock if need be. Guaranteed traffic may `overdraw` by a
/// bucket, which starves the rest first.
#[unsafe(no_mangle)]
#[inline(never)]
extern "C" fn meter_allows(place: Ref, overdraw: u32) -> u32 {
    let Some(shared) = maps::cell::<Meter>(place) else { return 1 };
    let meter = Meter { horizon: shared.horizon.load(), spent: shared.spent.load(), ..*shared };
    if meter.has_credit() {
        return 1;
    }
    let (horizon, outcome) = meter.refill(nanoseconds());
    match outcome {
        Refill::Owing(debt) => return (overdraw != 0 && debt < meter.depth).into(),
        Refill::Credit => shared.horizon.store(horizon),
        // The CPU that loses this race passes its packet on credit and leaves the refill to the winner.
        Refill::Overflow => {
            if shared.spent.exchange(meter.spent, horizon.wrapping_sub(meter.depth)) {
                shared.horizon.store(horizon);
            }
        }
    }
    1
}

#[inline(always)]
fn packet_rate_allows(place: Ref) -> bool {
    let Some(rate) = maps::cell::<PacketRate>(place) else { return true };
    let (ends, now) = (rate.ends.load(), nanoseconds());
    if now >= ends && rate.ends.exchange(ends, now + rate.period) {
        rate.used.store(0);
    }
    rate.used.fetch_add(1) < rate.limit.load()
}

#[inline(always)]
fn charge_at(place: Ref, len: u32) {
    if let Some(meter) = maps::cell(place) {
        charge(meter, len);
    }
}

stage! {
    /// Switches to the action for a spent quota, if one is spent.
    pub fn check_quotas(frame, cpu) {
        let direction = usize::from(cpu.packet.action.class & 1);
        for index in 0..cpu.packet.extra.quotas.len() {
            let used = cpu.packet.extra.quotas[index];
            let Some(quota) = maps::cell::<Quota>(used.cell) else { break };
            if quota.total.load() <= 0 || quota.directed[direction].load() <= 0 {
                return matching::take_action(frame, cpu, used.otherwise);
            }
        }
        Ok(())
    }
}

stage! {
    /// Charges no meter unless all of them let the packet pass, so a flow above its own rate costs the others nothing.
    fn police(_, cpu) {
        let (action, extra, len) = (&cpu.packet.action, &cpu.packet.extra, cpu.packet.facts.len);
        let meters = || action.meters.iter().chain(&extra.meters).copied().take_while(|&place| place != 0);
        if meters().any(|place| meter_allows(place, 0) == 0)
            || extra.overdrawn != 0 && meter_allows(extra.overdrawn, 1) == 0
        {
            return Err(Reason::RateLimit.into());
        }
        if !extra.packet_rates.iter().all(|&place| packet_rate_allows(place)) {
            return Err(Reason::PacketRate.into());
        }
        meters().for_each(|place| charge_at(place, len));
        charge_at(extra.overdrawn, len);
        Ok(())
    }
}

/// Meters the packet, counts it and draws on its quotas. After this it must leave.
#[inline(always)]
pub fn admit_packet(frame: Frame, cpu: &mut Cpu) -> Step {
    if let Err(refusal) = police(frame, cpu) {
        count_packet(frame, cpu, cpu.packet.extra.policed)?;
        return Err(refusal);
    }
    let (len, class) = (cpu.packet.facts.len, cpu.packet.action.class);
    for used in &cpu.packet.extra.quotas {
        let Some(quota) = maps::cell::<Quota>(used.cell) else { break };
        quota.total.fetch_add(-i64::from(len));
        quota.directed[usize::from(class & 1)].fetch_add(-i64::from(len));
    }
    // After the quotas, so that an agent that sets a quota from the count never takes a packet off twice.
    count_packet(frame, cpu, cpu.packet.action.counter)?;
    tally(&mut cpu.row, class, len);
    Ok(())
}
