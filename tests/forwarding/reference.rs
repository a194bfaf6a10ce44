//! Random rule sets and packets: the program must choose the PDR that a plain reading of the rules chooses.

use std::ops::RangeInclusive;

use fastrand::Rng;

use crate::harness::*;

const TCP: u8 = 6;
const UDP: u8 = 17;
const SCTP: u8 = 132;
const PROTOCOLS: [u8; 4] = [TCP, UDP, SCTP, 47];

/// Few values, close together and at the ends, so that boundaries are hit.
const PORTS: [u16; 9] = [0, 1, 79, 80, 81, 255, 256, 65_534, 65_535];

/// A packet, seen from the UE's session.
#[derive(Debug)]
struct Flow {
    /// Which of the session's two tunnels an uplink packet comes in, and its QFI.
    uplink: Option<(u8, u8)>,
    protocol: u8,
    remote: IpAddr,
    remote_port: u16,
    ue_port: u16,
}

#[derive(Debug)]
struct Filter {
    protocol: Option<u8>,
    remote: Option<(IpAddr, usize)>,
    remote_ports: Vec<RangeInclusive<u16>>,
    ue_ports: Vec<RangeInclusive<u16>>,
}

#[derive(Debug)]
struct Rule {
    id: u16,
    precedence: u32,
    tunnel: Option<u8>,
    qfi: Option<u8>,
    filters: Vec<Filter>,
}

fn random_remote(random: &mut Rng) -> IpAddr {
    let [a, b] = [0; 2].map(|_| random.choice([0, 1, 127, 128, 255]).unwrap());
    if random.bool() { ip(&format!("100.{a}.7.{b}")) } else { ip(&format!("2001:db8:f{a:03x}::{b:x}")) }
}

fn bits(address: IpAddr) -> Vec<bool> {
    octets(address).into_iter().flat_map(|octet| (0..8).rev().map(move |bit| octet >> bit & 1 == 1)).collect()
}

impl Flow {
    fn random(random: &mut Rng) -> Self {
        let [remote_port, ue_port] = [0; 2].map(|_| random.choice(PORTS).unwrap());
        let uplink = random.bool().then(|| (random.u8(0..2), random.u8(1..4)));
        Self {
            uplink,
            protocol: random.choice(PROTOCOLS).unwrap(),
            remote: random_remote(random),
            remote_port,
            ue_port,
        }
    }

    fn packet(&self, ue: Ue) -> Packet {
        let ue = (if self.remote.is_ipv4() { ue.address() } else { ue.v6(0x1234) }, self.ue_port);
        let remote = (self.remote, self.remote_port);
        let (from, to) = if self.uplink.is_some() { (ue, remote) } else { (remote, ue) };
        raw_ip(from.0, to.0, self.protocol, &[&from.1.to_be_bytes()[..], &to.1.to_be_bytes(), &[0x50; 16]].concat())
    }
}

impl Filter {
    fn random(random: &mut Rng) -> Self {
        let protocol = (random.u8(..4) > 0).then(|| random.choice(PROTOCOLS).unwrap());
        let remote = (random.u8(..4) > 0).then(|| random_remote(random)).map(|address| {
            let lengths = if address.is_ipv4() { [0, 9, 15, 16, 25, 31, 32] } else { [0, 41, 47, 64, 121, 127, 128] };
            (address, random.choice(lengths).unwrap())
        });
        let mut ports = || {
            let count = if protocol == Some(47) { 0 } else { random.choice([0, 0, 1, 2]).unwrap() };
            let range = |_| {
                let [a, b] = [0; 2].map(|_| random.choice(PORTS).unwrap());
                if random.bool() { a..=a } else { a.min(b)..=a.max(b) }
            };
            (0..count).map(range).collect()
        };
        Self { protocol, remote, remote_ports: ports(), ue_ports: ports() }
    }

    fn text(&self) -> String {
        let ports = |ranges: &[RangeInclusive<u16>]| {
            let text = |range: &RangeInclusive<u16>| match (range.start(), range.end()) {
                (low, high) if low == high => low.to_string(),
                (low, high) => format!("{low}-{high}"),
            };
            format!(" {}", ranges.iter().map(text).collect::<Vec<_>>().join(",")).trim_end().to_owned()
        };
        let protocol = self.protocol.map_or("ip".into(), |protocol| protocol.to_string());
        let remote = self.remote.map_or("any".into(), |(address, length)| format!("{address}/{length}"));
        format!("permit out {protocol} from {remote}{} to assigned{}", ports(&self.remote_ports), ports(&self.ue_ports))
    }

    fn matches(&self, flow: &Flow) -> bool {
        let has_ports = [TCP, UDP, SCTP].contains(&flow.protocol);
        let within = |ranges: &[RangeInclusive<u16>], port| {
            ranges.is_empty() || has_ports && ranges.iter().any(|range| range.contains(&port))
        };
        let in_prefix = |(prefix, length): (IpAddr, usize)| {
            prefix.is_ipv4() == flow.remote.is_ipv4() && bits(prefix)[..length] == bits(flow.remote)[..length]
        };
        self.protocol.is_none_or(|protocol| protocol == flow.protocol)
            && self.remote.is_none_or(in_prefix)
            && within(&self.remote_ports, flow.remote_port)
            && within(&self.ue_ports, flow.ue_port)
    }
}

impl Rule {
    fn random_set(random: &mut Rng) -> Vec<Self> {
        let mut precedences: Vec<u32> = (0..random.choice([3, 8, 20, 64]).unwrap()).map(|rank| rank << 26).collect();
        random.shuffle(&mut precedences);
        let most_filters = if precedences.len() > 20 { 1 } else { 3 };
        let rule = |(index, precedence): (usize, u32)| {
            // The first three make sure that each tunnel, and the downlink, exists.
            let tunnel = [Some(0), Some(1), None, None][if index < 3 { index } else { random.usize(..4) }];
            let qfi = tunnel.filter(|_| random.bool()).map(|_| random.u8(1..4));
            let filters = if random.u8(..12) == 0 { 0 } else { random.usize(1..=most_filters) };
            let filters = (0..filters).map(|_| Filter::random(random)).collect();
            Self { id: index as u16 + 1, precedence, tunnel, qfi, filters }
        };
        precedences.into_iter().enumerate().map(rule).collect()
    }

    /// The PDR, and a FAR that shows the PDR's ID as the outgoing TEID.
    fn ies(&self, ue: Ue) -> [Ie; 2] {
        let flags = if self.tunnel.is_some() { 3 } else { 7 };
        let addresses = Ie::new(ie::UE_IP_ADDRESS, [&[flags], &octets(ue.address())[..], &octets(ue.v6(1))].concat());
        let conditions = (self.tunnel.map(choose).into_iter().chain([addresses]))
            .chain(self.qfi.map(|qfi| Ie::u8(ie::QFI, qfi)))
            .chain(self.filters.iter().map(|filter| sdf(&filter.text())));
        let (source, destination) = if self.tunnel.is_some() { (ACCESS, CORE) } else { (CORE, ACCESS) };
        let id = u32::from(self.id);
        [pdr(self.id, self.precedence, pdi(source, conditions), id), forward(id, destination, [tunnel(id, GNB)])]
    }

    fn matches(&self, flow: &Flow) -> bool {
        self.tunnel == flow.uplink.map(|(tunnel, _)| tunnel)
            && self.qfi.is_none_or(|qfi| flow.uplink.is_some_and(|uplink| uplink.1 == qfi))
            && (self.filters.is_empty() || self.filters.iter().any(|filter| filter.matches(flow)))
    }
}

#[test]
fn the_program_agrees_with_a_plain_matcher_on_random_rules_and_packets() {
    let bed = Bed::new();
    bed.working(Rules::bearer(Ue(999)));
    let (n3, n6) = (Program::on(&bed.net, "n3"), Program::on(&bed.net, "n6"));
    let (mut matched, mut unmatched) = (0, 0);
    for seed in 1..=150 {
        let (mut random, ue) = (Rng::with_seed(seed.into()), Ue(seed));
        let rules = Rule::random_set(&mut random);
        let session = bed.smf.establish(Rules::new(ue, rules.iter().flat_map(|rule| rule.ies(ue))));
        let teids = [1, 2].map(|pdr| chosen_teid(&session.response, pdr));
        bed.net.upf.enter(|| {
            for flow in (0..300).map(|_| Flow::random(&mut random)) {
                let packet = flow.packet(ue);
                let (verdict, frame) = match flow.uplink {
                    Some((tunnel, qfi)) => {
                        n3.run(&n3.arriving(&from_gnb(&Gtpu::uplink(teids[usize::from(tunnel)], qfi, &packet))))
                    }
                    None => n6.run(&n6.arriving(&packet)),
                };
                let chosen = (verdict == Verdict::Send).then(|| Gtpu::parse(&frame[42..]).teid as u16);
                let expected = rules.iter().filter(|rule| rule.matches(&flow)).min_by_key(|rule| rule.precedence);
                let wrong = chosen.map(|id| &rules[usize::from(id) - 1]);
                assert_eq!(chosen, expected.map(|rule| rule.id), "seed {seed}: {flow:?}\n{wrong:?}\n{expected:?}");
                assert!(chosen.is_some() || verdict == Verdict::Drop, "seed {seed}: {verdict:?} for {flow:?}");
                *if chosen.is_some() { &mut matched } else { &mut unmatched } += 1;
            }
        });
        bed.smf.delete(&session);
    }
    assert!(matched > 10_000 && unmatched > 10_000, "a lopsided sample: {matched} matched, {unmatched} did not");
}
