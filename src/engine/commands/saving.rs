//! Snapshots and rewrites of the AOF, on request.

use super::prelude::*;

pub const COMMANDS: &[Command] = &[
    Command::server("save", 1, save, "admin noscript no_async_loading no_multi").docs(
        "1.0.0",
        "",
        "Writes a snapshot, while every client waits.",
    ),
    Command::server("bgsave", -1, bgsave, "admin noscript no_async_loading").docs(
        "1.0.0",
        "[SCHEDULE|CANCEL]",
        "Writes a snapshot in the background, or stops writing one.",
    ),
    Command::server(
        "lastsave",
        1,
        lastsave,
        "loading stale fast @admin @dangerous",
    )
    .tips("nondeterministic_output")
    .docs("1.0.0", "", "Tells the Unix time of the last snapshot."),
    Command::server(
        "bgrewriteaof",
        1,
        bgrewriteaof,
        "admin noscript no_async_loading",
    )
    .docs(
        "1.0.0",
        "",
        "Replaces the AOF with a shorter one, in the background.",
    ),
];

const ALREADY_SAVING: Error = Error::Other("Background save already in progress");

pub fn save_now(context: &mut Context) -> Outcome {
    context.engine.with_persistence(
        |persistence, data| match persistence.snapshots.running_for() {
            Some(_) => Err(ALREADY_SAVING),
            None => persistence.save(data).map_err(Error::failed),
        },
    )
}

fn save(context: &mut Context) -> Outcome {
    save_now(context)?;
    context.client.reply.ok();
    Ok(())
}

fn cancel_bgsave(context: &mut Context) -> Outcome {
    context.args.finish()?;
    let status = context.engine.with_persistence(|persistence, data| {
        if persistence.snapshots.is_writing_file() {
            persistence.cancel_snapshot(data);
            Ok("Background saving cancelled")
        } else if std::mem::take(&mut persistence.snapshots.stats.scheduled) {
            Ok("Scheduled background saving cancelled")
        } else {
            Err(Error::Other(
                "Background saving is currently not in progress or scheduled",
            ))
        }
    })?;
    context.client.reply.status(status);
    Ok(())
}

fn bgsave(context: &mut Context) -> Outcome {
    if context.args.eat("CANCEL") {
        return cancel_bgsave(context);
    }
    // A fork inside a transaction would capture half of it, so the save is scheduled instead.
    let must_wait = context.engine.in_transaction;
    let may_wait = context.args.eat("SCHEDULE") || must_wait;
    context.args.finish()?;
    let status = context.engine.with_persistence(|persistence, data| {
        if persistence.snapshots.running_for().is_some() {
            return Err(ALREADY_SAVING);
        }
        if !persistence.has_child() && !must_wait {
            persistence.start_bgsave(data).map_err(Error::failed)?;
            return Ok("Background saving started");
        }
        if !may_wait {
            return Err(Error::Other(
                "Another child process is active (AOF?): can't BGSAVE right now. Use BGSAVE \
                 SCHEDULE in order to schedule a BGSAVE whenever possible.",
            ));
        }
        persistence.snapshots.stats.scheduled = true;
        Ok("Background saving scheduled")
    })?;
    context.client.reply.status(status);
    Ok(())
}

fn lastsave(context: &mut Context) -> Outcome {
    context
        .client
        .reply
        .integer(context.engine.persistence.snapshots.saved_at);
    Ok(())
}

fn bgrewriteaof(context: &mut Context) -> Outcome {
    let must_wait = context.engine.in_transaction;
    let status = context.engine.with_persistence(|persistence, data| {
        if persistence.aof.rewriting_for().is_some() {
            return Err(Error::Other(
                "Background append only file rewriting already in progress",
            ));
        }
        if persistence.has_child() || must_wait {
            persistence.aof.stats.scheduled = true;
            return Ok("Background append only file rewriting scheduled");
        }
        persistence.start_aof_rewrite(data).map_err(Error::failed)?;
        Ok("Background append only file rewriting started")
    })?;
    context.client.reply.status(status);
    Ok(())
}
