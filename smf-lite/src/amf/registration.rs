//! Registration (TS 23.502 4.2.2.2.2, TS 24.501 5.5.1): initial, mobility, periodic and emergency.

use super::authentication::Attempt;
use super::ue::{Procedure, Ue};
use super::{Amf, Event};
use crate::services::{Claim, Refusal, Selection};
use ids5g::{Guti, Imsi, Snssai};
use nas::mm::{self, Cause};
use nas::{AreaList, Identity, IdentityKind, RegistrationKind, ServiceArea, Timer3, security};
use std::collections::hash_map::Entry;
use std::fmt::Display;
use std::time::Duration;

pub(super) struct Registration {
    pub(super) request: mm::RegistrationRequest,
    /// The request was protected with keys that are not known here.
    pub(super) unreadable: bool,
    /// The UE set up its connection for this alone.
    from_idle: bool,
    pub(super) step: Step,
}

/// What a registration waits for.
pub(super) enum Step {
    Suci,
    Response(Attempt),
    SecurityMode(Imsi, security::Context),
    Imeisv,
    Complete,
}

impl Registration {
    fn is_update(&self) -> bool {
        matches!(self.request.kind.kind, RegistrationKind::Mobility | RegistrationKind::Periodic)
    }
}

pub(super) fn listed<T>(items: Vec<T>) -> Option<Vec<T>> {
    Some(items).filter(|items| !items.is_empty())
}

fn words(slices: &[Snssai]) -> String {
    slices.iter().map(Snssai::to_string).collect::<Vec<_>>().join(", ")
}

impl Amf {
    /// A request that no known keys protect.
    pub(super) async fn register_unknown(&self, ue: &mut Ue, request: mm::RegistrationRequest, unreadable: bool) {
        // TS 24.501 5.5.1.2.8: a repeated request does not restart the procedure.
        if ue.registration().is_some_and(|registration| registration.request == request) {
            return;
        }
        let (identity, registration) =
            (request.identity.clone(), Registration { request, unreadable, from_idle: true, step: Step::Suci });
        let is_update = registration.is_update();
        ue.end_procedure();
        ue.procedure = Procedure::Registration(Box::new(registration));
        match identity {
            Identity::Guti(_) if is_update => {
                let why = "its 5G-GUTI or its keys are not known here, as after a restart; it will register afresh";
                self.reject_registration(ue, Cause::IDENTITY_UNKNOWN, "unknown_ue", why).await;
            }
            Identity::Guti(_) | Identity::None => self.ask(ue, mm::IdentityRequest::new(IdentityKind::SUCI)),
            identity => self.identified(ue, identity).await,
        }
    }

    /// A request under the UE's current keys.
    pub(super) async fn register_known(&self, ue: &mut Ue, request: mm::RegistrationRequest, from_idle: bool) {
        let Some(imsi) = ue.imsi.filter(|_| ue.registered && ue.notice.is_none()) else {
            let cause = ue.notice.map_or(Cause::IMPLICITLY_DEREGISTERED, |notice| notice.cause());
            return self.reject_registration(ue, cause, "deregistered", "the network has deregistered it").await;
        };
        let same_algorithms = request.algorithms.as_ref().is_none_or(|algorithms| *algorithms == ue.capabilities);
        if matches!(ue.end_procedure(), Procedure::ConfigurationUpdate) {
            ue.outdated = true;
        }
        ue.procedure =
            Procedure::Registration(Box::new(Registration { request, unreadable: false, from_idle, step: Step::Suci }));
        if same_algorithms && ue.security.as_ref().is_some_and(|security| !security.is_worn()) {
            self.admit(ue).await;
        } else {
            self.authenticate(ue, Claim::Imsi(imsi)).await;
        }
    }

    pub(super) async fn identified(&self, ue: &mut Ue, identity: Identity) {
        let plmn = self.config.plmn;
        match (ue.registration().map(|registration| &registration.step), identity) {
            (Some(Step::Suci), Identity::Suci(suci)) => match suci.home().filter(|home| *home != plmn) {
                Some(home) => {
                    let why = format!("PLMN mismatch: its SIM belongs to {home} and `plmn` is {plmn}");
                    self.reject_registration(ue, Cause::PLMN_NOT_ALLOWED, "plmn_mismatch", why).await;
                }
                None => self.authenticate(ue, Claim::Suci(suci)).await,
            },
            (Some(Step::Suci), _) => {
                let why = "it names no subscription, and no UE is served without authentication";
                self.reject_registration(ue, Cause::PEI_NOT_ACCEPTED, "no_subscription", why).await;
            }
            (Some(Step::Imeisv), Identity::Pei(pei)) => {
                ue.pei = Some(pei);
                self.admit(ue).await;
            }
            (Some(Step::Imeisv), _) => {
                self.reject_registration(ue, Cause::ILLEGAL_ME, "equipment", "it gives no IMEISV").await
            }
            _ => self.out_of_turn(ue),
        }
    }

    /// Decides on a UE that is authenticated and secured.
    pub(super) async fn admit(&self, ue: &mut Ue) {
        let (Some(imsi), Some(registration)) = (ue.imsi, ue.registration()) else { return };
        registration.step = Step::Imeisv;
        let (request, is_update) = (registration.request.clone(), registration.is_update());
        let is_update = is_update && ue.registered;
        let emergency = if is_update { ue.emergency } else { request.kind.kind == RegistrationKind::Emergency };
        if emergency && self.config.amf.emergency_dnn.is_none() {
            return self
                .reject_registration(ue, Cause::NO_SUITABLE_CELLS, "no_emergency", "`amf.emergency_dnn` is not set")
                .await;
        }
        match ue.pei.clone() {
            None => return self.ask(ue, mm::IdentityRequest::new(IdentityKind::IMEISV)),
            Some(pei) if !emergency && !self.peers.eir.is_permitted(&pei).await => {
                let why = format!("its IMEISV {pei} is in `eir.blocked`");
                return self.reject_registration(ue, Cause::ILLEGAL_ME, "equipment", why).await;
            }
            Some(_) => {}
        }
        let subscription = match self.peers.udm.access_data(imsi).await {
            Ok(subscription) => subscription,
            Err(refusal) => return self.refuse(ue, refusal).await,
        };
        if ue.registered && subscription.key_tag != ue.subscription.key_tag {
            return self
                .reject_registration(ue, Cause::IMPLICITLY_DEREGISTERED, "deregistered", "its keys have changed")
                .await;
        }
        if !self.by_imsi.borrow().contains_key(&imsi) && self.registered() >= self.config.amf.max_ues {
            return self
                .reject_registration(ue, Cause::CONGESTION, "capacity", "`amf.max_ues` UEs are registered")
                .await;
        }
        (ue.subscription, ue.emergency) = (subscription, emergency);
        let tac = ue.location.tai.tac;
        if !ue.may_enter(tac) {
            let cause = if is_update { Cause::NO_SUITABLE_CELLS } else { Cause::TRACKING_AREA_NOT_ALLOWED };
            return self
                .reject_registration(ue, cause, "forbidden_area", format!("tracking area {tac} is forbidden to it"))
                .await;
        }
        if request.slices.is_some() || request.kind.kind != RegistrationKind::Periodic {
            ue.requested = request.slices.iter().flatten().take(8).copied().collect();
        }
        let selection = self.select_slices(ue).await;
        if selection.allowed.is_empty() {
            return self.reject_slices(ue, selection).await;
        }
        if !is_update {
            self.drop_sessions(ue, |_| true).await;
            ue.radio_capability = None;
        }
        self.accept(ue, imsi, &request, selection).await;
    }

    pub(super) async fn select_slices(&self, ue: &Ue) -> Selection {
        let tac = ue.location.tai.tac;
        let available = ue.connection.map_or_else(|| ue.allowed.clone(), |at| self.nodes.borrow().slices(at.link, tac));
        let subscribed = if ue.emergency { &self.config.slices } else { &ue.subscription.slices };
        self.peers.nssf.select(&ue.requested, subscribed, &available).await
    }

    async fn reject_slices(&self, ue: &mut Ue, selection: Selection) {
        let (reason, why) = if selection.configured.is_empty() {
            ("no_slice", format!("none of its slices ({}) is in `slices`", words(&ue.subscription.slices)))
        } else {
            let (slices, tac) = (words(&selection.configured), ue.location.tai.tac);
            (
                "slice_not_in_area",
                format!("slice not in this tracking area: the gNB offers none of {slices} in TAC {tac}"),
            )
        };
        self.runtime.metrics.rejected("registration", reason, &*ue, why);
        self.send_nas(ue, mm::RegistrationReject { cause: Cause::NO_SLICES, rejected: listed(selection.rejected) });
        self.discard(ue, ngap::Cause::NORMAL_RELEASE).await;
    }

    async fn accept(&self, ue: &mut Ue, imsi: Imsi, request: &mm::RegistrationRequest, selection: Selection) {
        for rejected in &selection.rejected {
            let (slice, tac) = (rejected.slice, ue.location.tai.tac);
            let why =
                if rejected.here_only { format!("not in this tracking area ({tac})") } else { "not subscribed".into() };
            tracing::warn!("{ue}: slice {slice} refused: {why}");
        }
        let previous = ue.me.upgrade().and_then(|me| self.by_imsi.borrow_mut().insert(imsi, me));
        if let Some(previous) = previous.filter(|previous| !ue.is(previous)) {
            self.post(previous, Event::Superseded);
        }
        (ue.registered, ue.outdated, ue.allowed) = (true, false, selection.allowed);
        ue.mico = request.mico.is_some() && self.config.amf.mico && !ue.emergency;
        ue.area = self.registration_area(ue);
        let allowed = ue.allowed.clone();
        let known = |id| request.sessions.is_none_or(|known| known.contains(id));
        self.drop_sessions(ue, |session| {
            !known(session.id) || !(session.emergency || allowed.contains(&session.slice))
        })
        .await;
        let (sessions, not_reactivated) = self.reactivate(ue, request.uplink_data).await;

        let (plmn, normal) = (self.config.plmn, !ue.emergency);
        let is_initial = matches!(request.kind.kind, RegistrationKind::Initial | RegistrationKind::Emergency);
        let accept = mm::Message::from(mm::RegistrationAccept {
            result: nas::RegistrationResult { emergency: ue.emergency },
            guti: self.assign_guti(ue),
            area: Some(AreaList { plmn, tacs: ue.area.clone() }),
            allowed: Some(allowed).filter(|_| normal),
            rejected: listed(selection.rejected).filter(|_| normal),
            configured: Some(selection.configured).filter(|_| normal),
            features: Some(nas::Features { emergency: self.config.amf.emergency_dnn.is_some() }),
            sessions: (!is_initial || request.sessions.is_some()).then(|| ue.session_ids()),
            not_reactivated,
            mico: ue.mico.then_some(nas::Mico),
            service_area: listed(ue.subscription.allowed_tacs.clone())
                .map(|tacs| ServiceArea(AreaList { plmn, tacs }))
                .filter(|_| normal),
            periodic: Some(self.periodic_timer()),
        });
        let pdu = self.protect(ue, &accept);
        if !sessions.is_empty()
            || request.kind.follow_on
            || ue.connection.is_some_and(|connection| connection.wants_context)
        {
            self.set_up_resources(ue, sessions, pdu);
        } else if let Some(pdu) = pdu {
            self.send_pdu(ue, pdu);
        }
        self.await_answer(ue, accept);
        ue.registration().into_iter().for_each(|registration| registration.step = Step::Complete);
    }

    pub(super) async fn registration_completed(&self, ue: &mut Ue) {
        let Some(registration) = ue.registration().filter(|registration| matches!(registration.step, Step::Complete))
        else {
            return self.out_of_turn(ue);
        };
        let (nas::RegistrationType { kind, follow_on }, is_update) =
            (registration.request.kind, registration.is_update());
        let nothing_else = is_update && registration.from_idle && !follow_on;
        ue.end_procedure();
        self.confirm_guti(ue);
        self.runtime.metrics.completed(match kind {
            RegistrationKind::Initial => "initial_registration",
            RegistrationKind::Mobility => "mobility_registration",
            RegistrationKind::Periodic => "periodic_registration",
            RegistrationKind::Emergency => "emergency_registration",
        });
        if !is_update {
            tracing::info!("{ue} is registered in TAC {}", ue.location.tai.tac);
            if let Some(name) = self.config.amf.network_name.clone() {
                self.send_nas(
                    ue,
                    mm::ConfigurationUpdate {
                        network_name: Some(nas::NetworkName(name)),
                        ..mm::ConfigurationUpdate::new()
                    },
                );
            }
        }
        if nothing_else && !ue.outdated && ue.parked.is_empty() && !ue.sessions.iter().any(|session| session.active) {
            return self.release_connection(ue, ngap::Cause::NORMAL_RELEASE).await;
        }
        self.catch_up(ue).await;
    }

    /// The UE's tracking area, with those configured beside it that it may enter and that have its slices.
    pub(super) fn registration_area(&self, ue: &Ue) -> Vec<u32> {
        let here = ue.location.tai.tac;
        let Some(group) = self.config.amf.registration_areas.iter().find(|group| group.contains(&here)) else {
            return vec![here];
        };
        let nodes = self.nodes.borrow();
        let served: Vec<_> = nodes.serving(group).flat_map(|(_, areas)| areas).collect();
        let lacks_slice = |tac| {
            served.iter().any(|area| area.tai.tac == tac && ue.allowed.iter().any(|slice| !area.slices.contains(slice)))
        };
        group.iter().copied().filter(|&tac| tac == here || ue.may_enter(tac) && !lacks_slice(tac)).collect()
    }

    pub(super) fn periodic_timer(&self) -> Timer3 {
        Timer3::at_least(Duration::from_secs(self.config.amf.periodic_registration_seconds.into()))
    }

    /// Draws an unpredictable 5G-TMSI. One that the UE has not confirmed yet is offered again.
    pub(super) fn assign_guti(&self, ue: &mut Ue) -> Option<Guti> {
        let (me, mut table) = (ue.me.upgrade()?, self.by_tmsi.borrow_mut());
        while ue.old_tmsi.is_none() {
            if let Entry::Vacant(free) = table.entry(u32::from_ne_bytes(nas::random())) {
                ue.old_tmsi = ue.tmsi.replace(*free.key());
                free.insert(me);
                break;
            }
        }
        Some(Guti { guami: self.config.guami(), tmsi: ue.tmsi? })
    }

    pub(super) fn confirm_guti(&self, ue: &mut Ue) {
        ue.old_tmsi.take().and_then(|old| self.by_tmsi.borrow_mut().remove(&old));
    }

    pub(super) async fn refuse(&self, ue: &mut Ue, refusal: Refusal) {
        let (cause, reason) = match refusal {
            Refusal::WrongKey(_) => return self.reject_authentication(ue, refusal).await,
            Refusal::Unknown(_) => (Cause::SERVICES_NOT_ALLOWED, "unknown_subscriber"),
            Refusal::Suci(_) => (Cause::IDENTITY_UNKNOWN, "suci"),
            Refusal::Unavailable(_) => (Cause::PROTOCOL_ERROR, "unavailable"),
        };
        self.reject_registration(ue, cause, reason, refusal).await;
    }

    pub(super) async fn reject_registration(&self, ue: &mut Ue, cause: Cause, reason: &'static str, why: impl Display) {
        self.runtime.metrics.rejected("registration", reason, &*ue, why);
        self.send_nas(ue, mm::RegistrationReject::new(cause));
        // After these two the UE stays registered, and tries again later or elsewhere.
        if ue.notice.is_none() && [Cause::NO_SUITABLE_CELLS, Cause::PROTOCOL_ERROR].contains(&cause) {
            self.release_connection(ue, ngap::Cause::NORMAL_RELEASE).await;
        } else {
            self.discard(ue, ngap::Cause::NORMAL_RELEASE).await;
        }
    }
}
