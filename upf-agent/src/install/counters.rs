//! Between the program's counters and quotas, and the URRs that they serve.

use pfcp::CreateUrr;
use upf_tables::heap::Ref;

use crate::clock::Millis;
use crate::datapath::Datapath;
use crate::session::usage::{Gain, Usage};
use crate::session::{Counted, Counter, Owner, Rules, Session};

/// What reading does to a counter.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Read {
    /// Nothing.
    Peek,
    /// The time of its first packet starts afresh.
    Collect,
    /// Later packets are not counted in it.
    Close,
}

/// Credits the URRs with what the counters have gained.
pub fn collect(datapath: &Datapath, session: &mut Session, urrs: &[CreateUrr], now: Millis) {
    credit(datapath, session, urrs, |_| Read::Collect, now);
}

/// As [`collect`], and closes the counters for which `closes` holds.
pub fn collect_and_close(
    datapath: &Datapath,
    session: &mut Session,
    urrs: &[CreateUrr],
    closes: impl Fn(&Counter) -> bool,
    now: Millis,
) {
    credit(datapath, session, urrs, |counter| if closes(counter) { Read::Close } else { Read::Collect }, now);
}

/// A copy of the session as [`collect`] would leave it.
pub fn peek(datapath: &Datapath, session: &Session, urrs: &[CreateUrr], now: Millis) -> Session {
    let mut copy = session.clone();
    credit(datapath, &mut copy, urrs, |_| Read::Peek, now);
    copy
}

fn credit(datapath: &Datapath, session: &mut Session, urrs: &[CreateUrr], how: impl Fn(&Counter) -> Read, now: Millis) {
    let Datapath { heap, jiffies, .. } = datapath;
    for counter in &mut session.counters {
        let read = how(counter);
        let reading = heap.read_counter(counter.cell, read == Read::Close);
        if reading.packets <= counter.packets {
            continue;
        }

        // A packet is counted a moment before its time is noted.
        let first = if read == Read::Peek { None } else { heap.take_first_packet(counter.cell) };
        let last = first.map_or(now, |_| jiffies.to_millis(reading.last, now));
        let gain = Gain {
            counted: counter.counted,
            downlink: counter.downlink,
            bytes: reading.bytes.saturating_sub(counter.bytes),
            packets: reading.packets - counter.packets,
            first: first.map_or(last, |first| jiffies.to_millis(first, now)),
            last,
        };
        counter.bytes = reading.bytes;
        counter.packets = reading.packets;

        for (index, (usage, urr)) in session.usage.iter_mut().zip(urrs).enumerate() {
            if counter.feeds(index) {
                usage.credit(urr, gain);
            }
        }
        if let Some(rare) = session.rare.as_mut().filter(|rare| rare.inactivity != 0) {
            rare.quiet_since = rare.quiet_since.max(Some(last));
        }
    }
}

/// Takes one packet of `len` bytes off the URRs that the counter at `cell` feeds.
pub fn refund(datapath: &Datapath, session: &mut Session, cell: Ref, len: u32, now: Millis) {
    let Some(&counter) = session.counters.iter().find(|it| it.cell == cell && it.urrs != 0) else { return };
    let urrs = Rules::decode_urrs(&session.rules);
    collect(datapath, session, &urrs, now);

    for (index, usage) in session.usage.iter_mut().enumerate() {
        if counter.feeds(index) {
            usage.refund(counter.downlink, len.into());
        }
    }
    sync_quotas(datapath, session, &urrs);
}

/// Tells the program what remains of the quota of the URR with this index.
pub fn sync_quota(datapath: &Datapath, session: &Session, index: usize, urr: &CreateUrr) {
    if let Some(cell) = session.cell(Owner::Quota(urr.urr_id.0)) {
        datapath.heap.set_quota(cell, session.usage[index].quota(urr));
    }
}

pub fn sync_quotas(datapath: &Datapath, session: &Session, urrs: &[CreateUrr]) {
    urrs.iter().enumerate().for_each(|(index, urr)| sync_quota(datapath, session, index, urr));
}

/// Asks the program for an event when a counter nears a URR's limit. Returns whether one is there already.
pub fn set_alarms(datapath: &Datapath, session: &Session, urrs: &[CreateUrr]) -> bool {
    let awaits_traffic = session.rare.as_ref().is_some_and(|rare| rare.inactivity != 0 && rare.quiet_since.is_none());
    if !awaits_traffic && !session.usage.iter().any(Usage::is_watched) {
        return false;
    }

    let mut is_alarmed = false;
    for counter in &session.counters {
        // What remains of a limit is split among its counters, so it cannot be passed unnoticed.
        let is_alike =
            |other: &&Counter| (other.counted == Counted::Discarded) == (counter.counted == Counted::Discarded);
        let shares = |index| session.counters.iter().filter(is_alike).filter(|other| other.feeds(index)).count() as u64;
        let fed = session.usage.iter().zip(urrs).enumerate().filter(|&(index, _)| counter.feeds(index));
        let distances =
            fed.filter_map(|(index, (usage, urr))| usage.alarm(urr, counter.counted, counter.downlink, shares(index)));

        if let Some(distance) = distances.chain(awaits_traffic.then_some(1)).min() {
            is_alarmed |= datapath.heap.set_alarm(counter.cell, counter.bytes, distance);
        }
    }
    is_alarmed
}
