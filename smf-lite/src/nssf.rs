//! The NSSF: which slices a UE gets where it is (TS 23.501 5.15.5.2.1).

use crate::services::{Selection, SliceSelection};
use async_trait::async_trait;
use ids5g::Snssai;
use nas::RejectedSlice;

/// The most entries of an Allowed or Rejected NSSAI.
const MAX_LISTED: usize = 8;

pub(crate) struct Nssf {
    /// The slices of the network.
    pub(crate) slices: Vec<Snssai>,
}

#[async_trait(?Send)]
impl SliceSelection for Nssf {
    async fn select(&self, requested: &[Snssai], subscribed: &[Snssai], available: &[Snssai]) -> Selection {
        let configured: Vec<_> = subscribed.iter().copied().filter(|slice| self.slices.contains(slice)).collect();
        let (mut allowed, mut rejected) = (Vec::new(), Vec::new());
        for (index, &slice) in requested.iter().enumerate().take(MAX_LISTED) {
            match (configured.contains(&slice), available.contains(&slice)) {
                _ if requested[..index].contains(&slice) => {}
                (true, true) => allowed.push(slice),
                (here_only, _) => rejected.push(RejectedSlice { slice, here_only }),
            }
        }
        // Every subscribed slice counts as a default one.
        if allowed.is_empty() {
            allowed.extend(configured.iter().filter(|slice| available.contains(slice)).take(MAX_LISTED));
        }
        Selection { allowed, configured, rejected }
    }
}
