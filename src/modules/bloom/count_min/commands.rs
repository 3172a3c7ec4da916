//! The `CMS.*` commands.

use super::sketch::{CountMin, Counters, Overflow, SATURATED, depth_for, width_for};
use crate::command::prelude::*;
use crate::keyspace::values::{Boxed, View};
use crate::modules::bloom::grid::MAX_DEPTH;
use crate::modules::bloom::handlers::{
    DONT_CACHE, READ, READS, READS_FAST, UPDATED, WRITES, WRITES_FAST, store, words_after,
    write_figures,
};
use crate::modules::bloom::size::{Allowance, TooBig};
use crate::text::parse_i64;

pub const COMMANDS: &[Command] = &[
    Command::data("cms.initbydim", 4, initbydim, WRITES_FAST)
        .key(UPDATED)
        .docs(
            "8.0.0",
            "key width depth",
            "Makes an empty count-min sketch of these dimensions.",
        ),
    Command::data("cms.initbyprob", 4, initbyprob, WRITES_FAST)
        .key(UPDATED)
        .docs(
            "8.0.0",
            "key error probability",
            "Makes a sketch that errs by more than a share of the total with this probability.",
        ),
    Command::data("cms.incrby", -4, incrby, WRITES)
        .key(UPDATED)
        .docs(
            "8.0.0",
            "key item increment [item increment ...]",
            "Adds to the counts of items, and gives their new estimates.",
        ),
    Command::data("cms.query", -3, query, READS).key(READ).docs(
        "8.0.0",
        "key item [item ...]",
        "Estimates the counts of items.",
    ),
    Command::data("cms.merge", -4, merge, WRITES)
        .key(UPDATED)
        .keys(Keys::counted(2, 1, READ))
        .docs(
            "8.0.0",
            "destination numkeys source [source ...] [WEIGHTS weight [weight ...]]",
            "Sets a sketch to the weighted sum of sketches that have its dimensions.",
        ),
    Command::data("cms.info", 2, info, READS_FAST)
        .key(READ)
        .tips(DONT_CACHE)
        .docs(
            "8.0.0",
            "key",
            "Gives a sketch's dimensions and its total count.",
        ),
];

/// A short request can name one big sketch any number of times.
const MAX_MERGED_COUNTERS: u64 = 1 << 32;

const NOT_FOUND: Error = Error::Coded("CMS: key does not exist");
const BAD_DIMENSIONS: Error = Error::Coded("CMS: invalid init arguments");

impl From<Overflow> for Error {
    fn from(Overflow: Overflow) -> Self {
        Self::Coded("CMS: MERGE overflow")
    }
}

/// Takes the key of a new sketch, which must hold nothing.
fn vacant_key<'a>(call: &mut Call<'a>) -> Outcome<&'a [u8]> {
    let key = call.args.next_bytes()?;
    match call.db.find_entry(key) {
        Some(_) => Err(Error::Coded("CMS: key already exists")),
        None => Ok(key),
    }
}

fn initbydim(call: &mut Call) -> Outcome {
    let key = vacant_key(call)?;
    let Ok(width @ 1..) = call.args.next_i64() else {
        return Err(Error::Coded("CMS: invalid width"));
    };
    let Ok(depth @ 1..) = call.args.next_i64() else {
        return Err(Error::Coded("CMS: invalid depth"));
    };
    create(call, key, width as u64, depth as u64)
}

fn initbyprob(call: &mut Call) -> Outcome {
    let key = vacant_key(call)?;
    let mut fraction = |complaint| {
        let number = call.args.next_f64().ok();
        number
            .filter(|&it| it > 0.0 && it < 1.0)
            .ok_or(Error::Coded(complaint))
    };
    let width = width_for(fraction("CMS: invalid overestimation value")?);
    let depth = depth_for(fraction("CMS: invalid prob value")?).ok_or(BAD_DIMENSIONS)?;
    create(call, key, width, depth)?;
    // Another machine's logarithm may round the other way.
    let rewrite = call.rewrite.command("CMS.INITBYDIM");
    rewrite.arg(key).arg(width).arg(depth);
    Ok(())
}

fn create(call: &mut Call, key: &[u8], width: u64, depth: u64) -> Outcome {
    if Counters::bytes_for(width, depth).is_none() {
        return Err(BAD_DIMENSIONS);
    }
    let counters = Counters::new(width, depth, &mut Allowance::of(call))
        .map_err(|TooBig| Error::Coded("CMS: Insufficient memory to create the key"))?;
    if depth > MAX_DEPTH && !call.origin.is_replay() {
        return Err(Error::Coded("CMS: invalid depth"));
    }
    store(call, key, CountMin::new(counters));
    call.reply.ok();
    Ok(())
}

fn parse_increment(word: &[u8]) -> Outcome<u64> {
    let Some(increment) = parse_i64(word) else {
        return Err(Error::Coded("CMS: Cannot parse number"));
    };
    u64::try_from(increment).or(Err(Error::Coded("CMS: Number cannot be negative")))
}

fn incrby(call: &mut Call) -> Outcome {
    let key = call.args.next_bytes()?;
    let (pairs, _) = call.args.rest_in_groups(2)?.as_chunks();
    let mut sketch = call.db.edit::<Boxed<CountMin>>(key)?.ok_or(NOT_FOUND)?;
    for [_, increment] in pairs {
        parse_increment(increment)?;
    }
    call.reply.array(pairs.len());
    for [item, increment] in pairs {
        match sketch.add(item, parse_increment(increment)?) {
            SATURATED => call.reply.error(b"CMS: INCRBY overflow"),
            estimate => call.reply.integer(estimate),
        }
    }
    sketch.changed(Event::Unannounced);
    Ok(())
}

fn query(call: &mut Call) -> Outcome {
    let sketch = call.db.get::<Boxed<CountMin>>(call.args.next_bytes()?)?;
    let sketch = sketch.ok_or(NOT_FOUND)?;
    call.reply.array(call.args.remaining());
    for item in call.args.rest() {
        call.reply.integer(sketch.estimate(item));
    }
    Ok(())
}

fn merge(call: &mut Call) -> Outcome {
    let key = call.args.next_bytes()?;
    let destination = call.db.find::<Boxed<CountMin>>(key)?;
    let dimensions = destination.ok_or(NOT_FOUND)?.dimensions();
    let (sources, weights) = parse_sources(&mut call.args)?;
    let counters = (dimensions.0 * dimensions.1).saturating_mul(sources.len() as u64);
    if counters > MAX_MERGED_COUNTERS && !call.origin.is_replay() {
        return Err(Error::Coded("CMS: too many counters to merge at once"));
    }
    // A look-up counts as a use of the key. Only peeks can then be held together.
    for source in sources {
        call.db.get_entry(source);
    }
    let mut terms = Vec::with_capacity(sources.len());
    for (index, source) in sources.iter().enumerate() {
        let weight = weights.map_or(Some(1), |weights| parse_i64(weights[index]));
        let weight = weight.ok_or(Error::Coded("CMS: invalid weight value"))?;
        let source: &CountMin = Boxed::view(call.db.peek(source).ok_or(NOT_FOUND)?)?;
        if source.dimensions() != dimensions {
            return Err(Error::Coded("CMS: width/depth is not equal"));
        }
        terms.push((source, weight));
    }
    let sum = CountMin::weighted_sum(&terms)?;
    let mut destination = call.db.edit::<Boxed<CountMin>>(key)?.ok_or(NOT_FOUND)?;
    **destination = sum;
    destination.changed(Event::Unannounced);
    call.reply.ok();
    Ok(())
}

type Words<'a> = &'a [&'a [u8]];

/// Reads CMS.MERGE's sources, and a weight for each if they have weights.
fn parse_sources<'a>(args: &mut Args<'a>) -> Outcome<(Words<'a>, Option<Words<'a>>)> {
    let count = match args.next_i64() {
        Ok(count @ 1..) => count as usize,
        Ok(_) => return Err(Error::Coded("CMS: Number of keys must be positive")),
        Err(_) => return Err(Error::Coded("CMS: invalid numkeys")),
    };
    let words = args.rest();
    match words_after("WEIGHTS", words) {
        None if words.len() == count => Ok((words, None)),
        None => Err(Error::Coded("CMS: wrong number of keys")),
        Some(weights) if weights.len() == count && words.len() == 2 * count + 1 => {
            Ok((&words[..count], Some(weights)))
        }
        Some(_) => Err(Error::Coded("CMS: wrong number of keys/weights")),
    }
}

fn info(call: &mut Call) -> Outcome {
    let sketch = call.db.get::<Boxed<CountMin>>(call.args.next_bytes()?)?;
    let sketch = sketch.ok_or(NOT_FOUND)?;
    let (width, depth) = sketch.dimensions();
    call.reply.map(3);
    write_figures(call.reply, &[("width", width), ("depth", depth)]);
    call.reply.status("count");
    call.reply.integer(sketch.total);
    Ok(())
}
