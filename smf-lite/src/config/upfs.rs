//! The UPFs, and the traffic that leaves through one near the UE.

use super::check::{MAX_TAC, repeated};
use super::policy::is_plain_name;
use super::{Config, DataNetwork, address};
use anyhow::{Context, Result, bail, ensure};
use ids5g::{Dnn, Filter, Imsi, Snssai};
use ipnet::IpNet;
use serde::Deserialize;
use std::{collections::BTreeSet, net::SocketAddr};

/// The most filters of one breakout or traffic influence.
pub(crate) const MAX_STEERING_FILTERS: usize = 8;
const MAX_UPFS: usize = 256;
const MAX_BREAKOUTS: usize = 256;

/// A `[[upf]]` table.
#[derive(Debug, Clone, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Upf {
    /// Its end of N4.
    #[serde(deserialize_with = "address::<_, { pfcp::PORT }>")]
    pub address: SocketAddr,
    /// The data networks that it reaches; empty for all.
    #[serde(default)]
    pub dnns: Vec<Dnn>,
    /// The slices that it serves; empty for all.
    #[serde(default)]
    pub slices: Vec<Snssai>,
    /// The tracking areas whose gNBs it serves; empty for all.
    #[serde(default)]
    pub tacs: Vec<u32>,
    /// The names of the access to its data networks.
    #[serde(default)]
    pub dnais: Vec<String>,
    /// The parts of the DNNs' pools that are routed to it.
    #[serde(default)]
    pub pools: Vec<IpNet>,
    /// Whether sessions may get their addresses from it. Otherwise it only relays and breaks traffic out.
    #[serde(default = "yes")]
    pub anchor: bool,
}

/// A `[breakout.NAME]` table.
#[derive(Debug, Clone, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Breakout {
    /// Where the traffic leaves, in order of preference.
    pub dnais: Vec<String>,
    /// The traffic; empty for the whole session.
    #[serde(default)]
    pub filters: Vec<Filter>,
    /// The only data network whose sessions get it.
    pub dnn: Option<Dnn>,
    /// The only slice whose sessions get it.
    pub slice: Option<Snssai>,
    /// The only subscribers who get it; empty for all.
    #[serde(default)]
    pub imsis: BTreeSet<Imsi>,
}

fn yes() -> bool {
    true
}

impl Upf {
    /// A UPF that serves everything.
    pub(crate) fn at(address: SocketAddr) -> Self {
        Self {
            address,
            dnns: Default::default(),
            slices: Default::default(),
            tacs: Default::default(),
            dnais: Default::default(),
            pools: Default::default(),
            anchor: true,
        }
    }

    pub(crate) fn serves(&self, slice: Snssai) -> bool {
        self.slices.is_empty() || self.slices.contains(&slice)
    }

    pub(crate) fn reaches(&self, dnn: &Dnn) -> bool {
        self.dnns.is_empty() || self.dnns.contains(dnn)
    }

    /// A UE whose place is not known is everywhere.
    pub(crate) fn covers(&self, tac: Option<u32>) -> bool {
        self.tacs.is_empty() || tac.is_none_or(|tac| self.tacs.contains(&tac))
    }

    /// Its own part of a DNN's pool, if it has one.
    pub(crate) fn part_of(&self, pool: IpNet) -> Option<IpNet> {
        self.pools.iter().copied().find(|part| pool.contains(part))
    }
}

impl DataNetwork {
    pub(crate) fn pools(&self) -> impl Iterator<Item = IpNet> {
        self.ipv4_pool.map(IpNet::V4).into_iter().chain(self.ipv6_pool.map(IpNet::V6))
    }
}

impl Config {
    pub(crate) fn has_dnai(&self, dnai: &str) -> bool {
        self.upfs.iter().flat_map(|upf| &upf.dnais).any(|known| known == dnai)
    }

    pub(super) fn check_upfs(&self) -> Result<()> {
        ensure!(
            (1..=MAX_UPFS).contains(&self.upfs.len()),
            "there must be at least one [[upf]], and at most {MAX_UPFS}"
        );
        ensure!(
            repeated(self.upfs.iter().map(|upf| upf.address.ip())).is_none(),
            "two [[upf]] tables have one address"
        );

        for upf in &self.upfs {
            let address = upf.address;
            ensure!(address.is_ipv4() == self.smf.n4.is_ipv4(), "UPF {address} and `smf.n4` differ in IP version");
            ensure!(address != self.smf.n4, "UPF {address} has the address of `smf.n4`; give the SMF another");
            self.check_upf(upf).with_context(|| format!("UPF {address}"))?;
        }

        for network in &self.networks {
            let anchors = || self.upfs.iter().filter(|upf| upf.anchor && upf.reaches(&network.name));
            ensure!(anchors().next().is_some(), "DNN {}: no [[upf]] lists it and is an anchor", network.name);
            for pool in network.pools().filter(|pool| anchors().any(|upf| upf.part_of(*pool).is_some())) {
                if let Some(upf) = anchors().find(|upf| upf.part_of(pool).is_none()) {
                    bail!(
                        "UPF {}: another anchor has a part of {pool} in its `pools`, so it needs one too",
                        upf.address
                    );
                }
            }
        }

        ensure!(self.breakouts.len() <= MAX_BREAKOUTS, "there may be up to {MAX_BREAKOUTS} [breakout] tables");
        self.breakouts.iter().try_for_each(|(name, breakout)| {
            ensure!(is_plain_name(name), "breakout {name:?}: its name must be up to 64 letters, digits, - and _");
            self.check_breakout(breakout).with_context(|| format!("breakout {name}"))
        })
    }

    fn check_upf(&self, upf: &Upf) -> Result<()> {
        if let Some(dnn) = upf.dnns.iter().find(|dnn| self.network(dnn).is_none()) {
            bail!("there is no [[dnn]] named {dnn}");
        }

        ensure!(upf.tacs.iter().all(|tac| *tac <= MAX_TAC), "`tacs` holds TACs of 24 bits");
        ensure!(upf.dnais.iter().all(|dnai| is_plain_name(dnai)), "a DNAI is up to 64 letters, digits, - and _");
        for &part in &upf.pools {
            let pool = self.networks.iter().flat_map(DataNetwork::pools).find(|pool| pool.contains(&part));
            let pool = pool.with_context(|| format!("{part} is not within the pool of any [[dnn]]"))?;
            ensure!(upf.part_of(pool) == Some(part), "it has two parts of the pool {pool}");
            ensure!(part.prefix_len() <= if part.addr().is_ipv4() { 30 } else { 63 }, "{part} is too small for a pool");
            let mut parts = self.upfs.iter().flat_map(|other| &other.pools);
            if let Some(other) = parts.find(|other| other.trunc() != part.trunc() && other.contains(&part)) {
                bail!("the pools {other} and {part} overlap; two UPFs may share only a whole one");
            }
        }
        Ok(())
    }

    fn check_breakout(&self, breakout: &Breakout) -> Result<()> {
        ensure!(!breakout.dnais.is_empty(), "`dnais` needs a DNAI");
        if let Some(dnai) = breakout.dnais.iter().find(|dnai| !self.has_dnai(dnai)) {
            bail!("no [[upf]] has the DNAI {dnai:?}");
        }

        ensure!(breakout.dnn.iter().all(|dnn| self.network(dnn).is_some()), "`dnn` names no [[dnn]]");
        ensure!(breakout.slice.iter().all(|slice| self.slices.contains(slice)), "`slice` is not among `slices`");
        ensure!(
            breakout.filters.len() <= MAX_STEERING_FILTERS && !breakout.filters.contains(&Filter::default()),
            "it may have up to {MAX_STEERING_FILTERS} filters, each with a condition"
        );
        Ok(())
    }
}
