//! The Cause IE (TS 38.413 9.3.1.2).

use oxirush_ngap::ngap::{self as asn, CauseMisc, CauseNas, CauseProtocol, CauseRadioNetwork, CauseTransport};
use std::fmt;

/// Why something is asked for or refused.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Cause(Group);

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
enum Group {
    Radio(CauseRadioNetwork),
    Transport(CauseTransport),
    Nas(CauseNas),
    Protocol(CauseProtocol),
    Misc(CauseMisc),
}

macro_rules! causes {
    ($($name:ident = $group:ident($from:ident::$value:ident),)*) => {
        impl Cause {$(
            #[doc = concat!("`", stringify!($value), "`")]
            pub const $name: Self = Self(Group::$group($from::$value));
        )*}
    };
}

causes! {
    UNSPECIFIED = Misc(CauseMisc::unspecified),
    OVERLOAD = Misc(CauseMisc::control_processing_overload),
    OPERATOR = Misc(CauseMisc::om_intervention),
    UNKNOWN_PLMN = Misc(CauseMisc::unknown_PLMN_or_SNPN),
    NORMAL_RELEASE = Nas(CauseNas::normal_release),
    AUTHENTICATION_FAILURE = Nas(CauseNas::authentication_failure),
    DEREGISTER = Nas(CauseNas::deregister),
    TRANSFER_SYNTAX = Protocol(CauseProtocol::transfer_syntax_error),
    ABSTRACT_SYNTAX = Protocol(CauseProtocol::abstract_syntax_error_reject),
    IGNORED_AND_NOTIFIED = Protocol(CauseProtocol::abstract_syntax_error_ignore_and_notify),
    WRONG_STATE = Protocol(CauseProtocol::message_not_compatible_with_receiver_state),
    NO_TRANSPORT = Transport(CauseTransport::transport_resource_unavailable),
    CORE_RELEASE = Radio(CauseRadioNetwork::release_due_to_5gc_generated_reason),
    USER_INACTIVITY = Radio(CauseRadioNetwork::user_inactivity),
    UNKNOWN_UE = Radio(CauseRadioNetwork::unknown_local_UE_NGAP_ID),
    INCONSISTENT_UE = Radio(CauseRadioNetwork::inconsistent_remote_UE_NGAP_ID),
    UNKNOWN_SESSION = Radio(CauseRadioNetwork::unknown_PDU_session_ID),
    SLICE_NOT_SUPPORTED = Radio(CauseRadioNetwork::slice_not_supported),
    NO_RADIO_RESOURCES = Radio(CauseRadioNetwork::radio_resources_not_available),
    OTHER_PROCEDURE = Radio(CauseRadioNetwork::interaction_with_other_procedure),
    NO_INTEGRITY = Radio(CauseRadioNetwork::up_integrity_protection_not_possible),
    NO_CONFIDENTIALITY = Radio(CauseRadioNetwork::up_confidentiality_protection_not_possible),
    XN_HANDOVER = Radio(CauseRadioNetwork::xn_handover_triggered),
    NG_HANDOVER = Radio(CauseRadioNetwork::ng_intra_system_handover_triggered),
    HANDOVER_DESIRABLE = Radio(CauseRadioNetwork::handover_desirable_for_radio_reason),
    HANDOVER_SUCCEEDED = Radio(CauseRadioNetwork::successful_handover),
    HANDOVER_CANCELLED = Radio(CauseRadioNetwork::handover_cancelled),
    HANDOVER_FAILED = Radio(CauseRadioNetwork::ho_failure_in_target_5GC_ngran_node_or_target_system),
    TARGET_NOT_ALLOWED = Radio(CauseRadioNetwork::ho_target_not_allowed),
    UNKNOWN_TARGET = Radio(CauseRadioNetwork::unknown_targetID),
}

impl Cause {
    pub(crate) fn to_asn(self) -> asn::Cause {
        match self.0 {
            Group::Radio(cause) => asn::Cause::radioNetwork(cause),
            Group::Transport(cause) => asn::Cause::transport(cause),
            Group::Nas(cause) => asn::Cause::nas(cause),
            Group::Protocol(cause) => asn::Cause::protocol(cause),
            Group::Misc(cause) => asn::Cause::misc(cause),
        }
    }

    pub(crate) fn from_asn(cause: &asn::Cause) -> Self {
        match *cause {
            asn::Cause::radioNetwork(cause) => Self(Group::Radio(cause)),
            asn::Cause::transport(cause) => Self(Group::Transport(cause)),
            asn::Cause::nas(cause) => Self(Group::Nas(cause)),
            asn::Cause::protocol(cause) => Self(Group::Protocol(cause)),
            asn::Cause::misc(cause) => Self(Group::Misc(cause)),
            asn::Cause::choice_Extensions(_) => Self::UNSPECIFIED,
        }
    }
}

impl fmt::Display for Cause {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        let name = match self.0 {
            Group::Radio(cause) => format!("{cause:?}"),
            Group::Transport(cause) => format!("{cause:?}"),
            Group::Nas(cause) => format!("{cause:?}"),
            Group::Protocol(cause) => format!("{cause:?}"),
            Group::Misc(cause) => format!("{cause:?}"),
        };
        f.write_str(&name.replace('_', " "))
    }
}
