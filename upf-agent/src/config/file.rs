//! Reads the configuration file as people save it, and explains what is wrong with it in one line.

use std::path::Path;

use anyhow::{Context, anyhow, bail};
use encoding_rs::{Encoding, UTF_8};

use super::Config;
use crate::logging::printable;

/// Reads and parses a file. [`Config::check`] is still to be called, once flags have had their say.
pub fn read(path: &Path) -> anyhow::Result<Config> {
    let name = path.display();
    let bytes =
        std::fs::read(path).with_context(|| format!("cannot read {name} (check the path given to --config)"))?;
    decode_text(&bytes).and_then(|text| parse(&text)).map_err(|error| anyhow!("{name}: {error}"))
}

/// The text of a file in UTF-8, or in UTF-16 with a byte-order mark, with its lines ended by line feeds.
pub fn decode_text(bytes: &[u8]) -> anyhow::Result<String> {
    let (encoding, mark) = Encoding::for_bom(bytes).unwrap_or((UTF_8, 0));
    let (text, _) = encoding.decode_without_bom_handling(&bytes[mark..]);
    let text = text.replace("\r\n", "\n").replace('\r', "\n");
    // What is pasted from a web page has no-break spaces.
    let text = text.replace('\u{a0}', " ");
    // A comment may be in any code page.
    let is_garbled = |line: &str| line.split('#').next().is_some_and(|code| code.contains(['\u{fffd}', '\0']));
    if let Some(index) = text.lines().position(is_garbled) {
        bail!("line {} is not {} text: save the file as UTF-8", index + 1, encoding.name());
    }
    Ok(text)
}

/// Parses the text of a configuration file.
pub fn parse(text: &str) -> anyhow::Result<Config> {
    toml::from_str(text).map_err(|error| {
        let start = error.span().map_or(0, |span| span.start);
        let line = text.bytes().take(start).filter(|&byte| byte == b'\n').count() + 1;
        anyhow!("line {line}: {}", printable(&explain(error.message())))
    })
}

/// Turns serde's "unknown field `x`, expected one of `a`, `b`" into a suggestion.
fn explain(message: &str) -> String {
    let mut names = message.split('`').skip(1).step_by(2);
    if message.starts_with("unknown field")
        && let Some(key) = names.next()
        && let Some(nearest) = names.min_by_key(|name| strsim::damerau_levenshtein(&key.to_lowercase(), name))
    {
        return format!("unknown key `{key}`; the nearest valid name here is `{nearest}`");
    }
    message.trim().replace('\n', "; ")
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_unknown_key_gets_its_line_and_the_nearest_name() {
        let error = parse("n3 = \"a\"\n\n[gtpu]\nclamp_ms = true\n").unwrap_err().to_string();
        assert_eq!(error, "line 4: unknown key `clamp_ms`; the nearest valid name here is `clamp_mss`");
    }

    #[test]
    fn a_wrong_value_gets_its_line() {
        let error = parse("[[application]]\nid = \"a\"\nflows = [\"permit out 17 from\"]\n").unwrap_err().to_string();
        assert!(error.starts_with("line 3: flow \"permit out 17 from\": expected"), "{error}");
    }

    #[test]
    fn files_from_windows_read_the_same() {
        let text = "# caf\u{e9}\r\nn3 = \"eth0\"\r\nmax_sessions = 7\r\n";
        let utf16: Vec<u8> = [0xfeff].into_iter().chain(text.encode_utf16()).flat_map(u16::to_le_bytes).collect();
        let latin1: Vec<u8> = text.chars().map(|c| c as u8).collect();
        for bytes in [format!("\u{feff}{text}").into_bytes(), utf16, latin1] {
            let config = parse(&decode_text(&bytes).unwrap()).unwrap();
            assert_eq!((config.n3.as_deref(), config.max_sessions), (Some("eth0"), 7));
        }
    }

    #[test]
    fn the_manuals_example_is_valid() {
        let manual = include_str!("../../../docs/configuration.md");
        let example = manual.split("```toml\n").nth(1).unwrap().split("```").next().unwrap();
        parse(example).unwrap().check().unwrap();
    }
}
