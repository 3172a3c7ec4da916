//! The stream of commands that repeats every change to the data.

use std::mem;

use crate::config::Memory;
use crate::keyspace::{Change, Event};
use crate::lua::Propagation;
use crate::resp::{Word, write_command, write_header};

/// Commands that stand in the journal for the one that is running.
#[derive(Default)]
pub struct Rewrite {
    wanted: bool,
    /// Each command's count of words, and where they end in `words`.
    commands: Vec<(usize, usize)>,
    words: Vec<u8>,
}

impl Rewrite {
    #[inline]
    fn clear(&mut self) {
        const KEPT_CAPACITY: usize = 4096;
        self.commands.clear();
        self.commands.shrink_to(KEPT_CAPACITY);
        self.words.clear();
        self.words.shrink_to(16 * KEPT_CAPACITY);
    }

    /// Whether there is a journal. If not, a handler can skip working out what it would write.
    #[inline]
    pub fn is_wanted(&self) -> bool {
        self.wanted
    }

    /// Starts another command.
    #[inline]
    pub fn command(&mut self, name: &str) -> &mut Self {
        if self.wanted {
            self.commands.push((0, 0));
        }
        self.arg(name)
    }

    #[inline]
    pub fn arg(&mut self, word: impl Word) -> &mut Self {
        if let Some((count, end)) = self.commands.last_mut() {
            word.write_bulk(&mut self.words);
            *count = *count + 1;
            *end = self.words.len();
        }
        self
    }

    pub fn args(&mut self, words: impl IntoIterator<Item: Word>) -> &mut Self {
        if self.wanted {
            words.into_iter().for_each(|word| _ = self.arg(word));
        }
        self
    }
}

/// The log and the replicas each get their own stream: a script can withhold its writes from either, and only
/// replicas are sent messages and pings.
#[derive(Default)]
pub struct Journal {
    pub rewrite: Rewrite,
    /// Where the running script has said that its writes are not to go.
    pub withheld: Propagation,
    pub log: Stream,
    pub replicas: Stream,
}

impl Journal {
    #[inline]
    pub fn is_on(&self) -> bool {
        self.rewrite.wanted
    }

    pub fn switch_log(&mut self, on: bool) {
        self.log.switch(on);
        self.rewrite.wanted = on || self.replicas.is_on;
    }

    pub fn switch_replicas(&mut self, on: bool) {
        self.replicas.switch(on);
        self.rewrite.wanted = on || self.log.is_on;
    }

    /// Writes what expired or was evicted, as deletions: whoever replays the journal does not expire by itself.
    pub fn expiry(&mut self, change: &Change, memory: &Memory) {
        let delete = |is_lazy| if is_lazy { &b"UNLINK"[..] } else { b"DEL" };
        let words: &[&[u8]] = match (change.event, change.field) {
            (Event::Expired, None) => &[delete(memory.lazyfree_lazy_expire), change.key],
            (Event::Evicted, None) => &[delete(memory.lazyfree_lazy_eviction), change.key],
            (Event::Expired, Some(field)) => &[b"HDEL", change.key, field],
            _ => return,
        };
        self.log.add(change.db, words);
        self.replicas.add(change.db, words);
    }

    /// Writes the command that just ran, if it changed anything, in its rewritten form if it has one.
    #[inline]
    pub fn command(&mut self, db: usize, words: &[&[u8]], changed: bool) {
        for (stream, target) in [
            (&mut self.log, Propagation::AOF),
            (&mut self.replicas, Propagation::REPLICAS),
        ] {
            if !changed || !stream.is_on || self.withheld.contains(target) {
                continue;
            }
            if self.rewrite.commands.is_empty() {
                stream.add(db, words);
            }
            let mut start = 0;
            for &(count, end) in &self.rewrite.commands {
                stream.begin(db);
                write_header(&mut stream.bytes, b'*', count);
                stream
                    .bytes
                    .extend_from_slice(&self.rewrite.words[mem::replace(&mut start, end)..end]);
            }
        }
        self.rewrite.clear();
    }

    /// Writes a command that changes nothing, but that replicas' own clients are to see the effect of.
    pub fn tell_replicas(&mut self, db: usize, words: &[&[u8]]) {
        if !self.withheld.contains(Propagation::REPLICAS) {
            self.replicas.add(db, words);
        }
    }

    /// Ends a run of commands that each stand alone.
    pub fn end_independent(&mut self) {
        self.log.unit_len = 0;
        self.replicas.unit_len = 0;
    }

    /// Takes out the commands of the request that is running.
    pub fn take_open_unit(&mut self) -> OpenUnit {
        OpenUnit([&mut self.log, &mut self.replicas].map(|stream| {
            let start = if stream.unit_len == 0 {
                stream.bytes.len()
            } else {
                stream.unit_start
            };
            (
                stream.bytes.split_off(start),
                mem::take(&mut stream.unit_len),
            )
        }))
    }

    pub fn reopen_unit(&mut self, OpenUnit(parts): OpenUnit) {
        for (stream, (commands, count)) in
            [&mut self.log, &mut self.replicas].into_iter().zip(parts)
        {
            stream.unit_start = stream.bytes.len();
            stream.unit_len = count;
            stream.bytes.extend(commands);
        }
    }
}

/// For each stream, commands and their count.
pub struct OpenUnit([(Vec<u8>, usize); 2]);

/// Commands in RESP. Those that one request caused are wrapped in MULTI and EXEC if they are several.
#[derive(Default)]
pub struct Stream {
    is_on: bool,
    bytes: Vec<u8>,
    selected_db: Option<usize>,
    /// Where the commands of the current request start, and how many they are.
    unit_start: usize,
    unit_len: usize,
}

impl Stream {
    pub fn is_on(&self) -> bool {
        self.is_on
    }

    fn switch(&mut self, on: bool) {
        if mem::replace(&mut self.is_on, on) != on {
            self.forget_selection();
        }
    }

    #[inline]
    fn add(&mut self, db: usize, words: &[&[u8]]) {
        if self.is_on {
            self.begin(db);
            write_command(&mut self.bytes, words);
        }
    }

    /// Adds a command that belongs to no request and no database.
    pub fn add_alone(&mut self, words: &[&[u8]]) {
        if self.is_on {
            write_command(&mut self.bytes, words);
        }
    }

    #[inline]
    fn begin(&mut self, db: usize) {
        if self.unit_len == 0 {
            self.unit_start = self.bytes.len();
        }
        self.unit_len += 1;
        if self.selected_db.replace(db) != Some(db) {
            write_command(
                &mut self.bytes,
                &[b"SELECT", itoa::Buffer::new().format(db).as_bytes()],
            );
        }
    }

    /// Ends a request, so that its commands are replayed together or not at all. Says whether it had any.
    #[inline]
    pub fn end_unit(&mut self) -> bool {
        if self.unit_len > 1 {
            self.bytes
                .splice(self.unit_start..self.unit_start, *b"*1\r\n$5\r\nMULTI\r\n");
            self.bytes.extend_from_slice(b"*1\r\n$4\r\nEXEC\r\n");
        }
        mem::take(&mut self.unit_len) > 0
    }

    pub fn selected_db(&self) -> Option<usize> {
        self.selected_db
    }

    /// Makes the next command select its database, as the first of a new file or for a new replica must.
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

    /// Lends what was written since the last call, and forgets it.
    pub fn drain<R>(&mut self, take: impl FnOnce(&[u8]) -> R) -> R {
        const KEPT_BYTES: usize = 1 << 20;
        let result = take(&self.bytes);
        self.bytes.clear();
        self.bytes.shrink_to(KEPT_BYTES);
        self.unit_len = 0;
        result
    }
}
