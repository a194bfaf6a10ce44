//! The files that are shipped agree with the code.

use std::collections::BTreeSet;
use std::fs;

use anyhow::{Context, Result};
use upf_agent::config::{self, Config};
use upfront_dist::{licences, source};

/// The keys of a table and of those below it, as the parser itself lists them when it meets an unknown one.
fn keys_below(header: &str) -> Result<BTreeSet<String>> {
    let error =
        toml::from_str::<Config>(&format!("{header}\nunknown = 0")).err().context("an unknown key is accepted")?;
    let name = header.trim_matches(['[', ']']);
    let mut keys = BTreeSet::new();
    for key in error.message().split('`').skip(3).step_by(2) {
        let is_table = |header: &String| {
            let error = toml::from_str::<Config>(&format!("{header}\nunknown = 0")).err();
            name.is_empty() && error.is_some_and(|error| error.message().starts_with("unknown field `unknown`"))
        };
        match [format!("[{key}]"), format!("[[{key}]]")].into_iter().find(is_table) {
            Some(header) => keys.extend(keys_below(&header)?),
            None => _ = keys.insert(format!("{name}.{key}")),
        }
    }
    Ok(keys)
}

fn quoted(cell: &str) -> Vec<&str> {
    cell.split('`').skip(1).step_by(2).collect()
}

/// The reference's rows: the table's header, and the cells.
fn reference() -> Result<Vec<(String, Vec<String>)>> {
    let mut header = String::new();
    let mut rows = Vec::new();
    for line in fs::read_to_string(source("docs/configuration.md"))?.lines() {
        if line.starts_with("## ") {
            header = quoted(line).first().copied().unwrap_or_default().into();
        } else if line.starts_with("| `") {
            rows.push((header.clone(), line.split('|').skip(1).map(|cell| cell.trim().to_owned()).collect()));
        }
    }
    Ok(rows)
}

/// The example's settings without their comment marks, each with its table's header.
fn example() -> Result<Vec<(String, String)>> {
    let mut header = String::new();
    let mut settings = Vec::new();
    for line in fs::read_to_string(source("deploy/examples/upf-agent.toml"))?.lines() {
        let line = line.trim_start_matches("# ");
        if line.starts_with('[') {
            header = line.into();
        }
        if line.starts_with('[') || line.split(' ').nth(1) == Some("=") {
            settings.push((header.clone(), line.into()));
        }
    }
    Ok(settings)
}

fn is_default(header: &str, setting: &str) -> Result<bool> {
    Ok(format!("{:?}", config::parse(&format!("{header}\n{setting}"))?) == format!("{:?}", Config::default()))
}

#[test]
fn the_reference_names_every_key_and_no_other() -> Result<()> {
    let mut named = BTreeSet::new();
    for (header, cells) in reference()? {
        named.extend(quoted(&cells[0]).iter().map(|key| format!("{}.{key}", header.trim_matches(['[', ']']))));
    }
    let keys = keys_below("")?;
    assert!(keys.contains("slice.sst") && keys.contains(".n3"), "{keys:?}");
    assert_eq!(keys.symmetric_difference(&named).collect::<Vec<_>>(), [""; 0]);
    Ok(())
}

#[test]
fn the_references_defaults_are_the_codes() -> Result<()> {
    let mut compared = 0;
    for (header, cells) in reference()?.into_iter().filter(|(header, _)| !header.starts_with("[[")) {
        for (key, value) in quoted(&cells[0]).into_iter().zip(cells[if header.is_empty() { 2 } else { 1 }].split(", "))
        {
            let value = match quoted(value)[..] {
                _ if value.parse::<u32>().is_ok() => value.to_owned(),
                [word @ ("true" | "false")] => word.into(),
                [word] if value.starts_with('`') => format!("{word:?}"),
                _ => continue,
            };
            assert!(is_default(&header, &format!("{key} = {value}"))?, "{header} {key} is not {value} by default");
            compared += 1;
        }
    }
    assert!(compared >= 20, "only {compared} defaults were found");
    Ok(())
}

#[test]
fn the_reference_names_every_flag_and_variable_of_run() -> Result<()> {
    let manual = fs::read_to_string(source("docs/configuration.md"))?;
    let command = upf_agent::cli::command();
    for argument in command.find_subcommand("run").context("there is no run")?.get_arguments() {
        let names = [
            argument.get_long().map(|it| format!("--{it}")),
            argument.get_env().map(|it| format!("`{}`", it.display())),
        ];
        names.into_iter().flatten().for_each(|name| assert!(manual.contains(&name), "{name} is missing"));
    }
    Ok(())
}

#[test]
fn the_example_shows_every_key_with_true_defaults_and_is_valid_when_uncommented() -> Result<()> {
    let settings = example()?;
    let mut named = BTreeSet::new();
    for (header, line) in settings.iter().filter(|(_, line)| !line.starts_with('[')) {
        named.insert(format!("{}.{}", header.trim_matches(['[', ']']), line.split(' ').next().unwrap_or_default()));
        assert!(header.starts_with("[[") || line.contains("# example") || is_default(header, line)?, "{line}");
    }
    assert_eq!(keys_below("")?.symmetric_difference(&named).collect::<Vec<_>>(), [""; 0]);
    config::parse(&settings.into_iter().map(|(_, line)| line + "\n").collect::<String>())?.check()
}

#[test]
fn every_dependency_has_an_allowed_licence() -> Result<()> {
    let all = licences::check()?;
    let is_shipped = |name: &str| all.iter().find(|it| it.name.starts_with(name)).map(|it| it.is_shipped);
    assert_eq!(["aya ", "aya-ebpf ", "proptest "].map(is_shipped), [Some(true), Some(true), Some(false)]);
    Ok(())
}

#[test]
fn copyleft_and_undeclared_licences_are_refused() {
    let verdicts = ["MIT/Apache-2.0", "MIT OR GPL-3.0-only", "MIT AND GPL-3.0-only", "AGPL-3.0-only", "mine", ""];
    assert_eq!(verdicts.map(licences::is_allowed), [true, true, false, false, false, false]);
}
