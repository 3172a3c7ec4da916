//! Streams, and the replies and errors that their commands share.

mod append;
mod claim;
mod consumer;
mod delete;
mod delivery;
mod groups;
mod idempotence;
pub mod ids;
mod info;
mod pending;
mod read;
mod read_request;
mod release;
mod trim;

use crate::collections::stream::{Group, References, StreamEntry};
use crate::command::prelude::*;
use crate::config::Config;
use crate::keyspace::values::Stream;
use crate::keyspace::{Db, Edit};

pub const PARTS: &[&[Command]] = &[
    append::COMMANDS,
    idempotence::COMMANDS,
    trim::COMMANDS,
    delete::COMMANDS,
    read::COMMANDS,
    groups::COMMANDS,
    pending::COMMANDS,
    claim::COMMANDS,
    release::COMMANDS,
    info::COMMANDS,
];

/// Opens a stream for editing. A missing one is created, with the server's settings.
#[inline]
fn edit_or_create<'a>(db: &'a mut Db, key: &[u8], config: &Config) -> Outcome<Edit<'a, Stream>> {
    let mut stream = db.edit_or_create::<Stream>(key)?;
    if stream.is_new() {
        stream.configure(config);
    }
    Ok(stream)
}

/// Opens a stream for XACK or XACKDEL. Redis counts their look-up as a read, with a keyspace hit or
/// miss.
fn edit_as_read<'a>(db: &'a mut Db, key: &[u8]) -> Outcome<Option<Edit<'a, Stream>>> {
    db.get::<Stream>(key)?;
    Ok(db.edit(key)?)
}

/// Looks up a consumer group. A missing key and a missing group give the same NOGROUP error.
fn read_group<'a>(db: &'a mut Db, key: &[u8], name: &[u8]) -> Outcome<&'a Group> {
    let group = db
        .get::<Stream>(key)?
        .and_then(|stream| stream.groups.get(name));
    group
        .ok_or_else(|| no_such_key_or_group(key, name))
        .map(|group| &**group)
}

fn no_such_key_or_group(key: &[u8], name: &[u8]) -> Error {
    Error::quoting(
        "NOGROUP No such key '{}' or consumer group '{}'",
        &[key, name],
    )
}

fn no_such_group(key: &[u8], name: &[u8]) -> Error {
    Error::quoting(
        "NOGROUP No such consumer group '{}' for key name '{}'",
        &[name, key],
    )
}

/// What a subcommand says of options that it does not take.
fn misused_subcommand(args: &Args) -> Error {
    let template = "ERR unknown subcommand or wrong number of arguments for '{}'. Try {} HELP.";
    Error::quoting(
        template,
        &[args.all()[1], &args.all()[0].to_ascii_uppercase()],
    )
}

/// Parses the option that says what deleting an entry does about the groups that still refer to it.
fn references_named(keyword: &[u8]) -> Option<References> {
    match keyword {
        b"KEEPREF" => Some(References::Keep),
        b"DELREF" => Some(References::Delete),
        b"ACKED" => Some(References::Respect),
        _ => None,
    }
}

/// A count in which anything negative is zero.
fn next_clamped_count(args: &mut Args) -> Outcome<usize> {
    Ok(args.next_i64()?.max(0) as usize)
}

fn write_entry(reply: &mut Reply, entry: StreamEntry) {
    reply.array(2);
    write_id_and_fields(reply, entry);
}

fn write_id_and_fields(reply: &mut Reply, entry: StreamEntry) {
    reply.bulk(entry.id);
    reply.array(2 * entry.field_count);
    for (field, value) in entry.fields() {
        reply.bulk(field);
        reply.bulk(value);
    }
}

/// Writes an array of `items`, whose number is not known in advance, and returns that number.
fn write_each<T>(
    reply: &mut Reply,
    items: impl Iterator<Item = T>,
    mut write: impl FnMut(&mut Reply, T),
) -> usize {
    let start = reply.mark();
    let mut count = 0;
    for item in items {
        write(reply, item);
        count += 1;
    }
    reply.insert(start, |reply| reply.array(count));
    count
}
