//! Writes the data as the commands that rebuild it. This is the AOF's base file when
//! `aof-use-rdb-preamble` is off.

use std::borrow::Cow;
use std::io::{self, Write};

use super::{TIMESTAMP, append_checksum};
use crate::collections::block_list::End;
use crate::collections::stream::{Group, Producers, StreamData, StreamId};
use crate::config::Persistence;
use crate::keyspace::values::{Hash, Typed};
use crate::keyspace::{Entry, Keyspace, Unreadable};
use crate::resp::{Word, write_header};

/// A command is held whole in memory while it is replayed, so a big collection is split into many.
const MEMBERS_PER_COMMAND: usize = 64;
const WRITE_BYTES: usize = 256 * 1024;

/// Makes a payload for RESTORE.
type Dump<'a> = &'a dyn Fn(&Entry) -> io::Result<Vec<u8>>;

/// Buffers commands on their way to `sink`. Its methods return no errors: the sink's first error is
/// kept in `error`, and is checked after each key.
struct CommandWriter<'a> {
    sink: &'a mut dyn Write,
    dump: Dump<'a>,
    with_checksums: bool,
    bytes: Vec<u8>,
    error: Option<io::Error>,
}

impl CommandWriter<'_> {
    fn command(&mut self, words: &[&dyn Word]) {
        write_header(&mut self.bytes, b'*', words.len());
        for word in words {
            word.write_bulk(&mut self.bytes);
        }
        self.flush_beyond(WRITE_BYTES);
    }

    /// Writes the `words` of the `nth` of a collection's `len` members. Every
    /// [`MEMBERS_PER_COMMAND`] members, it starts a new command `name` for `key`.
    fn member(&mut self, name: &str, key: &[u8], (nth, len): (usize, usize), words: &[&dyn Word]) {
        if nth.is_multiple_of(MEMBERS_PER_COMMAND) {
            self.flush_beyond(WRITE_BYTES);
            let members = (len - nth).min(MEMBERS_PER_COMMAND);
            write_header(&mut self.bytes, b'*', 2 + words.len() * members);
            name.write_bulk(&mut self.bytes);
            key.write_bulk(&mut self.bytes);
        }
        for word in words {
            word.write_bulk(&mut self.bytes);
        }
    }

    /// Writes out the buffer if it holds at least `len` bytes. It must end with a whole command.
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

    fn restore(&mut self, entry: &Entry) {
        match (self.dump)(entry) {
            Ok(payload) => self.command(&[&"RESTORE", &entry.key(), &"0", &&payload[..]]),
            Err(error) => self.error = Some(error),
        }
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
            Typed::Set(set) => {
                for (nth, member) in set.iter().enumerate() {
                    self.member("SADD", key, (nth, set.len()), &[&member]);
                }
            }
            Typed::SortedSet(set) => {
                for (nth, (member, score)) in set.iter().enumerate() {
                    self.member("ZADD", key, (nth, set.len()), &[&score, &member]);
                }
            }
            Typed::Hash(hash) => self.hash(key, hash),
            Typed::Array(array) => {
                for (nth, (index, value)) in array.iter().enumerate() {
                    self.member("ARMSET", key, (nth, array.count()), &[&index, &value]);
                }
                if array.cursor > 0 {
                    self.command(&[&"ARSEEK", &key, &array.cursor]);
                }
            }
            Typed::Module(value) => {
                let mut has_commands = false;
                value.rewrite(key, &mut |words| {
                    has_commands = true;
                    self.command(words);
                });
                if !has_commands {
                    self.restore(entry);
                }
            }
            Typed::Stream(stream) if can_be_rebuilt(stream) => self.stream(key, stream),
            Typed::Stream(_) | Typed::Cold(_) => self.restore(entry),
        }
        if let Some(deadline) = entry.deadline() {
            self.command(&[&"PEXPIREAT", &key, &deadline]);
        }
    }

    fn hash(&mut self, key: &[u8], hash: &Hash) {
        for (nth, field) in hash.fields().enumerate() {
            self.member(
                "HMSET",
                key,
                (nth, hash.len()),
                &[&field.name, &field.value],
            );
        }
        if hash.first_deadline().is_none() {
            return;
        }
        for field in hash.fields() {
            if let Some(deadline) = field.deadline {
                self.command(&[&"HPEXPIREAT", &key, &deadline, &"FIELDS", &"1", &field.name]);
            }
        }
    }

    fn stream(
        &mut self,
        key: &[u8],
        stream @ StreamData {
            entries, groups, ..
        }: &StreamData,
    ) {
        // XCLAIM, XNACK and XIDMPRECORD accept only entries that exist. So a deleted entry that one
        // of them names is added as a stand-in, and deleted again afterwards. An empty stream also
        // needs a stand-in, to create its key.
        let mut gone: Vec<_> = named_but_gone(stream).collect();
        if entries.is_empty() {
            gone.push(StreamId { ms: 0, seq: 1 });
        }
        gone.sort_unstable();
        gone.dedup();
        let mut stand_ins = gone.iter().peekable();
        for entry in entries.range(StreamId::ZERO..=StreamId::MAX) {
            let id = entry.id;
            while let Some(stand_in) = stand_ins.next_if(|&&stand_in| stand_in < id) {
                self.command(&[&"XADD", &key, stand_in, &"", &""]);
            }
            let fields: Vec<_> = entry.words().collect();
            let mut words: Vec<&dyn Word> = vec![&"XADD", &key, &id];
            words.extend(fields.iter().map(|word| word as &dyn Word));
            self.command(&words);
        }
        for stand_in in stand_ins {
            self.command(&[&"XADD", &key, stand_in, &"", &""]);
        }
        for (name, group) in groups {
            self.group(key, name, group);
        }
        self.producers(key, &stream.producers);
        // XDEL raises the highest deleted ID, which XSETID cannot lower again. So the stand-ins
        // ahead of the first real entry are removed by XTRIM, which leaves that ID alone.
        if let Some(first) = entries.first() {
            for id in gone.iter().filter(|&&id| id > first.id) {
                self.command(&[&"XDEL", &key, id]);
            }
        }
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

    fn producers(&mut self, key: &[u8], producers: &Producers) {
        if !producers.has_state() {
            return;
        }
        let seconds = u64::from(producers.window().seconds);
        let max_ids = u64::from(producers.window().max_ids);
        self.command(&[
            &"XCFGSET",
            &key,
            &"IDMP-DURATION",
            &seconds,
            &"IDMP-MAXSIZE",
            &max_ids,
        ]);
        for (name, ids) in producers.iter() {
            for (id, entry) in ids {
                self.command(&[&"XIDMPRECORD", &key, &name, &id, &entry]);
            }
        }
    }

    fn group(&mut self, key: &[u8], name: &[u8], group: &Group) {
        self.command(&[&"XGROUP", &"CREATE", &key, &name, &group.last_id]);
        for (_, consumer) in group.consumers() {
            self.command(&[&"XGROUP", &"CREATECONSUMER", &key, &name, &consumer.name()]);
        }
        for pending in group.released() {
            self.command(&[
                &"XNACK",
                &key,
                &name,
                &"FAIL",
                &"IDS",
                &"1",
                &pending.id,
                &"RETRYCOUNT",
                &pending.deliveries,
                &"FORCE",
            ]);
        }
        for &pending in group
            .pending()
            .iter()
            .filter(|pending| pending.owner.is_some())
        {
            let owner = group.owner_name(pending);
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

/// The IDs that some consumer group has pending, or that idempotent messages got, but that are no
/// longer in the stream.
fn named_but_gone(stream: &StreamData) -> impl Iterator<Item = StreamId> {
    let pending = stream
        .groups
        .values()
        .flat_map(|group| group.pending().iter())
        .map(|pending| pending.id);
    let remembered = stream
        .producers
        .iter()
        .flat_map(|(_, ids)| ids)
        .map(|(_, entry)| entry);
    pending
        .chain(remembered)
        .filter(|&id| stream.entries.get(id).is_none())
}

/// Whether XADD, XCLAIM and XSETID can reproduce the stream exactly. XSETID and RESTORE can leave
/// counters and pending IDs that those commands would refuse or alter. Such a stream is written as
/// a RESTORE.
fn can_be_rebuilt(
    stream @ StreamData {
        entries, groups, ..
    }: &StreamData,
) -> bool {
    let can_stand_in = |id| {
        id > StreamId::ZERO
            && (entries.is_empty() || id < entries.first_id() || id <= entries.max_deleted_id)
    };
    entries.max_deleted_id <= entries.last_id()
        && groups
            .values()
            .all(|group| group.entries_read <= Some(entries.added))
        && named_but_gone(stream).all(can_stand_in)
}

/// Writes the function libraries, the modules' own data and then every key, calling `count_key` for
/// each key. It takes no lock, so a forked child can run it.
pub fn write_as_commands(
    sink: &mut dyn Write,
    keyspace: &Keyspace,
    libraries: &[&[u8]],
    settings: &Persistence,
    unix_seconds: i64,
    dump: Dump,
    count_key: &dyn Fn(),
) -> io::Result<()> {
    let mut writer = CommandWriter {
        sink,
        dump,
        with_checksums: settings.aof_checksum,
        bytes: Vec::new(),
        error: None,
    };
    if settings.aof_timestamp_enabled {
        write!(writer.bytes, "{TIMESTAMP}{unix_seconds}\r\n")?;
    }
    for source in libraries {
        writer.command(&[&"FUNCTION", &"LOAD", source]);
    }
    for (db, state) in keyspace.module_states().enumerate() {
        let mut unselected = Some(db);
        for aux_type in keyspace.aux_types() {
            (aux_type.rewrite)(state, &mut |words| {
                if let Some(db) = unselected.take() {
                    writer.command(&[&"SELECT", &db]);
                }
                writer.command(words);
            });
        }
    }
    for (db, summary) in keyspace.summaries().enumerate() {
        if summary.keys == 0 {
            continue;
        }
        writer.command(&[&"SELECT", &db]);
        for entry in keyspace.with_values(keyspace.stored_entries(db)) {
            settings.pause_after_saving_key();
            count_key();
            writer.entry(&*entry.map_err(io::Error::other)?);
            if let Some(error) = writer.error.take() {
                return Err(error);
            }
        }
    }
    writer.flush_beyond(1);
    writer.error.map_or(Ok(()), Err)
}

/// Writes the commands that rebuild `entries`, without the annotations that only a file may have.
pub fn write_entries<'a>(
    sink: &mut dyn Write,
    entries: impl Iterator<Item = Result<Cow<'a, Entry>, Unreadable>>,
    dump: Dump,
) -> io::Result<()> {
    let mut writer = CommandWriter {
        sink,
        dump,
        with_checksums: false,
        bytes: Vec::new(),
        error: None,
    };
    for entry in entries {
        writer.entry(&*entry.map_err(io::Error::other)?);
        if let Some(error) = writer.error.take() {
            return Err(error);
        }
    }
    writer.flush_beyond(1);
    writer.error.map_or(Ok(()), Err)
}
