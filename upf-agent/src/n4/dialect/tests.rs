use pfcp::{
    CreatePdr, CreateUrr, FTeid, Pdi, PdrId, ReportingTriggers, SessionModificationRequest,
    SessionModificationResponse, Teid, Timestamp, UeIpAddress, UpdateUrr, UpdatedPdr, UrrId, Volume,
};

use super::Habits;
use crate::clock;
use crate::config::Dialect;
use crate::session::Rules;

fn of(dialect: Dialect) -> Habits {
    Habits { dialect: Some(dialect), is_pinned: false }
}

fn filter_as_read(habits: Habits, text: &str) -> String {
    let ue = UeIpAddress { ipv4: Some([10, 60, 0, 1].into()), ..Default::default() };
    let pdi = Pdi { ue_ip_addresses: vec![ue], sdf_filters: vec![text.into()], ..Default::default() };
    let create_pdrs = vec![CreatePdr { pdi, ..Default::default() }];
    let mut request = SessionModificationRequest { create_pdrs, ..Default::default() };
    habits.read_modification(&mut request, &Rules::default());
    request.create_pdrs[0].pdi.sdf_filters[0].flow_description.clone().unwrap()
}

#[test]
fn ports_after_assigned_are_the_applications_only_from_sd_core_and_only_if_it_has_no_others() {
    let default_form = "permit out udp from any to assigned 53-53";
    assert_eq!(filter_as_read(of(Dialect::SdCore), default_form), "permit out 17 from any 53 to assigned");
    for other in [of(Dialect::Free5gc), of(Dialect::Open5gs), Habits::default()] {
        assert_eq!(filter_as_read(other, default_form), default_form);
    }
    for plain in ["permit out udp from any 53 to assigned 5353", "permit out 17 from any to 10.60.0.1 5060", "nonsense"]
    {
        assert_eq!(filter_as_read(of(Dialect::SdCore), plain), plain);
    }
}

#[test]
fn a_filter_from_the_ues_own_address_is_turned_round() {
    let read = filter_as_read(of(Dialect::SdCore), "permit out ip from 10.60.0.1 to 192.0.2.0/24 80");
    assert_eq!(read, "permit out ip from 192.0.2.0/24 80 to 10.60.0.1/32");
}

/// A URR with a volume quota and a validity time, after an update.
fn updated(habits: Habits, change: UpdateUrr) -> CreateUrr {
    let urr = CreateUrr {
        reporting_triggers: ReportingTriggers::VOLQU,
        volume_quota: Some(Volume { total: Some(500), ..Default::default() }),
        quota_validity_time: Some(60),
        ..Default::default()
    };
    let rules = Rules { urrs: vec![urr], ..Default::default() };
    let mut request = SessionModificationRequest { update_urrs: vec![change], ..Default::default() };
    habits.read_modification(&mut request, &rules);
    rules.modified(&mut request).unwrap().urrs.remove(0)
}

#[test]
fn an_update_without_a_quota_means_what_each_smf_means_by_it() {
    let quota = |habits, triggers| {
        let change = UpdateUrr { urr_id: UrrId(0), reporting_triggers: Some(triggers), ..Default::default() };
        updated(habits, change).volume_quota.map(|quota| quota.total.unwrap())
    };
    assert_eq!(quota(of(Dialect::Free5gc), ReportingTriggers::VOLQU), Some(0));
    assert_eq!(quota(of(Dialect::Open5gs), ReportingTriggers::VOLQU), Some(500));
    assert_eq!(quota(of(Dialect::Open5gs), ReportingTriggers::empty()), None);
    assert_eq!(quota(Habits::default(), ReportingTriggers::VOLQU), Some(500));
    assert_eq!(quota(Habits::default(), ReportingTriggers::empty()), Some(500));
}

#[test]
fn a_time_of_day_becomes_a_validity_time_and_a_past_one_none() {
    let validity = |time| {
        let change = UpdateUrr { quota_validity_time: Some(time), ..Default::default() };
        updated(Habits::default(), change).quota_validity_time
    };
    let now = clock::wall() / 1000;
    assert_eq!(validity(30), Some(30));
    assert!(matches!(validity(Timestamp::from_unix(now + 3600).0), Some(3500..=3600)));
    assert_eq!(validity(Timestamp::from_unix(now - 5).0), None);
}

#[test]
fn oai_gets_the_choice_for_an_updated_pdr_as_a_created_pdr() {
    let f_teid = Some(FTeid::new(Teid(7), [192, 0, 2, 1].into()));
    let updated_pdrs = vec![UpdatedPdr { pdr_id: PdrId(3), f_teid, ..Default::default() }];
    let mut response = SessionModificationResponse { updated_pdrs, ..Default::default() };
    of(Dialect::Oai).write_modification(&mut response);
    assert_eq!((response.updated_pdrs.len(), response.created_pdrs[0].f_teid), (0, f_teid));
}
