//! The time that the program takes for one packet of a site, beside one kernel route lookup.

use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use n4_load::Direction;
use serde::Serialize;

use crate::cost::Effort;
use crate::installation::{FRAME_SIZE, Installation, Stream, Tally};
use crate::statistics::median;

/// How long sessions may take to spend the credit that their rate limits start with.
const EXHAUSTION: Duration = Duration::from_secs(60);

/// One site. Every time has an empty program's, measured beside it, taken off.
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct SiteCost {
    /// The site, as it was asked for.
    pub site: String,
    /// The sessions over which the packets are spread at random.
    pub sessions: u32,
    /// The size of an untagged frame on N6.
    pub frame_size: u16,
    /// Nanoseconds for an uplink packet.
    pub uplink_ns: f64,
    /// Nanoseconds for a downlink packet. For a classifier, the slower of those from N6 and from N9.
    pub downlink_ns: f64,
    /// Nanoseconds for one kernel route lookup.
    pub route_lookup_ns: f64,
    /// The slower direction, in route lookups.
    pub route_lookups: f64,
    /// The share of the timed packets that was forwarded. The rest was above a rate limit.
    pub forwarded_percent: f64,
    /// The share of the forwarded ones that took the program's tuned path, if the agent tells.
    pub tuned_percent: Option<f64>,
}

/// Times the attached program and the references on this thread's CPU, in turns so that all meet the same disturbances.
pub fn measure(installation: &Installation, effort: Effort) -> Result<SiteCost> {
    let site = &installation.plan.site;
    let mut streams = Vec::new();
    for direction in Direction::BOTH {
        streams.extend(installation.streams(direction, installation.sessions, 2 * effort.singles)?);
    }
    for stream in &streams {
        // The first visit to a session may cost more than the later ones.
        stream.time_upf(stream.frames)?;
    }

    let before = installation.counters()?;
    let mut tally = Tally::default();
    let mut times = vec![Vec::new(); streams.len()];
    let mut lookups = Vec::new();
    for _ in 0..effort.batches {
        for (stream, times) in streams.iter().zip(&mut times) {
            let empty = stream.time_empty(effort.batch)?;
            lookups.push(stream.time_route_lookup(effort.batch)? - empty);

            let untimed = if site.at_rate_limit { exhaust_credit(stream, effort.batch)? } else { Tally::default() };
            let (upf, timed) = stream.time_upf(effort.batch)?;
            times.push(Batch { nanoseconds: upf - empty, tally: timed });
            tally += untimed;
            tally += timed;
        }
    }
    let audit = installation.audit(&before, tally)?;

    let slowest = |direction| {
        let own = streams.iter().zip(&times).filter(|(stream, _)| stream.direction == direction);
        own.map(|(_, batches)| median(batches.iter().map(|batch| batch.nanoseconds).collect())).fold(0.0, f64::max)
    };
    let uplink_ns = slowest(Direction::Uplink);
    let downlink_ns = slowest(Direction::Downlink);
    let route_lookup_ns = median(lookups);

    let mut timed = Tally::default();
    times.iter().flatten().for_each(|batch| timed += batch.tally);
    Ok(SiteCost {
        site: site.name.clone(),
        sessions: installation.plan.count,
        frame_size: FRAME_SIZE,
        uplink_ns,
        downlink_ns,
        route_lookup_ns,
        route_lookups: uplink_ns.max(downlink_ns) / route_lookup_ns,
        forwarded_percent: 100.0 * timed.right as f64 / timed.sent as f64,
        tuned_percent: audit.tuned_percent,
    })
}

#[derive(Clone, Copy)]
struct Batch {
    nanoseconds: f64,
    tally: Tally,
}

/// Plays until the rate limits refuse a quarter of the packets. Credit builds up whenever the stream rests.
fn exhaust_credit(stream: &Stream, batch: u32) -> Result<Tally> {
    let deadline = Instant::now() + EXHAUSTION;
    let mut total = Tally::default();
    loop {
        let (_, tally) = stream.time_upf(batch)?;
        total += tally;
        if 4 * tally.right <= 3 * tally.sent {
            return Ok(total);
        }
        ensure!(Instant::now() < deadline, "the sessions did not reach their rate limits in {EXHAUSTION:?}");
    }
}
