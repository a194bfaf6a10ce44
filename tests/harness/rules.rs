//! Rules and their IEs, TS 29.244 clauses 7.5 and 8.2.

use super::*;

pub const ACCESS: u8 = 0;
pub const CORE: u8 = 1;
pub const N6_LAN: u8 = 2;
pub const CP_FUNCTION: u8 = 3;

pub const DROP: u8 = 0x01;
pub const FORWARD: u8 = 0x02;
pub const BUFFER: u8 = 0x04;
pub const NOTIFY: u8 = 0x08;
pub const DUPLICATE: u8 = 0x10;

pub const DROP_BUFFERED: u8 = 0x01;
pub const SEND_END_MARKER: u8 = 0x02;
pub const QUERY_ALL_URRS: u8 = 0x04;

pub const DEFAULT_QFI: u8 = 9;

/// A subscriber, whose number fixes its addresses and the TEID at its gNB.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Ue(pub u16);

pub const UE: Ue = Ue(1);

impl Ue {
    pub fn address(self) -> IpAddr {
        let [high, low] = self.0.to_be_bytes();
        IpAddr::from([198, 19, high, low])
    }

    /// An address in the UE's /64.
    pub fn v6(self, interface_id: u16) -> IpAddr {
        IpAddr::from([0x2001, 0xdb8, 0xcafe, self.0, 0, 0, 0, interface_id])
    }

    pub fn down_teid(self) -> u32 {
        0xd000_0000 + u32::from(self.0)
    }

    pub fn up(self, data: impl AsRef<[u8]>) -> Packet {
        udp((self.address(), 40_000), (SERVER, 7000), data)
    }

    pub fn down(self, data: impl AsRef<[u8]>) -> Packet {
        udp((SERVER, 7000), (self.address(), 40_000), data)
    }

    /// An uplink packet of `length` bytes, IP header included.
    pub fn up_sized(self, length: usize) -> Packet {
        self.up(pattern(length - 28))
    }

    /// A downlink packet of `length` bytes, IP header included.
    pub fn down_sized(self, length: usize) -> Packet {
        self.down(pattern(length - 28))
    }
}

fn flagged(kind: u16, flags: u8, parts: &[&[u8]]) -> Ie {
    Ie::new(kind, [&[flags][..], &parts.concat()].concat())
}

/// The text as DNS labels.
pub fn labels(name: &str) -> Vec<u8> {
    name.split('.').flat_map(|label| [label.len() as u8].into_iter().chain(label.bytes())).collect()
}

pub fn instance(name: &str) -> Ie {
    Ie::new(ie::NETWORK_INSTANCE, labels(name))
}

pub fn node_id(address: IpAddr) -> Ie {
    flagged(ie::NODE_ID, address.is_ipv6().into(), &[&octets(address)])
}

pub fn f_seid(seid: u64, address: IpAddr) -> Ie {
    flagged(ie::F_SEID, if address.is_ipv4() { 2 } else { 1 }, &[&seid.to_be_bytes(), &octets(address)])
}

pub fn f_teid(teid: u32, address: IpAddr) -> Ie {
    flagged(ie::F_TEID, if address.is_ipv4() { 1 } else { 2 }, &[&teid.to_be_bytes(), &octets(address)])
}

/// Asks for an IPv4 F-TEID; PDRs with one CHOOSE ID share it.
pub fn choose(id: u8) -> Ie {
    Ie::new(ie::F_TEID, [0x0d, id])
}

pub fn from_ue(address: IpAddr) -> Ie {
    flagged(ie::UE_IP_ADDRESS, if address.is_ipv4() { 2 } else { 1 }, &[&octets(address)])
}

pub fn to_ue(address: IpAddr) -> Ie {
    flagged(ie::UE_IP_ADDRESS, if address.is_ipv4() { 6 } else { 5 }, &[&octets(address)])
}

pub fn sdf(text: &str) -> Ie {
    flagged(ie::SDF_FILTER, 1, &[&[0], &(text.len() as u16).to_be_bytes(), text.as_bytes()])
}

pub fn tunnel(teid: u32, peer: IpAddr) -> Ie {
    flagged(ie::OUTER_HEADER_CREATION, if peer.is_ipv4() { 1 } else { 2 }, &[&[0], &teid.to_be_bytes(), &octets(peer)])
}

pub fn far_id(id: u32) -> Ie {
    Ie::u32(ie::FAR_ID, id)
}

pub fn qer_id(id: u32) -> Ie {
    Ie::u32(ie::QER_ID, id)
}

pub fn urr_id(id: u32) -> Ie {
    Ie::u32(ie::URR_ID, id)
}

pub fn pdr_id(id: u16) -> Ie {
    Ie::u16(ie::PDR_ID, id)
}

pub fn pdi(source: u8, conditions: impl IntoIterator<Item = Ie>) -> Ie {
    Ie::group(ie::PDI, [Ie::u8(ie::SOURCE_INTERFACE, source)].into_iter().chain(conditions))
}

/// A PDR that removes the outer header if it matches on an F-TEID.
pub fn pdr(id: u16, precedence: u32, pdi: Ie, far: u32) -> Ie {
    let removal =
        pdi.find(ie::F_TEID).map(|f_teid| Ie::u8(ie::OUTER_HEADER_REMOVAL, u8::from(f_teid.body[0] & 3 == 2)));
    let fields = [pdr_id(id), Ie::u32(ie::PRECEDENCE, precedence), pdi, far_id(far)];
    Ie::group(ie::CREATE_PDR, fields.into_iter().chain(removal))
}

pub fn uplink_pdi(ue: Ue) -> Ie {
    pdi(ACCESS, [choose(1), from_ue(ue.address())])
}

pub fn downlink_pdi(ue: Ue) -> Ie {
    pdi(CORE, [to_ue(ue.address())])
}

pub fn far(id: u32, action: u8) -> Ie {
    Ie::group(ie::CREATE_FAR, [far_id(id), Ie::new(ie::APPLY_ACTION, [action, 0])])
}

pub fn forward(id: u32, destination: u8, parameters: impl IntoIterator<Item = Ie>) -> Ie {
    let destination = Ie::u8(ie::DESTINATION_INTERFACE, destination);
    far(id, FORWARD).with(Ie::group(ie::FORWARDING, [destination].into_iter().chain(parameters)))
}

/// The FAR with an Apply Action as Release 15 has it.
pub fn one_octet(far: Ie) -> Ie {
    far.edit(ie::APPLY_ACTION, |action| Ie::u8(ie::APPLY_ACTION, action.body[0]))
}

/// A QER with both gates open and no limit.
pub fn qer(id: u32) -> Ie {
    Ie::group(ie::CREATE_QER, [qer_id(id), Ie::u8(ie::GATE_STATUS, 0)])
}

pub fn flow_qer(id: u32, qfi: u8) -> Ie {
    qer(id).with(Ie::u8(ie::QFI, qfi))
}

/// An MBR or GBR.
pub fn kbps(kind: u16, uplink: u64, downlink: u64) -> Ie {
    Ie::new(kind, [&uplink.to_be_bytes()[3..], &downlink.to_be_bytes()[3..]].concat())
}

/// Reporting Triggers bits, TS 29.244 8.2.19.
pub mod on {
    pub const PERIOD: u32 = 0x01_0000;
    pub const VOLUME_THRESHOLD: u32 = 0x02_0000;
    pub const TIME_THRESHOLD: u32 = 0x04_0000;
    pub const QUOTA_HOLDING_TIME: u32 = 0x08_0000;
    pub const START: u32 = 0x10_0000;
    pub const STOP: u32 = 0x20_0000;
    pub const DROPPED_TRAFFIC: u32 = 0x40_0000;
    pub const LINKED: u32 = 0x80_0000;
    pub const VOLUME_QUOTA: u32 = 0x0100;
    pub const TIME_QUOTA: u32 = 0x0200;
    pub const QUOTA_VALIDITY_TIME: u32 = 0x8000;
}

/// A URR that measures volume and packets.
pub fn urr(id: u32, triggers: u32) -> Ie {
    let triggers = Ie::new(ie::REPORTING_TRIGGERS, &triggers.to_be_bytes()[1..]);
    let count_packets = Ie::u8(ie::MEASUREMENT_INFORMATION, 0x10);
    Ie::group(ie::CREATE_URR, [urr_id(id), Ie::u8(ie::MEASUREMENT_METHOD, 2), triggers, count_packets])
}

/// A threshold or quota on the bytes of both directions together.
pub fn volume(kind: u16, total: u64) -> Ie {
    flagged(kind, 1, &[&total.to_be_bytes()])
}

pub fn bar(settings: impl IntoIterator<Item = Ie>) -> Ie {
    Ie::group(ie::CREATE_BAR, [Ie::u8(ie::BAR_ID, 1)].into_iter().chain(settings))
}

/// The Update IE with the contents of a Create IE.
pub fn update(create: Ie) -> Ie {
    let rename = |Ie { kind, body }| {
        let kind = match kind {
            ie::CREATE_PDR => ie::UPDATE_PDR,
            ie::CREATE_FAR => ie::UPDATE_FAR,
            ie::CREATE_QER => ie::UPDATE_QER,
            ie::CREATE_URR => ie::UPDATE_URR,
            ie::CREATE_BAR => ie::UPDATE_BAR,
            ie::FORWARDING => ie::UPDATE_FORWARDING,
            other => other,
        };
        Ie { kind, body }
    };
    rename(Ie::group(create.kind, create.children().into_iter().map(rename)))
}

/// The Remove IE for a rule ID.
pub fn remove(id: Ie) -> Ie {
    let kind = match id.kind {
        ie::PDR_ID => ie::REMOVE_PDR,
        ie::FAR_ID => ie::REMOVE_FAR,
        ie::QER_ID => ie::REMOVE_QER,
        ie::URR_ID => ie::REMOVE_URR,
        _ => ie::REMOVE_BAR,
    };
    Ie::group(kind, [id])
}

/// Points the default downlink FAR at a tunnel.
pub fn switch_to(teid: u32, peer: IpAddr) -> Ie {
    update(forward(2, ACCESS, [tunnel(teid, peer)]))
}

/// Makes the default downlink FAR buffer and notify, under BAR 1.
pub fn go_idle() -> Ie {
    update(far(2, BUFFER | NOTIFY).with(Ie::u8(ie::BAR_ID, 1)))
}

/// The IEs of a Session Establishment Request, but for the node's own.
#[derive(Clone, Debug)]
pub struct Rules {
    pub ue: Ue,
    pub ies: Vec<Ie>,
}

impl Rules {
    pub fn new(ue: Ue, ies: impl IntoIterator<Item = Ie>) -> Self {
        Self { ue, ies: ies.into_iter().collect() }
    }

    /// A default bearer: PDR and FAR 1 uplink, PDR and FAR 2 downlink, and QER 1 on both with the default QFI.
    pub fn bearer(ue: Ue) -> Self {
        let pdrs = [pdr(1, 1000, uplink_pdi(ue), 1), pdr(2, 1000, downlink_pdi(ue), 2)];
        let fars = [forward(1, CORE, []), forward(2, ACCESS, [tunnel(ue.down_teid(), GNB)])];
        Self::new(ue, pdrs).and(fars).linked(flow_qer(1, DEFAULT_QFI))
    }

    /// A default bearer for the UE's /64.
    pub fn bearer_v6(ue: Ue) -> Self {
        Self::bearer(ue).in_pdi(1, from_ue(ue.v6(1))).in_pdi(2, to_ue(ue.v6(1))).and([Ie::u8(ie::PDN_TYPE, 2)])
    }

    pub fn and(mut self, ies: impl IntoIterator<Item = Ie>) -> Self {
        self.ies.extend(ies);
        self
    }

    /// Adds a QER or a URR, and links every PDR so far to it.
    pub fn linked(mut self, rule: Ie) -> Self {
        let id = rule.get(if rule.kind == ie::CREATE_QER { ie::QER_ID } else { ie::URR_ID });
        for pdr in self.ies.iter_mut().filter(|ie| ie.kind == ie::CREATE_PDR) {
            *pdr = pdr.clone().with(id.clone());
        }
        self.and([rule])
    }

    /// Changes the rule with an ID.
    pub fn edit(mut self, id: Ie, change: impl FnOnce(Ie) -> Ie) -> Self {
        let kind = match id.kind {
            ie::PDR_ID => ie::CREATE_PDR,
            ie::FAR_ID => ie::CREATE_FAR,
            ie::QER_ID => ie::CREATE_QER,
            _ => ie::CREATE_URR,
        };
        let rule = self.ies.iter_mut().find(|rule| rule.kind == kind && rule.get(id.kind) == id).unwrap();
        *rule = change(rule.clone());
        self
    }

    /// Puts a rule in place of the one of its kind and ID.
    pub fn replace(self, rule: Ie) -> Self {
        self.edit(rule.children().remove(0), |_| rule)
    }

    /// Sets one IE of a PDR's PDI.
    pub fn in_pdi(self, pdr: u16, condition: Ie) -> Self {
        self.edit(pdr_id(pdr), |pdr| pdr.edit(ie::PDI, |pdi| pdi.set(condition)))
    }

    /// Sets one IE of a FAR's Forwarding Parameters.
    pub fn in_forwarding(self, far: u32, parameter: Ie) -> Self {
        self.edit(far_id(far), |far| far.edit(ie::FORWARDING, |parameters| parameters.set(parameter)))
    }

    /// Adds a downlink QoS flow for one server port, with a PDR and a QER whose IDs are the QFI.
    pub fn flow(self, qfi: u8, port: u16) -> Self {
        let pdi = downlink_pdi(self.ue).with(sdf(&format!("permit out 17 from any {port} to assigned")));
        self.and([pdr(qfi.into(), 100, pdi, 2).with(qer_id(qfi.into())), flow_qer(qfi.into(), qfi)])
    }
}
