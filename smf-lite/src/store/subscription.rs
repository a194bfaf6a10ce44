//! All that is stored of a subscriber. Programs build a [`Subscriber`] by a literal, so further values stand beside it.

use super::subscriber::{Field, Subscriber, from_str, parse_list, parse_one};
use ids5g::Snssai;
use ipnet::IpNet;
use serde::Serialize;
use std::{fmt, str::FromStr};

/// A subscriber with its further values. Its JSON form leaves out the keys.
#[derive(Debug, Clone, PartialEq, Eq, Serialize)]
#[non_exhaustive]
pub struct Subscription {
    /// Its identity, keys and limits.
    #[serde(flatten)]
    pub subscriber: Subscriber,
    /// How it authenticates.
    pub authentication: AuthMethod,
    /// The slices that it gets when it asks for none; empty for those that the configuration makes defaults.
    pub default_slices: Vec<Snssai>,
    /// The networks behind it (TS 23.501 5.6.14).
    pub routes: Vec<IpNet>,
}

/// A flag or a column besides the [`Field`]s.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
#[allow(missing_docs, reason = "each is named after the field of `Subscription` that it fills")]
pub enum FurtherField {
    Authentication,
    DefaultSlices,
    Routes,
}

/// A method of primary authentication (TS 33.501 6.1.3).
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize)]
#[non_exhaustive]
pub enum AuthMethod {
    /// 5G-AKA.
    #[default]
    #[serde(rename = "5g-aka")]
    Aka,
    /// EAP-AKA'.
    #[serde(rename = "eap-aka-prime")]
    EapAkaPrime,
}

impl fmt::Display for AuthMethod {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.write_str(match self {
            Self::Aka => "5g-aka",
            Self::EapAkaPrime => "eap-aka-prime",
        })
    }
}

impl FromStr for AuthMethod {
    type Err = &'static str;

    /// Also takes 3GPP's spellings, `5G_AKA`, `EAP_AKA_PRIME` and `EAP-AKA'`.
    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let letters: String = text.chars().filter(char::is_ascii_alphanumeric).collect();
        match letters.to_ascii_lowercase().as_str() {
            "5gaka" => Ok(Self::Aka),
            "eapaka" | "eapakaprime" => Ok(Self::EapAkaPrime),
            _ => Err("not an authentication method"),
        }
    }
}

impl From<Subscriber> for Subscription {
    fn from(subscriber: Subscriber) -> Self {
        Self { subscriber, authentication: AuthMethod::Aka, default_slices: Vec::new(), routes: Vec::new() }
    }
}

impl Subscription {
    /// Builds a subscription from the text of each field that is given. The error never holds a key.
    pub fn parse<'a>(
        text: impl Fn(Field) -> Option<&'a str>,
        further: impl Fn(FurtherField) -> Option<&'a str>,
    ) -> Result<Self, String> {
        let subscriber = Subscriber::parse(text)?;
        let authentication = parse_one(further(FurtherField::Authentication), "`5g-aka` or `eap-aka-prime`", from_str)?;
        let route =
            |text: &str| from_str(text).filter(|route: &IpNet| route.prefix_len() >= 8).map(|route| route.trunc());
        let routes =
            parse_list(further(FurtherField::Routes), "a prefix such as 192.168.1.0/24, of length 8 or more", route)?;

        let default_slices =
            parse_list(further(FurtherField::DefaultSlices), "a slice such as \"1\" or \"1-00000a\"", from_str)?;
        let is_foreign = |slice: &&Snssai| !subscriber.slices.is_empty() && !subscriber.slices.contains(slice);
        if let Some(slice) = default_slices.iter().find(is_foreign) {
            return Err(format!("the default slice {slice} is not among its slices"));
        }
        Ok(Self { subscriber, authentication: authentication.unwrap_or_default(), default_slices, routes })
    }
}
