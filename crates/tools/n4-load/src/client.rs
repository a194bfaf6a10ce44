//! The SMF's end of one association, built to keep a UPF busy from one thread.

use std::net::{SocketAddr, UdpSocket};
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::time::Duration;

use anyhow::{Context, Result, bail, ensure};
use pfcp::*;

use crate::link::{Link, Run};
use crate::{Pace, Plan, Report, Session};

/// An association with one UPF, and the sessions installed through it.
pub struct Client {
    link: Link,
    sessions: Vec<Session>,
    features: UpFunctionFeatures,
}

/// Our SEID is a session's position plus one. While some are missing, the UPF's may not be found.
fn seid_in(sessions: &[Session], ours: Seid) -> Seid {
    sessions.get(ours.0.wrapping_sub(1) as usize).map_or(Seid(0), |session| session.seid)
}

impl Client {
    /// Speaks to `upf` from `socket`, whose address is the Node ID. Nothing is sent yet.
    pub fn new(socket: UdpSocket, upf: SocketAddr) -> Result<Self> {
        Ok(Self { link: Link::new(socket, upf)?, sessions: Vec::new(), features: UpFunctionFeatures::empty() })
    }

    /// A flag that, while set, ends any run once its open requests are answered.
    pub fn interrupt_flag(&self) -> Arc<AtomicBool> {
        self.link.interrupted.clone()
    }

    /// The installed sessions, in the order of their UE addresses.
    pub fn sessions(&self) -> &[Session] {
        &self.sessions
    }

    /// Sets the association up.
    pub fn associate(&mut self) -> Result<()> {
        let (node_id, recovery_time_stamp) = (self.link.local.into(), self.link.started);
        let request = AssociationSetupRequest { node_id, recovery_time_stamp, ..Default::default() };
        if let Body::AssociationSetupResponse(response) = self.ask("Association Setup", request.into())? {
            self.features = response.up_function_features.unwrap_or_default();
        }
        Ok(())
    }

    /// Ends the association, and with it any session that is left.
    pub fn release(&mut self) -> Result<()> {
        let request = AssociationReleaseRequest { node_id: self.link.local.into(), ..Default::default() };
        self.ask("Association Release", request.into())?;
        self.sessions.clear();
        Ok(())
    }

    fn ask(&mut self, what: &'static str, request: Body) -> Result<Body> {
        struct Once(Body, Option<Body>);
        impl Run for Once {
            fn request(&mut self, _: u32, out: &mut Vec<u8>) -> Result<(), TooLong> {
                self.0.encode_message(Seid(0), 0, out)
            }
            fn accepted(&mut self, _: u32, response: Body) -> Result<()> {
                self.1 = Some(response);
                Ok(())
            }
            fn seid(&self, _: Seid) -> Seid {
                Seid(0)
            }
        }
        let mut once = Once(request, None);
        let report = self.link.drive(what, 1, Pace { window: 1, rate: None }, &mut once)?;
        let Link { upf, local, .. } = &self.link;
        if let Some(&cause) = report.rejected.keys().next() {
            bail!("{upf} rejected {what} from {local} with cause {cause} ({:?})", Cause::from(cause));
        }
        once.1
            .with_context(|| format!("{upf} did not answer {what}: check that a UPF listens there and allows {local}"))
    }

    /// Sends one heartbeat, and returns the UPF's Recovery Time Stamp if it comes within `wait`.
    pub fn heartbeat(&mut self, wait: Duration) -> Result<Option<Timestamp>> {
        self.link.heartbeat(wait, |ours| seid_in(&self.sessions, ours))
    }

    /// Installs `count` sessions. The client must hold none yet.
    pub fn establish(&mut self, plan: &Plan, count: u32, pace: Pace) -> Result<Report> {
        struct Establish<'a>(&'a Plan, SessionEstablishmentRequest, Vec<Option<Session>>);
        impl Run for Establish<'_> {
            fn request(&mut self, n: u32, out: &mut Vec<u8>) -> Result<(), TooLong> {
                self.2.push(None);
                self.0.address(&mut self.1, n);
                self.1.encode_message(Seid(0), 0, out)
            }
            fn accepted(&mut self, n: u32, response: Body) -> Result<()> {
                let Body::SessionEstablishmentResponse(response) = response else { bail!("the UPF sent {response:?}") };
                let session =
                    self.0.session(n, &response).context("the UPF gave a session no F-SEID or no IPv4 F-TEID");
                self.2[n as usize] = Some(session?);
                Ok(())
            }
            fn seid(&self, ours: Seid) -> Seid {
                self.2.get(ours.0.wrapping_sub(1) as usize).copied().flatten().map_or(Seid(0), |session| session.seid)
            }
        }
        ensure!(self.sessions.is_empty(), "the earlier sessions must be deleted first");
        plan.check(count)?;
        let chooses = self.features.contains(UpFunctionFeatures::FTUP);
        ensure!(chooses || plan.upf_n3.is_some(), "this UPF does not choose TEIDs: give its N3 address with --upf-n3");
        let mut run = Establish(plan, plan.establishment(self.link.local), Vec::new());
        let report = self.link.drive("Establishing", count, pace, &mut run);
        self.sessions = run.2.into_iter().flatten().collect();
        report
    }

    /// Sends `count` modifications, scattered over the sessions. Each gives a downlink tunnel a new TEID.
    pub fn modify(&mut self, plan: &Plan, count: u32, pace: Pace) -> Result<Report> {
        struct Modify<'a>(&'a Plan, &'a mut [Session]);
        impl Modify<'_> {
            /// A prime stride visits every session once before any twice.
            fn index(&self, n: u32) -> usize {
                (u64::from(n) * 2_654_435_761 % self.1.len() as u64) as usize
            }
            fn teid(n: u32) -> Teid {
                Teid(1 << 31 | n)
            }
        }
        impl Run for Modify<'_> {
            fn request(&mut self, n: u32, out: &mut Vec<u8>) -> Result<(), TooLong> {
                self.0.modification(Self::teid(n)).encode_message(self.1[self.index(n)].seid, 0, out)
            }
            fn accepted(&mut self, n: u32, _: Body) -> Result<()> {
                self.1[self.index(n)].downlink_teid = Self::teid(n);
                Ok(())
            }
            fn seid(&self, ours: Seid) -> Seid {
                seid_in(self.1, ours)
            }
        }
        ensure!(!self.sessions.is_empty(), "there is no session to modify");
        self.link.drive("Modifying", count, pace, &mut Modify(plan, &mut self.sessions))
    }

    /// Deletes every session.
    pub fn delete(&mut self, pace: Pace) -> Result<Report> {
        struct Delete(Vec<Session>);
        impl Run for Delete {
            fn request(&mut self, n: u32, out: &mut Vec<u8>) -> Result<(), TooLong> {
                SessionDeletionRequest::default().encode_message(self.0[n as usize].seid, 0, out)
            }
            fn seid(&self, ours: Seid) -> Seid {
                seid_in(&self.0, ours)
            }
        }
        let mut run = Delete(std::mem::take(&mut self.sessions));
        self.link.drive("Deleting", run.0.len() as u32, pace, &mut run)
    }

    /// Runs `work` on another thread, and answers the UPF meanwhile.
    pub fn attend<T: Send>(&mut self, work: impl FnOnce(&[Session]) -> Result<T> + Send) -> Result<T> {
        std::thread::scope(|scope| {
            let worker = scope.spawn(|| work(&self.sessions));
            while !worker.is_finished() {
                self.link.idle(|ours| seid_in(&self.sessions, ours))?;
            }
            worker.join().unwrap_or_else(|cause| std::panic::resume_unwind(cause))
        })
    }

    /// Answers the UPF's heartbeats and reports until `done` holds.
    pub fn hold(&mut self, done: impl Fn() -> bool) -> Result<()> {
        while !done() {
            self.link.idle(|ours| seid_in(&self.sessions, ours))?;
        }
        Ok(())
    }
}
