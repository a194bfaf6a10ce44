//! Takes what concerns a visitor to its home network, and all else to this network's functions.

use super::client::Client;
use super::nausf_auth::RemoteAusf;
use super::nudm_sdm::client::RemoteUdm;
use crate::services::EapStep;
use crate::services::SupiOrSuci;
use crate::services::{AccessData, Authentication, Challenge, Refusal, Resync, SessionData, SubscriberData};
use async_trait::async_trait;
use ids5g::{Imsi, Plmn};
use nas::aka::Secret;
use std::net::IpAddr;
use std::rc::Rc;

/// Marks the challenges of other networks.
const FOREIGN: u64 = 1 << 63;

pub(crate) struct Visitors {
    ausf: Rc<dyn Authentication>,
    udm: Rc<dyn SubscriberData>,
    home_ausf: RemoteAusf,
    home_udm: RemoteUdm,
}

impl Visitors {
    pub(crate) fn new(client: Rc<Client>, ausf: Rc<dyn Authentication>, udm: Rc<dyn SubscriberData>) -> Self {
        Self { ausf, udm, home_ausf: RemoteAusf::new(client.clone()), home_udm: RemoteUdm(client) }
    }

    fn udm(&self, imsi: Imsi) -> &dyn SubscriberData {
        if self.home_udm.0.config.home_of(imsi).is_some() { &self.home_udm } else { &*self.udm }
    }
}

#[async_trait(?Send)]
impl Authentication for Visitors {
    async fn challenge(
        &self,
        supi_or_suci: &SupiOrSuci,
        serving: Plmn,
        resync: Option<Resync>,
    ) -> Result<Challenge, Refusal> {
        if supi_or_suci.home(&self.home_udm.0.config).is_none() {
            return self.ausf.challenge(supi_or_suci, serving, resync).await;
        }
        let challenge = self.home_ausf.challenge(supi_or_suci, serving, resync).await?;
        Ok(Challenge { id: challenge.id | FOREIGN, ..challenge })
    }

    async fn confirm(&self, id: u64, response: Option<[u8; 16]>) -> Result<(Imsi, Secret<32>), Refusal> {
        if id & FOREIGN == 0 {
            self.ausf.confirm(id, response).await
        } else {
            self.home_ausf.confirm(id & !FOREIGN, response).await
        }
    }

    async fn continue_eap(&self, id: u64, response: &[u8]) -> Result<EapStep, Refusal> {
        if id & FOREIGN == 0 {
            self.ausf.continue_eap(id, response).await
        } else {
            self.home_ausf.continue_eap(id & !FOREIGN, response).await
        }
    }
}

#[async_trait(?Send)]
impl SubscriberData for Visitors {
    async fn access_data(&self, imsi: Imsi) -> Result<AccessData, Refusal> {
        self.udm(imsi).access_data(imsi).await
    }

    async fn session_data(&self, imsi: Imsi) -> Result<SessionData, Refusal> {
        self.udm(imsi).session_data(imsi).await
    }

    async fn is_static(&self, address: IpAddr) -> bool {
        self.udm.is_static(address).await
    }

    async fn acknowledge(&self, imsi: Imsi, container: Vec<u8>) {
        self.udm(imsi).acknowledge(imsi, container).await;
    }
}
