//! Finds the first rule that a packet matches. The agent has sorted them by precedence.

use upf_tables::heap::UNIT;
use upf_tables::reason::Reason;
use upf_tables::rules::{
    Action, Directory, Extra, Filter, MAX_RULES, RANGED, Root, Rule, RuleRanges, WideRule, kind, list, meta,
};

use crate::frame::Frame;
use crate::maps::Object;
use crate::shared::opaque;
use crate::stage::{Cpu, Facts, MALFORMED, Step, Stop, payload, stage};

const NO_PDR: Stop = Stop(Reason::NoPdr as u32);

type Unit = [u64; UNIT / 8];

/// What IPv4 rules look at.
pub struct Flow {
    pub addresses: u64,
    /// The [`meta::word`].
    pub word: u64,
}

/// The offset of the action of the first match among the first `4 * ROUNDS` units of a list in the hot image.
#[inline(always)]
pub fn first_v4<const ROUNDS: usize>(hot: Object, list: usize, flow: &Flow, key: u32) -> Option<usize> {
    let mut rules = hot.further(list);
    for _ in 0..ROUNDS {
        for index in 0..4 {
            let rule = rules.get::<Rule>(index);
            let filter = rule.filter;
            if filter.matches(flow.word)
                && flow.addresses & rule.mask == rule.addresses
                && let Some(action) = action_of(filter, rules.get(index + 1), flow)
                && hot.get::<Action>(action).key == key
            {
                return Some(action);
            }
            if filter.is_last() {
                return None;
            }
        }
        rules = rules.further(4);
    }
    None
}

#[inline(always)]
fn action_of(filter: Filter, next: &RuleRanges, flow: &Flow) -> Option<usize> {
    if filter.action() != RANGED.into() {
        return Some(filter.action());
    }
    next.ranges.contain(flow.word).then(|| next.filter.action())
}

#[inline(always)]
fn key(facts: &Facts) -> u32 {
    if facts.tunnelled != 0 { facts.teid } else { facts.instance }
}

stage! {
    pub fn match_rules(frame, cpu) {
        let (root, facts) = (Root(cpu.packet.root), &cpu.packet.facts);
        let (hot, side) = (Object::at(root.hot()).ok_or(MALFORMED)?, usize::from(facts.tunnelled != 0));
        let wide = match facts.payload_kind {
            payload::V4 => {
                let flow = Flow {
                    addresses: facts.addresses[0][1] >> 32 | facts.addresses[1][1] >> 32 << 32,
word: meta::word(facts.meta, facts.ports),
                };
                let list = opaque(root.list(side == 1)) % upf_tables::rules::MAX_IMAGE;
                let action = first_v4::<{ MAX_RULES / 4 }>(hot, list, &flow, key(facts)).ok_or(NO_PDR)?;
                return take_action(frame, cpu, action as u32);
            }
            payload::V6 => list::V6 + side,
            payload::END_MARKER => list::MARKERS,
            _ => list::OTHER + side,
        };
        let directory = hot.get::<Directory>(root.directory());
        let first = u32::from(directory.lists[opaque(wide) % 8]).checked_sub(1).ok_or(NO_PDR)?;
        for index in 0..MAX_RULES as u32 {
            match try_wide_rule(frame, cpu, first + index * (size_of::<WideRule>() / UNIT) as u32) {
                Err(Stop::AGAIN) => {}
                decided => return decided,
            }
        }
        Err(NO_PDR)
    }
}

#[inline(always)]
fn images(cpu: &Cpu) -> Option<(Object, Object)> {
    let root = Root(cpu.packet.root);
    let hot = Object::at(root.hot())?;
    Some((hot, Object::at(hot.get::<Directory>(root.directory()).cold)?))
}

stage! {
    /// Takes the action of the rule at this offset of the cold image if it matches, and otherwise asks for the next.
    fn try_wide_rule(frame, cpu, offset) {
        let ((hot, cold), facts) = (images(cpu).ok_or(MALFORMED)?, &cpu.packet.facts);
        let rule = cold.get_bounded::<WideRule>(offset as usize);
        let same = |end: usize, word: usize| facts.addresses[end][word] & rule.masks[end][word] == rule.addresses[end][word];
        let within = |end: usize| rule.mac(end, 0) <= facts.macs[end] && facts.macs[end] <= rule.mac(end, 1);
        let word = meta::word(facts.meta, facts.ports);
        if rule.filter.matches(word)
            && same(0, 0) && same(0, 1) && same(1, 0) && same(1, 1) && within(0) && within(1)
            && facts.extras & rule.extras_mask == rule.extras
            && rule.ranges.contain(word)
            && hot.get::<Action>(rule.filter.action()).key == key(facts)
        {
            return take_action(frame, cpu, rule.filter.action() as u32);
        }
        Err(if rule.filter.is_last() { NO_PDR } else { Stop::AGAIN })
    }
}

/// Copies by words; the compiler would copy a large value by bytes.
#[inline(always)]
pub fn copy_words<T: Copy>(target: &mut T, source: Option<&T>) {
    for word in 0..size_of::<T>() / 8 {
        // SAFETY: both are aligned integers of this size.
        unsafe {
            let value = source.map_or(0, |source| core::ptr::from_ref(source).cast::<u64>().add(word).read_volatile());
            core::ptr::from_mut(target).cast::<u64>().add(word).write_volatile(value);
        }
    }
}

stage! {
    /// Makes the action at this offset of the hot image the packet's.
    pub fn take_action(_, cpu, offset) {
        let (hot, cold) = images(cpu).ok_or(MALFORMED)?;
        let (packet, action) = (&mut cpu.packet, hot.get_bounded::<Action>(offset as usize));
        copy_words(&mut packet.action, Some(action));
        packet.action.kind &= !kind::FAST;
        packet.facts.matched = 1 << 16 | u32::from(action.pdr);
        let (stored, first) = (action.extra >> Action::EXTRA_UNITS_SHIFT, usize::from(action.extra));
        // SAFETY: an `Extra` is whole units of aligned integers.
        let units = unsafe { &mut *(&raw mut packet.extra).cast::<[Unit; size_of::<Extra>() / UNIT]>() };
        for (index, unit) in units.iter_mut().enumerate() {
            copy_words(unit, (index < stored.into()).then(|| cold.get_bounded::<Unit>(first + index)));
        }
        Ok(())
    }
}
