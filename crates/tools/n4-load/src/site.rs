//! The ways in which a site's sessions and traffic can differ from the simplest, as data.

use std::fmt;
use std::ops::RangeInclusive;
use std::str::FromStr;

/// IP's number for UDP.
pub(crate) const UDP: u8 = 17;

/// An IP version.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Family {
    /// IPv4.
    Ipv4,
    /// IPv6.
    Ipv6,
}

/// What a session's first URR watches for. No traffic of a measurement reaches the limit.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Usage {
    /// Nothing: it only counts.
    Counted,
    /// A volume threshold.
    Threshold,
    /// A volume quota.
    Quota,
}

/// The UPF's place on a session's path.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Role {
    /// Between N3 and N6.
    Anchor,
    /// Between N3 and another UPF on N9.
    Relay,
    /// An uplink classifier: N6 for half of the servers, and N9 for the rest.
    Classifier,
}

/// The features of a site.
///
/// Its text is terms joined by `+`. A term is one of [`Site::NAMED`] or one of [`Site::SETTINGS`], and a later term
/// overrides an earlier one.
///
/// ```
/// let site: n4_load::Site = "operator+ues=ipv4+gnbs=200".parse().unwrap();
/// assert_eq!((site.gnbs, site.vlan), (200, Some(100)));
/// ```
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Site {
    /// The text from which it was read.
    pub name: String,
    /// How many gNBs the sessions are dealt among. More than one stand behind a router.
    pub gnbs: u32,
    /// Whether each packet has another server.
    pub many_servers: bool,
    /// Whether the SMF chooses the UPF's TEIDs.
    pub smf_teids: bool,
    /// Whether UE addresses lie all over their pool, and do not count up.
    pub scattered_ues: bool,
    /// The UEs' IP version.
    pub ues: Family,
    /// The IP version below GTP-U.
    pub tunnels: Family,
    /// The tag on N6. The UPF must be configured with it.
    pub vlan: Option<u16>,
    /// The IP protocol of the UEs' packets.
    pub protocol: u8,
    /// PDRs in each direction whose SDF filter is tried first, and does not match.
    pub filters: u16,
    /// What the first URR watches for.
    pub usage: Usage,
    /// Whether the sessions' rate limits are below what a generator offers.
    pub at_rate_limit: bool,
    /// The UPF's place on the path.
    pub role: Role,
    /// The SST of the sessions' slice.
    pub slice: Option<u8>,
}

impl Default for Site {
    fn default() -> Self {
        Self {
            name: "plain".into(),
            gnbs: 1,
            many_servers: false,
            smf_teids: false,
            scattered_ues: false,
            ues: Family::Ipv4,
            tunnels: Family::Ipv4,
            vlan: None,
            protocol: UDP,
            filters: 0,
            usage: Usage::Counted,
            at_rate_limit: false,
            role: Role::Anchor,
            slice: None,
        }
    }
}

impl Site {
    /// The sites that have a name, each with the terms that it stands for.
    pub const NAMED: &[(&str, &str)] = &[
        ("plain", ""),
        ("smf-teids", "teids=smf+addresses=scattered"),
        ("many-peers", "gnbs=5000+servers=many"),
        ("esp", "protocol=50"),
        ("vlan", "vlan=100"),
        ("quota", "usage=quota"),
        ("rate-limit", "rate=at-limit"),
        ("n9", "role=relay"),
        ("classifier", "role=classifier"),
        ("ipv6", "ues=ipv6+servers=many"),
        ("ipv6-tunnels", "tunnels=ipv6"),
        ("operator", "smf-teids+many-peers+vlan+quota+ipv6+filters=3"),
    ];

    /// The settings and their values, of which the first is that of `plain`.
    pub const SETTINGS: &[(&str, &str)] = &[
        ("gnbs", "1 to 16000"),
        ("servers", "one or many"),
        ("teids", "upf or smf"),
        ("addresses", "consecutive or scattered"),
        ("ues", "ipv4 or ipv6"),
        ("tunnels", "ipv4 or ipv6"),
        ("vlan", "none, or 1 to 4094"),
        ("protocol", "17, or another IP protocol up to 255"),
        ("filters", "0 to 128"),
        ("usage", "counted, threshold or quota"),
        ("rate", "below-limit or at-limit"),
        ("role", "anchor, relay or classifier"),
        ("slice", "none, or an SST from 1 to 255"),
    ];

    /// Every site of [`Site::NAMED`].
    pub fn named() -> Vec<Self> {
        Self::NAMED.iter().map(|(name, _)| name.parse().expect("the table's sites are valid")).collect()
    }

    fn apply(&mut self, term: &str) -> Result<(), String> {
        if let Some((key, value)) = term.split_once('=') {
            let (_, values) = look_up(Self::SETTINGS, "setting", key)?;
            return self.set(key, value).ok_or_else(|| format!("{key} cannot be {value:?}: it is {values}"));
        }

        let (_, terms) = look_up(Self::NAMED, "site", term)?;
        terms.split_terminator('+').try_for_each(|term| self.apply(term))
    }

    fn set(&mut self, key: &str, value: &str) -> Option<()> {
        match (key, value) {
            ("gnbs", _) => self.gnbs = number(value, 1..=16_000)?,
            ("servers", "one" | "many") => self.many_servers = value == "many",
            ("teids", "upf" | "smf") => self.smf_teids = value == "smf",
            ("addresses", "consecutive" | "scattered") => self.scattered_ues = value == "scattered",
            ("ues", _) => self.ues = family(value)?,
            ("tunnels", _) => self.tunnels = family(value)?,
            ("vlan", "none") => self.vlan = None,
            ("vlan", _) => self.vlan = Some(number(value, 1..=4094)?),
            ("protocol", _) => self.protocol = value.parse().ok()?,
            ("filters", _) => self.filters = number(value, 0..=128)?,
            ("usage", "counted") => self.usage = Usage::Counted,
            ("usage", "threshold") => self.usage = Usage::Threshold,
            ("usage", "quota") => self.usage = Usage::Quota,
            ("rate", "below-limit" | "at-limit") => self.at_rate_limit = value == "at-limit",
            ("role", "anchor") => self.role = Role::Anchor,
            ("role", "relay") => self.role = Role::Relay,
            ("role", "classifier") => self.role = Role::Classifier,
            ("slice", "none") => self.slice = None,
            ("slice", _) => self.slice = Some(number(value, 1..=255)?),
            _ => return None,
        }
        Some(())
    }
}

fn look_up<'a>(table: &[(&'a str, &'a str)], kind: &str, name: &str) -> Result<(&'a str, &'a str), String> {
    table.iter().find(|(known, _)| *known == name).copied().ok_or_else(|| {
        let names: Vec<_> = table.iter().map(|(known, _)| *known).collect();
        format!("there is no {kind} {name:?}: choose from {}", names.join(", "))
    })
}

fn number<T: FromStr + PartialOrd>(text: &str, allowed: RangeInclusive<T>) -> Option<T> {
    text.parse().ok().filter(|number| allowed.contains(number))
}

fn family(text: &str) -> Option<Family> {
    match text {
        "ipv4" => Some(Family::Ipv4),
        "ipv6" => Some(Family::Ipv6),
        _ => None,
    }
}

impl FromStr for Site {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let mut site = Self { name: text.into(), ..Self::default() };
        text.split('+').try_for_each(|term| site.apply(term))?;
        Ok(site)
    }
}

impl fmt::Display for Site {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(&self.name)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn no_two_named_sites_are_alike() {
        let features: Vec<_> = Site::named().into_iter().map(|site| Site { name: String::new(), ..site }).collect();
        for (index, site) in features.iter().enumerate() {
            assert!(!features[..index].contains(site), "{}", Site::NAMED[index].0);
        }
    }

    #[test]
    fn the_first_value_of_each_setting_is_that_of_plain() {
        let first = |values: &'static str| values.split([' ', ',']).next().unwrap();
        let terms: Vec<_> = Site::SETTINGS.iter().map(|(key, values)| format!("{key}={}", first(values))).collect();
        let site: Site =
            format!("operator+esp+n9+rate-limit+ipv6-tunnels+slice=2+{}", terms.join("+")).parse().unwrap();
        assert_eq!(Site { name: "plain".into(), ..site }, Site::default());
    }

    #[test]
    fn a_wrong_term_is_refused_with_the_choices() {
        let refusal = |text: &str| text.parse::<Site>().unwrap_err();
        assert!(refusal("ipv6+vlans").starts_with("there is no site \"vlans\": choose from plain, smf-teids"));
        assert!(refusal("cells=3").starts_with("there is no setting \"cells\": choose from gnbs"));
        assert_eq!(refusal("vlan=4095"), "vlan cannot be \"4095\": it is none, or 1 to 4094");
        for text in ["", "plain+", "gnbs=0", "protocol=256", "ues=dual"] {
            refusal(text);
        }
    }
}
