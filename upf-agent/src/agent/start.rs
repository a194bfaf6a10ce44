//! From a configuration to a running agent.

use std::fs::{self, File, TryLockError};
use std::os::unix::fs::DirBuilderExt;
use std::path::Path;
use std::sync::atomic::AtomicBool;
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant, SystemTime};

use anyhow::{Context, bail};
use pfcp::reliable::{self, Requests, ResponseCache};
use pfcp::{NodeId, Timestamp};
use sd_notify::NotifyState;
use signal_hook::consts::{SIGINT, SIGTERM};
use tracing::{info, warn};

use super::resume::{self, Inherited};
use super::{Agent, Sessions, classes, network, paths};
use crate::catalog::Catalog;
use crate::config::Config;
use crate::datapath::{self, Datapath};
use crate::journal::{Entry, Journal};
use crate::metrics::Metrics;
use crate::net::{Neighbours, Topology, Waker, Wire, host_stack};
use crate::{api, clock};

/// The most requests of the agent's that await an answer. Sessions are attended to only below half of it.
pub const MAX_PENDING: usize = 131_072;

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

fn inherit(config: &Config) -> anyhow::Result<Option<Inherited>> {
    resume::inherit(&config.state_dir, &config.pin_dir).or_else(|why| {
        let mut causes = why.chain().filter_map(|cause| cause.downcast_ref::<std::io::Error>());
        if causes.any(|cause| cause.kind() == std::io::ErrorKind::PermissionDenied) {
            return Err(why.context("cannot read the earlier agent's state (run as root)"));
        }
        warn!("cannot resume: {why:#}. Setting the old state aside and starting clean, with a new recovery time stamp");
        resume::set_aside(&config.state_dir).context("cannot set the old journal aside")?;
        datapath::detach(&config.pin_dir)?;
        clock::await_new_second();
        Ok(None)
    })
}

/// Runs the agent until it is told to stop. The data plane goes on after that.
pub fn run(config: Config) -> anyhow::Result<()> {
    let (started, state_dir) = (Instant::now(), config.state_dir.clone());
    let mut catalog = Catalog::new(&config);
    let topology = Topology::read().context("cannot read the host's interfaces")?;
    for instance in catalog.instances.iter().filter(|instance| !instance.settings.host_stack) {
        topology.link(&instance.interface)?;
    }
    let created = fs::DirBuilder::new().recursive(true).mode(0o700).create(&state_dir);
    created.with_context(|| {
        format!("cannot create {} (run as root, or choose another --state-dir)", state_dir.display())
    })?;
    let _state_lock = lock(&state_dir)?;
    datapath::prepare_pin_dir(&config.pin_dir)?;
    let _pin_lock = lock(&config.pin_dir)?;

    // Requests that arrive from here on wait in the sockets until the agent is ready.
    let n4 = network::bind("PFCP", config.n4.context("no N4 address")?.0)?;
    let waker = Arc::new(Waker::new()?);
    let latest = Arc::new(Mutex::new(None));
    host_stack::set_up(&catalog)?;
    Topology::watch(Arc::clone(&latest), Arc::clone(&waker))?;
    let topology = Topology::read()?;
    let (plan, mut gtp) = (topology.plan(&config, &catalog, true)?, Vec::new());
    network::note_addresses(&mut catalog, &config, &plan);
    network::bind_gtp(&mut gtp, &plan)?;
    let wire = Wire::open().context("cannot open a packet socket (run as root, or with CAP_NET_RAW)")?;
    let listeners = api::Listeners::bind(&config)?;

    let inherited = inherit(&config)?;
    let opened = Datapath::open(&config, inherited.as_ref().map(|it| it.meta), Arc::clone(&waker));
    let forget = |error| {
        if inherited.is_none() { datapath::detach(&config.pin_dir).map_or_else(|it| it, |_| error) } else { error }
    };
    let (datapath, rings) = opened.map_err(forget)?;
    let (meta, (number, len, older)) = (datapath.meta(), inherited.as_ref().map_or((1, 0, 0), |it| it.end));
    resume::warn_of_fixed_sizes(&config, &meta);
    let journal = Journal::open(&state_dir, meta.identity, number, len, older);
    let journal =
        journal.with_context(|| format!("cannot write the journal in {} (free some space)", state_dir.display()))?;

    let address = config.pfcp.advertise.unwrap_or(n4.local.ip());
    let named = |name: &String| name.parse().map_or_else(|_| NodeId::Fqdn(name.as_str().into()), NodeId::Ip);
    let timers = reliable::Config {
        t1: Duration::from_millis(config.pfcp.t1_ms.into()),
        n1: config.pfcp.n1,
        max_pending: MAX_PENDING,
    };
    let mut requests = Requests::new(timers);
    // An SMF must not take a new request for a repeat of one of the earlier agent's.
    requests.set_next_sequence(rand::random());
    let mut agent = Agent {
        node_id: config.pfcp.node_id.as_ref().map_or(NodeId::Ip(address), named),
        recovery: inherited.as_ref().map_or_else(|| SystemTime::now().into(), |it| Timestamp(it.recovery)),
        is_resumed: inherited.is_some(),
        now: clock::now(),
        next_tick: 0,
        compaction: Default::default(),
        associations: Default::default(),
        sessions: Sessions { slots: vec![None; meta.geometry.slot_mask as usize + 1], count: 0 },
        max_sessions: config.max_sessions.min(meta.geometry.slot_mask + 1),
        unchecked: None,
        timers: Default::default(),
        shared_cells: Default::default(),
        classes: classes::Classes::new(&config, &datapath),
        releases: Vec::new(),
        bridged: Default::default(),
        paths: paths::Paths::new(&config.gtpu),
        load: Default::default(),
        drain_deadline: None,
        outbox: Default::default(),
        parked: Default::default(),
        responses: ResponseCache::default(),
        topology: latest,
        neighbours: Neighbours::open()?,
        errors: Default::default(),
        calls: listeners.serve(Arc::clone(&waker))?,
        trace: None,
        metrics: Metrics::new()?,
        config,
        catalog,
        datapath,
        rings,
        journal,
        n4,
        requests,
        plan,
        gtp,
        wire,
        waker,
    };
    match inherited {
        Some(state) => agent.resume(state),
        None => {
            agent.journal_node();
            agent.journal.append(&Entry::Complete);
        }
    }
    agent.write_journal();
    agent.apply_plan(&topology)?;
    drop(topology);

    let stop = Arc::new(AtomicBool::new(false));
    for signal in [SIGTERM, SIGINT] {
        signal_hook::flag::register(signal, Arc::clone(&stop))?;
    }
    let (sessions, elapsed) = (agent.sessions.count, started.elapsed().as_millis());
    match agent.is_resumed {
        true => info!("resumed {sessions} sessions in {elapsed} ms; ready for PFCP on {}", agent.n4.local),
        false => info!("ready for PFCP on {}, with room for {} sessions", agent.n4.local, agent.max_sessions),
    }
    let _ = sd_notify::notify(false, &[NotifyState::Ready]);
    agent.serve(&stop);
    info!("stopping; XDP goes on forwarding for {} sessions until `upf-agent detach`", agent.sessions.count);
    let _ = fs::remove_file(api::socket_path(&state_dir));
    // Freeing a million sessions one by one would only delay the successor.
    std::mem::forget(agent);
    Ok(())
}
