//! The network functions wired together, behind one interface without sockets or a clock.

use crate::amf::{self, Amf};
use crate::config::{Config, FlowPolicy};
use crate::runtime::Runtime;
use crate::smf::Smf;
use crate::udm::{Store, Udm};
use crate::{ausf::Ausf, eir::Eir, nssf::Nssf, pcf::Pcf, view};
use futures_channel::oneshot;
use futures_executor::LocalPool;
use ids5g::Imsi;
use std::collections::BTreeMap;
use std::net::SocketAddr;
use std::rc::Rc;
use std::time::{Instant, SystemTime};

/// Names one SCTP association. A number is never used twice.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct Link(pub u64);

/// Something that happened outside.
#[derive(Debug)]
pub enum Input<'a> {
    /// An SCTP association has come up, from this address.
    Connected(Link, SocketAddr),
    /// An SCTP association has ended.
    Closed(Link),
    /// An NGAP message.
    N2(Link, &'a [u8]),
    /// A PFCP datagram.
    N4(SocketAddr, &'a [u8]),
    /// A GTP-U datagram from a UPF.
    N4User(SocketAddr, &'a [u8]),
    /// Only time has passed.
    Timeout,
    /// The operator wants something.
    Command(Command),
}

/// What an operator can ask for. Each answer comes through its channel, perhaps after further inputs.
#[derive(Debug)]
pub enum Command {
    /// Lists registered UEs in the order of their IMSIs.
    Ues {
        /// The lowest IMSI to list.
        from: Option<Imsi>,
        /// The most UEs to list.
        limit: usize,
        /// The answer.
        reply: oneshot::Sender<Vec<view::Ue>>,
    },
    /// Deregisters a UE, which registers again; the answer says whether there was one.
    Deregister(Imsi, oneshot::Sender<bool>),
    /// Releases a session; the answer says whether there was one.
    ReleaseSession(Imsi, u8, oneshot::Sender<bool>),
    /// Adds or replaces a flow of the policy.
    SetFlow(String, Box<FlowPolicy>, oneshot::Sender<Result<(), String>>),
    /// Removes a flow from the policy; the answer says whether there was one.
    RemoveFlow(String, oneshot::Sender<bool>),
    /// Takes the policy and the blocked equipment from a new configuration.
    Reload(Box<Config>),
    /// Releases the PFCP associations, and with them every session.
    Stop(oneshot::Sender<()>),
}

/// Something for the outside to do.
#[derive(Debug)]
pub enum Output {
    /// Send an NGAP message on an SCTP stream.
    N2(Link, u16, Vec<u8>),
    /// End an SCTP association.
    Close(Link),
    /// Send a PFCP datagram.
    N4(SocketAddr, Vec<u8>),
    /// Send a GTP-U datagram.
    N4User(SocketAddr, Vec<u8>),
    /// Store a usage record.
    Usage(Box<view::UsageRecord>),
}

/// A 5G core. After each [`Core::handle`], drain [`Core::poll_output`] and wait until [`Core::poll_timeout`].
pub struct Core {
    tasks: LocalPool,
    runtime: Rc<Runtime>,
    amf: Rc<Amf>,
    smf: Rc<Smf>,
    pcf: Rc<Pcf>,
    eir: Rc<Eir>,
}

impl Core {
    /// Wires the functions together. `started` is the date of this start, which tells UPFs to drop older sessions.
    pub fn new(config: Config, store: Store, now: Instant, started: SystemTime) -> anyhow::Result<Self> {
        let (tasks, config) = (LocalPool::new(), Rc::new(config));
        let runtime = Runtime::new(now, tasks.spawner());
        let recovery = pfcp::Timestamp::from_unix(store.begin_run(started)?);
        let udm = Rc::new(Udm::new(store, &config)?);
        let (pcf, eir) = (Rc::new(Pcf::default()), Rc::new(Eir::default()));
        pcf.load(&config);
        eir.set(&config.eir.blocked);
        let smf = Smf::new(runtime.clone(), config.clone(), udm.clone(), pcf.clone(), recovery);
        let peers = amf::Peers {
            ausf: Rc::new(Ausf::new(runtime.clone(), udm.clone())),
            udm: udm.clone(),
            eir: eir.clone(),
            nssf: Rc::new(Nssf { slices: config.slices.clone() }),
            smf: smf.clone(),
        };
        let amf = Amf::new(runtime.clone(), config, peers);
        smf.amf.get_or_init(|| Rc::<Amf>::downgrade(&amf));
        pcf.observer.get_or_init(|| Rc::<Smf>::downgrade(&smf));
        runtime.spawn(udm.watch(runtime.clone(), vec![amf.clone(), smf.clone()]));
        let mut core = Self { tasks, runtime, amf, smf, pcf, eir };
        core.handle(now, Input::Timeout);
        Ok(core)
    }

    /// Takes one input at time `now`, and runs every timer that is due.
    pub fn handle(&mut self, now: Instant, input: Input) {
        self.runtime.advance(now);
        match input {
            Input::Connected(link, address) => self.amf.connected(link, address),
            Input::Closed(link) => self.amf.closed(link),
            Input::N2(link, octets) => self.amf.receive(link, octets),
            Input::N4(from, octets) => self.smf.receive(from, octets),
            Input::N4User(from, octets) => self.smf.receive_user(from, octets),
            Input::Timeout => {}
            Input::Command(command) => self.command(command),
        }
        self.smf.n4.expire();
        self.tasks.run_until_stalled();
        while self.runtime.expire_one() {
            self.tasks.run_until_stalled();
        }
    }

    /// The next thing to do.
    pub fn poll_output(&mut self) -> Option<Output> {
        self.runtime.take_output()
    }

    /// When to give [`Input::Timeout`], unless another input comes first.
    pub fn poll_timeout(&self) -> Option<Instant> {
        self.runtime.next_deadline().into_iter().chain(self.smf.n4.next_deadline()).min()
    }

    /// The gNBs, the UPFs and the totals.
    pub fn status(&self) -> view::Status {
        view::Status {
            gnbs: self.amf.gnbs(),
            upfs: self.smf.upfs(),
            ues: self.amf.registered(),
            sessions: self.smf.count(),
        }
    }

    /// The dedicated flows of the policy.
    pub fn flows(&self) -> BTreeMap<String, FlowPolicy> {
        self.pcf.flows()
    }

    /// The metrics in Prometheus's text format.
    pub fn metrics(&self) -> String {
        let (metrics, status) = (&self.runtime.metrics, self.status());
        metrics.gnbs.set(status.gnbs.len() as i64);
        metrics.connections.set(status.gnbs.iter().map(|gnb| gnb.connections as i64).sum());
        metrics.ues.set(status.ues as i64);
        metrics.sessions.set(status.sessions as i64);
        metrics.upfs.set(status.upfs.iter().filter(|upf| upf.up).count() as i64);
        metrics.render()
    }

    fn command(&mut self, command: Command) {
        let (amf, smf) = (self.amf.clone(), self.smf.clone());
        match command {
            Command::Ues { from, limit, reply } => self.runtime.spawn(async move {
                let mut ues = Vec::new();
                for (mut ue, contexts) in amf.describe(from, limit).await {
                    for context in contexts {
                        ue.sessions.extend(smf.describe(context).await);
                    }
                    ues.push(ue);
                }
                answer(reply, ues);
            }),
            Command::Deregister(imsi, reply) => answer(reply, amf.request_deregistration(imsi)),
            Command::ReleaseSession(imsi, id, reply) => {
                self.runtime.spawn(async move { answer(reply, amf.request_release(imsi, id).await) });
            }
            Command::SetFlow(name, flow, reply) => answer(reply, self.pcf.set_flow(name, *flow)),
            Command::RemoveFlow(name, reply) => answer(reply, self.pcf.remove_flow(&name)),
            Command::Reload(config) => {
                self.pcf.load(&config);
                self.eir.set(&config.eir.blocked);
            }
            Command::Stop(reply) => self.runtime.spawn(async move {
                smf.stop().await;
                answer(reply, ());
            }),
        }
    }
}

/// Whoever asked may have gone, which changes nothing.
fn answer<T>(reply: oneshot::Sender<T>, value: T) {
    reply.send(value).ok();
}
