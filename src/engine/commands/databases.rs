//! Commands on whole databases, and on keys across two of them.

use std::ops::Range;

use super::prelude::*;
use crate::clients::Client;
use crate::command::{Databases, Origin};
use crate::engine::Engine;
use crate::keyspace::{Entry, Freeing, Keyspace};
use crate::persistence::Dataset;
use crate::text::quote;

pub const COMMANDS: &[Command] = &[
    Command::data("dbsize", 1, dbsize, "readonly fast @keyspace")
        .tips("request_policy:all_shards response_policy:agg_sum")
        .docs("1.0.0", "", "Counts the database's keys."),
    Command::server("flushdb", -1, flushdb, "write @keyspace @dangerous")
        .tips(ON_ALL_SHARDS)
        .docs("1.0.0", "[ASYNC|SYNC]", "Empties the database."),
    Command::server("flushall", -1, flushall, "write @keyspace @dangerous")
        .databases(Databases::All)
        .tips(ON_ALL_SHARDS)
        .docs("1.0.0", "[ASYNC|SYNC]", "Empties every database."),
    Command::server("swapdb", 3, swapdb, "write fast @keyspace @dangerous")
        .databases(Databases::From(1))
        .docs(
            "4.0.0",
            "index1 index2",
            "Exchanges the contents of two databases.",
        ),
];

/// COPY and MOVE, which COMMAND DOCS puts in the group `generic` rather than `server`.
pub const ACROSS: &[Command] = &[
    Command::server("copy", -3, copy, "write denyoom @keyspace")
        .key("RO access")
        .keys(Keys::at(2, "OW update"))
        .databases(Databases::AfterKeyword(3))
        .docs(
            "6.2.0",
            "source destination [DB destination-db] [REPLACE]",
            "Copies a value and its deadline.",
        ),
    Command::server("move", 3, move_to_db, "write fast keys_only @keyspace")
        .key("RW access update")
        .databases(Databases::From(2))
        .docs(
            "1.0.0",
            "key db",
            "Moves a key to another database, unless it is taken there.",
        ),
];

const ON_ALL_SHARDS: &str = "request_policy:all_shards response_policy:all_succeeded";
const SAME_OBJECTS: Error = Error::Other("source and destination objects are the same");

pub fn db_index(index: i64, keyspace: &Keyspace) -> Outcome<usize> {
    usize::try_from(index)
        .ok()
        .filter(|&index| index < keyspace.database_count())
        .ok_or(Error::NoSuchDb)
}

fn copy(context: &mut Context) -> Outcome {
    let Context {
        args,
        client,
        engine,
        ..
    } = context;
    let from = args.next_bytes()?;
    let to = args.next_bytes()?;
    let keyspace = &mut engine.store.keyspace;
    let mut target = client.db;
    let mut replace = false;
    while let Some(option) = args.next_keyword() {
        match &*option {
            b"DB" => target = db_index(args.next_i32()?, keyspace)?,
            b"REPLACE" => replace = true,
            _ => return Err(Error::Syntax),
        }
    }
    if (target, to) == (client.db, from) {
        return Err(SAME_OBJECTS);
    }
    // An entry is still cold only if its value cannot be read, which fails the command.
    let can_copy = (keyspace.db(client.db).get_entry(from)).is_some_and(|it| !it.is_cold())
        && (replace || keyspace.db(target).find_entry(to).is_none());
    let copy_of = |entry: &Entry| entry.unlinked().unwrap_or_else(|| entry.clone());
    if can_copy && let Some(mut entry) = keyspace.db(client.db).peek(from).map(copy_of) {
        entry.set_key(to);
        keyspace.db(target).put(entry).changed(Event::CopyTo);
    }
    client.reply.integer(can_copy);
    Ok(())
}

fn move_to_db(context: &mut Context) -> Outcome {
    refuse_in_cluster(context.engine, "MOVE is not allowed in cluster mode")?;
    let Context {
        args,
        client,
        engine,
        ..
    } = context;
    let key = args.next_bytes()?;
    let keyspace = &mut engine.store.keyspace;
    let target = db_index(args.next_i32()?, keyspace)?;
    if target == client.db {
        return Err(SAME_OBJECTS);
    }
    let is_free = keyspace.db(target).find_entry(key).is_none();
    let entry = if is_free {
        keyspace.db(client.db).take(key, Event::MoveFrom)
    } else {
        None
    };
    client.reply.integer(entry.is_some());
    if let Some(entry) = entry {
        let entry = entry.unlinked().unwrap_or(entry);
        keyspace.db(target).put(entry).changed(Event::MoveTo);
    }
    Ok(())
}

/// Refuses what needs a second database in a cluster, which has only one. A standalone server
/// counts it for `cluster-compatibility-sample-ratio` instead.
pub fn refuse_in_cluster(engine: &mut Engine, refusal: &'static str) -> Outcome {
    if engine.cluster.is_some() {
        return Err(Error::Other(refusal));
    }
    if engine.config.cluster.cluster_compatibility_sample_ratio != 0 {
        engine.stats.cluster_incompatible_ops += 1;
    }
    Ok(())
}

fn dbsize(call: &mut Call) -> Outcome {
    call.reply.integer(call.db.visible_len());
    Ok(())
}

fn flushdb(context: &mut Context) -> Outcome {
    let db = context.client.db;
    let keys = flush(context, db..db + 1)?;
    if keys > 0 && context.origin != Origin::Aof {
        note_flush(context, &format!("FLUSHDB of database {db}"), keys);
    }
    Ok(())
}

fn flushall(context: &mut Context) -> Outcome {
    let keys = flush(context, 0..context.engine.store.keyspace.database_count())?;
    if context.engine.loading.is_running() {
        return Ok(());
    }
    note_flush(context, "FLUSHALL", keys);
    // With save points, an empty RDB file is saved, or a restart would bring the data back. If that
    // fails, the failure is logged and the flush stands.
    context.engine.with_persistence(|persistence, data| {
        persistence.cancel_snapshot(data);
        if !data.config.persistence.save.is_empty() {
            // The flush is not in the replication stream yet, so no offset describes this snapshot.
            let data = Dataset {
                position: None,
                ..data
            };
            _ = persistence.save(data);
        }
    });
    Ok(())
}

/// Logs who has flushed, and has the next save keep the snapshot that still holds the keys.
fn note_flush(context: &mut Context, what: &str, keys: usize) {
    let engine = &mut *context.engine;
    let author = author(context.origin, context.client);
    let log = &engine.log;
    log.notice(format_args!("{what} removed {keys} keys, for {author}"));
    let changes = engine.store.keyspace.change_count();
    engine.persistence.snapshots.note_flush(changes);
}

fn author(origin: Origin, client: &Client) -> String {
    let kind = match origin {
        Origin::Master => return "the master".into(),
        Origin::Script => "a script of the client",
        Origin::Client | Origin::Aof => "the client",
    };
    format!(
        "{kind} id={} addr={} name={} user={}",
        client.id,
        client.endpoints.remote(),
        quote(client.labels.name.as_bytes()),
        quote(client.login.user_name())
    )
}

/// Empties the databases, and returns how many keys they held.
fn flush(context: &mut Context, databases: Range<usize>) -> Outcome<usize> {
    let freeing = flush_mode(context).ok_or(Error::Syntax)?;
    let Context {
        origin,
        client,
        engine,
        host,
        ..
    } = context;
    let keyspace = &mut engine.store.keyspace;
    let keys = databases.clone().map(|db| keyspace.db(db).len()).sum();
    // A synchronous flush is done in the background too, with the client's replies held back until
    // the memory is free, so that other clients are served meanwhile. A transaction, a script or a
    // replay cannot wait like that, and may need the memory for its next command.
    let may_wait = *origin == Origin::Client && !engine.in_transaction;
    let wake = host
        .waker()
        .filter(|_| freeing == Freeing::Now && keys > 0 && may_wait);
    let freeing = if wake.is_some() {
        Freeing::Background
    } else {
        freeing
    };
    for db in databases {
        keyspace.flush(db, freeing);
    }
    if let Some(wake) = wake {
        engine.memory.flushes.hold_replies(
            client,
            keyspace.reclaimer_mut(),
            Box::new(move || wake()),
        );
    }
    // Even a flush of nothing is journalled, since a replica may hold keys that this server lacks.
    keyspace.changes().count(1);
    client.reply.ok();
    Ok(keys)
}

/// Reads `[ASYNC|SYNC]`, which must be all that is left of the arguments.
pub fn flush_mode(context: &mut Context) -> Option<Freeing> {
    let freeing = match context.args.next_keyword().as_deref() {
        None => Freeing::background_if(context.engine.config.memory.lazyfree_lazy_user_flush),
        Some(b"ASYNC") => Freeing::Background,
        Some(b"SYNC") => Freeing::Now,
        _ => return None,
    };
    context.args.is_done().then_some(freeing)
}

fn swapdb(context: &mut Context) -> Outcome {
    let Context {
        args,
        client,
        engine,
        ..
    } = context;
    refuse_in_cluster(engine, "SWAPDB is not allowed in cluster mode")?;
    let first = args.next_i32().or_error("invalid first DB index")?;
    let second = args.next_i32().or_error("invalid second DB index")?;
    let keyspace = &mut engine.store.keyspace;
    keyspace.swap(db_index(first, keyspace)?, db_index(second, keyspace)?);
    client.reply.ok();
    Ok(())
}
