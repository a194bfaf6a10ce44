//! 5G-AKA as the serving network runs it (TS 33.501 6.1.3.2, TS 24.501 5.4.1.3).

use crate::amf::Amf;
use crate::amf::context::running::{Attempt, Step};
use crate::amf::context::ue::Ue;
use crate::services::{Challenge, Refusal, Resync, SupiOrSuci};
use nas::mm::{self, Cause};
use nas::{KeySet, aka};
use std::fmt::Display;

/// Challenges after the first: one may follow a stale sequence number, and one an ngKSI that is in use.
const RETRIES: u8 = 2;

impl Ue {
    fn attempt(&mut self) -> Option<Attempt> {
        match &self.registration()?.step {
            Step::Response(attempt) => Some(attempt.clone()),
            _ => None,
        }
    }
}

impl Amf {
    pub(super) async fn authenticate(&self, ue: &mut Ue, supi_or_suci: SupiOrSuci) {
        // The new keys need another name than those that the UE holds.
        let held = ue.registration().and_then(|registration| registration.request.key_set.0);
        self.challenge(ue, supi_or_suci, None, held.map_or(0, |held| (held + 1) % 7), 0).await;
    }

    async fn challenge(&self, ue: &mut Ue, supi_or_suci: SupiOrSuci, resync: Option<Resync>, key_set: u8, retries: u8) {
        let challenge = match self.peers.ausf.challenge(&supi_or_suci, self.config.plmn, resync).await {
            Ok(challenge) => challenge,
            Err(refusal) => return self.refuse(ue, refusal).await,
        };
        let rand = Some(challenge.rand);
        let autn = Some(challenge.autn);
        let Some(registration) = ue.registration() else { return };
        registration.step = Step::Response(Attempt { supi_or_suci, challenge, key_set, retries });
        self.ask(
            ue,
            mm::AuthenticationRequest { key_set: KeySet(Some(key_set)), abba: aka::ABBA.to_vec(), rand, autn },
        );
    }

    pub(in crate::amf) async fn challenge_answered(&self, ue: &mut Ue, response: Option<[u8; 16]>) {
        let Some(Attempt { challenge, key_set, .. }) = ue.attempt() else { return self.out_of_turn(ue) };
        let response =
            response.filter(|response| aka::hash_response(&challenge.rand, response) == challenge.expected_hash);
        match self.peers.ausf.confirm(challenge.id, response).await {
            Ok((imsi, _)) if self.reroute_unsecured(ue, imsi).await => {}
            Ok((imsi, kseaf)) => self.command_security_mode(ue, imsi, &kseaf, key_set).await,
            Err(Refusal::WrongKey(imsi)) => {
                let why = format!(
                    "the answer for {imsi} is wrong: a wrong key, or the UE and `plmn` disagree on the MNC's length"
                );
                self.reject_authentication(ue, why).await;
            }
            Err(refusal) => self.refuse(ue, refusal).await,
        }
    }

    pub(in crate::amf) async fn challenge_refused(&self, ue: &mut Ue, failure: mm::AuthenticationFailure) {
        let Some(Attempt { supi_or_suci, challenge, key_set, retries }) = ue.attempt() else {
            return self.out_of_turn(ue);
        };
        self.peers.ausf.confirm(challenge.id, None).await.ok();
        match (failure.cause, failure.auts, challenge.hint) {
            (Cause::SYNCH_FAILURE, Some(auts), _) if retries < RETRIES => {
                self.runtime.metrics.completed("resynchronisation");
                self.challenge(ue, supi_or_suci, Some(Resync { rand: challenge.rand, auts }), key_set, retries + 1)
                    .await;
            }
            (Cause::KEY_SET_IN_USE, ..) if retries < RETRIES => {
                self.challenge(ue, supi_or_suci, None, (key_set + 1) % 7, retries + 1).await
            }
            (Cause::MAC_FAILURE, _, Some(imsi)) => self.reject_authentication(ue, Refusal::WrongKey(imsi.into())).await,
            (Cause::MAC_FAILURE, ..) => self.reject_authentication(ue, Refusal::WrongKey(None.into())).await,
            (cause, ..) => self.reject_authentication(ue, format!("it refuses the challenge with cause {cause}")).await,
        }
    }

    pub(super) async fn reject_authentication(&self, ue: &mut Ue, why: impl Display) {
        self.runtime.metrics.rejected("registration", "authentication", &*ue, why);
        self.send_nas(ue, mm::AuthenticationReject::new());
        self.discard(ue, ngap::Cause::AUTHENTICATION_FAILURE).await;
    }
}
