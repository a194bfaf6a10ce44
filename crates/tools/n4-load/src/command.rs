//! The command line, and the order of a run.

use std::net::{IpAddr, SocketAddr, UdpSocket};
use std::path::PathBuf;
use std::sync::atomic::Ordering;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use clap::value_parser;
use signal_hook::consts::{SIGINT, SIGTERM};

use crate::client::Client;
use crate::link::Pace;
use crate::plan::Plan;
use crate::report::Report;
use crate::site::Site;
use crate::site_plan::SitePlan;
use crate::traffic::Traffic;
use crate::wire::{FrameSize, Mac, Macs};
use crate::{export, socket};

/// Install sessions on any UPF over N4, measure that, hold them, and export traffic for them
#[derive(Clone, Debug, clap::Args)]
pub struct Args {
    /// The UPF's N4 address
    #[arg(long, value_name = "ADDR[:PORT]", value_parser = endpoint)]
    upf: SocketAddr,
    /// The local N4 address, which is the Node ID; no SMF of this UPF may have it [default: the one that reaches the UPF]
    #[arg(long, value_name = "ADDR[:PORT]", value_parser = endpoint)]
    n4: Option<SocketAddr>,
    /// How many sessions to install
    #[arg(long, short = 'n', value_name = "N", default_value_t = 1000, value_parser = value_parser!(u32).range(1..=100_000_000))]
    sessions: u32,
    /// Establishments per second [default: as many as the UPF takes]
    #[arg(long, value_name = "N", value_parser = value_parser!(u32).range(1..))]
    rate: Option<u32>,
    /// The most requests that await a response
    #[arg(long, value_name = "N", default_value_t = 64, value_parser = value_parser!(u16).range(1..))]
    window: u16,
    /// Then send this many modifications, each of which gives a session a new downlink TEID
    #[arg(long, value_name = "N", default_value_t = 0, value_parser = value_parser!(u32).range(..=100_000_000))]
    modify: u32,
    /// Modifications per second [default: as many as the UPF takes]
    #[arg(long, value_name = "N", requires = "modify", value_parser = value_parser!(u32).range(1..))]
    modify_rate: Option<u32>,
    /// Hold the sessions for this long before deleting them [default: until Ctrl-C]
    #[arg(long, value_name = "SECONDS")]
    hold: Option<u32>,
    /// Print each result as one line of JSON
    #[arg(long)]
    json: bool,
    #[command(flatten, next_help_heading = "Sessions")]
    plan: Plan,
    #[command(flatten, next_help_heading = "Traffic")]
    traffic: TrafficArgs,
}

#[derive(Clone, Debug, clap::Args)]
struct TrafficArgs {
    /// Write TRex, DPDK Pktgen, pcap, trafgen and Linux pktgen files for the sessions into this directory
    #[arg(long, value_name = "DIR", requires_all = ["upf_n3_mac", "upf_n6_mac"])]
    export: Option<PathBuf>,
    /// The frame size on N6, with the Ethernet checksum, or `imix`; the tunnel adds 44 bytes on N3
    #[arg(long, value_name = "BYTES", default_value = "64", requires = "export")]
    frame_size: FrameSize,
    /// Where uplink frames go: the UPF's N3 interface, or the router before it
    #[arg(long, value_name = "MAC", requires = "export")]
    upf_n3_mac: Option<Mac>,
    /// Where downlink frames go: the UPF's N6 interface, or the router before it
    #[arg(long, value_name = "MAC", requires = "export")]
    upf_n6_mac: Option<Mac>,
    /// The source of uplink frames
    #[arg(long, value_name = "MAC", default_value = "02:00:00:00:03:02", requires = "export")]
    gnb_mac: Mac,
    /// The source of downlink frames
    #[arg(long, value_name = "MAC", default_value = "02:00:00:00:06:02", requires = "export")]
    server_mac: Mac,
}

fn endpoint(text: &str) -> Result<SocketAddr, &'static str> {
    let bare = || text.parse().map(|address: IpAddr| (address, pfcp::PORT).into());
    text.parse().or_else(|_| bare()).map_err(|_| "expected an IP address, with or without a port")
}

/// Runs `smf-lite load` on the calling thread. It handles SIGINT and SIGTERM, and deletes its sessions before it returns.
pub fn run(args: Args) -> Result<()> {
    // A plan that cannot work is refused before the UPF hears of this SMF.
    SitePlan::new(args.plan.clone(), Site::default(), args.sessions)?;

    let towards = || socket::source_towards(args.upf).with_context(|| format!("there is no route to {}", args.upf));
    let local = args.n4.map_or_else(|| towards().map(|address| (address, pfcp::PORT).into()), Ok)?;
    ensure!(local.is_ipv4() == args.upf.is_ipv4(), "--n4 and --upf must be of one address family");
    let socket =
        UdpSocket::bind(local).with_context(|| format!("cannot bind {local}: give a free local address with --n4"))?;
    let mut client = Client::new(socket, args.upf)?;
    client.associate()?;
    let interrupted = client.interrupt_flag();
    for signal in [SIGINT, SIGTERM] {
        signal_hook::flag::register(signal, interrupted.clone())?;
    }
    let outcome = load(&args, &mut client);
    interrupted.store(false, Ordering::Relaxed);
    let cleaned = clean_up(&args, &mut client);
    outcome.and(cleaned)
}

fn load(args: &Args, client: &mut Client) -> Result<()> {
    let flag = client.interrupt_flag();
    let interrupted = || flag.load(Ordering::Relaxed);
    let pace = |rate| Pace { window: args.window.into(), rate };
    print(args, "established", &client.establish(&args.plan, args.sessions, pace(args.rate))?)?;
    if args.modify > 0 && !interrupted() {
        print(args, "modified", &client.modify(&args.plan, args.modify, pace(args.modify_rate))?)?;
    }
    ensure!(!interrupted(), "interrupted");
    let options = &args.traffic;
    if let (Some(dir), Some(upf_n3), Some(upf_n6)) = (&options.export, options.upf_n3_mac, options.upf_n6_mac) {
        let macs = Macs { gnb: options.gnb_mac, upf_n3, upf_n6, server: options.server_mac };
        client.attend(|sessions| {
            export::all(&Traffic { plan: &args.plan, sessions, macs, size: options.frame_size }, dir)
        })?;
        eprintln!("Wrote the traffic files to {}", dir.display());
    }
    let until = args.hold.map(|seconds| Instant::now() + Duration::from_secs(seconds.into()));
    eprintln!("Holding {} sessions; Ctrl-C deletes them", client.sessions().len());
    client.hold(|| interrupted() || until.is_some_and(|until| Instant::now() >= until))
}

fn clean_up(args: &Args, client: &mut Client) -> Result<()> {
    let report = client.delete(Pace { window: args.window.into(), rate: None })?;
    let deleted = print(args, "deleted", &report);
    // A second Ctrl-C cuts the deletions short, and the release then takes the rest.
    client.interrupt_flag().store(false, Ordering::Relaxed);
    deleted.and(if report.unanswered == 0 { client.release() } else { Ok(()) })
}

fn print(args: &Args, step: &str, report: &Report) -> Result<()> {
    use std::io::Write;
    let line = if args.json { serde_json::json!({ step: report }).to_string() } else { format!("{step} {report}") };
    writeln!(std::io::stdout(), "{line}").context("cannot write to standard output")?;
    ensure!(report.is_clean(), "not every session was {step}");
    Ok(())
}
