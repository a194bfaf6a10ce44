//! Answers the operator's API from the agent's state.

use std::net::IpAddr;
use std::sync::atomic::Ordering::SeqCst;

use hyper::StatusCode;
use upf_tables::cpu::{N3, N6};
use upf_tables::heap::{Head, SLOT_UNITS};
use upf_tables::reason::Reason;

use super::sessions::slot_of;
use super::{Agent, describe};
use crate::api::model::{self, Described, Detail, Page, Status, Summary};
use crate::api::{Query, Reply};
use crate::datapath::field;
use crate::logging::printable;
use crate::session::{Counted, Rules, Session};

impl Agent {
    pub(super) fn answer_calls(&mut self) {
        // The channel is short, and a caller that finds it full is turned away.
        while let Ok(call) = self.calls.try_recv() {
            let _ = call.reply.send(self.answer(call.query).unwrap_or_else(|(status, why)| Reply::error(status, &why)));
        }
    }

    fn answer(&mut self, query: Query) -> Result<Reply, (StatusCode, String)> {
        Ok(match query {
            Query::Health => Reply::text("ok\n".into()),
            Query::Readiness => {
                let ready = self.refuse_while_draining().and(self.require_journal());
                ready
                    .map(|()| Reply::text("ready\n".into()))
                    .map_err(|it| (StatusCode::SERVICE_UNAVAILABLE, it.reason))?
            }
            Query::Metrics => Reply::text(self.render_metrics()),
            Query::Status => Reply::json(&self.status()),
            Query::Sessions { after, limit } => {
                let mut sessions = self.sessions.iter_from(after.map_or(0, |slot| slot.saturating_add(1)));
                let page: Vec<_> = sessions.by_ref().take(limit).collect();
                let next = sessions.next().and(page.last()).map(|last| last.slot.to_string());
                Reply::json(&Page {
                    sessions: page.into_iter().map(|it| self.summary(it, &it.rules())).collect(),
                    next,
                })
            }
            Query::Session(name) => Reply::json(&self.detail(self.find(&name)?)),
            Query::Trace(name) => {
                let seid = self.find(&name)?.seid;
                Reply::json(&self.trace(seid).ok_or((StatusCode::CONFLICT, "another session is being traced".into()))?)
            }
            Query::EndTrace => {
                self.end_trace();
                Reply::json(&serde_json::json!({}))
            }
            Query::Drain { seconds } => {
                self.drain(seconds);
                Reply::json(&self.status())
            }
        })
    }

    /// The session with this SEID or UE address. Where instances share the address, the first one's.
    fn find(&self, name: &str) -> Result<&Session, (StatusCode, String)> {
        let seid = name.strip_prefix("0x").map_or_else(|| name.parse(), |digits| u64::from_str_radix(digits, 16));
        let found = match (name.parse::<IpAddr>(), seid) {
            (Ok(address), _) => {
                let reached =
                    (N6..self.catalog.instances.len() as u8).find_map(|it| self.datapath.index.receiver(it, address));
                reached.and_then(|slot| self.sessions.get(slot))
            }
            (_, Ok(seid)) => self.sessions.get(slot_of(seid)).filter(|session| session.seid == seid),
            _ => return Err((StatusCode::BAD_REQUEST, format!("{name:?} is neither a SEID nor an IP address"))),
        };
        found.ok_or_else(|| (StatusCode::NOT_FOUND, format!("no session has {name}")))
    }

    fn summary(&self, session: &Session, rules: &Rules) -> Summary {
        let plain = |prefix: ipnet::IpNet| {
            if prefix.prefix_len() == prefix.max_prefix_len() { prefix.addr().to_string() } else { prefix.to_string() }
        };
        Summary {
            seid: format!("{:#x}", session.seid),
            cp_seid: format!("{:#x}", session.cp_seid),
            smf: self.associations.get(&session.association).map(|it| it.name.clone()).unwrap_or_default(),
            ue_addresses: rules.prefixes().into_iter().map(plain).collect(),
            dnn: session.profile.dnn.as_deref().map(String::from),
            slice: session.profile.snssai().map(|slice| slice.to_string()),
        }
    }

    fn detail(&self, session: &Session) -> Detail {
        let (rules, mut current) = (session.rules(), session.clone());
        self.credit(&mut current, &rules.urrs, None);
        let pdr = |pdr: &pfcp::CreatePdr| {
            let tap = current.taps.iter().find(|tap| tap.pdr == pdr.pdr_id.0 && tap.counted == Counted::Forwarded);
            let (packets, bytes) = tap.map_or((0, 0), |tap| (tap.packets, tap.bytes));
            model::Pdr { id: pdr.pdr_id.0, rule: describe::pdr(&rules, pdr), packets, bytes }
        };
        let last_drop = field!(self.datapath.heap, session.slot * SLOT_UNITS, Head.last_drop: u32).load(SeqCst);
        Detail {
            summary: self.summary(session, &rules),
            pdrs: rules.pdrs.iter().map(pdr).collect(),
            fars: rules
                .fars
                .iter()
                .map(|it| Described { id: it.far_id.0, rule: describe::far(it, &self.catalog) })
                .collect(),
            qers: rules.qers.iter().map(|it| Described { id: it.qer_id.0, rule: describe::qer(it) }).collect(),
            urrs: rules
                .urrs
                .iter()
                .zip(&current.usage)
                .map(|(it, usage)| Described { id: it.urr_id.0, rule: describe::urr(it, usage) })
                .collect(),
            buffered_packets: self.datapath.queue(session.slot).depth().into(),
            last_drop: Reason::from_code(last_drop).map(|reason| reason.name().into()),
        }
    }

    fn status(&self) -> Status {
        let total = |downlink: u8| {
            let classes = self.classes.iter().map(|(class, _)| self.datapath.rows.traffic(class + downlink));
            classes.fold(model::Traffic::default(), |sum, it| model::Traffic {
                packets: sum.packets + it.packets,
                bytes: sum.bytes + it.bytes,
            })
        };
        let association = |it: &super::Association| model::Association {
            node_id: it.name.clone(),
            address: it.address.to_string(),
            reachable: it.deadline.is_none(),
            sessions: it.sessions,
        };
        let interface =
            |it: &crate::datapath::Attachment| model::Interface { name: it.name.clone(), xdp_mode: it.mode.into() };
        Status {
            version: env!("CARGO_PKG_VERSION").into(),
            node_id: self.node_id.to_string(),
            recovery_time_stamp: self.recovery.0,
            resumed: self.is_resumed,
            draining: self.drain_deadline.is_some(),
            sessions: self.sessions.count,
            max_sessions: self.max_sessions,
            slots_used: self.datapath.slots.used(),
            heap_bytes_used: self.datapath.allocator.used_bytes(),
            buffered_packets: self.datapath.buffers_used(),
            journal_bytes: self.journal.bytes(),
            interfaces: self.datapath.links.attached.values().map(interface).collect(),
            associations: self.associations.values().map(association).collect(),
            traffic: model::Directions { uplink: total(0), downlink: total(1) },
            drops: Reason::ALL.iter().map(|&it| (it.name().into(), self.datapath.rows.drops(it))).collect(),
        }
    }

    fn render_metrics(&mut self) -> String {
        let mut traffic = Vec::new();
        for (class, label) in self.classes.iter() {
            let (slice, instance) = match label {
                Some((slice, instance)) => {
                    (slice.map_or("none".into(), |it| it.to_string()), self.catalog.get(instance))
                }
                None => ("other".into(), self.catalog.get(N6)),
            };
            for (direction, class, ingress) in
                [("uplink", class, self.catalog.get(N3)), ("downlink", class + 1, instance)]
            {
                let labels =
                    [direction.into(), ingress.interface.clone(), printable(&instance.settings.name), slice.clone()];
                traffic.push((labels, self.datapath.rows.traffic(class)));
            }
        }
        let (failed, instructions) = (self.paths.failed().count(), self.datapath.links.verified_instructions());
        self.metrics.render(&self.status(), &traffic, [self.paths.len() - failed, failed], instructions.unwrap_or(0))
    }
}
