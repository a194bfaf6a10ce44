//! The NRF: the profiles of the functions that have registered (TS 29.510).

pub(crate) mod search;

use crate::runtime::{RunningTimer, Runtime, TimerOwner};
use crate::services::json::{NfId, member, table_full};
use sbi::Problem;
use search::Search;
use serde_json::Value;
use std::cell::RefCell;
use std::collections::BTreeMap;
use std::rc::Rc;
use std::time::Duration;

const MAX_PROFILES: usize = 1024;

const MAX_PROFILE: usize = 256 << 10;

/// How many heartbeat periods a function may stay silent.
const MISSED_HEARTBEATS: u32 = 3;

struct Registered {
    profile: Value,
    _heartbeat: RunningTimer,
}

pub(crate) struct Nrf {
    runtime: Rc<Runtime>,
    heartbeat: Duration,
    profiles: RefCell<BTreeMap<String, Registered>>,
}

/// A function has missed its heartbeats.
pub(crate) struct Silent {
    id: String,
    name: String,
}

impl Nrf {
    pub(crate) fn new(runtime: Rc<Runtime>, heartbeat: Duration) -> Rc<Self> {
        Rc::new(Self { runtime, heartbeat, profiles: RefCell::default() })
    }

    pub(crate) fn profile(&self, id: &str) -> Option<Value> {
        self.profiles.borrow().get(id).map(|registered| registered.profile.clone())
    }

    /// The profiles that fit, the preferred one first.
    pub(crate) fn find(&self, search: &Search) -> Vec<Value> {
        let profiles = self.profiles.borrow();
        let fitting = profiles.iter().filter(|(id, registered)| search.finds(id, &registered.profile));
        let mut found: Vec<_> = fitting.map(|(_, registered)| registered.profile.clone()).collect();

        for profile in found.iter_mut().filter_map(Value::as_object_mut) {
            profile.remove("heartBeatTimer");
        }
        found.sort_by_key(|profile| profile["priority"].as_u64().unwrap_or(0));
        found
    }

    /// Adds or replaces a profile, and gives it as it is stored.
    pub(crate) fn register(self: &Rc<Self>, id: &str, mut profile: Value) -> Result<Value, Problem> {
        let kind = config_file::printable(&member::<String>(&profile, "/nfType")?);
        member::<String>(&profile, "/nfStatus")?;
        if member::<NfId>(&profile, "/nfInstanceId")?.0 != id {
            return Err(Problem::invalid("MANDATORY_IE_INCORRECT", "/nfInstanceId"));
        }
        if profile.to_string().len() > MAX_PROFILE {
            return Err(Problem::new(413, "PAYLOAD_TOO_LARGE", format!("a profile has at most {MAX_PROFILE} octets")));
        }

        let mut profiles = self.profiles.borrow_mut();
        if profiles.len() >= MAX_PROFILES && !profiles.contains_key(id) {
            return Err(table_full());
        }

        profile["heartBeatTimer"] = self.heartbeat.as_secs().into();
        let name = format!("{kind:.20} {id}");
        if !profiles.contains_key(id) {
            tracing::info!("{name} has registered");
        }

        let silent = Silent { id: id.into(), name };
        let _heartbeat = self.runtime.start(self.heartbeat * MISSED_HEARTBEATS, &Rc::downgrade(self), silent);
        profiles.insert(id.into(), Registered { profile: profile.clone(), _heartbeat });
        Ok(profile)
    }

    /// `false` if there is no such profile.
    pub(crate) fn deregister(&self, id: &str) -> bool {
        self.profiles.borrow_mut().remove(id).is_some()
    }
}

impl TimerOwner for Nrf {
    type Timer = Silent;

    fn expired(self: Rc<Self>, Silent { id, name }: Silent) {
        tracing::warn!("{name} has missed its heartbeats and is forgotten");
        self.deregister(&id);
    }
}
