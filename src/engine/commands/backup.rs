//! BACKUP: making a copy of the data that `preload-file` can restore, while writes go on.

use std::os::unix::ffi::OsStrExt;

use super::prelude::*;
use crate::persistence::{BackupError, Persistence};

pub const COMMANDS: &[Command] =
    &[
        Command::data("backup", 2, |call| Err(call.args.wrong_arity()), "")
            .subcommands(BACKUP)
            .docs("8.10.0", "", "Makes a copy of the data while writes go on."),
    ];

const CHANGING: &str = "admin noscript";
const ASKING: &str = "admin stale";

const BACKUP: &[Command] = &[
    Command::server("start", 2, start, CHANGING).docs(
        "8.10.0",
        "",
        "Writes a base in the background, and records the writes that follow.",
    ),
    Command::server("seal", 2, seal, CHANGING).docs(
        "8.10.0",
        "",
        "Stops recording, and completes the backup.",
    ),
    Command::server("abort", 2, abort, CHANGING).docs(
        "8.10.0",
        "",
        "Gives up a backup that is not sealed.",
    ),
    Command::server("cleanup", 2, cleanup, CHANGING).docs("8.10.0", "", "Deletes a sealed backup."),
    Command::server("status", 2, status, ASKING).docs("8.10.0", "", "Tells how far the backup is."),
    Command::server("list", 2, list, ASKING).docs(
        "8.10.0",
        "",
        "Lists the files that are ready to be copied.",
    ),
    Command::help("8.10.0", "loading stale"),
];

fn start(Context { client, engine, .. }: &mut Context) -> Outcome {
    // A fork inside a transaction would capture half of it, and one during a load half of the data.
    let may_fork = !engine.in_transaction && !engine.loading.is_running();
    let started =
        engine.with_persistence(|persistence, data| persistence.start_backup(may_fork, data));
    started.map_err(Error::failed)?;
    client.reply.ok();
    Ok(())
}

/// Inside a transaction, the backup ends just before that transaction.
fn seal(Context { client, engine, .. }: &mut Context) -> Outcome {
    if engine.in_transaction {
        engine.write_earlier_units();
    }
    engine
        .with_persistence(Persistence::seal_backup)
        .map_err(Error::failed)?;
    client.reply.ok();
    Ok(())
}

fn abort(Context { client, engine, .. }: &mut Context) -> Outcome {
    if !engine.persistence.backup.is_in_progress() {
        return Err(Error::failed(BackupError::NotStarted));
    }
    engine.with_persistence(|persistence, data| persistence.abort_backup("aborted by user", data));
    client.reply.ok();
    Ok(())
}

fn cleanup(Context { client, engine, .. }: &mut Context) -> Outcome {
    engine
        .with_persistence(Persistence::clean_up_backup)
        .map_err(Error::failed)?;
    client.reply.ok();
    Ok(())
}

fn status(Context { client, engine, .. }: &mut Context) -> Outcome {
    let backup = &engine.persistence.backup;
    let (state, error) = backup.status();
    let reply = &mut client.reply;
    reply.map(4);
    reply.field("state").bulk(state);
    reply.field("error").bulk(error);
    reply.field("start_time").integer(backup.started_at);
    reply.field("end_time").integer(backup.sealed_at);
    Ok(())
}

fn list(Context { client, engine, .. }: &mut Context) -> Outcome {
    let paths = engine.persistence.backup.finished_files();
    client
        .reply
        .bulks(paths.iter().map(|path| path.as_os_str().as_bytes()));
    Ok(())
}
