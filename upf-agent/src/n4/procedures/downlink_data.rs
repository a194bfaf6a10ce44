//! Idle UEs (clauses 5.2.3 and 5.2.4). The program buffers, and the agent reports the first packet of each flow.

use std::sync::atomic::Ordering::SeqCst;

use pfcp::{
    ApplyAction, DownlinkDataReport, DownlinkDataServiceInformation, PdrId, Qfi, ReportType, SessionReportRequest,
    SessionReportResponse, SrRspFlags,
};
use upf_tables::records::Event;

use crate::clock::Millis;
use crate::install::{Before, Consequences};
use crate::n4::context::Context;
use crate::session::{Notification, Session};

/// The program has buffered the first packet of a QoS flow.
pub fn arrived(cx: &mut Context<'_>, event: Event) {
    let Some(mut session) = cx.installer.sessions.take(event.slot) else { return };
    let datapath = &cx.installer.datapath;
    let rules = session.rules();
    let qfi = event.qfi & 63;
    let flow = 1 << qfi;

    let notifying = || rules.pdrs_that(ApplyAction::NOCP).chain(rules.pdrs_buffering_for_quota());
    let is_current =
        datapath.signalled(event.slot).load(SeqCst) & flow != 0 && notifying().any(|pdr| pdr.pdr_id.0 == event.pdr);
    // Extended buffering is for a UE that cannot be paged (clause 5.2.4.2).
    let is_needless = session.rare.as_ref().is_some_and(|rare| rare.reported & flow != 0 || rare.extended.is_some());
    if !is_current || is_needless {
        return cx.installer.sessions.put(session);
    }

    let delay = rules.bar.as_ref().and_then(|bar| bar.notification_delay);
    let due = match delay.map_or(0, |delay| delay.duration().as_millis() as Millis) {
        0 => cx.now,
        delay => datapath.jiffies.to_millis(event.at, cx.now) + delay,
    };
    let rare = session.rare();
    rare.reported |= flow;
    rare.notifications.push(Notification { due, pdr: event.pdr, qfi, dscp: (event.tos >> 2) as u8 });
    cx.save(session, &rules.urrs);
}

fn report(notification: Notification) -> SessionReportRequest {
    let information = DownlinkDataServiceInformation {
        paging_policy_indication: Some(notification.dscp),
        qfi: (notification.qfi != 0).then_some(Qfi(notification.qfi)),
    };
    let report = DownlinkDataReport {
        pdr_ids: vec![PdrId(notification.pdr)],
        service_information: vec![information],
        ..Default::default()
    };
    SessionReportRequest { report_type: ReportType::DLDR, downlink_data_report: Some(report), ..Default::default() }
}

/// Sends the notifications that are due, and ends extended buffering when its time is up.
pub fn serve_due(cx: &mut Context<'_>, session: &mut Session) {
    let now = cx.now;
    let recipient = session.recipient();
    let Some(rare) = &mut session.rare else { return };
    for notification in rare.notifications.extract_if(.., |it| it.due <= now) {
        cx.send_report(recipient, report(notification));
    }

    if rare.extended.take_if(|(end, _)| *end <= now).is_some() {
        let rules = session.rules();
        if let Err(refusal) = cx.reinstall(session, &rules) {
            warn_limited!("session {:#x} keeps its extended buffer: {}", session.seid, refusal.reason);
        }
        cx.buffers.apply(&cx.installer.datapath, session, Consequences::START_AFRESH);
    }
}

/// Follows the BAR and the flags in the answer to a report, and saves the session.
pub fn follow_answer(cx: &mut Context<'_>, mut original: Box<Session>, response: &SessionReportResponse) {
    let old = original.rules();
    let mut rules = old.clone();
    let mut session = Session::clone(&original);
    let bar = response.update_bar.as_ref();
    let discard = response.flags.is_some_and(|flags| flags.contains(SrRspFlags::DROBU));
    let consequences = Consequences::plan(&cx.installer.datapath, &mut session, (&old, &old), bar, discard, cx.now);

    let before = Before { session: &original, rules: &old, removed_urrs: &[] };
    let updated = bar.map_or(Ok(()), |bar| rules.update_bar(bar));
    if let Err(refusal) = updated.and_then(|()| cx.install(&mut session, &rules, Some(before))) {
        warn_limited!("cannot follow the answer to a report of session {:#x}: {}", original.seid, refusal.reason);
        return cx.save(original, &old.urrs);
    }

    cx.buffers.apply(&cx.installer.datapath, &mut session, consequences);
    original.replace_with(session);
    cx.save(original, &rules.urrs);
}

/// Puts a session whose buffer has been released back on the tuned path, and saves it.
pub fn released(cx: &mut Context<'_>, mut session: Box<Session>) {
    let rules = session.rules();
    if let Err(refusal) = cx.reinstall(&mut session, &rules) {
        warn_limited!("session {:#x} stays off the tuned path: {}", session.seid, refusal.reason);
    }
    cx.save(session, &rules.urrs);
}
