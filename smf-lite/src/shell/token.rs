//! Bearer tokens, which are kept in files.

use anyhow::{Context, Result, ensure};
use std::hash::{BuildHasher, RandomState};
use std::path::Path;

/// `key` names the file in the configuration.
pub(crate) fn read_token(path: &Path, key: &str) -> Result<String> {
    let octets = std::fs::read(path).with_context(|| format!("cannot read {} (`{key}`)", path.display()))?;
    let token = crate::text::decode(&octets).trim().to_owned();
    let usable = token.len() >= 16 && token.bytes().all(|b| b.is_ascii_graphic());
    ensure!(usable, "{} must hold a token of at least 16 ASCII characters without spaces", path.display());
    Ok(token)
}

/// Comparing keyed hashes first keeps the time taken from telling how much of a guess was right.
pub(super) fn is_right(given: &str, token: &str) -> bool {
    let keyed = RandomState::new();
    keyed.hash_one(given) == keyed.hash_one(token) && given == token
}
