//! Recording this site's own writes.
//!
//! The writes of one turn of the loop go into one *batch*, which becomes one effect with one stamp.
//! That spreads the cost of the stamp and its version vector, and keeps a transaction's writes together.

use std::mem;

use bytes::Bytes;

use super::applying::{Message, Step};
use super::record::Record;
use super::{Ledger, Space, tag};
use crate::keyspace::Entry;
use crate::sites::codec::{Blob, Codec};
use crate::sites::crdt::{Amount, Author, Op, Part, Stamp};
use crate::sites::values::{Layout, Unread};

/// An effect that is still growing.
pub struct Batch {
    stamp: Stamp,
    bytes: Vec<u8>,
    /// The length of the stamp and the vector. A batch that is no longer than this is dropped.
    header_len: usize,
}

/// The operations of one local write to one key. Each is applied to the key's record and added to the
/// batch. The keyspace has been changed already.
pub struct Draft<'a> {
    record: &'a mut Record,
    author: Author<'a>,
    out: &'a mut Vec<u8>,
    /// The key, until the first operation has named it in the batch.
    unnamed: Option<(Space, &'a [u8])>,
}

impl Draft<'_> {
    pub fn stamp(&self) -> Stamp {
        self.author.stamp
    }

    pub fn layout(&mut self) -> &mut Layout {
        &mut self.record.layout
    }

    fn push(&mut self, op: Op) {
        for uncount in self.record.cells.uncounts(&op, self.stamp()) {
            self.push(uncount);
        }
        if let Some((space, key)) = self.unnamed.take() {
            Step::put_key(space, key, self.out);
        }
        Step::put_op(&op, self.out);
        self.record.apply(op, &self.author);
    }

    /// Records a write to a part, or for `None`, its removal. The part may have `existed` before.
    pub fn set(&mut self, part: Part, existed: bool, value: Option<Blob>) {
        // The old value is replaced at once, so it does not matter what it was.
        if existed && !self.record.is_complete {
            self.record.cells.open(&part, || Some(Blob::new()));
        }
        match value {
            Some(value) => self.push(Op::Write(part, value)),
            None if existed => self.push(Op::Remove(part)),
            None => {}
        }
    }

    /// Records the removal of the whole key.
    pub fn clear(&mut self) {
        self.push(Op::Clear);
        self.record.has_hidden = false;
    }

    /// Records the increment that took a part from `old` to `new`. Returns the value that every site
    /// will work out, if that is rounded otherwise than `new` was.
    pub fn count(&mut self, part: Part, old: Option<Blob>, new: Blob) -> Option<Blob> {
        let amount = Amount::between(&part, old.as_deref(), &new);
        let existed = old.is_some();
        self.record.cells.open(&part, || old);
        let cell = self.record.cells.get(&part);
        let run = amount.and_then(|amount| match cell {
            Some(cell) => cell.next_run(amount, self.stamp()),
            None => Some(amount.first_run(self.stamp())),
        });
        // An infinite score cannot be counted on from, and so is written as ZADD would write it.
        let Some(run) = run else {
            self.set(part, existed, Some(new));
            return None;
        };
        self.push(Op::Count(part.clone(), run));
        self.record.cells.value(&part).filter(|sum| *sum != new)
    }
}

impl Ledger {
    /// Opens a batch if there is none. `micros` is the time.
    fn open_batch(&mut self, micros: u64) -> &mut Batch {
        let applied = &self.status.knows.applied;
        self.batch.get_or_insert_with(|| {
            let writer = self.writer.expect("only a master writes");
            let stamp = applied.next_stamp(writer, micros);
            let mut bytes = vec![tag::EFFECT];
            stamp.put(&mut bytes);
            applied.put(&mut bytes);
            let header_len = bytes.len();
            Batch {
                stamp,
                bytes,
                header_len,
            }
        })
    }

    /// Records a local write to a key, which may have `existed` before it.
    pub fn write<R>(
        &mut self,
        (space, key): (Space, &[u8]),
        existed: bool,
        micros: u64,
        describe: impl FnOnce(&mut Draft) -> R,
    ) -> R {
        let stamp = self.open_batch(micros).stamp;
        let out = &mut self.batch.as_mut().expect("it was just opened").bytes;
        let author = Author {
            stamp,
            seen: &self.status.knows.applied,
            knows: &self.status.knows,
        };
        self.records.edit(space, key, existed, |record| {
            describe(&mut Draft {
                record,
                author,
                out,
                unnamed: Some((space, key)),
            })
        })
    }

    pub fn publish(&mut self, message: Message, micros: u64) {
        Step::Message(message).put(&mut self.open_batch(micros).bytes);
    }

    /// Removes the parts of a key that `entry` does not show, so that no later write uncovers them.
    pub fn remove_hidden(&mut self, space: Space, key: &[u8], entry: Option<&Entry>, micros: u64) {
        self.write((space, key), true, micros, |draft| {
            draft.record.has_hidden = false;
            for part in draft.record.hidden_parts(entry) {
                draft.push(Op::Remove(part));
            }
        });
    }

    /// Takes out the entries that a stream's groups have yet to read below their last IDs.
    pub fn take_unread(&mut self, space: Space, key: &[u8]) -> Unread {
        let take = |record: &mut Record| mem::take(&mut record.layout.unread);
        self.records.edit(space, key, true, take)
    }

    /// Makes an effect of the open batch. No other effect may be applied while one is open.
    pub(super) fn seal(&mut self) {
        let Some(mut batch) = self
            .batch
            .take()
            .filter(|it| it.bytes.len() > it.header_len)
        else {
            return;
        };
        batch.bytes.shrink_to_fit();
        let effect = Bytes::from(batch.bytes);
        self.status.knows.applied.add(batch.stamp);
        self.backlog.push(batch.stamp, effect.clone());
        self.events.push(effect);
    }
}
