//! Adding entries to a stream, and setting the ID that new ones must exceed.

use super::idempotence::Sender;
use super::trim::{TrimOptions, next_unsigned};
use super::{edit_or_create, ids};
use crate::collections::stream::{BlockLimits, StreamId};
use crate::command::Keyword;
use crate::command::prelude::*;
use crate::keyspace::Millis;
use crate::keyspace::values::Stream;

pub const COMMANDS: &[Command] = &[
    Command::data("xadd", -5, xadd, "write denyoom fast @stream")
        .key("RW update")
        .tips("nondeterministic_output")
        .docs(
            "5.0.0",
            "key [NOMKSTREAM] [KEEPREF|DELREF|ACKED] [IDMPAUTO pid|IDMP pid iid] \
             [<MAXLEN|MINID> [=|~] threshold [LIMIT count]] <*|id> field value [field value ...]",
            "Adds an entry to the end of a stream.",
        ),
    Command::data("xsetid", -3, xsetid, "write denyoom fast @stream")
        .key("RW update")
        .docs(
            "5.0.0",
            "key last-id [ENTRIESADDED entries-added] [MAXDELETEDID max-deleted-id]",
            "Sets a stream's last ID, and what it remembers of past entries.",
        ),
];

const EXHAUSTED: Error =
    Error::Other("The stream has exhausted the last possible ID, unable to add more items");

/// How much of a new entry's ID the client chose.
#[derive(Clone, Copy, PartialEq, Eq)]
enum NewId {
    Automatic,
    InMillisecond(u64),
    Exact(StreamId),
}

impl NewId {
    fn parse(word: &[u8]) -> Outcome<Self> {
        match ids::split(word)? {
            (ms, Some(b"*")) => Ok(Self::InMillisecond(ms)),
            _ => ids::exact(word).map(Self::Exact),
        }
    }

    /// The ID of the new entry, which must be greater than the stream's `last` ID.
    #[inline]
    fn after(self, last: StreamId, now: Millis) -> Outcome<StreamId> {
        let lowest = last.next().ok_or(EXHAUSTED)?;
        let first_in = |ms| lowest.max(StreamId { ms, seq: 0 });
        match self {
            Self::Automatic => Ok(first_in(now as u64)),
            Self::InMillisecond(ms) if ms >= lowest.ms => Ok(first_in(ms)),
            Self::Exact(id) if id >= lowest => Ok(id),
            _ => Err(Error::Other(
                "The ID specified in XADD is equal or smaller than the target stream top item",
            )),
        }
    }
}

fn xadd(call: &mut Call) -> Outcome {
    let key = call.args.next_bytes()?;
    let args = &mut call.args;
    let mut options = TrimOptions::default();
    let mut may_create = true;
    let mut sender = None;
    let new_id = loop {
        let word = match args.optional() {
            // If the ID is missing then so are the fields, which is the error to give.
            None | Some(b"*") => break NewId::Automatic,
            Some(word) => word,
        };
        match (&*Keyword::new(word), args.remaining()) {
            (b"NOMKSTREAM", _) => may_create = false,
            (b"IDMPAUTO", 1..) | (b"IDMP", 2..) if sender.is_some() => {
                return Err(Error::Other(
                    "syntax error, IDMP/IDMPAUTO specified multiple times",
                ));
            }
            (option @ b"IDMPAUTO", 1..) | (option @ b"IDMP", 2..) => {
                sender = Some(Sender::parse(option, args)?)
            }
            (keyword, _) if options.accept(keyword, args)? => {}
            _ => break NewId::parse(word)?,
        }
    };
    let is_replay = call.origin.is_replay();
    if sender.is_some() && new_id != NewId::Automatic && !is_replay {
        return Err(Error::Other(
            "syntax error, IDMP/IDMPAUTO can be used only with auto-generated IDs",
        ));
    }
    let tag = call.db.stream_tag().filter(|_| !is_replay);
    if sender.is_some() && tag.is_some() {
        return Err(Error::Other(
            "IDMP is refused at a site: each site would know only its own idempotent IDs",
        ));
    }
    let trim = options.finish(call)?;
    let words = call.args.rest_in_groups(2)?;
    if words.is_empty() {
        return Err(call.args.wrong_arity());
    }
    if new_id == NewId::Exact(StreamId::ZERO) {
        return Err(Error::Other(
            "The ID specified in XADD must be greater than 0-0",
        ));
    }

    let now = call.db.now();
    let settings = &call.config.encodings;
    let mut stream = edit_or_create(&mut call.db, key, call.config)?;
    if stream.is_new() && !may_create {
        call.reply.null();
        return Ok(());
    }
    let message = sender.map(|sender| (sender.producer, sender.id_of(words)));
    if let Some((producer, message_id)) = &message
        && new_id == NewId::Automatic
    {
        let original = stream.producers.find(producer, message_id, now);
        // A master passes on each new entry with its ID, so a replayed `*` was a duplicate there.
        if original.is_some() || is_replay {
            stream.producers.count_duplicate();
            call.reply.bulk_or_null(original);
            return Ok(());
        }
    }
    let mut id = new_id.after(stream.entries.last_id(), now)?;
    if let Some(tag) = tag.filter(|_| !matches!(new_id, NewId::Exact(_))) {
        id = id.next_with_tag(tag).ok_or(EXHAUSTED)?;
    }
    if words.iter().map(|word| word.len()).sum::<usize>() > BlockLimits::MAX_BYTES {
        return Err(Error::Other("Elements are too large to be stored"));
    }
    let limits = BlockLimits::new(
        settings.stream_node_max_bytes,
        settings.stream_node_max_entries,
    );
    stream.entries.push(id, words, limits);
    stream.changed(Event::XAdd);
    let command = call.rewrite.command("XADD").arg(key);
    if let Some((producer, message_id)) = &message {
        // A replica runs no active expiry, so each new ID also makes room by forgetting old ones.
        stream.producers.forget_expired(now, 2);
        stream.producers.record(producer, message_id, id);
        command.arg("IDMP").arg(producer).arg(&**message_id);
    }
    if let Some(trim) = trim {
        let trimmed = trim.apply(&mut stream, command);
        if trimmed > 0 {
            stream.announce(Event::XTrim);
        }
    }
    command.arg(id).args(words);
    call.reply.bulk(id);
    Ok(())
}

fn xsetid(call: &mut Call) -> Outcome {
    let key = call.args.next_bytes()?;
    let id = ids::exact(call.args.next_bytes()?)?;
    let refuse_below = |floor: StreamId, name: &str| match id < floor {
        true => Err(Error::quoting(
            "ERR The ID specified in XSETID is smaller than {}",
            &[name.as_bytes()],
        )),
        false => Ok(()),
    };
    let mut added = None;
    let mut max_deleted_id = StreamId::ZERO;
    while let Some(option) = call.args.next_keyword() {
        match &*option {
            b"ENTRIESADDED" => {
                added = Some(next_unsigned(
                    &mut call.args,
                    "entries_added must be positive",
                )?)
            }
            b"MAXDELETEDID" => max_deleted_id = ids::exact(call.args.next_bytes()?)?,
            _ => return Err(Error::Syntax),
        }
        refuse_below(max_deleted_id, "the provided max_deleted_entry_id")?;
    }
    let mut stream = call.db.edit::<Stream>(key)?.ok_or(Error::NoSuchKey)?;
    let entries = &mut stream.entries;
    refuse_below(entries.max_deleted_id, "current max_deleted_entry_id")?;
    refuse_below(
        entries.last().map_or(StreamId::ZERO, |entry| entry.id),
        "the target stream top item",
    )?;
    if added.is_some_and(|added| added < entries.len()) {
        return Err(Error::Other(
            "The entries_added specified in XSETID is smaller than the target stream length",
        ));
    }
    entries.set_last_id(id);
    entries.added = added.unwrap_or(entries.added);
    if max_deleted_id != StreamId::ZERO {
        entries.max_deleted_id = max_deleted_id;
    }
    stream.changed(Event::XSetId);
    call.reply.ok();
    Ok(())
}
