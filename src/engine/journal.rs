//! The stream of commands that repeats every change to the data.

use crate::keyspace::{Change, Event};
use crate::lua::Propagation;
use crate::resp::{Word, write_header};

/// Commands that stand in the journal for the one that is running.
#[derive(Default)]
pub struct Rewrite {
    wanted: bool,
    /// Each command's count of words, and where they end in `words`.
    commands: Vec<(usize, usize)>,
    words: Vec<u8>,
}

impl Rewrite {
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
            (*count, *end) = (*count + 1, self.words.len());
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

/// Commands in RESP. Those that one request caused are wrapped in MULTI and EXEC if they are several.
#[derive(Default)]
pub struct Journal {
    pub rewrite: Rewrite,
    /// Where the running script has said that its writes are not to go.
    pub withheld: Propagation,
    bytes: Vec<u8>,
    selected_db: Option<usize>,
    /// Where the commands of the current request start, and how many they are.
    unit_start: usize,
    unit_len: usize,
}

impl Journal {
    #[inline]
    pub fn is_on(&self) -> bool {
        self.rewrite.wanted
    }

    pub fn switch(&mut self, on: bool) {
        self.forget_selection();
        self.rewrite.wanted = on;
    }

    /// Writes what expired or was evicted, as deletions: whoever replays the journal does not expire by itself.
    pub fn expiry(&mut self, change: &Change) {
        match (change.event, change.field) {
            (Event::Expired | Event::Evicted, None) if self.is_on() => {
                self.append(change.db, &[b"DEL", change.key])
            }
            (Event::Expired, Some(field)) if self.is_on() => {
                self.append(change.db, &[b"HDEL", change.key, field])
            }
            _ => {}
        }
    }

    /// Writes the command that just ran, if it changed anything, in its rewritten form if it has one.
    pub fn command(&mut self, db: usize, words: &[&[u8]], changed: bool) {
        let changed = changed && !self.withheld.contains(Propagation::AOF);
        if changed && self.rewrite.commands.is_empty() {
            return self.append(db, words);
        }
        let mut start = 0;
        for index in 0..if changed { self.rewrite.commands.len() } else { 0 } {
            let (count, end) = self.rewrite.commands[index];
            self.begin(db, count);
            self.bytes.extend_from_slice(&self.rewrite.words[start..end]);
            start = end;
        }
        self.rewrite.commands.clear();
        self.rewrite.words.clear();
    }

    fn append(&mut self, db: usize, words: &[&[u8]]) {
        self.begin(db, words.len());
        words.iter().for_each(|word| word.write_bulk(&mut self.bytes));
    }

    fn begin(&mut self, db: usize, word_count: usize) {
        if self.unit_len == 0 {
            self.unit_start = self.bytes.len();
        }
        self.unit_len += 1;
        if self.selected_db.replace(db) != Some(db) {
            write_header(&mut self.bytes, b'*', 2);
            "SELECT".write_bulk(&mut self.bytes);
            db.write_bulk(&mut self.bytes);
        }
        write_header(&mut self.bytes, b'*', word_count);
    }

    /// Ends a request, so that its commands are replayed together or not at all.
    pub fn end_unit(&mut self) {
        if self.unit_len > 1 {
            self.bytes.splice(self.unit_start..self.unit_start, *b"*1\r\n$5\r\nMULTI\r\n");
            self.bytes.extend_from_slice(b"*1\r\n$4\r\nEXEC\r\n");
        }
        self.end_independent();
    }

    /// Takes out the commands of the request that is running, and their count.
    pub fn take_open_unit(&mut self) -> (Vec<u8>, usize) {
        let start = if self.unit_len == 0 { self.bytes.len() } else { self.unit_start };
        (self.bytes.split_off(start), std::mem::take(&mut self.unit_len))
    }

    pub fn reopen_unit(&mut self, (commands, count): (Vec<u8>, usize)) {
        (self.unit_start, self.unit_len) = (self.bytes.len(), count);
        self.bytes.extend(commands);
    }

    /// Ends a run of commands that each stand alone.
    pub fn end_independent(&mut self) {
        self.unit_len = 0;
    }

    /// Makes the next command select its database, as the first of a new file must.
    pub fn forget_selection(&mut self) {
        self.selected_db = None;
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
        result
    }
}
