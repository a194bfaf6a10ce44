//! The service-based interfaces: the traits of `services` over HTTP/2, after 3GPP's OpenAPI files of Release 18.
//!
//! Each 3GPP service has a module of its name, with both ends. None of it has a socket: requests and responses pass
//! through the core's inputs and outputs.

pub(crate) mod client;
pub(crate) mod namf_comm;
pub(crate) mod namf_evts;
pub(crate) mod nausf_auth;
pub(crate) mod nausf_sorprotection;
pub(crate) mod nnrf_disc;
pub(crate) mod nnrf_nfm;
pub(crate) mod nnsacf_nsac;
pub(crate) mod nnssf_nssaiavailability;
pub(crate) mod nnssf_nsselection;
pub(crate) mod nsmf_event_exposure;
pub(crate) mod nsmf_pdusession;
pub(crate) mod nudm_sdm;
pub(crate) mod nudm_ueau;
pub(crate) mod nudm_uecm;
pub(crate) mod server;
pub(crate) mod subscriptions;
pub(crate) mod visitors;
