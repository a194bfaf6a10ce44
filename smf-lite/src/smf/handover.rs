//! The SMF's part in Xn (TS 23.502 4.9.1.2.2) and N2 (4.9.1.3) handover. The UPF stays the same.

use super::Smf;
use super::session::{Downlink, Expiry, Move, Plan, Session};
use crate::services::{N2, Transfer};
use ids5g::{Qfi, Tunnel};
use ngap::transfer::{self, Transfer as _};
use std::{rc::Rc, time::Duration};

/// How long the forwarding tunnel outlives the handover; longer than the source keeps the UE's context.
const FORWARDING_LINGER: Duration = Duration::from_secs(2);

fn mobility(answer: &impl transfer::Transfer) -> Transfer {
    Transfer { n1: None, n2: answer.encode().ok().map(N2::Mobility) }
}

impl Session {
    pub(super) fn prepare_handover(&mut self, octets: &[u8]) -> Transfer {
        if !self.is_active() {
            return Transfer::default();
        }
        let direct_path = transfer::HandoverRequired::decode(octets).is_ok_and(|required| required.direct_path);
        self.handover = Some(Box::new(Move { direct_path, admitted: None }));
        self.setup_request()
    }
}

impl Smf {
    /// Points the downlink at the target; the UPF ends the old tunnel with an End Marker.
    ///
    /// The AMF is busy with the handover, so whatever else the UE or the target must hear takes its own way.
    async fn switch(&self, session: &mut Session, downlink: Tunnel, admitted: &[Qfi]) -> bool {
        let outcome = self.set_downlink(session, Downlink::Forward(downlink)).await;
        let switched = outcome.is_ok();
        let told = session.in_ran.clone();
        let refused = |qfi| !admitted.contains(&qfi) && told.as_ref().is_some_and(|told| told.rule(qfi).is_some());
        let follow_up = match outcome {
            // A flow that the source never got to add is not one that the target has refused.
            Ok(()) if session.pending.is_some() => {
                session.in_ran = told.as_ref().map(|told| Rc::new(told.with(|rule| admitted.contains(&rule.qfi))));
                self.settle(session).await
            }
            Ok(()) => self.flows_refused(session, refused).await,
            Err(release) => release,
        };
        self.transfer(session, follow_up);
        switched
    }

    pub(super) async fn switch_path(&self, session: &mut Session, octets: &[u8]) -> Transfer {
        match transfer::PathSwitch::decode(octets) {
            Ok(request) if self.switch(session, request.downlink, &request.flows).await => {
                mobility(&transfer::PathSwitched { uplink: session.tunnels.uplink })
            }
            _ => Transfer::default(),
        }
    }

    pub(super) async fn handover_admitted(&self, session: &mut Session, octets: &[u8]) -> Transfer {
        let (Some(handover), Ok(admitted)) = (&mut session.handover, transfer::HandoverAdmitted::decode(octets)) else {
            return Transfer::default();
        };
        let (mut forwarding, flows, direct) = (admitted.forwarding, admitted.flows.clone(), handover.direct_path);
        handover.admitted = Some(admitted);
        if forwarding.is_some() && !direct {
            session.stop_timer(Expiry::Forwarding);
            // Without the tunnel some packets are lost, which is no reason to stop the handover.
            forwarding = match self.try_install(session, Plan { relay: forwarding, ..session.plan.clone() }).await {
                Ok(()) => session.tunnels.relay,
                Err(failure) => {
                    tracing::warn!("{session} is handed over without data forwarding: the UPF: {failure}");
                    None
                }
            };
        }
        mobility(&transfer::HandoverCommand { forwarding, flows: forwarding.map(|_| flows).unwrap_or_default() })
    }

    pub(super) async fn complete_handover(&self, session: &mut Session) -> Transfer {
        if let Some(admitted) = session.handover.take().and_then(|handover| handover.admitted)
            && self.switch(session, admitted.downlink, &admitted.flows).await
        {
            self.start_timer(session, Expiry::Forwarding, FORWARDING_LINGER);
        }
        Transfer::default()
    }

    pub(super) async fn cancel_handover(&self, session: &mut Session) -> Transfer {
        session.handover = None;
        let follow_up = self.end_forwarding(session).await;
        self.transfer(session, follow_up);
        Transfer::default()
    }

    pub(super) async fn end_forwarding(&self, session: &mut Session) -> Transfer {
        let outcome = self.install(session, Plan { relay: None, ..session.plan.clone() }).await;
        session.tunnels.relay = None;
        match outcome {
            Ok(()) => self.settle(session).await,
            Err(release) => release,
        }
    }
}
