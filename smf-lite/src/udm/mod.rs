//! The UDM with its database: subscribers, their keys and their sequence numbers.

pub mod import;

use crate::config::{Config, SuciKey, SuciProfile};
use crate::runtime::Runtime;
use crate::services::{
    AccessData, AuthenticationData, Refusal, Resync, SessionData, SubscriberData, SubscriberObserver, SupiOrSuci,
};
use anyhow::Context;
use async_trait::async_trait;
use ids5g::{Imsi, Plmn, Snssai};
use nas::aka::{Secret, Vector};
use nas::suci::{PrivateKey, Profile};
use std::hash::{BuildHasher, RandomState};
use std::{net::IpAddr, rc::Rc, time::Duration};

pub use crate::store::{Field, Store, StoreError, Subscriber, Written};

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
    let text = crate::text::decode(&std::fs::read(&key.file)?);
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
        Ok(self.subscriber(imsi)?.sqn)
    }

    fn subscriber(&self, imsi: Imsi) -> Result<Subscriber, Refusal> {
        self.store.get(imsi)?.ok_or(Refusal::Unknown(imsi.into()))
    }
}

#[async_trait(?Send)]
impl AuthenticationData for Udm {
    async fn generate(
        &self,
        supi_or_suci: &SupiOrSuci,
        serving: Plmn,
        resync: Option<Resync>,
    ) -> Result<(Imsi, Vector), Refusal> {
        let imsi = match supi_or_suci {
            SupiOrSuci::Suci(suci) => suci.reveal(&self.keys)?,
            SupiOrSuci::Imsi(imsi) => *imsi,
        };
        let Subscriber { credentials, amf, .. } = self.subscriber(imsi)?;
        let seen = resync
            .map(|resync| credentials.verify_auts(&resync.rand, &resync.auts).ok_or(Refusal::WrongKey(imsi.into())));
        let sequence = self.store.next_sequence(imsi, seen.transpose()?.unwrap_or(0))?;
        Ok((imsi, credentials.vector(nas::random(), sequence, amf, serving)))
    }
}

#[async_trait(?Send)]
impl SubscriberData for Udm {
    async fn access_data(&self, imsi: Imsi) -> Result<AccessData, Refusal> {
        let subscriber = self.subscriber(imsi)?;
        Ok(AccessData {
            slices: if subscriber.slices.is_empty() { self.slices.clone() } else { subscriber.slices },
            default_dnn: subscriber.dnns.into_iter().next(),
            ambr: subscriber.ambr,
            forbidden_tacs: subscriber.forbidden_tacs,
            allowed_tacs: subscriber.allowed_tacs,
            key_tag: self.tagger.hash_one((subscriber.credentials.k.0, subscriber.credentials.opc.0)),
            ..AccessData::default()
        })
    }

    async fn session_data(&self, imsi: Imsi) -> Result<SessionData, Refusal> {
        let Subscriber { dnns, ambr, ipv4, ipv6, .. } = self.subscriber(imsi)?;
        Ok(SessionData { dnns, ambr, ipv4, ipv6 })
    }

    async fn is_static(&self, address: IpAddr) -> bool {
        // Should the database fail, the owner still takes the address back when it asks for a session.
        self.store.owners(address).is_ok_and(|owners| !owners.is_empty())
    }
}
