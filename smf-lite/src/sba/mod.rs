//! The service-based architecture: the traits of `services` over HTTP/2, after 3GPP's OpenAPI files of Release 18.
//!
//! Each file holds both ends of a service. None of it has a socket: requests and responses pass through the core's
//! inputs and outputs.

mod admission;
mod amf_events;
mod authentication;
mod availability;
mod bus;
mod home_messages;
mod home_routed;
mod mobility;
mod nrf;
mod presence;
mod selection;
mod sm_client;
mod sm_messages;
mod sm_server;
mod smf_events;
mod steering;
mod subscription;
mod ue_context;
mod visitors;
mod watchers;
pub(crate) mod wire;

use crate::config::Role;
use crate::services::{Authentication, SteeringProtection, SubscriberObserver};
use crate::{amf::Amf, nsacf::Nsacf, nssf::Nssf, smf::Smf, udm::Udm};
use sbi::{Method, Problem, Request, Response};
use std::cell::{Cell, RefCell};
use std::collections::BTreeSet;
use std::rc::{Rc, Weak};

pub(crate) use admission::{RemoteNsacf, Whose};
pub(crate) use authentication::RemoteAusf;
pub(crate) use bus::Bus;
pub(crate) use mobility::OtherAmfs;
pub(crate) use selection::RemoteNssf;
pub(crate) use sm_client::Smfs;
pub(crate) use smf_events::wants;
pub(crate) use subscription::RemoteUdm;
pub(crate) use visitors::Visitors;

/// The functions of this process. Only those that it has as roles answer.
pub(crate) struct Functions {
    pub(crate) amf: Rc<Amf>,
    pub(crate) smf: Rc<Smf>,
    pub(crate) smfs: Rc<Smfs>,
    pub(crate) ausf: Rc<dyn Authentication>,
    pub(crate) protection: Rc<dyn SteeringProtection>,
    pub(crate) udm: Rc<Udm>,
    pub(crate) nssf: Rc<Nssf>,
    pub(crate) nsacf: Option<Rc<Nsacf>>,
}

/// Answers other processes, and keeps up this one's registrations and reports.
pub(crate) struct Server {
    me: Weak<Self>,
    bus: Rc<Bus>,
    amf: Rc<Amf>,
    smf: Rc<Smf>,
    smfs: Rc<Smfs>,
    pub(crate) amfs: Rc<sm_server::Amfs>,
    pub(crate) home_routed: Rc<home_routed::HomeRouted>,
    pub(crate) amf_events: Rc<amf_events::AmfEvents>,
    pub(crate) smf_events: Rc<smf_events::SmfEvents>,
    ausf: Rc<dyn Authentication>,
    protection: Rc<dyn SteeringProtection>,
    udm: Rc<Udm>,
    pub(crate) subscriptions: Rc<subscription::UdmServer>,
    nssf: Rc<Nssf>,
    availability: availability::Availability,
    nsacf: Option<Rc<Nsacf>>,
    nrf: nrf::Nrf,
    unregistered: RefCell<BTreeSet<Role>>,
    stopping: Cell<bool>,
}

impl Server {
    pub(crate) fn start(bus: Rc<Bus>, functions: Functions) -> Rc<Self> {
        let Functions { amf, smf, smfs, ausf, protection, udm, nssf, nsacf } = functions;
        let server = Rc::new_cyclic(|me| Self {
            me: me.clone(),
            amfs: Rc::new(sm_server::Amfs::new(bus.clone(), smf.clone(), amf.clone())),
            subscriptions: Rc::new(subscription::UdmServer::new(bus.clone(), udm.clone(), protection.clone())),
            home_routed: Rc::new(home_routed::HomeRouted::new(bus.clone(), smf.clone())),
            amf_events: Rc::new(amf_events::AmfEvents::new(bus.clone(), amf.clone())),
            smf_events: Rc::new(smf_events::SmfEvents::new(bus.clone())),
            protection,
            availability: Default::default(),
            nrf: nrf::Nrf::new(bus.clone()),
            unregistered: RefCell::default(),
            stopping: Cell::new(false),
            bus: bus.clone(),
            amf,
            smf,
            smfs,
            ausf,
            udm,
            nssf,
            nsacf,
        });
        bus.server.get_or_init(|| Rc::downgrade(&server));
        for role in Role::ALL.into_iter().filter(|role| bus.config.has(*role) && *role != Role::Nrf) {
            bus.runtime.spawn(server.clone().stay_registered(role));
        }
        if bus.config.has(Role::Amf) {
            bus.runtime.spawn(server.clone().report_areas());
        }
        server.nsacf.iter().for_each(|nsacf| bus.runtime.spawn(server.clone().keep_counts(nsacf.clone())));
        server
    }

    pub(crate) async fn answer(&self, request: Request) -> Response {
        self.route(&request).await.unwrap_or_else(|problem| {
            if problem.status == 400 {
                self.bus.runtime.metrics.discarded("sbi", "malformed");
            }
            problem.into()
        })
    }

    async fn route(&self, request: &Request) -> Result<Response, Problem> {
        let (bus, has) = (&self.bus, |role| self.bus.config.has(role));
        match (&request.segments()[..], &self.nsacf) {
            (["nnrf-nfm" | "nnrf-disc", ..], _) if has(Role::Nrf) => self.nrf.answer(request).await,
            (["nnssf-nsselection", "v2", "network-slice-information"], _)
                if has(Role::Nssf) && request.method == Method::GET =>
            {
                self.select_slices(request).await
            }
            (["nnssf-nssaiavailability", ..], _) if has(Role::Nssf) => self.answer_availability(request),
            (["nnsacf-nsac", ..], Some(nsacf)) => admission::answer(nsacf, request).await,
            (["nausf-auth", ..], _) if has(Role::Ausf) => authentication::answer_ausf(bus, &*self.ausf, request).await,
            (["nausf-sorprotection", ..], _) if has(Role::Ausf) => {
                steering::answer_ausf(&*self.protection, request).await
            }
            (["nudm-ueau", ..], _) if has(Role::Udm) => authentication::answer_udm(bus, &*self.udm, request).await,
            (["nudm-sdm" | "nudm-uecm", ..], _) if has(Role::Udm) => self.subscriptions.answer(request).await,
            (["nsmf-pdusession" | "nsmf-callback", _, "pdu-sessions", ..], _) if has(Role::Smf) => {
                self.home_routed.answer(request).await
            }
            (["nsmf-event-exposure", ..], _) if has(Role::Smf) => self.smf_events.answer(request),
            (["namf-evts", ..], _) if has(Role::Amf) => self.amf_events.answer(request).await,
            (["nsmf-pdusession", ..], _) if has(Role::Smf) => self.amfs.answer(request).await,
            (["namf-comm" | "namf-callback", ..], _) if has(Role::Amf) => self.answer_amf(request).await,
            (["nudm-callback", "v1", id, data], _) if request.method == Method::POST => {
                let observer: &dyn SubscriberObserver = if *data == "am-data" { &*self.amf } else { &*self.smf };
                observer.subscriber_changed(wire::segment(id)?);
                Ok(Response::empty())
            }
            _ => Err(wire::no_route()),
        }
    }
}
