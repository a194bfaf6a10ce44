//! The command line.

mod configuration;
mod show;
mod trace;

use std::io::Write;
use std::net::{IpAddr, SocketAddr};
use std::path::PathBuf;
use std::process::ExitCode;

use anyhow::{Context, ensure};
use clap::{Args, CommandFactory, Parser, Subcommand};
use serde::Serialize;

use crate::api::client::Client;
use crate::api::model::{Detail, Page, Status};
use crate::catalog::Catalog;
use crate::config::{self, Config, Endpoint, LogFormat, XdpMode};
use crate::{agent, clock, datapath, journal, logging, net};

/// A 5G user plane function that forwards in XDP
#[derive(Parser)]
#[command(name = "upf-agent", version)]
struct Cli {
    #[command(subcommand)]
    command: Command,
}

#[derive(Subcommand)]
enum Command {
    /// Attach the XDP program and serve PFCP, resuming an earlier agent's sessions
    Run(Settings),
    /// Show interfaces, SMFs, sessions, traffic and drops
    Status(Asking),
    /// List sessions, a page at a time
    Sessions {
        /// Sessions on the page, at most 1000
        #[arg(long, default_value_t = 50)]
        limit: u32,
        /// The cursor that the previous page gave
        #[arg(long, value_name = "CURSOR")]
        after: Option<u32>,
        #[command(flatten)]
        asking: Asking,
    },
    /// Show one session's rules, counters, buffer and last drop
    Session {
        /// The UPF's SEID, decimal or 0x…, or an address of the UE
        #[arg(value_name = "SEID|UE-IP")]
        session: String,
        #[command(flatten)]
        asking: Asking,
    },
    /// Show each packet of one UE with its PDR and verdict
    Trace(trace::Options),
    /// Check the kernel, interfaces and routes, and say how to fix what is wrong
    Doctor {
        #[command(flatten)]
        settings: Settings,
        /// Print JSON
        #[arg(long)]
        json: bool,
    },
    /// Check a configuration, or import another UPF's
    #[command(subcommand)]
    Config(configuration::Command),
    /// Refuse new sessions and ask the SMFs to release their associations
    Drain {
        /// How long the SMFs have
        #[arg(long, default_value_t = 60)]
        seconds: u32,
        #[command(flatten)]
        asking: Asking,
    },
    /// Remove the program, tables and journal of a stopped agent, which ends every session
    Detach(Asking),
}

/// Where an agent keeps its things.
#[derive(Args)]
struct Places {
    /// The configuration file
    #[arg(long, env = "UPF_CONFIG", value_name = "FILE")]
    config: Option<PathBuf>,
    /// The directory of the journal and the control socket [default: /var/lib/upfront]
    #[arg(long, env = "UPF_STATE_DIR", value_name = "DIR")]
    state_dir: Option<PathBuf>,
    /// The directory of the pinned tables, on a bpffs [default: /sys/fs/bpf/upfront]
    #[arg(long, env = "UPF_PIN_DIR", value_name = "DIR")]
    pin_dir: Option<PathBuf>,
    /// The address of the API and the metrics [default: 127.0.0.1:9090]
    #[arg(long, env = "UPF_API", value_name = "ADDR:PORT")]
    api: Option<SocketAddr>,
}

#[derive(Args)]
struct Asking {
    #[command(flatten)]
    places: Places,
    /// Print JSON
    #[arg(long)]
    json: bool,
}

#[derive(Args)]
struct Settings {
    /// The interface for GTP-U
    #[arg(long, env = "UPF_N3", value_name = "IFACE")]
    n3: Option<String>,
    /// The interface to the data network; it may be the same
    #[arg(long, env = "UPF_N6", value_name = "IFACE")]
    n6: Option<String>,
    /// The address for PFCP
    #[arg(long, env = "UPF_N4", value_name = "ADDR[:PORT]")]
    n4: Option<Endpoint>,
    /// The most sessions [default: 65536]
    #[arg(long, env = "UPF_MAX_SESSIONS", value_name = "N")]
    max_sessions: Option<u32>,
    /// How to attach [default: auto]
    #[arg(long, env = "UPF_XDP_MODE", value_name = "MODE")]
    xdp_mode: Option<XdpMode>,
    /// The log's format [default: text]
    #[arg(long, env = "UPF_LOG_FORMAT", value_name = "FORMAT")]
    log_format: Option<LogFormat>,
    /// A level, or a filter such as info,upf_ebpf=debug [default: info]
    #[arg(long, env = "UPF_LOG_LEVEL", value_name = "FILTER")]
    log_level: Option<String>,
    #[command(flatten)]
    places: Places,
}

impl Places {
    fn load(self) -> anyhow::Result<Config> {
        let file = self.config.as_deref().map_or_else(|| Ok(Config::default()), config::read)?;
        Ok(Config {
            state_dir: self.state_dir.unwrap_or(file.state_dir),
            pin_dir: self.pin_dir.unwrap_or(file.pin_dir),
            api: self.api.unwrap_or(file.api),
            ..file
        })
    }
}

impl Settings {
    fn load(self) -> anyhow::Result<Config> {
        let file = self.places.load()?;
        Ok(Config {
            n3: self.n3.or(file.n3),
            n6: self.n6.or(file.n6),
            n4: self.n4.or(file.n4),
            max_sessions: self.max_sessions.unwrap_or(file.max_sessions),
            xdp_mode: self.xdp_mode.unwrap_or(file.xdp_mode),
            log_format: self.log_format.unwrap_or(file.log_format),
            log_level: self.log_level.unwrap_or(file.log_level),
            ..file
        })
    }
}

/// Writes a line to standard output.
fn print(text: impl std::fmt::Display) -> anyhow::Result<()> {
    Ok(writeln!(std::io::stdout(), "{text}")?)
}

fn print_as<T: Serialize>(json: bool, value: &T, text: impl FnOnce(&T) -> String) -> anyhow::Result<()> {
    print(if json { serde_json::to_string_pretty(value)? } else { text(value).trim_end().into() })
}

impl Asking {
    fn get<T: Serialize + serde::de::DeserializeOwned>(self, path: &str, text: fn(&T) -> String) -> anyhow::Result<()> {
        print_as(self.json, &Client::Public(self.places.load()?.api).call("GET", path)?, text)
    }
}

/// Refuses what could not be a SEID or an address, and so could change the meaning of a URL.
fn session_name(text: &str) -> anyhow::Result<&str> {
    let is_name = text.parse::<IpAddr>().is_ok()
        || !text.is_empty() && text.bytes().all(|it| it.is_ascii_hexdigit() || it == b'x');
    ensure!(is_name, "{text:?} is neither a SEID nor an IP address");
    Ok(text)
}

fn doctor(config: Config, json: bool) -> anyhow::Result<ExitCode> {
    let catalog = Catalog::new(&config);
    let names = |wanted: fn(usize, &crate::catalog::Instance) -> bool| {
        let found =
            catalog.instances.iter().enumerate().filter(|(index, it)| wanted(*index, it) && !it.interface.is_empty());
        found.map(|(_, instance)| instance.interface.clone()).collect()
    };
    let report = upf_doctor::run(&upf_doctor::Setup {
        n3: names(|index, it| it.settings.gtp && (index != 0 || it.settings.interface.is_some())),
        n6: names(|index, it| index != 0 && !it.settings.host_stack),
        n4: config.n4.map(|endpoint| endpoint.0.ip()),
        host_stack: config.network_instance.iter().any(|instance| instance.host_stack),
        pin_dir: config.pin_dir,
        state_dir: config.state_dir,
    });
    print_as(json, &report, ToString::to_string)?;
    Ok(if report.has_failures() { ExitCode::FAILURE } else { ExitCode::SUCCESS })
}

/// Returns whether there was anything to remove.
fn detach(config: &Config) -> anyhow::Result<bool> {
    let dirs = [&config.state_dir, &config.pin_dir].into_iter().filter(|dir| dir.exists());
    let _locks = dirs.map(|dir| agent::lock(dir)).collect::<Result<Vec<_>, _>>()?;
    net::forwarding::restore(&config.state_dir);
    let had_tables = datapath::detach(&config.pin_dir)?;
    let files = journal::files(&config.state_dir).unwrap_or_default();
    for (_, path) in &files {
        std::fs::remove_file(path).with_context(|| format!("cannot remove {}", path.display()))?;
    }
    let _ = std::fs::remove_file(crate::api::socket_path(&config.state_dir));
    let _ = std::fs::remove_dir_all(config.state_dir.join("set-aside"));
    if had_tables {
        net::host_stack::remove().context("cannot remove the veth pair to the host")?;
        clock::await_new_second();
    }
    Ok(had_tables || !files.is_empty())
}

fn execute(command: Command) -> anyhow::Result<ExitCode> {
    match command {
        Command::Run(settings) => {
            let config = settings.load()?;
            config.check()?;
            logging::init(&config)?;
            agent::run(config)
        }
        Command::Status(asking) => asking.get::<Status>("/v1/status", show::status),
        Command::Sessions { limit, after, asking } => {
            let after = after.map(|cursor| format!("&after={cursor}")).unwrap_or_default();
            asking.get::<Page>(&format!("/v1/sessions?limit={limit}{after}"), show::page)
        }
        Command::Session { session, asking } => {
            asking.get::<Detail>(&format!("/v1/sessions/{}", session_name(&session)?), show::detail)
        }
        Command::Config(command) => configuration::run(command),
        Command::Trace(options) => trace::run(options),
        Command::Doctor { settings, json } => return doctor(settings.load()?, json),
        Command::Drain { seconds, asking } => {
            let status: Status = Client::Private(asking.places.load()?.state_dir)
                .call("POST", &format!("/v1/drain?seconds={seconds}"))?;
            print_as(asking.json, &status, |it| {
                format!("Asked {} SMFs to release {} sessions.", it.associations.len(), it.sessions)
            })
        }
        Command::Detach(asking) => {
            let removed = detach(&asking.places.load()?)?;
            let text = if removed {
                "Removed the XDP program, the tables and the journal."
            } else {
                "There was nothing to remove."
            };
            print_as(asking.json, &serde_json::json!({ "removed": removed }), |_| text.into())
        }
    }
    .map(|()| ExitCode::SUCCESS)
}

/// The command line's definition, for manual pages and completions.
pub fn command() -> clap::Command {
    Cli::command()
}

/// Runs the command that the process's arguments name.
pub fn main() -> ExitCode {
    execute(Cli::parse().command).unwrap_or_else(|error| {
        // A reader that has seen enough, such as `head`, is no failure.
        if error.downcast_ref::<std::io::Error>().is_some_and(|it| it.kind() == std::io::ErrorKind::BrokenPipe) {
            return ExitCode::SUCCESS;
        }
        let line: String = format!("{error:#}").chars().map(|c| if c.is_control() { ' ' } else { c }).collect();
        eprintln!("upf-agent: {line}");
        ExitCode::FAILURE
    })
}
