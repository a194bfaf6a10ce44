//! Messages with every member set.

use std::time::Duration;

use pfcp::*;

use super::{IP, V4, V6, rules, time};

type Samples = Vec<(Body, String)>;

const NODE: &str = "node_id_ipv4=192.0.2.7";
const REFUSED: &str = "cause=66 offending_ie=57";
const LOAD: &str = "ie_type=51 sequence_number=1 metric=40
    ie_type=54 sequence_number=2 metric=50 timer_unit=1 timer_value=5 oci_flags.aoci=1";
const F_SEID: &str = "seid=0x99 f_seid.ipv4=192.0.2.7 f_seid.ipv6=2001:db8::7";
const FEATURES: &str = "up_function_features.ftup=1 cp_function_features.load=1";
const POOL: &str =
    "ie_type=233 ue_ip_address_pool_identity=7031 network_instance=ims s_nssai_sst.sst=02 s_nssai_sst.sd=ffffff";
const CSID: &str = "fq_csid_node_id_type=0 num_csid=2 q_csid_node_id.ipv4=192.0.2.7 csid=1 csid=2 fq_csid_node_type=2";

/// A refusing response from the sample node.
macro_rules! refusal {
    ($name:ident { $($field:ident: $value:expr),* $(,)? }) => {
        new!($name { cause: Cause::MandatoryIeMissing, offending_ie: Some(57), $($field: $value),* })
    };
}

pub fn all() -> Samples {
    [association(), node(), requests(), responses_and_reports()].concat()
}

fn sample(body: impl Into<Body>, fields: impl Into<String>) -> (Body, String) {
    (body.into(), fields.into())
}

fn minutes(count: u64) -> Timer {
    Timer::at_least(Duration::from_secs(60 * count))
}

fn f_seid() -> FSeid {
    FSeid { seid: Seid(0x99), ipv4: Some(V4), ipv6: Some(V6) }
}

fn csids() -> Vec<FqCsid> {
    vec![FqCsid { node: CsidNode::Ip(IP), csids: vec![1, 2], node_type: Some(2) }]
}

fn association() -> Samples {
    let (up, cp) = (Some(UpFunctionFeatures::FTUP), Some(CpFunctionFeatures::LOAD));
    let addresses = vec![NodeAddress { ipv4: Some(V4), ipv6: None }];
    let pools = vec![new!(UeIpAddressPoolInformation {
        pool_identities: vec![PoolIdentity("p1".into())],
        network_instance: Some("ims".into()),
        snssais: vec![Snssai { sst: 2, sd: None }],
    })];
    let setup = new!(AssociationSetupRequest {
        node_id: NodeId::Fqdn("smf.example.org".into()),
        recovery_time_stamp: time(1),
        up_function_features: up,
        cp_function_features: cp,
        alternative_smf_addresses: addresses.clone(),
        session_retention: Some(new!(SessionRetentionInformation {
            cp_addresses: vec![NodeAddress { ipv4: None, ipv6: Some(V6) }],
        })),
        ue_ip_address_pools: pools.clone(),
    });
    let set_up = refusal!(AssociationSetupResponse {
        node_id: NodeId::Ip(V6.into()),
        recovery_time_stamp: time(2),
        up_function_features: up,
        cp_function_features: cp,
        flags: Some(AsRspFlags::PSREI),
        ue_ip_address_pools: pools.clone(),
    });
    let update = new!(AssociationUpdateRequest {
        node_id: IP.into(),
        up_function_features: up,
        cp_function_features: cp,
        release_request: Some(AssociationReleaseFlags::SARR),
        graceful_release_period: Some(minutes(120)),
        flags: Some(AuReqFlags::PARPS),
        alternative_smf_addresses: addresses,
        ue_ip_address_pools: pools,
    });
    vec![
        sample(
            setup,
            format!(
                "msg_type=5 node_id_fqdn=smf.example.org recovery_time_stamp~00:01:00 {FEATURES}
                alternative_smf_ip_address.ipv4=192.0.2.7 ie_type=183 cp_pfcp_entity_ip_address.ipv6=2001:db8::7 {POOL}"
            ),
        ),
        sample(
            set_up,
            format!(
                "msg_type=6 node_id_ipv6=2001:db8::7 {REFUSED} recovery_time_stamp~00:02:00 {FEATURES}
                asrsp_flags.flags.psrei=1 {POOL}"
            ),
        ),
        sample(
            update,
            format!(
                "msg_type=7 {NODE} {FEATURES} assoc_rel_req.sarr=1 ie_type=112 timer_unit=2 timer_value=12
                aureq_flags.parps=1 alternative_smf_ip_address.ipv4=192.0.2.7 {POOL}"
            ),
        ),
        sample(
            refusal!(AssociationUpdateResponse {
                node_id: IP.into(),
                up_function_features: up,
                cp_function_features: cp
            }),
            format!("msg_type=8 {NODE} {REFUSED} {FEATURES}"),
        ),
        sample(new!(AssociationReleaseRequest { node_id: IP.into() }), format!("msg_type=9 {NODE}")),
        sample(refusal!(AssociationReleaseResponse { node_id: IP.into() }), format!("msg_type=10 {NODE} {REFUSED}")),
    ]
}

fn node() -> Samples {
    let contents = PfdContents {
        flow_descriptions: vec!["first".into(), "second".into()],
        urls: vec!["u1".into(), "u2".into()],
        domain_names: vec![("a.example".into(), Some("tls".into())), ("b.example".into(), Some("dns".into()))],
        custom: Some(vec![0xc0, 0xde]),
    };
    let contexts = vec![new!(PfdContext { contents: vec![contents] })];
    let applications = vec![new!(ApplicationPfds { application_id: "video".into(), contexts: contexts })];
    let peer = RemoteGtpuPeer {
        destination_interface: Some(DestinationInterface::Core),
        network_instance: Some("n9".into()),
        ..IP.into()
    };
    let report = new!(NodeReportRequest {
        node_id: IP.into(),
        report_type: NodeReportType::UPFR | NodeReportType::UPRR,
        path_failure: Some(new!(PathReport { peers: vec![peer] })),
        path_recovery: Some(new!(PathReport { peers: vec![std::net::IpAddr::V6(V6).into()] })),
    });
    vec![
        sample(new!(HeartbeatRequest { recovery_time_stamp: time(1) }), "msg_type=1 recovery_time_stamp~2026"),
        sample(new!(HeartbeatResponse { recovery_time_stamp: time(2) }), "msg_type=2 recovery_time_stamp~00:02:00"),
        sample(
            new!(PfdManagementRequest { applications: applications, node_id: Some(IP.into()) }),
            format!(
                "msg_type=3 ie_type=58 application_id_str=video ie_type=59 ie_type=61 flow_desc=first url=u1
                dn=a.example cp=c0de dnp_len=3 adf_len=8 flow_desc=second aurl_len=4 url=u2 adnp_len=16 dn=b.example
                dnp_len=3 {NODE}"
            ),
        ),
        sample(refusal!(PfdManagementResponse { node_id: Some(IP.into()) }), format!("msg_type=4 {REFUSED} {NODE}")),
        sample(VersionNotSupportedResponse::default(), "msg_type=11"),
        sample(
            report,
            format!(
                "msg_type=12 {NODE} node_report_type.uprr=1 node_report_type.upfr=1 ie_type=102 ie_type=103 {NODE}
                dst_interface~Core network_instance=n9 ie_type=187 ie_type=103 node_id_ipv6=2001:db8::7"
            ),
        ),
        sample(refusal!(NodeReportResponse { node_id: IP.into() }), format!("msg_type=13 {NODE} {REFUSED}")),
        sample(
            new!(SessionSetDeletionRequest { node_id: IP.into(), fq_csids: csids() }),
            format!("msg_type=14 {NODE} {CSID}"),
        ),
        sample(refusal!(SessionSetDeletionResponse { node_id: IP.into() }), format!("msg_type=15 {NODE} {REFUSED}")),
    ]
}

fn requests() -> Samples {
    let (create_pdr, update_pdr, [pdr, pdr_update]) = rules::pdrs();
    let (create_far, update_far, [far, far_update]) = rules::fars();
    let (create_qer, update_qer, qer) = rules::qers();
    let (create_urr, update_urr, urr) = rules::urrs();
    let (delay, count) = (Some(NotificationDelay(4)), Some(30));
    let create_bar =
        Some(new!(CreateBar { bar_id: BarId(8), notification_delay: delay, suggested_packet_count: count }));
    let bar = "bar_id=8 dl_data_notification_delay=4 suggested_buffering_packets_count.packet_count=30";
    let created = format!("{pdr} {far} ie_type=6 {urr} ie_type=7 {qer} ie_type=85 {bar}");
    let snssai = Some(Snssai { sst: 1, sd: Some(0x01_0203) });
    let slice = "s_nssai_sst.sst=01 s_nssai_sst.sd=010203";
    let text = |text: &str| Some(text.to_owned());
    let establishment = new!(SessionEstablishmentRequest {
        node_id: IP.into(),
        cp_f_seid: f_seid(),
        create_pdrs: vec![create_pdr.clone()],
        create_fars: vec![create_far.clone()],
        create_urrs: vec![create_urr.clone()],
        create_qers: vec![create_qer.clone()],
        create_bar: create_bar.clone(),
        pdn_type: Some(PdnType::Ethernet),
        fq_csids: csids(),
        inactivity_timer: Some(90),
        user_id: Some(Box::new(UserId {
            imsi: text("001010123456789"),
            imei: text("4901542032375181"),
            msisdn: text("15555550100"),
            nai: text("ue@example.org"),
            supi: text("gci-1"),
            gpsi: text("extid-2"),
            pei: text("mac-3"),
        })),
        dnn: Some("internet.example".into()),
        flags: Some(SeReqFlags::RESTI),
        recovery_time_stamp: Some(time(3)),
        snssai: snssai,
    });
    let modification = new!(SessionModificationRequest {
        cp_f_seid: Some(f_seid()),
        remove_pdrs: vec![new!(RemovePdr { pdr_id: PdrId(1) })],
        remove_fars: vec![new!(RemoveFar { far_id: FarId(2) })],
        remove_urrs: vec![new!(RemoveUrr { urr_id: UrrId(3) })],
        remove_qers: vec![new!(RemoveQer { qer_id: QerId(4) })],
        remove_bar: Some(new!(RemoveBar { bar_id: BarId(5) })),
        create_pdrs: vec![create_pdr],
        create_fars: vec![create_far],
        create_urrs: vec![create_urr],
        create_qers: vec![create_qer],
        create_bar: create_bar,
        update_pdrs: vec![update_pdr],
        update_fars: vec![update_far],
        update_urrs: vec![update_urr],
        update_qers: vec![update_qer],
        update_bar: Some(new!(UpdateBar {
            bar_id: BarId(8),
            notification_delay: delay,
            suggested_packet_count: count
        })),
        flags: Some(SmReqFlags::QAURR),
        query_urrs: vec![new!(QueryUrr { urr_id: UrrId(6) })],
        fq_csids: csids(),
        inactivity_timer: Some(91),
        query_urr_reference: Some(92),
        node_id: Some(IP.into()),
        snssai: snssai,
    });
    vec![
        sample(
            establishment,
            format!(
                "msg_type=50 {NODE} {F_SEID} {created} pdn_type~Ethernet {CSID} user_plane_inactivity_time=90
                imsi=001010123456789 user_id.imei=4901542032375181 msisdn=15555550100 user_id.nai=ue@example.org
                user_id.supi=gci-1 user_id.gpsi=extid-2 user_id.pei=mac-3 apn_dnn=internet.example
                sereq_flags.flags.resti=1 recovery_time_stamp~00:03:00 {slice}"
            ),
        ),
        sample(
            modification,
            format!(
                "msg_type=52 {F_SEID} ie_type=15 pdr_id=1 ie_type=16 far_id=2 ie_type=17 urr_id=3 ie_type=18 qer_id=4
                ie_type=87 bar_id=5 {created} {pdr_update} {far_update} ie_type=13 {urr} ie_type=14 {qer}
                ie_type=86 {bar} smreq_flags.qaurr=1 ie_type=77 urr_id=6 {CSID} user_plane_inactivity_time=91
                query_urr_reference=92 {NODE} {slice}"
            ),
        ),
        sample(SessionDeletionRequest::default(), "msg_type=54"),
    ]
}

fn responses_and_reports() -> Samples {
    let (report, usage) = rules::usage_report();
    let load = Some(new!(LoadControlInformation { sequence: 1, metric: 40 }));
    let overload = new!(OverloadControlInformation { sequence: 2, metric: 50, validity: minutes(5) });
    let overload = Some(OverloadControlInformation { flags: Some(OciFlags::AOCI), ..overload });
    let more = Some(AdditionalUsageReports { more: true, count: 300 });
    let more_fields = "additional_usage_reports_information_auri=1 additional_usage_reports_information_value=300";
    let tunnel = FTeid::Fixed { teid: Teid(0xbeef), ipv4: Some(V4), ipv6: Some(V6) };
    let tunnel_fields = "f_teid.teid=0xbeef f_teid.ipv4_addr=192.0.2.7 f_teid.ipv6_addr=2001:db8::7";
    let ues = vec![UeIpAddress::new(IP, false)];
    let created = vec![new!(CreatedPdr { pdr_id: PdrId(1), f_teid: Some(tunnel), ue_ip_addresses: ues.clone() })];
    let allocated = format!("pdr_id=1 {tunnel_fields} ue_ip_addr_ipv4=192.0.2.7");
    let established = refusal!(SessionEstablishmentResponse {
        node_id: IP.into(),
        up_f_seid: Some(f_seid()),
        created_pdrs: created.clone(),
        load_control: load.clone(),
        overload_control: overload.clone(),
        failed_rule_id: Some(FailedRuleId::Pdr(PdrId(6))),
    });
    let modified = refusal!(SessionModificationResponse {
        created_pdrs: created,
        load_control: load.clone(),
        overload_control: overload.clone(),
        usage_reports: vec![report.clone()],
        additional_usage_reports: more,
        updated_pdrs: vec![new!(UpdatedPdr { pdr_id: PdrId(1), f_teid: Some(tunnel), ue_ip_addresses: ues })],
    });
    let deleted = refusal!(SessionDeletionResponse {
        load_control: load.clone(),
        overload_control: overload.clone(),
        usage_reports: vec![report.clone()],
        additional_usage_reports: more,
    });
    let service = DownlinkDataServiceInformation { paging_policy_indication: Some(46), qfi: Some(Qfi(9)) };
    let reported = new!(SessionReportRequest {
        report_type: ReportType::DLDR,
        downlink_data_report: Some(new!(DownlinkDataReport {
            pdr_ids: vec![PdrId(2)],
            service_information: vec![service],
            data_status: Some(DataStatus::BUFF),
        })),
        usage_reports: vec![report],
        error_indication_report: Some(new!(ErrorIndicationReport { remote_f_teids: vec![tunnel] })),
        load_control: load,
        overload_control: overload,
        additional_usage_reports: more,
        flags: Some(SrReqFlags::PSDBU),
        old_cp_f_seid: Some(f_seid()),
    });
    let extend = new!(UpdateBar { extended_duration: Some(minutes(3)), extended_packet_count: Some(PacketCount(500)) });
    let noted = refusal!(SessionReportResponse {
        update_bar: Some(extend),
        flags: Some(SrRspFlags::DROBU),
        cp_f_seid: Some(f_seid()),
    });
    let failed = |rule, fields| {
        let response = new!(SessionModificationResponse { failed_rule_id: Some(rule) });
        sample(response, format!("msg_type=53 cause=1 failed_rule_id_type~{fields}"))
    };
    vec![
        sample(
            established,
            format!(
                "msg_type=51 {NODE} {REFUSED} {F_SEID} ie_type=8 {allocated} {LOAD} failed_rule_id_type~PDR pdr_id=6"
            ),
        ),
        sample(
            modified,
            format!(
                "msg_type=53 {REFUSED} ie_type=8 {allocated} {LOAD} ie_type=78 {usage} {more_fields}
                ie_type=256 {allocated}"
            ),
        ),
        sample(deleted, format!("msg_type=55 {REFUSED} {LOAD} ie_type=79 {usage} {more_fields}")),
        sample(
            reported,
            format!(
                "msg_type=56 report_type.dldr=1 ie_type=83 pdr_id=2 ppi=46 qfi_value=9 data_status.flags.buff=1
                ie_type=80 {usage} ie_type=99 {tunnel_fields} {LOAD} {more_fields} srreq_flags.psdbu=1 {F_SEID}"
            ),
        ),
        sample(
            noted,
            format!(
                "msg_type=57 {REFUSED} ie_type=12 ie_type=47 timer_unit=1 timer_value=3 packet_count=500
                srrsp_flags.drobu=1 {F_SEID}"
            ),
        ),
        failed(FailedRuleId::Far(FarId(7)), "FAR far_id=7"),
        failed(FailedRuleId::Qer(QerId(7)), "QER qer_id=7"),
        failed(FailedRuleId::Urr(UrrId(7)), "URR urr_id=7"),
        failed(FailedRuleId::Bar(BarId(7)), "BAR bar_id=7"),
        failed(FailedRuleId::Mar(7), "MAR mar_id=7"),
        failed(FailedRuleId::Srr(7), "SRR srr_id_value=7"),
    ]
}
