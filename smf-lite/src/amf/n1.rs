//! NAS signalling with a UE: what is believed (TS 24.501 4.4.4.3), how messages are protected, and retransmission.

use super::Amf;
use super::context::running::{Connection, Procedure, Timer, Unanswered};
use super::context::ue::{Ue, UeRef};
use nas::Identity;
use nas::mm::{self, Cause, Message};
use nas::security::{Pdu, Protection};
use std::time::Duration;

/// T3522, T3550, T3555, T3560 and T3570 (TS 24.501 10.2).
const NAS_TIMER: Duration = Duration::from_secs(6);
const RETRANSMISSIONS: u8 = 4;

/// Whether a message may be acted on before the UE has proven anything.
fn needs_no_proof(message: &Message) -> bool {
    matches!(
        message,
        Message::RegistrationRequest(_)
            | Message::IdentityResponse(_)
            | Message::AuthenticationResponse(_)
            | Message::AuthenticationFailure(_)
            | Message::SecurityModeReject(_)
    )
}

impl Amf {
    /// The context that an initial message claims to continue.
    fn claimed(&self, message: &Message) -> Option<UeRef> {
        let guami = self.config.guami();
        let tmsi = match message {
            Message::RegistrationRequest(mm::RegistrationRequest { identity: Identity::Guti(guti), .. })
            | Message::DeregistrationRequest(mm::DeregistrationRequest { identity: Identity::Guti(guti), .. }) => {
                (guti.guami == guami).then_some(guti.tmsi)
            }
            Message::ServiceRequest(mm::ServiceRequest { identity, .. }) => {
                ((identity.set, identity.pointer) == (guami.set, guami.pointer)).then_some(identity.tmsi)
            }
            _ => None,
        };
        self.by_tmsi.borrow().get(&tmsi?).cloned()
    }

    /// The first message of a connection. `new` is a blank context, which stays only if no known UE sent the message.
    pub(super) async fn receive_initial(&self, new: &mut Ue, octets: &[u8]) {
        let pdu = Pdu::parse(octets);
        let Some((pdu, message)) = pdu.and_then(|pdu| Some((pdu, Message::decode(pdu.body()).ok()?))) else {
            self.runtime.metrics.discarded("nas", "malformed");
            return self.release_connection(new, ngap::Cause::CORE_RELEASE).await;
        };
        let plmn = new.location.tai.plmn;
        if plmn != self.config.plmn {
            let why = format!("PLMN mismatch: it selected {plmn} and `plmn` is {}", self.config.plmn);
            return self.reject_registration(new, Cause::PLMN_NOT_ALLOWED, "plmn_mismatch", why).await;
        }

        if let (Pdu::Protected(protected), Some(known)) = (pdu, self.claimed(&message)) {
            let mut known = known.lock().await;
            let plain = known.security.as_mut().and_then(|security| security.open(&protected));
            if let Some(message) = plain.and_then(|plain| Message::decode(&plain).ok()) {
                return self.resume(&mut known, new, message).await;
            }
        }

        match message {
            Message::RegistrationRequest(request) => {
                let was_protected = matches!(pdu, Pdu::Protected(_));
                if was_protected && self.register_from_old_amf(new, &request, octets).await {
                    return;
                }
                return self.register_unknown(new, request, was_protected).await;
            }
            Message::ServiceRequest(_) => {
                let why = "its 5G-GUTI or its keys are not known here, as after a restart; it will register again";
                self.runtime.metrics.rejected("service_request", "unknown_ue", &*new, why);
                self.send_nas(new, mm::ServiceReject::new(Cause::IDENTITY_UNKNOWN));
            }
            Message::DeregistrationRequest(request) if !request.kind.switch_off => {
                self.send_nas(new, mm::DeregistrationAccept::new());
            }
            _ => self.runtime.metrics.discarded("nas", "unprotected"),
        }
        self.release_connection(new, ngap::Cause::NORMAL_RELEASE).await;
    }

    /// Moves a new connection to the UE that has proven to be its sender.
    async fn resume(&self, ue: &mut Ue, new: &mut Ue, message: Message) {
        let Some(connection) = new.running.connection.take().filter(|c| self.move_route(c.amf, c.link, c.ran, ue))
        else {
            return;
        };
        if let Some(old) = self.leave_connection(ue).await {
            self.close_route(old.amf, ngap::Cause::CORE_RELEASE, Duration::ZERO);
        }

        ue.running.connection = Some(Connection { secured: true, ..connection });
        ue.location = new.location;
        ue.silent = false;
        ue.running.pagings = 0;
        ue.missed_paging = false;
        ue.stop_timer(Timer::MobileReachable);
        ue.stop_timer(Timer::ImplicitDeregistration);
        ue.stop_timer(Timer::T3513);

        let Some(security) = &ue.security else {
            return self.release_connection(ue, ngap::Cause::DEREGISTER).await;
        };
        ue.hop = (0, security.kgnb());

        // TS 24.501 4.4.6: all but the identity travels ciphered, in a copy of the message.
        let container = match &message {
            Message::RegistrationRequest(request) => request.container.clone(),
            Message::ServiceRequest(request) => request.container.clone(),
            _ => None,
        };

        let whole = container.and_then(|sealed| Message::decode(&security.open_container(sealed)).ok());
        match whole.filter(|whole| whole.name() == message.name()).unwrap_or(message) {
            Message::RegistrationRequest(request) => self.register_known(ue, request, true).await,
            message => self.dispatch(ue, message).await,
        }
        self.expose(ue);
    }

    /// A later message of a connection.
    pub(super) async fn receive_nas(&self, ue: &mut Ue, octets: &[u8]) {
        let discard = |reason| self.runtime.metrics.discarded("nas", reason);
        let Some(pdu) = Pdu::parse(octets) else { return discard("malformed") };
        let plain = match pdu {
            Pdu::Protected(protected)
                if protected.protection == Protection::NewFull && ue.pending_security().is_some() =>
            {
                return self.security_mode_answered(ue, &protected).await;
            }
            Pdu::Protected(protected) => ue.security.as_mut().and_then(|security| security.open(&protected)),
            Pdu::Plain(_) => None,
        };
        if let Some(plain) = plain {
            return match Message::decode(&plain) {
                Ok(message) => self.dispatch(ue, message).await,
                Err(error) => {
                    discard("malformed");
                    let unknown = error == nas::Error::Unsupported;
                    let cause =
                        if unknown { Cause::UNKNOWN_MESSAGE_TYPE } else { Cause::INVALID_MANDATORY_INFORMATION };
                    self.send_nas(ue, mm::Status::new(cause));
                }
            };
        }

        let secured = ue.running.connection.is_some_and(|connection| connection.secured);
        match Message::decode(pdu.body()).ok().filter(|message| !secured && needs_no_proof(message)) {
            Some(Message::RegistrationRequest(request)) => self.register_unknown(ue, request, false).await,
            Some(message) => self.dispatch(ue, message).await,
            None => discard(if matches!(pdu, Pdu::Plain(_)) { "unprotected" } else { "integrity" }),
        }
    }

    async fn dispatch(&self, ue: &mut Ue, message: Message) {
        match message {
            Message::RegistrationRequest(request) => self.register_known(ue, request, false).await,
            Message::RegistrationComplete(complete) => {
                if let Some(container) = complete.steering {
                    self.sor_acknowledged(ue, container);
                }
                self.registration_completed(ue).await;
            }
            Message::UplinkTransport(transport) if ue.registered && transport.kind == nas::PayloadType::STEERING => {
                self.sor_acknowledged(ue, transport.payload);
            }
            Message::IdentityResponse(response) => self.identified(ue, response.identity).await,
            Message::AuthenticationResponse(response) => self.challenge_answered(ue, response.response).await,
            Message::AuthenticationFailure(failure) => self.challenge_refused(ue, failure).await,
            Message::SecurityModeReject(reject) => self.security_mode_refused(ue, reject.cause).await,
            Message::ServiceRequest(request) => self.serve(ue, request).await,
            Message::DeregistrationRequest(request) => self.deregistration_requested(ue, &request).await,
            Message::NetworkDeregistrationAccept(_) => self.deregistration_accepted(ue).await,
            Message::ConfigurationUpdateComplete(_) => self.configuration_updated(ue).await,
            Message::UplinkTransport(transport) if ue.registered => self.forward(ue, transport).await,
            Message::Status(status) => tracing::warn!("{ue} reports 5GMM cause {}", status.cause),
            _ => self.out_of_turn(ue),
        }
    }

    /// Answers a message that does not fit the UE's state (TS 24.501 7.4).
    pub(super) fn out_of_turn(&self, ue: &mut Ue) {
        self.runtime.metrics.discarded("nas", "unexpected");
        if ue.running.connection.is_some_and(|connection| connection.secured) {
            self.send_nas(ue, mm::Status::new(Cause::WRONG_STATE));
        }
    }

    /// Encodes a message, with the protection that the state of the connection calls for.
    pub(super) fn protect(&self, ue: &mut Ue, message: &Message) -> Option<Vec<u8>> {
        let plain =
            message.encode().inspect_err(|error| tracing::error!(%error, "cannot encode {}", message.name())).ok()?;
        if matches!(message, Message::SecurityModeCommand(_)) {
            ue.pending_security()?.protect(&plain, Protection::NewIntegrity)
        } else if ue.running.connection?.secured {
            ue.security.as_mut()?.protect(&plain, Protection::Full)
        } else {
            Some(plain)
        }
    }

    pub(super) fn send_pdu(&self, ue: &Ue, pdu: Vec<u8>) {
        let Some(Connection { link, amf, ran, has_context, .. }) = ue.running.connection else { return };
        // A gNB with a UE context learns of changed restrictions and slices along with the next message.
        let nas = ngap::Octets(pdu);
        let restrictions = ue.restrictions().filter(|_| has_context);
        let changed = has_context && ue.registered && !matches!(ue.running.procedure, Procedure::None);
        let grant = Some(&ue.slicing.grant).filter(|_| changed);
        let (slices, partial_slices) = grant.map(|grant| (grant.allowed(), grant.partly_allowed())).unwrap_or_default();
        let old_amf = ue.running.old_amf.take();
        self.send(
            link,
            ngap::DownlinkNasTransport { amf, ran, old_amf, nas, restrictions, ambr: None, slices, partial_slices },
        );
    }

    pub(super) fn send_nas(&self, ue: &mut Ue, message: impl Into<Message>) {
        if let Some(pdu) = self.protect(ue, &message.into()) {
            self.send_pdu(ue, pdu);
        }
    }

    /// Sends a message, and sends it again until the procedure moves on.
    pub(super) fn ask(&self, ue: &mut Ue, message: impl Into<Message>) {
        let message = message.into();
        self.send_nas(ue, message.clone());
        self.await_answer(ue, message);
    }

    pub(super) fn await_answer(&self, ue: &mut Ue, message: Message) {
        ue.stop_retransmitting();
        self.start_timer(ue, Timer::guarding(&message), NAS_TIMER);
        ue.running.unanswered = Some(Box::new(Unanswered { message, retransmissions: 0 }));
    }

    pub(super) async fn retransmit(&self, ue: &mut Ue, timer: Timer) {
        let Some(mut unanswered) = ue.running.unanswered.take() else { return };
        if unanswered.retransmissions < RETRANSMISSIONS {
            unanswered.retransmissions += 1;
            self.send_nas(ue, unanswered.message.clone());
            ue.running.unanswered = Some(unanswered);
            return self.start_timer(ue, timer, NAS_TIMER);
        }

        let procedure = match ue.running.procedure {
            Procedure::ConfigurationUpdate => "configuration_update",
            Procedure::Deregistration => "deregistration",
            _ => "registration",
        };
        self.runtime.metrics.rejected(
            procedure,
            "timeout",
            &*ue,
            format_args!("no answer to {}", unanswered.message.name()),
        );
        self.release_connection(ue, ngap::Cause::CORE_RELEASE).await;
    }
}
