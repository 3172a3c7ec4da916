//! What the commands that can wait for a key have in common.

use super::ranges::{next_count, next_key_count};
use crate::command::prelude::*;
use crate::keyspace::Millis;
use crate::keyspace::values::Kind;
use crate::store::{Awaited, Wait};
use crate::text::{LongDouble, parse_f64};

/// The Unix time at which a blocked client gives up, or `None` if it waits for ever.
pub type Timeout = Option<Millis>;

/// Parses a timeout in seconds, which may have a fraction. Zero means no timeout.
pub fn timeout_in_seconds(word: &[u8], now: Millis) -> Outcome<Timeout> {
    // Redis parses a `long double`, so it accepts numbers that overflow or underflow a double.
    let beyond_double = || {
        LongDouble::parse(word)
            .and_then(|number| String::from_utf8(number.to_text()).ok()?.parse().ok())
    };
    let seconds = parse_f64(word)
        .or_else(beyond_double)
        .ok_or(Error::Other("timeout is not a float or out of range"))?;
    timeout_after((seconds * 1000.0).ceil() as i64, now)
}

pub fn timeout_in_millis(word: &[u8], now: Millis) -> Outcome<Timeout> {
    let millis = integer(word).or_error("timeout is not an integer or out of range")?;
    timeout_after(millis, now)
}

fn timeout_after(millis: i64, now: Millis) -> Outcome<Timeout> {
    match millis {
        ..0 => Err(Error::Other("timeout is negative")),
        0 => Ok(None),
        _ => now
            .checked_add(millis)
            .map(Some)
            .ok_or(Error::Other("timeout is out of range")),
    }
}

/// An end of a list or of a sorted set.
pub trait PopEnd: Copy {
    /// The type of value that has such ends.
    const KIND: Kind;

    fn parse(args: &mut Args) -> Outcome<Self>;

    /// The command that pops from this end of one key.
    fn command(self) -> &'static str;

    /// Pops up to `count` items from `key`, replies with the key and the items, and returns how
    /// many there were. If the key is missing, this writes nothing and returns `None`.
    fn pop_named(self, call: &mut Call, key: &[u8], count: usize) -> Outcome<Option<usize>>;
}

/// LMPOP or ZMPOP.
pub fn multi_pop<E: PopEnd>(call: &mut Call) -> Outcome {
    if !MultiPop::<E>::parse(&mut call.args)?.serve(call)? {
        call.reply.null_array();
    }
    Ok(())
}

/// BLMPOP or BZMPOP.
pub fn blocking_multi_pop<E: PopEnd>(call: &mut Call) -> Outcome {
    let timeout = call.args.next_bytes()?;
    let pop = MultiPop::<E>::parse(&mut call.args)?;
    let timeout = timeout_in_seconds(timeout, call.db.now())?;
    if pop.serve(call)? {
        Ok(())
    } else {
        Err(Wait::new(pop.keys, Awaited::Value(E::KIND), timeout).into())
    }
}

struct MultiPop<'a, E> {
    keys: &'a [&'a [u8]],
    end: E,
    count: usize,
}

impl<'a, E: PopEnd> MultiPop<'a, E> {
    fn parse(args: &mut Args<'a>) -> Outcome<Self> {
        let key_count = next_key_count(args)?;
        let keys = args.take(key_count)?;
        let end = E::parse(args)?;
        let count = if args.eat("COUNT") {
            next_count(args, 1, "count should be greater than 0")?
        } else {
            1
        };
        args.finish()?;
        Ok(Self { keys, end, count })
    }

    /// Pops from the first key that exists, and journals that as a plain pop. Returns false,
    /// without a reply, if none exists.
    fn serve(&self, call: &mut Call) -> Outcome<bool> {
        for &key in self.keys {
            if let Some(count) = self.end.pop_named(call, key, self.count)? {
                call.rewrite.command(self.end.command()).arg(key).arg(count);
                return Ok(true);
            }
        }
        Ok(false)
    }
}
