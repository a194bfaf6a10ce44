//! Network identity and time zone (TS 24.501 5.4.4): the network's name, and the time of day.

use crate::amf::Amf;
use crate::amf::context::ue::Ue;
use jiff::Timestamp;
use jiff::tz::TimeZone;
use nas::{NetworkName, NetworkTime, mm};

const QUARTER_HOUR: i32 = 900;

/// A moment as NAS writes it, and whether daylight saving time is in force then.
fn network_time(now: Timestamp, zone: &TimeZone) -> (NetworkTime, bool) {
    let utc = TimeZone::UTC.to_datetime(now);
    let local = zone.to_offset_info(now);
    let time = NetworkTime {
        year: (utc.year() % 100) as u8,
        month: utc.month() as u8,
        day: utc.day() as u8,
        hour: utc.hour() as u8,
        minute: utc.minute() as u8,
        second: utc.second() as u8,
        zone: nas::TimeZone((local.offset().seconds() / QUARTER_HOUR) as i8),
    };
    (time, local.dst().is_dst())
}

impl Amf {
    /// Follows an initial registration, and any other at which the UE has not been told today's time zone.
    pub(super) fn send_nitz(&self, ue: &mut Ue, is_initial: bool) {
        let now = Timestamp::from_second(self.runtime.date().as_secs() as i64).ok();
        let time = now.zip(self.nitz_zone.as_ref()).map(|(now, zone)| network_time(now, zone));
        let zone = time.map(|(time, _)| time.zone);
        let name = self.config.amf.network_name.clone().map(NetworkName);
        let is_news = std::mem::replace(&mut ue.time_zone, zone) != zone;
        if !(is_news || is_initial && (name.is_some() || time.is_some())) {
            return;
        }

        let mut update = mm::FullMessage::from(mm::ConfigurationUpdate {
            network_name: name.clone(),
            ..mm::ConfigurationUpdate::new()
        });
        update.more.short_name = name;
        update.more.time_zone = zone;
        update.more.time = time.map(|(time, _)| time);
        update.more.summer_hours = time.map(|(_, is_summer)| is_summer.into());
        self.send_nas(ue, update);
    }
}
