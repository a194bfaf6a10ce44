//! The sockets, files, signals and clock around the [`Core`], on one thread.

mod api;
mod usage;

use crate::config::Config;
use crate::udm::Store;
use crate::{Command, Core, Input, Link, Output};
use anyhow::{Context, Result};
use futures_channel::oneshot;
use std::cell::{Cell, RefCell};
use std::collections::HashMap;
use std::net::{SocketAddr, UdpSocket};
use std::rc::Rc;
use std::time::{Duration, Instant, SystemTime};
use tokio::signal::unix::{SignalKind, signal};
use tokio::sync::{Notify, mpsc};
use tokio::task::{LocalSet, spawn_local};
use usage::UsageFile;

pub(crate) use api::read_token;

/// How long the UPFs have to confirm the release of their associations.
const STOP_DEADLINE: Duration = Duration::from_secs(10);

struct Shell {
    core: RefCell<Core>,
    links: RefCell<HashMap<Link, sctp::Sender>>,
    n4: UdpSocket,
    n4_user: Option<UdpSocket>,
    usage: RefCell<Option<UsageFile>>,
    /// When the timer task next wakes, and how to tell it of an earlier time.
    armed: Cell<Option<Instant>>,
    rearm: Notify,
}

impl Shell {
    /// Gives the core an input and carries out all that follows.
    fn drive(&self, input: Input) {
        let mut core = self.core.borrow_mut();
        core.handle(Instant::now(), input);
        while let Some(output) = core.poll_output() {
            match output {
                Output::N2(link, stream, message) => {
                    let mut links = self.links.borrow_mut();
                    if links.get(&link).is_some_and(|sender| !sender.send(stream, message)) {
                        links.remove(&link);
                        core.handle(Instant::now(), Input::Closed(link));
                    }
                }
                Output::Close(link) => drop(self.links.borrow_mut().remove(&link)),
                // A datagram that cannot be sent is lost, and its request is sent again.
                Output::N4(to, datagram) => drop(self.n4.send_to(&datagram, to)),
                Output::N4User(to, datagram) => {
                    if let Some(Err(error)) = self.n4_user.as_ref().map(|socket| socket.send_to(&datagram, to)) {
                        tracing::warn!(%error, "cannot send a router advertisement to the UPF's N3 address {}", to.ip());
                    }
                }
                Output::Usage(record) => self.usage.borrow_mut().iter_mut().for_each(|file| file.append(&record)),
            }
        }
        if core.poll_timeout().is_some_and(|due| self.armed.get().is_none_or(|armed| due < armed)) {
            self.rearm.notify_one();
        }
    }

    /// Gives the core a command and waits for the answer.
    async fn ask<T>(&self, command: impl FnOnce(oneshot::Sender<T>) -> Command) -> Option<T> {
        let (reply, answer) = oneshot::channel();
        self.drive(Input::Command(command(reply)));
        answer.await.ok()
    }

    async fn keep_time(self: Rc<Self>) {
        loop {
            self.drive(Input::Timeout);
            let due = self.core.borrow().poll_timeout().unwrap_or_else(|| Instant::now() + Duration::from_secs(60));
            self.armed.set(Some(due));
            tokio::time::timeout_at(due.into(), self.rearm.notified()).await.ok();
            self.armed.set(Some(Instant::now()));
        }
    }

    async fn accept_gnbs(self: Rc<Self>, mut associations: mpsc::Receiver<sctp::Association>) {
        for link in (0..).map(Link) {
            let Some(sctp::Association { peer, sender, mut receiver }) = associations.recv().await else { return };
            self.links.borrow_mut().insert(link, sender);
            self.drive(Input::Connected(link, peer));
            let shell = self.clone();
            spawn_local(async move {
                while let Some(message) = receiver.recv().await {
                    shell.drive(Input::N2(link, &message));
                }
                shell.links.borrow_mut().remove(&link);
                shell.drive(Input::Closed(link));
            });
        }
    }

    fn listen(self: &Rc<Self>, socket: &UdpSocket, input: fn(SocketAddr, &[u8]) -> Input) -> Result<()> {
        let (shell, socket) = (self.clone(), tokio::net::UdpSocket::from_std(socket.try_clone()?)?);
        spawn_local(async move {
            let mut buffer = vec![0; 1 << 16];
            loop {
                if let Ok((length, from)) = socket.recv_from(&mut buffer).await {
                    shell.drive(input(from, &buffer[..length]));
                }
            }
        });
        Ok(())
    }
}

fn bind(address: SocketAddr, what: &str) -> Result<UdpSocket> {
    let advice = "`smf.n4` or --n4 must be an address of this host that no UPF or gNB uses";
    let socket =
        UdpSocket::bind(address).with_context(|| format!("cannot listen for {what} on {address} ({advice})"))?;
    socket.set_nonblocking(true)?;
    socket2::SockRef::from(&socket).set_recv_buffer_size(8 << 20).ok();
    Ok(socket)
}

/// Runs the core until SIGINT or SIGTERM. SIGHUP calls `reread` for a new policy.
pub(crate) fn run(config: Config, reread: impl Fn() -> Result<Config>) -> Result<()> {
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
    LocalSet::new().block_on(&runtime, serve(config, reread))
}

async fn serve(config: Config, reread: impl Fn() -> Result<Config>) -> Result<()> {
    let [interrupt, terminate, hangup] =
        [SignalKind::interrupt(), SignalKind::terminate(), SignalKind::hangup()].map(signal);
    let (mut interrupt, mut terminate, mut hangup) = (interrupt?, terminate?, hangup?);
    // The sockets come first: a second instance must stop here, before it touches the first one's database.
    let (n2, n4) = (config.amf.n2, bind(config.smf.n4, "PFCP")?);
    let has_ipv6 = config.networks.iter().any(|network| network.ipv6_pool.is_some());
    let n4_user =
        has_ipv6.then(|| bind(SocketAddr::new(config.smf.n4.ip(), gtpu::PORT), "router solicitations")).transpose()?;
    let stack = config.amf.sctp.resolve().context("`amf.sctp` cannot be followed")?;
    let associations =
        sctp::listen(n2, stack).with_context(|| format!("cannot listen for gNBs on {n2} (`amf.n2` or --n2)"))?;
    let api = api::Server::bind(&config.api).await?;
    let usage = config.smf.usage_file.as_deref().map(UsageFile::open).transpose()?;
    let store = Store::open(&config.database)
        .with_context(|| format!("cannot open {} (`database` or --database)", config.database.display()))?;
    if stack == sctp::Stack::User {
        tracing::warn!("the kernel has no SCTP, so N2 uses the user-space stack, whose cookie is not authenticated");
    }
    tracing::info!("serving PLMN {}: N2 on {n2}, N4 on {}, API on {}", config.plmn, config.smf.n4, config.api.listen);

    let core = RefCell::new(Core::new(config, store, Instant::now(), SystemTime::now())?);
    let (links, armed, rearm) = Default::default();
    let shell = Rc::new(Shell { core, links, n4, n4_user, usage: usage.into(), armed, rearm });
    shell.listen(&shell.n4, |from, datagram| Input::N4(from, datagram))?;
    shell.n4_user.iter().try_for_each(|socket| shell.listen(socket, |from, datagram| Input::N4User(from, datagram)))?;
    spawn_local(shell.clone().keep_time());
    spawn_local(shell.clone().accept_gnbs(associations));
    spawn_local(api.serve(shell.clone()));
    loop {
        tokio::select! {
            _ = interrupt.recv() => break,
            _ = terminate.recv() => break,
            _ = hangup.recv() => {
                shell.usage.borrow_mut().iter_mut().for_each(UsageFile::reopen);
                match reread() {
                    Ok(config) => {
                        shell.drive(Input::Command(Command::Reload(Box::new(config))));
                        tracing::info!("the policy and `eir.blocked` are reloaded; other keys take a restart");
                    }
                    Err(error) => tracing::error!("the configuration stays as it was: {error:#}"),
                }
            }
        }
    }
    tracing::info!("stopping");
    let patience = if shell.usage.borrow().is_some() { STOP_DEADLINE } else { Duration::from_secs(2) };
    tokio::time::timeout(patience, shell.ask(Command::Stop)).await.ok();
    // The associations' tasks get a moment to tell the gNBs.
    shell.links.borrow_mut().clear();
    tokio::time::sleep(Duration::from_millis(20)).await;
    Ok(())
}
