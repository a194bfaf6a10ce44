//! Session-related messages (clause 7.5).

use crate::ie::*;

groups! {
    /// Session Establishment Request.
    SessionEstablishmentRequest {
        one node_id: NodeId = NODE_ID,
        one cp_f_seid: FSeid = F_SEID,
        some create_pdrs: CreatePdr = CREATE_PDR,
        some create_fars: CreateFar = CREATE_FAR,
        many create_urrs: CreateUrr = CREATE_URR,
        many create_qers: CreateQer = CREATE_QER,
        opt create_bar: CreateBar = CREATE_BAR,
        opt pdn_type: PdnType = PDN_TYPE,
        many fq_csids: FqCsid = FQ_CSID,
        /// In seconds. Zero stops the timer.
        opt inactivity_timer: u32 = USER_PLANE_INACTIVITY_TIMER,
        opt user_id: Box<UserId> = USER_ID,
        opt dnn: DomainName = APN_DNN,
        opt flags: SeReqFlags = SE_REQ_FLAGS,
        opt recovery_time_stamp: Timestamp = RECOVERY_TIME_STAMP,
        opt snssai: Snssai = S_NSSAI,
    }
    /// Session Establishment Response.
    SessionEstablishmentResponse {
        one node_id: NodeId = NODE_ID,
        one cause: Cause = CAUSE,
        opt offending_ie: u16 = OFFENDING_IE,
        opt up_f_seid: FSeid = F_SEID,
        many created_pdrs: CreatedPdr = CREATED_PDR,
        opt load_control: LoadControlInformation = LOAD_CONTROL_INFORMATION,
        opt overload_control: OverloadControlInformation = OVERLOAD_CONTROL_INFORMATION,
        opt failed_rule_id: FailedRuleId = FAILED_RULE_ID,
    }
    /// Session Modification Request.
    SessionModificationRequest {
        opt cp_f_seid: FSeid = F_SEID,
        many remove_pdrs: RemovePdr = REMOVE_PDR,
        many remove_fars: RemoveFar = REMOVE_FAR,
        many remove_urrs: RemoveUrr = REMOVE_URR,
        many remove_qers: RemoveQer = REMOVE_QER,
        opt remove_bar: RemoveBar = REMOVE_BAR,
        many create_pdrs: CreatePdr = CREATE_PDR,
        many create_fars: CreateFar = CREATE_FAR,
        many create_urrs: CreateUrr = CREATE_URR,
        many create_qers: CreateQer = CREATE_QER,
        opt create_bar: CreateBar = CREATE_BAR,
        many update_pdrs: UpdatePdr = UPDATE_PDR,
        many update_fars: UpdateFar = UPDATE_FAR,
        many update_urrs: UpdateUrr = UPDATE_URR,
        many update_qers: UpdateQer = UPDATE_QER,
        opt update_bar: UpdateBar = UPDATE_BAR,
        opt flags: SmReqFlags = SM_REQ_FLAGS,
        many query_urrs: QueryUrr = QUERY_URR,
        many fq_csids: FqCsid = FQ_CSID,
        /// In seconds. Zero stops the timer.
        opt inactivity_timer: u32 = USER_PLANE_INACTIVITY_TIMER,
        opt query_urr_reference: u32 = QUERY_URR_REFERENCE,
        opt node_id: NodeId = NODE_ID,
        opt snssai: Snssai = S_NSSAI,
    }
    /// Session Modification Response.
    SessionModificationResponse {
        one cause: Cause = CAUSE,
        opt offending_ie: u16 = OFFENDING_IE,
        many created_pdrs: CreatedPdr = CREATED_PDR,
        opt load_control: LoadControlInformation = LOAD_CONTROL_INFORMATION,
        opt overload_control: OverloadControlInformation = OVERLOAD_CONTROL_INFORMATION,
        many usage_reports: UsageReport = USAGE_REPORT_IN_MODIFICATION,
        opt failed_rule_id: FailedRuleId = FAILED_RULE_ID,
        opt additional_usage_reports: AdditionalUsageReports = ADDITIONAL_USAGE_REPORTS_INFORMATION,
        many updated_pdrs: UpdatedPdr = UPDATED_PDR,
    }
    /// Session Deletion Request.
    SessionDeletionRequest {}
    /// Session Deletion Response.
    SessionDeletionResponse {
        one cause: Cause = CAUSE,
        opt offending_ie: u16 = OFFENDING_IE,
        opt load_control: LoadControlInformation = LOAD_CONTROL_INFORMATION,
        opt overload_control: OverloadControlInformation = OVERLOAD_CONTROL_INFORMATION,
        many usage_reports: UsageReport = USAGE_REPORT_IN_DELETION,
        opt additional_usage_reports: AdditionalUsageReports = ADDITIONAL_USAGE_REPORTS_INFORMATION,
    }
    /// Session Report Request.
    SessionReportRequest {
        one report_type: ReportType = REPORT_TYPE,
        opt downlink_data_report: DownlinkDataReport = DOWNLINK_DATA_REPORT,
        many usage_reports: UsageReport = USAGE_REPORT,
        opt error_indication_report: ErrorIndicationReport = ERROR_INDICATION_REPORT,
        opt load_control: LoadControlInformation = LOAD_CONTROL_INFORMATION,
        opt overload_control: OverloadControlInformation = OVERLOAD_CONTROL_INFORMATION,
        opt additional_usage_reports: AdditionalUsageReports = ADDITIONAL_USAGE_REPORTS_INFORMATION,
        opt flags: SrReqFlags = SR_REQ_FLAGS,
        opt old_cp_f_seid: FSeid = F_SEID,
    }
    /// Session Report Response.
    SessionReportResponse {
        one cause: Cause = CAUSE,
        opt offending_ie: u16 = OFFENDING_IE,
        opt update_bar: UpdateBar = UPDATE_BAR_IN_REPORT_RESPONSE,
        opt flags: SrRspFlags = SR_RSP_FLAGS,
        opt cp_f_seid: FSeid = F_SEID,
    }
}
