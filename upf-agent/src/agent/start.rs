//! From a configuration to an agent that is ready to run.

use std::fs::{self, File, TryLockError};
use std::os::unix::fs::DirBuilderExt;
use std::path::Path;
use std::sync::Arc;
use std::time::{Duration, Instant, SystemTime};

use anyhow::{Context, bail};
use pfcp::Timestamp;
use tracing::warn;

use super::network::Network;
use super::operator::Calls;
use super::{Agent, migrate};
use crate::clock;
use crate::config::Config;
use crate::config::catalog::Catalog;
use crate::datapath::{self, Datapath, Predecessor, Rings, Sizes};
use crate::gtpu::{Endpoints, Exceptions, Paths};
use crate::host::{BusyPoll, Topology, Udp, Waker, Wire, host_stack};
use crate::install::{Buffers, EndMarkers, Installer};
use crate::metrics::Metrics;
use crate::n4::{Associations, Connector, Endpoint, Load, Node, RecentErrors, Requests};
use crate::store::record::Entry;
use crate::store::{self, Legacy, Store};

/// Keeps any other agent out of a directory, for as long as the result lives.
pub fn lock(dir: &Path) -> anyhow::Result<File> {
    let handle = File::open(dir).with_context(|| format!("cannot open {} (run as root)", dir.display()))?;
    // A predecessor that was killed a moment ago may still be on its way out.
    let deadline = Instant::now() + Duration::from_secs(1);
    loop {
        match handle.try_lock() {
            Ok(()) => return Ok(handle),
            Err(TryLockError::WouldBlock) if Instant::now() < deadline => std::thread::sleep(Duration::from_millis(5)),
            Err(TryLockError::WouldBlock) => bail!(
                "another agent is running on {}: stop it first, or use another --state-dir and --pin-dir",
                dir.display()
            ),
            Err(TryLockError::Error(error)) => return Err(error).context(format!("cannot lock {}", dir.display())),
        }
    }
}

fn inherit(config: &Config) -> anyhow::Result<Option<Legacy>> {
    store::inherit(&config.state_dir, &config.pin_dir).or_else(|why| {
        let mut causes = why.chain().filter_map(|cause| cause.downcast_ref::<std::io::Error>());
        if causes.any(|cause| cause.kind() == std::io::ErrorKind::PermissionDenied) {
            return Err(why.context("cannot read the earlier agent's state (run as root)"));
        }
        warn!("cannot resume: {why:#}. Setting the old state aside and starting clean, with a new recovery time stamp");
        store::set_aside(&config.state_dir).context("cannot set the old journal aside")?;
        datapath::detach(&config.pin_dir)?;
        clock::await_new_second();
        Ok(None)
    })
}

/// The directories and sockets of an agent that has not touched the tables yet.
pub struct Prepared {
    config: Config,
    started: Instant,
    locks: [File; 2],
    catalog: Catalog,
    network: Network,
    topology: Topology,
    waker: Arc<Waker>,
    n4: Udp,
    gtpu: Endpoints,
    wire: Wire,
}

fn lock_directories(config: &Config) -> anyhow::Result<[File; 2]> {
    let created = fs::DirBuilder::new().recursive(true).mode(0o700).create(&config.state_dir);
    created.with_context(|| {
        format!("cannot create {} (run as root, or choose another --state-dir)", config.state_dir.display())
    })?;
    let state = lock(&config.state_dir)?;

    datapath::prepare_pin_dir(&config.pin_dir)?;
    Ok([state, lock(&config.pin_dir)?])
}

/// Does all that can fail because of the host. Requests that arrive from here on wait in the sockets.
pub fn prepare(config: Config) -> anyhow::Result<Prepared> {
    let started = Instant::now();
    let mut catalog = Catalog::new(&config);
    let topology = Topology::read().context("cannot read the host's interfaces")?;
    for instance in catalog.instances.iter().filter(|instance| !instance.settings.host_stack) {
        topology.link(&instance.interface)?;
    }
    let locks = lock_directories(&config)?;

    let n4 = Udp::listen("PFCP", config.n4.context("no N4 address")?.0)?;
    let waker = Arc::new(Waker::new()?);
    host_stack::set_up(&catalog)?;
    let (network, topology) = Network::watch(config.clone(), &mut catalog, Arc::clone(&waker))?;

    let mut gtpu = Endpoints::default();
    gtpu.bind(&network.plan().gtp_addresses)?;
    let wire = Wire::open().context("cannot open a packet socket (run as root, or with CAP_NET_RAW)")?;
    Ok(Prepared { config, started, locks, catalog, network, topology, waker, n4, gtpu, wire })
}

/// Loads the program over the earlier agent's tables or over new ones, which a failure does not leave behind.
fn open_datapath(
    config: &Config,
    legacy: Option<&Legacy>,
    numa_node: Option<u32>,
    waker: Arc<Waker>,
) -> anyhow::Result<(Datapath, Rings)> {
    let adopted = legacy.and_then(|legacy| legacy.tables);
    let predecessor = legacy.and_then(|legacy| legacy.predecessor.as_ref());
    let sizes = predecessor.into_iter().map(Predecessor::sizes).fold(Sizes::configured(config), Sizes::max);
    let opened = Datapath::open(config, adopted, sizes, numa_node, waker);
    if let (Ok((datapath, _)), Some(predecessor), None) = (&opened, predecessor, adopted) {
        datapath.inherit_labels(predecessor);
    }
    match opened {
        Err(error) if legacy.is_none() => datapath::detach(&config.pin_dir).and(Err(error)),
        Err(error) if adopted.is_none() => Err(migrate::abandon(config, error)),
        opened => opened,
    }
}

impl Prepared {
    /// Takes over from an earlier agent or starts clean, and attaches the program.
    pub fn start(self) -> anyhow::Result<Agent> {
        let Self { config, started, locks, catalog, network, topology, waker, n4, gtpu, wire } = self;
        let legacy = inherit(&config)?;
        let (datapath, rings) =
            open_datapath(&config, legacy.as_ref(), network.plan().numa_node(), Arc::clone(&waker))?;
        let meta = datapath.meta();
        if config.max_sessions != meta.max_sessions {
            warn!("the tables stay sized for {} sessions until `upf-agent detach`", meta.max_sessions);
        }

        let state_dir = &config.state_dir;
        let end = legacy.as_ref().map(|it| if it.tables.is_some() { it.state.end } else { it.state.end.successor() });
        let store = Store::open(state_dir, meta.identity, end)
            .with_context(|| format!("cannot write the journal in {} (free some space)", state_dir.display()))?;
        let recovery = legacy.as_ref().map_or_else(|| SystemTime::now().into(), |it| Timestamp(it.state.recovery));
        let metrics = Metrics::new()?;
        let Rings { events, frames, notices, traces, replies } = rings;

        let mut agent = Agent {
            node: Node::new(&config.pfcp, n4.local.ip(), recovery),
            associations: Associations::new(&config.pfcp, n4.local),
            endpoint: Endpoint::new(n4, &config.pfcp, metrics.clone()),
            requests: Requests::new(&config.pfcp, metrics.clone()),
            connector: Connector::new(&config.pfcp),
            load: Load::default(),
            paths: Paths::new(&config.gtpu),
            recent_errors: RecentErrors::default(),
            exceptions: Exceptions::new(&config.gtpu, [frames, notices, replies], gtpu, wire, metrics.clone())?,
            installer: Installer::new(&config, catalog, datapath),
            buffers: Buffers::default(),
            end_markers: EndMarkers::default(),
            store,
            network,
            events,
            traces,
            calls: Calls::new(Arc::clone(&waker)),
            waker,
            metrics,
            busy_poll: BusyPoll::new(Duration::from_micros(config.pfcp.busy_poll_us.into())),
            started,
            is_resumed: legacy.is_some(),
            now: clock::now(),
            next_tick: 0,
            _locks: locks,
        };

        match legacy {
            Some(Legacy { mut state, tables, predecessor }) => {
                if let Some(old) = predecessor {
                    if tables.is_none() {
                        agent.move_in(&old, &mut state).map_err(|error| migrate::abandon(&config, error))?;
                    }
                    agent.retire_predecessor(old, &mut state, &topology)?;
                }
                agent.resume(state);
            }
            None => {
                agent.journal_node();
                agent.store.append(&Entry::Complete);
            }
        }
        agent.store.write(&agent.installer.datapath);
        agent.network.apply(&topology, &mut agent.installer, &mut agent.exceptions, &mut agent.endpoint)?;
        Ok(agent)
    }
}
