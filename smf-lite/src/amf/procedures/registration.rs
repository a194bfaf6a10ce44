//! Registration (TS 23.502 4.2.2.2.2, TS 24.501 5.5.1): initial, mobility, periodic and emergency.

use crate::amf::context::running::{Procedure, Registration, Step};
use crate::amf::context::slices::Grant;
use crate::amf::context::ue::Ue;
use crate::amf::{Amf, Event};
use crate::services::{Refusal, SupiOrSuci, listed};
use ids5g::{Guti, Imsi, Snssai};
use nas::mm::{self, Cause};
use nas::{AreaList, Identity, IdentityKind, RegistrationKind, ServiceArea, Timer3, security};
use std::collections::hash_map::Entry;
use std::fmt::Display;
use std::time::Duration;

fn words(slices: &[Snssai]) -> String {
    slices.iter().map(Snssai::to_string).collect::<Vec<_>>().join(", ")
}

impl Amf {
    /// A request that no known keys protect.
    pub(in crate::amf) async fn register_unknown(
        &self,
        ue: &mut Ue,
        request: mm::RegistrationRequest,
        unreadable: bool,
    ) {
        // TS 24.501 5.5.1.2.8: a repeated request does not restart the procedure.
        if ue.registration().is_some_and(|registration| registration.request == request) {
            return;
        }

        let identity = request.identity.clone();
        let registration = Registration { request, unreadable, from_idle: true, step: Step::Suci };
        let is_update = registration.is_update();
        ue.end_procedure();
        ue.running.procedure = Procedure::Registration(Box::new(registration));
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
    pub(in crate::amf) async fn register_known(&self, ue: &mut Ue, request: mm::RegistrationRequest, from_idle: bool) {
        if !ue.registered || ue.deregistered.is_some() {
            let cause = ue.deregistered.map_or(Cause::IMPLICITLY_DEREGISTERED, |reason| reason.cause());
            return self.reject_registration(ue, cause, "deregistered", "the network has deregistered it").await;
        }
        self.register_proven(ue, request, from_idle).await;
    }

    /// A request that this AMF or another has verified.
    pub(super) async fn register_proven(&self, ue: &mut Ue, request: mm::RegistrationRequest, from_idle: bool) {
        let Some(imsi) = ue.imsi else { return };
        let same_algorithms = request.algorithms.as_ref().is_none_or(|algorithms| *algorithms == ue.capabilities);
        if matches!(ue.end_procedure(), Procedure::ConfigurationUpdate) {
            ue.outdated = true;
        }

        ue.running.procedure =
            Procedure::Registration(Box::new(Registration { request, unreadable: false, from_idle, step: Step::Suci }));
        if same_algorithms && ue.security.as_ref().is_some_and(|security| !security.is_worn()) {
            self.admit(ue).await;
        } else {
            self.authenticate(ue, SupiOrSuci::Imsi(imsi)).await;
        }
    }

    pub(in crate::amf) async fn identified(&self, ue: &mut Ue, identity: Identity) {
        let plmn = self.config.plmn;
        let is_welcome = |home| home == plmn || self.config.partner(home).is_some_and(|partner| partner.nrf.is_some());
        match (ue.registration().map(|registration| &registration.step), identity) {
            (Some(Step::Suci), Identity::Suci(suci)) => match suci.home().filter(|home| !is_welcome(*home)) {
                Some(home) => {
                    let why = format!(
                        "PLMN mismatch: its SIM belongs to {home}, `plmn` is {plmn}, and no [[partner]] has its `nrf`"
                    );
                    self.reject_registration(ue, Cause::PLMN_NOT_ALLOWED, "plmn_mismatch", why).await;
                }
                None => self.authenticate(ue, SupiOrSuci::Suci(suci)).await,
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
        let Some(imsi) = ue.imsi else { return };
        let Some(registration) = ue.registration() else { return };
        registration.step = Step::Imeisv;
        let request = registration.request.clone();
        let is_update = registration.is_update();
        let is_update = is_update && (ue.registered || !ue.inherited_slices().is_empty());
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

        ue.subscription = subscription;
        ue.emergency = emergency;
        ue.running.sor_container = ue.subscription.sor_container.take();

        let tac = ue.location.tai.tac;
        if !ue.may_enter(tac) {
            let cause = if is_update { Cause::NO_SUITABLE_CELLS } else { Cause::TRACKING_AREA_NOT_ALLOWED };
            return self
                .reject_registration(ue, cause, "forbidden_area", format!("tracking area {tac} is forbidden to it"))
                .await;
        }

        if request.slices.is_some() || request.kind.kind != RegistrationKind::Periodic {
            ue.slicing.requested = request.slices.iter().flatten().take(8).copied().collect();
        }

        if request.capability.is_some() || request.kind.kind != RegistrationKind::Periodic {
            ue.slicing.support = nas::SliceSupport::from_capability(request.capability.as_deref().unwrap_or(&[]));
        }

        let changes = self.review.borrow().changes;
        let selection = match self.select_slices(ue, false).await {
            Ok(selection) => selection,
            Err(why) => return self.reject_registration(ue, Cause::PROTOCOL_ERROR, "nssf_down", why).await,
        };
        if self.reallocate(ue, &selection).await {
            return;
        }

        let grant = self.grant(ue, selection).await;
        if grant.usable.is_empty() {
            return self.reject_slices(ue, grant).await;
        }

        self.accept(ue, imsi, &request, grant, is_update).await;
        // A slice may have changed while the UE was in no table yet.
        ue.outdated |= changes != self.review.borrow().changes;
    }

    async fn reject_slices(&self, ue: &mut Ue, grant: Grant) {
        let slices = words(&grant.configured);
        let tac = ue.location.tai.tac;
        let (reason, why) = if !grant.full.is_empty() {
            ("slice_not_admitted", format!("it is not admitted to {}", words(&grant.full)))
        } else if grant.configured.is_empty() {
            (
                "no_slice",
                format!("none of its slices ({}) is in `slices` and valid now", words(&ue.subscription.slices)),
            )
        } else if !grant.configured.iter().any(|slice| self.config.amf_serves(*slice)) {
            ("no_amf", format!("no AMF for {slices} has taken it"))
        } else {
            (
                "slice_not_in_area",
                format!(
                    "slice not in this tracking area: the gNB offers none of {slices} in TAC {tac}, or none is a default"
                ),
            )
        };

        self.runtime.metrics.rejected("registration", reason, &*ue, why);
        let (rejected, full) = grant.rejections(ue.slicing.support);
        self.send_nas(ue, mm::RegistrationReject { cause: Cause::NO_SLICES, rejected, full });
        self.discard(ue, ngap::Cause::NORMAL_RELEASE).await;
    }

    async fn accept(&self, ue: &mut Ue, imsi: Imsi, request: &mm::RegistrationRequest, grant: Grant, is_update: bool) {
        for rejected in &grant.rejected {
            let slice = rejected.slice;
            let tac = ue.location.tai.tac;
            let why = if rejected.here_only {
                format!("not in this tracking area ({tac})")
            } else {
                "not subscribed, or not valid now".into()
            };
            tracing::warn!("{ue}: slice {slice} refused: {why}");
        }

        let previous = ue.me.upgrade().and_then(|me| self.by_imsi.borrow_mut().insert(imsi, me));
        if let Some(previous) = previous.filter(|previous| !ue.is(previous)) {
            self.post(previous, Event::Superseded);
        }

        ue.registered = true;
        ue.outdated = false;
        ue.running.transferred_counts = None;
        self.complete_amf_change(ue, imsi, !is_update).await;
        if !is_update {
            self.drop_sessions(ue, |_| true).await;
            ue.radio_capability = None;
        }

        ue.mico = request.mico.is_some() && self.config.amf.mico && !ue.emergency;
        let allowed = grant.usable.clone();
        ue.slicing.told_area.clone_from(&grant.area);
        self.apply(ue, grant);

        let known = |id| request.sessions.is_none_or(|known| known.contains(id));
        self.drop_sessions(ue, |session| {
            !known(session.id) || !(session.emergency || allowed.contains(&session.asked))
        })
        .await;

        let (sessions, not_reactivated) = self.reactivate(ue, request.uplink_data).await;

        let plmn = self.config.plmn;
        let normal = !ue.emergency;
        let is_initial = matches!(request.kind.kind, RegistrationKind::Initial | RegistrationKind::Emergency);
        ue.running.sor_sent = ue.running.sor_container.is_some();

        let accept = mm::RegistrationAccept {
            guti: self.assign_guti(ue),
            steering: ue.running.sor_container.take(),
            area: Some(AreaList { plmn, tacs: ue.slicing.grant.area.clone() }),
            features: Some(nas::Features { emergency: self.config.amf.emergency_dnn.is_some() }),
            sessions: (!is_initial || request.sessions.is_some()).then(|| ue.session_ids()),
            not_reactivated,
            mico: ue.mico.then_some(nas::Mico),
            service_area: listed(ue.subscription.allowed_tacs.clone())
                .map(|tacs| ServiceArea(AreaList { plmn, tacs }))
                .filter(|_| normal),
            periodic: Some(self.periodic_timer()),
            ..mm::RegistrationAccept::new(nas::RegistrationResult { emergency: ue.emergency })
        };

        let accept = mm::Message::from(if normal { self.with_slice_ies(ue, accept) } else { accept });
        let pdu = self.protect(ue, &accept);
        if !sessions.is_empty()
            || request.kind.follow_on
            || ue.running.connection.is_some_and(|connection| connection.wants_context)
        {
            self.set_up_resources(ue, sessions, pdu);
        } else if let Some(pdu) = pdu {
            self.send_pdu(ue, pdu);
        }

        self.await_answer(ue, accept);
        if let Some(registration) = ue.registration() {
            registration.step = Step::Complete;
        }
    }

    pub(in crate::amf) async fn registration_completed(&self, ue: &mut Ue) {
        let Some(registration) = ue.registration().filter(|registration| matches!(registration.step, Step::Complete))
        else {
            return self.out_of_turn(ue);
        };
        let nas::RegistrationType { kind, follow_on } = registration.request.kind;
        let is_update = registration.is_update();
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

        self.align_sessions(ue).await;
        if nothing_else
            && !ue.outdated
            && ue.running.waiting.is_empty()
            && !ue.sessions.iter().any(|session| session.active)
        {
            return self.release_connection(ue, ngap::Cause::NORMAL_RELEASE).await;
        }
        self.catch_up(ue).await;
    }

    pub(super) fn periodic_timer(&self) -> Timer3 {
        Timer3::at_least(Duration::from_secs(self.config.amf.periodic_registration_seconds.into()))
    }

    /// Draws an unpredictable 5G-TMSI. One that the UE has not confirmed yet is offered again.
    pub(super) fn assign_guti(&self, ue: &mut Ue) -> Option<Guti> {
        let me = ue.me.upgrade()?;
        let mut table = self.by_tmsi.borrow_mut();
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

    pub(in crate::amf) async fn reject_registration(
        &self,
        ue: &mut Ue,
        cause: Cause,
        reason: &'static str,
        why: impl Display,
    ) {
        self.runtime.metrics.rejected("registration", reason, &*ue, why);
        self.send_nas(ue, mm::RegistrationReject::new(cause));
        // After these two the UE stays registered, and tries again later or elsewhere.
        if ue.deregistered.is_none() && [Cause::NO_SUITABLE_CELLS, Cause::PROTOCOL_ERROR].contains(&cause) {
            self.release_connection(ue, ngap::Cause::NORMAL_RELEASE).await;
        } else {
            self.discard(ue, ngap::Cause::NORMAL_RELEASE).await;
        }
    }
}
