//! Session modification (clause 6.3.3). It works on a copy of the session, so a refusal changes nothing.

use std::net::SocketAddr;

use pfcp::{
    AdditionalUsageReports, ApplyAction, Body, Cause, CreateUrr, CreatedPdr, MessageType, Seid,
    SessionModificationRequest, SessionModificationResponse, SmReqFlags, UpdateFar, UpdatedPdr, UsageReport,
    UsageReportTrigger as Trigger,
};
use tracing::debug;

use crate::config::catalog::Catalog;
use crate::install::{Before, Consequences, counters};
use crate::n4::context::{Context, cp_address, log_refusal};
use crate::session::{Refusal, Rules, Session, Tunnel, refuse_unsupported, resolve_policies};
use crate::store::record::Entry;

/// A modification that has been installed.
struct Modified {
    session: Session,
    rules: Rules,
    response: SessionModificationResponse,
}

pub fn modify(cx: &mut Context<'_>, seid: Seid, request: SessionModificationRequest, from: SocketAddr) -> (Seid, Body) {
    let Some(session) = cx.take_session(seid, from) else {
        return (Seid(0), rejection(Refusal::no_session(seid), from).into());
    };
    let association = session.association;
    let (cp_seid, mut response) = change(cx, session, request, from);

    let report = cx.load_report(Some(association));
    response.load_control = report.load;
    response.overload_control = report.overload;
    cx.habits(association).write_modification(&mut response);
    (cp_seid, response.into())
}

/// Applies a request to a session that has been taken out of the table, and puts it back.
pub fn change(
    cx: &mut Context<'_>,
    mut session: Box<Session>,
    request: SessionModificationRequest,
    from: SocketAddr,
) -> (Seid, SessionModificationResponse) {
    match apply(cx, &session, request, from) {
        Ok(modified) => {
            let cp_seid = Seid(modified.session.cp_seid);
            session.replace_with(modified.session);
            cx.save(session, &modified.rules.urrs);
            (cp_seid, modified.response)
        }
        Err(refusal) => {
            let cp_seid = Seid(session.cp_seid);
            cx.installer.sessions.put(session);
            (cp_seid, rejection(refusal, from))
        }
    }
}

fn rejection(refusal: Refusal, from: SocketAddr) -> SessionModificationResponse {
    log_refusal(MessageType::SessionModificationRequest, from, &refusal);
    let Refusal { cause, offending_ie, failed_rule, .. } = refusal;
    SessionModificationResponse { cause, offending_ie, failed_rule_id: failed_rule, ..Default::default() }
}

fn apply(
    cx: &mut Context<'_>,
    original: &Session,
    mut request: SessionModificationRequest,
    from: SocketAddr,
) -> Result<Modified, Refusal> {
    cx.store.require_room()?;
    let old = original.rules();
    let habits = cx.habits(original.association);
    habits.read_modification(&mut request, &old);
    resolve_policies(&mut request.create_fars, &mut request.update_fars, &cx.installer.catalog);

    let new_pdrs: Vec<_> = request.create_pdrs.iter().map(|pdr| pdr.pdr_id).collect();
    let mut rules = old.modified(&mut request)?;
    refuse_unsupported(&request, None)?;
    rules.check(&old, &cx.installer.catalog)?;

    let mut session = original.clone();
    if let Some(f_seid) = &request.cp_f_seid {
        session.cp_seid = f_seid.seid.0;
        session.cp_address = cp_address(f_seid, from.ip());
    }
    session.profile.slice = request.snssai.map(|slice| (slice.sst, slice.sd)).or(session.profile.slice);
    session.set_inactivity(request.inactivity_timer, cx.now);
    let chosen = choose(cx, &mut session, &mut rules)?;

    let bar = request.update_bar.as_ref();
    let discards = request.update_fars.iter().any(|far| asks(&request, far, SmReqFlags::DROBU))
        || request.flags.is_some_and(|flags| flags.contains(SmReqFlags::DROBU));
    let buffering = Consequences::plan(&cx.installer.datapath, &mut session, (&old, &rules), bar, discards, cx.now);
    let removed_urrs: Vec<_> = request.remove_urrs.iter().map(|urr| urr.urr_id).collect();
    let before = Before { session: original, rules: &old, removed_urrs: &removed_urrs };
    let mut reports = cx.install(&mut session, &rules, Some(before))?;

    // Nothing fails from here on.
    cx.buffers.apply(&cx.installer.datapath, &mut session, buffering);
    for tunnel in ended_tunnels(&request, &old, &rules, &cx.installer.catalog) {
        cx.store.append(&Entry::EndMarker { tunnel: (&tunnel).into(), is_owed: true });
        cx.end_markers.owe(tunnel);
    }
    query_and_update(cx, &mut session, &rules, &request, &mut reports);
    debug!("modified session {:#x}", session.seid);

    let excess = cx.send_excess_usage(session.recipient(), &mut reports, habits.reports_in_modification());
    let (created_pdrs, updated): (Vec<_>, Vec<_>) = chosen.into_iter().partition(|it| new_pdrs.contains(&it.pdr_id));
    let additional = AdditionalUsageReports { more: false, count: excess as u16 };
    let response = SessionModificationResponse {
        cause: Cause::Accepted,
        created_pdrs,
        updated_pdrs: updated.into_iter().map(updated_pdr).collect(),
        usage_reports: reports,
        additional_usage_reports: (excess != 0).then_some(additional),
        ..Default::default()
    };
    Ok(Modified { session, rules, response })
}

/// Fills in the addresses and F-TEIDs that the SMF leaves to the UPF, and returns them by PDR.
fn choose(cx: &mut Context<'_>, session: &mut Session, rules: &mut Rules) -> Result<Vec<CreatedPdr>, Refusal> {
    let mut chosen = Vec::new();
    let mut allocated = session.allocated().to_vec();
    let mut assigner = cx.installer.assigner(&session.profile, &mut chosen);
    assigner.addresses(rules, &mut allocated)?;
    assigner.tunnels(rules, session.slot, &mut session.chosen)?;

    if !allocated.is_empty() {
        session.rare().allocated = allocated;
    }
    Ok(chosen)
}

/// Whether a flag is set for this FAR, or for the whole request.
fn asks(request: &SessionModificationRequest, far: &UpdateFar, flag: SmReqFlags) -> bool {
    let own = far.forwarding_parameters.as_ref().and_then(|parameters| parameters.flags);
    request.flags.into_iter().chain(own).any(|flags| flags.contains(flag))
}

/// The tunnels that the session has just left for good, and that the request wants an End Marker on.
fn ended_tunnels(request: &SessionModificationRequest, old: &Rules, new: &Rules, catalog: &Catalog) -> Vec<Tunnel> {
    let tunnel = |rules: &Rules, id| Rules::far_tunnel(rules.far(id)?, catalog);
    let marked = request.update_fars.iter().filter(|far| asks(request, far, SmReqFlags::SNDEM));
    let left = marked.filter_map(|far| tunnel(old, far.far_id).filter(|&it| tunnel(new, far.far_id) != Some(it)));

    let mut ended: Vec<_> =
        left.filter(|tunnel| !new.tunnels_that(ApplyAction::FORW, catalog).contains(tunnel)).collect();
    ended.sort_unstable();
    ended.dedup();
    ended
}

/// Answers the request's queries, and then starts what it provisions.
fn query_and_update(
    cx: &Context<'_>,
    session: &mut Session,
    rules: &Rules,
    request: &SessionModificationRequest,
    reports: &mut Vec<UsageReport>,
) {
    let queries_all = request.flags.is_some_and(|flags| flags.contains(SmReqFlags::QAURR));
    let is_queried = |urr: &CreateUrr| queries_all || request.query_urrs.iter().any(|it| it.urr_id == urr.urr_id);
    let triggers = rules.urrs.iter().map(|urr| if is_queried(urr) { Trigger::IMMER } else { Trigger::empty() });
    let first = reports.len();
    session.report(&rules.urrs, triggers.collect(), cx.now, reports);
    reports[first..].iter_mut().for_each(|report| report.query_urr_reference = request.query_urr_reference);

    for change in &request.update_urrs {
        if let Some(index) = rules.urr_index(change.urr_id) {
            session.usage[index].provision(&rules.urrs[index], Some(change), cx.now);
            counters::sync_quota(&cx.installer.datapath, session, index, &rules.urrs[index]);
        }
    }
}

fn updated_pdr(CreatedPdr { pdr_id, f_teid, ue_ip_addresses, .. }: CreatedPdr) -> UpdatedPdr {
    UpdatedPdr { pdr_id, f_teid, ue_ip_addresses, ..Default::default() }
}
