//! Decodes other vendors' N2 traffic. The captures are not part of the project, so this runs on request:
//! `N2_CAPTURES=DIRECTORY cargo test -p smf-lite --test captures -- --ignored --nocapture`.

#![allow(clippy::unwrap_used, reason = "helpers of tests")]

use nas::security::Pdu;
use nas::{mm, sm};
use ngap::Message;
use ngap::transfer::{self, Transfer};
use serde_json::Value;
use std::collections::BTreeMap;
use std::{path::Path, process::Command};

/// The NGAP PDUs of a capture, as tshark finds them.
fn pdus(path: &Path) -> Vec<Vec<u8>> {
    let user_link = r#"uat:user_dlts:"User 5 (DLT=152)","ngap","0","","0","""#;
    let output = Command::new("tshark")
        .args(["-o", user_link, "-Y", "ngap", "-T", "jsonraw", "-j", "ngap", "--no-duplicate-keys", "-r"])
        .arg(path)
        .output();
    let frames: Vec<Value> = serde_json::from_slice(&output.unwrap().stdout).unwrap();
    let raws = frames.iter().map(|frame| &frame["_source"]["layers"]["ngap_raw"]);
    let raws =
        raws.flat_map(|raw| if raw[0].is_array() { raw.as_array().unwrap().iter().collect() } else { vec![raw] });

    raws.map(|raw| hex::decode(raw[0].as_str().unwrap()).unwrap()).collect()
}

/// The names of all that is in one PDU. NAS and transfers are read in the uplink only.
fn read(octets: &[u8]) -> Result<Vec<&'static str>, Box<dyn std::error::Error>> {
    let message = Message::decode(octets)?;
    let mut names = vec![message.name()];
    match message {
        Message::InitialUeMessage(ngap::InitialUeMessage { nas, .. })
        | Message::UplinkNasTransport(ngap::UplinkNasTransport { nas, .. }) => {
            let pdu = Pdu::parse(&nas.0).ok_or("no NAS header")?;
            if matches!(pdu, Pdu::Protected(protected) if protected.protection.is_ciphered())
                && !pdu.body().starts_with(&[0x7e, 0])
            {
                return Ok(vec![names[0], "(ciphered)"]);
            }
            let inner = mm::Message::decode(pdu.body())?;
            names.push(inner.name());
            match inner {
                mm::Message::UplinkTransport(transport) => names.push(sm::Message::decode(&transport.payload)?.name()),
                mm::Message::SecurityModeComplete(mm::SecurityModeComplete { container: Some(whole), .. }) => {
                    names.push(mm::Message::decode(Pdu::parse(&whole).ok_or("no NAS header")?.body())?.name());
                }
                mm::Message::RegistrationRequest(mm::RegistrationRequest {
                    identity: nas::Identity::Suci(suci),
                    ..
                }) => match suci.reveal(&[]) {
                    Err(nas::suci::SuciError::UnknownKey { .. }) => {}
                    revealed => names.push(revealed.map(|_| "(IMSI)")?),
                },
                _ => {}
            }
        }
        Message::ContextSetupResponse(ngap::ContextSetupResponse { sessions, .. })
        | Message::SessionSetupResponse(ngap::SessionSetupResponse { sessions, .. }) => {
            sessions.iter().try_for_each(|session| {
                transfer::SetupResponse::decode(&session.transfer).map(|_| names.push("(tunnel)"))
            })?;
        }
        _ => {}
    }
    Ok(names)
}

#[test]
#[ignore = "needs a directory of captures in N2_CAPTURES"]
fn every_captured_message_decodes() {
    let mut counts = BTreeMap::<_, usize>::new();
    let mut failures = Vec::new();
    let mut total = 0;
    for entry in std::fs::read_dir(std::env::var("N2_CAPTURES").unwrap()).unwrap() {
        let path = entry.unwrap().path();
        for (index, pdu) in pdus(&path).iter().enumerate() {
            total += 1;
            match read(pdu) {
                Ok(names) => names.into_iter().for_each(|name| *counts.entry(name).or_default() += 1),
                Err(error) => failures.push(format!("{} #{index}: {error}", path.display())),
            }
        }
    }

    println!("{total} PDUs: {counts:?}");
    assert!(total > 0 && failures.is_empty(), "{failures:#?}");
}
