//! DUMP and RESTORE: a single value in the RDB format, as it travels between servers.

use crate::command::prelude::*;
use crate::config::Config;
use crate::keyspace::{Entry, Usage};
use crate::rdb;

const RESTORE_SYNTAX: &str =
    "key ttl serialized-value [REPLACE] [ABSTTL] [IDLETIME seconds] [FREQ frequency]";

pub const COMMANDS: &[Command] = &[
    Command::data("dump", 2, dump, "readonly @keyspace")
        .key("RO access")
        .tips("nondeterministic_output")
        .docs(
            "2.6.0",
            "key",
            "Serializes a value, in the format that rdb-version names.",
        ),
    Command::data("restore", -4, restore, "write denyoom @keyspace @dangerous")
        .key("OW update")
        .docs(
            "2.6.0",
            RESTORE_SYNTAX,
            "Makes a key from what DUMP gave here, in Redis or in Valkey.",
        ),
    Command::data(
        "restore-asking",
        -4,
        restore,
        "write denyoom asking @keyspace @dangerous",
    )
    .key("OW update")
    .docs(
        "3.0.0",
        RESTORE_SYNTAX,
        "RESTORE for a slot that is being imported. MIGRATE sends it.",
    ),
];

/// What DUMP gives for an entry.
pub fn payload(entry: &Entry, config: &Config) -> Outcome<Vec<u8>> {
    let unlinked = entry.unlinked();
    rdb::dump(unlinked.as_ref().unwrap_or(entry), &config.persistence).map_err(Error::failed)
}

fn dump(call: &mut Call) -> Outcome {
    let entry = call.db.get_entry(call.args.next_bytes()?);
    match entry {
        Some(entry) => call.reply.bulk(payload(entry, call.config)?),
        None => call.reply.null(),
    }
    Ok(())
}

fn restore(call: &mut Call) -> Outcome {
    let key = call.args.next_bytes()?;
    let ttl = call.args.next_bytes()?;
    let payload = call.args.next_bytes()?;
    let mut replace = false;
    let mut is_absolute = false;
    let mut usage = None;
    while let Some(option) = call.args.next_keyword() {
        match &*option {
            b"REPLACE" => replace = true,
            b"ABSTTL" => is_absolute = true,
            b"IDLETIME" if !matches!(usage, Some(Usage::Frequency(_))) => {
                let seconds = u64::try_from(call.args.next_i64()?)
                    .map_err(|_| Error::Other("Invalid IDLETIME value, must be >= 0"))?;
                usage = Some(Usage::IdleSeconds(seconds));
            }
            b"FREQ" if !matches!(usage, Some(Usage::IdleSeconds(_))) => {
                let count = u8::try_from(call.args.next_i64()?)
                    .map_err(|_| Error::Other("Invalid FREQ value, must be >= 0 and <= 255"))?;
                usage = Some(Usage::Frequency(count));
            }
            _ => return Err(Error::Syntax),
        }
    }
    if !replace && call.db.find_entry(key).is_some() {
        return Err(Error::Coded("BUSYKEY Target key name already exists."));
    }
    let deadline = match integer(ttl)? {
        ..0 => return Err(Error::Other("Invalid TTL value, must be >= 0")),
        0 => None,
        at if is_absolute => Some(at),
        ttl => Some(ttl.saturating_add(call.db.now())),
    };
    let is_replayed = call.origin.is_replay();
    let restored = rdb::restore(
        key,
        payload,
        is_replayed,
        call.config,
        call.db.module_types(),
    );
    let mut entry = restored.map_err(Error::failed)?;
    if deadline.is_some_and(|deadline| call.db.is_past(deadline)) {
        call.db.delete(key);
        let is_lazy = call.config.memory.lazyfree_lazy_server_del;
        let command = if is_lazy { "UNLINK" } else { "DEL" };
        call.rewrite.command(command).arg(key);
    } else {
        entry.set_deadline(deadline);
        let mut entry = call.db.put(entry);
        entry.changed(Event::Restore);
        entry.keep(usage);
        if let Some(deadline) = deadline.filter(|_| !is_absolute) {
            call.rewrite
                .command("RESTORE")
                .arg(key)
                .arg(deadline)
                .args(&call.args.all()[3..])
                .arg("ABSTTL");
        }
    }
    call.reply.ok();
    Ok(())
}
