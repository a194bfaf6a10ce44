//! The user-plane security policy in a session's transfers (TS 38.413 9.3.1.27, TS 33.501 6.6.1).

use crate::Result;
use crate::container::Container;
use crate::ie::{decode, encode, ie};
use crate::transfer::{PathSwitch, PathSwitched, SetupRequest, SetupResponse, Transfer};
use oxirush_ngap::ngap::{self as asn, Criticality};

const SECURITY_INDICATION: u16 = 138;
const FLOWS_TO_SET_UP: u16 = 136;
const DOWNLINK_RATE: u16 = 151;

/// How much a session needs a protection on the radio.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Need {
    /// A gNB that cannot give it refuses the session.
    Required,
    /// The gNB gives it if it can.
    Preferred,
    /// The gNB does not give it.
    NotNeeded,
}

/// Whether a UE can protect the integrity of all its traffic, rather than of 64 kbit/s.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct IntegrityRates {
    /// Of what it sends.
    pub full_uplink: bool,
    /// Of what it receives.
    pub full_downlink: bool,
}

/// The Security Indication IE.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct SecurityPolicy {
    /// Integrity protection.
    pub integrity: Need,
    /// Ciphering.
    pub confidentiality: Need,
    /// What the UE has declared.
    pub rates: IntegrityRates,
}

fn put_policy(policy: SecurityPolicy) -> Result<asn::SecurityIndication> {
    use asn::MaximumIntegrityProtectedDataRate::{bitrate64kbs, maximum_UE_rate};
    let integrity = match policy.integrity {
        Need::Required => asn::IntegrityProtectionIndication::required,
        Need::Preferred => asn::IntegrityProtectionIndication::preferred,
        Need::NotNeeded => asn::IntegrityProtectionIndication::not_needed,
    };
    let confidentiality = match policy.confidentiality {
        Need::Required => asn::ConfidentialityProtectionIndication::required,
        Need::Preferred => asn::ConfidentialityProtectionIndication::preferred,
        Need::NotNeeded => asn::ConfidentialityProtectionIndication::not_needed,
    };
    if policy.integrity == Need::NotNeeded {
        return Ok(asn::SecurityIndication::new(integrity, confidentiality, None, None));
    }

    let rate = |is_full| if is_full { maximum_UE_rate } else { bitrate64kbs };
    let downlink = encode(&rate(policy.rates.full_downlink))?;
    let extension =
        asn::ProtocolExtensionField::new(asn::ProtocolExtensionID(DOWNLINK_RATE), Criticality::ignore, downlink.into());
    // Without the extension, the uplink's rate holds for both directions.
    let extensions = (policy.rates.full_uplink != policy.rates.full_downlink)
        .then(|| asn::ProtocolExtensionContainer(vec![extension]));
    Ok(asn::SecurityIndication::new(integrity, confidentiality, Some(rate(policy.rates.full_uplink)), extensions))
}

fn get_policy(indication: &asn::SecurityIndication) -> Result<SecurityPolicy> {
    let integrity = match indication.integrity_protection_indication {
        asn::IntegrityProtectionIndication::required => Need::Required,
        asn::IntegrityProtectionIndication::preferred => Need::Preferred,
        _ => Need::NotNeeded,
    };
    let confidentiality = match indication.confidentiality_protection_indication {
        asn::ConfidentialityProtectionIndication::required => Need::Required,
        asn::ConfidentialityProtectionIndication::preferred => Need::Preferred,
        _ => Need::NotNeeded,
    };

    let uplink = indication.maximum_integrity_protected_data_rate_ul;
    let extension = indication.ie_extensions.iter().flat_map(|list| &list.0).find(|field| field.id.0 == DOWNLINK_RATE);
    let downlink = extension.map(|field| decode(field.extension_value.as_slice())).transpose()?.or(uplink);
    let is_full = |rate| rate != Some(asn::MaximumIntegrityProtectedDataRate::bitrate64kbs);
    Ok(SecurityPolicy {
        integrity,
        confidentiality,
        rates: IntegrityRates { full_uplink: is_full(uplink), full_downlink: is_full(downlink) },
    })
}

ie! {
    SecurityPolicy: asn::SecurityIndication, |policy| put_policy(*policy)?, |indication| get_policy(&indication)?;
}

impl SetupRequest {
    /// Writes the transfer with a policy.
    pub fn encode_with(&self, policy: Option<SecurityPolicy>) -> Result<Vec<u8>> {
        let mut container = self.to_container()?;
        container.insert(SECURITY_INDICATION, Criticality::reject, &policy, Some(FLOWS_TO_SET_UP))?;
        container.encode()
    }

    /// The policy in an encoded transfer.
    pub fn policy(octets: &[u8]) -> Result<Option<SecurityPolicy>> {
        Container::decode(octets)?.get(SECURITY_INDICATION, Criticality::reject)
    }
}

impl SetupResponse {
    /// Whether an encoded transfer says that the gNB leaves out a protection which `policy` requires.
    pub fn breaks(octets: &[u8], policy: SecurityPolicy) -> Result<bool> {
        let response: asn::PDUSessionResourceSetupResponseTransfer = decode(octets)?;
        Ok(response.security_result.is_some_and(|result| {
            let lacks_integrity = result.integrity_protection_result == asn::IntegrityProtectionResult::not_performed;
            let lacks_ciphering =
                result.confidentiality_protection_result == asn::ConfidentialityProtectionResult::not_performed;
            lacks_integrity && policy.integrity == Need::Required
                || lacks_ciphering && policy.confidentiality == Need::Required
        }))
    }
}

impl PathSwitch {
    /// The policy that the target of an Xn handover has got from the source, in an encoded transfer.
    pub fn policy(octets: &[u8]) -> Result<Option<SecurityPolicy>> {
        let switch: asn::PathSwitchRequestTransfer = decode(octets)?;
        switch
            .user_plane_security_information
            .map(|information| get_policy(&information.security_indication))
            .transpose()
    }
}

impl PathSwitched {
    /// Writes the transfer with the policy that the target is to take instead.
    pub fn encode_with(&self, policy: Option<SecurityPolicy>) -> Result<Vec<u8>> {
        let octets = self.encode()?;
        let mut acknowledge: asn::PathSwitchRequestAcknowledgeTransfer = decode(&octets)?;
        acknowledge.security_indication = policy.map(put_policy).transpose()?;
        encode(&acknowledge)
    }
}
