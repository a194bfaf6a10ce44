//! Any text parses to a flow description that survives a round trip, or to an error that is safe to log.

#![no_main]

use pfcp::FramedRoute;
use pfcp::flow::FlowDescription;

libfuzzer_sys::fuzz_target!(|text: &str| {
    match text.parse::<FlowDescription>() {
        Ok(flow) => assert_eq!(flow.to_string().parse(), Ok(flow)),
        Err(error) => assert!(!error.to_string().contains(char::is_control)),
    }
    if let Ok(prefix) = FramedRoute(text.to_owned()).prefix() {
        assert!(prefix.contains(prefix.address));
    }
});
