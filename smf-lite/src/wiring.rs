//! Makes the network functions, and gives each its peers: those of this process, or stand-ins for those elsewhere.

use crate::amf::{self, Amf};
use crate::config::{Config, Role};
use crate::nef::Nef;
use crate::nsacf::{Nsacf, Primary};
use crate::sba::{self, Bus, OtherAmfs, RemoteAusf, RemoteNsacf, RemoteNssf, RemoteUdm, Server, Smfs};
use crate::sba::{Visitors, Whose};
use crate::services::{AdmissionControl, AmfPeers, Authentication, AuthenticationData, Communication};
use crate::services::{SessionManagement, SliceSelection, SubscriberData, SubscriberObserver};
use crate::services::{SessionObserver, SteeringProtection};
use crate::udm::{Store, Udm};
use crate::{ausf::Ausf, catalog::Catalog, eir::Eir, nssf::Nssf, pcf::Pcf, runtime::Runtime, seats::Seats, smf::Smf};
use anyhow::Context;
use std::rc::{Rc, Weak};

/// A function whose role the process lacks exists too, and nothing reaches it.
pub(crate) struct Functions {
    pub(crate) amf: Rc<Amf>,
    pub(crate) smf: Rc<Smf>,
    pub(crate) pcf: Rc<Pcf>,
    pub(crate) eir: Rc<Eir>,
    pub(crate) nef: Rc<Nef>,
    pub(crate) catalog: Rc<Catalog>,
    pub(crate) seats: Rc<Seats>,
    pub(crate) nsacf: Option<Rc<Nsacf>>,
    pub(crate) server: Option<Rc<Server>>,
}

impl Functions {
    /// `started` is in Unix seconds, and greater at each start.
    pub(crate) fn new(runtime: &Rc<Runtime>, config: &Rc<Config>, store: Store, started: u64) -> anyhow::Result<Self> {
        let bus = Bus::new(runtime.clone(), config.clone(), started);
        let elsewhere = |role| bus.clone().filter(|_| !config.has(role));
        let catalog = Rc::new(Catalog::new(runtime.clone(), config.clone()));
        let (pcf, eir) = (Rc::new(Pcf::default()), Rc::new(Eir::default()));
        pcf.load(config);
        eir.set(&config.eir.blocked);

        let udm = Rc::new(Udm::new(store, config)?);
        let (data, vectors): (Rc<dyn SubscriberData>, Rc<dyn AuthenticationData>) = match elsewhere(Role::Udm) {
            Some(bus) => (Rc::new(RemoteUdm(bus.clone())), Rc::new(RemoteUdm(bus))),
            None => (udm.clone(), udm.clone()),
        };
        let (own_ausf, protection): (Rc<dyn Authentication>, Rc<dyn SteeringProtection>) = match elsewhere(Role::Ausf) {
            Some(bus) => (Rc::new(RemoteAusf::new(bus.clone())), Rc::new(RemoteAusf::new(bus))),
            None => {
                let ausf = Rc::new(Ausf::new(runtime.clone(), vectors, config.plmn));
                (ausf.clone(), ausf)
            }
        };
        let abroad = bus.clone().filter(|_| !config.partners.is_empty());
        let (ausf, data): (Rc<dyn Authentication>, Rc<dyn SubscriberData>) = match abroad.clone() {
            Some(bus) => {
                let visitors = Rc::new(Visitors::new(bus, own_ausf.clone(), data));
                (visitors.clone(), visitors)
            }
            None => (own_ausf.clone(), data),
        };
        let nssf = Rc::new(Nssf { config: config.clone(), catalog: catalog.clone() });
        let selection: Rc<dyn SliceSelection> = match elsewhere(Role::Nssf) {
            Some(bus) => Rc::new(RemoteNssf(bus, nssf.clone())),
            None => nssf.clone(),
        };
        let primary = bus.clone().zip(config.nsacf.primary.clone());
        let primary = primary.map(|(bus, root)| Rc::new(RemoteNsacf(bus, Whose::At(root))) as Rc<dyn Primary>);
        let nsacf = config.has(Role::Nsacf).then(|| Nsacf::new(runtime.clone(), config.clone(), started, primary));
        let nsacf = nsacf.transpose()?.map(Rc::new);
        let admission: Rc<dyn AdmissionControl> = match elsewhere(Role::Nsacf) {
            Some(bus) => Rc::new(RemoteNsacf(bus, Whose::Ours)),
            None => nsacf.clone().context("a core without [sbi] needs the role nsacf")?,
        };
        let homes =
            abroad.map(|bus| Seats::new(runtime.clone(), config.clone(), Rc::new(RemoteNsacf(bus, Whose::Home)), None));
        let seats = Seats::new(runtime.clone(), config.clone(), admission, homes);

        let recovery = pfcp::Timestamp::from_unix(started);
        let smf = Smf::new(runtime.clone(), config.clone(), data.clone(), pcf.clone(), seats.clone(), recovery);
        let shared = bus.map(|bus| (bus.clone(), Smfs::new(bus, smf.clone())));
        let peers = amf::Peers {
            ausf,
            udm: data,
            eir: eir.clone(),
            nssf: selection,
            smf: shared.as_ref().map_or(smf.clone() as Rc<dyn SessionManagement>, |(_, smfs)| smfs.clone()),
            seats: seats.clone(),
            amfs: shared.clone().map(|(bus, smfs)| Rc::new(OtherAmfs(bus, smfs)) as Rc<dyn AmfPeers>),
        };
        let amf = Amf::new(runtime.clone(), config.clone(), catalog.clone(), peers);
        amf.review_slices();
        let server = shared.map(|(bus, smfs)| {
            let (amf, smf, udm, nsacf) = (amf.clone(), smf.clone(), udm.clone(), nsacf.clone());
            Server::start(bus, sba::Functions { amf, smf, smfs, ausf: own_ausf, protection, udm, nssf, nsacf })
        });

        let communication = server.as_ref().map_or(amf.clone() as Rc<dyn Communication>, |server| server.amfs.clone());
        smf.amf.get_or_init(|| Rc::downgrade(&communication));
        let nef = Rc::new(Nef::new(runtime.clone(), config.clone(), pcf.clone(), smf.clone(), started));
        smf.observers
            .borrow_mut()
            .extend(config.nef.as_ref().map(|_| Rc::downgrade(&nef) as Weak<dyn SessionObserver>));
        if let Some(server) = &server {
            smf.smfs.get_or_init(|| Rc::downgrade(&server.home_routed) as _);
            smf.observers.borrow_mut().push(Rc::downgrade(&server.smf_events) as _);
            amf.observer.get_or_init(|| Rc::downgrade(&server.amf_events) as _);
        }
        pcf.observer.get_or_init(|| Rc::<Smf>::downgrade(&smf));
        if config.has(Role::Udm) {
            let mut observers: Vec<Rc<dyn SubscriberObserver>> = vec![amf.clone(), smf.clone()];
            observers.extend(server.iter().map(|server| server.subscriptions.clone() as _));
            runtime.spawn(udm.watch(runtime.clone(), observers));
        }
        Ok(Self { amf, smf, pcf, eir, nef, catalog, seats, nsacf, server })
    }
}
