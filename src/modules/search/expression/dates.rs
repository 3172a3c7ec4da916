//! The functions of dates. Times are seconds since 1970, in UTC. A bad time or format gives null.

use chrono::format::{Parsed, StrftimeItems, parse_and_remainder};
use chrono::{DateTime, Datelike, NaiveDate};

use super::Value;
use super::functions::{Arguments, Computed};

pub const SECONDS_IN_A_DAY: i64 = 24 * 60 * 60;
/// A format, and what it prints, must be shorter than this.
const MAX_TEXT_BYTES: usize = 1024;

/// The whole seconds of a time that is not before 1970.
pub fn unix_time(value: &Value) -> Option<i64> {
    let seconds = value
        .to_number()
        .filter(|it| (0.0..i64::MAX as f64).contains(it))?;
    Some(seconds as i64)
}

pub fn date(time: i64) -> Option<NaiveDate> {
    Some(DateTime::from_timestamp(time, 0)?.date_naive())
}

fn midnight(date: NaiveDate) -> i64 {
    i64::from(date.to_epoch_days()) * SECONDS_IN_A_DAY
}

pub fn start_of_month(date: NaiveDate) -> i64 {
    midnight(date) - i64::from(date.day0()) * SECONDS_IN_A_DAY
}

pub fn days_since_sunday(date: NaiveDate) -> i64 {
    date.weekday().num_days_from_sunday().into()
}

pub fn timefmt(arguments: Arguments) -> Computed {
    let not_string = || arguments.wrong_type(1, "VALIDATE_ARG__TYPE(v, RSValue_String)");
    let (time, format) = match arguments.values {
        [time] => (time, &b"%FT%TZ"[..]),
        [time, format] => (time, format.as_bytes().ok_or_else(not_string)?),
        _ => return Err(arguments.wrong_arity()),
    };
    Ok(print(time, format).unwrap_or_default())
}

fn items(format: &[u8]) -> Option<StrftimeItems<'_>> {
    let format = str::from_utf8(format).ok()?;
    (format.len() < MAX_TEXT_BYTES).then(|| StrftimeItems::new_lenient(format))
}

fn print(time: &Value, format: &[u8]) -> Option<Value> {
    let seconds = time.to_number().filter(|it| it.is_finite())?;
    let time = DateTime::from_timestamp(seconds as i64, 0)?;
    let mut text = String::new();
    time.format_with_items(items(format)?)
        .write_to(&mut text)
        .ok()?;
    (1..MAX_TEXT_BYTES)
        .contains(&text.len())
        .then(|| Value::string(text.as_bytes()))
}

pub fn parsetime(arguments: Arguments) -> Computed {
    let [text, format] = arguments.strings()?;
    Ok(parse(text, format).map_or(Value::Null, |time| (time as f64).into()))
}

/// Reads a time as C's `strptime` and `timegm` do. Text after the format and any time zone are
/// ignored, and what the format leaves out is taken from the day before 1 January 1900.
fn parse(text: &[u8], format: &[u8]) -> Option<i64> {
    let mut parts = Parsed::new();
    parse_and_remainder(&mut parts, str::from_utf8(text).ok()?, items(format)?).ok()?;
    if let Some(time) = parts.timestamp() {
        return Some(time);
    }
    let short_year = parts.year_mod_100().map(|year| {
        let century = if year < 69 { 20 } else { 19 };
        parts.year_div_100().unwrap_or(century) * 100 + year
    });
    let year = parts.year().or(short_year).unwrap_or(1900);
    let (month, day) = match (parts.month(), parts.day(), parts.ordinal()) {
        (None, None, Some(day_of_year)) => (1, day_of_year),
        (month, day, _) => (month.unwrap_or(1), day.unwrap_or(0)),
    };
    let start_of_month = midnight(NaiveDate::from_ymd_opt(year, month, 1)?);
    let part = |part: Option<u32>| i64::from(part.unwrap_or(0));
    let hours =
        (i64::from(day) - 1) * 24 + part(parts.hour_div_12()) * 12 + part(parts.hour_mod_12());
    Some(start_of_month + (hours * 60 + part(parts.minute())) * 60 + part(parts.second()))
}
