//! Forwarding policies (TS 29.244, 5.4.8). A policy's identifier is the name of a configured network instance.

use pfcp::{CreateFar, NetworkInstance, Skipped, UpdateFar, ie_type};

use crate::config::catalog::Catalog;

/// Puts the network instance that each FAR's policy names in the policy's place. Any other policy stays, to be refused.
pub fn resolve_policies(created: &mut [CreateFar], updated: &mut [UpdateFar], catalog: &Catalog) {
    for to in created.iter_mut().filter_map(|far| far.forwarding_parameters.as_mut()) {
        resolve(&mut to.skipped, &mut to.network_instance, catalog);
    }
    for to in updated.iter_mut().filter_map(|far| far.forwarding_parameters.as_mut()) {
        resolve(&mut to.skipped, &mut to.network_instance, catalog);
    }
}

fn resolve(skipped: &mut Skipped, instance: &mut Option<NetworkInstance>, catalog: &Catalog) {
    let policy = skipped.iter().find(|&(kind, _)| kind == ie_type::FORWARDING_POLICY);
    let Some(name) = policy.and_then(|(_, value)| identifier(value)).filter(|name| catalog.has_instance(name)) else {
        return;
    };
    *instance = Some(name.into());
    skipped.remove(ie_type::FORWARDING_POLICY);
}

/// A length, and that much text (clause 8.2.23).
fn identifier(policy: &[u8]) -> Option<&str> {
    let (&length, text) = policy.split_first()?;
    str::from_utf8(text.get(..length.into())?).ok()
}
