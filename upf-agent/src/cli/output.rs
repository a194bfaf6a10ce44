//! Standard output, as text or as JSON.

use std::io::Write;

use serde::Serialize;

/// Writes a line to standard output.
pub fn print(text: impl std::fmt::Display) -> anyhow::Result<()> {
    Ok(writeln!(std::io::stdout(), "{text}")?)
}

pub fn print_as<T: Serialize>(json: bool, value: &T, text: impl FnOnce(&T) -> String) -> anyhow::Result<()> {
    print(if json { serde_json::to_string_pretty(value)? } else { text(value).trim_end().into() })
}
