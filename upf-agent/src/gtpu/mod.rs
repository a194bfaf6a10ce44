//! The agent's share of GTP-U: the supervision of paths, and the packets that the program cannot finish itself.

mod endpoints;
mod exceptions;
mod limits;
pub mod packet;
mod paths;

pub use endpoints::Endpoints;
pub use exceptions::{Context, Exceptions, Signal, next_record};
pub use paths::{Due, Paths};
