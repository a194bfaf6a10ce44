//! `smf-lite slices`, a client of the API.

use super::client::{plain, request};
use super::table;
use crate::config;
use anyhow::{Context, Result};
use ids5g::Snssai;
use serde_json::{Value, json};

#[derive(clap::Args)]
pub(super) struct Args {
    #[command(subcommand)]
    order: Option<Order>,
    /// Print JSON
    #[arg(long, global = true)]
    json: bool,
}

#[derive(clap::Subcommand)]
enum Order {
    /// Move a slice's UEs and sessions to another
    Replace {
        /// The slice, as SST or SST-SD
        slice: Snssai,
        /// The one that stands in for it
        alternative: Snssai,
    },
    /// End a slice, releasing its sessions over its `drain_seconds`
    Retire {
        /// The slice, as SST or SST-SD
        slice: Snssai,
    },
    /// Undo `replace` or `retire`
    Restore {
        /// The slice, as SST or SST-SD
        slice: Snssai,
    },
}

fn quota(quota: &Value) -> String {
    match quota["handed_out"].as_u64() {
        None => String::new(),
        Some(0) => format!("{}/{}", quota["admitted"], quota["limit"]),
        Some(handed_out) => format!("{}+{handed_out}/{}", quota["admitted"], quota["limit"]),
    }
}

impl Args {
    pub(super) fn execute(&self, api: &config::Api) -> Result<()> {
        let (method, path, body) = match self.order {
            None => ("GET", String::new(), Value::Null),
            Some(Order::Replace { slice, alternative }) => {
                ("POST", format!("/{slice}/replace"), json!({ "alternative": alternative }))
            }
            Some(Order::Retire { slice }) => ("POST", format!("/{slice}/retire"), Value::Null),
            Some(Order::Restore { slice }) => ("POST", format!("/{slice}/restore"), Value::Null),
        };

        let answer = request(api, method, &format!("/v1/slices{path}"), &body, "slices")?;
        let slices = answer["slices"].as_array().context("the answer lists no slices")?;
        if self.json {
            return Ok(table::print_json(slices)?);
        }

        let rows = slices.iter().map(|of| {
            let [slice, state, alternative, ends, ues, sessions] =
                ["slice", "state", "alternative", "ends", "ues", "sessions"].map(|key| plain(&of[key]));
            [slice, state, alternative, ends, ues, sessions, quota(&of["ue_quota"]), quota(&of["session_quota"])]
        });
        Ok(table::print(
            ["SLICE", "STATE", "ALTERNATIVE", "ENDS", "UES", "SESSIONS", "UE QUOTA", "SESSION QUOTA"],
            rows,
        )?)
    }
}
