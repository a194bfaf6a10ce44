//! Finds the first rule that a packet matches. The agent has sorted them by precedence.

use upf_tables::Plain;
use upf_tables::heap::UNIT;
use upf_tables::reason::Reason;
use upf_tables::rules::{Action, Directory, Extra, MAX_RULES, Root, Rule, WideRule, kind, list};

use crate::frame::Frame;
use crate::maps::Object;
use crate::shared::opaque;
use crate::stage::{Cpu, Facts, MALFORMED, Step, Stop, payload, stage};

const NO_PDR: Stop = Stop(Reason::NoPdr as u32);

/// What IPv4 rules look at.
pub struct Flow {
    pub addresses: u64,
    pub source_port: u32,
    pub destination_port: u32,
    pub meta: u32,
}

impl Flow {
    #[inline(always)]
    pub fn ports(&self) -> u32 {
        self.source_port << 16 | self.destination_port
    }
}

/// The offset of the action of the first match among the first `MOST` rules of the list at offset `list` of the hot image.
#[inline(always)]
pub fn first_v4<const MOST: usize>(hot: Object, list: usize, flow: &Flow, key: u32) -> Option<usize> {
    let rules = hot.get::<[Rule; MOST]>(list);
    for rule in rules {
        if flow.addresses & rule.mask == rule.addresses
            && rule.common.matches(flow.source_port, flow.destination_port, flow.meta)
            && hot.get::<Action>(rule.common.action()).key == key
        {
            return Some(rule.common.action());
        }
        if rule.common.is_last() {
            break;
        }
    }
    None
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
                    source_port: facts.ports >> 16,
                    destination_port: facts.ports & 0xffff,
                    meta: facts.meta,
                };
                let list = opaque(root.list(side == 1)) % upf_tables::rules::MAX_IMAGE;
                let action = first_v4::<MAX_RULES>(hot, list, &flow, key(facts)).ok_or(NO_PDR)?;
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
        let within = |end: usize| rule.macs[end][0] <= facts.macs[end] && facts.macs[end] <= rule.macs[end][1];
        if same(0, 0) && same(0, 1) && same(1, 0) && same(1, 1) && within(0) && within(1)
            && facts.extras & rule.extras_mask == rule.extras
            && rule.common.matches(facts.ports >> 16, facts.ports & 0xffff, facts.meta)
            && hot.get::<Action>(rule.common.action()).key == key(facts)
        {
            return take_action(frame, cpu, rule.common.action() as u32);
        }
        Err(if rule.common.is_last() { NO_PDR } else { Stop::AGAIN })
    }
}

/// Copies by words; the compiler would copy a large value by bytes.
#[inline(always)]
pub fn copy_words<T: Plain>(target: &mut T, source: Option<&T>) {
    for word in 0..size_of::<T>() / 8 {
        // SAFETY: both are aligned integers of this size.
        unsafe {
            let value = source.map_or(0, |source| core::ptr::from_ref(source).cast::<u64>().add(word).read());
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
        match usize::from(action.extra).checked_sub(1) {
            Some(extra) => copy_words(&mut packet.extra, Some(cold.get_bounded::<Extra>(extra))),
            None => copy_words(&mut packet.extra, None),
        }
        Ok(())
    }
}
