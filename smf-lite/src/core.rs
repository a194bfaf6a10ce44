//! The network functions wired together, behind one interface without sockets or a clock.

use crate::config::{Config, FlowPolicy, Role};
use crate::nsacf::Pool;
use crate::runtime::Runtime;
use crate::udm::Store;
use crate::wiring::Functions;
use crate::{SliceOrder, view};
use futures_channel::oneshot;
use futures_executor::LocalPool;
use ids5g::{Imsi, Snssai};
use std::collections::BTreeMap;
use std::net::SocketAddr;
use std::rc::Rc;
use std::time::{Duration, Instant, SystemTime};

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
    /// A request on the service-based interfaces, and where its response goes.
    Sbi(sbi::Request, oneshot::Sender<sbi::Response>),
    /// A request to the NEF from the AF with this ID, which has shown its token, and where the response goes.
    Nef(&'a str, sbi::Request, oneshot::Sender<sbi::Response>),
    /// Only time has passed, or an [`Output::Sbi`] or [`Output::Af`] has been answered.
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
    /// Replaces, retires or restores a slice.
    Slice(Snssai, SliceOrder, oneshot::Sender<Result<(), String>>),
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
    /// Call another process, and give [`Input::Timeout`] after the outcome. The core drops its end when it gives up.
    Sbi(Box<sbi::Request>, oneshot::Sender<Result<sbi::Response, String>>),
    /// Notify an application function, likewise.
    Af(Box<sbi::Request>, oneshot::Sender<Result<sbi::Response, String>>),
    /// Store a usage record.
    Usage(Box<view::UsageRecord>),
}

/// A 5G core. After each [`Core::handle`], drain [`Core::poll_output`] and wait until [`Core::poll_timeout`].
pub struct Core {
    tasks: LocalPool,
    runtime: Rc<Runtime>,
    config: Rc<Config>,
    functions: Functions,
}

impl Core {
    /// Wires the functions together. `started` is the date of this start, which tells UPFs to drop older sessions.
    pub fn new(config: Config, store: Store, now: Instant, started: SystemTime) -> anyhow::Result<Self> {
        let (tasks, config) = (LocalPool::new(), Rc::new(config));
        let runtime = Runtime::new(now, started, tasks.spawner());
        let started = store.begin_run(started)?;
        let functions = Functions::new(&runtime, &config, store, started)?;
        let mut core = Self { tasks, runtime, config, functions };
        core.handle(now, Input::Timeout);
        Ok(core)
    }

    /// Takes one input at time `now`, and runs every timer that is due.
    pub fn handle(&mut self, now: Instant, input: Input) {
        self.runtime.advance(now);
        match input {
            Input::Connected(link, address) => self.functions.amf.connected(link, address),
            Input::Closed(link) => self.functions.amf.closed(link),
            Input::N2(link, octets) => self.functions.amf.receive(link, octets),
            Input::N4(from, octets) => self.functions.smf.receive(from, octets),
            Input::N4User(from, octets) => self.functions.smf.receive_user(from, octets),
            Input::Sbi(request, reply) => {
                if let Some(server) = self.functions.server.clone() {
                    self.runtime.spawn(async move { answer(reply, server.answer(request).await) });
                }
            }
            Input::Nef(af, request, reply) => answer(reply, self.functions.nef.answer(af, &request)),
            Input::Timeout => {}
            Input::Command(command) => self.command(command),
        }
        self.functions.smf.n4.expire();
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
        self.runtime.next_deadline().into_iter().chain(self.functions.smf.n4.next_deadline()).min()
    }

    /// The gNBs, the UPFs and the totals.
    pub fn status(&self) -> view::Status {
        view::Status {
            gnbs: self.functions.amf.gnbs(),
            upfs: self.functions.smf.upfs(),
            ues: self.functions.amf.registered(),
            sessions: self.functions.smf.count(),
        }
    }

    /// What keeps this process from serving, if anything does.
    pub fn unready(&self) -> Option<&'static str> {
        if self.config.has(Role::Smf) && !self.functions.smf.upfs().iter().any(|upf| upf.up) {
            return Some("no UPF is associated");
        }
        self.functions.server.as_ref().filter(|server| !server.is_registered()).map(|_| "not registered with the NRF")
    }

    /// The slices, with what this process's functions have in each.
    pub fn slices(&self) -> Vec<view::Slice> {
        let Functions { catalog, seats, nsacf, .. } = &self.functions;
        let date = |seconds| humantime::format_rfc3339_seconds(SystemTime::UNIX_EPOCH + Duration::from_secs(seconds));
        let describe = |&slice: &Snssai| {
            let [ues, sessions] = seats.taken(slice);
            let [ue_quota, session_quota] =
                [false, true].map(|sessions| nsacf.as_ref()?.describe(Pool { slice, sessions }));
            let (state, alternative) = (catalog.state(slice), catalog.alternative(slice));
            let ends = catalog.end(slice).map(|end| date(end).to_string());
            view::Slice { slice, state, alternative, ends, ues, sessions, ue_quota, session_quota }
        };
        self.config.slices.iter().map(describe).collect()
    }

    fn order(&self, slice: Snssai, order: SliceOrder) -> Result<(), String> {
        if !self.config.has(Role::Nssf) && !self.config.has(Role::Amf) {
            return Err("this process is neither an NSSF nor an AMF".into());
        }
        self.functions.catalog.order(slice, order)?;
        self.functions.amf.review_slices();
        self.functions.server.iter().for_each(|server| server.announce());
        Ok(())
    }

    /// The dedicated flows of the policy.
    pub fn flows(&self) -> BTreeMap<String, FlowPolicy> {
        self.functions.pcf.flows()
    }

    /// The metrics in Prometheus's text format.
    pub fn metrics(&self) -> String {
        let (metrics, status) = (&self.runtime.metrics, self.status());
        metrics.gnbs.set(status.gnbs.len() as i64);
        metrics.connections.set(status.gnbs.iter().map(|gnb| gnb.connections as i64).sum());
        metrics.ues.set(status.ues as i64);
        metrics.sessions.set(status.sessions as i64);
        metrics.upfs.set(status.upfs.iter().filter(|upf| upf.up).count() as i64);
        for slice in &self.config.slices {
            for (gauge, count) in metrics.slices.iter().zip(self.functions.seats.taken(*slice)) {
                gauge.with_label_values(&[slice.to_string()]).set(count as i64);
            }
        }
        metrics.render()
    }

    fn command(&mut self, command: Command) {
        let (amf, smf) = (self.functions.amf.clone(), self.functions.smf.clone());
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
            Command::SetFlow(name, flow, reply) => answer(reply, self.functions.pcf.set_flow(name, *flow)),
            Command::RemoveFlow(name, reply) => answer(reply, self.functions.pcf.remove_flow(&name)),
            Command::Slice(slice, order, reply) => answer(reply, self.order(slice, order)),
            Command::Reload(config) => {
                self.functions.pcf.load(&config);
                self.functions.eir.set(&config.eir.blocked);
            }
            Command::Stop(reply) => {
                let server = self.functions.server.clone();
                self.runtime.spawn(async move {
                    let leave = futures_util::future::OptionFuture::from(server.as_ref().map(|server| server.leave()));
                    futures_util::future::join(smf.stop(), leave).await;
                    answer(reply, ());
                });
            }
        }
    }
}

/// Whoever asked may have gone, which changes nothing.
fn answer<T>(reply: oneshot::Sender<T>, value: T) {
    reply.send(value).ok();
}
