//! Sets the log up.

use std::io::IsTerminal;

use anyhow::{Context, anyhow};
use tracing_subscriber::EnvFilter;

use crate::config::{Config, LogFormat};

pub fn filter(config: &Config) -> anyhow::Result<EnvFilter> {
    EnvFilter::builder()
        .parse(&config.log_level)
        .with_context(|| format!("log_level {:?} is not valid: use a level such as info or debug", config.log_level))
}

pub fn init(config: &Config) -> anyhow::Result<()> {
    let builder = tracing_subscriber::fmt().with_env_filter(filter(config)?).with_writer(std::io::stderr);
    // A log that cannot be written, on a full disk say, must not stop the agent.
    let builder = builder.log_internal_errors(false);
    match config.log_format {
        LogFormat::Text => builder.with_ansi(std::io::stderr().is_terminal()).with_target(false).try_init(),
        LogFormat::Json => builder.json().flatten_event(true).try_init(),
    }
    .map_err(|error| anyhow!(error))
}
