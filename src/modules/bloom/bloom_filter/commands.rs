//! The `BF.*` commands.

use super::filter::{Filter, Full, Growth, Options, Shape};
use super::layer::Layer;
use crate::command::Keyword;
use crate::command::prelude::*;
use crate::keyspace::values::{Boxed, ModuleValue};
use crate::modules::bloom::chunks::{self, Chunked, Misfit};
use crate::modules::bloom::handlers::{
    DONT_CACHE, READ, READS_FAST, UPDATED, WRITES, store, test_items,
};
use crate::modules::bloom::settings::bloom_shape;
use crate::modules::bloom::size::{Allowance, TooBig};
use crate::text::Significant;
use crate::text::{parse_f64, parse_i64};

pub const COMMANDS: &[Command] = &[
    Command::data("bf.reserve", -4, reserve, WRITES)
        .key(UPDATED)
        .docs(
            "8.0.0",
            "key error_rate capacity [EXPANSION expansion] [NONSCALING]",
            "Makes an empty filter.",
        ),
    Command::data("bf.add", 3, add, WRITES)
        .key(UPDATED)
        .member(2)
        .docs(
            "8.0.0",
            "key item",
            "Adds an item, and tells whether it is new.",
        ),
    Command::data("bf.madd", -3, madd, WRITES)
        .key(UPDATED)
        .docs(
            "8.0.0",
            "key item [item ...]",
            "Adds items, and tells which are new.",
        ),
    Command::data("bf.insert", -4, insert, WRITES)
        .key(UPDATED)
        .docs(
            "8.0.0",
            "key [CAPACITY capacity] [ERROR error] [EXPANSION expansion] [NOCREATE] [NONSCALING] \
         ITEMS item [item ...]",
            "Adds items, to a filter that is made with these options if it is missing.",
        ),
    Command::data("bf.exists", 3, exists, READS_FAST)
        .key(READ)
        .member(2)
        .docs(
            "8.0.0",
            "key item",
            "Tells whether an item may have been added.",
        ),
    Command::data("bf.mexists", -3, mexists, READS_FAST)
        .key(READ)
        .docs(
            "8.0.0",
            "key item [item ...]",
            "Tells which items may have been added.",
        ),
    Command::data("bf.card", 2, card, READS_FAST)
        .key(READ)
        .docs(
            "8.0.0",
            "key",
            "Counts the items that were new when they were added.",
        ),
    Command::data("bf.info", -2, info, READS_FAST)
        .key(READ)
        .tips(DONT_CACHE)
        .docs(
            "8.0.0",
            "key [CAPACITY|SIZE|FILTERS|ITEMS|EXPANSION]",
            "Describes a filter.",
        ),
    Command::data("bf.debug", 2, debug, READS_FAST)
        .key(READ)
        .tips(DONT_CACHE)
        .docs("8.0.0", "key", "Describes each layer of a filter."),
    Command::data("bf.scandump", 3, scandump, READS_FAST)
        .key(READ)
        .tips(DONT_CACHE)
        .docs(
            "8.0.0",
            "key iterator",
            "Gives the next chunk of a filter, starting from 0.",
        ),
    Command::data("bf.loadchunk", 4, loadchunk, WRITES)
        .key(UPDATED)
        .docs(
            "8.0.0",
            "key iterator data",
            "Rebuilds a filter from the chunks that BF.SCANDUMP gave.",
        ),
];

const NOT_FOUND: Error = Error::Other("not found");
const BAD_DATA: Error = Error::Other("received bad data");

impl From<TooBig> for Error {
    fn from(TooBig: TooBig) -> Self {
        Self::Other("Insufficient memory to create filter")
    }
}

impl From<Full> for Error {
    fn from(full: Full) -> Self {
        Self::Other(match full {
            Full::NeverGrows => "non scaling filter is full",
            Full::CannotGrow => "problem inserting into filter",
        })
    }
}

fn reserve(call: &mut Call) -> Outcome {
    let args = &mut call.args;
    if args.remaining() > 6 {
        return Err(args.wrong_arity());
    }
    let key = args.next_bytes()?;
    let error_rate = args.next_f64().or_error("bad error rate")?;
    if !Shape::is_error_rate(error_rate) {
        return Err(Error::Other("(0 < error rate range < 1) "));
    }
    let Ok(capacity @ 1..) = u64::try_from(args.next_i64().or_error("bad capacity")?) else {
        return Err(Error::Other("(capacity should be larger than 0)"));
    };
    let mut never_grows = false;
    let mut expansion = None;
    // RedisBloom passes over the words that it does not know.
    while let Some(option) = args.next_keyword() {
        match &*option {
            b"NONSCALING" => never_grows = true,
            b"EXPANSION" if args.is_done() => return Err(Error::Other("no expansion")),
            b"EXPANSION" => expansion = Some(args.next_i64().or_error("bad expansion")?),
            _ => {}
        }
    }
    let growth = match (never_grows, expansion) {
        (true, None) => Growth::Never,
        (true, Some(_)) => return Err(Error::Coded("Nonscaling filters cannot expand")),
        (false, None) => bloom_shape(call.config).growth,
        (false, Some(..1)) => {
            return Err(Error::Other("expansion should be greater or equal to 1"));
        }
        (false, Some(factor)) => {
            Growth::By(factor.try_into().or(Err(Error::Other("bad expansion")))?)
        }
    };
    if call.db.find::<Boxed<Filter>>(key)?.is_some() {
        return Err(Error::Other("item exists"));
    }
    let shape = Shape {
        capacity,
        error_rate,
        growth,
    };
    let filter = Filter::new(shape, Allowance::of(call))?;
    store(call, key, filter);
    // The growth may have come from a setting, which a replica need not share.
    call.rewrite
        .command("BF.RESERVE")
        .args(&call.args.all()[1..4]);
    rewrite_growth(call, growth);
    call.reply.ok();
    Ok(())
}

fn rewrite_growth(call: &mut Call, growth: Growth) {
    match growth {
        Growth::Never => call.rewrite.arg("NONSCALING"),
        Growth::By(factor) => call.rewrite.arg("EXPANSION").arg(u64::from(factor)),
    };
}

/// Stores a new filter at `key`, to which `fill` adds the items.
fn create(
    call: &mut Call,
    key: &[u8],
    shape: Shape,
    items: &[&[u8]],
    fill: impl FnOnce(&mut Filter, &mut Reply) -> Outcome<usize>,
) -> Outcome {
    let mut filter = Filter::new(shape, Allowance::of(call))?;
    fill(&mut filter, call.reply)?;
    store(call, key, filter);
    // The shape may have come from the settings, which a replica need not share.
    let rewrite = call.rewrite.command("BF.INSERT").arg(key);
    rewrite.arg("CAPACITY").arg(shape.capacity);
    rewrite.arg("ERROR").arg(shape.error_rate);
    rewrite_growth(call, shape.growth);
    call.rewrite.arg("ITEMS").args(items);
    Ok(())
}

/// Adds items to the filter at `key`, or to a new one of the shape that `shape` gives. `fill` adds
/// them and writes the reply, and returns how many were new.
fn add_items(
    call: &mut Call,
    key: &[u8],
    items: &[&[u8]],
    shape: impl FnOnce(&Call) -> Outcome<Shape>,
    fill: impl FnOnce(&mut Filter, &mut Reply) -> Outcome<usize>,
) -> Outcome {
    if let Some(mut filter) = call.db.edit::<Boxed<Filter>>(key)? {
        let added = fill(&mut filter, call.reply)?;
        filter.changed_by(added, Event::Unannounced);
        return Ok(());
    }
    create(call, key, shape(call)?, items, fill)
}

fn add(call: &mut Call) -> Outcome {
    let key = call.args.next_bytes()?;
    let items = call.args.rest();
    let shape = |call: &Call| Ok(bloom_shape(call.config));
    let is_replay = call.origin.is_replay();
    add_items(call, key, items, shape, |filter, reply| {
        let is_new = match filter.insert(items[0]) {
            // RedisBloom sends its replicas and its AOF even an add that a full filter refused.
            Err(Full::NeverGrows) if is_replay => false,
            outcome => outcome?,
        };
        reply.boolean(is_new);
        Ok(is_new.into())
    })
}

fn madd(call: &mut Call) -> Outcome {
    let key = call.args.next_bytes()?;
    let items = call.args.rest();
    let shape = |call: &Call| Ok(bloom_shape(call.config));
    add_items(call, key, items, shape, |filter, reply| {
        Ok(add_each(filter, items, reply))
    })
}

/// Replies with an answer for each item. If the filter fills up, the reply ends with that error.
fn add_each(filter: &mut Filter, items: &[&[u8]], reply: &mut Reply) -> usize {
    let start = reply.mark();
    let mut answers = 0;
    let mut added = 0;
    for item in items {
        answers += 1;
        match filter.insert(item) {
            Ok(is_new) => {
                reply.boolean(is_new);
                added += usize::from(is_new);
            }
            Err(full) => {
                reply.error(&Error::from(full).text());
                break;
            }
        }
    }
    reply.insert(start, |reply| reply.array(answers));
    added
}

fn insert(call: &mut Call) -> Outcome {
    let key = call.args.next_bytes()?;
    let shape = parse_insert_options(&mut call.args, bloom_shape(call.config))?;
    let items = call.args.rest();
    let shape = |_: &Call| shape.ok_or(NOT_FOUND);
    add_items(call, key, items, shape, |filter, reply| {
        Ok(add_each(filter, items, reply))
    })
}

/// Reads BF.INSERT's options up to its items. Gives the shape for a new filter, or `None` for NOCREATE.
fn parse_insert_options(args: &mut Args, mut shape: Shape) -> Outcome<Option<Shape>> {
    let mut may_create = true;
    let mut never_grows = false;
    let mut capacity = None;
    let mut expansion = None;
    let mut next = || args.optional().ok_or_else(|| args.wrong_arity());
    loop {
        // RedisBloom tells these options apart by the first letters in which they differ.
        match *Keyword::new(next()?) {
            [b'C', ..] => capacity = Some(parse_i64(next()?).ok_or(Error::Coded("Bad capacity"))?),
            [b'E', b'R', ..] => {
                shape.error_rate = parse_f64(next()?).ok_or(Error::Coded("Bad error rate"))?
            }
            [b'E', ..] => {
                expansion = Some(parse_i64(next()?).ok_or(Error::Coded("Bad expansion"))?)
            }
            [b'N', _, b'C', ..] => may_create = false,
            [b'N', ..] => never_grows = true,
            [b'I', ..] => break,
            _ => return Err(Error::Coded("Unknown argument received")),
        }
    }
    if args.is_done() {
        return Err(args.wrong_arity());
    }
    const OUT_OF_RANGE: Error = Error::Coded("Bad argument received");
    if capacity.is_some_and(|it| it < 1)
        || expansion.is_some_and(|it| it < 1)
        || !Shape::is_error_rate(shape.error_rate)
    {
        return Err(OUT_OF_RANGE);
    }
    if let Some(capacity) = capacity {
        shape.capacity = capacity as u64;
    }
    if let Some(factor) = expansion {
        shape.growth = Growth::By(factor.try_into().or(Err(OUT_OF_RANGE))?);
    }
    if never_grows {
        shape.growth = Growth::Never;
    }
    Ok(may_create.then_some(shape))
}

fn exists(call: &mut Call) -> Outcome {
    test_items(call, Filter::contains)
}

fn mexists(call: &mut Call) -> Outcome {
    call.reply.array(call.args.remaining() - 1);
    exists(call)
}

fn card(call: &mut Call) -> Outcome {
    let filter = call.db.get::<Boxed<Filter>>(call.args.next_bytes()?)?;
    call.reply
        .integer(filter.map_or(0, |filter| filter.items()));
    Ok(())
}

fn info(call: &mut Call) -> Outcome {
    if call.args.remaining() > 2 {
        return Err(call.args.wrong_arity());
    }
    let filter = call.db.get::<Boxed<Filter>>(call.args.next_bytes()?)?;
    let filter = filter.ok_or(NOT_FOUND)?;
    let bytes = size_of::<Filter>() + filter.heap_bytes(0);
    let expansion = match filter.growth() {
        Growth::Never => None,
        Growth::By(factor) => Some(factor.into()),
    };
    let figures = [
        ("CAPACITY", "Capacity", Some(filter.capacity())),
        ("SIZE", "Size", Some(bytes as u64)),
        (
            "FILTERS",
            "Number of filters",
            Some(filter.layers().len() as u64),
        ),
        ("ITEMS", "Number of items inserted", Some(filter.items())),
        ("EXPANSION", "Expansion rate", expansion),
    ];
    let reply = &mut *call.reply;
    let wanted = match call.args.next_keyword() {
        None => &figures[..],
        Some(option) => {
            let found = figures
                .iter()
                .find(|(name, ..)| name.as_bytes() == &*option);
            std::slice::from_ref(found.ok_or(Error::Coded("Invalid information value"))?)
        }
    };
    // In RESP2, a single figure comes without its title.
    let has_titles = wanted.len() > 1 || reply.is_resp3();
    match has_titles {
        true => reply.map(wanted.len()),
        false => reply.array(1),
    }
    for &(_, title, figure) in wanted {
        if has_titles {
            reply.status(title);
        }
        match figure {
            Some(figure) => reply.integer(figure),
            None => reply.null(),
        }
    }
    Ok(())
}

fn debug(call: &mut Call) -> Outcome {
    let filter = call.db.get::<Boxed<Filter>>(call.args.next_bytes()?)?;
    let filter = filter.ok_or(NOT_FOUND)?;
    let width = if filter.options.contains(Options::WIDE_HASH) {
        64
    } else {
        32
    };
    call.reply.array(1 + filter.layers().len());
    call.reply.bulk(format!("size:{}", filter.items()));
    for Layer { header, bytes } in filter.layers() {
        call.reply.bulk(format!(
            "bytes:{} bits:{} hashes:{} hashwidth:{width} capacity:{} size:{} ratio:{}",
            bytes.len(),
            header.bit_count,
            header.hashes,
            header.capacity,
            header.items,
            Significant::new(header.error_rate, 6)
        ));
    }
    Ok(())
}

fn scandump(call: &mut Call) -> Outcome {
    let filter = call.db.get::<Boxed<Filter>>(call.args.next_bytes()?)?;
    let filter = filter.ok_or(NOT_FOUND)?;
    let cursor = parse_i64(call.args.next_bytes()?);
    let cursor = cursor.ok_or(Error::Coded("Second argument must be numeric"))?;
    let (next, chunk) = chunks::dump(&**filter, cursor).unwrap_or_default();
    call.reply.array(2);
    call.reply.integer(next);
    call.reply.bulk(&chunk[..]);
    Ok(())
}

fn loadchunk(call: &mut Call) -> Outcome {
    let key = call.args.next_bytes()?;
    let cursor = call
        .args
        .next_i64()
        .or_error("Second argument must be numeric")?;
    let chunk = call.args.next_bytes()?;
    call.reply.ok();
    if let Some(mut filter) = call.db.edit::<Boxed<Filter>>(key)? {
        chunks::load(&mut **filter, cursor, chunk).map_err(|misfit| match misfit {
            Misfit::BadCursor => BAD_DATA,
            Misfit::NoSuchArray => Error::Other("invalid offset - no link found"),
            Misfit::PastArray => Error::Other("invalid chunk - Too big for current filter"),
        })?;
        filter.changed(Event::Unannounced);
        return Ok(());
    }
    if cursor != chunks::AFTER_HEADER {
        return Err(NOT_FOUND);
    }
    let filter = Filter::decode_header(chunk, Allowance::of(call));
    store(call, key, filter.ok_or(BAD_DATA)?);
    Ok(())
}
