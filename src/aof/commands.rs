//! Writes the data as commands that build it again, for a base that people can read.

use std::io::{self, Write};

use super::{TIMESTAMP, append_checksum};
use crate::collections::block_list::End;
use crate::collections::stream::{Group, StreamData, StreamId};
use crate::config::Persistence;
use crate::keyspace::values::{Hash, Typed};
use crate::keyspace::{Entry, Keyspace};
use crate::resp::{Word, write_header};

/// Replaying a command holds all of it in memory, so a collection goes in many.
const MEMBERS_PER_COMMAND: usize = 64;
const WRITE_BYTES: usize = 256 * 1024;

/// Makes a payload for RESTORE.
type Dump<'a> = &'a dyn Fn(&Entry) -> io::Result<Vec<u8>>;

/// Writing cannot fail. The first error of the sink is kept.
struct Script<'a> {
    sink: &'a mut dyn Write,
    dump: Dump<'a>,
    with_checksums: bool,
    bytes: Vec<u8>,
    error: Option<io::Error>,
}

impl Script<'_> {
    fn command(&mut self, words: &[&dyn Word]) {
        write_header(&mut self.bytes, b'*', words.len());
        words
            .iter()
            .for_each(|word| word.write_bulk(&mut self.bytes));
        self.flush_beyond(WRITE_BYTES);
    }

    /// Adds the `nth` of `len` members, starting and ending commands as it goes.
    fn member(&mut self, name: &str, key: &[u8], (nth, len): (usize, usize), words: &[&dyn Word]) {
        if nth.is_multiple_of(MEMBERS_PER_COMMAND) {
            self.flush_beyond(WRITE_BYTES);
            write_header(
                &mut self.bytes,
                b'*',
                2 + words.len() * (len - nth).min(MEMBERS_PER_COMMAND),
            );
            name.write_bulk(&mut self.bytes);
            key.write_bulk(&mut self.bytes);
        }
        words
            .iter()
            .for_each(|word| word.write_bulk(&mut self.bytes));
    }

    fn flush_beyond(&mut self, len: usize) {
        if self.bytes.len() < len {
            return;
        }
        if self.with_checksums {
            append_checksum(&mut self.bytes, 0);
        }
        if self.error.is_none() {
            self.error = self.sink.write_all(&self.bytes).err();
        }
        self.bytes.clear();
    }

    fn entry(&mut self, entry: &Entry) {
        let key = entry.key();
        match entry.typed() {
            Typed::String(string) => self.command(&[&"SET", &key, &string.bytes()]),
            Typed::List(list) => {
                let mut nth = 0;
                list.for_each(0..list.len(), End::Front, |item| {
                    self.member("RPUSH", key, (nth, list.len()), &[&item]);
                    nth += 1;
                });
            }
            Typed::Set(set) => set
                .iter()
                .enumerate()
                .for_each(|(nth, member)| self.member("SADD", key, (nth, set.len()), &[&member])),
            Typed::SortedSet(set) => {
                set.iter().enumerate().for_each(|(nth, (member, score))| {
                    self.member("ZADD", key, (nth, set.len()), &[&score, &member])
                });
            }
            Typed::Hash(hash) => self.hash(key, hash),
            Typed::Module(value) => value.rewrite(key, &mut |words| self.command(words)),
            Typed::Stream(stream) if can_be_rebuilt(stream) => self.stream(key, stream),
            Typed::Stream(_) => match (self.dump)(entry) {
                Ok(payload) => self.command(&[&"RESTORE", &key, &"0", &&payload[..]]),
                Err(error) => self.error = Some(error),
            },
        }
        if let Some(deadline) = entry.deadline() {
            self.command(&[&"PEXPIREAT", &key, &deadline]);
        }
    }

    fn hash(&mut self, key: &[u8], hash: &Hash) {
        hash.fields().enumerate().for_each(|(nth, field)| {
            self.member(
                "HMSET",
                key,
                (nth, hash.len()),
                &[&field.name, &field.value],
            )
        });
        for field in hash
            .fields()
            .take_while(|_| hash.first_deadline().is_some())
        {
            if let Some(deadline) = field.deadline {
                self.command(&[&"HPEXPIREAT", &key, &deadline, &"FIELDS", &"1", &field.name]);
            }
        }
    }

    fn stream(&mut self, key: &[u8], stream @ StreamData { entries, groups }: &StreamData) {
        // XCLAIM takes only entries that exist. So those that are pending but gone are added as
        // stand-ins, and deleted again once they are claimed.
        let mut gone: Vec<_> = pending_but_gone(stream).collect();
        if entries.is_empty() {
            gone.push(StreamId { ms: 0, seq: 1 });
        }
        gone.sort_unstable();
        gone.dedup();
        let mut stand_ins = gone.iter().peekable();
        for entry in entries
            .range(StreamId::ZERO..=StreamId::MAX)
            .map(Some)
            .chain([None])
        {
            while let Some(id) =
                stand_ins.next_if(|&&id| entry.as_ref().is_none_or(|entry| id < entry.id))
            {
                self.command(&[&"XADD", &key, id, &"", &""]);
            }
            let Some(entry) = entry else { break };
            let id = entry.id;
            let fields = entry.fields().flat_map(<[_; 2]>::from).collect::<Vec<_>>();
            let start: [&dyn Word; 3] = [&"XADD", &key, &id];
            self.command(
                &start
                    .into_iter()
                    .chain(fields.iter().map(|word| word as &dyn Word))
                    .collect::<Vec<_>>(),
            );
        }
        groups
            .iter()
            .for_each(|(name, group)| self.group(key, name, group));
        // Trimming, unlike XDEL, leaves the highest deleted ID alone, and XSETID cannot lower that.
        let first = entries.first().map(|entry| entry.id);
        gone.iter()
            .filter(|&&id| first.is_some_and(|first| id > first))
            .for_each(|id| self.command(&[&"XDEL", &key, id]));
        if !gone.is_empty() {
            self.command(&[&"XTRIM", &key, &"MAXLEN", &entries.len()]);
        }
        let last = entries.last_id();
        let added = entries.added;
        let deleted = entries.max_deleted_id;
        self.command(&[
            &"XSETID",
            &key,
            &last,
            &"ENTRIESADDED",
            &added,
            &"MAXDELETEDID",
            &deleted,
        ]);
        for (name, group) in groups {
            let read = group.entries_read.map_or(-1, |read| read as i64);
            self.command(&[
                &"XGROUP",
                &"SETID",
                &key,
                &&**name,
                &group.last_id,
                &"ENTRIESREAD",
                &read,
            ]);
        }
    }

    fn group(&mut self, key: &[u8], name: &[u8], group: &Group) {
        self.command(&[&"XGROUP", &"CREATE", &key, &name, &group.last_id]);
        for (_, consumer) in group.consumers() {
            self.command(&[&"XGROUP", &"CREATECONSUMER", &key, &name, &consumer.name()]);
        }
        for pending in group.pending().iter() {
            let owner = group.consumer(pending.owner).name();
            let id = pending.id;
            let time = pending.delivered_at;
            let count = pending.deliveries;
            self.command(&[
                &"XCLAIM",
                &key,
                &name,
                &owner,
                &"0",
                &id,
                &"TIME",
                &time,
                &"RETRYCOUNT",
                &count,
                &"JUSTID",
                &"FORCE",
            ]);
        }
    }
}

fn pending_but_gone(stream: &StreamData) -> impl Iterator<Item = StreamId> {
    let pending = stream
        .groups
        .values()
        .flat_map(|group| group.pending().iter())
        .map(|pending| pending.id);
    pending.filter(|&id| stream.entries.get(id).is_none())
}

/// XSETID and RESTORE can leave a stream in a state that the commands here would be refused for, or miss.
fn can_be_rebuilt(stream @ StreamData { entries, groups }: &StreamData) -> bool {
    let can_stand_in = |id| {
        id > StreamId::ZERO
            && (entries.is_empty() || id < entries.first_id() || id <= entries.max_deleted_id)
    };
    entries.max_deleted_id <= entries.last_id()
        && groups
            .values()
            .all(|group| group.entries_read <= Some(entries.added))
        && pending_but_gone(stream).all(can_stand_in)
}

/// It takes no lock, so a forked child can run it.
pub fn write_as_commands(
    sink: &mut dyn Write,
    keyspace: &Keyspace,
    libraries: &[&[u8]],
    settings: &Persistence,
    unix_seconds: i64,
    dump: Dump,
    count_key: &dyn Fn(),
) -> io::Result<()> {
    let mut script = Script {
        sink,
        dump,
        with_checksums: settings.aof_checksum,
        bytes: Vec::new(),
        error: None,
    };
    if settings.aof_timestamp_enabled {
        write!(script.bytes, "{TIMESTAMP}{unix_seconds}\r\n")?;
    }
    libraries
        .iter()
        .for_each(|source| script.command(&[&"FUNCTION", &"LOAD", source]));
    for (db, _) in keyspace
        .summaries()
        .enumerate()
        .filter(|(_, summary)| summary.keys > 0)
    {
        script.command(&[&"SELECT", &db]);
        for entry in keyspace.stored_entries(db) {
            settings.pause_after_saving_key();
            count_key();
            script.entry(entry);
            script.error.take().map_or(Ok(()), Err)?;
        }
    }
    script.flush_beyond(1);
    script.error.map_or(Ok(()), Err)
}
