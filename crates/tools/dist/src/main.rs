//! The program behind `cargo xtask dist`.

use std::path::PathBuf;

use anyhow::Result;
use clap::Parser;
use upfront_dist::{Packer, licences};

/// Packs the built programs into a Debian package and a tarball
#[derive(Parser)]
struct Cli {
    /// The directory that holds the programs
    programs: PathBuf,
    /// The directory to write to
    out: PathBuf,
}

fn main() -> Result<()> {
    let Cli { programs, out } = Cli::parse();
    let mut packer = Packer::new(programs);
    packer.notices = licences::notices()?;
    packer.release(&out)?.iter().for_each(|path| println!("{}", path.display()));
    Ok(())
}
