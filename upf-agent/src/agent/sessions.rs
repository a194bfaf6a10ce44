//! Session establishment, modification and deletion (TS 29.244, 6.3). Each applies wholly or not at all.

use std::net::{IpAddr, SocketAddr};

use pfcp::{
    AdditionalUsageReports, Cause, CreatedPdr, FSeid, FailedRuleId, MessageType, Seid, SessionDeletionResponse,
    SessionEstablishmentRequest, SessionEstablishmentResponse, SessionModificationRequest, SessionModificationResponse,
    SmReqFlags, UpdatedPdr, UsageReport, UsageReportTrigger, ie_type,
};
use tracing::debug;
use upf_tables::key::SLOT_BITS;

use super::Agent;
use super::n4::{Answer, log_refusal};
use super::reports::REPORTS_PER_MESSAGE;
use crate::datapath::{Key, Retired};
use crate::journal::Entry;
use crate::session::{Assigner, Profile, Refusal, Rules, Session, refuse_unsupported};

/// A SEID is 40 random bits and the slot, masked by a hash of those bits.
fn mask(seid: u64) -> u64 {
    (seid & !SLOT_BITS).wrapping_mul(0x9e37_79b9_7f4a_7c15) >> 40
}

pub fn slot_of(seid: u64) -> u32 {
    ((seid ^ mask(seid)) & SLOT_BITS) as u32
}

fn new_seid(slot: u32) -> u64 {
    let random = rand::random::<u64>().max(SLOT_BITS + 1) & !SLOT_BITS;
    random | mask(random) ^ u64::from(slot)
}

impl Agent {
    /// The session with this SEID, if it is the sender's.
    pub(super) fn session_for(&self, seid: Seid, from: SocketAddr) -> Option<&Session> {
        let session = self.sessions.get(slot_of(seid.0)).filter(|session| session.seid == seid.0)?;
        let is_owner = session.cp_address == from.ip() || self.associations.get(&session.association)?.owns(from.ip());
        is_owner.then_some(session)
    }

    /// The address of an F-SEID that the N4 socket can reach, or else the one that the request came from.
    pub(super) fn cp_address(&self, f_seid: &FSeid, fallback: IpAddr) -> IpAddr {
        let same_family =
            if fallback.is_ipv4() { f_seid.ipv4.map(IpAddr::from) } else { f_seid.ipv6.map(IpAddr::from) };
        same_family.filter(|address| !address.is_unspecified()).unwrap_or(fallback)
    }

    pub(super) fn establish(&mut self, request: SessionEstablishmentRequest, from: SocketAddr) -> Answer {
        let (cp_seid, node_id) = (request.cp_f_seid.seid, self.node_id.clone());
        let association = self.association_of(&request.node_id, from).map(|association| association.id);
        let sender = association.as_ref().ok().copied();
        let mut response = SessionEstablishmentResponse { node_id, cause: Cause::Accepted, ..Default::default() };
        match association.and_then(|association| self.try_establish(association, request, from)) {
            Ok((seid, created)) => {
                debug!("established session {seid:#x} for {from}");
                let address = self.config.pfcp.advertise.unwrap_or(self.n4.local.ip());
                (response.up_f_seid, response.created_pdrs) = (Some(FSeid::new(Seid(seid), address)), created);
            }
            Err(refusal) => {
                log_refusal(MessageType::SessionEstablishmentRequest, from, &refusal);
                (response.cause, response.offending_ie, response.failed_rule_id) =
                    (refusal.cause, refusal.offending_ie, refusal.failed_rule);
            }
        }
        (response.load_control, response.overload_control) = self.load_for(sender);
        (cp_seid, response.into())
    }

    fn try_establish(
        &mut self,
        association: u32,
        mut request: SessionEstablishmentRequest,
        from: SocketAddr,
    ) -> Result<(u64, Vec<CreatedPdr>), Refusal> {
        self.refuse_while_draining()?;
        if self.sessions.count >= self.max_sessions {
            return Err(Refusal::no_resources(format!(
                "all {} sessions are in use: raise max_sessions",
                self.max_sessions
            )));
        }
        self.require_journal()?;
        let mut rules = Rules::default();
        rules.create(Rules {
            pdrs: std::mem::take(&mut request.create_pdrs),
            fars: std::mem::take(&mut request.create_fars),
            qers: std::mem::take(&mut request.create_qers),
            urrs: std::mem::take(&mut request.create_urrs),
            bar: request.create_bar.take(),
        })?;
        refuse_unsupported(&request, None)?;
        self.check_rules(&rules, &Rules::default())?;
        let profile = Profile {
            dnn: request.dnn.map(|dnn| dnn.0.chars().take(255).collect()),
            slice: request.snssai.map(|slice| (slice.sst, slice.sd)),
            pdn_type: request.pdn_type.map(u8::from),
        };
        let mut allocated = Vec::new();
        let mut assigner = self.assigner(&profile, Vec::new());
        assigner.addresses(&mut rules, &mut allocated)?;
        let created = assigner.created;

        let slot = self.take_slot(&rules, &profile)?;
        let mut session = Box::new(Session {
            seid: new_seid(slot),
            slot,
            revision: 0,
            association,
            cp_seid: request.cp_f_seid.seid.0,
            cp_address: self.cp_address(&request.cp_f_seid, from.ip()),
            profile,
            rules: Box::default(),
            taps: Vec::new(),
            cells: Vec::new(),
            usage: Vec::new(),
            chosen: Vec::new(),
            epoch: 0,
            held: [false; 2],
            rare: None,
            traits: Default::default(),
            due: None,
        });
        if !allocated.is_empty() {
            session.rare().allocated = allocated;
        }
        self.set_inactivity(&mut session, request.inactivity_timer);
        let mut assigner = self.assigner(&session.profile, created);
        let assigned = assigner.tunnels(&mut rules, slot, &mut session.chosen).map(|()| assigner.created);
        let installed = assigned.and_then(|created| self.install(&mut session, &rules, None).map(|_| created));
        let created = installed.inspect_err(|_| self.datapath.slots.give(slot))?;
        self.sessions.count += 1;
        self.associations.entry(association).and_modify(|it| it.sessions += 1);
        let seid = session.seid;
        self.store(session, &rules.urrs);
        Ok((seid, created))
    }

    fn assigner<'a>(&'a mut self, profile: &'a Profile, created: Vec<CreatedPdr>) -> Assigner<'a> {
        Assigner {
            catalog: &mut self.catalog,
            index: &self.datapath.index,
            geometry: &self.datapath.geometry,
            profile,
            created,
        }
    }

    /// Also refuses an application that is unknown, unless the session named it before.
    fn check_rules(&self, rules: &Rules, old: &Rules) -> Result<(), Refusal> {
        for pdr in &rules.pdrs {
            if let Some(id) = pdr.pdi.application_id.as_ref().filter(|id| self.catalog.application(id).is_none())
                && old.pdrs.iter().all(|known| known.pdi.application_id.as_ref() != Some(id))
            {
                let refusal = Refusal::rule(FailedRuleId::Pdr(pdr.pdr_id), format!("application {id:?} has no PFDs"));
                return Err(refusal.with_cause(Cause::UnknownApplicationId).blaming(ie_type::APPLICATION_ID));
            }
        }
        rules.check()
    }

    /// The slot that the UE's address or the SMF's TEID leads to, if it is free, and otherwise any.
    fn take_slot(&mut self, rules: &Rules, profile: &Profile) -> Result<u32, Refusal> {
        let address = rules.pdrs.iter().flat_map(|pdr| &pdr.pdi.ue_ip_addresses).find_map(|ue| ue.ipv4);
        let address = address.map(|it| Key::ue(rules.data_network(None, profile, &self.catalog), it.into()));
        let key = address.or_else(|| rules.pdrs.iter().find_map(Rules::teid).map(Key::teid));
        let geometry = self.datapath.geometry;
        let wanted =
            key.and_then(|key| key.home(&geometry)).unwrap_or_else(|| rand::random::<u32>() & geometry.slot_mask);
        if self.datapath.slots.is_full() {
            // The table has room, so slots are only waiting for their grace period.
            self.write_journal();
            self.datapath.await_grace();
            self.reclaim(usize::MAX);
        }
        let slot =
            self.datapath.slots.take(wanted, rand::random).ok_or_else(|| Refusal::no_resources("no slot is free"))?;
        self.datapath.clear_slot(slot, rand::random());
        Ok(slot)
    }

    pub(super) fn modify(&mut self, seid: Seid, request: SessionModificationRequest, from: SocketAddr) -> Answer {
        let found = self.session_for(seid, from).map(|session| (session.slot, session.association, session.cp_seid));
        let result = match found.and_then(|(slot, ..)| self.sessions.take(slot)) {
            Some(mut session) => match self.try_modify(&session, request, from) {
                Ok((modified, rules, response)) => {
                    let cp_seid = modified.cp_seid;
                    session.replace_with(modified);
                    self.store(session, &rules.urrs);
                    Ok((cp_seid, response))
                }
                Err(refusal) => {
                    self.sessions.put(session);
                    Err(refusal)
                }
            },
            None => Err(no_session(seid)),
        };
        let (cp_seid, mut response) = result.unwrap_or_else(|refusal| {
            log_refusal(MessageType::SessionModificationRequest, from, &refusal);
            let Refusal { cause, offending_ie, failed_rule, .. } = refusal;
            let response =
                SessionModificationResponse { cause, offending_ie, failed_rule_id: failed_rule, ..Default::default() };
            (found.map_or(0, |(.., cp_seid)| cp_seid), response)
        });
        (response.load_control, response.overload_control) =
            self.load_for(found.map(|(_, association, _)| association));
        (Seid(cp_seid), response.into())
    }

    fn try_modify(
        &mut self,
        original: &Session,
        mut request: SessionModificationRequest,
        from: SocketAddr,
    ) -> Result<(Session, Rules, SessionModificationResponse), Refusal> {
        self.require_journal()?;
        let (old, mut session) = (original.rules(), original.clone());
        let created_ids: Vec<_> = request.create_pdrs.iter().map(|pdr| pdr.pdr_id).collect();
        let mut rules = old.modified(&mut request)?;
        refuse_unsupported(&request, None)?;
        self.check_rules(&rules, &old)?;
        if let Some(f_seid) = &request.cp_f_seid {
            (session.cp_seid, session.cp_address) = (f_seid.seid.0, self.cp_address(f_seid, from.ip()));
        }
        session.profile.slice = request.snssai.map(|slice| (slice.sst, slice.sd)).or(session.profile.slice);
        let mut allocated = session.allocated().to_vec();
        let mut assigner = self.assigner(&session.profile, Vec::new());
        assigner.addresses(&mut rules, &mut allocated)?;
        assigner.tunnels(&mut rules, session.slot, &mut session.chosen)?;
        let (created_pdrs, updated): (Vec<_>, Vec<_>) =
            assigner.created.into_iter().partition(|it| created_ids.contains(&it.pdr_id));
        if !allocated.is_empty() {
            session.rare().allocated = allocated;
        }
        self.set_inactivity(&mut session, request.inactivity_timer);
        let nested = request.update_fars.iter().filter_map(|far| far.forwarding_parameters.as_ref()?.flags);
        let flags = request.flags.unwrap_or_default() | nested.collect::<SmReqFlags>() & SmReqFlags::DROBU;
        let buffering = self.plan_buffering(
            &mut session,
            &old,
            &rules,
            request.update_bar.as_ref(),
            flags.contains(SmReqFlags::DROBU),
        );

        let removed: Vec<_> = request.remove_urrs.iter().map(|urr| urr.urr_id).collect();
        let before = super::install::Before { session: original, rules: &old, removed_urrs: &removed };
        let mut reports = self.install(&mut session, &rules, Some(before))?;
        self.apply_buffering(&mut session, buffering);
        self.end_tunnels(&request, &old, &rules);
        self.query_and_update(&mut session, &rules, &request, &mut reports);
        debug!("modified session {:#x}", session.seid);

        let later = reports.split_off(reports.len().min(REPORTS_PER_MESSAGE));
        let response = SessionModificationResponse {
            cause: Cause::Accepted,
            created_pdrs,
            updated_pdrs: updated.into_iter().map(updated_pdr).collect(),
            usage_reports: reports,
            additional_usage_reports: (!later.is_empty())
                .then_some(AdditionalUsageReports { more: false, count: later.len() as u16 }),
            ..Default::default()
        };
        self.send_usage(&session, later);
        Ok((session, rules, response))
    }

    /// Answers the request's queries, and then starts what it provisions.
    fn query_and_update(
        &mut self,
        session: &mut Session,
        rules: &Rules,
        request: &SessionModificationRequest,
        reports: &mut Vec<UsageReport>,
    ) {
        let queries_all = request.flags.is_some_and(|flags| flags.contains(SmReqFlags::QAURR));
        let queried =
            |urr: &pfcp::CreateUrr| queries_all || request.query_urrs.iter().any(|it| it.urr_id == urr.urr_id);
        let triggers = rules
            .urrs
            .iter()
            .map(|urr| if queried(urr) { UsageReportTrigger::IMMER } else { UsageReportTrigger::empty() });
        let first = reports.len();
        self.report(session, &rules.urrs, triggers.collect(), reports);
        reports[first..].iter_mut().for_each(|report| report.query_urr_reference = request.query_urr_reference);
        for change in &request.update_urrs {
            if let Some(index) = rules.urr_index(change.urr_id) {
                session.usage[index].provision(&rules.urrs[index], Some(change), self.now);
                self.sync_quota(session, index, &rules.urrs[index]);
            }
        }
    }

    /// Sends an End Marker, when asked to, on each tunnel that the session has just left for good.
    fn end_tunnels(&mut self, request: &SessionModificationRequest, old: &Rules, new: &Rules) {
        let asks = |flags: Option<SmReqFlags>| flags.is_some_and(|flags| flags.contains(SmReqFlags::SNDEM));
        let marked = request
            .update_fars
            .iter()
            .filter(|far| asks(request.flags) || asks(far.forwarding_parameters.as_ref().and_then(|it| it.flags)));
        let tunnel = |rules: &Rules, id| Rules::far_tunnel(rules.far(id)?, &self.catalog);
        let left = marked.filter_map(|far| tunnel(old, far.far_id).filter(|&it| tunnel(new, far.far_id) != Some(it)));
        let mut left: Vec<_> = left.filter(|tunnel| !new.tunnels(&self.catalog).contains(tunnel)).collect();
        left.sort_unstable();
        left.dedup();
        for tunnel in left {
            self.journal.append(&Entry::EndMarker(tunnel, true));
            self.datapath.retire(Retired::EndMarker(tunnel));
        }
    }

    pub(super) fn delete(&mut self, seid: Seid, from: SocketAddr) -> Answer {
        let Some(mut session) =
            self.session_for(seid, from).map(|it| it.slot).and_then(|slot| self.sessions.take(slot))
        else {
            let refusal = no_session(seid);
            log_refusal(MessageType::SessionDeletionRequest, from, &refusal);
            return (Seid(0), SessionDeletionResponse { cause: refusal.cause, ..Default::default() }.into());
        };
        let (rules, mut response) =
            (session.rules(), SessionDeletionResponse { cause: Cause::Accepted, ..Default::default() });
        self.uninstall(&mut session, &rules);
        self.report(
            &mut session,
            &rules.urrs,
            vec![UsageReportTrigger::TERMR; rules.urrs.len()],
            &mut response.usage_reports,
        );
        self.journal.append(&Entry::SessionGone(session.slot));
        debug!("deleted session {:#x}", session.seid);
        (response.load_control, response.overload_control) = self.load_for(Some(session.association));
        (Seid(session.cp_seid), response.into())
    }
}

fn no_session(seid: Seid) -> Refusal {
    Refusal::new(Cause::SessionContextNotFound, format!("this SMF has no session {:#x}", seid.0))
}

fn updated_pdr(CreatedPdr { pdr_id, f_teid, ue_ip_addresses, .. }: CreatedPdr) -> UpdatedPdr {
    UpdatedPdr { pdr_id, f_teid, ue_ip_addresses, ..Default::default() }
}
