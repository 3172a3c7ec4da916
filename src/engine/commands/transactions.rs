//! MULTI and WATCH.

use super::prelude::*;
use crate::engine::access::Place;
use crate::engine::session::Transaction;

const CONTROL: &str = "noscript loading stale fast allow_busy unqueued @transaction";

pub const COMMANDS: &[Command] = &[
    Command::server("multi", 1, multi, CONTROL).docs("1.2.0", "", "Starts queueing commands."),
    Command::server(
        "exec",
        1,
        exec,
        "noscript loading stale skip_slowlog unqueued @transaction",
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
    if context.session.transaction.is_some() {
        return Err(Error::Other("MULTI calls can not be nested"));
    }
    context.session.transaction = Some(Transaction::default());
    context.session.reply.ok();
    Ok(())
}

fn exec(context: &mut Context) -> Outcome {
    let id = context.session.activity.last_command;
    let outcome = run_queue(context);
    let Context {
        args,
        session,
        engine,
        ..
    } = context;
    id.inspect(|&id| engine.show_to_monitors(Some(&session.endpoints), session.db, id, args.all()));
    outcome
}

fn run_queue(
    Context {
        session,
        engine,
        host,
        ..
    }: &mut Context,
) -> Outcome {
    let transaction = session
        .transaction
        .take()
        .ok_or(Error::Other("EXEC without MULTI"))?;
    // A watched key that has expired has changed, whether or not anything has met it since.
    for (db, key) in engine
        .followers
        .watches
        .of(session.slot)
        .into_iter()
        .flat_map(|watcher| &watcher.keys)
    {
        engine.keyspace.db(*db).reap(key);
    }
    engine.publish_changes(None);
    let saw_change = engine.followers.watches.remove(session.slot);
    if transaction.is_spoilt {
        return Err(Error::Coded(
            "EXECABORT Transaction discarded because of previous errors.",
        ));
    }
    if saw_change {
        session.reply.null_array();
        return Ok(());
    }
    session.reply.array(transaction.requests.len());
    let mut ticks = engine.ticker.now();
    engine.in_transaction = true;
    for request in &transaction.requests {
        engine.execute_stored(session, request, Place::Exec, *host, &mut ticks);
        session.reply.trim_to_ceiling();
    }
    engine.in_transaction = false;
    Ok(())
}

fn discard(context: &mut Context) -> Outcome {
    context
        .session
        .transaction
        .take()
        .ok_or(Error::Other("DISCARD without MULTI"))?;
    unwatch(context)
}

fn watch(context: &mut Context) -> Outcome {
    let Context {
        args,
        session,
        engine,
        ..
    } = context;
    if session.transaction.is_some() {
        return Err(Error::Other("WATCH inside MULTI is not allowed"));
    }
    // A key that has already expired goes first, so that its going is no change.
    let keys = args.rest();
    keys.iter()
        .for_each(|key| engine.keyspace.db(session.db).reap(key));
    engine.publish_changes(None);
    keys.iter()
        .for_each(|key| engine.followers.watches.add(session.slot, session.db, key));
    engine.refresh_followers();
    session.reply.ok();
    Ok(())
}

fn unwatch(context: &mut Context) -> Outcome {
    context
        .engine
        .followers
        .watches
        .remove(context.session.slot);
    context.session.reply.ok();
    Ok(())
}
