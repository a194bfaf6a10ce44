//! The time of day and the time zone that a network tells a UE (TS 24.008 10.5.3.8, 10.5.3.9).

use crate::codec::value;

/// How far local time is ahead of UTC, in quarters of an hour. Daylight saving time is included.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct TimeZone(pub i8);

/// A moment in UTC, with the local time zone.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[allow(missing_docs, reason = "the parts of a date")]
pub struct NetworkTime {
    /// The last two digits.
    pub year: u8,
    pub month: u8,
    pub day: u8,
    pub hour: u8,
    pub minute: u8,
    pub second: u8,
    pub zone: TimeZone,
}

const WEST_OF_UTC: u8 = 8;

/// Two decimal digits, the tens in the low half of the octet (TS 23.040 9.2.3.11).
fn put_digits(number: u8) -> u8 {
    (number % 10) << 4 | (number / 10 % 10)
}

fn get_digits(octet: u8) -> u8 {
    (octet & 15) * 10 + (octet >> 4)
}

value! {
    TimeZone,
        |zone| vec![put_digits(zone.0.unsigned_abs().min(79)) | if zone.0 < 0 { WEST_OF_UTC } else { 0 }],
        |octets| {
            let quarters = get_digits(octets.first()? & !WEST_OF_UTC) as i8;
            Self(if octets.first()? & WEST_OF_UTC == 0 { quarters } else { -quarters })
        };
    NetworkTime,
        |time| {
            let digits = [time.year, time.month, time.day, time.hour, time.minute, time.second].map(put_digits);
            [digits.to_vec(), time.zone.put()].concat()
        },
        |octets| {
            let (digits, zone) = octets.split_first_chunk()?;
            let [year, month, day, hour, minute, second] = digits.map(get_digits);
            Self { year, month, day, hour, minute, second, zone: TimeZone::get(zone)? }
        };
}
