//! Spreading one gNB's traffic over CPUs: the UPF's own for uplink, and the gNB's for downlink.

use std::collections::HashSet;
use std::net::UdpSocket;
use std::os::fd::AsRawFd;

use crate::harness::*;

fn outer_source_port(bed: &Bed, packet: &Packet) -> u16 {
    bed.dn.send(packet);
    bed.gnb.socket.set_read_timeout(Some(PATIENCE)).unwrap();
    bed.gnb.socket.recv_from(&mut [0; 2048]).unwrap().1.port()
}

fn flow(port: u16) -> Packet {
    udp((SERVER, 443), (UE.address(), port), pattern(port.into()))
}

#[test]
fn the_outer_source_port_differs_between_flows_and_not_within_one() {
    let bed = Bed::configured("[gtpu]\necho_interval_ms = 0");
    bed.working(Rules::bearer(UE));
    let ports: Vec<_> = (1..=100).map(|port| outer_source_port(&bed, &flow(port))).collect();
    assert!(ports.iter().collect::<HashSet<_>>().len() > 90 && ports.iter().all(|port| *port >= 49_152), "{ports:?}");
    let again = udp((SERVER, 443), (UE.address(), 1), b"other bytes").edit_v4(|ip| ip.identification = 77).with_ttl(9);
    assert_eq!(outer_source_port(&bed, &again), ports[0]);
}

#[test]
fn the_outer_source_port_can_be_fixed() {
    let bed = Bed::configured("[gtpu]\necho_interval_ms = 0\nvary_source_port = false");
    bed.working(Rules::bearer(UE));
    assert_eq!([1, 2].map(|port| outer_source_port(&bed, &flow(port))), [2152; 2]);
}

/// The CPU that handled the last datagram of a connected socket.
fn incoming_cpu(socket: &UdpSocket) -> i32 {
    let (mut cpu, mut length) = (0, 4);
    let (level, name) = (libc::SOL_SOCKET, libc::SO_INCOMING_CPU);
    // SAFETY: the pointer and the length describe `cpu`.
    assert_eq!(unsafe { libc::getsockopt(socket.as_raw_fd(), level, name, (&raw mut cpu).cast(), &raw mut length) }, 0);
    cpu
}

#[test]
fn uplink_is_spread_over_cpus_by_teid_and_each_session_keeps_its_order() {
    let bed = Bed::on(Net::alone(), "[gtpu]\nspread_cpus = [0, 1]");
    bed.net.start_server();
    let flows: Vec<_> = (1..=24)
        .map(|number| {
            let socket = bed.net.data.udp((SERVER, 7000 + number)).unwrap();
            socket.connect((Ue(number).address(), 1)).unwrap();
            socket.set_read_timeout(Some(PATIENCE)).unwrap();
            (bed.smf.establish(Rules::bearer(Ue(number)).linked(urr(1, 0))), socket)
        })
        .collect();
    let exchange = |numbers: std::ops::Range<u32>| {
        let mut cpus = HashSet::new();
        for (session, socket) in &flows {
            let (from, to) = ((session.ue.address(), 1), (SERVER, 7000 + session.ue.0));
            numbers.clone().for_each(|number| bed.gnb.uplink(session.teid(), &udp(from, to, number.to_be_bytes())));
            for number in numbers.clone() {
                let mut got = [0; 4];
                socket.recv(&mut got).unwrap();
                assert_eq!(u32::from_be_bytes(got), number);
            }
            cpus.insert(incoming_cpu(socket));
        }
        cpus.len()
    };
    thread::scope(|scope| {
        scope.spawn(|| {
            pin_to_cpu(0);
            exchange(0..1);
            assert_eq!(exchange(1..200), 2, "one CPU did all the work");
            bed.agent.kill();
            assert_eq!(exchange(200..300), 2, "spreading needs the agent");
        });
    });
    bed.agent.start();
    assert_eq!(bed.smf.delete(&flows[0].0)[0].packets, (300, 0));
    assert_eq!(bed.net.ran.run(&format!("ping -c 1 -W 15 {N3}")).map(drop).ok(), Some(()));
}
