//! The UDM with its database: subscribers, their keys and their sequence numbers.

pub mod import;

use crate::config::{Config, SuciKey, SuciProfile};
use crate::runtime::Runtime;
use crate::services::HomeVector;
use crate::services::{
    AccessData, AuthenticationData, Refusal, Resync, SessionData, SubscriberData, SubscriberObserver, SupiOrSuci,
};
use anyhow::Context;
use async_trait::async_trait;
use ids5g::{Imsi, Plmn, Snssai};
use nas::aka::Secret;
use nas::eap;
use nas::suci::{PrivateKey, Profile};
use std::hash::{BuildHasher, RandomState};
use std::{net::IpAddr, rc::Rc, time::Duration};

pub use crate::store::{AuthMethod, Field, FurtherField, Store, StoreError, Subscriber, Subscription, Written};

/// How often the database is asked what other processes have changed.
const WATCH_INTERVAL: Duration = Duration::from_millis(250);

pub(crate) struct Udm {
    store: Store,
    keys: Vec<PrivateKey>,
    slices: Vec<Snssai>,
    tagger: RandomState,
}

impl From<StoreError> for Refusal {
    fn from(error: StoreError) -> Self {
        Self::Unavailable(format!("the subscriber database failed: {error}"))
    }
}

fn read_key(key: &SuciKey) -> anyhow::Result<PrivateKey> {
    let text = config_file::decode(&std::fs::read(&key.file)?);
    let octets =
        Secret::from_hex(text.trim()).context("it must hold 64 hexadecimal digits (`openssl rand -hex 32`)")?;
    let profile = if key.profile == SuciProfile::A { Profile::A } else { Profile::B };
    let private = PrivateKey::new(key.id, profile, &octets)?;
    let public = hex::encode(private.public().octets);
    tracing::info!("SUCI key {} (profile {profile:?}): the public key for the SIMs is {public}", key.id);
    Ok(private)
}

impl Udm {
    pub(crate) fn new(store: Store, config: &Config) -> anyhow::Result<Self> {
        let read =
            |key: &SuciKey| read_key(key).with_context(|| format!("cannot use the SUCI key {}", key.file.display()));
        let keys = config.suci_keys.iter().map(read).collect::<Result<_, _>>()?;
        Ok(Self { store, keys, slices: config.slices.clone(), tagger: RandomState::new() })
    }

    /// Tells `observers` of each subscriber that is changed or removed.
    pub(crate) async fn watch(self: Rc<Self>, runtime: Rc<Runtime>, observers: Vec<Rc<dyn SubscriberObserver>>) {
        loop {
            runtime.sleep(WATCH_INTERVAL).await;
            match self.store.take_changes() {
                Ok(changed) => {
                    changed.iter().for_each(|imsi| observers.iter().for_each(|o| o.subscriber_changed(*imsi)))
                }
                Err(error) => tracing::warn!(%error, "cannot read the changes to the subscriber database"),
            }
        }
    }

    /// The sequence number of a subscriber's last challenge.
    pub(crate) fn sequence(&self, imsi: Imsi) -> Result<u64, Refusal> {
        Ok(self.subscription(imsi)?.subscriber.sqn)
    }

    fn subscription(&self, imsi: Imsi) -> Result<Subscription, Refusal> {
        self.store.subscription(imsi)?.ok_or(Refusal::Unknown(imsi.into()))
    }
}

#[async_trait(?Send)]
impl AuthenticationData for Udm {
    async fn generate(
        &self,
        supi_or_suci: &SupiOrSuci,
        serving: Plmn,
        resync: Option<Resync>,
    ) -> Result<(Imsi, HomeVector), Refusal> {
        let imsi = match supi_or_suci {
            SupiOrSuci::Suci(suci) => suci.reveal(&self.keys)?,
            SupiOrSuci::Imsi(imsi) => *imsi,
        };
        let Subscription { subscriber: Subscriber { credentials, amf, .. }, authentication, .. } =
            self.subscription(imsi)?;
        let seen = resync
            .map(|resync| credentials.verify_auts(&resync.rand, &resync.auts).ok_or(Refusal::WrongKey(imsi.into())));
        let sequence = self.store.next_sequence(imsi, seen.transpose()?)?;

        let vector = match authentication {
            AuthMethod::Aka => HomeVector::Aka(credentials.vector(nas::random(), sequence, amf, serving)),
            AuthMethod::EapAkaPrime => {
                HomeVector::EapAkaPrime(eap::Vector::new(&credentials, nas::random(), sequence, amf, serving))
            }
        };
        Ok((imsi, vector))
    }
}

#[async_trait(?Send)]
impl SubscriberData for Udm {
    async fn access_data(&self, imsi: Imsi) -> Result<AccessData, Refusal> {
        let Subscription { subscriber, default_slices, .. } = self.subscription(imsi)?;
        Ok(AccessData {
            slices: if subscriber.slices.is_empty() { self.slices.clone() } else { subscriber.slices },
            default_slices,
            default_dnn: subscriber.dnns.into_iter().next(),
            ambr: subscriber.ambr,
            forbidden_tacs: subscriber.forbidden_tacs,
            allowed_tacs: subscriber.allowed_tacs,
            key_tag: self.tagger.hash_one((subscriber.credentials.k.0, subscriber.credentials.opc.0)),
            ..AccessData::default()
        })
    }

    async fn session_data(&self, imsi: Imsi) -> Result<SessionData, Refusal> {
        let Subscription { subscriber: Subscriber { dnns, ambr, ipv4, ipv6, .. }, routes, .. } =
            self.subscription(imsi)?;
        Ok(SessionData { dnns, ambr, ipv4, ipv6, routes })
    }

    async fn is_static(&self, address: IpAddr) -> bool {
        // Should the database fail, the owner still takes the address back when it asks for a session.
        self.store.owners(address).is_ok_and(|owners| !owners.is_empty())
    }
}
