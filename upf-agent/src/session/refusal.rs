//! Why a request is rejected, for the SMF and for the log.

use pfcp::{Cause, FailedRuleId, Seid};

#[derive(Debug)]
pub struct Refusal {
    pub cause: Cause,
    pub offending_ie: Option<u16>,
    pub failed_rule: Option<FailedRuleId>,
    /// In an operator's words. A peer's text in it is quoted and escaped.
    pub reason: String,
}

impl Refusal {
    pub fn new(cause: Cause, reason: impl Into<String>) -> Self {
        Self { cause, offending_ie: None, failed_rule: None, reason: reason.into() }
    }

    /// A rule cannot be created or changed.
    pub fn rule(rule: FailedRuleId, reason: impl std::fmt::Display) -> Self {
        let name = match rule {
            FailedRuleId::Pdr(id) => format!("PDR {id}"),
            FailedRuleId::Far(id) => format!("FAR {id}"),
            FailedRuleId::Qer(id) => format!("QER {id}"),
            FailedRuleId::Urr(id) => format!("URR {id}"),
            FailedRuleId::Bar(id) => format!("BAR {id}"),
            FailedRuleId::Mar(id) => format!("MAR {id}"),
            FailedRuleId::Srr(id) => format!("SRR {id}"),
        };
        Self { failed_rule: Some(rule), ..Self::new(Cause::RuleCreationFailure, format!("{name}: {reason}")) }
    }

    pub fn no_resources(reason: impl Into<String>) -> Self {
        Self::new(Cause::NoResourcesAvailable, reason)
    }

    pub fn no_session(seid: Seid) -> Self {
        Self::new(Cause::SessionContextNotFound, format!("this SMF has no session {:#x}", seid.0))
    }

    pub fn with_cause(self, cause: Cause) -> Self {
        Self { cause, ..self }
    }

    pub fn blaming(self, ie_type: u16) -> Self {
        Self { offending_ie: Some(ie_type), ..self }
    }
}
