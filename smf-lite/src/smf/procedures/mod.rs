//! The SMF's procedures. Each file adds its steps to `Smf`, in the order of the call flow.

mod activation;
mod anchor_change;
mod anchoring;
mod establishment;
mod handover;
mod home_smf;
mod modification;
mod release;
mod router_advertisement;
mod slice_replacement;
mod traffic_routing;
mod upf_relocation;
mod upf_selection;
mod visited_smf;
