//! Commands on whole databases and on the server.

use super::introspection::help;
use super::keys::db_index;
use super::prelude::*;
use crate::config::ShutdownFlags;
use crate::engine::info;
use crate::engine::replication::SHUTDOWN_FAILED;
use crate::engine::session::{Role, State};
use crate::keyspace::Freeing;
use crate::persistence::Dataset;

pub const COMMANDS: &[Command] = &[
    Command::data("dbsize", 1, dbsize, "readonly fast @keyspace")
        .tips("request_policy:all_shards response_policy:agg_sum")
        .docs("1.0.0", "", "Counts the database's keys."),
    Command::server("flushdb", -1, flushdb, "write @keyspace @dangerous")
        .tips(ON_ALL_SHARDS)
        .docs("1.0.0", "[ASYNC|SYNC]", "Empties the database."),
    Command::server("flushall", -1, flushall, "write @keyspace @dangerous")
        .tips(ON_ALL_SHARDS)
        .docs("1.0.0", "[ASYNC|SYNC]", "Empties every database."),
    Command::server("swapdb", 3, swapdb, "write fast @keyspace @dangerous").docs(
        "4.0.0",
        "index1 index2",
        "Exchanges the contents of two databases.",
    ),
    Command::server("time", 1, time, "loading stale fast")
        .tips("nondeterministic_output")
        .docs(
            "2.6.0",
            "",
            "Tells the Unix time, in seconds and microseconds.",
        ),
    Command::server("info", -1, info, "loading stale @dangerous")
        .tips("nondeterministic_output request_policy:all_shards response_policy:special")
        .docs(
            "1.0.0",
            "[section [section ...]]",
            "Reports the server's state and statistics.",
        ),
    Command::server(
        "shutdown",
        -1,
        shutdown,
        "admin noscript loading stale no_multi allow_busy",
    )
    .docs(
        "1.0.0",
        "[NOSAVE|SAVE] [NOW] [FORCE] [ABORT]",
        "Stops the server.",
    ),
    Command::container("module", MODULE).docs(
        "4.0.0",
        "",
        "Answers clients that ask about modules.",
    ),
];

const MODULE: &[Command] = &[
    Command::data("list", 2, module_list, "admin noscript")
        .tips("nondeterministic_output_order")
        .docs(
            "4.0.0",
            "",
            "Gives an empty list, since modules cannot be loaded.",
        ),
    Command::data("load", -3, module_load, MODULE_FLAGS).docs(
        "4.0.0",
        "path [arg [arg ...]]",
        "Is refused.",
    ),
    Command::data("loadex", -3, module_load, MODULE_FLAGS).docs(
        "7.0.0",
        "path [CONFIG name value [CONFIG name value ...]] [ARGS arg [arg ...]]",
        "Is refused.",
    ),
    Command::data("unload", 3, module_unload, MODULE_FLAGS).docs(
        "4.0.0",
        "name",
        "Finds no such module.",
    ),
    Command::server("help", 2, help, "loading stale").docs("5.0.0", "", "Lists these subcommands."),
];

const MODULE_FLAGS: &str = "admin noscript no_async_loading";
const ON_ALL_SHARDS: &str = "request_policy:all_shards response_policy:all_succeeded";

fn dbsize(call: &mut Call) -> Outcome {
    call.reply.integer(call.db.len());
    Ok(())
}

fn flushdb(context: &mut Context) -> Outcome {
    flush(context, context.session.db..context.session.db + 1)
}

fn flushall(context: &mut Context) -> Outcome {
    flush(context, 0..context.engine.keyspace.database_count())?;
    if context.engine.loading.started.is_none() {
        // Otherwise a restart would bring the data back. A failure is logged, and the flush stands.
        context.engine.with_persistence(|disk, data| {
            disk.snapshots.cancel(&disk.tools, data);
            if !data.config.persistence.save.is_empty() {
                // The flush is not in the stream yet.
                _ = disk.snapshots.save(
                    &mut disk.tools,
                    Dataset {
                        position: None,
                        ..data
                    },
                );
            }
        });
    }
    Ok(())
}

fn flush(context: &mut Context, databases: std::ops::Range<usize>) -> Outcome {
    let freeing = flush_mode(context).ok_or(Error::Syntax)?;
    let Context {
        session,
        engine,
        host,
        ..
    } = context;
    let has_keys = databases
        .clone()
        .any(|index| engine.keyspace.db(index).len() > 0);
    // A transaction, a script or a master's stream may count on the room in its very next command.
    let may_wait = session.role == Role::Client && !session.is_detached() && !engine.in_transaction;
    match host
        .waker()
        .filter(|_| freeing == Freeing::Now && has_keys && may_wait)
    {
        Some(wake) => {
            empty(engine, databases, Freeing::Background);
            engine.hold_replies_until_free(session, wake);
        }
        None => empty(engine, databases, freeing),
    }
    // Logged even if there was nothing to remove: whoever replays it may hold keys that this server lacks.
    context.engine.keyspace.changes().count(1);
    context.session.reply.ok();
    Ok(())
}

/// Reads `[ASYNC|SYNC]`, which must be all that is left.
pub(super) fn flush_mode(context: &mut Context) -> Option<Freeing> {
    let freeing = match context.args.next_keyword().as_deref() {
        None => Freeing::background_if(context.engine.config.memory.lazyfree_lazy_user_flush),
        Some(b"ASYNC") => Freeing::Background,
        Some(b"SYNC") => Freeing::Now,
        _ => return None,
    };
    context.args.is_done().then_some(freeing)
}

pub(super) fn empty(
    engine: &mut crate::engine::Engine,
    databases: std::ops::Range<usize>,
    freeing: Freeing,
) {
    for index in databases {
        engine.before_replacing(index, None);
        engine.keyspace.flush(index, freeing);
    }
    engine
        .followers
        .tracking
        .invalidate_all(&mut engine.sessions);
}

fn swapdb(context: &mut Context) -> Outcome {
    context
        .engine
        .refuse_in_cluster("SWAPDB is not allowed in cluster mode")?;
    let first = context.args.next_i32().or_error("invalid first DB index")?;
    let second = context
        .args
        .next_i32()
        .or_error("invalid second DB index")?;
    let engine = &mut *context.engine;
    let first = db_index(first, &engine.keyspace)?;
    let second = db_index(second, &engine.keyspace)?;
    if first != second {
        engine.before_replacing(first, Some(second));
        engine.before_replacing(second, Some(first));
        engine
            .followers
            .tracking
            .invalidate_all(&mut engine.sessions);
    }
    engine.keyspace.swap(first, second);
    context.session.reply.ok();
    Ok(())
}

fn time(context: &mut Context) -> Outcome {
    let micros = context.engine.clock.micros();
    context
        .session
        .reply
        .bulks([micros / 1_000_000, micros % 1_000_000]);
    Ok(())
}

fn info(context: &mut Context) -> Outcome {
    let report = info::report(context);
    context.session.reply.verbatim(report.as_bytes());
    Ok(())
}

pub fn shutdown(context: &mut Context) -> Outcome {
    let mut flags = ShutdownFlags::empty();
    let mut abort = false;
    while let Some(option) = context.args.next_keyword() {
        match str::from_utf8(&option)
            .ok()
            .and_then(ShutdownFlags::from_name)
        {
            Some(flag) => flags |= flag,
            None if &*option == b"ABORT" => abort = true,
            None => return Err(Error::Syntax),
        }
    }
    if flags.contains(ShutdownFlags::SAVE | ShutdownFlags::NOSAVE) || abort && !flags.is_empty() {
        return Err(Error::Syntax);
    }
    let Context {
        session, engine, ..
    } = context;
    if abort {
        engine
            .call_off_shutdown()
            .then_some(())
            .ok_or(Error::Other("No shutdown in progress."))?;
        engine.log.notice("Shutdown manually aborted.");
        session.reply.ok();
        return Ok(());
    }
    if !engine.shut_down(flags, &|| false) {
        if flags.contains(ShutdownFlags::NOW)
            || !engine.replication.handover.await_shutdown(session.id)
        {
            engine.call_off_shutdown();
            return Err(SHUTDOWN_FAILED);
        }
        session.state = State::Waiting;
        return Ok(());
    }
    context.session.state = State::Draining;
    Ok(())
}

fn module_load(_: &mut Call) -> Outcome {
    Err(Error::Other(
        "Error loading the extension: reddle cannot load Redis modules",
    ))
}

fn module_unload(_: &mut Call) -> Outcome {
    Err(Error::Other(
        "Error unloading module: no such module with that name",
    ))
}

fn module_list(call: &mut Call) -> Outcome {
    call.reply.array(0);
    Ok(())
}
