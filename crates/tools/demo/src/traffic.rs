//! Real traffic between the UE and the server, bounded in count and in time.

use crate::network::{Network, PATIENCE, SERVER};
use anyhow::{Context, Result, anyhow, ensure};
use rustix::net::sockopt::set_socket_send_buffer_size;
use rustix::thread::{CpuSet, sched_getcpu, sched_setaffinity};
use std::io::{Read, Write};
use std::net::{IpAddr, Ipv4Addr, Shutdown, SocketAddr, TcpListener, TcpStream, UdpSocket};
use std::sync::atomic::{AtomicBool, AtomicU32, Ordering::Relaxed};
use std::thread;
use std::time::{Duration, Instant};

/// Ports for which Wireshark has no dissector, so that it shows the payload as data.
const UE_PORT: u16 = 47_100;
pub(crate) const TCP_PORT: u16 = 47_101;
/// The server's port for ordinary datagrams.
pub const UDP_PORT: u16 = 47_102;
/// The octets of each numbered datagram.
pub const DATAGRAM: usize = 1000;

/// Pings from the UE, and returns ping's summary.
pub fn ping(network: &Network, target: &str) -> Result<String> {
    let report = network.ran.run(&format!("ping -q -n -c 3 -i 0.05 -w {} {target}", PATIENCE.as_secs()))?;
    Ok(report
        .lines()
        .filter(|line| line.contains("received") || line.contains("min/avg"))
        .collect::<Vec<_>>()
        .join("; "))
}

/// Runs `action` under a TCP transfer to the UE, and returns how many octets have arrived intact.
pub fn transfer_during(network: &Network, action: impl FnOnce() -> Result<()>) -> Result<usize> {
    let running = AtomicBool::new(false);
    let done = AtomicBool::new(false);
    thread::scope(|scope| {
        let go_on = |sent| {
            running.store(sent > 0, Relaxed);
            !done.load(Relaxed)
        };
        let transfer = scope.spawn(move || transfer_while(network, Direction::Downlink, go_on, true));
        let outcome =
            lab::wait_until("the transfer to start", PATIENCE, || running.load(Relaxed)).and_then(|()| action());
        done.store(true, Relaxed);
        outcome.and(transfer.join().map_err(|_| anyhow!("the transfer has failed"))?).map(|(octets, _)| octets)
    })
}

/// Which way a transfer goes.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Direction {
    /// From the UE.
    Uplink,
    /// To the UE.
    Downlink,
}

/// Sends over TCP for a second or up to `most` octets, checks every octet, and returns their number and the time taken.
pub fn transfer(network: &Network, direction: Direction, most: usize) -> Result<(usize, Duration)> {
    transfer_with(network, SERVER.into(), direction, most)
}

/// The same with any address of the data network.
pub fn transfer_with(
    network: &Network,
    server: IpAddr,
    direction: Direction,
    most: usize,
) -> Result<(usize, Duration)> {
    let start = std::sync::OnceLock::new();
    let go_on = |sent| sent < most && start.get_or_init(Instant::now).elapsed() < Duration::from_secs(1);
    checked_transfer(network, server, direction, go_on, false)
}

/// The same for as long as `go_on` says, given the octets sent. With `slow`, little is left queued when it stops.
pub fn transfer_while(
    network: &Network,
    direction: Direction,
    go_on: impl Fn(usize) -> bool + Sync,
    slow: bool,
) -> Result<(usize, Duration)> {
    checked_transfer(network, SERVER.into(), direction, go_on, slow)
}

fn checked_transfer(
    network: &Network,
    server: IpAddr,
    direction: Direction,
    go_on: impl Fn(usize) -> bool + Sync,
    slow: bool,
) -> Result<(usize, Duration)> {
    const PERIOD: usize = 61;
    const CHUNK: usize = PERIOD * 1024;
    let pattern: Vec<u8> = (0..CHUNK + PERIOD).map(|index| b'A' + (index % PERIOD) as u8).collect();

    let address = SocketAddr::from((server, TCP_PORT));
    let listener = network.dn.enter(|| TcpListener::bind(address))?;
    let ue = network.ran.enter(|| TcpStream::connect_timeout(&address, PATIENCE)).context("the UE cannot connect")?;
    let server = listener.accept()?.0;
    let (mut sender, mut receiver) = if direction == Direction::Uplink { (ue, server) } else { (server, ue) };
    if slow {
        set_socket_send_buffer_size(&sender, 32 << 10)?;
    }
    sender.set_write_timeout(Some(PATIENCE))?;
    receiver.set_read_timeout(Some(PATIENCE))?;

    let start = Instant::now();
    thread::scope(|scope| {
        let sending = scope.spawn(|| {
            let mut sent = 0;
            while go_on(sent) && start.elapsed() < 4 * PATIENCE {
                sender.write_all(&pattern[..CHUNK])?;
                sent += CHUNK;
            }
            sender.shutdown(Shutdown::Write).map(|()| sent)
        });
        let mut buffer = vec![0; CHUNK];
        let mut received = 0;
        while let length @ 1.. = receiver.read(&mut buffer).context("the transfer has stalled")? {
            ensure!(
                buffer[..length] == pattern[received % PERIOD..][..length],
                "the data is damaged after {received} octets"
            );
            received += length;
        }
        let sent = sending.join().map_err(|_| anyhow!("the sender has failed"))??;
        ensure!(received == sent, "{received} of {sent} octets arrived");
        Ok((received, start.elapsed()))
    })
}

/// Numbered datagrams from the server to the UE.
pub struct Numbered {
    server: UdpSocket,
    ue: UdpSocket,
    target: SocketAddr,
    sent: AtomicU32,
}

impl Numbered {
    /// Opens the two sockets; the server's has `port`.
    pub fn new(network: &Network, port: u16) -> Result<Self> {
        Self::to(network, network.ue_address()?, port)
    }

    /// The same for the UE with this address.
    pub fn to(network: &Network, address: Ipv4Addr, port: u16) -> Result<Self> {
        let target = SocketAddr::from((address, UE_PORT));
        let server = network.dn.udp((SERVER, port))?;
        let ue = network.ran.udp(target)?;
        Ok(Self { server, ue, target, sent: AtomicU32::new(0) })
    }

    /// Sends the next `count` numbers, a millisecond apart.
    pub fn send(&self, count: u32) -> Result<()> {
        thread::scope(|scope| scope.spawn(|| self.send_here(count)).join())
            .map_err(|_| anyhow!("the sender has failed"))?
    }

    fn send_here(&self, count: u32) -> Result<()> {
        stay_on_one_cpu()?;
        for _ in 0..count {
            self.burst(1)?;
            thread::sleep(Duration::from_millis(1));
        }
        Ok(())
    }

    /// Sends the next `count` numbers at once.
    pub fn burst(&self, count: u32) -> Result<()> {
        for _ in 0..count {
            let number = self.sent.fetch_add(1, Relaxed);
            self.server.send_to(format!("{:DATAGRAM$}", format!("packet {number}")).as_bytes(), self.target)?;
        }
        Ok(())
    }

    /// Keeps sending from shortly before `action` until shortly after it, or for 10,000 datagrams.
    pub fn send_during(&self, action: impl FnOnce() -> Result<()>) -> Result<()> {
        let done = AtomicBool::new(false);
        thread::scope(|scope| {
            let sending = scope.spawn(|| {
                while !done.load(Relaxed) && self.sent.load(Relaxed) < 10_000 {
                    self.send_here(10)?;
                }
                self.send_here(100)
            });
            thread::sleep(Duration::from_millis(100));
            let outcome = action();
            done.store(true, Relaxed);
            outcome.and(sending.join().map_err(|_| anyhow!("the sender has failed"))?)
        })
    }

    /// The numbers that arrive until all have, or none has for `quiet`.
    pub fn collect(&self, quiet: Duration) -> Result<Vec<u32>> {
        self.ue.set_read_timeout(Some(quiet))?;
        let mut numbers = Vec::new();
        let mut buffer = [0; DATAGRAM];
        while numbers.len() < self.sent.load(Relaxed) as usize
            && let Ok(length) = self.ue.recv(&mut buffer)
        {
            let number = str::from_utf8(&buffer[..length])
                .ok()
                .and_then(|text| text.strip_prefix("packet ")?.trim_end().parse().ok());
            numbers.push(number.filter(|_| length == DATAGRAM).context("a datagram is damaged")?);
        }
        Ok(numbers)
    }

    /// Checks that every datagram has arrived, once and in order, and returns how many there were.
    pub fn verify(&self) -> Result<u32> {
        let numbers = self.collect(Duration::from_secs(10))?;
        let sent = self.sent.load(Relaxed);
        let wrong = numbers.iter().zip(0..).find(|(got, expected)| *got != expected);
        ensure!(
            wrong.is_none(),
            "of {sent} datagrams, {} arrived; (number, place) of the first out of place: {wrong:?}",
            numbers.len()
        );
        ensure!(numbers.len() == sent as usize, "only the first {} of {sent} datagrams arrived", numbers.len());
        Ok(sent)
    }
}

/// A veth hands packets on in the sender's CPU, so a sender that moved could overtake itself.
fn stay_on_one_cpu() -> Result<()> {
    let mut set = CpuSet::new();
    set.set(sched_getcpu());
    Ok(sched_setaffinity(None, &set)?)
}
