//! IEs that hold names. Their text is a peer's: escape it before it is shown.

use crate::codec::{Reader, Result, bits, put_sized};
use crate::{DecodeError, Value};

/// A Network Instance, DNN or FQDN in dotted form.
///
/// Peers send DNS labels or plain text, and both are read. It is written as labels, or as text if it has an empty or
/// overlong label.
#[derive(Clone, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct DomainName(pub String);

/// Network Instance (clause 8.2.4).
pub type NetworkInstance = DomainName;

impl DomainName {
    /// The dotted form.
    pub fn as_str(&self) -> &str {
        &self.0
    }
}

impl From<&str> for DomainName {
    fn from(name: &str) -> Self {
        Self(name.to_owned())
    }
}

/// Control characters are escaped.
impl std::fmt::Display for DomainName {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        self.0.escape_debug().fmt(f)
    }
}

fn fits_labels(name: &str) -> bool {
    name.split('.').all(|label| (1..64).contains(&label.len()))
}

fn from_labels(mut bytes: &[u8]) -> Option<String> {
    let mut name = String::new();
    while let Some((&length @ 1..64, rest)) = bytes.split_first() {
        let (label, rest) = rest.split_at_checked(length.into())?;
        if !name.is_empty() {
            name.push('.');
        }
        name.push_str(str::from_utf8(label).ok()?);
        bytes = rest;
    }
    (bytes.is_empty() && fits_labels(&name)).then_some(name)
}

impl Value for DomainName {
    fn decode_value(mut bytes: &[u8]) -> Result<Self> {
        // A root label, or the terminator of a C string.
        while let [rest @ .., 0] = bytes {
            bytes = rest;
        }
        from_labels(bytes).map_or_else(|| String::decode_value(bytes), Ok).map(Self)
    }

    fn encode_value(&self, out: &mut Vec<u8>) {
        if self.0.is_empty() {
            out.push(0);
        } else if fits_labels(&self.0) {
            for label in self.0.split('.') {
                out.push(label.len() as u8);
                out.extend_from_slice(label.as_bytes());
            }
        } else {
            self.0.encode_value(out);
        }
    }
}

/// UE IP address Pool Identity (clause 8.2.128).
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
pub struct PoolIdentity(pub String);

impl Value for PoolIdentity {
    fn decode_value(bytes: &[u8]) -> Result<Self> {
        String::decode_value(Reader(bytes).sized()?).map(Self)
    }

    fn encode_value(&self, out: &mut Vec<u8>) {
        put_sized(out, |out| self.0.encode_value(out));
    }
}

/// User ID (clause 8.2.101). A field is cut to 255 octets when written.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct UserId {
    /// The digits of the IMSI.
    pub imsi: Option<String>,
    /// The digits of the IMEI or IMEISV.
    pub imei: Option<String>,
    /// The digits of the MSISDN.
    pub msisdn: Option<String>,
    /// Network Access Identifier.
    pub nai: Option<String>,
    /// A SUPI that is not an IMSI or NAI.
    pub supi: Option<String>,
    /// A GPSI that is not an MSISDN.
    pub gpsi: Option<String>,
    /// A PEI that is not an IMEI.
    pub pei: Option<String>,
}

const TBCD_FILLER: u32 = 0xf;

fn from_tbcd(bytes: &[u8]) -> Result<String> {
    let nibbles = bytes.iter().flat_map(|octet| [octet & 0xf, octet >> 4]).map(u32::from);
    nibbles.filter(|&n| n != TBCD_FILLER).map(|n| char::from_digit(n, 16).ok_or(DecodeError::INCORRECT)).collect()
}

fn to_tbcd(digits: &str) -> Vec<u8> {
    let nibble = |digit: Option<&u8>| digit.and_then(|&d| char::from(d).to_digit(16)).unwrap_or(TBCD_FILLER) as u8;
    digits.as_bytes().chunks(2).map(|pair| nibble(pair.first()) | nibble(pair.get(1)) << 4).collect()
}

impl Value for UserId {
    fn decode_value(bytes: &[u8]) -> Result<Self> {
        let mut r = Reader(bytes);
        let [imsi, imei, msisdn, nai, supi, gpsi, pei, _] = r.bits()?;
        let mut field = |present: bool, parse: fn(&[u8]) -> Result<String>| {
            present.then(|| r.get::<u8>().and_then(|length| r.take(length.into())).and_then(parse)).transpose()
        };
        Ok(Self {
            imsi: field(imsi, from_tbcd)?,
            imei: field(imei, from_tbcd)?,
            msisdn: field(msisdn, from_tbcd)?,
            nai: field(nai, String::decode_value)?,
            supi: field(supi, String::decode_value)?,
            gpsi: field(gpsi, String::decode_value)?,
            pei: field(pei, String::decode_value)?,
        })
    }

    fn encode_value(&self, out: &mut Vec<u8>) {
        let fields = [&self.imsi, &self.imei, &self.msisdn, &self.nai, &self.supi, &self.gpsi, &self.pei];
        out.push(bits(fields.map(Option::is_some)));
        for (index, field) in fields.into_iter().enumerate() {
            let Some(text) = field else { continue };
            let text = &text[..text.floor_char_boundary(if index < 3 { 510 } else { 255 })];
            let octets = if index < 3 { to_tbcd(text) } else { text.as_bytes().to_vec() };
            out.push(octets.len() as u8);
            out.extend(octets);
        }
    }
}
