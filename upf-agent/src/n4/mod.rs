//! PFCP (TS 29.244). A request enters at `dispatch`, and goes on to its file in `procedures`.
//!
//! `endpoint`, `node`, `associations`, `requests` and `load` own state and know nothing of each other. A procedure
//! gets them, with the tables and the store, in a [`Context`].

mod associations;
mod context;
mod dispatch;
mod endpoint;
mod load;
mod node;
pub mod procedures;
mod requests;

pub use associations::{Association, Associations};
pub use context::Context;
pub use dispatch::{receive, retransmit};
pub use endpoint::Endpoint;
pub use load::Load;
pub use node::Node;
pub use requests::Requests;
