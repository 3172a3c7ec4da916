//! MULTI, EXEC, DISCARD and WATCH.
//!
//! MULTI only marks the client. Admission then queues each request instead of running it, and EXEC
//! runs the queue with nothing in between.

use super::prelude::*;
use crate::acl::Place;
use crate::clients::Transaction;
use crate::monitoring::Sender;

const CONTROL: &str = "noscript loading stale fast allow_busy unqueued @transaction";

pub const COMMANDS: &[Command] = &[
    Command::server("multi", 1, multi, CONTROL).docs("1.2.0", "", "Starts queueing commands."),
    Command::server(
        "exec",
        1,
        exec,
        "noscript loading stale skip_slowlog unqueued runs_queue @transaction",
    )
    .docs(
        "1.2.0",
        "",
        "Runs the queued commands as one, unless a watched key has changed.",
    ),
    Command::server("discard", 1, discard, CONTROL).docs("2.0.0", "", "Drops the queued commands."),
    Command::server("watch", -2, watch, CONTROL)
        .keys(Keys::range(1, -1, 1, "RO"))
        .docs(
            "2.2.0",
            "key [key ...]",
            "Calls off the next transaction if any of the keys changes first.",
        ),
    Command::server(
        "unwatch",
        1,
        unwatch,
        "noscript loading stale fast allow_busy @transaction",
    )
    .docs("2.2.0", "", "Stops watching keys."),
];

fn multi(context: &mut Context) -> Outcome {
    if context.client.transaction.is_some() {
        return Err(Error::Other("MULTI calls can not be nested"));
    }
    context.client.transaction = Some(Transaction::default());
    context.client.reply.ok();
    Ok(())
}

/// As in Redis, MONITOR shows EXEC after the commands that it ran.
fn exec(context: &mut Context) -> Outcome {
    let id = context.client.activity.last_command;
    let outcome = run_queue(context);
    let Context {
        args,
        client,
        engine,
        ..
    } = context;
    if let Some(id) = id {
        engine.show_to_monitors(Sender::Client(client), id, args.all());
    }
    outcome
}

fn run_queue(context: &mut Context) -> Outcome {
    let Context {
        origin,
        client,
        engine,
        host,
        ..
    } = context;
    let transaction = client
        .transaction
        .take()
        .ok_or(Error::Other("EXEC without MULTI"))?;
    // A watched key that has expired counts as changed, even if nothing has removed it yet.
    if let Some(watcher) = engine.store.watches.of(client.handle) {
        for (db, key) in &watcher.keys {
            engine.store.keyspace.db(*db).reap(key);
        }
    }
    engine.store.publish_changes(None, &mut engine.clients);
    let saw_change = engine.store.watches.remove(client.handle);
    if transaction.is_aborted {
        return Err(Error::Coded(
            "EXECABORT Transaction discarded because of previous errors.",
        ));
    }
    if saw_change {
        client.reply.null_array();
        return Ok(());
    }
    client.reply.array(transaction.requests.len());
    let mut ticks = engine.clock.ticks();
    debug_assert!(!engine.in_transaction, "transactions do not nest");
    engine.in_transaction = true;
    for request in &transaction.requests {
        engine.execute_deferred(*origin, client, request, Place::Exec, *host, &mut ticks);
        client.reply.trim_to_ceiling();
    }
    engine.in_transaction = false;
    Ok(())
}

fn discard(context: &mut Context) -> Outcome {
    context
        .client
        .transaction
        .take()
        .ok_or(Error::Other("DISCARD without MULTI"))?;
    unwatch(context)
}

fn watch(context: &mut Context) -> Outcome {
    let Context {
        args,
        client,
        engine,
        ..
    } = context;
    if client.transaction.is_some() {
        return Err(Error::Other("WATCH inside MULTI is not allowed"));
    }
    for key in args.rest() {
        // A key that has expired already is removed first, or its removal would fail the EXEC.
        engine.store.keyspace.db(client.db).reap(key);
        engine.store.watch(client.handle, client.db, key);
    }
    client.reply.ok();
    Ok(())
}

fn unwatch(context: &mut Context) -> Outcome {
    context.engine.store.watches.remove(context.client.handle);
    context.client.reply.ok();
    Ok(())
}
