//! Answers the operator's questions from the agent's state. All of it runs in the agent's loop.

use std::net::IpAddr;
use std::sync::atomic::Ordering::SeqCst;

use axum::http::StatusCode;
use axum::http::header::CONTENT_TYPE;
use axum::response::{IntoResponse, Response};
use ipnet::IpNet;
use pfcp::CreatePdr;
use serde::Serialize;
use upf_tables::network::N6;
use upf_tables::reason::Reason;

use super::model::{self, Described, Detail, Page, Status, Summary};
use super::{describe, scrape, trace};
use crate::agent::Agent;
use crate::datapath::{Attachment, Path};
use crate::install::{Installer, counters};
use crate::n4::Association;
use crate::session::{Counted, Counter, Rules, Session};

#[derive(Debug, PartialEq, Eq)]
pub enum Query {
    Health,
    Readiness,
    Metrics,
    Status,
    Sessions { after: Option<u32>, limit: usize },
    Session(String),
    Trace(String),
    EndTrace,
    Drain { seconds: u32 },
}

pub struct Reply {
    status: StatusCode,
    content_type: &'static str,
    body: String,
}

impl Reply {
    pub fn text(body: String) -> Self {
        Self { status: StatusCode::OK, content_type: "text/plain; version=0.0.4; charset=utf-8", body }
    }

    pub fn json(value: &impl Serialize) -> Self {
        Self {
            status: StatusCode::OK,
            content_type: "application/json",
            body: serde_json::to_string(value).unwrap_or_default() + "\n",
        }
    }

    pub fn error(status: StatusCode, error: &str) -> Self {
        Self { status, ..Self::json(&model::Failure { error: error.into() }) }
    }
}

impl IntoResponse for Reply {
    fn into_response(self) -> Response {
        (self.status, [(CONTENT_TYPE, self.content_type)], self.body).into_response()
    }
}

pub fn answer(agent: &mut Agent, query: Query) -> Result<Reply, Reply> {
    Ok(match query {
        Query::Health => Reply::text("ok\n".into()),
        Query::Readiness => {
            agent.readiness().map_err(|it| Reply::error(StatusCode::SERVICE_UNAVAILABLE, &it.reason))?;
            Reply::text("ready\n".into())
        }
        Query::Metrics => Reply::text(scrape::render(agent, &status(agent))),
        Query::Status => Reply::json(&status(agent)),
        Query::Sessions { after, limit } => Reply::json(&page(agent, after, limit)),
        Query::Session(name) => Reply::json(&detail(agent, find(agent.installer(), &name)?)),
        Query::Trace(name) => {
            let seid = find(agent.installer(), &name)?.seid;
            let traced = trace::read(agent, seid);
            Reply::json(&traced.ok_or_else(|| Reply::error(StatusCode::CONFLICT, "another session is being traced"))?)
        }
        Query::EndTrace => {
            agent.end_trace();
            Reply::json(&serde_json::Map::new())
        }
        Query::Drain { seconds } => {
            agent.drain(seconds);
            Reply::json(&status(agent))
        }
    })
}

/// The session with this SEID or UE address. Where instances share the address, the first one's.
fn find<'a>(installer: &'a Installer, name: &str) -> Result<&'a Session, Reply> {
    let seid = name.strip_prefix("0x").map_or_else(|| name.parse(), |digits| u64::from_str_radix(digits, 16));
    let found = match (name.parse::<IpAddr>(), seid) {
        (Ok(address), _) => {
            let mut instances = N6..installer.catalog.instances.len() as u8;
            let slot = instances.find_map(|instance| installer.datapath.index.receiver(instance, address));
            slot.and_then(|slot| installer.sessions.get(slot))
        }
        (_, Ok(seid)) => installer.sessions.by_seid(seid),
        _ => {
            return Err(Reply::error(
                StatusCode::BAD_REQUEST,
                &format!("{name:?} is neither a SEID nor an IP address"),
            ));
        }
    };
    found.ok_or_else(|| Reply::error(StatusCode::NOT_FOUND, &format!("no session has {name}")))
}

fn page(agent: &Agent, after: Option<u32>, limit: usize) -> Page {
    let mut rest = agent.installer().sessions.iter_from(after.map_or(0, |slot| slot.saturating_add(1)));
    let sessions: Vec<_> = rest.by_ref().take(limit).collect();
    let next = rest.next().and(sessions.last()).map(|last| last.slot.to_string());
    Page { sessions: sessions.into_iter().map(|it| summary(agent, it, &it.rules())).collect(), next }
}

fn summary(agent: &Agent, session: &Session, rules: &Rules) -> Summary {
    let plain = |prefix: IpNet| {
        if prefix.prefix_len() == prefix.max_prefix_len() { prefix.addr().to_string() } else { prefix.to_string() }
    };
    Summary {
        seid: format!("{:#x}", session.seid),
        cp_seid: format!("{:#x}", session.cp_seid),
        smf: agent.associations().get(session.association).map(|it| it.name().into()).unwrap_or_default(),
        ue_addresses: rules.prefixes().into_iter().map(plain).collect(),
        dnn: session.profile.dnn.as_deref().map(String::from),
        slice: session.profile.snssai().map(|slice| slice.to_string()),
    }
}

fn detail(agent: &Agent, session: &Session) -> Detail {
    let Installer { datapath, catalog, .. } = agent.installer();
    let rules = session.rules();
    let current = counters::peek(datapath, session, &rules.urrs, agent.now());

    let pdr = |pdr: &CreatePdr| {
        let is_its = |counter: &&Counter| counter.pdr == pdr.pdr_id.0 && counter.counted == Counted::Forwarded;
        let counter = current.counters.iter().find(is_its);
        model::Pdr {
            id: pdr.pdr_id.0,
            rule: describe::pdr(&rules, pdr),
            packets: counter.map_or(0, |counter| counter.packets),
            bytes: counter.map_or(0, |counter| counter.bytes),
        }
    };
    let urrs = rules.urrs.iter().zip(&current.usage);
    let last_drop = datapath.head(session.slot).last_drop.load(SeqCst).into();
    Detail {
        summary: summary(agent, session, &rules),
        pdrs: rules.pdrs.iter().map(pdr).collect(),
        fars: rules.fars.iter().map(|it| Described { id: it.far_id.0, rule: describe::far(it, catalog) }).collect(),
        qers: rules.qers.iter().map(|it| Described { id: it.qer_id.0, rule: describe::qer(it) }).collect(),
        urrs: urrs.map(|(it, usage)| Described { id: it.urr_id.0, rule: describe::urr(it, usage) }).collect(),
        buffered_packets: datapath.queue(session.slot).depth().into(),
        last_drop: Reason::from_code(last_drop).map(|reason| reason.name().into()),
    }
}

fn traffic(installer: &Installer) -> model::Directions {
    let mut total = model::Directions::default();
    for (class, _) in installer.classes().iter() {
        for (sum, class) in [(&mut total.uplink, class), (&mut total.downlink, class + 1)] {
            let traffic = installer.datapath.rows.traffic(class);
            sum.packets += traffic.packets;
            sum.bytes += traffic.bytes;
        }
    }
    total
}

fn status(agent: &Agent) -> Status {
    let Installer { datapath, sessions, .. } = agent.installer();
    let association = |it: &Association| model::Association {
        node_id: it.name().into(),
        address: it.address().to_string(),
        reachable: it.is_reachable(),
        dialect: it.habits().dialect.map(|dialect| dialect.to_string()),
        dialect_pinned: it.habits().is_pinned,
        sessions: sessions.count_of(it.id()),
    };
    let interface = |it: &Attachment| model::Interface { name: it.name.clone(), xdp_mode: it.mode.into() };
    let packets_on = |path| {
        let classes = agent.installer().classes().iter().flat_map(|(uplink, _)| [uplink, uplink + 1]);
        classes.map(|class| datapath.rows.packets_on(path, class)).sum()
    };

    Status {
        version: env!("CARGO_PKG_VERSION").into(),
        node_id: agent.node().id().to_string(),
        recovery_time_stamp: agent.node().recovery().0,
        resumed: agent.is_resumed(),
        draining: agent.node().is_draining(),
        sessions: sessions.count(),
        max_sessions: sessions.limit(),
        slots_used: datapath.slots.used(),
        heap_bytes_used: datapath.allocator.used_bytes(),
        policies: datapath.policy_count() as u64,
        buffered_packets: datapath.buffers_used(),
        journal_bytes: agent.journal_bytes(),
        interfaces: datapath.links.attached.values().map(interface).collect(),
        associations: agent.associations().iter().map(association).collect(),
        traffic: traffic(agent.installer()),
        tuned_packets: packets_on(Path::Tuned),
        general_packets: packets_on(Path::General),
        drops: Reason::ALL.iter().map(|&it| (it.name().into(), datapath.rows.drops(it))).collect(),
    }
}
