//! Any datagram decodes to a message that survives a round trip, or to an error whose rejection does.

#![no_main]

use pfcp::reliable::RequestKey;
use pfcp::{Message, NodeId, Timestamp};

fn check(datagram: &[u8]) {
    for frame in pfcp::frames(datagram) {
        RequestKey::new(([192, 0, 2, 1], pfcp::PORT).into(), &frame);
        frame.f_seid();
        let body = match frame.decode() {
            Ok(body) => Some(body),
            Err(error) => frame.rejection(error, &NodeId::default(), Timestamp(1)),
        };
        let Some(body) = body else { continue };
        let message = Message { seid: frame.header.seid, sequence: frame.header.sequence, body };
        // Short flag IEs grow when written, so a message near the limit may no longer fit.
        if let Ok(bytes) = message.to_bytes() {
            assert_eq!(Message::decode(&bytes).map(|again| again.body), Ok(message.body));
        }
    }
}

libfuzzer_sys::fuzz_target!(|datagram: &[u8]| {
    check(datagram);
    // Most mutations break the header's length, which would hide the IEs from the fuzzer.
    if let Some(length) = datagram.len().checked_sub(4).and_then(|length| u16::try_from(length).ok()) {
        check(&[&datagram[..2], &length.to_be_bytes(), &datagram[4..]].concat());
    }
});
