//! Seeded properties: whatever decodes survives a round trip, and nothing panics.

use std::cell::Cell;
use std::fmt::Debug;

use pfcp::flow::FlowDescription;
use pfcp::*;
use proptest::collection::vec;
use proptest::prelude::*;
use proptest::sample::{Index, select};
use proptest::test_runner::{Config, RngSeed, TestRunner};

use crate::samples;

/// Runs `check` on seeded cases, and makes sure that it called enough of them meaningful.
fn for_all<S: Strategy>(cases: u32, strategy: S, check: impl Fn(S::Value) -> bool) {
    let config = Config { cases, rng_seed: RngSeed::Fixed(29_244), failure_persistence: None, ..Config::default() };
    let meaningful = Cell::new(0);
    let counted = |value| {
        meaningful.set(meaningful.get() + u32::from(check(value)));
        Ok(())
    };
    TestRunner::new(config).run(&strategy, counted).unwrap();
    assert!(meaningful.get() > cases / 50, "only {} of {cases} cases got past the decoder", meaningful.get());
}

fn round_trips<T: Value + PartialEq + Debug>() {
    // Small octets make plausible lengths and kinds.
    for_all(400, vec(prop_oneof![any::<u8>(), 0..4u8, Just(0)], 1..60), |bytes| {
        let Ok(value) = T::decode_value(&bytes) else { return false };
        let mut out = Vec::new();
        value.encode_value(&mut out);
        assert_eq!(T::decode_value(&out), Ok(value));
        true
    });
}

#[test]
fn any_value_that_decodes_survives_a_round_trip() {
    macro_rules! each {
        ($($ty:ty),*) => { $(round_trips::<$ty>();)* };
    }
    each!(NodeId, FSeid, FTeid, UeIpAddress, OuterHeaderCreation, NodeAddress, RemoteGtpuPeer, FqCsid, SdfFilter);
    each!(MacAddressFilter, VlanTag, PfdContents, DomainName, PoolIdentity, UserId, GateStatus, BitRate, PacketRate);
    each!(DlFlowLevelMarking, DownlinkDataServiceInformation, OuterHeaderRemoval, Snssai, FailedRuleId, PacketCount);
    each!(Timer, Volume, VolumeMeasurement, DroppedDlTrafficThreshold, AdditionalUsageReports, Qfi, Cause, PdnType);
    each!(ApplyAction, UpFunctionFeatures, CpFunctionFeatures, ReportingTriggers, UsageReportTrigger);
}

#[test]
fn a_mutated_message_is_refused_or_survives_a_round_trip() {
    let encode = |(body, _)| Message { seid: Seid(1), sequence: 1, body }.to_bytes().unwrap();
    let originals: Vec<Vec<u8>> = samples::all().into_iter().map(encode).collect();
    let edits = vec((any::<Index>(), prop_oneof![any::<u8>(), 0..9u8]), 1..4);
    let cut = proptest::option::weighted(0.2, any::<Index>());
    for_all(10_000, (select(originals), edits, cut), |(mut bytes, edits, cut)| {
        for (at, octet) in edits {
            *at.get_mut(&mut bytes) = octet;
        }
        if let Some(cut) = cut {
            bytes.truncate(4 + cut.index(bytes.len() - 4));
            let length = bytes.len() as u16 - 4;
            bytes[2..4].copy_from_slice(&length.to_be_bytes());
        }
        let Some(body) = frames(&bytes).filter_map(|frame| frame.decode().ok()).last() else { return false };
        let message = Message { seid: Seid(0), sequence: 1, body };
        assert_eq!(Message::decode(&message.to_bytes().unwrap()), Ok(message));
        true
    });
}

#[test]
fn a_flow_description_is_refused_or_reads_back_from_its_own_text() {
    let address = "(any|assigned|[12]?[0-9]\\.0\\.[0-9]{1,3}\\.9(/[0-3]?[0-9])?|[0-9a-f]{1,4}::1(/1?[0-9]{1,2})?)";
    let end = format!("{address}( [0-9]{{1,3}}(-[0-9]{{1,5}})?(, ?[0-9]{{1,5}})?)?");
    let pattern = format!("permit (in|out) (ip|[0-9]{{1,3}}) from {end} to {end}(\\PC)?");
    for_all(2000, proptest::string::string_regex(&pattern).unwrap(), |text| {
        let Ok(flow) = text.parse::<FlowDescription>() else { return false };
        assert_eq!(flow.to_string().parse(), Ok(flow));
        true
    });
}
