//! The user-plane security policy of a session (TS 23.501 5.10.3, TS 33.501 6.6.1).

use crate::config::UpSecurity;
use crate::smf::Smf;
use crate::smf::context::running::Rejection;
use crate::smf::context::session::Session;
use nas::sm::{self, Cause};
use ngap::transfer::PathSwitch;
use ngap::{IntegrityRates, Need, SecurityPolicy};

/// The integrity protection maximum data rate of a UE that has no limit (TS 24.501 9.11.4.7).
const FULL_RATE: u8 = 0xff;

/// What gNBs are told, unless the UE cannot protect its traffic as the DNN requires.
pub(super) fn policy_for(
    wanted: Option<UpSecurity>,
    request: &sm::EstablishmentRequest,
) -> Result<Option<SecurityPolicy>, Rejection> {
    let Some(UpSecurity { integrity, confidentiality }) = wanted else { return Ok(None) };
    let [full_uplink, full_downlink] = request.integrity_rate.map(|rate| rate == FULL_RATE);
    if integrity == Need::Required && !(full_uplink && full_downlink) {
        let why = "its DNN requires integrity protection, which it has for 64 kbit/s at most";
        return Err((Cause::INTEGRITY_RATE_TOO_LOW, "up_security", why.into()));
    }
    Ok(Some(SecurityPolicy { integrity, confidentiality, rates: IntegrityRates { full_uplink, full_downlink } }))
}

impl Smf {
    /// The policy to give the target of an Xn handover, if the source has passed on another or none.
    pub(super) fn corrected_policy(&self, session: &Session, path_switch: &[u8]) -> Option<SecurityPolicy> {
        let policy = session.security?;
        let told = PathSwitch::policy(path_switch).ok().flatten();
        if told.is_some_and(|told| told.integrity == policy.integrity && told.confidentiality == policy.confidentiality)
        {
            return None;
        }
        if told.is_some() {
            let why = "the source gNB has passed on another policy, so the target is given the right one";
            self.runtime.metrics.rejected("up_security", "mismatch", session, why);
        }
        Some(policy)
    }
}
