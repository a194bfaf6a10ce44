//! The checks behind `upf-agent doctor`.
//!
//! [`run`] looks at the machine from the caller's network namespace and changes nothing. Each warning or failure
//! carries a shell command that fixes it.

mod ethtool;
mod interface;
mod iproute;
mod machine;
mod report;
mod routing;
mod veth;

use std::net::IpAddr;
use std::path::PathBuf;

pub use report::{Finding, Report, Severity};

/// How the agent is, or will be, run.
#[derive(Clone, Debug, Default)]
pub struct Setup {
    /// The interfaces that carry GTP-U.
    pub n3: Vec<String>,
    /// The interfaces towards data networks; they may be N3 interfaces too.
    pub n6: Vec<String>,
    /// The address that PFCP binds to.
    pub n4: Option<IpAddr>,
    /// Where tables and links are pinned.
    pub pin_dir: PathBuf,
    /// Where the journal is kept.
    pub state_dir: PathBuf,
    /// Whether some N6 traffic goes through the host's stack, which must then forward it.
    pub host_stack: bool,
}

/// Runs every check.
pub fn run(setup: &Setup) -> Report {
    let mut report = Report::default();
    machine::check(setup, &mut report);
    if let Err(error) = check_network(setup, &mut report) {
        let problem = format!("the network was not checked: {error}");
        report.about("tools", "iproute2").warn(problem, "apt-get install iproute2");
    }
    report
}

fn check_network(setup: &Setup, report: &mut Report) -> std::io::Result<()> {
    let links = iproute::links()?;
    let mut seen = Vec::new();
    for name in setup.n3.iter().chain(&setup.n6) {
        if !seen.contains(&name) {
            seen.push(name);
            interface::check(name, &links, report);
        }
    }
    routing::check(setup, &links, report)
}
