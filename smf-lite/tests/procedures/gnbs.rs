use crate::world::{SESSION, World};
use ids5g::Tai;
use ngap::{Cause, Message, NgSetupRequest, NodeId, ServedArea};
use ran_sim::Command;
use smf_lite::{Input, Link};

pub fn setup(plmn: &str, id: u32, slice: &str) -> NgSetupRequest {
    let plmn = plmn.parse().unwrap();
    let areas = vec![ServedArea { tai: Tai { plmn, tac: 1 }, slices: vec![slice.parse().unwrap()] }];
    NgSetupRequest { node: NodeId { plmn, id, bits: 24 }, name: None, areas, drx: Some(ngap::PagingDrx) }
}

/// An association that no simulated gNB is behind.
pub fn stranger(world: &mut World, number: u64) -> Link {
    world.input(Input::Connected(Link(1000 + number), "192.0.2.200:38412".parse().unwrap()));
    Link(1000 + number)
}

#[test]
fn ng_setup_fails_without_the_plmn_or_a_slice() {
    let mut world = World::new("", &[]);
    let link = stranger(&mut world, 0);
    assert_eq!(
        world.inject(link, setup("001-001", 9, "1")),
        [ngap::NgSetupFailure { cause: Cause::UNKNOWN_PLMN }.into()]
    );
    assert_eq!(
        world.inject(link, setup("001-01", 9, "3")),
        [ngap::NgSetupFailure { cause: Cause::SLICE_NOT_SUPPORTED }.into()]
    );
    assert_eq!((world.count("plmn_mismatch"), world.core.status().gnbs.len()), (1, 3));
    world.pass(60);
    assert_eq!(world.closed, [link]);
}

#[test]
fn hundreds_of_gnbs_set_up_until_the_limit() {
    let mut world = World::new("[amf]\nmax_gnbs = 303", &[]);
    for id in 0..301 {
        let link = stranger(&mut world, id);
        world.inject(link, setup("001-01", 100 + id as u32, "1"));
    }
    assert_eq!((world.core.status().gnbs.len(), world.closed.as_slice()), (303, &[Link(1300)][..]));
}

#[test]
fn a_configuration_update_changes_where_paging_goes() {
    let mut world = World::attached("", &[SESSION]);
    let update = |plmn| ngap::RanConfigurationUpdate {
        name: Some("moved".into()),
        areas: setup(plmn, 0, "1").areas,
        node: None,
    };

    let link = world.links[2];
    world.loses = Box::new(|message| message.name().starts_with("RanConfiguration"));
    assert_eq!(world.inject(link, update("999-99"))[0].name(), "RanConfigurationFailure");
    assert_eq!(world.inject(link, update("001-01"))[0].name(), "RanConfigurationAcknowledge");
    world.run(Command::Idle { ue: 0 });
    world.upf_sends(|upf| upf.data_report());
    assert_eq!((world.sent("Paging"), world.core.status().gnbs[2].name.as_deref()), (3, Some("moved")));
}

#[test]
fn a_reset_idles_the_named_ues_of_that_gnb_only() {
    let mut world = World::attached("", &[SESSION, SESSION, &format!("gnb = 1\n{SESSION}")]);
    let ids: Vec<_> = world
        .down
        .iter()
        .filter(|(_, message)| matches!(message, Message::ContextSetupRequest(_)))
        .map(|(_, m)| m.ue())
        .collect();
    let connected = |world: &mut World| [0, 1, 2].map(|ue| world.in_core(ue).unwrap().connected);
    let reset = |scope| ngap::NgReset { cause: Some(Cause::OPERATOR), scope: ngap::ResetScope(scope) };
    let answer = world.inject(world.links[0], reset(Some(vec![ids[0], ids[2]])));
    assert_eq!(
        (answer, connected(&mut world)),
        (vec![ngap::NgResetAcknowledge { connections: vec![ids[0], ids[2]] }.into()], [false, true, true])
    );
    world.inject(world.links[0], reset(None));
    assert_eq!(connected(&mut world), [false, false, true]);
    assert_eq!(world.upf.sessions.values().filter(|session| session.is_buffering()).count(), 2);
}

#[test]
fn an_error_indication_about_an_unknown_ue_idles_it_and_is_not_answered() {
    let mut world = World::attached("", &[SESSION]);
    let ids = world.down.last().unwrap().1.ue();
    let answer = world
        .inject(world.links[0], ngap::ErrorIndication { amf: ids.amf, ran: ids.ran, cause: Some(Cause::UNKNOWN_UE) });
    assert!(answer.is_empty() && world.upf.only().is_buffering());
}

#[test]
fn the_ues_of_a_gnb_that_vanishes_keep_their_sessions_until_it_returns() {
    for noticed in [true, false] {
        let mut world = World::attached("", &[SESSION]);
        let address = world.ue(0).sessions[0].ipv4;
        let old = world.links[0];
        if noticed {
            world.disconnect(0);
            assert!(world.upf.only().is_buffering());
        } else {
            world.ran.handle(world.now, ran_sim::Input::Closed(0));
        }
        world.connect(0);
        world.send_data(0);
        assert!(world.upf.only().gnb().is_some() && world.ue(0).sessions[0].ipv4 == address);
        assert_eq!((world.core.status().gnbs.len(), world.closed.contains(&old)), (3, !noticed));
    }
}
