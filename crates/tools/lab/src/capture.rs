//! Records several links into one pcap file, in order of time.

use std::fs::File;
use std::io::{self, BufWriter};
use std::os::fd::AsFd;
use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::thread::{self, JoinHandle};
use std::time::{Duration, SystemTime};

use anyhow::{Context, Result, anyhow};
use capture_file::{Link, Pcap};

use crate::host::{End, Host};
use crate::tap::{Frame, Tap};
use crate::wait::wait_until;
use crate::{janitor, sys};

/// How long a frame waits for earlier ones that another CPU has yet to queue.
const REORDER_WINDOW: Duration = Duration::from_millis(50);

/// The most frames taken from one link before the others get their turn.
const BATCH: usize = 4096;

/// What a finished [`Capture`] recorded.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Summary {
    /// Frames in the file.
    pub frames: u64,
    /// Frames that came faster than they could be written.
    pub dropped: u64,
}

/// A running capture. Dropping it completes the file.
#[derive(Debug)]
pub struct Capture {
    stop: Arc<AtomicBool>,
    recorder: Option<JoinHandle<io::Result<Summary>>>,
}

impl Capture {
    /// Starts to record both directions of each link. Name the end of a wire that has no XDP program.
    pub fn start(path: impl AsRef<Path>, links: &[End]) -> Result<Self> {
        let _stamping = links.first().map(|(host, _)| start_stamping(host)).transpose()?;
        let taps = links.iter().map(|(host, name)| Tap::open(host, name)).collect::<Result<Vec<_>>>()?;
        let path = path.as_ref();
        let file = File::create(path).with_context(|| format!("cannot create {}", path.display()))?;
        let file = Pcap::new(BufWriter::new(file), Link::Ethernet)?;

        let stop = Arc::new(AtomicBool::new(false));
        let stopped = stop.clone();
        let recorder = thread::Builder::new().name("capture".into()).spawn(move || record(&taps, file, &stopped))?;
        Ok(Self { stop, recorder: Some(recorder) })
    }

    /// Writes out what has crossed the links so far, and stops.
    pub fn finish(mut self) -> Result<Summary> {
        self.join()
    }

    fn join(&mut self) -> Result<Summary> {
        self.stop.store(true, Ordering::Relaxed);
        let recorder = self.recorder.take().context("the capture has finished already")?;
        recorder.join().map_err(|_| anyhow!("the capture thread panicked"))?.context("cannot write the capture")
    }
}

impl Drop for Capture {
    fn drop(&mut self) {
        // Whoever cares about the outcome calls `finish`.
        let _ = self.join();
    }
}

fn now() -> Duration {
    SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default()
}

/// The kernel begins to stamp frames a while after the first socket asks. Until then a frame gets the time at which
/// it is read, which would put the links out of order. The returned tap keeps the stamping on.
fn start_stamping(host: &Host) -> Result<Tap> {
    let probe = Tap::open(host, "lo")?;
    let experimental = [&[0; 12][..], &[0x88, 0xb5], &[0; 46]].concat();
    wait_until("the kernel to stamp frames", Duration::from_secs(10), || {
        let sent = probe.send(&experimental).map(|()| now());
        matches!((sent, probe.receive(REORDER_WINDOW)), (Ok(sent), Ok(Some(frame))) if frame.time < sent)
    })?;
    Ok(probe)
}

fn record(taps: &[Tap], mut file: Pcap<BufWriter<File>>, stop: &AtomicBool) -> io::Result<Summary> {
    let mut summary = Summary::default();
    let mut pending: Vec<Frame> = Vec::new();
    let mut end = None;
    loop {
        if stop.load(Ordering::Relaxed) {
            end.get_or_insert_with(now);
        } else {
            sys::wait_readable(taps.iter().map(Tap::as_fd), REORDER_WINDOW);
        }
        // Every link has been read up to this moment.
        let mut horizon = now();
        for tap in taps {
            let before = pending.len();
            while let Some(frame) = tap.receive(Duration::ZERO)? {
                let time = frame.time;
                pending.push(frame);
                if pending.len() - before == BATCH {
                    horizon = horizon.min(time);
                    break;
                }
            }
            summary.dropped += tap.dropped()?;
        }
        let finished = end.is_some_and(|end| horizon >= end);
        pending.sort_by_key(|frame| frame.time);
        let ready = pending.partition_point(|frame| finished || frame.time + REORDER_WINDOW < horizon);
        // Ctrl-C must not cut a record in two.
        janitor::unless_ending(|| {
            pending.drain(..ready).try_for_each(|frame| file.write(frame.time, &frame.bytes))?;
            file.flush()
        })?;
        summary.frames += ready as u64;
        if finished {
            return Ok(summary);
        }
    }
}
