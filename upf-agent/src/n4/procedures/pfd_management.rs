//! PFD management (clause 6.2.5): the flow descriptions of applications.

use std::borrow::Cow;
use std::net::SocketAddr;

use pfcp::flow::FlowDescription;
use pfcp::{Cause, PfdManagementRequest, ie_type};

use crate::config::catalog::{Applications, MAX_APPLICATION_BYTES, MAX_APPLICATIONS};
use crate::n4::context::Context;
use crate::session::Refusal;
use crate::store::record::Entry;

pub fn manage(cx: &mut Context<'_>, request: PfdManagementRequest, from: SocketAddr) -> Result<(), Refusal> {
    if !cx.associations.iter().any(|it| it.owns(from.ip())) {
        return Err(Refusal::new(Cause::NoEstablishedAssociation, "there is no association from this address"));
    }
    cx.store.require_room()?;
    let applications = changed(&cx.installer.catalog.provisioned, request)?;

    let old = std::mem::replace(&mut cx.installer.catalog.provisioned, applications);
    let users = cx.installer.sessions.slots_where(|session| session.traits.uses_applications);
    if let Some(refusal) = users.iter().find_map(|&slot| cx.recompile(slot).err()) {
        cx.installer.catalog.provisioned = old;
        users.iter().for_each(|&slot| drop(cx.recompile(slot)));
        return Err(Refusal::no_resources(format!("a session cannot take the new PFDs: {}", refusal.reason)));
    }
    cx.store.append(&Entry::Applications(Cow::Borrowed(&cx.installer.catalog.provisioned)));
    Ok(())
}

/// The applications after a request. One that names none removes all.
fn changed(old: &Applications, request: PfdManagementRequest) -> Result<Applications, Refusal> {
    let mut applications = if request.applications.is_empty() { Applications::new() } else { old.clone() };
    for application in request.applications {
        let id = application.application_id;
        let refuse = |cause, reason: &dyn std::fmt::Display| {
            Refusal::new(cause, format!("application {id:?}: {reason}")).blaming(ie_type::PFD_CONTENTS)
        };

        let mut flows = Vec::new();
        for contents in application.contexts.into_iter().flat_map(|context| context.contents) {
            if !contents.urls.is_empty() || !contents.domain_names.is_empty() || contents.custom.is_some() {
                return Err(refuse(Cause::ServiceNotSupported, &"only flow descriptions are supported"));
            }
            flows.extend(contents.flow_descriptions);
        }
        if let Some(error) = flows.iter().find_map(|flow| flow.parse::<FlowDescription>().err()) {
            return Err(refuse(Cause::MandatoryIeIncorrect, &error));
        }

        if flows.is_empty() {
            applications.remove(&id);
        } else {
            applications.insert(id, flows);
        }
    }

    let bytes: usize = applications.iter().flat_map(|(id, flows)| flows.iter().chain([id])).map(String::len).sum();
    if applications.len() > MAX_APPLICATIONS || bytes > MAX_APPLICATION_BYTES {
        return Err(Refusal::no_resources("there would be too many PFDs"));
    }
    Ok(applications)
}
