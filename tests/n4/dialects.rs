//! How a dialect is chosen, and what an SMF gets that has none.

use crate::harness::*;

/// A session that gives OAI away.
fn like_oai(ue: Ue) -> Rules {
    Rules::bearer(ue).in_pdi(1, choose(42))
}

fn names_the_failed_rule(smf: &Smf) -> bool {
    let response = smf.try_establish(Rules::bearer(Ue(9)).edit(pdr_id(2), |pdr| pdr.set(far_id(77))));
    response.find(ie::FAILED_RULE_ID).is_some()
}

#[test]
fn a_recognised_dialect_is_logged_shown_and_kept_for_its_association_alone_through_a_restart() {
    let bed = Bed::new();
    bed.smf.establish(Rules::bearer(UE));
    assert_eq!(bed.agent.dialect(), None);

    bed.smf.establish(like_oai(Ue(2)));
    assert!(bed.agent.log().contains("speaks the oai dialect"));
    bed.agent.kill_and_restart();
    assert!(stdout_of(bed.agent.command("status")).contains("oai dialect (recognised)"));
    assert_eq!([&bed.smf, &Smf::associated(&bed.net, SMF2)].map(names_the_failed_rule), [false, true]);
}

#[test]
fn a_dialect_that_is_pinned_for_one_address_outweighs_what_its_sessions_look_like() {
    let bed = Bed::configured(&format!("[pfcp]\ndialect = {{ \"{SMF}\" = \"3gpp\" }}"));
    bed.smf.establish(like_oai(UE));
    assert!(stdout_of(bed.agent.command("status")).contains("3gpp dialect (pinned)"));

    let other = Smf::associated(&bed.net, SMF2);
    other.establish(like_oai(Ue(2)));
    assert_eq!([&bed.smf, &other].map(names_the_failed_rule), [true, false]);
}

#[test]
fn only_an_smf_that_announces_features_gets_usage_information_and_a_paging_policy_indication() {
    let bed = Bed::new();
    let announcing = Smf::new(&bed.net, SMF2, 8805);
    let load_control = Ie::u8(ie::CP_FUNCTION_FEATURES, 1);
    announcing.request(ASSOCIATION_SETUP, None, [node_id(SMF2), announcing.recovery(), load_control]).accepted();

    for (smf, service, has_information) in [(&bed.smf, &[2, 9][..], false), (&announcing, &[3, 46, 9], true)] {
        let before_qos = urr(1, 0).set(Ie::u8(ie::MEASUREMENT_INFORMATION, 0x11));
        let session = smf.establish(Rules::bearer(UE).replace(far(2, BUFFER | NOTIFY)).linked(before_qos));
        bed.dn.send(&UE.down(b"ring").with_traffic_class(46 << 2));
        assert_eq!(smf.next(SESSION_REPORT).get(ie::DOWNLINK_DATA_REPORT).get(ie::DOWNLINK_DATA_SERVICE).body, service);
        assert_eq!(smf.delete(&session)[0].ies.find(ie::USAGE_INFORMATION).is_some(), has_information);
    }
}

#[test]
fn an_exact_repeat_of_a_rule_is_accepted_unless_the_specification_is_pinned() {
    for (bed, cause) in [(Bed::new(), ACCEPTED), (Bed::speaking("3gpp"), RULE_FAILURE)] {
        let session = bed.working(Rules::bearer(UE).linked(urr(1, 0)));
        assert_eq!(bed.smf.try_modify(&session, [urr(1, 0), forward(1, CORE, [])]).cause(), cause);
        assert_eq!(total_bytes(&bed.smf.delete(&session)), (30, 32));
    }
}

#[test]
fn a_report_that_an_unknown_smf_cannot_place_leaves_the_session_alone() {
    let bed = Bed::new();
    bed.smf.state().report_cause = Some(SESSION_NOT_FOUND as u8);
    let session = bed.working(Rules::bearer(UE).linked(urr(1, on::START)));
    eventually("the answer", || bed.agent.metric("upf_pfcp_sent_requests_total", &["report", "answered"]) == 1);
    bed.assert_works(&session);
}
