//! The `CF.*` commands.

use std::ops::RangeInclusive;

use super::filter::{Filter, Full, Shape};
use super::header::HEADER_BYTES;
use crate::command::prelude::*;
use crate::keyspace::values::{Boxed, ModuleValue};
use crate::modules::bloom::chunks::{self, Chunked};
use crate::modules::bloom::handlers::{
    DONT_CACHE, READ, READS_FAST, UPDATED, WRITES, WRITES_FAST, store, test_items, words_after,
    write_figures,
};
use crate::modules::bloom::settings::{cuckoo_shape, max_cuckoo_tables};
use crate::modules::bloom::size::Allowance;
use crate::text::parse_i64;

const INSERT_SYNTAX: &str = "key [CAPACITY capacity] [NOCREATE] ITEMS item [item ...]";

pub const COMMANDS: &[Command] = &[
    Command::data("cf.reserve", -3, reserve, WRITES_FAST).key(UPDATED).docs(
        "8.0.0",
        "key capacity [BUCKETSIZE bucketsize] [MAXITERATIONS maxiterations] [EXPANSION expansion]",
        "Makes an empty cuckoo filter.",
    ),
    Command::data("cf.add", 3, |call| add(call, Repeats::Added), WRITES)
        .key(UPDATED)
        .docs("8.0.0", "key item", "Adds a copy of an item."),
    Command::data("cf.addnx", 3, |call| add(call, Repeats::Skipped), WRITES)
        .key(UPDATED)
        .docs("8.0.0", "key item", "Adds an item if it is new, and tells whether it is."),
    Command::data("cf.insert", -4, |call| insert(call, Repeats::Added), WRITES)
        .key(UPDATED)
        .docs("8.0.0", INSERT_SYNTAX, "Adds a copy of each item."),
    Command::data("cf.insertnx", -4, |call| insert(call, Repeats::Skipped), WRITES)
        .key(UPDATED)
        .docs("8.0.0", INSERT_SYNTAX, "Adds the items that are new, and tells which are."),
    Command::data("cf.exists", 3, exists, READS_FAST)
        .key(READ)
        .docs("8.0.0", "key item", "Tells whether the filter may have an item."),
    Command::data("cf.mexists", -3, mexists, READS_FAST)
        .key(READ)
        .docs("8.0.0", "key item [item ...]", "Tells which items the filter may have."),
    Command::data("cf.count", 3, count, READS_FAST)
        .key(READ)
        .docs("8.0.0", "key item", "Estimates how many copies of an item there are."),
    Command::data("cf.del", 3, del, "write fast")
        .key("RW access delete")
        .docs("8.0.0", "key item", "Deletes one copy of an item."),
    Command::data("cf.compact", 2, compact, "write")
        .key(UPDATED)
        .docs("8.0.0", "key", "Moves items to older tables, and frees the newest if they empty."),
    Command::data("cf.info", 2, info, READS_FAST)
        .key(READ)
        .tips(DONT_CACHE)
        .docs("8.0.0", "key", "Describes a cuckoo filter."),
    Command::data("cf.debug", 2, debug, READS_FAST)
        .key(READ)
        .tips(DONT_CACHE)
        .docs("8.0.0", "key", "Describes a cuckoo filter in one line."),
    Command::data("cf.scandump", 3, scandump, READS_FAST)
        .key(READ)
        .tips(DONT_CACHE)
        .docs("8.0.0", "key iterator", "Gives the next chunk of a cuckoo filter, starting from 0."),
    Command::data("cf.loadchunk", 4, loadchunk, WRITES).key(UPDATED).docs(
        "8.0.0",
        "key iterator data",
        "Rebuilds a cuckoo filter from the chunks that CF.SCANDUMP gave.",
    ),
];

const NOT_FOUND: Error = Error::Other("not found");
const EXISTS: Error = Error::Other("item exists");
const BAD_CAPACITY: Error = Error::Coded("Bad capacity");
const SMALL_CAPACITY: Error = Error::Coded("Capacity must be at least (BucketSize * 2)");
const BAD_CURSOR: Error = Error::Coded("Invalid position");

impl From<Full> for Error {
    fn from(full: Full) -> Self {
        Self::Coded(match full {
            Full::NeverGrows => "Filter is full",
            Full::TooManyTables => "Maximum expansions reached",
            Full::TableTooBig => "Memory allocation failure",
        })
    }
}

/// What becomes of an item that the filter seems to have already.
#[derive(Clone, Copy, PartialEq)]
enum Repeats {
    Added,
    Skipped,
}

impl Repeats {
    /// Returns whether the item was added.
    fn insert(self, filter: &mut Filter, item: &[u8]) -> Result<bool, Full> {
        if self == Self::Skipped && filter.contains(item) {
            return Ok(false);
        }
        filter.insert(item)?;
        Ok(true)
    }
}

fn reserve(call: &mut Call) -> Outcome {
    let key = call.args.next_bytes()?;
    let capacity = call.args.next_bytes()?;
    let options = call.args.rest_in_groups(2)?;
    let capacity = parse_i64(capacity).ok_or(BAD_CAPACITY)?;
    let mut shape = cuckoo_shape(call.config);
    if let Some(kicks) = option(options, "MAXITERATIONS", 1..=65_535)? {
        shape.max_iterations = kicks as u16;
    }
    if let Some(size) = option(options, "BUCKETSIZE", 1..=255)? {
        shape.bucket_size = size as u8;
    }
    if let Some(factor) = option(options, "EXPANSION", 0..=32_768)? {
        shape.expansion = factor as u16;
    }
    shape.capacity = checked_capacity(capacity, shape)?;
    if call.db.find::<Boxed<Filter>>(key)?.is_some() {
        return Err(EXISTS);
    }
    create(call, key, shape)?;
    call.reply.ok();
    Ok(())
}

/// The value of one of CF.RESERVE's options, if it is given.
fn option(options: &[&[u8]], name: &str, range: RangeInclusive<i64>) -> Outcome<Option<i64>> {
    let Some(rest) = words_after(name, options) else {
        return Ok(None);
    };
    let (least, most) = (range.start(), range.end());
    let text = match rest.first().and_then(|word| parse_i64(word)) {
        Some(value) if range.contains(&value) => return Ok(Some(value)),
        Some(_) => {
            format!("{name}: value must be an integer between {least} and {most}, inclusive.")
        }
        None => format!("Couldn't parse {name}"),
    };
    Err(Error::Quoting(text.into()))
}

fn checked_capacity(capacity: i64, shape: Shape) -> Outcome<u64> {
    let capacity = u64::try_from(capacity).ok();
    capacity
        .filter(|&it| it >= shape.least_capacity())
        .ok_or(SMALL_CAPACITY)
}

fn create(call: &mut Call, key: &[u8], shape: Shape) -> Outcome {
    let filter = Filter::new(shape, Allowance::of(call))?;
    store(call, key, filter);
    // The shape may have come from the settings, which a replica need not share.
    let rewrite = call.rewrite.command("CF.RESERVE").arg(key);
    rewrite.arg(shape.capacity);
    rewrite.arg("BUCKETSIZE").arg(u64::from(shape.bucket_size));
    rewrite
        .arg("MAXITERATIONS")
        .arg(u64::from(shape.max_iterations));
    rewrite.arg("EXPANSION").arg(u64::from(shape.expansion));
    Ok(())
}

/// Adds items to the filter at `key`, or to a new one of the shape that `shape` gives. `fill` adds
/// them and writes the reply, and returns how many it added.
fn add_items(
    call: &mut Call,
    key: &[u8],
    shape: impl FnOnce(&Call) -> Outcome<Shape>,
    fill: impl FnOnce(&mut Filter, &mut Reply) -> Outcome<usize>,
) -> Outcome {
    let max_tables = match call.origin.is_replay() {
        true => usize::MAX,
        false => max_cuckoo_tables(call.config),
    };
    let existing = call.db.find::<Boxed<Filter>>(key)?;
    let tables = existing.map(|filter| filter.tables().len());
    if tables.unwrap_or(1) >= max_tables {
        return Err(Full::TooManyTables.into());
    }
    if tables.is_none() {
        create(call, key, shape(call)?)?;
        let (_, arguments) = call.args.all().split_at(1);
        call.rewrite.command(&call.args.name()).args(arguments);
    }
    let mut filter = call.db.edit::<Boxed<Filter>>(key)?.ok_or(NOT_FOUND)?;
    let added = fill(&mut filter, call.reply)?;
    filter.changed_by(added, Event::Unannounced);
    Ok(())
}

fn add(call: &mut Call, repeats: Repeats) -> Outcome {
    let key = call.args.next_bytes()?;
    let item = call.args.next_bytes()?;
    let shape = |call: &Call| Ok(cuckoo_shape(call.config));
    add_items(call, key, shape, |filter, reply| {
        let is_added = repeats.insert(filter, item)?;
        reply.boolean(is_added);
        Ok(is_added.into())
    })
}

fn insert(call: &mut Call, repeats: Repeats) -> Outcome {
    let key = call.args.next_bytes()?;
    let shape = parse_insert_options(call)?;
    let items = call.args.rest();
    let shape = |_: &Call| shape.ok_or(NOT_FOUND);
    add_items(call, key, shape, |filter, reply| {
        // CF.INSERT has two answers, which RESP3 gives as booleans. CF.INSERTNX has three.
        let has_booleans = repeats == Repeats::Added && reply.is_resp3();
        let mut added = 0;
        reply.array(items.len());
        for item in items {
            let outcome = repeats.insert(filter, item);
            added += usize::from(outcome == Ok(true));
            match outcome {
                Ok(_) | Err(Full::NeverGrows) if has_booleans => reply.boolean(outcome.is_ok()),
                Ok(is_added) => reply.integer(is_added),
                Err(Full::NeverGrows) => reply.integer(-1),
                Err(full) => reply.error(&Error::from(full).text()),
            }
        }
        Ok(added)
    })
}

/// Reads CF.INSERT's options up to its items. Gives the shape for a new filter, or `None` for NOCREATE.
fn parse_insert_options(call: &mut Call) -> Outcome<Option<Shape>> {
    let mut shape = cuckoo_shape(call.config);
    let mut may_create = true;
    let args = &mut call.args;
    let mut next = || args.optional().ok_or_else(|| args.wrong_arity());
    loop {
        // RedisBloom tells these options apart by their first letters alone.
        match next()?.first().map(u8::to_ascii_uppercase) {
            Some(b'C') => {
                let capacity = parse_i64(next()?).ok_or(BAD_CAPACITY)?;
                match checked_capacity(capacity, shape) {
                    Ok(capacity) => shape.capacity = capacity,
                    // The master's buckets may be smaller than this server's settings say.
                    Err(_) if call.origin.is_replay() => {}
                    Err(error) => return Err(error),
                }
            }
            Some(b'N') => may_create = false,
            Some(b'I') => break,
            _ => return Err(Error::Coded("Unknown argument received")),
        }
    }
    if args.is_done() {
        return Err(args.wrong_arity());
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

fn count(call: &mut Call) -> Outcome {
    let key = call.args.next_bytes()?;
    let item = call.args.next_bytes()?;
    let filter = call.db.get::<Boxed<Filter>>(key).unwrap_or_default();
    call.reply.integer(filter.map_or(0, |it| it.count(item)));
    Ok(())
}

fn del(call: &mut Call) -> Outcome {
    let Ok(Some(mut filter)) = call.db.edit::<Boxed<Filter>>(call.args.next_bytes()?) else {
        return Err(Error::Coded("Not found"));
    };
    let is_removed = filter.remove(call.args.next_bytes()?);
    filter.changed_by(is_removed.into(), Event::Unannounced);
    call.reply.boolean(is_removed);
    Ok(())
}

fn compact(call: &mut Call) -> Outcome {
    let Ok(Some(mut filter)) = call.db.edit::<Boxed<Filter>>(call.args.next_bytes()?) else {
        return Err(Error::Coded("Cuckoo filter was not found"));
    };
    filter.compact();
    filter.changed(Event::Unannounced);
    call.reply.ok();
    Ok(())
}

fn info(call: &mut Call) -> Outcome {
    let filter = call.db.get::<Boxed<Filter>>(call.args.next_bytes()?)?;
    let filter = filter.ok_or(NOT_FOUND)?;
    let header = filter.header();
    let figures = [
        ("Size", (size_of::<Filter>() + filter.heap_bytes(0)) as u64),
        ("Number of buckets", header.buckets),
        ("Number of filters", header.tables),
        ("Number of items inserted", header.items),
        ("Number of items deleted", header.deletes),
        ("Bucket size", header.bucket_size),
        ("Expansion rate", header.expansion),
        ("Max iterations", header.max_iterations),
    ];
    call.reply.map(figures.len());
    write_figures(call.reply, &figures);
    Ok(())
}

fn debug(call: &mut Call) -> Outcome {
    let filter = call.db.get::<Boxed<Filter>>(call.args.next_bytes()?)?;
    let header = filter.ok_or(NOT_FOUND)?.header();
    call.reply.bulk(format!(
        "bktsize:{} buckets:{} items:{} deletes:{} filters:{} max_iterations:{} expansion:{}",
        header.bucket_size,
        header.buckets,
        header.items,
        header.deletes,
        header.tables,
        header.max_iterations,
        header.expansion
    ));
    Ok(())
}

fn scandump(call: &mut Call) -> Outcome {
    let key = call.args.next_bytes()?;
    let Ok(cursor @ 0..) = call.args.next_i64() else {
        return Err(BAD_CURSOR);
    };
    let filter: &Filter = call.db.get::<Boxed<Filter>>(key)?.ok_or(NOT_FOUND)?;
    // In RedisBloom, a filter without items has no chunks at all.
    let found = chunks::dump(filter, cursor).filter(|_| filter.header().items > 0);
    let (next, chunk) = found.unzip();
    call.reply.array(2);
    call.reply.integer(next.unwrap_or(chunks::START));
    call.reply.bulk_or_null(chunk.as_deref());
    Ok(())
}

fn loadchunk(call: &mut Call) -> Outcome {
    let key = call.args.next_bytes()?;
    let cursor = call.args.next_i64().ok();
    let cursor = cursor.filter(|&it| it != chunks::START).ok_or(BAD_CURSOR)?;
    let chunk = call.args.next_bytes()?;
    call.reply.ok();
    if cursor != chunks::AFTER_HEADER {
        let mut filter = call.db.edit::<Boxed<Filter>>(key)?.ok_or(NOT_FOUND)?;
        if chunk.is_empty() || chunks::load(&mut **filter, cursor, chunk).is_err() {
            return Err(Error::Coded("Couldn't load chunk!"));
        }
        filter.changed(Event::Unannounced);
        return Ok(());
    }
    if call.db.find::<Boxed<Filter>>(key)?.is_some() {
        return Err(EXISTS);
    }
    if chunk.len() != HEADER_BYTES {
        return Err(Error::Coded("Invalid header"));
    }
    let filter = Filter::decode_header(chunk, Allowance::of(call));
    store(
        call,
        key,
        filter.ok_or(Error::Coded("Couldn't create filter!"))?,
    );
    Ok(())
}
