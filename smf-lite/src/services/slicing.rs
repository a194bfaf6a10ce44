//! The services that slicing and a core of several AMFs add.

use super::ContextId;
use async_trait::async_trait;
use ids5g::{Dnn, Guti, Imsi, Snssai};
use nas::{Capabilities, Pei, RejectedSlice, aka::Secret, security::Keys};

/// A slice of a subscription.
#[derive(Debug, Clone)]
pub(crate) struct Subscribed {
    pub(crate) slice: Snssai,
    pub(crate) default: bool,
    /// Its NSSRG values; empty if it goes with every other slice.
    pub(crate) groups: Vec<String>,
}

/// What an NSSF is asked for a registration or a configuration update.
#[derive(Debug, Clone, Default)]
pub(crate) struct SliceQuery {
    pub(crate) for_update: bool,
    pub(crate) tac: u32,
    pub(crate) requested: Vec<Snssai>,
    pub(crate) subscribed: Vec<Subscribed>,
    /// The slices of the UE's gNB. An NSSF in another process goes by NSSAI availability instead.
    pub(crate) available: Vec<Snssai>,
    pub(crate) knows_groups: bool,
    pub(crate) knows_nsags: bool,
}

/// The AMFs that serve a UE's slices.
#[derive(Debug, Clone, PartialEq, Eq)]
pub(crate) enum AmfChoice {
    Set {
        region: u8,
        set: u16,
    },
    /// NF instance IDs.
    Candidates(Vec<String>),
}

/// The slices that a UE gets where it is.
#[derive(Debug, Clone, Default)]
pub(crate) struct Selection {
    pub(crate) allowed: Vec<Snssai>,
    pub(crate) configured: Vec<Snssai>,
    pub(crate) rejected: Vec<RejectedSlice>,
    pub(crate) target: Option<AmfChoice>,
    pub(crate) nsags: Vec<(u8, Vec<Snssai>)>,
}

/// Nnssf_NSSelection (TS 29.531).
#[async_trait(?Send)]
pub(crate) trait SliceSelection {
    /// The error says why there is no answer.
    async fn select(&self, query: &SliceQuery) -> Result<Selection, String>;
}

/// What an NSACF counts: a UE in a slice or, with a session identity other than 0, a session.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub(crate) struct SliceUse {
    pub(crate) slice: Snssai,
    pub(crate) imsi: Imsi,
    pub(crate) session: u8,
}

/// What happens to a [`SliceUse`]. Repeating either changes nothing.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Count {
    /// `known` says that the UE already has the slice, through another AMF.
    Increase {
        known: bool,
    },
    Decrease,
}

/// Nnsacf_NSAC (TS 29.536).
#[async_trait(?Send)]
pub(crate) trait AdmissionControl {
    /// `false` if the slice is full. The error says why there is no answer.
    async fn count(&self, slice_use: SliceUse, count: Count) -> Result<bool, String>;
}

/// A session as one AMF describes it to another.
#[derive(Debug, Clone)]
pub(crate) struct PduSessionContext {
    pub(crate) id: u8,
    /// The URI of its SM context.
    pub(crate) reference: String,
    pub(crate) dnn: Dnn,
    pub(crate) slice: Snssai,
    /// The slice that the UE asked for, which `slice` may stand in for.
    pub(crate) asked: Snssai,
    pub(crate) emergency: bool,
}

/// A UE as one AMF describes it to another (TS 23.502 table 5.2.2.2.2-1).
#[derive(Debug, Clone)]
pub(crate) struct UeContext {
    pub(crate) imsi: Imsi,
    pub(crate) pei: Option<Pei>,
    pub(crate) keys: Keys,
    pub(crate) capabilities: Capabilities,
    /// The latest key of the chain of next hops, if the gNB has a UE context.
    pub(crate) hop: Option<(u8, Secret<32>)>,
    pub(crate) emergency: bool,
    /// Empty for a UE that is not registered yet.
    pub(crate) allowed: Vec<Snssai>,
    pub(crate) sessions: Vec<PduSessionContext>,
}

/// A registration that one AMF passes to another (TS 23.502 4.2.2.2.3 step 7A).
#[derive(Debug, Clone)]
pub(crate) struct RegistrationContext {
    pub(crate) ue: UeContext,
    /// The whole Registration Request, in the clear.
    pub(crate) request: Vec<u8>,
    pub(crate) node: ngap::NodeId,
    pub(crate) ran: ngap::RanUeId,
    pub(crate) location: ngap::Location,
    pub(crate) wants_context: bool,
    pub(crate) initial_amf: String,
    pub(crate) selection: Selection,
}

/// What an AMF that is one of several calls: Namf_Communication, Nudm_UECM, and the SMFs of sessions that move.
#[async_trait(?Send)]
pub(crate) trait AmfPeers {
    /// UEContextTransfer. `request` is the protected Registration Request. Also gives the context's URI.
    async fn fetch(&self, guti: Guti, request: &[u8], initial: bool) -> Result<(UeContext, String), String>;
    /// RegistrationStatusUpdate: whether this AMF has taken the UE.
    async fn conclude(&self, context: &str, taken: bool);
    /// Where one of the chosen AMFs takes N1 messages.
    async fn find(&self, choice: &AmfChoice, tac: u32) -> Result<String, String>;
    /// N1MessageNotify.
    async fn forward(&self, to: &str, registration: RegistrationContext) -> Result<(), String>;
    /// Tells the UDM that this AMF serves the UE, which makes the UDM tell the one before.
    async fn register_with_udm(&self, imsi: Imsi, initial: bool);
    /// The URI and the DNN of a session.
    async fn describe(&self, context: ContextId) -> Option<(String, Dnn)>;
    /// Tells a session's SMF that this AMF serves it from now on.
    async fn adopt(&self, imsi: Imsi, session: &PduSessionContext) -> Option<ContextId>;
    /// Forgets a session that another AMF serves now.
    fn disown(&self, context: ContextId);
}

/// The UEs, or the sessions, of one slice.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub(crate) struct Pool {
    pub(crate) slice: Snssai,
    pub(crate) sessions: bool,
}

impl From<SliceUse> for Pool {
    fn from(slice_use: SliceUse) -> Self {
        Self { slice: slice_use.slice, sessions: slice_use.session != 0 }
    }
}
