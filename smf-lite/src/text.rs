//! Reading text files however an editor or a spreadsheet saved them.

use encoding_rs::{Encoding, UTF_8, UTF_16BE, UTF_16LE};

/// Decodes by the byte-order mark, or else by where the zero octets are, and turns every line ending into `\n`.
///
/// Octets of a legacy code page become U+FFFD, for the caller to refuse where they matter.
pub(crate) fn decode(octets: &[u8]) -> String {
    let utf32 = |order: fn([u8; 4]) -> u32| {
        let units = octets[4..].as_chunks().0.iter().map(|unit| char::from_u32(order(*unit)).unwrap_or('\u{fffd}'));
        units.collect::<String>()
    };
    let text = match octets {
        [0xff, 0xfe, 0, 0, ..] => utf32(u32::from_le_bytes),
        [0, 0, 0xfe, 0xff, ..] => utf32(u32::from_be_bytes),
        _ => {
            let unmarked: &Encoding = match octets {
                [0, _, ..] => UTF_16BE,
                [_, 0, ..] => UTF_16LE,
                _ => UTF_8,
            };
            unmarked.decode(octets).0.into_owned()
        }
    };
    text.trim_end_matches('\u{1a}').replace("\r\r\n", "\n").replace("\r\n", "\n").replace('\r', "\n")
}

/// `text` with its control characters escaped, for a log or a terminal.
pub(crate) fn printable(text: &str) -> String {
    text.chars().flat_map(|c| if c.is_control() { c.escape_default().collect() } else { vec![c] }).collect()
}
