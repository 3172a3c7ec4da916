//! The parts that the replies of several commands are made of.

use std::io::Write;

use super::super::packing::to_decimal;
use super::super::rows::Rows;
use super::super::sample::{Sample, Timestamp};
use crate::resp::Reply;

/// A value is a double in RESP3. In RESP2 it is a simple string with the fewest digits that give it
/// back, and has an exponent unless it is zero or from 1 up to 1E16.
pub fn value(reply: &mut Reply, value: f64) {
    if reply.is_resp3() {
        return reply.double(value);
    }
    let is_plain = (1.0..1e16).contains(&value.abs()) || value == 0.0;
    if is_plain && let Some((places, units)) = to_decimal(value) {
        short_decimal(reply, places.into(), units);
    } else if is_plain {
        let mut buffer = ryu::Buffer::new();
        let text = buffer.format_finite(value);
        reply.status(text.strip_suffix(".0").unwrap_or(text));
    } else if value.is_finite() {
        let mut buffer = [0; 32];
        let mut unused = &mut buffer[..];
        write!(unused, "{value:E}").expect("a double takes at most 24 bytes");
        let len = 32 - unused.len();
        reply.single_line(b'+', &buffer[..len]);
    } else {
        reply.status(match value {
            f64::INFINITY => "Infinity",
            f64::NEG_INFINITY => "-Infinity",
            _ => "NaN",
        });
    }
}

/// Most values are short decimals, for which this is several times quicker than a search for digits.
fn short_decimal(reply: &mut Reply, places: usize, units: i64) {
    let mut buffer = itoa::Buffer::new();
    let digits = buffer.format(units).as_bytes();
    let (whole, fraction) = digits.split_at(digits.len() - places);
    let point = if places > 0 { &b"."[..] } else { b"" };
    for part in [b"+", whole, point, fraction, b"\r\n"] {
        reply.raw(part);
    }
}

fn row(reply: &mut Reply, timestamp: Timestamp, values: &[f64]) {
    reply.array(1 + values.len());
    reply.integer(timestamp);
    for &it in values {
        value(reply, it);
    }
}

pub fn rows(reply: &mut Reply, rows: &Rows) {
    reply.array(rows.len());
    for (timestamp, values) in rows.iter() {
        if reply.is_cut_short() {
            break;
        }
        row(reply, timestamp, values);
    }
}

/// Rows whose values are in an array of their own.
pub fn nested_rows(reply: &mut Reply, rows: &Rows) {
    reply.array(rows.len());
    for (timestamp, values) in rows.iter() {
        if reply.is_cut_short() {
            break;
        }
        reply.array(2);
        reply.integer(timestamp);
        reply.array(values.len());
        for &it in values {
            value(reply, it);
        }
    }
}

/// A sample, or an empty array for none.
pub fn sample(reply: &mut Reply, sample: Option<Sample>) {
    match sample {
        Some(sample) => row(reply, sample.timestamp, &[sample.value]),
        None => reply.array(0),
    }
}

/// Starts a map in RESP3. In RESP2 it is an array that has an array for each entry.
pub fn entries(reply: &mut Reply, len: usize) {
    match reply.is_resp3() {
        true => reply.map(len),
        false => reply.array(len),
    }
}

/// Starts one of those [`entries`], whose value is `len` items.
pub fn entry(reply: &mut Reply, name: &[u8], len: usize) {
    if reply.is_resp3() {
        reply.bulk(name);
        reply.array(len);
    } else {
        reply.array(1 + len);
        reply.bulk(name);
    }
}

pub fn labels<'a>(
    reply: &mut Reply,
    labels: impl Iterator<Item = (&'a [u8], Option<&'a [u8]>)> + Clone,
) {
    entries(reply, labels.clone().count());
    for (name, value) in labels {
        if !reply.is_resp3() {
            reply.array(2);
        }
        reply.bulk(name);
        reply.bulk_or_null(value);
    }
}
