//! Routes each request to the service that answers it.

use super::client::{Client, OwnServer};
use super::namf_comm::server::AmfServer;
use super::namf_evts::AmfEvents;
use super::nnrf_nfm::NrfRegistration;
use super::nnssf_nssaiavailability::Availability;
use super::nnssf_nsselection::NssfServer;
use super::nsmf_event_exposure::SmfEvents;
use super::nsmf_pdusession::{client::Smfs, home_routed::HomeRouted, server::Amfs};
use super::nudm_sdm::server::UdmServer;
use super::nudm_uecm::AmfRegistrations;
use super::{nausf_auth, nausf_sorprotection, nnrf_disc, nnrf_nfm, nnsacf_nsac, nudm_ueau};
use crate::config::Role;
use crate::services::json::{no_route, segment};
use crate::services::{Authentication, SorProtection, SubscriberObserver};
use crate::{amf::Amf, nrf::Nrf, nsacf::Nsacf, nssf::Nssf, smf::Smf, udm::Udm};
use async_trait::async_trait;
use sbi::{Method, Problem, Request, Response};
use std::rc::Rc;

/// The functions of this process. Only those that it has as roles answer.
pub(crate) struct Functions {
    pub(crate) amf: Rc<Amf>,
    pub(crate) smf: Rc<Smf>,
    pub(crate) smfs: Rc<Smfs>,
    pub(crate) ausf: Rc<dyn Authentication>,
    pub(crate) protection: Rc<dyn SorProtection>,
    pub(crate) udm: Rc<Udm>,
    pub(crate) nssf: Rc<Nssf>,
    pub(crate) nsacf: Option<Rc<Nsacf>>,
}

/// Answers other processes, and keeps up this one's registrations and reports.
pub(crate) struct Server {
    client: Rc<Client>,
    functions: Functions,
    nrf: Rc<Nrf>,
    amf: AmfServer,
    nssf: NssfServer,
    amf_registrations: AmfRegistrations,
    pub(crate) amfs: Rc<Amfs>,
    pub(crate) home_routed: Rc<HomeRouted>,
    pub(crate) amf_events: Rc<AmfEvents>,
    pub(crate) smf_events: Rc<SmfEvents>,
    pub(crate) subscriptions: Rc<UdmServer>,
    pub(crate) availability: Rc<Availability>,
    pub(crate) registration: Rc<NrfRegistration>,
}

impl Server {
    pub(crate) fn start(client: Rc<Client>, functions: Functions) -> Rc<Self> {
        let Functions { amf, smf, smfs, protection, udm, nssf, .. } = &functions;
        let availability = Availability::new(client.clone(), amf.clone(), nssf.catalog.clone());
        let server = Rc::new(Self {
            nrf: Nrf::new(client.runtime.clone(), client.heartbeat()),
            amf: AmfServer { amf: amf.clone(), smfs: smfs.clone(), root: client.root.clone() },
            nssf: NssfServer { client: client.clone(), nssf: nssf.clone(), availability: availability.clone() },
            amf_registrations: AmfRegistrations::new(client.clone(), udm.clone()),
            amfs: Rc::new(Amfs::new(client.clone(), smf.clone(), amf.clone())),
            home_routed: Rc::new(HomeRouted::new(client.clone(), smf.clone())),
            amf_events: Rc::new(AmfEvents::new(client.clone(), amf.clone())),
            smf_events: Rc::new(SmfEvents::new(client.clone())),
            subscriptions: Rc::new(UdmServer::new(client.clone(), udm.clone(), protection.clone())),
            registration: Rc::new(NrfRegistration::new(client.clone(), amf.clone())),
            availability,
            client: client.clone(),
            functions,
        });

        client.server.get_or_init(|| Rc::<Self>::downgrade(&server));
        server.functions.smfs.amfs.get_or_init(|| Rc::downgrade(&server.amfs));

        for role in Role::ALL.into_iter().filter(|role| client.config.has(*role) && *role != Role::Nrf) {
            client.runtime.spawn(server.registration.clone().stay_registered(role));
        }

        if client.config.has(Role::Amf) {
            client.runtime.spawn(server.availability.clone().report_areas());
        }

        if let Some(nsacf) = &server.functions.nsacf {
            client.runtime.spawn(nnsacf_nsac::keep_counts(client.clone(), nsacf.clone()));
        }
        server
    }

    async fn route(&self, request: &Request) -> Result<Response, Problem> {
        let Functions { amf, smf, ausf, protection, udm, nsacf, .. } = &self.functions;
        let client = &self.client;
        let has = |role| client.config.has(role);
        let is_post = request.method == Method::POST;

        match request.segments()[..] {
            ["nnrf-nfm", ..] if has(Role::Nrf) => nnrf_nfm::answer(client, &self.nrf, request),
            ["nnrf-disc", ..] if has(Role::Nrf) => nnrf_disc::answer(client, &self.nrf, request).await,
            ["nnssf-nsselection", "v2", "network-slice-information"]
                if has(Role::Nssf) && request.method == Method::GET =>
            {
                self.nssf.answer(request).await
            }
            ["nnssf-nssaiavailability", ..] if has(Role::Nssf) => self.availability.answer(request),
            ["nnsacf-nsac", ..] => nnsacf_nsac::answer(nsacf.as_ref().ok_or_else(no_route)?, request).await,
            ["nausf-auth", ..] if has(Role::Ausf) => nausf_auth::answer(client, &**ausf, request).await,
            ["nausf-sorprotection", ..] if has(Role::Ausf) => nausf_sorprotection::answer(&**protection, request).await,
            ["nudm-ueau", ..] if has(Role::Udm) => nudm_ueau::answer(client, &**udm, request).await,
            ["nudm-sdm", ..] if has(Role::Udm) => self.subscriptions.answer(request).await,
            ["nudm-uecm", ..] if has(Role::Udm) => self.amf_registrations.answer(request).await,
            ["nsmf-pdusession" | "nsmf-callback", _, "pdu-sessions", ..] if has(Role::Smf) => {
                self.home_routed.answer(request).await
            }
            ["nsmf-pdusession", ..] if has(Role::Smf) => self.amfs.answer(request).await,
            ["nsmf-event-exposure", ..] if has(Role::Smf) => self.smf_events.answer(request),
            ["namf-evts", ..] if has(Role::Amf) => self.amf_events.answer(request).await,
            ["namf-callback", "v1", "nssai"] if has(Role::Amf) && is_post => {
                self.availability.slices_notified(&request.body.json)
            }
            ["namf-comm" | "namf-callback", ..] if has(Role::Amf) => self.amf.answer(request).await,
            ["nudm-callback", "v1", id, data] if is_post => {
                let observer: &dyn SubscriberObserver = if data == "am-data" { &**amf } else { &**smf };
                observer.subscriber_changed(segment(id)?);
                Ok(Response::empty())
            }
            _ => Err(no_route()),
        }
    }
}

#[async_trait(?Send)]
impl OwnServer for Server {
    async fn answer(&self, request: Request) -> Response {
        self.route(&request).await.unwrap_or_else(|problem| {
            if problem.status == 400 {
                self.client.runtime.metrics.discarded("sbi", "malformed");
            }
            problem.into()
        })
    }
}
