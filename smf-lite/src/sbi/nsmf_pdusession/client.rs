//! The AMF's end of Nsmf_PDUSession (TS 29.502): each session is with this process's SMF or with one elsewhere.

use super::messages::{CONTEXTS, get_n1n2, get_updated, put_update};
use super::server::Amfs;
use crate::config::Role;
use crate::sbi::client::Client;
use crate::services::json::{ACCESS, Wire, member, no_context, query};
use crate::services::{Communication, ContextId, NewSession, PduSessionContext, SessionManagement, Transfer, Update};
use crate::smf::Smf;
use async_trait::async_trait;
use ids5g::{Dnn, Imsi};
use nas::sm;
use sbi::{Body, Problem, Request, Response};
use serde_json::{Value, json};
use std::cell::{Cell, OnceCell, RefCell};
use std::collections::HashMap;
use std::rc::{Rc, Weak};

/// A session with an SMF in another process. The AMF's bound on UEs bounds them.
struct Remote {
    uri: String,
    imsi: Imsi,
    id: u8,
    dnn: Dnn,
}

pub(crate) struct Smfs {
    client: Rc<Client>,
    local: Rc<Smf>,
    /// The local SMF's way back to AMFs, of which this process's is one.
    pub(crate) amfs: OnceCell<Weak<Amfs>>,
    remote: RefCell<HashMap<ContextId, Remote>>,
    by_ue: RefCell<HashMap<(Imsi, u8), ContextId>>,
    /// Above the 32 bits of the local SMF's identifiers, and above those of an earlier run.
    last_id: Cell<u64>,
}

impl Smfs {
    pub(crate) fn new(client: Rc<Client>, local: Rc<Smf>) -> Rc<Self> {
        Rc::new(Self {
            last_id: Cell::new(client.started << 30),
            client,
            local,
            amfs: OnceCell::new(),
            remote: RefCell::default(),
            by_ue: RefCell::default(),
        })
    }

    fn amfs(&self) -> Option<Rc<Amfs>> {
        self.amfs.get()?.upgrade()
    }

    /// Notes a session before its SMF hears of it, whose first word may overtake its answer.
    fn add(&self, session: Remote) -> ContextId {
        let context = ContextId(self.last_id.replace(self.last_id.get() + 1));
        self.by_ue.borrow_mut().insert((session.imsi, session.id), context);
        self.remote.borrow_mut().insert(context, session);
        context
    }

    /// The members that name this AMF as the one that serves a session.
    fn serving(&self, context: ContextId) -> Value {
        let config = &self.client.config;
        json!({
            "servingNfId": config.instance_id(Role::Amf),
            "guami": config.guami().put(),
            "servingNetwork": config.plmn.put(),
            "smContextStatusUri": format!("{}/namf-callback/v1/sm-contexts/{}", self.client.root, context.0),
        })
    }

    pub(crate) fn remove(&self, context: ContextId) -> Option<Imsi> {
        let Remote { imsi, id, .. } = self.remote.borrow_mut().remove(&context)?;
        let mut by_ue = self.by_ue.borrow_mut();
        if by_ue.get(&(imsi, id)) == Some(&context) {
            by_ue.remove(&(imsi, id));
        }
        Some(imsi)
    }

    fn uri(&self, context: ContextId) -> Option<String> {
        self.remote.borrow().get(&context).map(|session| session.uri.clone())
    }

    async fn post(&self, uri: String, body: Body) -> Result<Response, Problem> {
        self.client
            .exchange(Request::post(uri, body), self.client.timeout() + 2 * self.client.upf_patience())
            .await?
            .success()
    }

    async fn create_remote(&self, new: &NewSession) -> Result<Result<ContextId, Vec<u8>>, Problem> {
        let NewSession { imsi, id, ref dnn, slice, .. } = *new;
        let tai = new.location.map(|at| at.tai);
        let nrf = self.client.nrf_of(slice, tai.map_or(0, |tai| tai.tac)).await;
        let mut filter = vec![("snssais", query(vec![slice].put())), ("tai", query(tai.put()))];

        // A V-SMF need not know the DNN.
        filter.extend(new.home.is_none().then(|| ("dnn", dnn.to_string())));
        let smf = self.client.discover(Role::Smf, &filter, nrf.as_deref()).await?.swap_remove(0);
        let context = self.add(Remote { uri: String::new(), imsi, id, dnn: dnn.clone() });
        let mut json = self.serving(context);
        let mut parts = Vec::new();
        for (name, value) in [
            ("supi", imsi.put()),
            ("pduSessionId", id.put()),
            ("dnn", new.alias.as_ref().unwrap_or(dnn).put()),
            ("selectedDnn", new.alias.as_ref().map(|_| dnn.clone()).put()),
            ("sNssai", new.replaced.unwrap_or(slice).put()),
            ("altSnssai", new.replaced.map(|_| slice).put()),
            ("hplmnSnssai", new.home.as_ref().map(|home| home.slice).put()),
            ("hSmfUri", new.home.as_ref().map(|home| format!("{}/nsmf-pdusession/v1", home.smf)).put()),
            ("requestType", if new.emergency { "INITIAL_EMERGENCY_REQUEST" } else { "INITIAL_REQUEST" }.into()),
            ("anType", ACCESS.into()),
            ("ratType", "NR".into()),
            ("ueLocation", new.location.put()),
            ("n1SmMsg", Body::attach(&mut parts, "5gnas", new.n1.clone())),
        ] {
            json[name] = value;
        }

        let request = Request::post(smf.root + CONTEXTS, Body::with_parts(json, parts));
        // The SMF may have to wait for the UDM and the NSACF, and its rejection says more than a timeout.
        let outcome =
            self.client.exchange(request, 2 * self.client.timeout()).await.and_then(|response| {
                match response.body.binary("/n1SmMsg").filter(|_| response.status >= 400) {
                    Some(reject) => Ok(Err(reject)),
                    None => response
                        .success()?
                        .location
                        .map(Ok)
                        .ok_or_else(|| Problem::invalid("MANDATORY_IE_MISSING", "Location")),
                }
            });

        match &outcome {
            Ok(Ok(uri)) => self.remote.borrow_mut().get_mut(&context).into_iter().for_each(|of| of.uri.clone_from(uri)),
            _ => drop(self.remove(context)),
        }
        outcome.map(|created| created.map(|_| context))
    }

    /// The message for a UE whose session no SMF takes.
    fn reject(&self, new: &NewSession, cause: sm::Cause, why: String) -> Vec<u8> {
        self.client.runtime.metrics.rejected("session_establishment", "no_smf", format_args!("UE {}", new.imsi), why);
        let header = sm::Header::decode(&new.n1).unwrap_or(sm::Header { session: new.id, transaction: 0 });
        sm::Message::from(sm::EstablishmentReject::new(cause)).encode(header).unwrap_or_default()
    }

    pub(crate) async fn describe(&self, context: ContextId) -> Option<(String, Dnn)> {
        if let Some(session) = self.remote.borrow().get(&context) {
            return Some((session.uri.clone(), session.dnn.clone()));
        }
        let dnn = self.local.describe(context).await?.identity.dnn;
        Some((format!("{}{CONTEXTS}/{}", self.client.root, context.0), dnn))
    }

    /// The session's user plane is down in either case, and the SMF says again what the old AMF did not deliver.
    pub(crate) async fn adopt(&self, imsi: Imsi, session: &PduSessionContext) -> Option<ContextId> {
        let context = self.attach(imsi, session).await?;
        let Some(uri) = self.uri(context) else {
            self.take_over(context).await;
            self.local.update(context, Update::Deactivate).await;
            return Some(context);
        };

        let mut json = self.serving(context);
        json["upCnxState"] = "DEACTIVATED".into();
        if let Err(problem) = self.post(uri + "/modify", json.into()).await {
            tracing::warn!("UE {imsi} loses session {} on its way to this AMF: {problem}", session.id);
            self.remove(context);
            return None;
        }
        Some(context)
    }

    /// Gives another AMF's session an identifier here.
    pub(crate) async fn attach(&self, imsi: Imsi, session: &PduSessionContext) -> Option<ContextId> {
        let Some(path) = self.client.own_path(&session.reference) else {
            return Some(self.add(Remote {
                uri: session.reference.clone(),
                imsi,
                id: session.id,
                dnn: session.dnn.clone(),
            }));
        };
        let context = ContextId(path.rsplit('/').next()?.parse().ok()?);
        (self.local.owner(context).await? == (imsi, session.id)).then_some(context)
    }

    /// Has the session's SMF talk to this AMF from now on.
    pub(crate) async fn take_over(&self, context: ContextId) {
        if let Some(uri) = self.uri(context) {
            if let Err(problem) = self.post(uri + "/modify", self.serving(context).into()).await {
                tracing::warn!("an SMF is not told that its session has come to this AMF: {problem}");
            }
        } else if let Some(amfs) = self.amfs() {
            amfs.forget(context);
        }
    }

    /// The SMF has let a session go.
    pub(crate) fn released(&self, context: ContextId) {
        if let Some((imsi, amfs)) = self.remove(context).zip(self.amfs()) {
            amfs.local.released(imsi, context);
        }
    }

    /// Namf_Communication_N1N2MessageTransfer.
    pub(crate) fn transfer(&self, imsi: Imsi, body: &Body) -> Result<Response, Problem> {
        let context = self.by_ue.borrow().get(&(imsi, member(&body.json, "/pduSessionId")?)).copied();
        let (context, amfs) = context.zip(self.amfs()).ok_or_else(no_context)?;
        amfs.local.transfer(imsi, context, get_n1n2(body));
        Ok(Response::new(200, json!({ "cause": "N1_N2_TRANSFER_INITIATED" })))
    }
}

#[async_trait(?Send)]
impl SessionManagement for Smfs {
    async fn create(&self, mut new: NewSession) -> Result<ContextId, Vec<u8>> {
        let config = &self.client.config;
        if let Some(home) = &mut new.home {
            let tac = new.location.map_or(0, |at| at.tai.tac);
            match self.client.home_smf(home, new.slice, &new.dnn, tac).await {
                Ok(smf) => home.smf = smf,
                Err(problem) => {
                    let why =
                        format!("{} has no SMF for DNN {} in its slice {}: {problem}", home.plmn, new.dnn, home.slice);
                    return Err(self.reject(&new, sm::Cause::NETWORK_FAILURE, why));
                }
            }
        }

        let in_area =
            config.smf.tacs.is_empty() || new.location.is_some_and(|at| config.smf.tacs.contains(&at.tai.tac));
        if config.has(Role::Smf) && config.smf_serves(new.slice) && in_area {
            return self.local.create(new).await;
        }

        self.create_remote(&new).await.unwrap_or_else(|problem| {
            let why = format!("no SMF for DNN {} in slice {}: {problem}", new.dnn, new.slice);
            let cause = match config.network(&new.dnn) {
                _ if new.home.is_some() => sm::Cause::NETWORK_FAILURE,
                None => sm::Cause::UNKNOWN_DNN,
                Some(network) if !network.is_in(new.slice) => sm::Cause::UNKNOWN_DNN_IN_SLICE,
                Some(_) => sm::Cause::NETWORK_FAILURE,
            };
            Err(self.reject(&new, cause, why))
        })
    }

    async fn update(&self, context: ContextId, update: Update) -> Transfer {
        let Some(uri) = self.uri(context) else { return self.local.update(context, update).await };
        match self.post(uri + "/modify", put_update(update)).await {
            Ok(response) => return get_updated(&response.body),
            // The SMF has restarted. The UE finds out from the PDU session status.
            Err(problem) if problem.status == 404 => self.released(context),
            Err(problem) => tracing::warn!("a session is not updated: {problem}"),
        }
        Transfer::default()
    }

    fn knows(&self, context: ContextId) -> bool {
        self.remote.borrow().contains_key(&context) || self.local.knows(context)
    }

    async fn release(&self, context: ContextId) {
        let Some(uri) = self.uri(context) else { return self.local.release(context).await };
        self.remove(context);
        if let Some(problem) = self.post(uri + "/release", json!({}).into()).await.err().filter(|of| of.status != 404) {
            tracing::warn!("an SMF is not told that a session has ended: {problem}");
        }
    }
}
