//! Node-related messages (clause 7.4).

use crate::ie::*;

groups! {
    /// Heartbeat Request.
    HeartbeatRequest {
        one recovery_time_stamp: Timestamp = RECOVERY_TIME_STAMP,
    }
    /// Heartbeat Response.
    HeartbeatResponse {
        one recovery_time_stamp: Timestamp = RECOVERY_TIME_STAMP,
    }
    /// PFD Management Request. With no application, it deletes all PFDs.
    PfdManagementRequest {
        many applications: ApplicationPfds = APPLICATION_PFDS,
        opt node_id: NodeId = NODE_ID,
    }
    /// PFD Management Response.
    PfdManagementResponse {
        one cause: Cause = CAUSE,
        opt offending_ie: u16 = OFFENDING_IE,
        opt node_id: NodeId = NODE_ID,
    }
    /// Association Setup Request.
    AssociationSetupRequest {
        one node_id: NodeId = NODE_ID,
        one recovery_time_stamp: Timestamp = RECOVERY_TIME_STAMP,
        opt up_function_features: UpFunctionFeatures = UP_FUNCTION_FEATURES,
        opt cp_function_features: CpFunctionFeatures = CP_FUNCTION_FEATURES,
        many alternative_smf_addresses: NodeAddress = ALTERNATIVE_SMF_IP_ADDRESS,
        opt session_retention: SessionRetentionInformation = SESSION_RETENTION_INFORMATION,
        many ue_ip_address_pools: UeIpAddressPoolInformation = UE_IP_ADDRESS_POOL_INFORMATION,
    }
    /// Association Setup Response.
    AssociationSetupResponse {
        one node_id: NodeId = NODE_ID,
        one cause: Cause = CAUSE,
        opt offending_ie: u16 = OFFENDING_IE,
        one recovery_time_stamp: Timestamp = RECOVERY_TIME_STAMP,
        opt up_function_features: UpFunctionFeatures = UP_FUNCTION_FEATURES,
        opt cp_function_features: CpFunctionFeatures = CP_FUNCTION_FEATURES,
        opt flags: AsRspFlags = AS_RSP_FLAGS,
        many ue_ip_address_pools: UeIpAddressPoolInformation = UE_IP_ADDRESS_POOL_INFORMATION,
    }
    /// Association Update Request.
    AssociationUpdateRequest {
        one node_id: NodeId = NODE_ID,
        opt up_function_features: UpFunctionFeatures = UP_FUNCTION_FEATURES,
        opt cp_function_features: CpFunctionFeatures = CP_FUNCTION_FEATURES,
        opt release_request: AssociationReleaseFlags = ASSOCIATION_RELEASE_REQUEST,
        opt graceful_release_period: Timer = GRACEFUL_RELEASE_PERIOD,
        opt flags: AuReqFlags = AU_REQ_FLAGS,
        many alternative_smf_addresses: NodeAddress = ALTERNATIVE_SMF_IP_ADDRESS,
        many ue_ip_address_pools: UeIpAddressPoolInformation = UE_IP_ADDRESS_POOL_INFORMATION,
    }
    /// Association Update Response.
    AssociationUpdateResponse {
        one node_id: NodeId = NODE_ID,
        one cause: Cause = CAUSE,
        opt offending_ie: u16 = OFFENDING_IE,
        opt up_function_features: UpFunctionFeatures = UP_FUNCTION_FEATURES,
        opt cp_function_features: CpFunctionFeatures = CP_FUNCTION_FEATURES,
    }
    /// Association Release Request.
    AssociationReleaseRequest {
        one node_id: NodeId = NODE_ID,
    }
    /// Association Release Response.
    AssociationReleaseResponse {
        one node_id: NodeId = NODE_ID,
        one cause: Cause = CAUSE,
        opt offending_ie: u16 = OFFENDING_IE,
    }
    /// Version Not Supported Response, which is a header alone.
    VersionNotSupportedResponse {}
    /// Node Report Request.
    NodeReportRequest {
        one node_id: NodeId = NODE_ID,
        one report_type: NodeReportType = NODE_REPORT_TYPE,
        opt path_failure: PathReport = USER_PLANE_PATH_FAILURE_REPORT,
        opt path_recovery: PathReport = USER_PLANE_PATH_RECOVERY_REPORT,
    }
    /// Node Report Response.
    NodeReportResponse {
        one node_id: NodeId = NODE_ID,
        one cause: Cause = CAUSE,
        opt offending_ie: u16 = OFFENDING_IE,
    }
    /// Session Set Deletion Request.
    SessionSetDeletionRequest {
        one node_id: NodeId = NODE_ID,
        many fq_csids: FqCsid = FQ_CSID,
    }
    /// Session Set Deletion Response.
    SessionSetDeletionResponse {
        one node_id: NodeId = NODE_ID,
        one cause: Cause = CAUSE,
        opt offending_ie: u16 = OFFENDING_IE,
    }
}
