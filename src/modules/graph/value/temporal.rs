//! Dates, times and durations. As in FalkorDB they have whole seconds and no time zones, and each is
//! sent and saved as a Unix timestamp.

use std::fmt;

use chrono::{
    DateTime, Datelike, Months, NaiveDate, NaiveDateTime, NaiveTime, TimeDelta, Timelike,
};

pub const DAY: i64 = 86_400;

const EPOCH: NaiveDateTime = DateTime::UNIX_EPOCH.naive_utc();
/// The day on which a time without a date lies.
const DAY_OF_TIMES: NaiveDate = NaiveDate::from_ymd_opt(1900, 1, 1).expect("it is a date");

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum MomentKind {
    Date,
    Time,
    DateTime,
}

#[derive(Clone, Copy, Debug)]
pub struct Moment {
    kind: MomentKind,
    at: NaiveDateTime,
}

impl Moment {
    /// Keeps the parts of `at` that the kind has.
    pub fn new(kind: MomentKind, at: NaiveDateTime) -> Self {
        let at = match kind {
            MomentKind::Date => at.date().and_time(NaiveTime::MIN),
            MomentKind::Time => DAY_OF_TIMES.and_time(at.time()),
            MomentKind::DateTime => at,
        };
        Self { kind, at }
    }

    pub fn from_timestamp(kind: MomentKind, seconds: i64) -> Option<Self> {
        Some(Self::new(
            kind,
            DateTime::from_timestamp(seconds, 0)?.naive_utc(),
        ))
    }

    pub fn kind(self) -> MomentKind {
        self.kind
    }

    pub fn timestamp(self) -> i64 {
        self.at.and_utc().timestamp()
    }

    /// A date moves only by whole days.
    pub fn plus(self, duration: Duration) -> Option<Self> {
        let seconds = match self.kind {
            MomentKind::Date => duration.seconds / DAY * DAY,
            _ => duration.seconds,
        };
        Some(Self::new(
            self.kind,
            shifted(self.at, duration.months, seconds)?,
        ))
    }

    /// What `moment.name` gives.
    pub fn component(self, name: &str) -> Option<i64> {
        let date = || Some(self.at.date()).filter(|_| self.kind != MomentKind::Time);
        let time = || Some(self.at.time()).filter(|_| self.kind != MomentKind::Date);
        Some(match &*name.to_ascii_lowercase() {
            "year" => date()?.year().into(),
            "quarter" => date()?.quarter().into(),
            "month" => date()?.month().into(),
            "week" => date()?.iso_week().week().into(),
            "weekyear" => date()?.iso_week().year().into(),
            "day" => date()?.day().into(),
            "dayofweek" | "weekday" => date()?.weekday().number_from_monday().into(),
            "ordinalday" => date()?.ordinal().into(),
            "dayofquarter" | "quarterday" => {
                let date = date()?;
                let first = NaiveDate::from_ymd_opt(date.year(), 3 * date.quarter() - 2, 1)?;
                (date - first).num_days() + 1
            }
            "hour" => time()?.hour().into(),
            "minute" => time()?.minute().into(),
            "second" => time()?.second().into(),
            "millisecond" | "microsecond" | "nanosecond" => time().map(|_| 0)?,
            _ => return None,
        })
    }
}

/// A day that the month lacks becomes the month's last.
fn shifted(at: NaiveDateTime, months: i32, seconds: i64) -> Option<NaiveDateTime> {
    let count = Months::new(months.unsigned_abs());
    let at = if months < 0 {
        at.checked_sub_months(count)
    } else {
        at.checked_add_months(count)
    };
    at?.checked_add_signed(TimeDelta::try_seconds(seconds)?)
}

impl fmt::Display for Moment {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        let (date, time) = (self.at.date(), self.at.time());
        match self.kind {
            MomentKind::Date => date.fmt(out),
            MomentKind::Time => time.fmt(out),
            MomentKind::DateTime => write!(out, "{date}T{time}"),
        }
    }
}

/// Months are kept apart from seconds, since their lengths differ. A timestamp cannot tell the two
/// apart, so a duration that has been stored comes back with as many whole months as fit in it.
#[derive(Clone, Copy, Debug)]
pub struct Duration {
    months: i32,
    seconds: i64,
}

impl Duration {
    pub fn new(months: i64, seconds: i64) -> Option<Self> {
        let months = months.try_into().ok()?;
        shifted(EPOCH, months, seconds).map(|_| Self { months, seconds })
    }

    pub fn from_timestamp(timestamp: i64) -> Option<Self> {
        let end = DateTime::from_timestamp(timestamp, 0)?.naive_utc();
        let rest = |months| Some((end - shifted(EPOCH, months, 0)?).num_seconds());
        let mut months = (end.year() - EPOCH.year()) * 12 + end.month0() as i32;
        // Both parts of a negative duration are negative.
        if timestamp < 0 && rest(months)? > 0 {
            months += 1;
        }
        Self::new(months.into(), rest(months)?)
    }

    /// Where the duration ends if it starts at the epoch.
    pub fn timestamp(self) -> i64 {
        let end = shifted(EPOCH, self.months, self.seconds).expect("that was checked");
        end.and_utc().timestamp()
    }

    pub fn plus(self, other: Self) -> Option<Self> {
        Self::new(
            i64::from(self.months) + i64::from(other.months),
            self.seconds + other.seconds,
        )
    }

    pub fn negated(self) -> Option<Self> {
        Self::new(-i64::from(self.months), -self.seconds)
    }

    /// Years, months, days, hours, minutes and seconds.
    fn parts(self) -> [i64; 6] {
        let (months, seconds) = (i64::from(self.months), self.seconds);
        [
            months / 12,
            months % 12,
            seconds / DAY,
            seconds % DAY / 3600,
            seconds % 3600 / 60,
            seconds % 60,
        ]
    }

    /// What `duration.name` gives. Weeks are counted among the days.
    pub fn component(self, name: &str) -> Option<i64> {
        const NAMES: [&str; 6] = ["years", "months", "days", "hours", "minutes", "seconds"];
        let mut parts = NAMES.into_iter().zip(self.parts()).chain([("weeks", 0)]);
        parts
            .find(|part| part.0.eq_ignore_ascii_case(name))
            .map(|part| part.1)
    }
}

/// As ISO 8601 has it.
impl fmt::Display for Duration {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        if self.months == 0 && self.seconds == 0 {
            return out.write_str("PT0S");
        }
        out.write_str("P")?;
        for (count, unit) in self.parts().into_iter().zip("YMDHMS".chars()) {
            if unit == 'H' && self.seconds % DAY != 0 {
                out.write_str("T")?;
            }
            if count != 0 {
                write!(out, "{count}{unit}")?;
            }
        }
        Ok(())
    }
}

#[test]
fn a_duration_keeps_its_timestamp() {
    for timestamp in (-800..800).map(|nth| nth * DAY / 2 + nth % 3) {
        let duration = Duration::from_timestamp(timestamp).unwrap();
        assert_eq!(duration.timestamp(), timestamp);
        assert!(
            i64::from(duration.months) * duration.seconds >= 0,
            "{duration}"
        );
    }
}
