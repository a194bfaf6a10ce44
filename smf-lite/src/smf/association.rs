//! PFCP associations (TS 29.244 6.2), and noticing that a UPF has lost its sessions (TS 23.527 4).

use super::n4::Failure;
use super::{Event, SWEEP_WIDTH, Smf};
use crate::services::SessionManagement;
use crate::{config, view};
use futures_channel::oneshot;
use futures_util::future::{join_all, select};
use futures_util::{StreamExt, stream};
use ids5g::{Dnn, Snssai};
use pfcp::{Body, Cause, Seid, Timestamp, UpFunctionFeatures};
use std::cell::{Cell, RefCell};
use std::net::{IpAddr, SocketAddr};
use std::{pin::pin, rc::Rc, time::Duration};

const RETRY: Duration = Duration::from_secs(1);
/// The most sessions that are remembered for deletion while their UPF does not answer.
const MAX_ORPHANS: usize = 1 << 20;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum State {
    /// The UPF has none of this SMF's sessions.
    Unassociated,
    Up,
    /// It has stopped answering, and may still be forwarding.
    Silent,
    /// It has asked for its sessions to be moved away.
    Draining,
    Stopped,
}

pub(super) struct Upf {
    pub(super) address: SocketAddr,
    dnns: Vec<Dnn>,
    slices: Vec<Snssai>,
    pub(super) state: Cell<State>,
    /// Counts associations. A SEID means something only within the one that gave it.
    pub(super) epoch: Cell<u32>,
    recovery: Cell<Option<Timestamp>>,
    orphans: RefCell<Vec<Seid>>,
    /// Ends the wait between two heartbeats.
    alarm: RefCell<Option<oneshot::Sender<()>>>,
}

impl Upf {
    pub(super) fn new(config: &config::Upf) -> Self {
        Self {
            address: config.address,
            dnns: config.dnns.clone(),
            slices: config.slices.clone(),
            state: Cell::new(State::Unassociated),
            epoch: Cell::new(0),
            recovery: Cell::new(None),
            orphans: RefCell::default(),
            alarm: RefCell::default(),
        }
    }

    pub(super) fn serves(&self, slice: Snssai) -> bool {
        self.slices.is_empty() || self.slices.contains(&slice)
    }

    pub(super) fn takes(&self, dnn: &Dnn, slice: Snssai) -> bool {
        self.state.get() == State::Up && self.serves(slice) && (self.dnns.is_empty() || self.dnns.contains(dnn))
    }

    /// The association has gone, and the sessions with it.
    pub(super) fn lose(&self, why: &str) {
        if !matches!(self.state.get(), State::Unassociated | State::Stopped) {
            tracing::warn!("UPF {} has lost its sessions: {why}", self.address);
            self.state.set(State::Unassociated);
            self.epoch.set(self.epoch.get() + 1);
            self.orphans.take();
            self.alarm.take();
        }
    }

    /// Notes a session whose deletion was not answered.
    pub(super) fn delete_later(&self, seid: Seid) {
        let mut orphans = self.orphans.borrow_mut();
        if orphans.len() < MAX_ORPHANS {
            orphans.push(seid);
        }
    }

    fn check_recovery(&self, stamp: Timestamp) {
        if self.recovery.get() != Some(stamp) {
            self.lose("it has restarted");
        }
    }
}

impl Smf {
    pub(super) async fn keep_associated(self: Rc<Self>, index: usize) {
        let (upf, mut complained) = (&self.upfs[index], false);
        loop {
            let pause = match upf.state.get() {
                State::Stopped => return,
                State::Unassociated | State::Silent => match self.associate(index).await {
                    Ok(()) => {
                        complained = false;
                        continue;
                    }
                    Err(failure) => {
                        if !std::mem::replace(&mut complained, true) {
                            tracing::warn!(
                                "cannot associate with UPF {}, and will keep trying: {failure}",
                                upf.address
                            );
                        }
                        RETRY
                    }
                },
                State::Up | State::Draining => Duration::from_secs(self.config.smf.heartbeat_seconds.into()),
            };
            let (alarm, rung) = oneshot::channel();
            upf.alarm.replace(Some(alarm));
            select(pin!(self.runtime.sleep(pause)), rung).await;
            if matches!(upf.state.get(), State::Up | State::Draining) {
                self.heartbeat(upf).await;
            }
        }
    }

    /// Sets the association up. A silent UPF is asked this rather than for a heartbeat, which it might answer without
    /// an association, or ignore after a restart; it is also asked to keep the sessions that it has.
    async fn associate(&self, index: usize) -> Result<(), Failure> {
        let upf = &self.upfs[index];
        let own = match self.n4.address {
            IpAddr::V4(address) => pfcp::NodeAddress { ipv4: Some(address), ipv6: None },
            IpAddr::V6(address) => pfcp::NodeAddress { ipv4: None, ipv6: Some(address) },
        };
        let retention = pfcp::SessionRetentionInformation { cp_addresses: vec![own], ..Default::default() };
        let request = pfcp::AssociationSetupRequest {
            node_id: self.n4.node_id(),
            recovery_time_stamp: self.n4.recovery,
            session_retention: (upf.state.get() == State::Silent).then_some(retention),
            ..Default::default()
        };
        let Body::AssociationSetupResponse(response) = self.n4.request(upf.address, Seid(0), request).await? else {
            return Err(Failure::Other("it does not speak PFCP version 1".into()));
        };
        if !response.up_function_features.unwrap_or_default().contains(UpFunctionFeatures::FTUP) {
            return Err(Failure::Other("it does not allocate F-TEIDs (feature FTUP)".into()));
        }
        upf.check_recovery(response.recovery_time_stamp);
        if !response.flags.is_some_and(|flags| flags.contains(pfcp::AsRspFlags::PSREI)) {
            upf.lose("it has not kept them while it was silent");
        }
        match upf.state.get() {
            State::Unassociated => self.sweep(Some(index), || Event::Restore),
            State::Silent => {}
            _ => return Ok(()),
        }
        upf.recovery.set(Some(response.recovery_time_stamp));
        upf.state.set(State::Up);
        tracing::info!("UPF {} is associated", upf.address);
        Ok(())
    }

    async fn heartbeat(&self, upf: &Upf) {
        let request = pfcp::HeartbeatRequest { recovery_time_stamp: self.n4.recovery, ..Default::default() };
        let Ok(Body::HeartbeatResponse(response)) = self.n4.request(upf.address, Seid(0), request).await else {
            if upf.state.get() == State::Up {
                tracing::warn!("UPF {} does not answer heartbeats; it gets no new sessions", upf.address);
                upf.state.set(State::Silent);
            }
            return;
        };
        upf.check_recovery(response.recovery_time_stamp);
        let next_orphan = || upf.orphans.borrow_mut().pop();
        while let Some(seid) = next_orphan() {
            let epoch = upf.epoch.get();
            let outcome = self.n4.request(upf.address, seid, pfcp::SessionDeletionRequest::default()).await;
            if matches!(outcome, Err(Failure::Silent)) && epoch == upf.epoch.get() {
                return upf.delete_later(seid);
            }
        }
    }

    /// A PFCP datagram. Only the configured UPFs are heard, but for heartbeats, which anyone may send.
    pub(crate) fn receive(&self, from: SocketAddr, datagram: &[u8]) {
        let index = self.upfs.iter().position(|upf| upf.address.ip() == from.ip());
        for frame in pfcp::frames(datagram) {
            self.n4.receive(from, &frame, |request| {
                let (seid, cause) = match (request, index) {
                    (Body::HeartbeatRequest(heartbeat), _) => {
                        index.iter().for_each(|index| self.upfs[*index].check_recovery(heartbeat.recovery_time_stamp));
                        (Seid(0), Cause::Accepted)
                    }
                    (_, None) => (Seid(0), Cause::NoEstablishedAssociation),
                    (Body::SessionReportRequest(report), Some(index)) => {
                        self.accept_report(index, frame.header.seid, report)
                    }
                    (request, Some(index)) => (Seid(0), self.node_request(index, &request)),
                };
                Some((
                    seid,
                    Body::response_to(frame.header.message_type, cause, None, &self.n4.node_id(), self.n4.recovery)?,
                ))
            });
        }
    }

    fn node_request(&self, index: usize, request: &Body) -> Cause {
        let upf = &self.upfs[index];
        match request {
            // The SMF's own request follows at once, so that both ends agree on which association counts.
            Body::AssociationSetupRequest(_) => upf.lose("it sets the association up anew"),
            Body::AssociationReleaseRequest(_) => upf.lose("it has released the association"),
            Body::AssociationUpdateRequest(update) => {
                let leaving =
                    update.release_request.is_some_and(|flags| flags.contains(pfcp::AssociationReleaseFlags::SARR));
                if leaving && upf.state.get() == State::Up {
                    self.drain(index);
                }
            }
            Body::NodeReportRequest(report) => {
                if report.report_type.contains(pfcp::NodeReportType::UPFR) {
                    tracing::warn!("UPF {} reports that a gNB does not answer on N3", upf.address);
                }
            }
            _ => return Cause::ServiceNotSupported,
        }
        Cause::Accepted
    }

    /// Has the UEs set their sessions up again, elsewhere if there is another UPF, and then releases the association.
    fn drain(&self, index: usize) {
        let Some(smf) = self.me.upgrade() else { return };
        tracing::warn!(
            "UPF {} asks to be released; its UEs are told to establish their sessions again",
            self.upfs[index].address
        );
        self.upfs[index].state.set(State::Draining);
        self.sweep(Some(index), || Event::Displaced);
        self.runtime.spawn(async move {
            let upf = &smf.upfs[index];
            let in_use = || smf.sessions.borrow().values().any(|entry| entry.upf == index && entry.seid != Seid(0));
            while upf.state.get() == State::Draining && in_use() {
                smf.runtime.sleep(RETRY).await;
            }
            if upf.state.get() == State::Draining {
                smf.release_association(upf).await;
                smf.runtime.sleep(Duration::from_secs(smf.config.smf.heartbeat_seconds.into())).await;
                if upf.state.get() == State::Draining {
                    upf.lose("the association is released");
                }
            }
        });
    }

    async fn release_association(&self, upf: &Upf) {
        let request = pfcp::AssociationReleaseRequest { node_id: self.n4.node_id(), ..Default::default() };
        self.n4.request(upf.address, Seid(0), request).await.ok();
    }

    /// Releases every association, which makes the UPFs delete this SMF's sessions.
    pub(crate) async fn stop(&self) {
        // Only deleting a session brings its last usage report.
        if self.config.smf.usage_file.is_some() {
            self.upfs.iter().filter(|upf| upf.state.get() == State::Up).for_each(|upf| upf.state.set(State::Draining));
            let contexts: Vec<_> = self.sessions.borrow().keys().copied().collect();
            stream::iter(contexts).for_each_concurrent(SWEEP_WIDTH, |context| self.release(context)).await;
        }
        let associated = self.upfs.iter().filter(|upf| upf.state.replace(State::Stopped) != State::Unassociated);
        join_all(associated.map(|upf| self.release_association(upf))).await;
    }

    pub(crate) fn upfs(&self) -> Vec<view::Upf> {
        self.upfs.iter().map(|upf| view::Upf { address: upf.address, up: upf.state.get() == State::Up }).collect()
    }
}
