//! Associations on the loopback of a private namespace, through whichever stack this kernel calls for.

#![allow(clippy::unwrap_used, reason = "helpers of tests")]

use sctp::Stack;
use std::net::SocketAddr;
use std::time::Duration;

fn in_namespace<F: Future<Output = ()>>(test: impl FnOnce() -> F + Send) {
    let lab = lab::Lab::new("sctp").unwrap();
    lab.host("host").unwrap().enter(|| {
        let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build().unwrap();
        tokio::task::LocalSet::new()
            .block_on(&runtime, async { tokio::time::timeout(Duration::from_secs(60), test()).await.unwrap() });
    });
}

#[test]
fn small_and_large_messages_arrive_whole_and_in_order_and_the_peer_sees_the_end() {
    for address in ["127.0.0.1:38412", "[::1]:38412"] {
        in_namespace(async || {
            let address: SocketAddr = address.parse().unwrap();
            let mut listener = sctp::listen(address, Stack::Auto).unwrap();
            let mut client = sctp::connect(SocketAddr::new(address.ip(), 0), address, Stack::Auto).await.unwrap();
            let mut server = listener.recv().await.unwrap();
            let messages: Vec<_> =
                (0..500).map(|index| vec![index as u8; if index % 100 == 0 { 70_000 } else { index }]).collect();
            assert!(messages.iter().all(|message| client.sender.send(1, message.clone())));
            for message in &messages {
                assert_eq!(server.receiver.recv().await.as_ref(), Some(message));
            }
            drop(server);
            assert_eq!(client.receiver.recv().await, None);
        });
    }
}

#[test]
fn a_second_listener_on_one_address_is_refused() {
    in_namespace(async || {
        let address = "127.0.0.1:38412".parse().unwrap();
        let _first = sctp::listen(address, Stack::Auto).unwrap();
        assert_eq!(sctp::listen(address, Stack::Auto).err().unwrap().kind(), std::io::ErrorKind::AddrInUse);
    });
}
