//! The benchmark's own instruments, tried on programs whose behaviour is known. No agent runs here.

use anyhow::Result;
use n4_load::{Direction, FrameSize, Plan, Session};
use upfront_bench::bpf::{Flavour, programs};
use upfront_bench::cost::Subject;
use upfront_bench::testbed::Network;
use upfront_bench::verify::{Job, routed};
use upfront_bench::wire;

#[test]
fn the_tight_loop_passes_a_router_and_notices_one_packet_in_many_that_is_not_forwarded() -> Result<()> {
    let network = Network::new()?;
    let plan = Plan::default();
    let time = |program, sessions: &[Session]| {
        let subject = Subject::new(&network, program, Job::Routing, network.traffic(&plan, sessions, FrameSize::Imix))?;
        network.upf.enter(|| subject.tight_loop()?.batch(1200))
    };
    let mut sessions = routed(&plan).repeat(120);
    time(programs::router()?, &sessions)?;
    let dropped = time(programs::empty(Flavour::PLAIN)?, &sessions).unwrap_err();
    assert!(dropped.to_string().contains("forwarded 0 of 120"), "{dropped}");
    sessions[7].ue = [203, 0, 113, 1].into();
    let unroutable = time(programs::router()?, &sessions).unwrap_err();
    assert!(unroutable.to_string().contains("forwarded 119 of 120"), "{unroutable}");
    Ok(())
}

#[test]
fn verification_accepts_the_routers_frame_and_no_frame_with_one_byte_changed() -> Result<()> {
    let network = Network::new()?;
    let plan = Plan::default();
    let sessions = routed(&plan);
    let traffic = network.traffic(&plan, &sessions, FrameSize::Fixed(64));
    let sent = traffic.frame(Direction::Downlink, &sessions[0], 64);
    let n6 = network.upf.ifindex("n6")?;
    let out = network.upf.enter(|| programs::router()?.run(n6, &sent, 1))?.frame;
    Job::Routing.verify(&traffic, &sessions[0], &sent, &out)?;
    for at in 0..out.len() {
        let mut damaged = out.clone();
        damaged[at] ^= 1;
        assert!(Job::Routing.verify(&traffic, &sessions[0], &sent, &damaged).is_err(), "byte {at} is not checked");
    }
    Ok(())
}

#[test]
fn the_wire_test_counts_what_the_kernel_forwards_and_what_it_does_not() -> Result<()> {
    let network = Network::new()?;
    let plan = Plan::default();
    let mut sessions = routed(&plan).repeat(4);
    sessions[0].ue = [203, 0, 113, 1].into();
    network.upf.ip("route add blackhole 203.0.113.1")?;
    let run = wire::measure(&network, Job::Routing, &network.traffic(&plan, &sessions, FrameSize::Fixed(64)), 400_000)?;
    // A busy machine may lose a few more.
    assert!((250_000..=300_000).contains(&run.delivered) && run.loss_percent() >= 25.0 && run.probes > 0, "{run:?}");
    Ok(())
}
