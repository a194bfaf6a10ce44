//! UE-requested PDU session establishment (TS 23.502 4.3.2.2.1, TS 24.501 6.4.1).

use super::qos::Qos;
use super::session::{Downlink, Plan, Session};
use super::{Entry, Event, Smf, n1, pool, router};
use crate::config::DataNetwork;
use crate::runtime::Shared;
use crate::services::{ContextId, NewSession, SessionData, Ticket, Transfer};
use ids5g::{Dnn, SessionType};
use ipnet::{IpNet, Ipv6Net};
use nas::Options;
use nas::sm::{self, Cause, Header, Message};
use std::net::IpAddr;
use std::rc::Rc;

/// SSC modes 1 and 2, as the bits of the Allowed SSC mode IE.
const SSC_MODES: u8 = 0b11;

/// The cause for the UE, the metric's label and the operator's words.
type Rejection = (Cause, &'static str, String);

/// The type that a UE gets, and the cause that tells it why that is less than it asked for (TS 24.501 6.4.1.3).
fn negotiate(asked: Option<SessionType>, network: &DataNetwork) -> Result<(SessionType, Option<Cause>), Rejection> {
    use SessionType::{Ethernet, Ipv4, Ipv4v6, Ipv6};
    let refuse = |cause, what| Err((cause, "session_type", format!("DNN {} has no {what}", network.name)));
    match (asked, network.ipv4_pool.is_some(), network.ipv6_pool.is_some()) {
        (Some(Ipv4v6), true, true) => Ok((Ipv4v6, None)),
        (Some(Ipv4v6), true, false) => Ok((Ipv4, Some(Cause::IPV4_ONLY))),
        (Some(Ipv4v6), false, true) => Ok((Ipv6, Some(Cause::IPV6_ONLY))),
        (Some(Ipv4) | None, true, _) => Ok((Ipv4, None)),
        (Some(Ipv6) | None, _, true) => Ok((Ipv6, None)),
        (Some(Ethernet) | None, ..) if network.ethernet => Ok((Ethernet, None)),
        (Some(Ipv4), _, true) => refuse(Cause::IPV6_ONLY, "`ipv4_pool`"),
        (Some(Ipv6), true, _) => refuse(Cause::IPV4_ONLY, "`ipv6_pool`"),
        _ => refuse(Cause::UNKNOWN_SESSION_TYPE, "sessions of the type that it asks for"),
    }
}

/// Answers the options that a UE asks for.
fn answer_options(asked: &Options, network: &DataNetwork, kind: SessionType) -> Options {
    let (mut options, wants) = (Options::default(), |id| asked.all(id).next().is_some());
    let mut ipv4_servers = Vec::new();
    for server in &network.dns {
        match server {
            IpAddr::V4(server) if kind.has_ipv4() => ipv4_servers.push(server.octets()),
            IpAddr::V6(server) if kind.has_ipv6() && wants(Options::DNS_V6) => {
                options.push(Options::DNS_V6, &server.octets())
            }
            _ => {}
        }
    }
    ipv4_servers.iter().filter(|_| wants(Options::DNS_V4)).for_each(|server| options.push(Options::DNS_V4, server));
    // RFC 1877: a Configure-Request for the primary and secondary server is answered by a Configure-Nak with them.
    if let Some(&[1, identifier, ..]) = asked.all(Options::IPCP).next().filter(|_| !ipv4_servers.is_empty()) {
        let servers: Vec<_> = ipv4_servers
            .iter()
            .zip([129, 131])
            .flat_map(|(server, option)| [&[option, 6][..], server].concat())
            .collect();
        options.push(Options::IPCP, &[&[3, identifier, 0, 4 + servers.len() as u8][..], &servers].concat());
    }
    for (id, applies) in [(Options::MTU_V4, kind.has_ipv4()), (Options::MTU_ETHERNET, kind == SessionType::Ethernet)] {
        if applies && wants(id) {
            options.push(id, &network.mtu.to_be_bytes());
        }
    }
    options
}

impl Smf {
    pub(super) async fn begin_establishment(&self, new: NewSession) -> Result<ContextId, Vec<u8>> {
        let transaction = Header::decode(&new.n1).map_or(0, |header| header.transaction);
        self.admit(&new, transaction).await.map_err(|(cause, reason, why)| {
            self.runtime.metrics.rejected("session_establishment", reason, format_args!("UE {}", new.imsi), why);
            let ssc_modes = (cause == Cause::SSC_MODE_NOT_SUPPORTED).then_some(SSC_MODES);
            n1::encode(new.id, transaction, sm::EstablishmentReject { cause, ssc_modes })
        })
    }

    async fn admit(&self, new: &NewSession, transaction: u8) -> Result<ContextId, Rejection> {
        let NewSession { imsi, id, ref dnn, slice, emergency, .. } = *new;
        let request = match Message::decode(&new.n1) {
            Ok(Message::EstablishmentRequest(request)) if n1::is_assigned(transaction) => request,
            Ok(Message::EstablishmentRequest(_)) => {
                return Err((Cause::INVALID_PTI, "malformed", "its request has no PTI".into()));
            }
            _ => return Err((Cause::INVALID_MANDATORY_INFORMATION, "malformed", "its request cannot be read".into())),
        };
        let unknown = || (Cause::UNKNOWN_DNN, "unknown_dnn", format!("unknown DNN {dnn}: no [[dnn]] has that name"));
        let network = self.config.network(dnn).ok_or_else(unknown)?;
        let offered = network.is_in(slice) && self.config.slices.contains(&slice) && self.config.smf_serves(slice);
        if !emergency && !offered {
            return Err((
                Cause::UNKNOWN_DNN_IN_SLICE,
                "unknown_dnn",
                format!("DNN {dnn} is not offered in slice {slice}"),
            ));
        }
        let data = self
            .udm
            .session_data(imsi)
            .await
            .map_err(|refusal| (Cause::REJECTED, "unavailable", refusal.to_string()))?;
        if !emergency && !data.allows(dnn) {
            return Err((Cause::NOT_SUBSCRIBED, "dnn_not_subscribed", format!("DNN {dnn} is not in its subscription")));
        }
        let ssc_mode = request.ssc_mode.map_or(1, |mode| mode & 7);
        if !matches!(ssc_mode, 1 | 2) {
            return Err((Cause::SSC_MODE_NOT_SUPPORTED, "ssc_mode", "only SSC modes 1 and 2 are offered".into()));
        }
        let (kind, downgraded) = negotiate(request.kind, network)?;
        let no_upf =
            || (Cause::NETWORK_FAILURE, "no_upf", format!("no UPF for DNN {dnn} in slice {slice} is associated"));
        let upf = self.upfs.iter().position(|upf| upf.takes(dnn, slice)).ok_or_else(no_upf)?;
        let subscribed_ambr = data.ambr.filter(|_| !emergency);
        let qos = Rc::new(Qos::bind(self.pcf.decide(imsi, dnn, subscribed_ambr).await, kind, None));

        let (ticket, policy) = (Ticket { slice, imsi, session: id }, self.config.slice(slice));
        let seat = if emergency { Ok(self.seats.exempt(ticket)) } else { self.seats.take(ticket, false).await };
        let seat = seat.map_err(|(reason, why)| (Cause::SLICE_FULL, reason, why))?;
        let inactivity = policy.inactivity_seconds.filter(|_| !emergency);

        let context = self.new_context();
        let session = Session {
            context,
            imsi,
            id,
            dnn: network.name.clone(),
            instance: policy.network_instance.as_deref().filter(|_| !emergency).map(Rc::from),
            seat: Some(seat),
            alternative: None,
            ssc_mode,
            kind,
            emergency,
            ipv4: None,
            ipv6: None,
            fixed: (false, false),
            subscribed_ambr,
            upf,
            in_upf: None,
            tunnels: Default::default(),
            plan: Plan { slice, inactivity, downlink: Downlink::Buffer, qos: qos.clone(), relay: None },
            usage: Default::default(),
            qos,
            in_ran: None,
            requested: Vec::new(),
            refused: Vec::new(),
            stale: false,
            establishing: Some(transaction),
            pending: None,
            handover: None,
            wake_ups: 0,
            releasing: false,
            ended: false,
            timers: Default::default(),
        };
        let session = Rc::new(Shared::new(session));
        self.sessions.borrow_mut().insert(context, Entry { session: session.clone(), upf, seid: pfcp::Seid(0) });
        self.by_imsi.borrow_mut().insert((imsi, context));
        let options =
            request.options.map(|asked| answer_options(&asked, network, kind)).filter(|options| !options.0.is_empty());
        let smf = self.me.upgrade().ok_or_else(no_upf)?;
        self.runtime.spawn(async move {
            let session = &mut *session.lock().await;
            if session.ended {
                return;
            }
            match smf.anchor(session, &data).await {
                Ok(()) => {
                    let accept = session.accept(transaction, downgraded, options);
                    smf.transfer(session, accept);
                }
                Err((cause, reason, why)) => {
                    smf.runtime.metrics.rejected("session_establishment", reason, &*session, why);
                    smf.reject_establishment(session, cause).await;
                }
            }
        });
        Ok(context)
    }

    /// An identifier of 32 bits that is not 0, so that it serves as a TEID too.
    fn new_context(&self) -> ContextId {
        loop {
            let context = ContextId(self.last_id.replace(self.last_id.get().wrapping_add(1)).into());
            if context.0 != 0 && !self.sessions.borrow().contains_key(&context) {
                return context;
            }
        }
    }

    /// Gives the session its addresses and puts it into its UPF.
    async fn anchor(&self, session: &mut Session, data: &SessionData) -> Result<(), Rejection> {
        let network = self.config.network(&session.dnn);
        let (own_ipv4, own_ipv6) = self.static_addresses(session, data);
        if let Some(pool) = network.and_then(|network| network.ipv4_pool).filter(|_| session.kind.has_ipv4())
            && let IpAddr::V4(address) = self.allocate(session, pool.into(), own_ipv4).await?
        {
            (session.ipv4, session.fixed.0) = (Some(address), own_ipv4.is_some());
        }
        if let Some(pool) = network.and_then(|network| network.ipv6_pool).filter(|_| session.kind.has_ipv6())
            && let IpAddr::V6(address) = self.allocate(session, pool.into(), own_ipv6).await?
        {
            (session.ipv6, session.fixed.1) = (Ipv6Net::new(address, 64).ok(), own_ipv6.is_some());
        }
        let address = self.upfs[session.upf].address;
        self.create_in_upf(session)
            .await
            .map_err(|failure| (Cause::NETWORK_FAILURE, "upf", format!("UPF {address}: {failure}")))
    }

    /// A static address belongs to the DNN whose pool holds it, or else to the subscriber's default DNN.
    pub(super) fn static_addresses(&self, session: &Session, data: &SessionData) -> (Option<IpAddr>, Option<IpAddr>) {
        let networks = &self.config.networks;
        let applies = |address: &IpAddr| {
            let holds = |network: &&DataNetwork| {
                network
                    .ipv4_pool
                    .map(IpNet::V4)
                    .into_iter()
                    .chain(network.ipv6_pool.map(IpNet::V6))
                    .any(|pool| pool.contains(address))
            };
            let home = networks.iter().find(holds).map(|network| &network.name).or(data.dnns.first());
            !session.emergency && home.or(networks.first().map(|network| &network.name)) == Some(&session.dnn)
        };
        let ipv4 = data.ipv4.filter(|_| session.kind.has_ipv4()).map(IpAddr::V4);
        let ipv6 = data.ipv6.filter(|_| session.kind.has_ipv6()).map(|prefix| prefix.network().into());
        (ipv4.filter(applies), ipv6.filter(applies))
    }

    async fn allocate(&self, session: &Session, pool: IpNet, own: Option<IpAddr>) -> Result<IpAddr, Rejection> {
        let context = session.context;
        if let Some(address) = own {
            // Its holder got it before it was made static, or is an earlier session of the same subscriber.
            let holder = self.addresses.borrow().holder(address);
            if let Some(holder) = holder.filter(|holder| !self.by_imsi.borrow().contains(&(session.imsi, *holder))) {
                self.handle(holder, Event::Displaced).await;
            } else if let Some(earlier) = holder.and_then(|holder| self.session(holder)) {
                // One that is on its way out has let go of the address by the time that it can be locked.
                drop(earlier.lock().await);
            }
            let in_use = || {
                (
                    Cause::INSUFFICIENT_RESOURCES,
                    "address_in_use",
                    format!("its static address {address} is in another of its sessions"),
                )
            };
            return self.addresses.borrow_mut().take(address, context).then_some(address).ok_or_else(in_use);
        }
        // Every address that is passed over is held by a session or is static, so a full round is rare.
        let mut budget = pool::size(pool);
        loop {
            let exhausted = || (Cause::INSUFFICIENT_RESOURCES, "pool_exhausted", format!("the pool {pool} is used up"));
            let address = self.addresses.borrow_mut().next_free(pool, &mut budget).ok_or_else(exhausted)?;
            if !self.udm.is_static(address).await && self.addresses.borrow_mut().take(address, context) {
                return Ok(address);
            }
        }
    }

    /// Tells the UE that it does not get the session, and ends it.
    pub(super) async fn reject_establishment(&self, session: &mut Session, cause: Cause) {
        let transaction = session.establishing.take().unwrap_or(0);
        self.transfer(session, session.say(transaction, sm::EstablishmentReject::new(cause)));
        self.end(session).await;
    }
}

impl SessionData {
    pub(super) fn allows(&self, dnn: &Dnn) -> bool {
        self.dnns.is_empty() || self.dnns.contains(dnn)
    }
}

impl Session {
    fn accept(&mut self, transaction: u8, cause: Option<Cause>, options: Option<Options>) -> Transfer {
        let (rules, flows) = self.qos.for_ue(None);
        let address = nas::Address { ipv4: self.ipv4, interface: self.ipv6.map(|_| router::UE_INTERFACE) };
        let accept = sm::EstablishmentAccept {
            kind: self.kind,
            ssc_mode: self.ssc_mode,
            rules,
            ambr: self.qos.ambr,
            cause,
            address: Some(address).filter(|_| self.kind != SessionType::Ethernet),
            slice: Some(self.plan.slice).filter(|_| !self.emergency),
            flows: Some(flows),
            options,
            dnn: Some(self.dnn.clone()).filter(|_| !self.emergency),
        };
        Transfer { n1: Some(n1::encode(self.id, transaction, accept)), ..self.setup_request() }
    }
}
