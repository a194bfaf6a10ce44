//! The policy of each slice, and what happens when a function that slicing needs is down.

use super::Config;
use anyhow::{Context, Result, ensure};
use ids5g::{Plmn, Snssai};
use serde::{Deserialize, Deserializer, de::Error};
use std::time::UNIX_EPOCH;

/// A `[slice."SST-SD"]` table.
#[derive(Debug, Clone, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct SlicePolicy {
    /// Whether a subscriber who asks for no slice gets it.
    pub default: bool,
    /// The Network Instance that UPFs are told, in place of the DNN.
    pub network_instance: Option<String>,
    /// The only AMF set that serves it.
    pub amf_set: Option<u16>,
    /// The NSI ID that the NSSF gives for it.
    pub nsi: Option<String>,
    /// The NRF in which its SMFs are found.
    pub nrf: Option<String>,
    /// The slice of a visitor's home network that it stands for, unless the partner's table names another.
    pub home: Option<Snssai>,
    /// The networks abroad that offer it, best first.
    pub preferred_plmns: Vec<Plmn>,
    /// Its NSSRG values: slices that a UE has at the same time must share one.
    pub groups: Vec<u8>,
    /// Its Network Slice AS Group.
    pub nsag: Option<u8>,
    /// The Alternative S-NSSAI that stands in for it.
    pub replaced_by: Option<Snssai>,
    /// When it starts, in Unix seconds.
    #[serde(deserialize_with = "date")]
    pub from: Option<u64>,
    /// When it ends, in Unix seconds.
    #[serde(deserialize_with = "date")]
    pub until: Option<u64>,
    /// The time before its end over which sessions are released.
    pub drain_seconds: u32,
    /// The only NR cells in which it has a user plane; empty for all.
    pub cells: Vec<u64>,
    /// The most UEs that have it, over all AMFs.
    pub max_ues: Option<u32>,
    /// The most sessions in it, over all SMFs.
    pub max_sessions: Option<u32>,
    /// The share of its local maximum up to which an NSACF in threshold mode admits newcomers.
    pub threshold_percent: u8,
    /// What UEs are told where only part of the registration area has it.
    pub partial: Option<Partial>,
    /// Makes it an on-demand slice, which a UE loses after this long without a session in it.
    pub deregistration_seconds: Option<u32>,
    /// How long a session in it may carry nothing before it is released.
    pub inactivity_seconds: Option<u32>,
}

/// How a slice is handled that part of a registration area lacks.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Partial {
    /// It goes into the Partially Allowed NSSAI.
    Allow,
    /// It goes into the Partially Rejected NSSAI of a UE that is where it lacks.
    Reject,
}

/// The `[nssf]` table.
#[derive(Debug, Clone, Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Nssf {
    /// Whether the NSSF names candidate AMFs rather than their set.
    pub candidates: bool,
    /// What an AMF does without an answer from the NSSF.
    pub when_down: WhenDown,
}

/// The `[nsacf]` table.
#[derive(Debug, Clone, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Nsacf {
    /// The primary NSACF, from which this one gets its share of each limit.
    pub primary: Option<String>,
    /// How that share works for UEs.
    pub mode: NsacfMode,
    /// The spare quota to ask for; in threshold mode, the local maximum of UEs.
    pub share: u32,
    /// What an AMF or SMF does without an answer from the NSACF.
    pub when_down: WhenDown,
}

/// The two options of TR 23.700-41 8.4.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum NsacfMode {
    /// The local maximum grows and shrinks with demand.
    Quota,
    /// The local maximum is fixed, and its top is kept for UEs that already have the slice.
    Threshold,
}

/// What to do without a function's answer.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum WhenDown {
    /// Refuse the request.
    #[default]
    Reject,
    /// Go on by this process's own configuration.
    Continue,
}

static DEFAULT: SlicePolicy = SlicePolicy {
    default: true,
    network_instance: None,
    amf_set: None,
    nsi: None,
    nrf: None,
    home: None,
    preferred_plmns: Vec::new(),
    groups: Vec::new(),
    nsag: None,
    replaced_by: None,
    from: None,
    until: None,
    drain_seconds: 60,
    cells: Vec::new(),
    max_ues: None,
    max_sessions: None,
    threshold_percent: 80,
    partial: None,
    deregistration_seconds: None,
    inactivity_seconds: None,
};

impl Default for SlicePolicy {
    fn default() -> Self {
        DEFAULT.clone()
    }
}

impl Default for Nsacf {
    fn default() -> Self {
        Self { primary: None, mode: NsacfMode::Quota, share: 100, when_down: WhenDown::Reject }
    }
}

/// Reads a TOML date and time with its offset, in quotes or not.
fn date<'de, D: Deserializer<'de>>(deserializer: D) -> Result<Option<u64>, D::Error> {
    use toml::value::{Datetime, Offset};
    let seconds = |value| {
        let date: Datetime = match value {
            toml::Value::Datetime(date) => date,
            other => other.as_str()?.parse().ok()?,
        };
        let utc = Datetime { offset: Some(Offset::Z), ..date }.to_string();
        let as_if_utc = humantime::parse_rfc3339(&utc).ok()?.duration_since(UNIX_EPOCH).ok()?.as_secs();
        let minutes = if let Offset::Custom { minutes } = date.offset? { i64::from(minutes) } else { 0 };
        as_if_utc.checked_add_signed(-60 * minutes).filter(|seconds| *seconds < u32::MAX.into())
    };

    let advice = "a time has a date, seconds and an offset, such as 2030-05-01T18:00:00Z, between 1970 and 2105";
    seconds(toml::Value::deserialize(deserializer)?).map(Some).ok_or_else(|| Error::custom(advice))
}

impl Config {
    pub(crate) fn slice(&self, slice: Snssai) -> &SlicePolicy {
        self.slice_policies.get(&slice).unwrap_or(&DEFAULT)
    }

    /// Whether this process's AMF serves a slice.
    pub(crate) fn amf_serves(&self, slice: Snssai) -> bool {
        self.slices.contains(&slice) && self.slice(slice).amf_set.is_none_or(|set| set == self.amf.set)
    }

    pub(crate) fn amf_slices(&self) -> Vec<Snssai> {
        self.slices.iter().copied().filter(|slice| self.amf_serves(*slice)).collect()
    }

    /// Whether this process's SMF serves a slice.
    pub(crate) fn smf_serves(&self, slice: Snssai) -> bool {
        self.smf.slices.is_empty() || self.smf.slices.contains(&slice)
    }

    pub(super) fn check_slices(&self) -> Result<()> {
        let named = self.upfs.iter().flat_map(|upf| &upf.slices).chain(&self.smf.slices);
        let alternatives = self.slice_policies.values().flat_map(|policy| &policy.replaced_by);
        for slice in named.chain(self.slice_policies.keys()).chain(alternatives) {
            ensure!(self.slices.contains(slice), "slice {slice} is not among the top-level `slices`");
        }

        for (slice, policy) in &self.slice_policies {
            self.check_slice(policy).with_context(|| format!("slice {slice}"))?;
        }

        ensure!(
            !self.has(super::Role::Amf) || !self.amf_slices().is_empty(),
            "every slice has an `amf_set` other than `amf.set`"
        );
        ensure!(self.nsacf.share > 0, "`nsacf.share` must be at least 1");
        Ok(())
    }

    fn check_slice(&self, policy: &SlicePolicy) -> Result<()> {
        let is_name = |name: &String| name.parse::<ids5g::Dnn>().is_ok();
        ensure!(policy.network_instance.iter().all(is_name), "`network_instance` takes letters, digits and -_.");
        ensure!(policy.amf_set.is_none_or(|set| set < 1024), "`amf_set` must be below 1024");
        ensure!(policy.groups.len() <= 16, "`groups` takes up to 16 values");
        ensure!(
            policy.replaced_by.is_none_or(|other| self.slice(other).replaced_by.is_none()),
            "`replaced_by` names a slice that is replaced itself"
        );
        ensure!(
            policy.from.zip(policy.until).is_none_or(|(from, until)| from < until),
            "`from` must be before `until`"
        );
        ensure!(
            policy.cells.len() <= 64 && policy.cells.iter().all(|cell| *cell < 1 << 36),
            "`cells` takes up to 64 NR cell identities of 36 bits"
        );
        ensure!(policy.threshold_percent <= 100, "`threshold_percent` must be at most 100");

        let timers = [policy.deregistration_seconds, policy.inactivity_seconds];
        ensure!(
            timers.iter().flatten().all(|seconds| (1..1 << 24).contains(seconds)),
            "`deregistration_seconds` and `inactivity_seconds` must be 1 to 16777215"
        );
        Ok(())
    }
}

impl SlicePolicy {
    /// Its limit on sessions, or else on UEs.
    pub(crate) fn limit(&self, sessions: bool) -> Option<u32> {
        if sessions { self.max_sessions } else { self.max_ues }
    }
}
