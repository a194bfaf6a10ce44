//! SCTP associations for N2 (TS 38.412), through the kernel or, where it has no SCTP, in user space.
//!
//! Both stacks give the same [`Association`]: whole messages with the NGAP payload protocol identifier, through
//! bounded queues. A peer that stops answering is given up after about half a minute.
//! [`listen`] and [`connect`] must run inside a [`tokio::task::LocalSet`].

mod kernel;
mod user;

use std::{io, net::SocketAddr, time::Duration};
use tokio::sync::mpsc;

const NGAP: u32 = 60;

/// The IP protocol number of SCTP.
const PROTOCOL: i32 = 132;
/// The longest message that is accepted.
const MAX_MESSAGE: usize = 256 * 1024;
/// Messages that may wait in each direction of one association.
const QUEUE: usize = 16 * 1024;
const STREAMS: u16 = 16;
const HEARTBEAT: Duration = Duration::from_secs(3);
const MAX_RTO: Duration = Duration::from_secs(2);
const MAX_RETRANSMISSIONS: u16 = 5;

/// Which implementation of SCTP to use.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, serde::Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Stack {
    /// The kernel's if it has one.
    #[default]
    Auto,
    /// The kernel's.
    Kernel,
    /// `dcsctp` on a raw socket. It needs `CAP_NET_RAW`, and a kernel without SCTP, which would abort its associations.
    User,
}

impl Stack {
    /// [`Stack::Kernel`] or [`Stack::User`], or why the one asked for cannot work here.
    pub fn resolve(self) -> io::Result<Self> {
        match (self, kernel::is_available()) {
            (Self::Kernel, false) => Err(io::Error::other("the kernel has no SCTP; run `modprobe sctp`")),
            (Self::User, true) => Err(io::Error::other("the kernel has SCTP and would abort user-space associations")),
            (_, true) => Ok(Self::Kernel),
            (_, false) => Ok(Self::User),
        }
    }
}

/// An established association. Dropping its sender ends it.
pub struct Association {
    /// The peer's address.
    pub peer: SocketAddr,
    /// Takes messages for the peer.
    pub sender: Sender,
    /// The peer's messages; closed when the association ends.
    pub receiver: mpsc::Receiver<Vec<u8>>,
}

/// The sending half of an [`Association`].
pub struct Sender(mpsc::Sender<(u16, Vec<u8>)>);

impl Sender {
    /// Queues a message on a stream. `false` means that the association has ended or its peer has stopped reading.
    #[must_use]
    pub fn send(&self, stream: u16, message: Vec<u8>) -> bool {
        self.0.try_send((stream, message)).is_ok()
    }
}

/// The stack's half of an [`Association`].
struct Queues {
    outgoing: mpsc::Receiver<(u16, Vec<u8>)>,
    incoming: mpsc::Sender<Vec<u8>>,
}

impl Association {
    fn new(peer: SocketAddr) -> (Self, Queues) {
        let (sender, outgoing) = mpsc::channel(QUEUE);
        let (incoming, receiver) = mpsc::channel(QUEUE);
        (Self { peer, sender: Sender(sender), receiver }, Queues { outgoing, incoming })
    }
}

/// Listens on `address`, and yields each association that a peer sets up.
pub fn listen(address: SocketAddr, stack: Stack) -> io::Result<mpsc::Receiver<Association>> {
    let (accepted, associations) = mpsc::channel(64);
    match stack.resolve()? {
        Stack::Kernel => kernel::listen(address, accepted)?,
        _ => user::listen(address, accepted)?,
    }
    Ok(associations)
}

/// Sets up an association from `local`, whose port may be 0, to `peer`.
pub async fn connect(local: SocketAddr, peer: SocketAddr, stack: Stack) -> io::Result<Association> {
    match stack.resolve()? {
        Stack::Kernel => kernel::connect(local, peer).await,
        _ => user::connect(local, peer).await,
    }
}
