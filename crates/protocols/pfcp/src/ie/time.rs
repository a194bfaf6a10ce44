//! Points in time and timers. Plain periods are `u32` seconds.

use std::time::{Duration, SystemTime, UNIX_EPOCH};

use crate::Value;
use crate::codec::Result;

numbers! {
    /// Seconds since 1900, as in the first word of an NTP time stamp. It wraps in 2036 (RFC 5905).
    Timestamp(u32);
}

impl Timestamp {
    const UNIX_EPOCH: u32 = 2_208_988_800;

    /// The time stamp for `seconds` since 1970.
    pub fn from_unix(seconds: u64) -> Self {
        Self((seconds as u32).wrapping_add(Self::UNIX_EPOCH))
    }

    /// Seconds since 1970, taking the time to lie between 1970 and 2106.
    pub fn to_unix(self) -> u64 {
        self.0.wrapping_sub(Self::UNIX_EPOCH).into()
    }
}

impl From<SystemTime> for Timestamp {
    fn from(time: SystemTime) -> Self {
        Self::from_unix(time.duration_since(UNIX_EPOCH).unwrap_or_default().as_secs())
    }
}

/// A 3-bit unit and a 5-bit count: Timer, DL Buffering Duration and Graceful Release Period (clause 8.2.35).
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Timer(u8);

impl Timer {
    /// A timer that never expires.
    pub const INFINITE: Self = Self(0xe0);
    const UNIT_SECONDS: [u64; 5] = [2, 60, 600, 3600, 36_000];

    /// The shortest timer that lasts at least `duration`.
    pub fn at_least(duration: Duration) -> Self {
        let seconds = duration.as_secs().saturating_add((duration.subsec_nanos() > 0).into());
        let mut counts = (0u8..).zip(Self::UNIT_SECONDS.map(|unit| seconds.div_ceil(unit)));
        counts.find(|&(_, count)| count < 32).map_or(Self::INFINITE, |(unit, count)| Self(unit << 5 | count as u8))
    }

    /// How long it runs, or `None` if it is infinite. Zero means stopped.
    pub fn duration(self) -> Option<Duration> {
        let unit = usize::from(self.0 >> 5);
        // Units with no definition count minutes.
        let seconds = Self::UNIT_SECONDS.get(unit).unwrap_or(&60) * u64::from(self.0 & 0x1f);
        (unit != 7).then(|| Duration::from_secs(seconds))
    }
}

impl Value for Timer {
    fn decode_value(bytes: &[u8]) -> Result<Self> {
        u8::decode_value(bytes).map(Self)
    }

    fn encode_value(&self, out: &mut Vec<u8>) {
        out.push(self.0);
    }
}

numbers! {
    /// Downlink Data Notification Delay (clause 8.2.28), in steps of 50 ms.
    NotificationDelay(u8);
}

impl NotificationDelay {
    /// The delay.
    pub fn duration(self) -> Duration {
        Duration::from_millis(50 * u64::from(self.0))
    }
}
