//! What the core has warned of, on the test's own thread.

use std::cell::RefCell;
use std::io::{self, Write};

thread_local! {
    static LOG: RefCell<Option<String>> = const { RefCell::new(None) };
}

struct ThisThread;

impl Write for ThisThread {
    fn write(&mut self, octets: &[u8]) -> io::Result<usize> {
        LOG.with_borrow_mut(|log| log.iter_mut().for_each(|log| log.push_str(&String::from_utf8_lossy(octets))));
        Ok(octets.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

/// Starts to keep this thread's warnings, and forgets earlier ones.
pub fn start() {
    let subscriber = tracing_subscriber::fmt().with_max_level(tracing::Level::WARN).with_ansi(false);
    subscriber.with_writer(|| ThisThread).try_init().ok();
    LOG.set(Some(String::new()));
}

#[track_caller]
pub fn assert_has(words: &str) {
    let log = LOG.with_borrow(Clone::clone).unwrap();
    assert!(log.contains(words), "{words:?} is not in {log}");
}
