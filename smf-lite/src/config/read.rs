//! Reading the file, with errors that name the line and the fix.

use super::Config;
use crate::text;
use anyhow::{Context, Result, anyhow, bail};
use std::path::Path;

impl Config {
    /// Reads and checks a file. Relative paths in it start at its directory.
    pub fn read(path: &Path) -> Result<Self> {
        let octets = std::fs::read(path).with_context(|| format!("cannot read {}", path.display()))?;
        let mut config = Self::parse(&text::decode(&octets)).with_context(|| path.display().to_string())?;
        let files = config.suci_keys.iter_mut().map(|key| &mut key.file).chain([&mut config.database]);
        let tls = config.sbi.iter_mut().flat_map(|sbi| &mut sbi.tls);
        let tls = tls.chain(config.nef.iter_mut().flat_map(|nef| &mut nef.tls));
        let files = files.chain(config.afs.iter_mut().map(|af| &mut af.token_file));
        let files = files.chain(tls.flat_map(|tls| [&mut tls.certificate, &mut tls.key, &mut tls.ca]));
        for file in files.chain(&mut config.smf.usage_file).chain(&mut config.api.token_file) {
            *file = path.parent().unwrap_or(path).join(&file);
        }
        Ok(config)
    }

    /// Parses and checks TOML.
    pub fn parse(toml: &str) -> Result<Self> {
        let is_garbled = |line: &str| line.split('#').next().is_some_and(|code| code.contains('\u{fffd}'));
        if let Some(index) = toml.lines().position(is_garbled) {
            bail!("line {}: not UTF-8; save the file as UTF-8", index + 1);
        }

        let config: Self = toml::from_str(toml).map_err(|error| {
            let line = error.span().map(|span| toml.bytes().take(span.start).filter(|b| *b == b'\n').count() + 1);
            let message = text::printable(&suggest(error.message()).unwrap_or_else(|| error.message().to_owned()));
            line.map_or_else(|| anyhow!("{message}"), |line| anyhow!("line {line}: {message}"))
        })?;
        config.check()?;
        Ok(config)
    }
}

/// Rewrites serde's "unknown field `x`, expected one of `a`, `b`" around the nearest name.
fn suggest(message: &str) -> Option<String> {
    let mut names = message.strip_prefix("unknown field ")?.split('`').skip(1).step_by(2);
    let unknown = names.next()?;
    let likeness = |name: &&str| (strsim::jaro_winkler(&unknown.to_lowercase(), name) * 1000.0) as u32;
    Some(format!("unknown key `{unknown}`; did you mean `{}`?", names.max_by_key(likeness)?))
}
