//! MIGRATE: moving keys to another server, with RESTORE.

use std::time::Duration;

use super::prelude::*;
use crate::command::{Extent, FoundKey, KeyFlags, Start};
use crate::commands::dump::payload;
use crate::resp::{Word, write_header};

pub const COMMANDS: &[Command] = &[
    Command::server("migrate", -6, migrate, "write migrates @keyspace @dangerous")
        .keys(Keys::at(3, "RW access delete"))
        .keys(Keys::new(Start::Keyword("KEYS", -2), Extent::Range { last: -1, step: 1, limit: 0 }, "RW access delete incomplete"))
        .key_finder(migrate_keys)
        .tips("nondeterministic_output")
        .docs(
            "2.6.0",
            "host port key destination-db timeout [COPY] [REPLACE] [AUTH password|AUTH2 username password] [KEYS key [key ...]]",
            "Moves keys to another server, while every client waits. With KEYS, the first key is empty.",
        ),
];

#[derive(Default)]
struct Migration<'a> {
    keys: &'a [&'a [u8]],
    keeps: bool,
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
                b"COPY" => migration.keeps = true,
                b"REPLACE" => migration.replaces = true,
                b"AUTH" => migration.credentials = args.take(1)?,
                b"AUTH2" => migration.credentials = args.take(2)?,
                b"KEYS" if words[3].is_empty() => migration.keys = args.rest(),
                b"KEYS" => {
                    return Err(Error::Other(
                        "When using MIGRATE KEYS option, the key argument must be set to the empty string",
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
    Some(
        (first..first + keys.len())
            .map(|index| (index, KeyFlags::RW | KeyFlags::ACCESS | KeyFlags::DELETE))
            .collect(),
    )
}

fn request(out: &mut Vec<u8>, name: &str, words: &[&[u8]]) {
    write_header(out, b'*', 1 + words.len());
    name.write_bulk(out);
    words.iter().for_each(|word| word.write_bulk(out));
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
    let _ = integer(words[4])?;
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
        request(
            &mut restores,
            if engine.cluster.is_some() {
                "RESTORE-ASKING"
            } else {
                "RESTORE"
            },
            &[key, ttl.as_bytes(), &payload, b"REPLACE"][..3 + usize::from(migration.replaces)],
        );
        keys.push(key);
    }
    if keys.is_empty() {
        client.reply.status("NOKEY");
        return Ok(());
    }

    // The keys follow only once these have succeeded, so that they cannot land in another database.
    let mut greeting = Vec::new();
    if !migration.credentials.is_empty() {
        request(&mut greeting, "AUTH", migration.credentials);
    }
    request(&mut greeting, "SELECT", &words[4..5]);
    let target = (
        &*String::from_utf8_lossy(words[1]),
        &*String::from_utf8_lossy(words[2]),
    );
    let broken = |error| {
        Error::Quoting(
            format!("IOERR error or timeout talking to the target instance: {error}").into(),
        )
    };
    let refusal =
        |replies: &[Vec<u8>]| match replies.iter().find_map(|reply| reply.strip_prefix(b"-")) {
            Some(text) => Err(Error::quoting(
                "ERR Target instance replied with error: {}",
                &[text],
            )),
            None => Ok(()),
        };
    let links = host.links();
    refusal(
        &links
            .greet(
                target,
                timeout,
                &greeting,
                1 + migration.credentials.len().min(1),
            )
            .map_err(broken)?,
    )?;
    let mut replies = Vec::new();
    let exchanged = links.exchange(target, &restores, keys.len(), &mut replies);

    let accepted = keys
        .iter()
        .zip(&replies)
        .filter(|(_, reply)| !migration.keeps && reply.starts_with(b"+"));
    let moved: Vec<_> = accepted
        .map(|(key, _)| key)
        .filter(|key| db.delete(key))
        .collect();
    engine.store.journal.rewrite.command("DEL").args(moved);
    exchanged.map_err(broken).and_then(|()| refusal(&replies))?;
    client.reply.ok();
    Ok(())
}
