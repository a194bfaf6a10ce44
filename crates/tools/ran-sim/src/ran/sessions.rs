//! PDU session resources (TS 38.413 8.2).

use super::Ran;
use crate::gnb::Gnb;
use crate::gnb::{Context, Role};
use ids5g::{Qfi, Tunnel};
use ngap::transfer::{self, Transfer};
use ngap::{Cause, RanUeId, SessionItem, SessionSetup};

pub(super) fn item(id: u8, transfer: &impl Transfer) -> SessionItem {
    SessionItem { id, transfer: transfer.encode().unwrap_or_default() }
}

impl Gnb {
    /// Makes the bearer that an encoded setup request asks for; gives its downlink tunnel and its flows.
    pub(super) fn admit(
        &mut self,
        ran: RanUeId,
        id: u8,
        slice: ids5g::Snssai,
        request: &[u8],
    ) -> Result<(Tunnel, Vec<Qfi>), Cause> {
        let request = transfer::SetupRequest::decode(request).map_err(|_| Cause::TRANSFER_SYNTAX)?;
        let context = self.contexts.get(&ran).ok_or(Cause::UNKNOWN_UE)?;
        if context.role == Role::Left {
            return Err(Cause::XN_HANDOVER);
        } else if context.bearers.iter().any(|bearer| bearer.id == id) {
            return Err(Cause::OTHER_PROCEDURE);
        } else if !self.config.slices.contains(&slice) {
            return Err(Cause::SLICE_NOT_SUPPORTED);
        } else if !self.admits {
            return Err(Cause::NO_RADIO_RESOURCES);
        }

        let flows: Vec<_> = request.flows.iter().map(|flow| flow.qfi).collect();
        Ok((self.add_bearer(ran, id, request.uplink, flows.clone()), flows))
    }

    pub(super) fn drop_bearers(&mut self, ran: RanUeId, sessions: &[SessionItem]) {
        let Some(context) = self.contexts.get_mut(&ran) else { return };
        let gone: Vec<_> =
            context.bearers.extract_if(.., |bearer| sessions.iter().any(|session| session.id == bearer.id)).collect();
        for bearer in gone.iter() {
            self.close_tunnels(bearer);
        }
    }
}

impl Ran {
    /// Returns the sessions set up, those refused, and the NAS messages of the former.
    pub(super) fn set_up_sessions(
        &mut self,
        gnb: usize,
        ran: RanUeId,
        asked: Vec<SessionSetup>,
    ) -> (Vec<SessionItem>, Vec<SessionItem>, Vec<Vec<u8>>) {
        let mut done = Vec::new();
        let mut failed = Vec::new();
        let mut pdus = Vec::new();
        for session in asked {
            match self.gnbs[gnb].admit(ran, session.id, session.slice, &session.transfer) {
                Ok((downlink, flows)) => {
                    done.push(item(session.id, &transfer::SetupResponse { downlink, flows, failed: Vec::new() }));
                    pdus.extend(session.nas);
                }
                Err(cause) => failed.push(item(session.id, &transfer::Failure(cause))),
            }
        }
        (done, failed, pdus)
    }

    pub(super) fn modify_sessions(&mut self, gnb: usize, ue: usize, request: ngap::SessionModifyRequest) {
        let admits = self.gnbs[gnb].admits;
        let mut pdus = Vec::new();
        let mut response = ngap::SessionModifyResponse {
            amf: request.amf,
            ran: request.ran,
            sessions: Vec::new(),
            failed: Vec::new(),
        };

        let Some(context) = self.gnbs[gnb].contexts.get_mut(&request.ran) else { return };
        let serving = context.is_serving();
        for session in request.sessions {
            let bearer = context.bearers.iter_mut().find(|bearer| bearer.id == session.id);
            let outcome = match (bearer, transfer::ModifyRequest::decode(&session.transfer)) {
                _ if !serving => Err(Cause::XN_HANDOVER),
                (None, _) => Err(Cause::UNKNOWN_SESSION),
                (_, Err(_)) => Err(Cause::TRANSFER_SYNTAX),
                (Some(bearer), Ok(change)) if !change.tunnels.is_empty() => match change.tunnels[..] {
                    _ if !admits => Err(Cause::NO_TRANSPORT),
                    [transfer::TunnelChange { uplink, downlink }] if downlink == bearer.downlink => {
                        bearer.uplink = uplink;
                        Ok(transfer::ModifyResponse { flows: Vec::new(), failed: Vec::new() })
                    }
                    _ => Err(Cause::UNKNOWN_SESSION),
                },
                (Some(bearer), Ok(change)) => {
                    let (flows, failed): (Vec<_>, Vec<_>) = change
                        .flows
                        .iter()
                        .map(|flow| flow.0.qfi)
                        .partition(|qfi| admits || bearer.flows.contains(qfi));
                    if flows.is_empty() && change.released.is_empty() && change.ambr.is_none() {
                        Err(Cause::NO_RADIO_RESOURCES)
                    } else {
                        bearer.flows.retain(|qfi| !change.released.contains(qfi) && !flows.contains(qfi));
                        bearer.flows.extend(&flows);
                        Ok(transfer::ModifyResponse { flows, failed })
                    }
                }
            };
            match outcome {
                Ok(done) => {
                    response.sessions.push(item(session.id, &done));
                    pdus.extend(session.nas);
                }
                Err(cause) => response.failed.push(item(session.id, &transfer::Failure(cause))),
            }
        }

        self.send(gnb, response);
        self.deliver_all(ue, None, pdus);
    }

    pub(super) fn release_sessions(&mut self, gnb: usize, ue: usize, command: ngap::SessionReleaseCommand) {
        let serving = self.gnbs[gnb].contexts.get(&command.ran).is_some_and(Context::is_serving);
        self.gnbs[gnb].drop_bearers(command.ran, &command.sessions);
        let sessions = command.sessions.iter().map(|session| item(session.id, &transfer::Released)).collect();
        self.send(gnb, ngap::SessionReleaseResponse { amf: command.amf, ran: command.ran, sessions });
        self.deliver_all(ue, command.nas.filter(|_| serving), Vec::new());
    }
}
