//! The `TOPK.*` commands.

use super::decay::Decay;
use super::sketch::{Shape, TopK};
use crate::command::prelude::*;
use crate::keyspace::values::Boxed;
use crate::modules::bloom::grid::MAX_DEPTH;
use crate::modules::bloom::handlers::{
    READ, READS, READS_FAST, UPDATED, WRITES, WRITES_FAST, store, write_figures,
};
use crate::modules::bloom::size::{Allowance, TooBig};
use crate::text::parse_i64;

pub const COMMANDS: &[Command] = &[
    Command::data("topk.reserve", -3, reserve, WRITES_FAST)
        .key(UPDATED)
        .docs(
            "8.0.0",
            "key topk [width depth decay]",
            "Makes an empty Top-K sketch.",
        ),
    Command::data("topk.add", -3, add, WRITES)
        .key(UPDATED)
        .docs(
            "8.0.0",
            "key item [item ...]",
            "Counts items, and gives those that they expel from the top.",
        ),
    Command::data("topk.incrby", -4, incrby, WRITES)
        .key(UPDATED)
        .docs(
            "8.0.0",
            "key item increment [item increment ...]",
            "Adds to the counts of items, and gives those that they expel from the top.",
        ),
    Command::data("topk.query", -3, query, READS)
        .key(READ)
        .docs(
            "8.0.0",
            "key item [item ...]",
            "Tells which items are among the top.",
        ),
    Command::data("topk.count", -3, count, READS)
        .key(READ)
        .docs(
            "8.0.0",
            "key item [item ...]",
            "Estimates the counts of items.",
        ),
    Command::data("topk.list", -2, list, READS).key(READ).docs(
        "8.0.0",
        "key [WITHCOUNT]",
        "Lists the top items, from the most frequent down.",
    ),
    Command::data("topk.info", 2, info, READS_FAST)
        .key(READ)
        .docs(
            "8.0.0",
            "key",
            "Gives the numbers that a Top-K sketch was made with.",
        ),
];

const USUAL_WIDTH: u32 = 8;
const USUAL_DEPTH: u32 = 7;
const USUAL_DECAY: f64 = 0.9;

/// Adding a frequent item searches all k leaders.
const MAX_K: u32 = 1_000_000;
const MAX_INCREMENT: i64 = 100_000;

const NOT_FOUND: Error = Error::Coded("TopK: key does not exist");
const TOO_BIG: Error = Error::Other("Insufficient memory to create topk data structure");
/// The run of spaces is in RedisBloom's text too.
const BAD_INCREMENT: &[u8] =
    b"TopK: increment must be an integer greater or equal to 0                            \
    and smaller or equal to 100,000";

fn reserve(call: &mut Call) -> Outcome {
    if !matches!(call.args.remaining(), 2 | 5) {
        return Err(call.args.wrong_arity());
    }
    let key = call.args.next_bytes()?;
    if call.db.find_entry(key).is_some() {
        return Err(Error::Coded("TopK: key already exists"));
    }
    let shape = parse_shape(&mut call.args)?;
    let is_too_deep = u64::from(shape.depth) > MAX_DEPTH && !call.origin.is_replay();
    if shape.k > MAX_K || is_too_deep {
        return Err(Error::failed(format_args!(
            "Insufficient memory to create topk data structure: k may be at most {MAX_K}, and the depth {MAX_DEPTH}"
        )));
    }
    let sketch = TopK::new(shape, Allowance::of(call)).map_err(|TooBig| TOO_BIG)?;
    store(call, key, sketch);
    call.reply.ok();
    Ok(())
}

fn parse_shape(args: &mut Args) -> Outcome<Shape> {
    let positive = |args: &mut Args, complaint| match args.next_i64().map(u32::try_from) {
        Ok(Ok(number @ 1..)) => Ok(number),
        _ => Err(Error::Coded(complaint)),
    };
    let k = positive(args, "TopK: invalid k")?;
    let (width, depth, rate) = match args.is_done() {
        true => (USUAL_WIDTH, USUAL_DEPTH, Some(USUAL_DECAY)),
        false => (
            positive(args, "TopK: invalid width")?,
            positive(args, "TopK: invalid depth")?,
            args.next_f64().ok(),
        ),
    };
    let decay = rate.and_then(Decay::new);
    Ok(Shape {
        k,
        width,
        depth,
        decay: decay.ok_or(Error::Coded(
            "TopK: invalid decay value. must be '<= 1' & '> 0'",
        ))?,
    })
}

fn add(call: &mut Call) -> Outcome {
    let Some(mut entry) = call.db.edit::<Boxed<TopK>>(call.args.next_bytes()?)? else {
        return Err(NOT_FOUND);
    };
    let sketch: &mut TopK = &mut entry;
    call.reply.array(call.args.remaining());
    for item in call.args.rest() {
        call.reply.bulk_or_null(sketch.add(item, 1).as_deref());
    }
    entry.changed(Event::Unannounced);
    Ok(())
}

/// The pairs before a bad increment take effect, and the reply ends with its error.
fn incrby(call: &mut Call) -> Outcome {
    let key = call.args.next_bytes()?;
    let (pairs, _) = call.args.rest_in_groups(2)?.as_chunks();
    let mut sketch = call.db.edit::<Boxed<TopK>>(key)?.ok_or(NOT_FOUND)?;
    let increment_of = |word| parse_i64(word).filter(|it| (0..=MAX_INCREMENT).contains(it));
    let valid = pairs
        .iter()
        .map_while(|&[item, word]| Some((item, increment_of(word)? as u32)));
    let valid_count = valid.clone().count();
    let has_error = valid_count < pairs.len();
    call.reply.array(valid_count + usize::from(has_error));
    for (item, increment) in valid {
        call.reply
            .bulk_or_null(sketch.add(item, increment).as_deref());
    }
    if has_error {
        call.reply.error(BAD_INCREMENT);
    }
    sketch.changed_by(valid_count, Event::Unannounced);
    Ok(())
}

/// Replies with an array, in which `answer` writes an element for each item.
fn for_each_item(call: &mut Call, answer: fn(&TopK, &[u8], &mut Reply)) -> Outcome {
    let sketch = call.db.get::<Boxed<TopK>>(call.args.next_bytes()?)?;
    let sketch = sketch.ok_or(NOT_FOUND)?;
    call.reply.array(call.args.remaining());
    for item in call.args.rest() {
        answer(sketch, item, call.reply);
    }
    Ok(())
}

fn query(call: &mut Call) -> Outcome {
    for_each_item(call, |sketch, item, reply| {
        reply.boolean(sketch.is_leader(item))
    })
}

fn count(call: &mut Call) -> Outcome {
    for_each_item(call, |sketch, item, reply| {
        reply.integer(sketch.estimate(item))
    })
}

fn list(call: &mut Call) -> Outcome {
    let key = call.args.next_bytes()?;
    let with_counts = match call.args.rest() {
        [] => false,
        // As in RedisBloom, the option may be abbreviated.
        [word] if b"WITHCOUNT".starts_with(&word.to_ascii_uppercase()) => true,
        [_] => return Err(Error::Coded("WITHCOUNT keyword expected")),
        _ => return Err(call.args.wrong_arity()),
    };
    let ranking = call.db.get::<Boxed<TopK>>(key)?.ok_or(NOT_FOUND)?.ranking();
    call.reply
        .array(ranking.len() * if with_counts { 2 } else { 1 });
    for (item, count) in ranking {
        call.reply.bulk(item);
        if with_counts {
            call.reply.integer(count);
        }
    }
    Ok(())
}

fn info(call: &mut Call) -> Outcome {
    let sketch = call.db.get::<Boxed<TopK>>(call.args.next_bytes()?)?;
    let sketch = sketch.ok_or(NOT_FOUND)?;
    let figures = [
        ("k", sketch.heap.leaders().len() as u64),
        ("width", sketch.buckets.width()),
        ("depth", sketch.buckets.depth()),
    ];
    call.reply.map(figures.len() + 1);
    write_figures(call.reply, &figures);
    call.reply.status("decay");
    call.reply.double(sketch.decay.rate());
    Ok(())
}
