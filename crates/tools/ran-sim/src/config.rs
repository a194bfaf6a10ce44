//! The configuration file.

use anyhow::{Result, ensure};
use ids5g::{Dnn, Imsi, Plmn, SessionType, Snssai};
use ipnet::IpNet;
use nas::aka::Secret;
use nas::suci::{Profile, PublicKey};
use serde::de::Error;
use serde::{Deserialize, Deserializer};
use std::net::IpAddr;

/// The whole configuration. gNBs and UEs are numbered from 0 in the order of their tables.
#[derive(Debug, Clone, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Config {
    /// The network that the gNBs broadcast and, unless they name another, the UEs belong to.
    pub plmn: Plmn,
    /// The AMF's address; its port is 38412.
    pub amf: IpAddr,
    /// The gNBs.
    #[serde(rename = "gnb")]
    pub gnbs: Vec<Gnb>,
    /// The UEs.
    #[serde(rename = "ue", default)]
    pub ues: Vec<Ue>,
}

/// A `[[gnb]]` table.
#[derive(Debug, Clone, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Gnb {
    /// Its gNB ID.
    pub id: u32,
    /// Its end of N3.
    pub n3: IpAddr,
    /// Its end of N2, if that is another address.
    pub n2: Option<IpAddr>,
    /// Its AMFs, in place of `amf`. A UE that none of them knows goes to the first.
    #[serde(default)]
    pub amfs: Vec<IpAddr>,
    /// Its tracking area.
    pub tac: u32,
    /// Its slices.
    pub slices: Vec<Snssai>,
}

/// A `[[ue]]` table.
#[derive(Debug, Clone, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Ue {
    /// Its subscription.
    pub imsi: Imsi,
    /// Its home network, if it is a visitor.
    pub home: Option<Plmn>,
    /// K.
    #[serde(deserialize_with = "key")]
    pub k: Secret<16>,
    /// OPc.
    #[serde(deserialize_with = "key")]
    pub opc: Secret<16>,
    /// The highest sequence number that its USIM has seen.
    #[serde(default)]
    pub sqn: u64,
    /// Its IMEISV; made from the IMSI unless given.
    pub imeisv: Option<String>,
    /// The home network key that conceals its IMSI.
    #[serde(default, deserialize_with = "suci_key")]
    pub suci_key: Option<PublicKey>,
    /// The number of the gNB where it starts.
    #[serde(default)]
    pub gnb: usize,
    /// The slices that it asks for.
    #[serde(default)]
    pub slices: Vec<Snssai>,
    /// Whether it declares the slicing features of Releases 17 and 18.
    #[serde(default)]
    pub release18: bool,
    /// Whether it can have a second IPv6 prefix in a session.
    #[serde(default)]
    pub multi_homing: bool,
    /// Whether it asks not to be paged.
    #[serde(default)]
    pub mico: bool,
    /// Whether it registers for emergency service.
    #[serde(default)]
    pub emergency: bool,
    /// How many forwarded packets the target of a handover must hold before the UE arrives. It waits a second at most.
    #[serde(default)]
    pub handover_packets: usize,
    /// Its sessions, which get the identities 1, 2 and so on.
    #[serde(rename = "session", default)]
    pub sessions: Vec<Session>,
}

/// A `[[ue.session]]` table.
#[derive(Debug, Clone, Default, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Session {
    /// Its data network; the subscriber's default unless given.
    pub dnn: Option<Dnn>,
    /// Its slice, which a visitor names as its home network does; the core's choice unless given.
    pub slice: Option<Snssai>,
    /// What it carries; the core's choice unless given.
    #[serde(rename = "type")]
    pub kind: Option<SessionType>,
    /// Its SSC mode; 1 unless given.
    pub ssc_mode: Option<u8>,
    /// Whether it waits for `ctl establish`.
    #[serde(default)]
    pub manual: bool,
    /// The prefixes to route through its device.
    #[serde(default)]
    pub routes: Vec<IpNet>,
}

fn key<'de, D: Deserializer<'de>>(deserializer: D) -> Result<Secret<16>, D::Error> {
    Secret::from_hex(&String::deserialize(deserializer)?)
        .ok_or_else(|| Error::custom("a key has 32 hexadecimal digits"))
}

/// The length of the key tells its profile.
fn suci_key<'de, D: Deserializer<'de>>(deserializer: D) -> Result<Option<PublicKey>, D::Error> {
    #[derive(Deserialize)]
    #[serde(deny_unknown_fields)]
    struct Table {
        id: u8,
        public: String,
    }

    let Table { id, public } = Table::deserialize(deserializer)?;
    let a = Secret::<32>::from_hex(&public).map(|key| (Profile::A, key.0.to_vec()));
    let b = Secret::<33>::from_hex(&public).map(|key| (Profile::B, key.0.to_vec()));
    let (profile, octets) =
        a.or(b).ok_or_else(|| Error::custom("`public` has 64 (profile A) or 66 (B) hexadecimal digits"))?;
    Ok(Some(PublicKey { id, profile, octets }))
}

impl Config {
    /// Parses and checks TOML. The error does not quote the file, which holds keys.
    pub fn parse(text: &str) -> Result<Self> {
        let config: Self = config_file::parse(text)?;
        config.check()?;
        Ok(config)
    }

    /// The associations, each as its number, its gNB's number and its AMF.
    pub fn links(&self) -> Vec<(usize, usize, IpAddr)> {
        let mut links = Vec::new();
        for (index, gnb) in self.gnbs.iter().enumerate() {
            let amfs = gnb.amfs.iter().copied().chain(gnb.amfs.is_empty().then_some(self.amf));
            links.extend(amfs.enumerate().map(|(place, amf)| (index + place * self.gnbs.len(), index, amf)));
        }
        links
    }

    /// Checks that the parts fit together.
    pub fn check(&self) -> Result<()> {
        ensure!(!self.gnbs.is_empty(), "there must be at least one [[gnb]]");
        for gnb in &self.gnbs {
            ensure!(gnb.tac < 1 << 24 && !gnb.slices.is_empty(), "gNB {} needs a TAC of 24 bits and a slice", gnb.id);
        }

        for ue in &self.ues {
            let imsi = ue.imsi;
            let home = ue.home.unwrap_or(self.plmn);
            ensure!(imsi.msin(home).is_some(), "IMSI {imsi} does not belong to PLMN {home}");
            ensure!(ue.gnb < self.gnbs.len(), "UE {imsi}: there is no gNB number {}; they count from 0", ue.gnb);
            ensure!(
                ue.sessions.len() < 16 && ue.slices.len() <= 8,
                "UE {imsi} may have up to 15 sessions and 8 slices"
            );
            ensure!(
                ue.imeisv.as_ref().is_none_or(|id| id.len() == 16 && nas::Pei::new(id).is_some()),
                "UE {imsi}: an IMEISV has 16 digits"
            );
        }
        Ok(())
    }
}
