//! Associations on the kernel's one-to-one sockets.

use crate::{Association, HEARTBEAT, MAX_MESSAGE, MAX_RETRANSMISSIONS, MAX_RTO, NGAP, Queues, STREAMS};
use oxirush_sctp::{
    ConnectedSocket, InitParams, NotificationOrData, RtoInfo, SendOptions, Socket, SocketToAssociation,
};
use std::{io, net::SocketAddr, time::Duration};
use tokio::sync::mpsc;

pub(crate) fn is_available() -> bool {
    let probe = socket2::Socket::new(socket2::Domain::IPV4, socket2::Type::STREAM, Some(crate::PROTOCOL.into()));
    probe.is_ok()
}

fn bind(address: SocketAddr) -> io::Result<Socket> {
    let style = SocketToAssociation::OneToOne;
    let socket = if address.is_ipv4() { Socket::new_v4(style) } else { Socket::new_v6(style) }?;
    let options = socket.options();
    options.set_reuseaddr(true)?;
    options.set_nodelay(true)?;
    options.set_init_params(InitParams::streams(STREAMS, STREAMS))?;
    options.set_rto_info(RtoInfo::new(1000, MAX_RTO.as_millis() as u32, 400))?;
    options.set_max_message_size(MAX_MESSAGE);
    socket.bind(address)?;
    Ok(socket)
}

pub(crate) fn listen(address: SocketAddr, accepted: mpsc::Sender<Association>) -> io::Result<()> {
    let listener = bind(address)?.listen(128)?;
    tokio::spawn(async move {
        loop {
            let connection = tokio::select! {
                () = accepted.closed() => return,
                connection = listener.accept() => connection,
            };
            match connection {
                Ok((socket, peer)) => drop(accepted.send(start(socket, peer)).await),
                Err(error) => {
                    tracing::warn!(%error, "cannot accept an SCTP association");
                    tokio::time::sleep(Duration::from_millis(100)).await;
                }
            }
        }
    });
    Ok(())
}

pub(crate) async fn connect(local: SocketAddr, peer: SocketAddr) -> io::Result<Association> {
    let (socket, _) = bind(local)?.connect(peer).await?;
    Ok(start(socket, peer))
}

fn start(socket: ConnectedSocket, peer: SocketAddr) -> Association {
    let (association, queues) = Association::new(peer);
    tokio::spawn(async move {
        if let Err(error) = carry(&socket, queues).await {
            tracing::debug!(%peer, %error, "SCTP association lost");
        }
    });
    association
}

async fn carry(socket: &ConnectedSocket, Queues { mut outgoing, incoming }: Queues) -> io::Result<()> {
    let status = socket.status()?;
    let options = socket.options();
    for address in socket.peer_addrs()? {
        let mut path = options.peer_address_params(status.assoc_id, address)?;
        path.heartbeat_interval = HEARTBEAT;
        options.set_peer_address_params(path)?;
    }

    let mut limits = options.association_params(status.assoc_id)?;
    limits.max_retransmissions = MAX_RETRANSMISSIONS;
    options.set_association_params(limits)?;

    let send = async {
        while let Some((stream, message)) = outgoing.recv().await {
            let stream = stream.min(status.outstreams.saturating_sub(1));
            socket.send(&message, SendOptions::new().stream(stream).ppid(NGAP)).await?;
        }
        Ok(())
    };

    let receive = async {
        while let Some(received) = socket.recv().await? {
            if let NotificationOrData::Data(message) = received
                && incoming.send(message.payload).await.is_err()
            {
                break;
            }
        }
        Ok(())
    };

    tokio::select! {
        result = send => result,
        result = receive => result,
    }
}
