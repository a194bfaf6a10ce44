//! Session deletion (clause 6.3.4).

use std::net::SocketAddr;

use pfcp::{Body, Cause, MessageType, Seid, SessionDeletionResponse, UsageReportTrigger};
use tracing::debug;

use crate::n4::context::{Context, log_refusal};
use crate::session::Refusal;
use crate::store::record::Entry;

pub fn delete(cx: &mut Context<'_>, seid: Seid, from: SocketAddr) -> (Seid, Body) {
    let Some(mut session) = cx.take_session(seid, from) else {
        let refusal = Refusal::no_session(seid);
        log_refusal(MessageType::SessionDeletionRequest, from, &refusal);
        return (Seid(0), SessionDeletionResponse { cause: refusal.cause, ..Default::default() }.into());
    };

    let rules = session.rules();
    cx.installer.uninstall(&mut session, &rules, cx.now);
    let mut usage_reports = Vec::new();
    session.report(&rules.urrs, vec![UsageReportTrigger::TERMR; rules.urrs.len()], cx.now, &mut usage_reports);
    cx.store.append(&Entry::SessionGone(session.slot));

    let habits = cx.habits(session.association);
    cx.send_excess_usage(session.recipient(), &mut usage_reports, habits.reports_in_deletion());
    habits.write_usage(&mut usage_reports);
    debug!("deleted session {:#x}", session.seid);

    let report = cx.load_report(Some(session.association));
    let response = SessionDeletionResponse {
        cause: Cause::Accepted,
        usage_reports,
        load_control: report.load,
        overload_control: report.overload,
        ..Default::default()
    };
    (Seid(session.cp_seid), response.into())
}
