//! What the commands that can wait for a key have in common.

use super::prelude::*;
use crate::keyspace::Millis;
use crate::text::{LongDouble, parse_f64};

/// When a client stops waiting. `None` is never.
pub type Timeout = Option<Millis>;

/// Seconds, with any fraction.
pub fn timeout_in_seconds(word: &[u8], now: Millis) -> Outcome<Timeout> {
    // A number may be too big or small for a double and still be one to Redis.
    let beyond_double =
        || LongDouble::parse(word).and_then(|number| String::from_utf8(number.to_text()).ok()?.parse().ok());
    let seconds = parse_f64(word)
        .or_else(beyond_double)
        .ok_or(Error::Other("timeout is not a float or out of range"))?;
    timeout_after((seconds * 1000.0).ceil() as i64, now)
}

pub fn timeout_in_millis(word: &[u8], now: Millis) -> Outcome<Timeout> {
    timeout_after(integer(word).or_error("timeout is not an integer or out of range")?, now)
}

fn timeout_after(millis: i64, now: Millis) -> Outcome<Timeout> {
    match millis {
        ..0 => Err(Error::Other("timeout is negative")),
        0 => Ok(None),
        _ => now.checked_add(millis).map(Some).ok_or(Error::Other("timeout is out of range")),
    }
}

/// Ends a command that found nothing at any of its keys. No client waits: it gets the reply of a timeout at once.
pub fn wait(call: &mut Call, _keys: &[&[u8]], _timeout: Timeout) -> Outcome {
    call.reply.null_array();
    Ok(())
}
