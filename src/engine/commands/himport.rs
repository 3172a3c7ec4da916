//! HIMPORT, which makes many hashes of one shape. It is here, and not with the other commands on
//! hashes, because its fieldsets belong to the connection.

use super::prelude::*;
use crate::clients::Fieldset;
use crate::commands::dump;
use crate::keyspace::Event;
use crate::keyspace::values::{Hash, Value};

const ON_ALL_SHARDS: &str = "request_policy:all_shards";

pub const COMMANDS: &[Command] =
    &[
        Command::data("himport", -2, |call| Err(call.args.wrong_arity()), "@hash")
            .subcommands(HIMPORT)
            .docs("8.10.0", "", "Makes many hashes with the same fields."),
    ];

const HIMPORT: &[Command] = &[
    Command::server("prepare", -4, prepare, "denyoom @hash")
        .tips(ON_ALL_SHARDS)
        .docs(
            "8.10.0",
            "fieldset-name field [field ...]",
            "Names a list of fields, for this connection.",
        ),
    Command::server("set", -5, set, "write denyoom @hash")
        .keys(Keys::at(2, "OW update"))
        .docs(
            "8.10.0",
            "key fieldset-name value [value ...]",
            "Makes or replaces a hash, from a value for each field of a fieldset.",
        ),
    Command::server("discard", 3, discard, "@hash")
        .tips(ON_ALL_SHARDS)
        .docs("8.10.0", "fieldset-name", "Forgets a fieldset."),
    Command::server("discardall", 2, discard_all, "@hash")
        .tips(ON_ALL_SHARDS)
        .docs("8.10.0", "", "Forgets all of the connection's fieldsets."),
    Command::help("8.10.0", "loading stale @hash"),
];

fn prepare(context: &mut Context) -> Outcome {
    let name = context.args.next_bytes()?;
    let fieldset = Fieldset::new(context.args.rest());
    let fieldset = fieldset.ok_or(Error::Other("duplicate field name in fieldset"))?;
    let fieldsets = context.client.fieldsets.get_or_insert_default();
    fieldsets.insert(name, fieldset);
    context.client.reply.ok();
    Ok(())
}

fn set(context: &mut Context) -> Outcome {
    let Context {
        args,
        client,
        engine,
        ..
    } = context;
    let key = args.next_bytes()?;
    let name = args.next_bytes()?;
    let mut db = engine.store.keyspace.db(client.db);
    db.find::<Hash>(key)?;
    let fieldset = client.fieldsets.as_ref().and_then(|all| all.get(name));
    let fieldset = fieldset.ok_or(Error::Other("no such fieldset"))?;
    let hash = fieldset.hash(key, args.rest(), &engine.config.encodings);
    let hash = hash.ok_or(Error::Other(
        "value count does not match fieldset field count",
    ))?;
    let entry = hash.into_entry();
    // A replica does not have the fieldset, so it is given the whole value.
    let journal = &mut engine.store.journal;
    if journal.is_on() {
        let payload = dump::payload(&entry, &engine.config)?;
        let restore = journal.rewrite.command("RESTORE");
        restore.arg(key).arg("0").arg(&payload).arg("REPLACE");
    }
    let mut hash = db.put(entry);
    hash.name_fields(Event::HSet, fieldset.names().map(|name| name.text()));
    hash.changed(Event::HSet);
    client.reply.ok();
    Ok(())
}

fn discard(context: &mut Context) -> Outcome {
    let name = context.args.next_bytes()?;
    let fieldsets = context.client.fieldsets.as_mut();
    let existed = fieldsets.is_some_and(|all| all.remove(name));
    context.client.reply.integer(existed);
    Ok(())
}

fn discard_all(context: &mut Context) -> Outcome {
    let fieldsets = context.client.fieldsets.take();
    let count = fieldsets.map_or(0, |all| all.len());
    context.client.reply.integer(count);
    Ok(())
}
