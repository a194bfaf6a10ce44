//! The rule compiler. It resolves precedence, filter direction and every reference, so that a packet need not.

mod action;
mod pattern;

use std::cmp::Reverse;

use pfcp::{Cause, CreatePdr, FailedRuleId};
use upf_tables::Plain;
use upf_tables::heap::{Ref, UNIT};
use upf_tables::rules::{
    Action, Directory, Extra, Filter, MAX_ACTIONS, MAX_IMAGE, MAX_RULES, RANGED, Rule, WideRule, kind, list,
};

use crate::config::PredefinedRule;
use crate::config::catalog::Catalog;
use crate::datapath::Images;
use crate::session::{Counted, Owner, Profile, Refusal, Rules, is_downlink};

/// How a cell is to be set.
#[derive(Clone, Copy, Debug)]
pub enum Tuning {
    Meter {
        kbps: u64,
        burst_ms: Option<u32>,
    },
    PacketRate {
        packets: u64,
        period_ns: u64,
    },
    /// The quota of the URR with this index.
    Quota(usize),
}

/// Where the compiler gets the state that outlives rules. Asking twice gives the same place.
pub trait Cells {
    /// A counter that feeds the URRs in a mask.
    fn counter(&mut self, pdr: &CreatePdr, counted: Counted, urrs: u128) -> Result<Ref, Refusal>;
    fn cell(&mut self, owner: Owner, tuning: Tuning) -> Result<Ref, Refusal>;
    /// The meter of the session's slice, if that has a limit.
    fn slice_meter(&self, downlink: bool) -> Option<Ref>;
    /// The traffic class for metrics.
    fn class(&mut self, instance: u8, downlink: bool) -> u8;
}

/// Everything that the compiled rules depend on.
#[derive(Clone, Copy)]
pub struct Source<'a> {
    pub rules: &'a Rules,
    pub profile: &'a Profile,
    pub catalog: &'a Catalog,
    /// The epoch of the latest release, and the directions that wait for it.
    pub epoch: u8,
    pub held: [bool; 2],
    /// The most packets that may be buffered, and that may wait during a release.
    pub buffer_limit: u32,
    pub hold_limit: u32,
    pub is_traced: bool,
}

/// A PDR, or its part that one predefined rule selects.
#[derive(Clone, Copy)]
struct Variant<'a> {
    pdr: &'a CreatePdr,
    predefined: Option<&'a PredefinedRule>,
}

impl Variant<'_> {
    fn refuse(&self, reason: impl std::fmt::Display) -> Refusal {
        Refusal::rule(FailedRuleId::Pdr(self.pdr.pdr_id), reason)
    }
}

/// An action before its place is known. Its quotas name their actions by index.
struct Step {
    action: Action,
    extra: Extra,
    is_tunnelled: bool,
}

/// Rules in order of precedence. They name their actions by index.
#[derive(Default)]
struct Lists {
    v4: [Vec<Rule>; 2],
    wide: [Vec<WideRule>; list::COUNT],
}

impl Lists {
    fn is_overfull(&self) -> bool {
        self.v4.iter().map(Vec::len).chain(self.wide.iter().map(Vec::len)).any(|len| len > MAX_RULES)
    }
}

fn variants<'a>(source: &Source<'a>) -> Result<Vec<Variant<'a>>, Refusal> {
    let mut pdrs: Vec<_> = source.rules.pdrs.iter().collect();
    // Where precedence does not decide, as for 4G peers that send none, the more specific PDR goes first.
    let is_specific = |pdr: &CreatePdr| !pdr.pdi.sdf_filters.is_empty() || pdr.pdi.application_id.is_some();
    pdrs.sort_by_key(|pdr| (pdr.precedence.unwrap_or(u32::MAX), Reverse(is_specific(pdr)), pdr.pdr_id));
    let mut variants = Vec::with_capacity(pdrs.len());
    for pdr in pdrs {
        let whole = Variant { pdr, predefined: None };
        if pdr.activate_predefined_rules.is_empty() {
            variants.push(whole);
        }
        for name in &pdr.activate_predefined_rules {
            let predefined = source.catalog.predefined.iter().find(|rule| rule.name == *name);
            if predefined.is_none() {
                return Err(whole
                    .refuse(format!("no predefined rule {name:?} is configured"))
                    .with_cause(Cause::UnknownPredefinedRule));
            }
            variants.push(Variant { pdr, predefined });
        }
    }
    Ok(variants)
}

pub fn compile(source: &Source<'_>, cells: &mut impl Cells) -> Result<Images, Refusal> {
    let (variants, is_ethernet) = (variants(source)?, source.rules.is_ethernet(source.profile));
    let builder = action::Builder::new(source, &variants, is_ethernet);
    // The default bearer comes last, and is to have the cells in the session's slot, so it asks first.
    let (mut steps, mut firsts) = (Vec::with_capacity(variants.len()), vec![0; variants.len()]);
    for (index, variant) in variants.iter().enumerate().rev() {
        firsts[index] = steps.len();
        builder.build(variant, cells, &mut steps)?;
        if steps.len() > MAX_ACTIONS {
            return Err(
                variant.refuse(format!("a session has at most {MAX_ACTIONS} PDRs, quotas and predefined rules in use"))
            );
        }
    }
    let mut lists = Lists::default();
    for (variant, &index) in variants.iter().zip(&firsts) {
        let routes = steps[index].action.kind & !kind::FAST == kind::ROUTE;
        pattern::add(source, variant, index as u8, is_ethernet, routes, &mut lists)?;
        // An End Marker follows the tunnel's default rule (TS 29.281, 7.3.2).
        if builder.relays_markers(variant) {
            lists.wide[list::MARKERS].insert(0, pattern::anything(index as u8));
        }
    }
    let payload = match source.profile.is(pfcp::PdnType::NonIp) {
        _ if is_ethernet => Directory::ETHERNET,
        true => Directory::UNSTRUCTURED,
        false => Directory::IP,
    };
    let images = Images { payload, ..lay_out(steps, lists) };
    match variants.last().filter(|_| images.cold.len() > MAX_IMAGE * UNIT) {
        Some(last) => Err(last.refuse("the session's IPv6 and Ethernet filters and its actions exceed 32 KiB")),
        None => Ok(images),
    }
}

/// Places everything. A small session gets each side's actions beside its rules, on as few cache lines as can be.
fn lay_out(mut steps: Vec<Step>, mut lists: Lists) -> Images {
    lists.v4.iter_mut().filter(|rules| rules.is_empty()).for_each(|rules| rules.push(Rule::NEVER));
    let is_small = steps.len() + lists.v4[0].len() <= MAX_ACTIONS;
    let (mut images, mut places, mut units) = (Images::default(), vec![0; steps.len()], 0);
    for side in 0..2 {
        for (step, place) in steps.iter().zip(&mut places) {
            if if is_small { usize::from(step.is_tunnelled) == side } else { side == 0 } {
                (*place, units) = (units, units + 1);
            }
        }
        (images.v4_lists[side], units) = (units as u16, units + lists.v4[side].len());
    }
    let finish = |filter: &mut Filter, is_last: bool| {
        if filter.action() != usize::from(RANGED) {
            *filter = filter.with_action(places.get(filter.action()).map_or(0, |&place| place as u8));
        }
        filter.mask |= if is_last { Filter::LAST } else { 0 };
    };
    images.hot = vec![0; units * UNIT];
    let mut put = |place: usize, bytes: &[u8]| images.hot[place * UNIT..][..UNIT].copy_from_slice(bytes);
    for (rules, start) in lists.v4.iter_mut().zip(images.v4_lists) {
        let count = rules.len();
        for (index, rule) in rules.iter_mut().enumerate() {
            finish(&mut rule.filter, index + 1 == count);
            put(usize::from(start) + index, rule.bytes());
        }
    }
    for (step, &place) in steps.iter_mut().zip(&places) {
        let used = step.extra.quotas.iter_mut().filter(|used| used.cell != 0);
        used.for_each(|used| used.otherwise = places[used.otherwise as usize] as u32);
        if let Some(last) = step.extra.bytes().chunks(UNIT).rposition(|unit| unit != [0; UNIT]) {
            step.action.extra = (images.cold.len() / UNIT) as u16 | (last as u16 + 1) << Action::EXTRA_UNITS_SHIFT;
            images.cold.extend_from_slice(&step.extra.bytes()[..(last + 1) * UNIT]);
        }
        put(place, step.action.bytes());
    }
    for (rules, start) in lists.wide.iter_mut().zip(&mut images.wide_lists).filter(|(rules, _)| !rules.is_empty()) {
        let count = rules.len();
        *start = (images.cold.len() / UNIT) as u16 + 1;
        for (index, rule) in rules.iter_mut().enumerate() {
            finish(&mut rule.filter, index + 1 == count);
            images.cold.extend_from_slice(rule.bytes());
        }
    }
    images
}

/// The mask of a PDR's URRs for which `wanted` holds.
fn urr_mask(rules: &Rules, pdr: &CreatePdr, wanted: impl Fn(&pfcp::CreateUrr) -> bool) -> u128 {
    rules.urrs_of(pdr).filter(|(_, urr)| wanted(urr)).fold(0, |mask, (index, _)| mask | 1 << index)
}

/// Index 0 for uplink and 1 for downlink.
fn direction(pdr: &CreatePdr) -> usize {
    is_downlink(pdr).into()
}
