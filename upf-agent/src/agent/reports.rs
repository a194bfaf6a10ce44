//! Session reports: reads the counters when a session is due, and sets the alarms and the timer for the next time.

use pfcp::{
    Cause, CreateUrr, ReportType, ReportingTriggers, SessionReportRequest, SessionReportResponse, UsageReport,
    UsageReportTrigger as Trigger,
};

use upf_tables::heap::Ref;

use super::Agent;
use super::n4::{Errand, Purpose};
use super::sessions::slot_of;
use crate::clock::{Millis, seconds};
use crate::session::usage::{Gain, Usage, measures};
use crate::session::{Counted, Owner, Rules, Session, Tap};

/// So many usage reports stay within the 2048 bytes that free5GC reads.
pub const REPORTS_PER_MESSAGE: usize = 12;
/// How long a session waits when too many reports await their answers.
const BACKLOG_DELAY: Millis = 200;

impl Agent {
    /// Credits the URRs with what the counters have gained, and closes the counters for which `closes` holds.
    pub(super) fn harvest(&self, session: &mut Session, urrs: &[CreateUrr], closes: impl Fn(&Tap) -> bool) {
        self.credit(session, urrs, Some(&closes));
    }

    /// As `harvest`; without `closes` it only looks, and is for a copy of the session.
    pub(super) fn credit(&self, session: &mut Session, urrs: &[CreateUrr], closes: Option<&dyn Fn(&Tap) -> bool>) {
        let (heap, jiffies) = (&self.datapath.heap, self.datapath.jiffies);
        for tap in &mut session.taps {
            let reading = heap.read_counter(tap.cell, closes.is_some_and(|closes| closes(tap)));
            if reading.packets <= tap.packets {
                continue;
            }
            let first = closes.and_then(|_| heap.take_first_packet(tap.cell));
            // A packet is counted a moment before its time is noted.
            let last = first.map_or(self.now, |_| jiffies.to_millis(reading.last, self.now));
            let first = first.map_or(last, |first| jiffies.to_millis(first, self.now));
            let (bytes, packets) = (reading.bytes.saturating_sub(tap.bytes), reading.packets - tap.packets);
            let gain = Gain { counted: tap.counted, downlink: tap.downlink, bytes, packets, first, last };
            (tap.bytes, tap.packets) = (reading.bytes, reading.packets);
            for (index, (usage, urr)) in session.usage.iter_mut().zip(urrs).enumerate() {
                if tap.urrs >> index & 1 != 0 {
                    usage.credit(urr, gain);
                }
            }
            if let Some(rare) = session.rare.as_mut().filter(|rare| rare.inactivity != 0) {
                rare.quiet_since = rare.quiet_since.max(Some(last));
            }
        }
    }

    /// Takes a packet of `len` bytes, which the counter at `cell` counted but the agent could not send, off the usage.
    pub(super) fn refund(&mut self, slot: u32, cell: Ref, len: u32) {
        let Some(mut session) = self.sessions.take(slot) else { return };
        if let Some(&Tap { urrs: fed, downlink, .. }) =
            session.taps.iter().find(|tap| tap.cell == cell && tap.urrs != 0)
        {
            let urrs = Rules::decode_urrs(&session.rules);
            self.harvest(&mut session, &urrs, |_| false);
            let fed = session.usage.iter_mut().enumerate().filter(|(index, _)| fed >> index & 1 != 0);
            fed.for_each(|(_, usage)| usage.refund(downlink, len.into()));
            urrs.iter().enumerate().for_each(|(index, urr)| self.sync_quota(&session, index, urr));
        }
        self.sessions.put(session);
    }

    /// Adds the reports of the URRs that have a trigger, and of those that are linked to them.
    pub(super) fn report(
        &self,
        session: &mut Session,
        urrs: &[CreateUrr],
        mut triggers: Vec<Trigger>,
        reports: &mut Vec<UsageReport>,
    ) {
        let follows = |index: usize, triggers: &[Trigger]| {
            let leads = |(other, trigger): (&CreateUrr, &Trigger)| {
                measures(*trigger) && urrs[index].linked_urr_ids.contains(&other.urr_id)
            };
            !measures(triggers[index])
                && urrs[index].reporting_triggers.contains(ReportingTriggers::LIUSA)
                && urrs.iter().zip(triggers).any(leads)
        };
        while let Some(index) = (0..urrs.len()).find(|&index| follows(index, &triggers)) {
            triggers[index] |= Trigger::LIUSA;
        }
        for ((usage, urr), trigger) in session.usage.iter_mut().zip(urrs).zip(triggers).filter(|(_, it)| !it.is_empty())
        {
            usage.report(urr, trigger, self.now, reports);
        }
    }

    /// Tells the program what remains of a URR's quota.
    pub(super) fn sync_quota(&self, session: &Session, index: usize, urr: &CreateUrr) {
        if let Some(cell) = session.cell(Owner::Quota(urr.urr_id.0)) {
            self.datapath.heap.set_quota(cell, session.usage[index].quota(urr));
        }
    }

    pub(super) fn send_report(&mut self, session: &Session, request: &SessionReportRequest) {
        if let Some(to) = self.associations.get(&session.association).map(|it| it.endpoint(session.cp_address)) {
            let purpose = Purpose::session(session.seid, !request.usage_reports.is_empty());
            self.request(to, session.cp_seid, request, Errand { association: session.association, purpose });
        }
    }

    pub(super) fn send_usage(&mut self, session: &Session, reports: Vec<UsageReport>) {
        for part in reports.chunks(REPORTS_PER_MESSAGE) {
            let request = SessionReportRequest {
                report_type: ReportType::USAR,
                usage_reports: part.into(),
                ..Default::default()
            };
            self.send_report(session, &request);
        }
    }

    /// An End Marker has arrived on one of a session's tunnels, and has not been relayed.
    pub(super) fn marker_arrived(&mut self, slot: u32, teid: u32) {
        let Some(mut session) = self.sessions.take(slot) else { return };
        let rules = session.rules();
        let (mut triggers, mut reports) = (vec![Trigger::empty(); rules.urrs.len()], Vec::new());
        rules.marker_watchers(teid).for_each(|index| triggers[index] = Trigger::EMRRE);
        if !triggers.contains(&Trigger::EMRRE) || self.is_backlogged() {
            return self.sessions.put(session);
        }
        self.report(&mut session, &rules.urrs, triggers, &mut reports);
        self.send_usage(&session, reports);
        self.store(session, &rules.urrs);
    }

    pub(super) fn set_inactivity(&self, session: &mut Session, timer: Option<u32>) {
        if let Some(timer) = timer.filter(|&timer| timer != 0 || session.rare.is_some()) {
            let rare = session.rare();
            (rare.inactivity, rare.quiet_since) = (timer, (timer != 0).then_some(self.now));
        }
    }

    /// Whether so many reports await their answers that no new ones should be made.
    pub(super) fn is_backlogged(&self) -> bool {
        self.requests.len() > super::start::MAX_PENDING / 2 || self.parked.len() > super::start::MAX_PENDING
    }

    /// Does whatever is due for the session in this slot.
    pub(super) fn attend(&mut self, slot: u32) {
        let Some(mut session) = self.sessions.take(slot) else { return };
        // Usage keeps adding up in the counters, so waiting loses none of it.
        if self.is_backlogged() {
            self.set_timer(&mut session, Some(self.now + BACKLOG_DELAY));
            return self.sessions.put(session);
        }
        let (urrs, now) = (Rules::decode_urrs(&session.rules), self.now);
        self.harvest(&mut session, &urrs, |_| false);
        let versions: Vec<_> = session.usage.iter().map(Usage::quota_version).collect();
        let (triggers, mut reports) =
            (session.usage.iter_mut().zip(&urrs).map(|(it, urr)| it.advance(urr, now)).collect(), Vec::new());
        self.report(&mut session, &urrs, triggers, &mut reports);
        for (index, urr) in
            urrs.iter().enumerate().filter(|&(index, _)| session.usage[index].quota_version() != versions[index])
        {
            self.sync_quota(&session, index, urr);
        }
        self.send_usage(&session, reports);
        if let Some(rare) = &mut session.rare
            && rare.quiet_since.take_if(|since| *since + seconds(rare.inactivity) <= now).is_some()
        {
            self.send_report(&session, &SessionReportRequest { report_type: ReportType::UPIR, ..Default::default() });
        }
        self.attend_buffering(&mut session);
        self.store(session, &urrs);
    }

    /// Sets a session's alarms and timer, journals it and puts it back.
    pub(super) fn store(&mut self, mut session: Box<Session>, urrs: &[CreateUrr]) {
        self.schedule(&mut session, urrs);
        self.journal_session(&session);
        self.sessions.put(session);
    }

    pub(super) fn schedule(&mut self, session: &mut Session, urrs: &[CreateUrr]) {
        let rare = session.rare.as_deref();
        let awaits_traffic = rare.is_some_and(|rare| rare.inactivity != 0 && rare.quiet_since.is_none());
        let mut is_due = false;
        for tap in session.taps.iter().filter(|_| awaits_traffic || session.usage.iter().any(Usage::is_watched)) {
            // What remains of a limit is split among its counters, so it cannot be passed unnoticed.
            let is_alike = |other: &&Tap| (other.counted == Counted::Discarded) == (tap.counted == Counted::Discarded);
            let shares = |index: usize| {
                session.taps.iter().filter(is_alike).filter(|other| other.urrs >> index & 1 != 0).count() as u64
            };
            let fed = session.usage.iter().zip(urrs).enumerate().filter(|(index, _)| tap.urrs >> index & 1 != 0);
            let distances =
                fed.filter_map(|(index, (usage, urr))| usage.alarm(urr, tap.counted, tap.downlink, shares(index)));
            if let Some(distance) = distances.chain(awaits_traffic.then_some(1)).min() {
                is_due |= self.datapath.heap.set_alarm(tap.cell, tap.bytes, distance);
            }
        }
        let usage = session.usage.iter().zip(urrs).filter_map(|(usage, urr)| usage.next_due(urr));
        let others = rare.into_iter().flat_map(|rare| {
            let fixed =
                [rare.quiet_since.map(|since| since + seconds(rare.inactivity)), rare.extended.map(|(end, _)| end)];
            fixed.into_iter().flatten().chain(rare.notifications.iter().map(|it| it.due))
        });
        let due = usage.chain(others).chain(is_due.then_some(self.now)).min();
        self.set_timer(session, due);
    }

    pub(super) fn set_timer(&mut self, session: &mut Session, due: Option<Millis>) {
        if let Some(old) = std::mem::replace(&mut session.due, due) {
            self.timers.remove(&(old, session.slot));
        }
        self.timers.extend(due.map(|due| (due, session.slot)));
    }

    pub(super) fn report_answered(&mut self, seid: u64, response: &SessionReportResponse) {
        if response.cause != Cause::Accepted {
            warn_limited!(cause = u8::from(response.cause), "the SMF rejected a report of session {seid:#x}");
        }
        let is_plain = response.update_bar.is_none() && response.flags.is_none() && response.cp_f_seid.is_none();
        if is_plain || self.sessions.get(slot_of(seid)).is_none_or(|session| session.seid != seid) {
            return;
        }
        let Some(mut session) = self.sessions.take(slot_of(seid)) else { return };
        if let Some(f_seid) = &response.cp_f_seid {
            (session.cp_seid, session.cp_address) = (f_seid.seid.0, self.cp_address(f_seid, session.cp_address));
        }
        self.follow_buffering_instructions(session, response);
    }
}
