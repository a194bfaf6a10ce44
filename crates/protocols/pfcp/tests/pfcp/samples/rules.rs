//! Rules with every member set.

use pfcp::*;

use super::{IP, V4, V6, time};

const CLASS: TrafficClass = TrafficClass { value: 0xb8, mask: 0xfc };

pub fn pdi() -> (Pdi, &'static str) {
    let sdf = SdfFilter {
        flow_description: Some("permit out 17 from any to assigned".into()),
        traffic_class: Some(CLASS),
        spi: Some(0x1122_3344),
        flow_label: Some(0xa_bcde),
        id: Some(12),
    };
    let ethernet = new!(EthernetPacketFilter {
        id: Some(13),
        bidirectional: Some(true),
        mac_addresses: vec![
            MacAddressFilter {
                source: Some([1; 6]),
                destination: Some([2; 6]),
                upper_source: Some([3; 6]),
                upper_destination: Some([4; 6]),
            },
            new!(MacAddressFilter { destination: Some([5; 6]) }),
        ],
        ethertype: Some(0x88f7),
        c_tag: Some(VlanTag { pcp: Some(5), dei: Some(true), vid: Some(0xabc) }),
        s_tag: Some(new!(VlanTag { vid: Some(0x123) })),
        sdf_filters: vec![new!(SdfFilter { id: Some(14) })],
    });
    let pdi = new!(Pdi {
        source_interface: SourceInterface::CpFunction,
        f_teid: Some(FTeid::Choose { ipv4: true, ipv6: false, id: Some(5) }),
        network_instance: Some("ims.example".into()),
        ue_ip_addresses: vec![
            new!(UeIpAddress { ipv4: Some(V4), ipv6: Some(V6), destination: true, delegation_bits: Some(8) }),
            new!(UeIpAddress { choose_ipv4: true }),
            new!(UeIpAddress { choose_ipv6: true, prefix_length: Some(72) }),
        ],
        sdf_filters: vec![sdf],
        application_id: Some("video".into()),
        ethernet_pdu_session: Some(true),
        ethernet_packet_filters: vec![ethernet],
        qfis: vec![Qfi(9), Qfi(63)],
        framed_routes: vec![FramedRoute("10.9.0.0/16".into())],
        framed_routing: Some(3),
        framed_ipv6_routes: vec![FramedRoute("2001:db8:9::/48".into())],
        interface_type: Some(InterfaceType::N3),
    });
    let fields = "ie_type=2 source_interface~CP-function
        f_teid_flags.ch_id=1 f_teid_flags.ch=1 f_teid_flags.v6=0 f_teid_flags.v4=1 f_teid.choose_id=05
        network_instance=ims.example
        ue_ip_address_flag.sd=1 ue_ip_addr_ipv4=192.0.2.7 ue_ip_addr_ipv6=2001:db8::7 ue_ip_addr_ipv6_prefix=8
        ue_ip_address_flag.chv4=1 ue_ip_address_flag.chv6=1 ue_ip_addr_ipv6_prefix_length=72
        flow_desc~assigned traffic_class=0xb8 traffic_mask=0xfc spi=0x11223344 flow_label=0xabcde sdf_filter_id=12
        application_id_str=video ethernet_pdu_session_information.flags.ethi=1
        ie_type=132 ethertype_filter_id=13 ethertype_filter_properties.flags.bide=1
        mac_address.sour=010101010101 mac_address.dest=020202020202
        mac_address.usou=030303030303 mac_address.udes=040404040404 mac_address.dest=050505050505 ethertype=0x88f7
        c_tag.flags.vid=1 c_tag.flags.dei=1 c_tag.flags.pcp=1 c_tag.cvid=0xabc c_tag.dei_flag=1 c_tag.pcp=5
        s_tag.flags.vid=1 s_tag.flags.dei=0 s_tag.flags.pcp=0 s_tag.svid=0x123 sdf_filter_id=14
        qfi_value=9 qfi_value=63 framed_route=10.9.0.0/16 framed_routing=00000003 framed_ipv6_route=2001:db8:9::/48
        tgpp_interface_type~N3";
    (pdi, fields)
}

pub fn pdrs() -> (CreatePdr, UpdatePdr, [String; 2]) {
    let (pdi, pdi_fields) = pdi();
    macro_rules! pdr {
        ($name:ident, $pdi:expr, $last:ident: $value:expr) => {
            new!($name {
                pdr_id: PdrId(258),
                precedence: Some(70_000),
                pdi: $pdi,
                outer_header_removal: Some(OuterHeaderRemoval {
                    header: RemovedHeader::GtpuUdpIp,
                    delete_pdu_session_container: true,
                }),
                far_id: Some(FarId(0x8000_0002)),
                urr_ids: vec![UrrId(3), UrrId(4)],
                qer_ids: vec![QerId(5), QerId(6)],
                activate_predefined_rules: vec!["on".into()],
                $last: $value,
            })
        };
    }
    let shared = format!(
        "pdr_id=258 precedence=70000 {pdi_fields} out_hdr_desc=6 gtpu_ext_hdr_del.pdu_sess_cont=1 far_id_flg=1 far_id=2
        urr_id=3 urr_id=4 qer_id=5 qer_id=6 ie_type=106 predef_rules_name=6f6e"
    );
    let fields = [
        format!("ie_type=1 {shared} ue_ip_address_pool_length=2 ue_ip_address_pool_identity=7031"),
        format!("ie_type=9 {shared} ie_type=107 predef_rules_name=6f6666"),
    ];
    let create = pdr!(CreatePdr, pdi.clone(), pool_identities: vec![PoolIdentity("p1".into())]);
    (create, pdr!(UpdatePdr, Some(pdi), deactivate_predefined_rules: vec!["off".into()]), fields)
}

pub fn fars() -> (CreateFar, UpdateFar, [&'static str; 2]) {
    let both = CreatedHeader::GTPU_UDP_IPV4 | CreatedHeader::GTPU_UDP_IPV6;
    let tunnel = new!(OuterHeaderCreation { description: both, teid: Teid(0xa1b2), ipv4: Some(V4), ipv6: Some(V6) });
    let udp = new!(OuterHeaderCreation { description: CreatedHeader::UDP_IPV4, ipv4: Some(V4), port: 9000 });
    let create = new!(CreateFar {
        far_id: FarId(7),
        apply_action: ApplyAction::FORW | ApplyAction::DUPL,
        forwarding_parameters: Some(new!(ForwardingParameters {
            destination_interface: DestinationInterface::N6Lan,
            network_instance: Some("internet".into()),
            outer_header_creation: Some(tunnel),
            transport_level_marking: Some(CLASS),
            interface_type: Some(InterfaceType::N6),
        })),
        duplicating_parameters: vec![new!(DuplicatingParameters {
            destination_interface: DestinationInterface::LiFunction,
            outer_header_creation: Some(udp),
            transport_level_marking: Some(CLASS),
        })],
        bar_id: Some(BarId(8)),
    });
    let update = new!(UpdateFar {
        far_id: FarId(7),
        apply_action: Some(ApplyAction::BUFF),
        forwarding_parameters: Some(new!(UpdateForwardingParameters {
            destination_interface: Some(DestinationInterface::Core),
            network_instance: Some("n9".into()),
            outer_header_creation: Some(OuterHeaderCreation::gtpu(Teid(3), V6.into())),
            transport_level_marking: Some(CLASS),
            interface_type: Some(InterfaceType::N9),
            flags: Some(SmReqFlags::SNDEM),
        })),
        duplicating_parameters: vec![new!(UpdateDuplicatingParameters {
            destination_interface: Some(DestinationInterface::Access),
            outer_header_creation: Some(OuterHeaderCreation::gtpu(Teid(4), IP)),
            transport_level_marking: Some(CLASS),
        })],
        bar_id: Some(BarId(8)),
    });
    let fields = [
        "ie_type=3 far_id=7 apply_action.dupl=1 apply_action.forw=1 ie_type=4 dst_interface~N6-LAN
        network_instance=internet outer_hdr_desc=0x300 outer_hdr_creation.teid=0xa1b2 outer_hdr_creation.ipv4=192.0.2.7
        outer_hdr_creation.ipv6=2001:db8::7 ie_type=30 traffic_class=0xb8 tgpp_interface_type~N6
        ie_type=5 dst_interface~LI outer_hdr_desc=0x400 outer_hdr_creation.ipv4=192.0.2.7 outer_hdr_creation.port=9000
        traffic_class=0xb8 bar_id=8",
        "ie_type=10 far_id=7 apply_action.buff=1 ie_type=11 dst_interface~Core network_instance=n9 outer_hdr_desc=0x200
        outer_hdr_creation.teid=3 outer_hdr_creation.ipv6=2001:db8::7 traffic_class=0xb8 tgpp_interface_type~N9
        smreq_flags.sndem=1 ie_type=105 dst_interface~Access outer_hdr_desc=0x100 outer_hdr_creation.teid=4
        traffic_class=0xb8 bar_id=8",
    ];
    (create, update, fields)
}

pub fn qers() -> (CreateQer, UpdateQer, &'static str) {
    let limit = |unit, packets| Some(PacketLimit { unit, packets });
    let gate = GateStatus { uplink_closed: true, downlink_closed: false };
    macro_rules! qer {
        ($name:ident, $gate:expr) => {
            new!($name {
                qer_id: QerId(5),
                correlation_id: Some(77),
                gate_status: $gate,
                mbr: Some(BitRate { uplink_kbps: 5_000_000_000, downlink_kbps: 400_000_000 }),
                gbr: Some(BitRate { uplink_kbps: 64, downlink_kbps: 128 }),
                packet_rate: Some(PacketRate {
                    uplink: limit(TimeUnit::Hour, 300),
                    downlink: limit(TimeUnit::Week, 400),
                    ..PacketRate::default()
                }),
                dl_flow_level_marking: Some(DlFlowLevelMarking {
                    traffic_class: Some(CLASS),
                    service_class: Some(0x8100)
                }),
                qfi: Some(Qfi(33)),
                rqi: Some(true),
                ppi: Some(Ppi(6)),
                averaging_window: Some(2000),
            })
        };
    }
    let fields = "qer_id=5 qer_correlation_id=77 gate_status.ulgate~CLOSED gate_status.dlgate~OPEN
        ul_mbr=5000000000 dl_mbr=400000000 ul_gbr=64 dl_gbr=128
        ul_time_unit~Hour max_ul_pr=300 dl_time_unit~Week max_dl_pr=400
        ie_type=97 traffic_class=0xb8 traffic_mask=0xfc sci=0x8100 qfi_value=33 rqi_flag=1 ie_type=158 ppi=6
        averaging_window=2000";
    (qer!(CreateQer, gate), qer!(UpdateQer, Some(gate)), fields)
}

pub fn urrs() -> (CreateUrr, UpdateUrr, &'static str) {
    macro_rules! urr {
        ($name:ident, $wrap:path) => {
            new!($name {
                urr_id: UrrId(3),
                measurement_method: $wrap(MeasurementMethod::VOLUM),
                reporting_triggers: $wrap(ReportingTriggers::QUVTI),
                measurement_period: Some(10),
                volume_threshold: Some(Volume { total: Some(1 << 40), uplink: Some(11), downlink: Some(12) }),
                volume_quota: Some(new!(Volume { downlink: Some(13) })),
                time_threshold: Some(14),
                time_quota: Some(15),
                quota_holding_time: Some(16),
                dropped_dl_traffic_threshold: Some(DroppedDlTrafficThreshold { packets: Some(17), bytes: Some(18) }),
                quota_validity_time: Some(19),
                monitoring_time: Some(time(20)),
                subsequent_volume_threshold: Some(new!(Volume { uplink: Some(21) })),
                subsequent_time_threshold: Some(22),
                subsequent_volume_quota: Some(new!(Volume { total: Some(23) })),
                subsequent_time_quota: Some(24),
                inactivity_detection_time: Some(25),
                linked_urr_ids: vec![UrrId(26)],
                measurement_information: Some(MeasurementInformation::MNOP),
                far_id_for_quota_action: Some(FarId(27)),
                number_of_reports: Some(28),
            })
        };
    }
    let fields = "urr_id=3 measurement_method_flags.volume=1 reporting_triggers_flags.quvti=1 measurement_period=10
        volume_threshold.tovol=1099511627776 volume_threshold.ulvol=11 volume_threshold.dlvol=12 volume_quota.dlvol=13
        time_threshold=14 time_quota=15 quota_holding_time=16 downlink_packets=17 bytes_downlink_data=18
        validity_time_value=19 monitoring_time~00:20:00 subseq_volume_threshold.ulvol=21 subsequent_time_threshold=22
        subsequent_volume_quota.tovol=23 subsequent_time_quota=24 inactivity_detection_time=25 ie_type=82 urr_id=26
        measurement_info.mnop=1 far_id=27 number_of_reports=28";
    (urr!(CreateUrr, std::convert::identity), urr!(UpdateUrr, Some), fields)
}

pub fn usage_report() -> (UsageReport, &'static str) {
    let report = new!(UsageReport {
        urr_id: UrrId(3),
        sequence: 4,
        trigger: UsageReportTrigger::TERMR,
        start_time: Some(time(5)),
        end_time: Some(time(6)),
        volume: Some(VolumeMeasurement {
            total: Some(30),
            uplink: Some(10),
            downlink: Some(20),
            total_packets: Some(3),
            uplink_packets: Some(1),
            downlink_packets: Some(2),
        }),
        duration: Some(60),
        time_of_first_packet: Some(time(7)),
        time_of_last_packet: Some(time(8)),
        usage_information: Some(UsageInformation::UBE),
        query_urr_reference: Some(9),
    });
    let fields = "urr_id=3 ur_seqn=4 usage_report_trigger.term=1 start_time~00:05:00 end_time~00:06:00
        volume_measurement.tovol=30 volume_measurement.ulvol=10 volume_measurement.dlvol=20
        volume_measurement.tonop=3 volume_measurement.ulnop=1 volume_measurement.dlnop=2 duration_measurement=60
        time_of_first_packet~00:07:00 time_of_last_packet~00:08:00 usage_information.ube=1 query_urr_reference=9";
    (report, fields)
}
