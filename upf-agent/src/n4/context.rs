//! What a procedure works with, and the steps that several of them take.

use std::net::{IpAddr, SocketAddr};

use pfcp::{
    CpFunctionFeatures, CreateUrr, FSeid, MessageBody, MessageType, ReportType, Seid, SessionReportRequest, UsageReport,
};

use super::associations::Associations;
use super::connect::Connector;
use super::dialect::Habits;
use super::endpoint::Endpoint;
use super::load::{Load, LoadReport};
use super::node::Node;
use super::recent_errors::RecentErrors;
use super::requests::{Purpose, Requests, Subject};
use crate::clock::Millis;
use crate::host::Route;
use crate::install::{Before, Buffers, EndMarkers, FinalReports, Installer};
use crate::session::{Recipient, Refusal, Rules, Session};
use crate::store::Store;

pub struct Context<'a> {
    /// When the loop's turn began.
    pub now: Millis,
    pub endpoint: &'a mut Endpoint,
    pub node: &'a mut Node,
    pub associations: &'a mut Associations,
    pub requests: &'a mut Requests,
    pub connector: &'a mut Connector,
    pub recent_errors: &'a mut RecentErrors,
    pub end_markers: &'a mut EndMarkers,
    pub load: &'a mut Load,
    pub buffers: &'a mut Buffers,
    pub installer: &'a mut Installer,
    pub store: &'a mut Store,
}

impl Context<'_> {
    /// The session with this SEID, if it is the sender's.
    pub fn session_of(&self, seid: Seid, from: SocketAddr) -> Option<&Session> {
        let session = self.installer.sessions.by_seid(seid.0)?;
        let is_owner = session.cp_address == from.ip() || self.associations.get(session.association)?.owns(from.ip());
        is_owner.then_some(session)
    }

    /// Takes that session out of the table, to work on it.
    pub fn take_session(&mut self, seid: Seid, from: SocketAddr) -> Option<Box<Session>> {
        let slot = self.session_of(seid, from)?.slot;
        self.installer.sessions.take(slot)
    }

    pub fn install(
        &mut self,
        session: &mut Session,
        rules: &Rules,
        before: Option<Before<'_>>,
    ) -> Result<Vec<UsageReport>, Refusal> {
        self.installer.install(session, rules, before, self.store, self.now)
    }

    /// Compiles a session's rules again, after a change to something else that they depend on.
    pub fn reinstall(&mut self, session: &mut Session, rules: &Rules) -> Result<(), Refusal> {
        let FinalReports { to, reports } = self.installer.reinstall(session, rules, self.store, self.now)?;
        self.send_usage(to, &reports);
        Ok(())
    }

    /// The same for a session that is in the table.
    pub fn recompile(&mut self, slot: u32) -> Result<(), Refusal> {
        let Some(mut session) = self.installer.sessions.take(slot) else { return Ok(()) };
        let rules = session.rules();
        let result = self.reinstall(&mut session, &rules);
        self.save(session, &rules.urrs);
        result
    }

    /// Sets a session's alarms and timer, journals it and puts it back.
    pub fn save(&mut self, session: Box<Session>, urrs: &[CreateUrr]) {
        self.installer.save(session, urrs, self.store, self.now);
    }

    pub fn habits(&self, association: u32) -> Habits {
        self.associations.habits(Some(association))
    }

    /// Sends a request and keeps at it. Returns whether it was taken.
    pub fn request(&mut self, to: Route, seid: Seid, body: &impl MessageBody, subject: Subject) -> bool {
        let bytes = self.requests.start(to.remote, seid, body, subject, self.store);
        bytes.inspect(|bytes| self.endpoint.queue(bytes, to)).is_some()
    }

    /// Sends a node-level request to an association. Returns whether it was taken.
    pub fn send_to_node(&mut self, association: u32, body: &impl MessageBody, purpose: Purpose) -> bool {
        let to = self.associations.get(association).map(|it| it.route(it.address().ip()));
        to.is_some_and(|to| self.request(to, Seid(0), body, Subject { association, purpose }))
    }

    pub fn send_report(&mut self, to: Recipient, mut request: SessionReportRequest) {
        let Some(association) = self.associations.get(to.association) else { return };
        if !association.habits().write_report(&mut request) {
            return;
        }

        let (route, _) = association.report_routes(to.cp_address);
        let purpose = match request.usage_reports.is_empty() {
            true => Purpose::event_report(to.seid),
            false => Purpose::usage_report(to.seid),
        };
        self.request(route, Seid(to.cp_seid), &request, Subject { association: to.association, purpose });
    }

    pub fn send_usage(&mut self, to: Recipient, reports: &[UsageReport]) {
        for part in reports.chunks(self.habits(to.association).reports_in_request()) {
            let usage_reports = part.into();
            let request = SessionReportRequest { report_type: ReportType::USAR, usage_reports, ..Default::default() };
            self.send_report(to, request);
        }
    }

    /// Sends the reports that a response with room for `room` cannot hold, and returns how many those were.
    pub fn send_excess_usage(&mut self, to: Recipient, reports: &mut Vec<UsageReport>, room: usize) -> usize {
        let excess = reports.split_off(reports.len().min(room));
        self.send_usage(to, &excess);
        excess.len()
    }

    /// What a response to this association says of the load.
    pub fn load_report(&mut self, association: Option<u32>) -> LoadReport {
        let association = association.and_then(|id| self.associations.get(id));
        let wants_load = association.is_some_and(|it| it.supports(CpFunctionFeatures::LOAD));
        let wants_overload = association.is_some_and(|it| it.supports(CpFunctionFeatures::OVRL));
        if !wants_load && !wants_overload {
            return LoadReport::default();
        }

        let metric = if self.node.is_draining() { 100 } else { self.installer.percent_full() };
        let LoadReport { load, overload } = self.load.report(metric, self.node.recovery(), self.now);
        LoadReport { load: load.filter(|_| wants_load), overload: overload.filter(|_| wants_overload) }
    }
}

/// The address of an F-SEID that the N4 socket can reach, or else the fallback.
pub fn cp_address(f_seid: &FSeid, fallback: IpAddr) -> IpAddr {
    let same_family = if fallback.is_ipv4() { f_seid.ipv4.map(IpAddr::from) } else { f_seid.ipv6.map(IpAddr::from) };
    same_family.filter(|address| !address.is_unspecified()).unwrap_or(fallback)
}

pub fn log_refusal(kind: MessageType, from: SocketAddr, refusal: &Refusal) {
    warn_limited!(cause = u8::from(refusal.cause), "rejecting a {kind:?} from {from}: {}", refusal.reason);
}
