//! Idle UEs. The program buffers; the agent reports the first packet of each flow, and releases or discards the rest.

use std::collections::HashSet;
use std::sync::atomic::Ordering::SeqCst;

use pfcp::{
    ApplyAction, CreatePdr, DownlinkDataReport, DownlinkDataServiceInformation, PdrId, Qfi, ReportType,
    SessionReportRequest, SessionReportResponse, SrRspFlags, UpdateBar,
};
use upf_tables::records::{Event, outcome};

use super::Agent;
use super::exceptions::peek_record;
use super::install::Before;
use crate::clock::Millis;
use crate::session::{Notification, Rules, Session, is_downlink};

/// What a change of rules asks of the buffer once it is certain.
#[derive(Clone, Copy, Debug, Default)]
pub struct Consequences {
    discard: bool,
    /// The QoS flows whose next packet is to be reported.
    rearm: u64,
}

fn ids<'a>(pdrs: impl Iterator<Item = &'a CreatePdr>) -> Vec<PdrId> {
    pdrs.map(|pdr| pdr.pdr_id).collect()
}

impl Agent {
    /// Notes in `session` what the new rules are to be compiled with.
    pub(super) fn plan_buffering(
        &self,
        session: &mut Session,
        old: &Rules,
        new: &Rules,
        bar: Option<&UpdateBar>,
        discard: bool,
    ) -> Consequences {
        let stopping = ApplyAction::BUFF | ApplyAction::NOCP;
        let was_stopped = |pdr: &&CreatePdr| old.far_of(pdr).is_some_and(|far| far.apply_action.intersects(stopping));
        let still = ids(new.pdrs_that(ApplyAction::BUFF));
        let resumed = old.pdrs.iter().filter(was_stopped).filter(|pdr| !still.contains(&pdr.pdr_id));
        // A new PDR may take over packets that an old one buffered.
        let has_packets = self.datapath.queue(session.slot).top() != 0;
        let affected = resumed
            .chain(old.pdrs_buffering_for_quota())
            .chain(old.pdrs_that(ApplyAction::BUFF).filter(|_| has_packets));
        let was_releasing = session.is_releasing();
        affected.for_each(|pdr| session.held[usize::from(is_downlink(pdr))] = true);
        if session.is_releasing() && !was_releasing {
            session.epoch = session.epoch.wrapping_add(1);
        }

        if let Some(UpdateBar { extended_duration: Some(timer), extended_packet_count, .. }) = bar {
            let end = timer.duration().map_or(Millis::MAX / 2, |duration| self.now + duration.as_millis() as Millis);
            session.rare().extended =
                (end > self.now).then_some((end, extended_packet_count.map_or(u16::MAX, |count| count.0)));
        }
        if let Some(rare) = session.rare.as_mut().filter(|_| still.is_empty() || discard && bar.is_none()) {
            rare.extended = None;
        }

        // An idle period lasts while a PDR keeps notifying.
        let (before, after) = (ids(old.pdrs_that(ApplyAction::NOCP)), new.pdrs_that(ApplyAction::NOCP));
        let goes_on = !discard && after.clone().any(|pdr| before.contains(&pdr.pdr_id));
        let joining = after
            .filter(|pdr| !before.contains(&pdr.pdr_id))
            .flat_map(|pdr| new.qers_of(pdr).filter_map(|qer| qer.qfi));
        let rearm = if goes_on { joining.fold(0, |flows, qfi| flows | 1 << (qfi.0 & 63)) } else { u64::MAX };
        // Flows that were not notifying have nothing to lose, and their first packet may follow the publish at once.
        if before.is_empty() {
            self.datapath.signalled(session.slot).store(0, SeqCst);
            session.rare.iter_mut().for_each(|rare| rare.reported = 0);
            return Consequences { discard, rearm: 0 };
        }
        Consequences { discard, rearm }
    }

    pub(super) fn apply_buffering(&mut self, session: &mut Session, Consequences { discard, rearm }: Consequences) {
        if discard {
            self.datapath.discard_buffered(session.slot);
        }
        if rearm != 0 {
            self.datapath.signalled(session.slot).fetch_and(!rearm, SeqCst);
            if let Some(rare) = &mut session.rare {
                rare.reported &= !rearm;
                rare.notifications.retain(|it| rearm >> it.qfi & 1 == 0);
            }
        }
        if session.is_releasing() {
            self.releases.push(session.slot);
        }
    }

    /// Picks up a release that was cut short, and a signal that the earlier agent took but did not journal.
    pub(super) fn resume_buffering(&mut self, session: &mut Session, rules: &Rules) {
        let queue = self.datapath.queue(session.slot);
        if queue.top() != 0 || session.is_releasing() {
            // The rules may have been rolled back under the packets, so all of them get another look.
            (session.epoch, session.held) = (queue.epoch().wrapping_add(1), [true; 2]);
            self.releases.push(session.slot);
        }
        let reported = session.rare.as_ref().map_or(0, |rare| rare.reported);
        let (signalled, pdrs) = (self.datapath.signalled(session.slot), rules.pdrs_that(ApplyAction::NOCP));
        // The program need not signal again what has been reported.
        let missed = signalled.fetch_or(reported, SeqCst) & !reported;
        for qfi in (0..64).filter(|qfi| missed >> qfi & 1 != 0) {
            let marks = |pdr: &&CreatePdr| rules.qers_of(pdr).any(|qer| qer.qfi == Some(Qfi(qfi)));
            if let Some(pdr) = pdrs.clone().find(marks).or(pdrs.clone().next()) {
                let rare = session.rare();
                rare.reported |= 1 << qfi;
                rare.notifications.push(Notification { due: self.now, pdr: pdr.pdr_id.0, qfi, dscp: 0 });
            }
        }
    }

    /// Sends the buffered packets, and those that queue behind them meanwhile, through the program again.
    pub(super) fn release(&mut self, slot: u32) {
        let Some(mut session) = self.sessions.take(slot) else { return };
        if !session.is_releasing() {
            return self.sessions.put(session);
        }
        let (mut kept, mut released) = (HashSet::new(), 0);
        loop {
            let queue = self.datapath.queue(slot);
            let places = self.datapath.buffered(queue);
            if places.len() <= kept.len() && self.datapath.end_release(slot, queue, session.epoch) {
                break;
            }
            // When packets arrive faster than they leave, dropping a few is the only way to keep the order.
            if released > 8 * self.config.buffer.packets_per_session + 16_384 {
                self.datapath.freeze(slot);
            }
            for (index, &place) in places.iter().enumerate() {
                if kept.contains(&place) {
                    continue;
                }
                if self.datapath.replay(place) == Some(outcome::KEPT) {
                    kept.insert(place);
                } else {
                    peek_record(&mut self.rings.replies).into_iter().for_each(|reply| self.handle_exception(reply));
                    self.datapath.unlink(slot, place, places.get(index + 1).copied());
                    self.rings.replies.next();
                    released += 1;
                }
            }
        }
        session.held = [false; 2];
        let rules = session.rules();
        if let Err(refusal) = self.reinstall(&mut session, &rules) {
            warn_limited!("session {:#x} stays off the fast path: {}", session.seid, refusal.reason);
        }
        self.store(session, &rules.urrs);
    }

    /// The program has buffered the first packet of a QoS flow.
    pub(super) fn downlink_data(&mut self, event: Event) {
        let Some(mut session) = self.sessions.take(event.slot) else { return };
        let (rules, flow) = (session.rules(), 1 << (event.qfi & 63));
        let is_current = self.datapath.signalled(event.slot).load(SeqCst) & flow != 0
            && rules
                .pdrs_that(ApplyAction::NOCP)
                .chain(rules.pdrs_buffering_for_quota())
                .any(|pdr| pdr.pdr_id.0 == event.pdr);
        // Extended buffering is for a UE that cannot be paged (clause 5.2.4.2).
        if !is_current || session.rare.as_ref().is_some_and(|rare| rare.reported & flow != 0 || rare.extended.is_some())
        {
            return self.sessions.put(session);
        }
        let delay = rules
            .bar
            .as_ref()
            .and_then(|bar| bar.notification_delay)
            .map_or(0, |it| it.duration().as_millis() as Millis);
        let due = if delay == 0 { self.now } else { self.datapath.jiffies.to_millis(event.at, self.now) + delay };
        let rare = session.rare();
        rare.reported |= flow;
        rare.notifications.push(Notification {
            due,
            pdr: event.pdr,
            qfi: event.qfi & 63,
            dscp: (event.tos >> 2) as u8,
        });
        self.store(session, &rules.urrs);
    }

    /// Sends the notifications that are due, and ends extended buffering when its time is up.
    pub(super) fn attend_buffering(&mut self, session: &mut Session) {
        let (Some(rare), now) = (&mut session.rare, self.now) else { return };
        let has_expired = rare.extended.take_if(|(end, _)| *end <= now).is_some();
        for due in rare.notifications.extract_if(.., |it| it.due <= now).collect::<Vec<_>>() {
            let qfi = (due.qfi != 0).then_some(Qfi(due.qfi));
            let report = DownlinkDataReport {
                pdr_ids: vec![PdrId(due.pdr)],
                service_information: vec![DownlinkDataServiceInformation {
                    paging_policy_indication: Some(due.dscp),
                    qfi,
                }],
                ..Default::default()
            };
            let request = SessionReportRequest {
                report_type: ReportType::DLDR,
                downlink_data_report: Some(report),
                ..Default::default()
            };
            self.send_report(session, &request);
        }
        if has_expired {
            let rules = session.rules();
            if let Err(refusal) = self.reinstall(session, &rules) {
                warn_limited!("session {:#x} keeps its extended buffer: {}", session.seid, refusal.reason);
            }
            self.apply_buffering(session, Consequences { discard: true, rearm: u64::MAX });
        }
    }

    /// Follows the BAR and the flags in the answer to a Downlink Data Report.
    pub(super) fn follow_buffering_instructions(
        &mut self,
        mut original: Box<Session>,
        response: &SessionReportResponse,
    ) {
        let (old, mut session) = (original.rules(), Session::clone(&original));
        let (mut rules, bar) = (old.clone(), response.update_bar.as_ref());
        let discard = response.flags.is_some_and(|flags| flags.contains(SrRspFlags::DROBU));
        let consequences = self.plan_buffering(&mut session, &old, &old, bar, discard);
        let before = Before { session: &original, rules: &old, removed_urrs: &[] };
        match bar
            .map_or(Ok(()), |bar| rules.update_bar(bar))
            .and_then(|()| self.install(&mut session, &rules, Some(before)))
        {
            Ok(_) => {
                self.apply_buffering(&mut session, consequences);
                original.replace_with(session);
                self.store(original, &rules.urrs);
            }
            Err(refusal) => {
                warn_limited!(
                    "cannot follow the answer to a report of session {:#x}: {}",
                    original.seid,
                    refusal.reason
                );
                self.store(original, &old.urrs);
            }
        }
    }
}
