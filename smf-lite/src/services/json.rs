//! The common data types of TS 29.571 as JSON, and reading members with the right ProblemDetails.

use base64::{Engine, engine::general_purpose::STANDARD};
use ids5g::{BitRate, Dnn, Guami, Imsi, Plmn, Rates, Snssai, Tai};
use nas::aka::Secret;
use sbi::Body;
use sbi::{Problem, Request};
use serde_json::{Value, json};
use std::time::{Duration, UNIX_EPOCH};

pub(crate) const ACCESS: &str = "3GPP_ACCESS";

/// A value with one JSON form.
pub(crate) trait Wire: Sized {
    fn put(&self) -> Value;
    fn get(value: &Value) -> Option<Self>;
}

macro_rules! wire {
    ($($name:ty, |$ours:pat_param| $put:expr, |$theirs:ident| $get:expr;)*) => {$(
        impl $crate::services::json::Wire for $name {
            fn put(&self) -> Value {
                let $ours = self;
                $put
            }

            fn get($theirs: &Value) -> Option<Self> {
                Some($get)
            }
        }
    )*};
}
pub(crate) use wire;

/// A tracking area code.
#[derive(Clone, Copy)]
pub(crate) struct Tac(pub(crate) u32);

/// A DateTime in Unix seconds.
#[derive(Clone, Copy)]
pub(crate) struct Date(pub(crate) u64);

/// A URI that may be called.
#[derive(Clone)]
pub(crate) struct Uri(pub(crate) String);

/// Octets in base64.
pub(crate) struct Bytes(pub(crate) Vec<u8>);

/// An NF instance ID.
#[derive(Clone)]
pub(crate) struct NfId(pub(crate) String);

/// A string of hexadecimal digits as a number of at most `bits`.
pub(crate) fn number(value: &Value, bits: u32) -> Option<u64> {
    u64::from_str_radix(value.as_str()?, 16).ok().filter(|number| number >> bits == 0)
}

pub(crate) fn amf_id(guami: Guami) -> String {
    format!("{:02x}{:04x}", guami.region, guami.set << 6 | u16::from(guami.pointer))
}

pub(crate) fn guami(plmn: Plmn, id: u64) -> Guami {
    Guami { plmn, region: (id >> 16) as u8, set: id as u16 >> 6, pointer: id as u8 & 63 }
}

wire! {
    Value, |value| value.clone(), |value| value.clone();
    bool, |flag| json!(flag), |value| value.as_bool()?;
    u8, |number| json!(number), |value| value.as_u64()?.try_into().ok()?;
    u32, |number| json!(number), |value| value.as_u64()?.try_into().ok()?;
    u64, |number| json!(number), |value| value.as_u64()?;
    String, |text| json!(text), |value| value.as_str()?.into();
    Uri, |uri| json!(uri.0), |value| Self(value.as_str().filter(|uri| uri.len() <= 512 && sbi::api_root(uri).is_some())?.into());
    NfId, |id| json!(id.0), |value| {
        let is_uuid = |id: &&str| id.len() == 36 && id.bytes().all(|b| b == b'-' || b.is_ascii_hexdigit());
        Self(value.as_str().filter(is_uuid)?.to_ascii_lowercase())
    };
    Date,
        |date| json!(humantime::format_rfc3339_seconds(UNIX_EPOCH + Duration::from_secs(date.0)).to_string()),
        |value| Self(humantime::parse_rfc3339(value.as_str()?).ok()?.duration_since(UNIX_EPOCH).ok()?.as_secs());
    Bytes, |bytes| json!(STANDARD.encode(&bytes.0)), |value| Self(STANDARD.decode(value.as_str().filter(|text| text.len() <= 4096)?).ok()?);
    Imsi, |imsi| json!(format!("imsi-{imsi}")), |value| value.as_str()?.parse().ok()?;
    Dnn, |dnn| json!(dnn), |value| value.as_str()?.parse().ok()?;
    Tac, |tac| json!(format!("{:06x}", tac.0)), |value| Self(number(value, 24)? as u32);
    Plmn,
        |plmn| json!({ "mcc": plmn.to_string()[..3], "mnc": plmn.to_string()[4..] }),
        |value| format!("{}-{}", value["mcc"].as_str()?, value["mnc"].as_str()?).parse().ok()?;
    Tai,
        |tai| json!({ "plmnId": tai.plmn.put(), "tac": Tac(tai.tac).put() }),
        |value| Self { plmn: Wire::get(&value["plmnId"])?, tac: Tac::get(&value["tac"])?.0 };
    Snssai, |slice| json!({ "sst": slice.sst(), "sd": slice.sd().map(hex::encode) }), |value| {
        let sd = if value["sd"].is_null() { None } else { Some(Secret::get(&value["sd"])?.0) };
        Self::new(Wire::get(&value["sst"])?, sd)
    };
    Guami,
        |guami| json!({ "plmnId": guami.plmn.put(), "amfId": amf_id(*guami) }),
        |value| guami(Wire::get(&value["plmnId"])?, number(&value["amfId"], 24)?);
    BitRate, |rate| json!(format!("{} bps", rate.0)), |value| value.as_str()?.parse().ok()?;
    Rates,
        |rates| json!({ "uplink": rates.uplink.put(), "downlink": rates.downlink.put() }),
        |value| Self { uplink: Wire::get(&value["uplink"])?, downlink: Wire::get(&value["downlink"])? };
    ngap::Location,
        |at| {
            let cell = json!({ "plmnId": at.tai.plmn.put(), "nrCellId": format!("{:09x}", at.cell) });
            json!({ "nrLocation": { "tai": at.tai.put(), "ncgi": cell } })
        },
        |value| {
            let nr = &value["nrLocation"];
            Self { tai: Wire::get(&nr["tai"])?, cell: number(&nr["ncgi"]["nrCellId"], 36)? }
        };
}

impl<const N: usize> Wire for Secret<N> {
    fn put(&self) -> Value {
        json!(hex::encode(self.0))
    }

    fn get(value: &Value) -> Option<Self> {
        Self::from_hex(value.as_str()?)
    }
}

/// The most items of a list that is read.
const MAX_ITEMS: usize = 4096;

impl<T: Wire> Wire for Vec<T> {
    fn put(&self) -> Value {
        self.iter().map(T::put).collect()
    }

    fn get(value: &Value) -> Option<Self> {
        value.as_array().filter(|items| items.len() <= MAX_ITEMS)?.iter().map(T::get).collect()
    }
}

impl<T: Wire> Wire for Option<T> {
    fn put(&self) -> Value {
        self.as_ref().map_or(Value::Null, T::put)
    }

    fn get(value: &Value) -> Option<Self> {
        if value.is_null() { Some(None) } else { T::get(value).map(Some) }
    }
}

/// The member at a JSON pointer. Only an `Option` may be absent.
pub(crate) fn member<T: Wire>(value: &Value, pointer: &str) -> Result<T, Problem> {
    let found = value.pointer(pointer).unwrap_or(&Value::Null);
    T::get(found).ok_or_else(|| {
        let cause = match (found.is_null(), T::get(&Value::Null).is_some()) {
            (true, _) => "MANDATORY_IE_MISSING",
            (_, true) => "OPTIONAL_IE_INCORRECT",
            _ => "MANDATORY_IE_INCORRECT",
        };
        Problem::invalid(cause, pointer)
    })
}

/// A list that is left out when it is empty.
pub(crate) fn list<T: Wire>(value: &Value, pointer: &str) -> Result<Vec<T>, Problem> {
    Ok(member::<Option<_>>(value, pointer)?.unwrap_or_default())
}

/// The member `name` of each item of such a list.
pub(crate) fn column<T: Wire>(value: &Value, pointer: &str, name: &str) -> Result<Vec<T>, Problem> {
    (0..list::<Value>(value, pointer)?.len()).map(|index| member(value, &format!("{pointer}/{index}/{name}"))).collect()
}

/// A query parameter, which is JSON or plain text. Only an `Option` may be absent.
pub(crate) fn parameter<T: Wire>(request: &Request, name: &str) -> Result<T, Problem> {
    let value = request.parameter(name).map_or(Value::Null, |text| match text.starts_with(['{', '[']) {
        true => serde_json::from_str(&text).unwrap_or(json!(false)),
        false => text.into(),
    });
    let cause = if value.is_null() { "MANDATORY_QUERY_PARAM_MISSING" } else { "INVALID_QUERY_PARAM" };
    T::get(&value).ok_or_else(|| Problem::invalid(cause, name))
}

/// JSON as the value of a query parameter.
pub(crate) fn query(value: Value) -> String {
    sbi::Body::from(value).json.to_string()
}

/// The segment of a path that names a resource.
pub(crate) fn segment<T: Wire>(text: &str) -> Result<T, Problem> {
    T::get(&text.into()).ok_or_else(|| Problem::new(400, "MANDATORY_IE_INCORRECT", "the URI names nothing valid"))
}

pub(crate) fn no_route() -> Problem {
    Problem::new(404, "RESOURCE_URI_STRUCTURE_NOT_FOUND", "this process has no such operation")
}

pub(crate) fn no_context() -> Problem {
    Problem::new(404, "CONTEXT_NOT_FOUND", "there is no such context")
}

pub(crate) fn no_subscription() -> Problem {
    Problem::new(404, "SUBSCRIPTION_NOT_FOUND", "there is no such subscription")
}

pub(crate) fn table_full() -> Problem {
    Problem::new(500, "INSUFFICIENT_RESOURCES", "the table is full")
}

/// Whether a DnaiChangeType asks for a notification before the change, or else for one after it.
pub(crate) fn wants(kind: &Value, early: bool) -> bool {
    kind == "EARLY_LATE" || (kind == "EARLY") == early
}

/// Applies `add`, `replace` and `remove` of RFC 6902, all of them or none.
pub(crate) fn patch(mut document: Value, operations: Vec<Value>) -> Result<Value, Problem> {
    // Each operation could nest the document more deeply, and copying it is recursive.
    const MAX_DEPTH: usize = 8;
    for (index, operation) in operations.into_iter().enumerate() {
        let mut apply = || {
            let path = operation["path"].as_str().filter(|path| path.matches('/').count() <= MAX_DEPTH)?;
            let (parent, last) = path.rsplit_once('/')?;
            let name = last.replace("~1", "/").replace("~0", "~");
            let value = operation.get("value").cloned();
            match (operation["op"].as_str()?, document.pointer_mut(parent)?) {
                ("add" | "replace", Value::Object(members)) => drop(members.insert(name, value?)),
                ("remove", Value::Object(members)) => drop(members.remove(&name)?),
                (op, Value::Array(items)) => match (op, if name == "-" { items.len() } else { name.parse().ok()? }) {
                    ("add", at) if at <= items.len() => items.insert(at, value?),
                    ("replace", at) => *items.get_mut(at)? = value?,
                    ("remove", at) if at < items.len() => drop(items.remove(at)),
                    _ => return None,
                },
                _ => return None,
            }
            Some(())
        };
        apply().ok_or_else(|| Problem::invalid("MANDATORY_IE_INCORRECT", &format!("/{index}")))?;
    }
    Ok(document)
}

pub(crate) fn binary(body: &Body, pointer: &str) -> Result<Vec<u8>, Problem> {
    body.binary(pointer).ok_or_else(|| Problem::invalid("MANDATORY_IE_MISSING", pointer))
}
