//! Messages put together from bytes, without the encoder under test.

pub fn hex(text: &str) -> Vec<u8> {
    let digits: Vec<u8> = text.chars().filter_map(|c| c.to_digit(16)).map(|digit| digit as u8).collect();
    digits.chunks(2).map(|pair| pair[0] << 4 | pair[1]).collect()
}

pub fn ie(ie_type: u16, value: &[u8]) -> Vec<u8> {
    [&ie_type.to_be_bytes(), &(value.len() as u16).to_be_bytes(), value].concat()
}

pub fn group(ie_type: u16, members: &[Vec<u8>]) -> Vec<u8> {
    ie(ie_type, &members.concat())
}

/// A session message with SEID 9 and sequence number 0x010203.
pub fn session_message(message_type: u8, ies: &[Vec<u8>]) -> Vec<u8> {
    let rest = [hex("0000000000000009 01020300"), ies.concat()].concat();
    ie(0x2100 | u16::from(message_type), &rest)
}

pub fn node_id() -> Vec<u8> {
    ie(60, &hex("00 c0000201"))
}

/// SEID 0x77 at 192.0.2.1.
pub fn f_seid() -> Vec<u8> {
    ie(57, &hex("02 0000000000000077 c0000201"))
}

/// An uplink PDR with these further members in its PDI.
pub fn pdr(pdi: &[Vec<u8>]) -> Vec<u8> {
    group(1, &[ie(56, &[0, 1]), group(2, &[ie(20, &[0]), pdi.concat()])])
}

/// A dropping FAR with these further members.
pub fn far(members: &[Vec<u8>]) -> Vec<u8> {
    group(3, &[ie(108, &[0, 0, 0, 1]), ie(44, &[1]), members.concat()])
}

pub fn establishment(rules: &[Vec<u8>]) -> Vec<u8> {
    session_message(50, &[node_id(), f_seid(), rules.concat()])
}
