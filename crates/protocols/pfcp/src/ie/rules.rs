//! The grouped IEs that create, update and remove rules (clauses 7.5.2 to 7.5.5).

use super::*;

groups! {
    /// Create PDR.
    CreatePdr = CREATE_PDR {
        one pdr_id: PdrId = PDR_ID,
        opt precedence: u32 = PRECEDENCE,
        one pdi: Pdi = PDI,
        opt outer_header_removal: OuterHeaderRemoval = OUTER_HEADER_REMOVAL,
        opt far_id: FarId = FAR_ID,
        many urr_ids: UrrId = URR_ID,
        many qer_ids: QerId = QER_ID,
        many activate_predefined_rules: String = ACTIVATE_PREDEFINED_RULES,
        /// One for both families, or IPv4's and then IPv6's.
        many pool_identities: PoolIdentity = UE_IP_ADDRESS_POOL_IDENTITY,
    }
    /// Update PDR. A list that is present replaces the old one.
    UpdatePdr = UPDATE_PDR {
        one pdr_id: PdrId = PDR_ID,
        opt precedence: u32 = PRECEDENCE,
        opt pdi: Pdi = PDI,
        opt outer_header_removal: OuterHeaderRemoval = OUTER_HEADER_REMOVAL,
        opt far_id: FarId = FAR_ID,
        many urr_ids: UrrId = URR_ID,
        many qer_ids: QerId = QER_ID,
        many activate_predefined_rules: String = ACTIVATE_PREDEFINED_RULES,
        many deactivate_predefined_rules: String = DEACTIVATE_PREDEFINED_RULES,
    }
    /// Remove PDR.
    RemovePdr = REMOVE_PDR {
        one pdr_id: PdrId = PDR_ID,
    }
    /// Created PDR: what the UPF allocated for a Create PDR.
    CreatedPdr = CREATED_PDR {
        one pdr_id: PdrId = PDR_ID,
        opt f_teid: FTeid = F_TEID,
        many ue_ip_addresses: UeIpAddress = UE_IP_ADDRESS,
    }
    /// Updated PDR: what the UPF allocated for an Update PDR.
    UpdatedPdr = UPDATED_PDR {
        one pdr_id: PdrId = PDR_ID,
        opt f_teid: FTeid = F_TEID,
        many ue_ip_addresses: UeIpAddress = UE_IP_ADDRESS,
    }
    /// Packet Detection Information.
    Pdi = PDI {
        one source_interface: SourceInterface = SOURCE_INTERFACE,
        opt f_teid: FTeid = F_TEID,
        opt network_instance: NetworkInstance = NETWORK_INSTANCE,
        many ue_ip_addresses: UeIpAddress = UE_IP_ADDRESS,
        many sdf_filters: SdfFilter = SDF_FILTER,
        opt application_id: String = APPLICATION_ID,
        /// ETHI: the PDR matches all downlink frames of the Ethernet session.
        opt ethernet_pdu_session: bool = ETHERNET_PDU_SESSION_INFORMATION,
        many ethernet_packet_filters: EthernetPacketFilter = ETHERNET_PACKET_FILTER,
        many qfis: Qfi = QFI,
        many framed_routes: FramedRoute = FRAMED_ROUTE,
        opt framed_routing: u32 = FRAMED_ROUTING,
        many framed_ipv6_routes: FramedRoute = FRAMED_IPV6_ROUTE,
        opt interface_type: InterfaceType = INTERFACE_TYPE,
    }
    /// Ethernet Packet Filter.
    EthernetPacketFilter = ETHERNET_PACKET_FILTER {
        opt id: u32 = ETHERNET_FILTER_ID,
        /// BIDE: another PDR may refer to this filter by its ID, for the opposite direction.
        opt bidirectional: bool = ETHERNET_FILTER_PROPERTIES,
        many mac_addresses: MacAddressFilter = MAC_ADDRESS,
        opt ethertype: u16 = ETHERTYPE,
        opt c_tag: VlanTag = C_TAG,
        opt s_tag: VlanTag = S_TAG,
        many sdf_filters: SdfFilter = SDF_FILTER,
    }

    /// Create FAR.
    CreateFar = CREATE_FAR {
        one far_id: FarId = FAR_ID,
        one apply_action: ApplyAction = APPLY_ACTION,
        opt forwarding_parameters: ForwardingParameters = FORWARDING_PARAMETERS,
        many duplicating_parameters: DuplicatingParameters = DUPLICATING_PARAMETERS,
        opt bar_id: BarId = BAR_ID,
    }
    /// Update FAR.
    UpdateFar = UPDATE_FAR {
        one far_id: FarId = FAR_ID,
        opt apply_action: ApplyAction = APPLY_ACTION,
        opt forwarding_parameters: UpdateForwardingParameters = UPDATE_FORWARDING_PARAMETERS,
        many duplicating_parameters: UpdateDuplicatingParameters = UPDATE_DUPLICATING_PARAMETERS,
        opt bar_id: BarId = BAR_ID,
    }
    /// Remove FAR.
    RemoveFar = REMOVE_FAR {
        one far_id: FarId = FAR_ID,
    }
    /// Forwarding Parameters.
    ForwardingParameters = FORWARDING_PARAMETERS {
        one destination_interface: DestinationInterface = DESTINATION_INTERFACE,
        opt network_instance: NetworkInstance = NETWORK_INSTANCE,
        opt outer_header_creation: OuterHeaderCreation = OUTER_HEADER_CREATION,
        opt transport_level_marking: TrafficClass = TRANSPORT_LEVEL_MARKING,
        opt interface_type: InterfaceType = INTERFACE_TYPE,
    }
    /// Update Forwarding Parameters.
    UpdateForwardingParameters = UPDATE_FORWARDING_PARAMETERS {
        opt destination_interface: DestinationInterface = DESTINATION_INTERFACE,
        opt network_instance: NetworkInstance = NETWORK_INSTANCE,
        opt outer_header_creation: OuterHeaderCreation = OUTER_HEADER_CREATION,
        opt transport_level_marking: TrafficClass = TRANSPORT_LEVEL_MARKING,
        opt interface_type: InterfaceType = INTERFACE_TYPE,
        opt flags: SmReqFlags = SM_REQ_FLAGS,
    }
    /// Duplicating Parameters.
    DuplicatingParameters = DUPLICATING_PARAMETERS {
        one destination_interface: DestinationInterface = DESTINATION_INTERFACE,
        opt outer_header_creation: OuterHeaderCreation = OUTER_HEADER_CREATION,
        opt transport_level_marking: TrafficClass = TRANSPORT_LEVEL_MARKING,
    }
    /// Update Duplicating Parameters.
    UpdateDuplicatingParameters = UPDATE_DUPLICATING_PARAMETERS {
        opt destination_interface: DestinationInterface = DESTINATION_INTERFACE,
        opt outer_header_creation: OuterHeaderCreation = OUTER_HEADER_CREATION,
        opt transport_level_marking: TrafficClass = TRANSPORT_LEVEL_MARKING,
    }

    /// Create QER.
    CreateQer = CREATE_QER {
        one qer_id: QerId = QER_ID,
        opt correlation_id: u32 = QER_CORRELATION_ID,
        one gate_status: GateStatus = GATE_STATUS,
        opt mbr: BitRate = MBR,
        opt gbr: BitRate = GBR,
        opt packet_rate: PacketRate = PACKET_RATE,
        opt dl_flow_level_marking: DlFlowLevelMarking = DL_FLOW_LEVEL_MARKING,
        opt qfi: Qfi = QFI,
        opt rqi: bool = RQI,
        opt ppi: Ppi = PAGING_POLICY_INDICATOR,
        /// In milliseconds.
        opt averaging_window: u32 = AVERAGING_WINDOW,
    }
    /// Update QER.
    UpdateQer = UPDATE_QER {
        one qer_id: QerId = QER_ID,
        opt correlation_id: u32 = QER_CORRELATION_ID,
        opt gate_status: GateStatus = GATE_STATUS,
        opt mbr: BitRate = MBR,
        opt gbr: BitRate = GBR,
        opt packet_rate: PacketRate = PACKET_RATE,
        opt dl_flow_level_marking: DlFlowLevelMarking = DL_FLOW_LEVEL_MARKING,
        opt qfi: Qfi = QFI,
        opt rqi: bool = RQI,
        opt ppi: Ppi = PAGING_POLICY_INDICATOR,
        /// In milliseconds.
        opt averaging_window: u32 = AVERAGING_WINDOW,
    }
    /// Remove QER.
    RemoveQer = REMOVE_QER {
        one qer_id: QerId = QER_ID,
    }

    /// Create URR. Periods are in seconds.
    CreateUrr = CREATE_URR {
        one urr_id: UrrId = URR_ID,
        one measurement_method: MeasurementMethod = MEASUREMENT_METHOD,
        one reporting_triggers: ReportingTriggers = REPORTING_TRIGGERS,
        opt measurement_period: u32 = MEASUREMENT_PERIOD,
        opt volume_threshold: Volume = VOLUME_THRESHOLD,
        opt volume_quota: Volume = VOLUME_QUOTA,
        opt time_threshold: u32 = TIME_THRESHOLD,
        opt time_quota: u32 = TIME_QUOTA,
        opt quota_holding_time: u32 = QUOTA_HOLDING_TIME,
        opt dropped_dl_traffic_threshold: DroppedDlTrafficThreshold = DROPPED_DL_TRAFFIC_THRESHOLD,
        /// free5GC may put a [`Timestamp`] here.
        opt quota_validity_time: u32 = QUOTA_VALIDITY_TIME,
        opt monitoring_time: Timestamp = MONITORING_TIME,
        opt subsequent_volume_threshold: Volume = SUBSEQUENT_VOLUME_THRESHOLD,
        opt subsequent_time_threshold: u32 = SUBSEQUENT_TIME_THRESHOLD,
        opt subsequent_volume_quota: Volume = SUBSEQUENT_VOLUME_QUOTA,
        opt subsequent_time_quota: u32 = SUBSEQUENT_TIME_QUOTA,
        opt inactivity_detection_time: u32 = INACTIVITY_DETECTION_TIME,
        many linked_urr_ids: UrrId = LINKED_URR_ID,
        opt measurement_information: MeasurementInformation = MEASUREMENT_INFORMATION,
        opt far_id_for_quota_action: FarId = FAR_ID,
        opt number_of_reports: u16 = NUMBER_OF_REPORTS,
    }
    /// Update URR. Periods are in seconds.
    UpdateUrr = UPDATE_URR {
        one urr_id: UrrId = URR_ID,
        opt measurement_method: MeasurementMethod = MEASUREMENT_METHOD,
        opt reporting_triggers: ReportingTriggers = REPORTING_TRIGGERS,
        opt measurement_period: u32 = MEASUREMENT_PERIOD,
        opt volume_threshold: Volume = VOLUME_THRESHOLD,
        opt volume_quota: Volume = VOLUME_QUOTA,
        opt time_threshold: u32 = TIME_THRESHOLD,
        opt time_quota: u32 = TIME_QUOTA,
        opt quota_holding_time: u32 = QUOTA_HOLDING_TIME,
        opt dropped_dl_traffic_threshold: DroppedDlTrafficThreshold = DROPPED_DL_TRAFFIC_THRESHOLD,
        /// free5GC may put a [`Timestamp`] here.
        opt quota_validity_time: u32 = QUOTA_VALIDITY_TIME,
        opt monitoring_time: Timestamp = MONITORING_TIME,
        opt subsequent_volume_threshold: Volume = SUBSEQUENT_VOLUME_THRESHOLD,
        opt subsequent_time_threshold: u32 = SUBSEQUENT_TIME_THRESHOLD,
        opt subsequent_volume_quota: Volume = SUBSEQUENT_VOLUME_QUOTA,
        opt subsequent_time_quota: u32 = SUBSEQUENT_TIME_QUOTA,
        opt inactivity_detection_time: u32 = INACTIVITY_DETECTION_TIME,
        many linked_urr_ids: UrrId = LINKED_URR_ID,
        opt measurement_information: MeasurementInformation = MEASUREMENT_INFORMATION,
        opt far_id_for_quota_action: FarId = FAR_ID,
        opt number_of_reports: u16 = NUMBER_OF_REPORTS,
    }
    /// Remove URR.
    RemoveUrr = REMOVE_URR {
        one urr_id: UrrId = URR_ID,
    }
    /// Query URR.
    QueryUrr = QUERY_URR {
        one urr_id: UrrId = URR_ID,
    }

    /// Create BAR.
    CreateBar = CREATE_BAR {
        one bar_id: BarId = BAR_ID,
        opt notification_delay: NotificationDelay = DOWNLINK_DATA_NOTIFICATION_DELAY,
        opt suggested_packet_count: u8 = SUGGESTED_BUFFERING_PACKETS_COUNT,
    }
    /// Update BAR, in a Session Modification Request or a Session Report Response.
    UpdateBar = UPDATE_BAR {
        one bar_id: BarId = BAR_ID,
        opt notification_delay: NotificationDelay = DOWNLINK_DATA_NOTIFICATION_DELAY,
        /// For extended buffering, in a Session Report Response.
        opt extended_duration: Timer = DL_BUFFERING_DURATION,
        /// For extended buffering, in a Session Report Response.
        opt extended_packet_count: PacketCount = DL_BUFFERING_SUGGESTED_PACKET_COUNT,
        opt suggested_packet_count: u8 = SUGGESTED_BUFFERING_PACKETS_COUNT,
    }
    /// Remove BAR.
    RemoveBar = REMOVE_BAR {
        one bar_id: BarId = BAR_ID,
    }
}
