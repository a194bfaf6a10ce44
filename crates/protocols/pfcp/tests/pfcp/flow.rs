//! Flow descriptions and prefixes.

use pfcp::FramedRoute;
use pfcp::flow::*;

fn parse(text: &str) -> FlowDescription {
    text.parse().unwrap()
}

#[test]
fn every_part_of_a_description_is_read() {
    let flow = parse("permit out 6 from 198.51.100.77/24 80,8000-8080 to 10.0.0.1 1024-65535");
    let network = Prefix { address: "198.51.100.0".parse().unwrap(), length: 24 };
    assert_eq!(flow.protocol, Some(6));
    assert_eq!(flow.remote(), &Endpoint { address: Address::Prefix(network), ports: vec![80..=80, 8000..=8080] });
    assert_eq!(flow.ue().to_string(), "10.0.0.1/32 1024-65535");
}

#[test]
fn the_spellings_of_real_smfs_come_to_one_form() {
    for (sent, meant) in [
        ("permit out ip from any to assigned", "permit out ip from any to assigned"),
        ("permit out 58 from ff02::2/128 to assigned", "permit out 58 from ff02::2/128 to assigned"),
        (" permit  out\tudp from 0.0.0.0/0 53, 54 to any\0", "permit out 17 from 0.0.0.0/0 53,54 to any"),
        ("permit in any from 2001:db8::1 to 2001:db8:1::9/48", "permit in ip from 2001:db8::1/128 to 2001:db8:1::/48"),
    ] {
        assert_eq!(parse(sent).to_string(), meant);
    }
}

#[test]
fn the_ue_is_the_assigned_end_or_else_follows_the_direction() {
    for text in [
        "permit out 17 from any 2 to any 1",
        "permit in 17 from any 1 to any 2",
        "permit out 17 from assigned 1 to any 2",
        "permit in 17 from any 2 to assigned 1",
    ] {
        let flow = parse(text);
        assert_eq!((&flow.ue().ports[..], &flow.remote().ports[..]), (&[1..=1][..], &[2..=2][..]), "{text}");
    }
}

#[test]
fn an_error_says_what_was_expected_and_what_was_found() {
    for (text, part) in [
        ("", "expected `permit`, found the end"),
        ("deny out ip from any to any", "found \"deny\""),
        ("permit up ip from any to any", "`out` or `in`"),
        ("permit out 256 from any to any", "protocol number"),
        ("permit out +6 from any to any", "protocol number"),
        ("permit out ip from !10.0.0.1 to any", "an IP address"),
        ("permit out ip from 10.0.0.1/33 to any", "prefix length"),
        ("permit out 6 from any 9-1 to any", "rising"),
        ("permit out 6 from any 65536 to any", "65535"),
        ("permit out 6 from any 1,,2 to any", "ports"),
        ("permit out 6 from any to any 1,", "found the end"),
        ("permit out 6 from any", "expected `to`"),
        ("permit out 6 from any to any established", "options"),
        ("permit out 6 from 10.0.0.1 to ::1", "one family"),
        ("permit \x1b[2J", r"\u{1b}"),
    ] {
        let error = text.parse::<FlowDescription>().unwrap_err().to_string();
        assert!(error.contains(part), "{text:?} gave {error}");
    }
}

#[test]
fn a_prefix_holds_its_own_addresses_and_family_only() {
    let holds = |prefix: &str, address: &str| prefix.parse::<Prefix>().unwrap().contains(address.parse().unwrap());
    assert!(holds("10.1.0.0/17", "10.1.127.255") && !holds("10.1.0.0/17", "10.1.128.0"));
    assert!(holds("0.0.0.0/0", "255.0.0.1") && !holds("0.0.0.0/0", "::1"));
    assert!(holds("::/0", "ff02::1") && !holds("2001:db8::/64", "10.0.0.1"));
}

#[test]
fn a_framed_route_gives_its_prefix_and_ignores_the_gateway() {
    let prefix = |text: &str| FramedRoute(text.into()).prefix().map(|prefix| prefix.to_string());
    assert_eq!(prefix("192.168.1.0/24 0.0.0.0 1").unwrap(), "192.168.1.0/24");
    assert_eq!(prefix("2001:db8:5::/48 :: 1").unwrap(), "2001:db8:5::/48");
    assert!(prefix("").is_err());
}
