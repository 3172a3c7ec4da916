//! The commands that read a vector set without searching it.

use std::ops::Bound;

use rand::RngExt;

use super::Stored;
use crate::collections::vectors::Slot;
use crate::command::prelude::*;
use crate::modules::vectorset::projection::Projection;
use crate::modules::vectorset::set::VectorSet;

pub fn vcard(call: &mut Call) -> Outcome {
    let set = call.db.get::<Stored>(call.args.next_bytes()?)?;
    call.reply.integer(set.map_or(0, |set| set.len()));
    Ok(())
}

pub fn vdim(call: &mut Call) -> Outcome {
    let set = call.db.get::<Stored>(call.args.next_bytes()?)?;
    call.reply
        .integer(set.ok_or(Error::Other("key does not exist"))?.dimensions());
    Ok(())
}

pub fn vinfo(call: &mut Call) -> Outcome {
    let Some(set) = call.db.get::<Stored>(call.args.next_bytes()?)? else {
        call.reply.null_array();
        return Ok(());
    };
    let inputs = set.projection.as_ref().map_or(0, Projection::inputs);
    let figures = [
        ("hnsw-m", set.graph().m() as u64),
        ("vector-dim", set.dimensions() as u64),
        ("projection-input-dim", inputs as u64),
        ("size", set.len() as u64),
        ("max-level", set.graph().top_level() as u64),
        ("attributes-count", set.with_attributes() as u64),
        ("vset-uid", set.uid),
        ("hnsw-max-node-uid", set.additions),
    ];
    call.reply.map(1 + figures.len());
    call.reply.status("quant-type");
    call.reply.status(set.quantization.name());
    for (name, figure) in figures {
        call.reply.status(name);
        call.reply.integer(figure);
    }
    Ok(())
}

pub fn vemb(call: &mut Call) -> Outcome {
    let (key, name) = (call.args.next_bytes()?, call.args.next_bytes()?);
    let mut is_raw = false;
    while call.args.eat("RAW") {
        is_raw = true;
    }
    call.args.finish().or(Err(Error::Other("invalid option")))?;
    let set = call.db.get::<Stored>(key)?;
    match set.and_then(|set| Some((set, set.find(name)?))) {
        None => call.reply.null(),
        Some((set, slot)) if is_raw => write_raw(call.reply, set, slot),
        Some((set, slot)) => {
            call.reply.array(set.dimensions());
            for component in set.vector(slot) {
                call.reply.double(component.into());
            }
        }
    }
    Ok(())
}

fn write_raw(reply: &mut Reply, set: &VectorSet, slot: Slot) {
    let (bytes, range) = set.raw(slot);
    reply.array(3 + usize::from(range.is_some()));
    reply.status(set.quantization.name());
    reply.bulk(bytes);
    reply.double(set.length(slot).into());
    if let Some(range) = range {
        reply.double(range.into());
    }
}

pub fn vgetattr(call: &mut Call) -> Outcome {
    let set = call.db.get::<Stored>(call.args.next_bytes()?)?;
    let name = call.args.next_bytes()?;
    call.reply
        .bulk_or_null(set.and_then(|set| set.attributes(set.find(name)?)));
    Ok(())
}

pub fn vismember(call: &mut Call) -> Outcome {
    let set = call.db.get::<Stored>(call.args.next_bytes()?)?;
    let name = call.args.next_bytes()?;
    call.reply
        .boolean(set.is_some_and(|set| set.find(name).is_some()));
    Ok(())
}

/// Reads the optional count that ends a request.
fn final_count(args: &mut Args, error: &'static str) -> Outcome<Option<i64>> {
    match args.rest() {
        [] => Ok(None),
        [count] => integer(count).map(Some).or_error(error),
        _ => Err(args.wrong_arity()),
    }
}

pub fn vrandmember(call: &mut Call) -> Outcome {
    let key = call.args.next_bytes()?;
    let count = final_count(&mut call.args, "COUNT value is not an integer")?;
    if count == Some(0) {
        call.reply.array(0);
        return Ok(());
    }
    let mut rng = rand::rng();
    match (call.db.get::<Stored>(key)?, count) {
        (None, None) => call.reply.null(),
        (None, Some(_)) => call.reply.array(0),
        (Some(set), None) => call.reply.bulk(set.name(rng.random_range(set.slots()))),
        (Some(set), Some(count @ 1..)) => {
            let slots =
                rand::seq::index::sample(&mut rng, set.len(), set.len().min(count as usize));
            call.reply
                .bulks(slots.iter().map(|slot| set.name(slot as Slot)));
        }
        (Some(set), Some(count)) => {
            let max_bytes = call.config.network.proto_max_bulk_len;
            write_repeating(call.reply, set, count.unsigned_abs() as usize, max_bytes)?;
        }
    }
    Ok(())
}

/// The client alone chooses the size of this reply, so it needs a bound.
fn write_repeating(reply: &mut Reply, set: &VectorSet, count: usize, max_bytes: usize) -> Outcome {
    const TOO_LONG: Error = Error::Other("reply exceeds maximum allowed size (proto-max-bulk-len)");
    if count > max_bytes / b"$0\r\n\r\n".len() {
        return Err(TOO_LONG);
    }
    let (mut rng, start) = (rand::rng(), reply.len());
    reply.array(count);
    for _ in 0..count {
        reply.bulk(set.name(rng.random_range(set.slots())));
        if reply.len() - start > max_bytes {
            return Err(TOO_LONG);
        }
        if reply.is_cut_short() {
            break;
        }
    }
    Ok(())
}

pub fn vrange(call: &mut Call) -> Outcome {
    let key = call.args.next_bytes()?;
    let (first, last) = (call.args.next_bytes()?, call.args.next_bytes()?);
    let count = final_count(&mut call.args, "invalid COUNT value")?;
    let start = parse_bound(first).ok_or(Error::Other("invalid start range format"))?;
    let end = parse_bound(last).ok_or(Error::Other("invalid end range format"))?;
    if first == b"+" || last == b"-" {
        return Err(Error::Other(
            "'-' can only be used as first argument, '+' only as second",
        ));
    }
    // A negative count is no limit.
    let limit = count
        .and_then(|it| usize::try_from(it).ok())
        .unwrap_or(usize::MAX);
    match call.db.get::<Stored>(key)? {
        Some(set) => call.reply.bulks(set.range(start, end).take(limit)),
        None => call.reply.array(0),
    }
    Ok(())
}

fn parse_bound(word: &[u8]) -> Option<Bound<&[u8]>> {
    match word {
        b"-" | b"+" => Some(Bound::Unbounded),
        [b'[', _, ..] => Some(Bound::Included(&word[1..])),
        [b'(', _, ..] => Some(Bound::Excluded(&word[1..])),
        _ => None,
    }
}
