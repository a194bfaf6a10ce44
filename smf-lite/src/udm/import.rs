//! Subscribers from CSV, as spreadsheets and SIM vendors save it.

use crate::store::{Field, FurtherField, Subscriber, Subscription};
use std::collections::HashMap;

/// How many lines of titles and notes may come before the header.
const MAX_PREAMBLE: usize = 100;
const SEPARATORS: [u8; 6] = *b",;\t|: ";

/// What is wrong with a file.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
pub enum ImportError {
    /// It is a workbook.
    #[error("this is a workbook or an archive; save the sheet as CSV")]
    Workbook,
    /// It has no header.
    #[error("no line names the columns; the header needs `imsi`, `k` (or `ki`), and `opc` or `op`")]
    NoHeader,
    /// One line is wrong.
    #[error("line {0}: {1}")]
    Line(usize, String),
}

/// A file's subscribers.
#[derive(Debug)]
pub struct Import {
    /// Each subscriber once.
    pub subscribers: Vec<Subscriber>,
    /// The line of each.
    pub lines: Vec<usize>,
    /// The columns that mean nothing here, such as ICCID or PIN.
    pub ignored: Vec<String>,
}

/// A file's subscribers with their further values.
#[derive(Debug, Default)]
#[non_exhaustive]
pub struct Sheet {
    /// Each subscriber once.
    pub subscriptions: Vec<Subscription>,
    /// The line of each.
    pub lines: Vec<usize>,
    /// The columns that mean nothing here, such as ICCID or PIN.
    pub ignored: Vec<String>,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
enum Column {
    Plain(Field),
    Further(FurtherField),
    /// OP or OPc, as the next kind of column says.
    OperatorKey,
    OperatorKeyType,
}

fn column(title: &str) -> Option<Column> {
    let title = title.split(['(', '[']).next().unwrap_or(title);
    let name: String = title.chars().filter(char::is_ascii_alphanumeric).collect::<String>().to_ascii_lowercase();
    Some(Column::Plain(match name.strip_suffix("hex").unwrap_or(&name) {
        "imsi" | "supi" => Field::Imsi,
        "k" | "ki" | "key" | "authkey" | "permanentkey" | "subscriberkey" => Field::K,
        "op" => Field::Op,
        "opc" => Field::Opc,
        "opopc" | "opvalue" => return Some(Column::OperatorKey),
        "optype" => return Some(Column::OperatorKeyType),
        "authentication" | "authenticationmethod" | "authmethod" => {
            return Some(Column::Further(FurtherField::Authentication));
        }
        "defaultslice" | "defaultslices" | "defaultnssai" => return Some(Column::Further(FurtherField::DefaultSlices)),
        "routes" | "framedroute" | "framedroutes" => return Some(Column::Further(FurtherField::Routes)),
        "amf" => Field::Amf,
        "sqn" => Field::Sqn,
        "slice" | "slices" | "snssai" | "nssai" => Field::Slices,
        "dnn" | "dnns" | "apn" | "apns" => Field::Dnns,
        "ip" | "ipv4" | "staticip" | "ipaddress" | "ipv4address" => Field::Ipv4,
        "ipv6" | "ipv6prefix" => Field::Ipv6,
        "uplink" | "ambruplink" => Field::Uplink,
        "downlink" | "ambrdownlink" => Field::Downlink,
        "forbiddentacs" => Field::ForbiddenTacs,
        "allowedtacs" => Field::AllowedTacs,
        _ => return None,
    }))
}

/// A cell without the padding, and the tricks that keep a spreadsheet from reading it as a number.
fn clean(cell: &str) -> &str {
    let padding = |c: char| c.is_whitespace() || matches!(c, '"' | '\'' | '\u{feff}' | '\u{200b}');
    cell.trim_matches(padding).trim_start_matches('=').trim_matches(padding)
}

/// The rows of `text` with the line on which each starts, counted from 0.
fn rows(text: &str, separator: u8) -> impl Iterator<Item = (usize, Vec<String>)> {
    let reader =
        csv::ReaderBuilder::new().has_headers(false).flexible(true).delimiter(separator).from_reader(text.as_bytes());
    reader.into_records().map_while(Result::ok).map(move |record| {
        // The position is that of the blank lines before the record.
        let (line, start) = record.position().map_or((1, 0), |at| (at.line() as usize, at.byte() as usize));
        let blank = text.as_bytes()[start..].iter().take_while(|b| **b == b'\n').count();
        let cells = record.iter().filter(|cell| separator != b' ' || !cell.is_empty());
        (line - 1 + blank, cells.map(|cell| clean(cell).to_owned()).collect())
    })
}

/// The line, offset and separator of the first line that names an IMSI column and a key column.
fn find_header(text: &str) -> Option<(usize, usize, u8)> {
    let mut offset = 0;
    for (index, line) in text.split_inclusive('\n').enumerate().take(MAX_PREAMBLE) {
        let is_header = |separator: &u8| {
            let columns: Vec<_> =
                rows(line, *separator).flat_map(|(_, cells)| cells).filter_map(|title| column(&title)).collect();
            let has = |field| columns.contains(&Column::Plain(field));
            // A title such as "IMSI and Ki list" has those two words too.
            has(Field::Imsi) && has(Field::K) && (*separator != b' ' || has(Field::Op) || has(Field::Opc))
        };
        if let Some(separator) = SEPARATORS.into_iter().find(is_header) {
            return Some((index + 1, offset, separator));
        }
        offset += line.len();
    }
    None
}

fn parse_row(columns: &[Option<Column>], cells: &[String], default_op: Option<&str>) -> Result<Subscription, String> {
    if cells.iter().skip(columns.len()).any(|cell| !cell.is_empty()) {
        return Err(format!(
            "it has {} cells and the header has {}; quote a cell that holds the separator",
            cells.len(),
            columns.len()
        ));
    }

    let cell = |wanted| {
        let index = columns.iter().position(|column| *column == Some(wanted))?;
        cells.get(index).map(String::as_str).filter(|cell| !cell.is_empty())
    };
    let either = match (cell(Column::OperatorKey), cell(Column::OperatorKeyType).map(column)) {
        (None, _) => None,
        (Some(key), Some(Some(Column::Plain(field @ (Field::Op | Field::Opc))))) => Some((field, key)),
        _ => return Err("an `OP/OPc` column needs an `OP type` column that says `op` or `opc`".into()),
    };

    let own = |field| cell(Column::Plain(field)).or(either.filter(|(of, _)| *of == field).map(|(_, key)| key));
    let text = |field| own(field).or(default_op.filter(|_| field == Field::Op && own(Field::Opc).is_none()));
    Subscription::parse(text, |field| cell(Column::Further(field)))
}

/// A spreadsheet's errors start with `#` too, and their rows must not be skipped.
fn is_comment(first_cell: &str) -> bool {
    const ERRORS: [&str; 7] = ["#N/A", "#REF!", "#VALUE!", "#DIV/0!", "#NAME?", "#NUM!", "#NULL!"];
    first_cell.starts_with('#') && !ERRORS.contains(&first_cell)
}

/// Reads a whole file, and ignores the columns of further values. `default_op` serves rows with neither OP nor OPc.
pub fn parse(octets: &[u8], default_op: Option<&str>) -> Result<Import, ImportError> {
    let basic = |title: &str| column(title).filter(|column| !matches!(column, Column::Further(_)));
    let Sheet { subscriptions, lines, ignored } = read_columns(octets, default_op, basic)?;
    Ok(Import { subscribers: subscriptions.into_iter().map(|read| read.subscriber).collect(), lines, ignored })
}

/// The same with every column.
pub fn read(octets: &[u8], default_op: Option<&str>) -> Result<Sheet, ImportError> {
    read_columns(octets, default_op, column)
}

fn read_columns(
    octets: &[u8],
    default_op: Option<&str>,
    column: fn(&str) -> Option<Column>,
) -> Result<Sheet, ImportError> {
    if octets.starts_with(b"PK\x03\x04") || octets.starts_with(&[0xd0, 0xcf, 0x11, 0xe0]) {
        return Err(ImportError::Workbook);
    }

    let text = config_file::decode(octets);
    let (first, offset, separator) = find_header(&text).ok_or(ImportError::NoHeader)?;
    let mut rows = rows(&text[offset..], separator).map(|(line, cells)| (first + line, cells));
    let (_, titles) = rows.next().ok_or(ImportError::NoHeader)?;
    let columns: Vec<_> = titles.iter().map(|title| column(title)).collect();
    if let Some(index) = (0..columns.len()).find(|&i| columns[i].is_some() && columns[..i].contains(&columns[i])) {
        return Err(ImportError::Line(first, format!("the column {:?} repeats an earlier one", titles[index])));
    }

    let ignored = titles.iter().filter(|title| column(title).is_none() && !title.is_empty());
    let mut import =
        Sheet { ignored: ignored.map(|title| config_file::printable(title)).collect(), ..Sheet::default() };
    let mut seen = HashMap::new();
    for (line, cells) in rows {
        if cells.iter().all(String::is_empty) || is_comment(&cells[0]) || cells == titles {
            continue;
        }
        // An unclosed quote in an ignored column would otherwise swallow the subscribers after it.
        if cells.iter().any(|cell| cell.lines().skip(1).any(|rest| rest.split(char::from(separator)).any(is_key))) {
            return Err(ImportError::Line(line, "a quote is not closed".into()));
        }
        let subscription = parse_row(&columns, &cells, default_op).map_err(|fault| ImportError::Line(line, fault))?;
        let imsi = subscription.subscriber.imsi;
        let index = *seen.entry(imsi).or_insert(import.lines.len());
        match import.subscriptions.get(index) {
            Some(earlier) if *earlier == subscription => {}
            Some(_) => {
                let fault = format!("IMSI {imsi} is also on line {}, with other values", import.lines[index]);
                return Err(ImportError::Line(line, fault));
            }
            None => {
                import.subscriptions.push(subscription);
                import.lines.push(line);
            }
        }
    }
    Ok(import)
}

fn is_key(cell: &str) -> bool {
    nas::aka::Secret::<16>::from_hex(clean(cell)).is_some()
}
