//! What a UPF reports about a session (TS 29.244 7.5.8): downlink data, usage, inactivity, and a gNB's Error Indication.

use super::session::{Downlink, Session};
use super::{Event, Smf};
use crate::services::{ContextId, N2, Transfer};
use crate::{Output, view};
use ngap::transfer::{Reason, Transfer as _};
use pfcp::{Cause, FTeid, ReportType, Seid, SessionReportRequest, UsageReport};

/// The most reports that wait while their session is busy.
const MAX_BACKLOG: usize = 64;

impl Smf {
    /// Queues a report, and gives the SEID and cause of its answer.
    pub(super) fn accept_report(&self, upf: usize, seid: Seid, report: SessionReportRequest) -> (Seid, Cause) {
        let context = ContextId(seid.0);
        match self.sessions.borrow().get(&context).filter(|entry| entry.upf == upf) {
            None => (Seid(0), Cause::SessionContextNotFound),
            Some(entry) if entry.session.backlog() >= MAX_BACKLOG => (entry.seid, Cause::EntityInCongestion),
            Some(entry) => {
                self.post(context, Event::Report(Box::new(report)));
                (entry.seid, Cause::Accepted)
            }
        }
    }

    pub(super) async fn reported(&self, session: &mut Session, report: &SessionReportRequest) -> Transfer {
        self.record_usage(session, &report.usage_reports, false);
        if report.report_type.contains(ReportType::UPIR) && session.plan.inactivity.is_some() && !session.releasing {
            tracing::info!("{session} has carried nothing for its slice's `inactivity_seconds`");
            self.runtime.metrics.completed("inactivity_release");
            return self.command_release(session, nas::sm::Cause::REGULAR_DEACTIVATION, 0).await;
        }
        let mut unknown = report.error_indication_report.iter().flat_map(|report| &report.remote_f_teids);
        if let Downlink::Forward(tunnel) = session.plan.downlink
            && unknown.any(|f_teid| *f_teid == FTeid::new(pfcp::Teid(tunnel.teid.0), tunnel.address))
            && !session.releasing
        {
            // TS 23.527 5.3.2: the gNB has lost the tunnel, so it is set up afresh when there is data.
            tracing::warn!("{session}: the gNB no longer knows its tunnel");
            self.transfer(
                session,
                Transfer { n1: None, n2: Reason(ngap::Cause::NO_TRANSPORT).encode().ok().map(N2::Release) },
            );
            return self.deactivate(session).await;
        }
        if report.report_type.contains(ReportType::DLDR) { self.wake(session) } else { Transfer::default() }
    }

    pub(super) fn record_usage(&self, session: &mut Session, reports: &[UsageReport], last: bool) {
        for report in reports {
            let measured = report.volume.unwrap_or_default();
            let volume = view::Volume {
                uplink_bytes: measured.uplink.unwrap_or(0),
                downlink_bytes: measured.downlink.unwrap_or(0),
                uplink_packets: measured.uplink_packets.unwrap_or(0),
                downlink_packets: measured.downlink_packets.unwrap_or(0),
            };
            if volume == view::Volume::default() && !last {
                continue;
            }
            let total = &mut session.usage;
            total.uplink_bytes = total.uplink_bytes.saturating_add(volume.uplink_bytes);
            total.downlink_bytes = total.downlink_bytes.saturating_add(volume.downlink_bytes);
            total.uplink_packets = total.uplink_packets.saturating_add(volume.uplink_packets);
            total.downlink_packets = total.downlink_packets.saturating_add(volume.downlink_packets);
            for (direction, bytes) in [("uplink", volume.uplink_bytes), ("downlink", volume.downlink_bytes)] {
                self.runtime.metrics.usage.with_label_values(&[session.dnn.as_str(), direction]).inc_by(bytes);
            }
            let (start, end) =
                (report.start_time.map(|time| time.to_unix()), report.end_time.map(|time| time.to_unix()));
            let record = view::UsageRecord {
                version: 1,
                imsi: session.imsi,
                session: session.identity(),
                start,
                end,
                last,
                volume,
            };
            self.runtime.emit(Output::Usage(Box::new(record)));
        }
    }
}
