//! The machine's own latency on N4: a thread in the agent's place that only sends each datagram back.

use std::net::UdpSocket;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use n4_load::Latency;

use crate::cpu;
use crate::testbed::{FLAT_OUT, Network};

/// About the size of a modification.
type Datagram = [u8; 64];
/// How long the last answers may take.
const PATIENCE: Duration = Duration::from_secs(10);

/// Sends `rate` datagrams a second for `period`. As with requests, a latency counts from when its datagram was due.
pub fn measure(network: &Network, rate: u32, period: Duration) -> Result<Latency> {
    let [near, far] = network.n4_sockets()?;
    let (first, last) = cpu::ends()?;
    let done = AtomicBool::new(false);
    [&near, &far].into_iter().try_for_each(|socket| socket.set_nonblocking(true))?;
    std::thread::scope(|scope| {
        let echo = scope.spawn(|| cpu::on(last, || answer(&far, &done)));
        let latency = cpu::on(first, || ask(&near, rate, period));
        done.store(true, Relaxed);
        echo.join().unwrap_or_else(|cause| std::panic::resume_unwind(cause)).and(latency)
    })
}

fn answer(socket: &UdpSocket, done: &AtomicBool) -> Result<()> {
    let mut datagram: Datagram = [0; _];
    while !done.load(Relaxed) {
        if socket.recv(&mut datagram).is_ok() {
            socket.send(&datagram)?;
        }
    }
    Ok(())
}

fn ask(socket: &UdpSocket, rate: u32, period: Duration) -> Result<Latency> {
    let start = Instant::now();
    let mut datagram = [0; size_of::<Datagram>()];
    let mut sent = 0;
    let mut latencies = Vec::new();
    let due = |number: usize| Duration::from_secs(number as u64) / rate;
    loop {
        let now = start.elapsed();
        let open = sent - latencies.len();
        if now >= period && open == 0 {
            return Ok(Latency::of(latencies));
        }
        ensure!(now < period + PATIENCE, "{open} datagrams were lost on N4");
        if (due(sent)..period).contains(&now) && open < FLAT_OUT.window {
            socket.send(&datagram)?;
            sent += 1;
        }
        // One sender's datagrams keep their order on a veth.
        if socket.recv(&mut datagram).is_ok() {
            latencies.push(start.elapsed().saturating_sub(due(latencies.len())));
        }
    }
}
