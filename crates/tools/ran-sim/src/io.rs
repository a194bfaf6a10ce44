//! What goes into the simulator and what comes out of it.

use std::net::SocketAddr;

/// Something that happened outside. gNBs and UEs are named by their numbers, and associations by those of
/// [`crate::config::Config::links`]: a gNB's first has the number of the gNB.
#[derive(Debug, Clone, Copy)]
pub enum Input<'a> {
    /// A gNB's SCTP association has come up.
    Connected(usize),
    /// It has ended.
    Closed(usize),
    /// An NGAP message for a gNB.
    N2(usize, &'a [u8]),
    /// A GTP-U datagram for a gNB.
    N3(usize, SocketAddr, &'a [u8]),
    /// A packet that a UE wants to send on a session.
    Packet(usize, u8, &'a [u8]),
    /// Only time has passed.
    Timeout,
}

/// Something for the outside to do.
#[derive(Debug)]
pub enum Output {
    /// Send an NGAP message from a gNB, on an SCTP stream.
    N2(usize, u16, Vec<u8>),
    /// Send a GTP-U datagram from a gNB.
    N3(usize, SocketAddr, Vec<u8>),
    /// Hand a UE a packet of a session.
    Packet(usize, u8, Vec<u8>),
    /// A gNB's NG Setup has succeeded, or has failed with this cause.
    Setup(usize, Option<ngap::Cause>),
    /// Something happened to a UE.
    Ue(usize, Event),
}

/// Something that happened to a UE.
#[derive(Debug, Clone, PartialEq, Eq)]
pub enum Event {
    /// A registration of this kind was accepted.
    Registered(nas::RegistrationKind, Box<nas::mm::RegistrationAccept>),
    /// A registration, a service request or a transport was rejected.
    Rejected(nas::mm::Cause),
    /// The network did not accept its answer to a challenge.
    AuthenticationRejected,
    /// It is no longer registered, with the network's cause if there is one.
    Deregistered(Option<nas::mm::Cause>),
    /// Its configuration was updated.
    Configured(Box<nas::mm::ConfigurationUpdate>),
    /// It was paged.
    Paged,
    /// Its radio connection has ended.
    Idle,
    /// A session is up, or has got its IPv6 prefix.
    SessionUp(u8),
    /// A session's QoS has changed.
    SessionModified(u8),
    /// A request about a session was rejected.
    SessionRejected(u8, nas::sm::Cause),
    /// A session is gone, with the network's cause if there is one.
    SessionDown(u8, Option<nas::sm::Cause>),
    /// It has got a container of Steering of Roaming, and whether that was genuine.
    Steered(bool),
    /// It has moved to this gNB.
    HandedOver(usize),
    /// A handover failed or was cancelled.
    HandoverAborted,
    /// The core did something that no core should.
    Fault(&'static str),
}
