//! The AUSF: keeps the expected response at home until the UE has answered (TS 33.501 6.1.3.2).

use crate::runtime::{Expiring, Runtime};
use crate::services::SupiOrSuci;
use crate::services::{Authentication, AuthenticationData, Challenge, Protection, Refusal, Resync, SorProtection};
use async_trait::async_trait;
use ids5g::{Imsi, Plmn};
use nas::aka::{self, Secret};
use nas::sor;
use std::cell::{Cell, RefCell};
use std::collections::HashMap;
use std::rc::Rc;
use std::time::Duration;

/// Longer than an AMF retransmits a challenge.
const LIFETIME: Duration = Duration::from_secs(40);
const MAX_OPEN: usize = 1 << 20;

struct Open {
    imsi: Imsi,
    expected: Secret<16>,
    kausf: Secret<32>,
    serving: Plmn,
}

pub(crate) struct Ausf {
    udm: Rc<dyn AuthenticationData>,
    open: Rc<Expiring<u64, Open>>,
    serial: Cell<u64>,
    plmn: Plmn,
    /// KAUSF and the last CounterSoR of each subscriber who has last authenticated abroad.
    abroad: RefCell<HashMap<Imsi, (Secret<32>, u16)>>,
}

impl Ausf {
    pub(crate) fn new(runtime: Rc<Runtime>, udm: Rc<dyn AuthenticationData>, plmn: Plmn) -> Self {
        Self { udm, open: Expiring::new(runtime, LIFETIME), serial: Cell::new(0), plmn, abroad: RefCell::default() }
    }
}

#[async_trait(?Send)]
impl Authentication for Ausf {
    async fn challenge(
        &self,
        supi_or_suci: &SupiOrSuci,
        serving: Plmn,
        resync: Option<Resync>,
    ) -> Result<Challenge, Refusal> {
        if self.open.len() >= MAX_OPEN {
            return Err(Refusal::Unavailable("too many authentications are under way".into()));
        }
        let (imsi, vector) = self.udm.generate(supi_or_suci, serving, resync).await?;
        let id = self.serial.replace(self.serial.get() + 1);
        self.open.insert(id, Open { imsi, expected: vector.expected, kausf: vector.kausf, serving });
        let expected_hash = aka::hash_response(&vector.rand, &vector.expected.0);
        Ok(Challenge { id, rand: vector.rand, autn: vector.autn, expected_hash, hint: Some(imsi) })
    }

    async fn confirm(&self, id: u64, response: Option<[u8; 16]>) -> Result<(Imsi, Secret<32>), Refusal> {
        let open = self.open.remove(&id);
        let open = open.ok_or_else(|| Refusal::Unavailable("the challenge has expired".into()))?;
        if response.map(Secret) != Some(open.expected) {
            return Err(Refusal::WrongKey(open.imsi.into()));
        }
        let mut abroad = self.abroad.borrow_mut();
        abroad.remove(&open.imsi);
        abroad.extend((open.serving != self.plmn).then_some((open.imsi, (open.kausf, 0))));
        Ok((open.imsi, aka::kseaf(&open.kausf, open.serving)))
    }
}

#[async_trait(?Send)]
impl SorProtection for Ausf {
    async fn protect(&self, imsi: Imsi, content: &sor::Content) -> Result<Protection, String> {
        let mut abroad = self.abroad.borrow_mut();
        let (kausf, counter) = abroad.get_mut(&imsi).ok_or("it has not authenticated abroad with this AUSF")?;
        // TS 33.501 6.14.2.3: the counter never wraps under one key.
        *counter = counter.checked_add(1).ok_or("its counter is used up until it authenticates again")?;
        let (mac, expected) =
            content.mac(kausf, *counter).zip(sor::ue_mac(kausf, *counter)).ok_or("the list is too long")?;
        Ok(Protection { mac, counter: *counter, expected })
    }
}
