//! A UE's context and its identities as the data types of TS 29.518.

use crate::services::json::{ACCESS, Bytes, Uri, Wire, amf_id, guami, list, number, wire};
use crate::services::{PduSessionContext, UeContext};
use ids5g::{Guti, Plmn};
use nas::security::Keys;
use nas::{Capabilities, Pei, Selected};
use serde_json::{Value, json};

fn algorithm(value: &Value, prefix: &str) -> Option<u8> {
    value.as_str()?.strip_prefix(prefix)?.parse().ok()
}

wire! {
    Guti,
        |guti| json!(format!("5g-guti-{}{}{:08x}", guti.guami.plmn.to_string().replace('-', ""), amf_id(guti.guami), guti.tmsi)),
        |value| {
            let text = value.as_str()?.strip_prefix("5g-guti-")?;
            let (plmn, rest) = text.split_at_checked(text.len().checked_sub(14)?)?;
            let rest = number(&rest.into(), 56)?;
            Self { guami: guami(plmn.parse::<Plmn>().ok()?, rest >> 32), tmsi: rest as u32 }
        };
    Pei,
        |pei| json!(format!("{}-{pei}", if pei.to_string().len() == 15 { "imei" } else { "imeisv" })),
        |value| Self::new(value.as_str()?.split_once('-')?.1)?;
    ngap::NodeId,
        |node| {
            let digits = usize::from(node.bits.div_ceil(4)).max(6);
            json!({ "plmnId": node.plmn.put(), "gNbId": { "bitLength": node.bits, "gNBValue": format!("{:0digits$x}", node.id) } })
        },
        |value| Self {
            plmn: Wire::get(&value["plmnId"])?,
            id: number(&value["gNbId"]["gNBValue"], 32)? as u32,
            bits: Wire::get(&value["gNbId"]["bitLength"])?,
        };
    PduSessionContext,
        |session| json!({
            "pduSessionId": session.id,
            "smContextRef": session.reference,
            "sNssai": session.asked.put(),
            "dnn": session.dnn,
            "accessType": ACCESS,
            "altSnssai": Some(session.slice).filter(|slice| *slice != session.asked).put(),
            "emergency": session.emergency.then_some(true),
        }),
        |value| {
            let asked = Wire::get(&value["sNssai"])?;
            Self {
                id: u8::get(&value["pduSessionId"]).filter(|id| (1..16).contains(id))?,
                reference: Uri::get(&value["smContextRef"])?.0,
                dnn: Wire::get(&value["dnn"])?,
                slice: <Option<_> as Wire>::get(&value["altSnssai"])?.unwrap_or(asked),
                asked,
                emergency: value["emergency"] == true,
            }
        };
    UeContext,
        |ue| {
            let Keys { kamf, key_set, selected, next_downlink, next_uplink } = &ue.keys;
    let integrity = format!("NIA{}", selected.integrity);
    let ciphering = format!("NEA{}", selected.ciphering);
            json!({
                "supi": ue.imsi.put(),
                "pei": ue.pei.put(),
                "seafData": {
                    "ngKsi": { "tsc": "NATIVE", "ksi": key_set },
                    "keyAmf": { "keyType": "KAMF", "keyVal": kamf.put() },
                    "nh": ue.hop.map(|hop| hop.1).put(),
                    "ncc": ue.hop.map(|hop| hop.0 % 8),
                },
                "mmContextList": [{
                    "accessType": ACCESS,
                    "nasSecurityMode": { "integrityAlgorithm": integrity, "cipheringAlgorithm": ciphering },
                    "nasDownlinkCount": next_downlink,
                    "nasUplinkCount": next_uplink,
                    "ueSecurityCapability": Bytes(ue.capabilities.whole().to_vec()).put(),
                    "allowedNssai": ue.allowed.put(),
                }],
                "sessionContextList": ue.sessions.put(),
                "hopWrapped": ue.hop.is_some_and(|hop| hop.0 == 8).then_some(true),
                "emergency": ue.emergency.then_some(true),
            })
        },
        |value| {
    let seaf = &value["seafData"];
    let mm = &value["mmContextList"][0];
            let mode = &mm["nasSecurityMode"];
            let count = u8::get(&seaf["ncc"]).map(|count| if value["hopWrapped"] == true { 8 } else { count % 8 });
            Self {
                imsi: Wire::get(&value["supi"])?,
                pei: Wire::get(&value["pei"])?,
                keys: Keys {
                    kamf: Wire::get(&seaf["keyAmf"]["keyVal"])?,
                    key_set: u8::get(&seaf["ngKsi"]["ksi"]).filter(|set| *set < 7)?,
                    selected: Selected {
                        integrity: algorithm(&mode["integrityAlgorithm"], "NIA")?,
                        ciphering: algorithm(&mode["cipheringAlgorithm"], "NEA")?,
                    },
                    next_downlink: Wire::get(&mm["nasDownlinkCount"])?,
                    next_uplink: Wire::get(&mm["nasUplinkCount"])?,
                },
                capabilities: Capabilities::from_whole(&Bytes::get(&mm["ueSecurityCapability"])?.0)?,
                hop: count.zip(Wire::get(&seaf["nh"])),
                emergency: value["emergency"] == true,
                allowed: list(mm, "/allowedNssai").ok().filter(|slices| slices.len() <= 16)?,
                sessions: list(value, "/sessionContextList").ok().filter(|sessions| sessions.len() < 16)?,
            }
        };
}
