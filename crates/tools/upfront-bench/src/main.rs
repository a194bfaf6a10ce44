//! The command that `cargo xtask bench` builds and starts as root.

use std::path::PathBuf;
use std::process::ExitCode;

use anyhow::Result;
use clap::Parser;
use upfront_bench::report::{Findings, Results};
use upfront_bench::suite::Selection;

/// Measure Upfront in private network namespaces. Keep the machine otherwise idle.
#[derive(Parser)]
#[command(name = "cargo xtask bench", bin_name = "cargo xtask bench")]
struct Args {
    #[command(flatten)]
    selection: Selection,
    /// Where to write results.md, results.json and results.svg
    #[arg(long, value_name = "DIR", default_value = "target/bench")]
    out: PathBuf,
    /// Print results.json instead of the tables
    #[arg(long)]
    json: bool,
}

fn run(args: &Args) -> Result<()> {
    let mut findings = Findings::from(Results::new());
    let outcome = args.selection.run(&mut findings);
    print!("{}", if args.json { findings.json()? } else { findings.tables() });
    outcome?;

    findings.write(&args.out)?;
    eprintln!("==> The results are in {}", args.out.display());
    Ok(())
}

fn main() -> ExitCode {
    match run(&Args::parse()) {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => {
            eprintln!("error: {error:#}");
            ExitCode::FAILURE
        }
    }
}
