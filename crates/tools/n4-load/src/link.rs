//! The transport under a client: a window of requests, their timers, and answers to the UPF's own requests.

use std::net::{IpAddr, SocketAddr, UdpSocket};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, Instant, SystemTime};

use anyhow::{Context, Result, ensure};
use pfcp::reliable::{Config, Event, Requests};
use pfcp::*;

use crate::progress::Progress;
use crate::report::{Latency, Report};
use crate::socket::{BATCH, Inbox, Socket};

const TIMERS: Config = Config { t1: Duration::from_secs(1), n1: 4, max_pending: 1 << 20 };
/// The longest sleep, and so the longest delay in noticing an interrupt.
const NAP: Duration = Duration::from_millis(20);
/// A sleep overshoots by up to this much, so shorter waits spin.
const SPIN: Duration = Duration::from_micros(200);

/// How fast requests are offered.
#[derive(Clone, Copy, Debug)]
pub struct Pace {
    /// The most requests that await a response.
    pub window: usize,
    /// Requests per second, or `None` for as many as the window allows.
    pub rate: Option<u32>,
}

/// Which request of a run comes next, and when.
struct Schedule {
    start: Instant,
    rate: Option<u32>,
    window: usize,
    next: u32,
    count: u32,
    /// The length of the last request, which the next is likely to have too.
    last_size: usize,
}

impl Schedule {
    fn new(count: u32, pace: Pace) -> Self {
        let window = pace.window.clamp(1, TIMERS.max_pending);
        Self { start: Instant::now(), rate: pace.rate, window, next: 0, count, last_size: 0 }
    }

    fn has_more(&self) -> bool {
        self.next < self.count
    }

    fn cut_short(&mut self) {
        self.count = self.next;
    }

    /// When the next request is due, if there is a set rate.
    fn due(&self) -> Option<Instant> {
        self.rate.map(|rate| self.start + Duration::from_secs(self.next.into()) / rate.max(1))
    }

    /// How long to wait for responses while `open` requests have none.
    fn wait(&self, now: Instant, open: usize) -> Duration {
        if !self.has_more() || open >= self.window {
            return NAP;
        }
        self.due().map_or(Duration::ZERO, |due| due.saturating_duration_since(now + SPIN)).min(NAP)
    }
}

/// The transport. A request's token is its number in the run and the time from which its latency counts.
pub struct Link {
    socket: Socket,
    inbox: Inbox,
    requests: Requests<(u32, Instant)>,
    pub upf: SocketAddr,
    pub local: IpAddr,
    pub started: Timestamp,
    pub interrupted: Arc<AtomicBool>,
}

/// One run of like requests.
pub trait Run {
    /// Appends request `n` to `out`, with any sequence number.
    fn request(&mut self, n: u32, out: &mut Vec<u8>) -> Result<(), TooLong>;

    /// Takes the response that accepted request `n`.
    fn accepted(&mut self, _n: u32, _response: Body) -> Result<()> {
        Ok(())
    }

    /// The UPF's SEID for the session that we call `ours`, to answer its reports.
    fn seid(&self, ours: Seid) -> Seid;
}

impl Link {
    pub fn new(socket: UdpSocket, upf: SocketAddr) -> Result<Self> {
        let local = socket.local_addr()?.ip();
        ensure!(!local.is_unspecified(), "the local N4 address is the Node ID, so it cannot be {local}");
        let now = SystemTime::now();
        let mut requests = Requests::new(TIMERS);
        // A UPF may still hold responses for the numbers that an earlier run used.
        requests.set_next_sequence(now.duration_since(SystemTime::UNIX_EPOCH).unwrap_or_default().subsec_nanos());
        let socket = Socket::new(socket, upf)?;
        Ok(Self { socket, inbox: Inbox::new(), requests, upf, local, started: now.into(), interrupted: Arc::default() })
    }

    pub fn heartbeat(&mut self, wait: Duration, seid: impl Fn(Seid) -> Seid) -> Result<Option<Timestamp>> {
        let now = Instant::now();
        let request = HeartbeatRequest { recovery_time_stamp: self.started, ..Default::default() };
        let sent = self.requests.send(now, self.upf, Seid(0), &request, (0, now))?;
        let sequence = sent.sequence;
        self.socket.queue(&sent.bytes);
        let mut stamp = None;
        while let (None, Some(left)) = (stamp, wait.checked_sub(now.elapsed())) {
            self.exchange(left, &seid, |_, _, body| {
                if let Body::HeartbeatResponse(response) = body {
                    stamp = Some(response.recovery_time_stamp);
                }
            })?;
        }
        self.requests.cancel(sequence);
        Ok(stamp)
    }

    pub fn idle(&mut self, seid: impl Fn(Seid) -> Seid) -> Result<()> {
        self.exchange(NAP, seid, |_, _, _| ())
    }

    /// Sends the `count` requests of `run`, and returns when each is answered or given up.
    pub fn drive(&mut self, label: &'static str, count: u32, pace: Pace, run: &mut impl Run) -> Result<Report> {
        self.requests.cancel_where(|_| true);
        let mut schedule = Schedule::new(count, pace);
        let mut progress = Progress::new(label, count);
        let mut report = Report::default();
        let mut latencies = Vec::new();
        let mut responses = Vec::new();

        while schedule.has_more() || !self.requests.is_empty() {
            let now = Instant::now();
            self.queue_due(&mut schedule, now, run)?;
            self.queue_overdue(now, &mut report);
            if report.unanswered > 0 || self.interrupted.load(Ordering::Relaxed) {
                schedule.cut_short();
            }

            let wait = schedule.wait(now, self.requests.len());
            let take = |n, latency, body| {
                latencies.push(latency);
                responses.push((n, body));
            };
            self.exchange(wait, |ours| run.seid(ours), take)?;

            for (n, body) in responses.drain(..) {
                match body.cause().unwrap_or(Cause::ServiceNotSupported) {
                    cause if cause.is_accepted() => {
                        report.accepted += 1;
                        run.accepted(n, body)?;
                    }
                    cause => *report.rejected.entry(cause.into()).or_default() += 1,
                }
            }
            progress.update(now, latencies.len());
        }

        report.seconds = schedule.start.elapsed().as_secs_f64();
        report.per_second = report.accepted as f64 / report.seconds;
        report.latency = Latency::of(latencies);
        Ok(report)
    }

    /// Queues up to one batch of the requests that are due and fit the window.
    fn queue_due(&mut self, schedule: &mut Schedule, now: Instant, run: &mut impl Run) -> Result<()> {
        for _ in 0..BATCH.min(schedule.window - self.requests.len()) {
            let since = schedule.due().unwrap_or(now);
            if !schedule.has_more() || since > now {
                break;
            }
            let mut bytes = Vec::with_capacity(schedule.last_size);
            run.request(schedule.next, &mut bytes)?;
            schedule.last_size = bytes.len();
            self.socket.queue(&self.requests.send_encoded(now, self.upf, bytes, (schedule.next, since))?.bytes);
            schedule.next += 1;
        }
        Ok(())
    }

    /// Queues again what has waited too long for its response, or gives it up.
    fn queue_overdue(&mut self, now: Instant, report: &mut Report) {
        while let Some(event) = self.requests.poll(now) {
            match event {
                Event::Retransmit(request) => {
                    report.retransmitted += 1;
                    self.socket.queue(&request.bytes);
                }
                Event::TimedOut(_) => report.unanswered += 1,
            }
        }
    }

    /// Sends what is queued, then takes one batch: the UPF's requests are answered, and its responses passed on.
    fn exchange(
        &mut self,
        wait: Duration,
        seid: impl Fn(Seid) -> Seid,
        mut response: impl FnMut(u32, Duration, Body),
    ) -> Result<()> {
        self.socket.flush().with_context(|| format!("cannot send to {}", self.upf))?;
        self.socket.receive(&mut self.inbox, wait).context("cannot receive on N4")?;
        let now = Instant::now();
        for (datagram, from) in self.inbox.iter().filter(|(_, from)| from.ip() == self.upf.ip()) {
            for frame in frames(datagram) {
                let Header { message_type, sequence, .. } = frame.header;
                if let Some(body) =
                    Body::response_to(message_type, Cause::Accepted, None, &self.local.into(), self.started)
                {
                    let answer = Message { seid: seid(frame.header.seid), sequence, body };
                    self.socket.send_to(&answer.to_bytes()?, from).context("cannot answer the UPF")?;
                } else if let Some(request) = self.requests.handle_response(from, &frame.header) {
                    let body = frame.decode().with_context(|| format!("cannot read the UPF's {message_type:?}"))?;
                    response(request.token.0, now - request.token.1, body);
                }
            }
        }
        Ok(())
    }
}
