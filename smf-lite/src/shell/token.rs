//! Bearer tokens, which are kept in files.

use anyhow::{Context, Result, ensure};
use std::path::Path;
use subtle::ConstantTimeEq;

/// `key` names the file in the configuration.
pub(crate) fn read_token(path: &Path, key: &str) -> Result<String> {
    let octets = std::fs::read(path).with_context(|| format!("cannot read {} (`{key}`)", path.display()))?;
    let token = config_file::decode(&octets).trim().to_owned();
    let usable = token.len() >= 16 && token.bytes().all(|b| b.is_ascii_graphic());
    ensure!(usable, "{} must hold a token of at least 16 ASCII characters without spaces", path.display());
    Ok(token)
}

/// The time that this takes does not tell how much of a guess was right.
pub(super) fn is_right(given: &str, token: &str) -> bool {
    given.as_bytes().ct_eq(token.as_bytes()).into()
}
