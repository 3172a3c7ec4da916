//! Making dates, times and durations from maps of their parts, or from ISO 8601 text.

use std::ops::RangeInclusive;

use chrono::{Days, NaiveDate, NaiveDateTime, NaiveTime, Weekday};

use super::Function;
use super::accepts::*;
use crate::modules::graph::environment::Environment;
use crate::modules::graph::error::{Result, error, fail};
use crate::modules::graph::value::temporal::DAY;
use crate::modules::graph::value::{Duration, Map, Moment, MomentKind, Types, Value};

const SOURCE: &[Types] = &[MAP.union(STRING)];
const DATE: Types = Types::DATE.or_null();
const TIME: Types = Types::TIME.or_null();
const DATETIME: Types = Types::DATETIME.or_null();

// The clock is read once for a query, so each function is the same as its `.transaction` form.
#[rustfmt::skip]
pub const FUNCTIONS: &[Function] = &[
    Function::new("timestamp", &[], INTEGER, |_, environment| Ok(Value::Int(environment.request.now))),
    Function::new("date", SOURCE, DATE, |it, environment| moment(MomentKind::Date, it, environment)).optional(1),
    Function::new("date.transaction", SOURCE, DATE, |it, environment| moment(MomentKind::Date, it, environment)).optional(1),
    Function::new("localtime", SOURCE, TIME, |it, environment| moment(MomentKind::Time, it, environment)).optional(1),
    Function::new("localtime.transaction", SOURCE, TIME, |it, environment| moment(MomentKind::Time, it, environment)).optional(1),
    Function::new("localdatetime", SOURCE, DATETIME, |it, environment| moment(MomentKind::DateTime, it, environment)).optional(1),
    Function::new("localdatetime.transaction", SOURCE, DATETIME, |it, environment| moment(MomentKind::DateTime, it, environment)).optional(1),
    Function::new("duration", SOURCE, Types::DURATION.or_null(), |it, _| duration(&it[0])),
];

const DATE_PARTS: [&str; 8] = [
    "year",
    "month",
    "day",
    "week",
    "dayOfWeek",
    "quarter",
    "dayOfQuarter",
    "ordinalDay",
];
/// The parts of a second are accepted, and dropped.
const TIME_PARTS: [&str; 6] = [
    "hour",
    "minute",
    "second",
    "millisecond",
    "microsecond",
    "nanosecond",
];
const UNKNOWN_PART: &str = "datetime components map contains an unknown key";

fn moment(kind: MomentKind, arguments: &[Value], environment: Environment) -> Result<Value> {
    let at = match arguments {
        [] => {
            return Ok(
                Moment::from_timestamp(kind, environment.request.now.div_euclid(1000)).into(),
            );
        }
        [Value::Map(parts)] => Parts(parts).moment(kind)?,
        [Value::String(text)] => {
            let what = if kind == MomentKind::Date {
                "date"
            } else {
                "datetime"
            };
            parse_moment(kind, text).ok_or_else(|| error!("Failed to parse {what} '{text}'"))?
        }
        _ => return Ok(Value::Null),
    };
    Ok(Moment::new(kind, at).into())
}

struct Parts<'a>(&'a Map);

impl Parts<'_> {
    fn get(&self, name: &str, range: RangeInclusive<i32>) -> Result<Option<i32>> {
        let Some((_, value)) = self
            .0
            .iter()
            .find(|(key, _)| key.eq_ignore_ascii_case(name))
        else {
            return Ok(None);
        };
        match value.as_int().and_then(|it| it.try_into().ok()) {
            Some(number) if range.contains(&number) => Ok(Some(number)),
            _ => fail!(
                "Invalid value for {name} (valid values {} - {})",
                range.start(),
                range.end()
            ),
        }
    }

    fn count(&self, name: &str, range: RangeInclusive<i32>) -> Result<Option<u32>> {
        Ok(self.get(name, range)?.map(i32::unsigned_abs))
    }

    fn moment(&self, kind: MomentKind) -> Result<NaiveDateTime> {
        let (has_date, has_time) = (kind != MomentKind::Time, kind != MomentKind::Date);
        let is_among =
            |names: &[&str], key: &str| names.iter().any(|name| name.eq_ignore_ascii_case(key));
        if !self.0.keys().all(|key| {
            has_date && is_among(&DATE_PARTS, key) || has_time && is_among(&TIME_PARTS, key)
        }) {
            fail!("{UNKNOWN_PART}");
        }
        let date = if has_date {
            self.date()?
        } else {
            NaiveDate::default()
        };
        let part = |name, most| Ok::<_, super::Error>(self.count(name, 0..=most)?.unwrap_or(0));
        Ok(date
            .and_hms_opt(part("hour", 23)?, part("minute", 59)?, part("second", 59)?)
            .expect("each part is in range"))
    }

    fn date(&self) -> Result<NaiveDate> {
        let year = self
            .get("year", -200_000..=200_000)?
            .ok_or_else(|| error!("year must be specified"))?;
        let date = if let Some(week) = self.count("week", 1..=53)? {
            week_date(year, week, self.count("dayOfWeek", 1..=7)?.unwrap_or(1))
        } else if let Some(quarter) = self.count("quarter", 1..=4)? {
            let day = self.count("dayOfQuarter", 1..=92)?.unwrap_or(1);
            NaiveDate::from_ymd_opt(year, 3 * quarter - 2, 1)
                .map(|first| first + Days::new((day - 1).into()))
        } else if let Some(day) = self.count("ordinalDay", 1..=366)? {
            NaiveDate::from_yo_opt(year, day)
        } else {
            NaiveDate::from_ymd_opt(
                year,
                self.count("month", 1..=12)?.unwrap_or(1),
                self.count("day", 1..=31)?.unwrap_or(1),
            )
        };
        date.ok_or_else(|| error!("Invalid value for day: there is no such date"))
    }
}

/// A 53rd week of a year that has none is the first of the next.
fn week_date(year: i32, week: u32, day: u32) -> Option<NaiveDate> {
    let first = NaiveDate::from_isoywd_opt(year, 1, Weekday::Mon)?;
    let is_valid = (1..=53).contains(&week) && (1..=7).contains(&day);
    is_valid.then(|| first + Days::new((7 * (week - 1) + day - 1).into()))
}

fn parse_moment(kind: MomentKind, text: &str) -> Option<NaiveDateTime> {
    let (date, time) = match kind {
        MomentKind::Time => return Some(NaiveDate::default().and_time(parse_time(text)?)),
        _ => text.split_once(['T', ' ']).unwrap_or((text, "00")),
    };
    Some(parse_date(date)?.and_time(parse_time(time)?))
}

fn number(digits: &str) -> Option<u32> {
    digits
        .bytes()
        .all(|it| it.is_ascii_digit())
        .then(|| digits.parse().ok())?
}

/// A year, and then a month and a day, a week and a day, or a day of the year. Dashes may part them.
fn parse_date(text: &str) -> Option<NaiveDate> {
    let (year, rest) = text.split_at_checked(4)?;
    let year = number(year)? as i32;
    let rest = rest.strip_prefix('-').unwrap_or(rest);
    let pair = |text: &str| {
        let (first, second) = text
            .split_once('-')
            .or_else(|| text.split_at_checked(2))
            .unwrap_or((text, ""));
        Some((
            number(first)?,
            if second.is_empty() {
                1
            } else {
                number(second)?
            },
        ))
    };
    match rest.strip_prefix('W') {
        Some(rest) => pair(rest).and_then(|(week, day)| week_date(year, week, day)),
        None if rest.is_empty() => NaiveDate::from_yo_opt(year, 1),
        None if rest.len() == 3 && !rest.contains('-') => {
            NaiveDate::from_yo_opt(year, number(rest)?)
        }
        None => pair(rest).and_then(|(month, day)| NaiveDate::from_ymd_opt(year, month, day)),
    }
}

/// Up to three pairs of digits, which colons may part. A fraction and a `Z` are dropped.
fn parse_time(text: &str) -> Option<NaiveTime> {
    let text = text.strip_suffix('Z').unwrap_or(text);
    let (mut rest, fraction) = text.split_once('.').unwrap_or((text, ""));
    let mut parts = [0; 3];
    for (nth, part) in parts.iter_mut().enumerate() {
        if nth > 0 && rest.is_empty() {
            break;
        }
        let (digits, after) = rest.split_once(':').or_else(|| rest.split_at_checked(2))?;
        (*part, rest) = (number(digits)?, after);
    }
    let is_whole = rest.is_empty() && fraction.bytes().all(|it| it.is_ascii_digit());
    NaiveTime::from_hms_opt(parts[0], parts[1], parts[2]).filter(|_| is_whole)
}

/// Each unit's name, its letter, and its length in months and in seconds.
const UNITS: [(&str, char, f64, f64); 7] = [
    ("years", 'Y', 12.0, 0.0),
    ("months", 'M', 1.0, 0.0),
    ("weeks", 'W', 0.0, 7.0 * DAY as f64),
    ("days", 'D', 0.0, DAY as f64),
    ("hours", 'H', 0.0, 3600.0),
    ("minutes", 'M', 0.0, 60.0),
    ("seconds", 'S', 0.0, 1.0),
];

fn duration(source: &Value) -> Result<Value> {
    /// A twelfth of the mean Gregorian year, for what is left of a month.
    const MONTH_SECONDS: f64 = 2_629_746.0;
    let mut amounts = [0.0; UNITS.len()];
    match source {
        Value::Map(parts) => {
            for (name, value) in parts.iter() {
                let unit = UNITS
                    .iter()
                    .position(|unit| unit.0.eq_ignore_ascii_case(name))
                    .ok_or_else(|| error!("{UNKNOWN_PART}"))?;
                amounts[unit] = value
                    .as_float()
                    .ok_or_else(|| error!("{name} must be a numerical value"))?;
            }
        }
        Value::String(text) if parse_duration(text, &mut amounts).is_some() => {}
        _ => return Ok(Value::Null),
    }
    let months: f64 = UNITS
        .iter()
        .zip(amounts)
        .map(|(unit, amount)| unit.2 * amount)
        .sum();
    let seconds: f64 = UNITS
        .iter()
        .zip(amounts)
        .map(|(unit, amount)| unit.3 * amount)
        .sum();
    let seconds = seconds + months.fract() * MONTH_SECONDS;
    let duration = Duration::new(months as i64, seconds as i64).filter(|_| seconds.is_finite());
    duration
        .map(Value::from)
        .ok_or_else(|| error!("The date or duration is out of range"))
}

/// As in `P1Y2M3DT4H5M6S`, where the `T` tells months from minutes.
fn parse_duration(text: &str, amounts: &mut [f64]) -> Option<()> {
    const FIRST_OF_TIME: usize = 4;
    let text = text.strip_prefix('P')?;
    let (date, time) = text.split_once('T').unwrap_or((text, ""));
    for (text, units) in [(date, 0..FIRST_OF_TIME), (time, FIRST_OF_TIME..UNITS.len())] {
        for term in text.split_inclusive(char::is_alphabetic) {
            let (unit, amount) = units
                .clone()
                .find_map(|unit| Some((unit, term.strip_suffix(UNITS[unit].1)?)))?;
            amounts[unit] = amount.parse().ok()?;
        }
    }
    Some(())
}
