//! MIGRATE: moving keys to another server, with RESTORE.
//!
//! The whole server blocks until the target has answered, so no client can see a key in both places
//! or in neither. Only the keys that the target accepted are deleted here, and the journal gets a
//! DEL of those in place of the MIGRATE.

use std::io;
use std::time::Duration;

use super::prelude::*;
use crate::command::{Extent, FoundKey, KeyFlags, Start};
use crate::commands::dump::payload;
use crate::resp::{Word, write_header};

pub const COMMANDS: &[Command] = &[Command::server(
    "migrate",
    -6,
    migrate,
    "write migrates @keyspace @dangerous",
)
.keys(Keys::at(3, "RW access delete"))
.keys(Keys::new(
    Start::Keyword("KEYS", -2),
    Extent::Range {
        last: -1,
        step: 1,
        limit: 0,
    },
    "RW access delete incomplete",
))
.key_finder(migrate_keys)
.tips("nondeterministic_output")
.docs(
    "2.6.0",
    "host port key destination-db timeout [COPY] [REPLACE] [AUTH password|AUTH2 \
     username password] [KEYS key [key ...]]",
    "Moves keys to another server, while every client waits. With KEYS, the first key \
     is empty.",
)];

/// The keys and options of a request. `credentials` are the arguments for AUTH, if any.
#[derive(Default)]
struct Migration<'a> {
    keys: &'a [&'a [u8]],
    is_copy: bool,
    replaces: bool,
    credentials: &'a [&'a [u8]],
}

impl<'a> Migration<'a> {
    fn parse(words: &'a [&'a [u8]]) -> Outcome<Self> {
        let mut migration = Self {
            keys: &words[3..4],
            ..Self::default()
        };
        let mut args = Args::new(&words[5..], None);
        while let Some(option) = args.next_keyword() {
            match &*option {
                b"COPY" => migration.is_copy = true,
                b"REPLACE" => migration.replaces = true,
                b"AUTH" => migration.credentials = args.take(1)?,
                b"AUTH2" => migration.credentials = args.take(2)?,
                b"KEYS" if words[3].is_empty() => migration.keys = args.rest(),
                b"KEYS" => {
                    return Err(Error::Other(
                        "When using MIGRATE KEYS option, the key argument must be set to the \
                         empty string",
                    ));
                }
                _ => return Err(Error::Syntax),
            }
        }
        Ok(migration)
    }
}

fn migrate_keys(words: &[&[u8]]) -> Option<Vec<FoundKey>> {
    let keys = Migration::parse(words).ok()?.keys;
    let first = if std::ptr::eq(keys, &words[3..4]) {
        3
    } else {
        words.len() - keys.len()
    };
    let flags = KeyFlags::RW | KeyFlags::ACCESS | KeyFlags::DELETE;
    let indexes = first..first + keys.len();
    Some(indexes.map(|index| (index, flags)).collect())
}

fn write_request(out: &mut Vec<u8>, name: &str, words: &[&[u8]]) {
    write_header(out, b'*', 1 + words.len());
    name.write_bulk(out);
    for word in words {
        word.write_bulk(out);
    }
}

fn migrate(context: &mut Context) -> Outcome {
    let Context {
        args,
        client,
        engine,
        host,
        ..
    } = context;
    let words = args.all();
    let migration = Migration::parse(args.all())?;
    let timeout = integer(words[5])?;
    // The database is only checked here. The target gets the word as it came.
    integer(words[4])?;
    let timeout = Duration::from_millis(if timeout > 0 { timeout as u64 } else { 1000 });

    let mut db = engine.store.keyspace.db(client.db);
    let mut keys = Vec::new();
    let mut restores = Vec::new();
    let now = db.now();
    for &key in migration.keys {
        let Some(entry) = db.get_entry(key) else {
            continue;
        };
        let ttl = entry
            .deadline()
            .map_or(0, |at| (at - now).max(1))
            .to_string();
        let payload = payload(entry, &engine.config)?;
        let name = if engine.cluster.is_some() {
            "RESTORE-ASKING"
        } else {
            "RESTORE"
        };
        let mut arguments = vec![key, ttl.as_bytes(), &payload];
        if migration.replaces {
            arguments.push(b"REPLACE");
        }
        write_request(&mut restores, name, &arguments);
        keys.push(key);
    }
    if keys.is_empty() {
        client.reply.status("NOKEY");
        return Ok(());
    }

    // The keys are sent only once AUTH and SELECT have succeeded, so that they cannot land in the
    // wrong database.
    let mut greeting = Vec::new();
    let mut greeting_count = 1;
    if !migration.credentials.is_empty() {
        write_request(&mut greeting, "AUTH", migration.credentials);
        greeting_count += 1;
    }
    write_request(&mut greeting, "SELECT", &words[4..5]);
    let target = (
        &*String::from_utf8_lossy(words[1]),
        &*String::from_utf8_lossy(words[2]),
    );
    let links = host.links();
    let greeted = links.greet(target, timeout, &greeting, greeting_count);
    check_replies(&greeted.map_err(io_error)?)?;

    let mut replies = Vec::new();
    let exchanged = links.exchange(target, &restores, keys.len(), &mut replies);

    let mut moved = Vec::new();
    for (key, reply) in keys.iter().zip(&replies) {
        if !migration.is_copy && reply.starts_with(b"+") && db.delete(key) {
            moved.push(key);
        }
    }
    engine.store.journal.rewrite.command("DEL").args(moved);
    exchanged.map_err(io_error)?;
    check_replies(&replies)?;
    client.reply.ok();
    Ok(())
}

fn io_error(cause: io::Error) -> Error {
    let text = format!("IOERR error or timeout talking to the target instance: {cause}");
    Error::Quoting(text.into())
}

/// Fails with the first error among the target's replies.
fn check_replies(replies: &[Vec<u8>]) -> Outcome {
    match replies.iter().find_map(|reply| reply.strip_prefix(b"-")) {
        Some(text) => Err(Error::quoting(
            "ERR Target instance replied with error: {}",
            &[text],
        )),
        None => Ok(()),
    }
}
