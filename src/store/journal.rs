//! The journal: the stream of commands that repeats every change to the data, for the AOF and for
//! replicas. Redis calls writing to it *propagation*.
//!
//! A write command enters the journal as it came, unless its handler gave a [`Rewrite`]. Expiry and
//! eviction enter as deletions. The commands that one request caused form a *unit*, which is wrapped
//! in MULTI and EXEC if it has more than one, so that it is replayed whole or not at all.

use std::mem;

use crate::config::Memory;
use crate::keyspace::{Event, KeyChange, SlotSet, slot_of};
use crate::lua::Propagation;
use crate::resp::{Word, make_room, write_command, write_header};
use crate::text::parse_u64;

/// The names that `rename-command` has given, each after the command's own. The journal uses them,
/// since a Redis replica with the same config file knows a renamed command by no other.
#[derive(Default)]
pub struct Names(pub Vec<(&'static str, Vec<u8>)>);

impl Names {
    #[inline]
    fn of<'a>(&'a self, name: &'a [u8]) -> &'a [u8] {
        let is_renamed = |(own, _): &&(&str, _)| name.eq_ignore_ascii_case(own.as_bytes());
        self.0.iter().find(is_renamed).map_or(name, |(_, new)| new)
    }
}

/// The commands that are journalled in place of the running one, because that one would not do the
/// same if it were replayed: SPOP becomes SREM, and a relative TTL an absolute deadline.
#[derive(Default)]
pub struct Rewrite {
    is_wanted: bool,
    /// For each command, its number of words and where they end in `words`.
    commands: Vec<(usize, usize)>,
    /// The words of all the commands, encoded as bulk strings.
    words: Vec<u8>,
    names: Names,
}

impl Rewrite {
    /// Whether the journal is on. If not, a handler can skip working out what it would write.
    #[inline]
    pub fn is_wanted(&self) -> bool {
        self.is_wanted
    }

    /// Starts another command.
    #[inline]
    pub fn command(&mut self, name: &str) -> &mut Self {
        if self.is_wanted {
            self.names.of(name.as_bytes()).write_bulk(&mut self.words);
            self.commands.push((1, self.words.len()));
        }
        self
    }

    #[inline]
    pub fn arg(&mut self, word: impl Word) -> &mut Self {
        if let Some((count, end)) = self.commands.last_mut() {
            word.write_bulk(&mut self.words);
            *count += 1;
            *end = self.words.len();
        }
        self
    }

    pub fn args(&mut self, words: impl IntoIterator<Item: Word>) -> &mut Self {
        if self.is_wanted {
            for word in words {
                self.arg(word);
            }
        }
        self
    }

    /// The arguments of each command so far that is called `name`.
    pub fn arguments_of<'a>(&'a self, name: &'a str) -> impl Iterator<Item = Vec<&'a [u8]>> {
        let mut rest = &self.words[..];
        self.commands.iter().filter_map(move |&(count, _)| {
            let mut words: Vec<_> = (0..count).map(|_| next_bulk(&mut rest)).collect();
            (words.remove(0) == self.names.of(name.as_bytes())).then_some(words)
        })
    }

    #[inline]
    pub fn clear(&mut self) {
        const KEPT_CAPACITY: usize = 4096;
        self.commands.clear();
        self.commands.shrink_to(KEPT_CAPACITY);
        self.words.clear();
        self.words.shrink_to(16 * KEPT_CAPACITY);
    }
}

/// Takes a bulk string off bytes that a [`Rewrite`] has encoded.
fn next_bulk<'a>(bytes: &mut &'a [u8]) -> &'a [u8] {
    let header_len = memchr::memchr(b'\n', bytes).expect("a bulk string has a header") + 1;
    let (header, rest) = bytes.split_at(header_len);
    let len = parse_u64(header[1..].trim_ascii_end()).expect("the header is a length");
    let (word, rest) = rest.split_at(len as usize);
    *bytes = &rest["\r\n".len()..];
    word
}

/// A key or a hash field that the server has removed by itself.
pub struct Expiry {
    pub db: usize,
    pub key: Vec<u8>,
    pub field: Option<Vec<u8>>,
}

/// The AOF and the replicas each get their own stream, because a script can withhold its writes from
/// either, and only replicas are sent Pub/Sub messages and pings.
#[derive(Default)]
pub struct Journal {
    pub rewrite: Rewrite,
    /// The streams that the running script has excluded with `redis.set_repl`.
    pub withheld: Propagation,
    pub aof: Stream,
    pub replicas: Stream,
    pub export: Option<Box<SlotStream>>,
    /// Whether any of those three streams is on.
    is_on: bool,
    /// The server is a site's master, whose streams get effects in place of commands and expiries.
    pub(super) is_for_site: bool,
    /// The expiries that a site's ledger has yet to hear of.
    expiries: Vec<Expiry>,
    /// A test reads the AOF's stream, so that is on even without an AOF.
    pub is_tapped: bool,
    /// Whether expiry and eviction free values lazily here, and so should on replicas.
    unlinks_expired: bool,
    unlinks_evicted: bool,
}

impl Journal {
    pub(super) fn configure(&mut self, settings: &Memory) {
        self.unlinks_expired = settings.lazyfree_lazy_expire;
        self.unlinks_evicted = settings.lazyfree_lazy_eviction;
    }

    pub fn set_names(&mut self, names: Names) {
        self.rewrite.names = names;
    }

    #[inline]
    pub fn is_on(&self) -> bool {
        self.is_on
    }

    pub(super) fn switch(&mut self, for_aof: bool, for_replicas: bool) {
        self.aof.switch(for_aof || self.is_tapped);
        self.replicas.switch(for_replicas);
        self.is_on = self.aof.is_on || self.replicas.is_on || self.export.is_some();
        // A site's rules read some rewrites, to learn what a command chose.
        self.rewrite.is_wanted = self.is_on || self.is_for_site;
    }

    pub fn take_expiries(&mut self) -> Vec<Expiry> {
        mem::take(&mut self.expiries)
    }

    /// Adds a deletion if the change is an expiry or an eviction. Whoever replays the journal never
    /// expires a key by its own clock, so that all copies of the data agree.
    pub(super) fn add_expiry(&mut self, change: &KeyChange) {
        let delete = |is_lazy| if is_lazy { &b"UNLINK"[..] } else { b"DEL" };
        let words: &[&[u8]] = match (change.event, change.field) {
            (Event::Expired, None) => &[delete(self.unlinks_expired), change.key],
            (Event::Evicted, None) => &[delete(self.unlinks_evicted), change.key],
            (Event::Expired, Some(field)) => &[b"HDEL", change.key, field],
            _ => return,
        };
        if self.is_for_site {
            return self.expiries.push(Expiry {
                db: change.db,
                key: change.key.into(),
                field: change.field.map(Vec::from),
            });
        }
        self.aof.add(change.db, words, &self.rewrite.names);
        self.replicas.add(change.db, words, &self.rewrite.names);
        if let Some(export) = &mut self.export
            && export.slots.contains(slot_of(change.key))
        {
            export.commands.add(change.db, words, &self.rewrite.names);
        }
    }

    /// Exports a command that has changed `key`, or its rewrite, if the key's slot is being exported.
    /// This must come before [`add_command`](Self::add_command), which uses the rewrite up.
    pub fn export_command(&mut self, key: &[u8], words: &[&[u8]]) {
        if let Some(export) = &mut self.export
            && export.slots.contains(slot_of(key))
        {
            export.commands.add_rewritten(0, words, &self.rewrite);
        }
    }

    /// Called after each command that runs. If it `has_changed` the data, this adds it, or its rewrite.
    #[inline]
    pub fn add_command(&mut self, db: usize, words: &[&[u8]], has_changed: bool) {
        if has_changed && !self.withheld.contains(Propagation::AOF) {
            self.aof.add_rewritten(db, words, &self.rewrite);
        }
        if has_changed && !self.withheld.contains(Propagation::REPLICAS) {
            self.replicas.add_rewritten(db, words, &self.rewrite);
        }
        self.rewrite.clear();
    }

    /// Adds a command that changes no data but matters to replicas' own clients, such as PUBLISH.
    pub fn add_for_replicas(&mut self, db: usize, words: &[&[u8]]) {
        if !self.withheld.contains(Propagation::REPLICAS) {
            self.replicas.add(db, words, &self.rewrite.names);
        }
    }

    /// Ends the open unit without MULTI and EXEC, as its commands do not depend on each other.
    pub fn end_unwrapped(&mut self) {
        self.aof.unit_len = 0;
        self.replicas.unit_len = 0;
    }

    /// Takes out the commands of the request that is still running, leaving only whole units.
    pub fn take_open_unit(&mut self) -> OpenUnit {
        OpenUnit {
            aof: self.aof.take_unit(),
            replicas: self.replicas.take_unit(),
        }
    }

    pub fn reopen_unit(&mut self, unit: OpenUnit) {
        self.aof.reopen_unit(unit.aof);
        self.replicas.reopen_unit(unit.replicas);
    }
}

/// The changes to the slots that are migrating to another node. Its units are not wrapped, since no
/// client can see those slots there until the stream has ended.
pub struct SlotStream {
    slots: SlotSet,
    pub commands: Stream,
    /// How much of the stream waits in its connection's buffer. Like the replicas' buffers, that does
    /// not count towards `maxmemory`, or each eviction would call for another.
    pub unsent_bytes: usize,
}

impl SlotStream {
    pub fn new(slots: SlotSet) -> Self {
        let commands = Stream {
            is_on: true,
            selected_db: Some(0),
            ..Stream::default()
        };
        Self {
            slots,
            commands,
            unsent_bytes: 0,
        }
    }
}

/// What an unfinished request has written to the two streams.
pub struct OpenUnit {
    aof: Commands,
    replicas: Commands,
}

struct Commands {
    bytes: Vec<u8>,
    count: usize,
}

/// Commands in RESP that wait to be handed to the AOF, or to the replication backlog.
#[derive(Default)]
pub struct Stream {
    is_on: bool,
    bytes: Vec<u8>,
    selected_db: Option<usize>,
    /// Where the open unit starts in `bytes`, and how many commands it has.
    unit_start: usize,
    unit_len: usize,
}

impl Stream {
    fn switch(&mut self, on: bool) {
        if self.is_on != on {
            self.is_on = on;
            self.forget_selection();
        }
    }

    #[inline]
    fn add(&mut self, db: usize, words: &[&[u8]], names: &Names) {
        if !self.is_on {
            return;
        }
        self.begin_command(db);
        if names.0.is_empty() {
            write_command(&mut self.bytes, words);
        } else {
            write_command(
                &mut self.bytes,
                &[&[names.of(words[0])], &words[1..]].concat(),
            );
        }
    }

    #[inline]
    fn add_rewritten(&mut self, db: usize, words: &[&[u8]], rewrite: &Rewrite) {
        if !self.is_on {
            return;
        }
        if rewrite.commands.is_empty() {
            return self.add(db, words, &rewrite.names);
        }
        let mut start = 0;
        for &(count, end) in &rewrite.commands {
            self.begin_command(db);
            make_room(&mut self.bytes, end - start);
            write_header(&mut self.bytes, b'*', count);
            self.bytes.extend_from_slice(&rewrite.words[start..end]);
            start = end;
        }
    }

    /// Adds a command that belongs to no unit and no database, such as a master's PING.
    pub fn add_alone(&mut self, words: &[&[u8]]) {
        if self.is_on {
            write_command(&mut self.bytes, words);
        }
    }

    #[inline]
    fn begin_command(&mut self, db: usize) {
        if self.unit_len == 0 {
            self.unit_start = self.bytes.len();
        }
        self.unit_len += 1;
        if self.selected_db != Some(db) {
            self.selected_db = Some(db);
            let mut digits = itoa::Buffer::new();
            write_command(&mut self.bytes, &[b"SELECT", digits.format(db).as_bytes()]);
        }
    }

    /// Ends the open unit, and returns whether it had any commands.
    #[inline]
    pub fn end_unit(&mut self) -> bool {
        if self.unit_len > 1 {
            let start = self.unit_start;
            self.bytes.splice(start..start, *b"*1\r\n$5\r\nMULTI\r\n");
            self.bytes.extend_from_slice(b"*1\r\n$4\r\nEXEC\r\n");
        }
        mem::take(&mut self.unit_len) > 0
    }

    fn take_unit(&mut self) -> Commands {
        let count = mem::take(&mut self.unit_len);
        let bytes = match count {
            0 => Vec::new(),
            _ => self.bytes.split_off(self.unit_start),
        };
        Commands { bytes, count }
    }

    fn reopen_unit(&mut self, unit: Commands) {
        self.unit_start = self.bytes.len();
        self.unit_len = unit.count;
        self.bytes.extend(unit.bytes);
    }

    pub fn selected_db(&self) -> Option<usize> {
        self.selected_db
    }

    /// Puts a SELECT ahead of the next command, as a new file or a new replica needs.
    pub fn forget_selection(&mut self) {
        self.selected_db = None;
    }

    #[inline]
    pub fn len(&self) -> usize {
        self.bytes.len()
    }

    pub fn heap_bytes(&self) -> usize {
        self.bytes.capacity()
    }

    /// Lends what has been written since the last call, and then forgets it.
    pub fn drain<R>(&mut self, take: impl FnOnce(&mut Vec<u8>) -> R) -> R {
        const KEPT_BYTES: usize = 1 << 20;
        let result = take(&mut self.bytes);
        self.bytes.clear();
        self.bytes.shrink_to(KEPT_BYTES);
        self.unit_len = 0;
        result
    }
}
