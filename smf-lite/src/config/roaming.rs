//! The networks that this one roams with.

use super::check::repeated;
use super::{Config, Role};
use anyhow::{Context, Result, bail, ensure};
use ids5g::{Dnn, Imsi, Plmn, Snssai};
use serde::Deserialize;
use std::collections::BTreeMap;

const MAX_PARTNERS: usize = 256;

/// A `[[partner]]` table. Its subscribers may visit this network, and ours may visit it.
#[derive(Debug, Clone, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Partner {
    /// The network.
    pub plmn: Plmn,
    /// Its NRF. Without one, its subscribers cannot visit.
    pub nrf: Option<String>,
    /// Its NSSF, if that is to say which NRF knows the SMFs of a slice.
    pub nssf: Option<String>,
    /// For each of our slices, the one of its own that a visitor gets it for.
    #[serde(default)]
    pub slices: BTreeMap<Snssai, Snssai>,
    /// Who decides whether a slice has room for a visitor.
    #[serde(default)]
    pub admission: Admission,
    /// The DNNs that our subscribers may reach from there without coming home.
    #[serde(default)]
    pub local_dnns: Vec<Dnn>,
}

/// The NSAC admission mode (TR 23.700-41 8.4).
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Admission {
    /// This network alone.
    #[default]
    Visited,
    /// The visitor's home network too.
    Home,
}

impl Config {
    pub(crate) fn partner(&self, plmn: Plmn) -> Option<&Partner> {
        self.partners.iter().find(|partner| partner.plmn == plmn)
    }

    /// The home network of a visitor.
    pub(crate) fn home_of(&self, imsi: Imsi) -> Option<&Partner> {
        self.partners.iter().find(|partner| imsi.msin(partner.plmn).is_some())
    }

    /// The slice of a visitor's home network that one of ours stands for.
    pub(crate) fn home_slice(&self, home: Plmn, slice: Snssai) -> Option<Snssai> {
        let named = |slice| self.partner(home).and_then(|of| of.slices.get(&slice).copied()).or(self.slice(slice).home);
        // Only a standard S-NSSAI means the same in every network.
        let is_standard = slice.sd().is_none() && slice.sst() < 128;
        named(slice).or((is_standard && self.slices.iter().all(|other| named(*other) != Some(slice))).then_some(slice))
    }

    /// The slice that a visitor gets for one of its home network's.
    pub(crate) fn serving_slice(&self, home: Plmn, theirs: Snssai) -> Option<Snssai> {
        self.slices.iter().copied().find(|slice| self.home_slice(home, *slice) == Some(theirs))
    }

    /// A slice as a UE is told it.
    pub(crate) fn mapped(&self, imsi: Imsi, slice: Snssai) -> nas::Mapped {
        nas::Mapped { slice, home: self.home_of(imsi).and_then(|home| self.home_slice(home.plmn, slice)) }
    }

    pub(super) fn check_roaming(&self) -> Result<()> {
        let lists = self.slice_policies.values().map(|policy| &policy.preferred_plmns).chain([&self.preferred_plmns]);
        for list in lists {
            let most = nas::sor::MAX_PLMNS;
            ensure!(
                list.len() <= most && repeated(list).is_none(),
                "`preferred_plmns` takes up to {most} different networks"
            );
        }

        ensure!(self.partners.len() <= MAX_PARTNERS, "there may be up to {MAX_PARTNERS} [[partner]] tables");
        let digits: Vec<_> =
            self.partners.iter().map(|of| of.plmn).chain([self.plmn]).map(|plmn| plmn.to_string()).collect();
        for (index, partner) in self.partners.iter().enumerate() {
            let is_alike = |other: &String| other.starts_with(&digits[index]) || digits[index].starts_with(other);
            if let Some(other) = digits[index + 1..].iter().find(|other| is_alike(other)) {
                bail!("the IMSIs of the networks {} and {other} cannot be told apart", partner.plmn);
            }
            self.check_partner(partner).with_context(|| format!("partner {}", partner.plmn))?;
        }
        Ok(())
    }

    fn check_partner(&self, partner: &Partner) -> Result<()> {
        let sbi = self.sbi.as_ref().context("roaming needs an [sbi] table")?;
        ensure!(sbi.nrf.is_some() || self.has(Role::Nrf), "roaming needs `sbi.nrf` or the role nrf");
        ensure!(
            partner.nrf.iter().chain(&partner.nssf).all(|uri| *uri != sbi.root()),
            "it names this process as its own"
        );
        ensure!(partner.nrf.is_some() || partner.nssf.is_none(), "`nssf` needs `nrf`");
        if let Some(slice) = partner.slices.keys().find(|slice| !self.slices.contains(slice)) {
            bail!("slice {slice} is not among the top-level `slices`");
        }

        ensure!(repeated(partner.slices.values()).is_none(), "two slices stand for one of its own");
        Ok(())
    }
}
