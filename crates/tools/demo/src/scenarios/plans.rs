//! Pieces of the plans of several scenarios.

use crate::plan::Plan;

/// A network with slices 1, 2 and 3 everywhere, and these further keys of the core.
pub(super) fn sliced(core: &str) -> Plan {
    Plan {
        core: format!("slices = [1, 2, 3]\n{core}"),
        gnbs: [(); 2].map(|()| "tac = 1\nslices = [1, 2, 3]".into()),
        ..Plan::default()
    }
}

/// A further UE with a session in a slice, which also asks for the slices `others`.
pub(super) fn in_slice(sst: u8, others: &str) -> String {
    format!("slices = [{others}{sst}]\n[[ue.session]]\ntype = \"ipv4\"\nslice = {sst}")
}
