//! The commands on hashes. Those that set or read the TTLs of fields are in `deadlines`.
//!
//! A field that has expired may still be stored, above all on a replica. So readers pass over such
//! fields, and a write that depends on a field's old value first removes them with `reap_fields`.

mod deadlines;
mod field_options;

use rand::Rng;
use rand::seq::IteratorRandom;

use super::sampling::{Drawn, Population, random_members};
use super::scan::{Scan, Scanned};
use crate::collections::packed::Element;
use crate::command::prelude::*;
use crate::config::Config;
use crate::keyspace::values::Hash;
use crate::keyspace::values::hash::Field;
use crate::keyspace::{Db, Millis, NewDeadline};
use crate::text::{LongDouble, parse_i64};

pub const PARTS: &[&[Command]] = &[COMMANDS, deadlines::COMMANDS];

const COMMANDS: &[Command] = &[
    Command::data("hset", -4, hset, "write denyoom fast @hash")
        .key("RW update")
        .member(2)
        .docs(
            "2.0.0",
            "key field value [field value ...]",
            "Sets fields, and counts the new ones.",
        ),
    Command::data("hmset", -4, hmset, "write denyoom fast deprecated @hash")
        .key("RW update")
        .member(2)
        .docs("2.0.0", "key field value [field value ...]", "Sets fields."),
    Command::data("hsetnx", 4, hsetnx, "write denyoom fast @hash")
        .key("RW insert")
        .member(2)
        .docs("2.0.0", "key field value", "Sets a field unless it exists."),
    Command::data(
        "hget",
        3,
        |call| read_field(call, write_value),
        "readonly fast @hash",
    )
    .key("RO access")
    .member(2)
    .docs("2.0.0", "key field", "Reads a field."),
    Command::data("hexists", 3, hexists, "readonly fast @hash")
        .key("RO")
        .member(2)
        .docs("2.0.0", "key field", "Tells whether a field exists."),
    Command::data("hstrlen", 3, hstrlen, "readonly fast @hash")
        .key("RO")
        .member(2)
        .docs("3.2.0", "key field", "Counts the bytes of a field's value."),
    Command::data("hmget", -3, hmget, "readonly fast @hash")
        .key("RO access")
        .member(2)
        .docs("2.0.0", "key field [field ...]", "Reads several fields."),
    Command::data("hdel", -3, hdel, "write fast @hash")
        .key("RW delete")
        .member(2)
        .docs("2.0.0", "key field [field ...]", "Deletes fields."),
    Command::data("hlen", 2, hlen, "readonly fast @hash")
        .key("RO")
        .docs("2.0.0", "key", "Counts a hash's fields."),
    Command::data("hgetall", 2, hgetall, "readonly @hash")
        .key("RO access")
        .tips(UNORDERED)
        .docs("2.0.0", "key", "Reads all the fields and their values."),
    Command::data(
        "hkeys",
        2,
        |call| read_all(call, Reply::array, |reply, field| reply.bulk(field.name)),
        "readonly @hash",
    )
    .key("RO access")
    .tips(UNORDERED)
    .docs("2.0.0", "key", "Lists all the fields."),
    Command::data(
        "hvals",
        2,
        |call| read_all(call, Reply::array, |reply, field| reply.bulk(field.value)),
        "readonly @hash",
    )
    .key("RO access")
    .tips(UNORDERED)
    .docs("2.0.0", "key", "Lists all the values."),
    Command::data("hincrby", 4, hincrby, "write denyoom fast @hash")
        .key("RW access update")
        .member(2)
        .docs(
            "2.0.0",
            "key field increment",
            "Adds to an integer field, which starts at zero.",
        ),
    Command::data("hincrbyfloat", 4, hincrbyfloat, "write denyoom fast @hash")
        .key("RW access update")
        .member(2)
        .docs(
            "2.6.0",
            "key field increment",
            "Adds to a decimal field, which starts at zero.",
        ),
    Command::data("hrandfield", -2, hrandfield, "readonly @hash")
        .key("RO access")
        .tips("nondeterministic_output")
        .docs(
            "6.2.0",
            "key [count [WITHVALUES]]",
            "Picks fields at random. A negative count allows repeats.",
        ),
    Command::data("hscan", -3, hscan, "readonly @hash")
        .key("RO access")
        .tips("nondeterministic_output")
        .docs(
            "2.8.0",
            "key cursor [MATCH pattern] [COUNT count] [NOVALUES]",
            "Lists fields a few at a time.",
        ),
];

/// Looks up the hash at `key`, and returns a function that reads any of `fields` from it. To that
/// function an expired field is missing, except in a replay, where nothing expires.
#[inline]
pub fn live_fields<'a>(
    db: &'a mut Db,
    key: &[u8],
    fields: &[&[u8]],
) -> Outcome<impl Fn(&[u8]) -> Option<Field<'a>> + use<'a>> {
    db.reap_for_reading(key, fields.iter().copied());
    let now = if db.is_replaying() {
        Millis::MIN
    } else {
        db.now()
    };
    let hash = db.get::<Hash>(key)?;
    Ok(move |name: &[u8]| hash?.get_live(name, now))
}

fn hset(call: &mut Call) -> Outcome {
    let added = set_pairs(call)?;
    call.reply.integer(added);
    Ok(())
}

fn hmset(call: &mut Call) -> Outcome {
    set_pairs(call)?;
    call.reply.ok();
    Ok(())
}

#[inline]
fn set_pairs(call: &mut Call) -> Outcome<usize> {
    let key = call.args.next_bytes()?;
    let pairs = call.args.rest_in_groups(2)?;
    let mut hash = call.db.edit_or_create::<Hash>(key)?;
    let was_templated = hash.template().is_some();
    let added = match hash.is_new() && hash.fill_from_template(pairs, &call.config.encodings) {
        true => pairs.len() / 2,
        false => insert_all(&mut hash, pairs, NewDeadline::None, call.config),
    };
    if was_templated && added > 0 {
        hash.reshape();
    }
    hash.name_fields(Event::HSet, pairs.iter().step_by(2).copied());
    hash.changed_by(pairs.len() / 2, Event::HSet);
    Ok(added)
}

/// Sets each field of `pairs` to the value after it, and returns how many fields are new.
#[inline]
fn insert_all(hash: &mut Hash, pairs: &[&[u8]], deadline: NewDeadline, config: &Config) -> usize {
    if pairs.len() / 2 > config.encodings.hash_max_listpack_entries {
        hash.unpack();
    }
    pairs
        .chunks_exact(2)
        .filter(|pair| hash.insert(pair[0], pair[1], deadline, &config.encodings))
        .count()
}

fn hsetnx(call: &mut Call) -> Outcome {
    let key = call.args.next_bytes()?;
    let name = call.args.next_bytes()?;
    let value = call.args.next_bytes()?;
    call.db.reap_fields(key, [name]);
    let mut hash = call.db.edit_or_create::<Hash>(key)?;
    let added = hash.get(name).is_none()
        && hash.insert(name, value, NewDeadline::None, &call.config.encodings);
    hash.name_fields(Event::HSet, added.then_some(name));
    hash.changed_by(added.into(), Event::HSet);
    call.reply.integer(added);
    Ok(())
}

#[inline]
fn read_field(call: &mut Call, write: impl FnOnce(&mut Reply, Option<Field>)) -> Outcome {
    let key = call.args.next_bytes()?;
    let name = call.args.next_bytes()?;
    let field_named = live_fields(&mut call.db, key, &[name])?;
    write(call.reply, field_named(name));
    Ok(())
}

#[inline]
fn write_value(reply: &mut Reply, field: Option<Field>) {
    reply.bulk_or_null(field.map(|field| field.value));
}

fn hexists(call: &mut Call) -> Outcome {
    read_field(call, |reply, field| reply.integer(field.is_some()))
}

fn hstrlen(call: &mut Call) -> Outcome {
    read_field(call, |reply, field| {
        reply.integer(field.map_or(0, |field| field.value.text().len()))
    })
}

fn hmget(call: &mut Call) -> Outcome {
    let key = call.args.next_bytes()?;
    let names = call.args.rest();
    read_fields(call, key, names)
}

fn read_fields(call: &mut Call, key: &[u8], names: &[&[u8]]) -> Outcome {
    let field = live_fields(&mut call.db, key, names)?;
    call.reply.array(names.len());
    for name in names {
        write_value(call.reply, field(name));
    }
    Ok(())
}

fn hdel(call: &mut Call) -> Outcome {
    let mut removed = 0;
    if let Some(mut hash) = call.db.edit::<Hash>(call.args.next_bytes()?)? {
        for &name in call.args.rest() {
            if hash.remove(name) {
                hash.name_fields(Event::HDel, [name]);
                removed += 1;
            }
        }
        hash.changed_by(removed, Event::HDel);
    }
    call.reply.integer(removed);
    Ok(())
}

fn hlen(call: &mut Call) -> Outcome {
    let hash = call.db.get::<Hash>(call.args.next_bytes()?)?;
    call.reply.integer(hash.map_or(0, Hash::len));
    Ok(())
}

fn hgetall(call: &mut Call) -> Outcome {
    read_all(call, Reply::map, |reply, field| {
        reply.bulk(field.name);
        reply.bulk(field.value);
    })
}

#[inline]
fn read_all(
    call: &mut Call,
    header: impl FnOnce(&mut Reply, usize),
    write: impl Fn(&mut Reply, Field),
) -> Outcome {
    let now = call.db.now();
    let Some(hash) = call.db.get::<Hash>(call.args.next_bytes()?)? else {
        header(call.reply, 0);
        return Ok(());
    };
    header(call.reply, hash.live_len(now));
    hash.live_fields(now)
        .for_each(|field| write(call.reply, field));
    Ok(())
}

fn hincrby(call: &mut Call) -> Outcome {
    let key = call.args.next_bytes()?;
    let name = call.args.next_bytes()?;
    let step = call.args.next_i64()?;
    call.db.reap_fields(key, [name]);
    let mut hash = call.db.edit_or_create::<Hash>(key)?;
    let current = hash
        .get(name)
        .map_or(Some(0), |field| parse_i64(&field.value.text()));
    let sum = current
        .ok_or(Error::Other("hash value is not an integer"))?
        .checked_add(step)
        .ok_or(Error::Overflow)?;
    hash.insert(
        name,
        itoa::Buffer::new().format(sum).as_bytes(),
        NewDeadline::Keep,
        &call.config.encodings,
    );
    hash.name_fields(Event::HIncrBy, [name]);
    hash.changed(Event::HIncrBy);
    call.reply.integer(sum);
    Ok(())
}

fn hincrbyfloat(call: &mut Call) -> Outcome {
    let key = call.args.next_bytes()?;
    let name = call.args.next_bytes()?;
    let step = LongDouble::parse(call.args.next_bytes()?).ok_or(Error::NotFloat)?;
    if !step.is_finite() {
        return Err(Error::Other("value is NaN or Infinity"));
    }
    call.db.reap_fields(key, [name]);
    let mut hash = call.db.edit_or_create::<Hash>(key)?;
    let field = hash.get(name);
    let current = field.map_or(Some(LongDouble::ZERO), |field| {
        LongDouble::parse(&field.value.text())
    });
    let sum = current
        .ok_or(Error::Other("hash value is not a float"))?
        .checked_add(step)
        .ok_or(Error::NotFinite)?
        .to_text();
    // Another machine might round the sum differently, so the journal gets the result. HSET, which
    // every version can replay, would remove a field's TTL, so such a field needs HSETEX.
    match field.and_then(|field| field.deadline) {
        Some(_) => call
            .rewrite
            .command("HSETEX")
            .arg(key)
            .args(["KEEPTTL", "FIELDS", "1"])
            .arg(name)
            .arg(&sum),
        None => call.rewrite.command("HSET").arg(key).arg(name).arg(&sum),
    };
    hash.insert(name, &sum, NewDeadline::Keep, &call.config.encodings);
    hash.name_fields(Event::HIncrByFloat, [name]);
    hash.changed(Event::HIncrByFloat);
    call.reply.bulk(sum);
    Ok(())
}

fn hrandfield(call: &mut Call) -> Outcome {
    if !call.db.hides_expired() {
        call.db.reap_all_fields(call.args.all()[1]);
    }
    random_members::<Hash>(call)
}

impl Population for Hash {
    type Detail<'a> = Element<'a>;

    const WITH_DETAILS: Option<&'static str> = Some("WITHVALUES");

    fn size(&self, now: Millis) -> usize {
        self.live_len(now)
    }

    fn iter_live(&self, now: Millis) -> impl Iterator<Item = Drawn<'_, Self>> {
        self.live_fields(now).map(|field| (field.name, field.value))
    }

    fn random_live(&self, now: Millis, rng: &mut impl Rng) -> Option<Drawn<'_, Self>> {
        const TRIES: usize = 32;
        let drawn = (0..TRIES)
            .filter_map(|_| self.sample(rng))
            .find(|field| !field.has_expired(now));
        drawn
            .or_else(|| self.live_fields(now).choose(rng))
            .map(|field| (field.name, field.value))
    }

    fn write_detail(reply: &mut Reply, value: Element) {
        reply.bulk(value);
    }
}

fn hscan(call: &mut Call) -> Outcome {
    let key = call.args.next_bytes()?;
    let cursor = Scan::parse_cursor(&mut call.args)?;
    let now = call.db.now();
    let Some(hash) = call.db.get::<Hash>(key)? else {
        Scan::write_empty(call.reply);
        return Ok(());
    };
    let scan = Scan::parse(cursor, &mut call.args, Scanned::Hash)?;
    scan.run(call.reply, |cursor, page| {
        hash.scan(cursor, |field| {
            if page.wants(&field.name.text()) && !field.has_expired(now) {
                page.add(field.name);
                if scan.with_values {
                    page.add(field.value);
                }
            }
        })
    });
    Ok(())
}
