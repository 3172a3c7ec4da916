//! CHECKPOINT: saving the data in memory and going back to it, for tests. It is allowed wherever
//! CLOCK is.

use super::clock::check_enabled;
use super::prelude::*;
use crate::command::Databases;
use crate::persistence::{Dataset, Loading, Target};

pub const COMMANDS: &[Command] = &[Command::container("checkpoint", CHECKPOINT).docs(
    "8.10.0",
    "",
    "Saves and restores all the data in memory, for tests. Only reddle has it.",
)];

const ALONE: &str = "admin noscript no_multi";

const CHECKPOINT: &[Command] = &[
    Command::server("save", 3, save, "admin noscript no_multi denyoom")
        .databases(Databases::All)
        .docs(
            "8.10.0",
            "name",
            "Keeps a copy of all databases, indexes and functions under a name.",
        ),
    Command::server("restore", 3, restore, "admin noscript no_multi write")
        .databases(Databases::All)
        .docs(
            "8.10.0",
            "name",
            "Replaces all the data with a checkpoint's.",
        ),
    Command::server("drop", 3, remove, ALONE).docs("8.10.0", "name", "Frees a checkpoint."),
    Command::server("list", 2, list, ALONE).docs("8.10.0", "", "Names the checkpoints."),
    Command::help("8.10.0", "loading stale"),
];

fn save(context: &mut Context) -> Outcome {
    check_enabled(context, "CHECKPOINT")?;
    let name = context.args.next_bytes()?;
    let engine = &mut *context.engine;
    let data = Dataset::new(
        &engine.store.keyspace,
        &engine.store.libraries,
        &engine.config,
        &engine.log,
        &engine.clock,
    );
    engine.checkpoints.save(name, data).map_err(Error::failed)?;
    context.client.reply.ok();
    Ok(())
}

fn restore(context: &mut Context) -> Outcome {
    check_enabled(context, "CHECKPOINT")?;
    let name = context.args.next_bytes()?;
    let engine = &mut *context.engine;
    // A replica that is loading out of sight takes writes if it is writable, but is about to be replaced.
    if engine.loading.is_running() {
        return Err(Error::Loading);
    }
    let mut target = Target {
        keyspace: &mut engine.store.keyspace,
        staged: None,
        libraries: &mut engine.store.libraries,
        // INFO's figures stay those of the last load from a file or a master.
        loading: &mut Loading::default(),
        config: &engine.config,
        log: &engine.log,
    };
    let restored = engine.checkpoints.restore(name, &mut target);
    restored.map_err(Error::failed)?;
    engine.store.journal_all_data(&engine.config.persistence);
    context.client.reply.ok();
    Ok(())
}

fn remove(context: &mut Context) -> Outcome {
    check_enabled(context, "CHECKPOINT")?;
    let name = context.args.next_bytes()?;
    let existed = context.engine.checkpoints.remove(name);
    context.client.reply.integer(existed);
    Ok(())
}

fn list(context: &mut Context) -> Outcome {
    check_enabled(context, "CHECKPOINT")?;
    let names = context.engine.checkpoints.names();
    context.client.reply.bulks(names);
    Ok(())
}
