//! The fingerprints of DEBUG DIGEST and DEBUG DIGEST-VALUE. They do not depend on encodings or on
//! the order of a table, and are the ones that Redis gives, so that any two servers can be
//! compared.

use sha1::{Digest as _, Sha1};

use super::values::{Kind, Typed};
use super::{Entry, Keyspace, Unreadable};
use crate::collections::block_list::End;
use crate::collections::sparse_array::SparseArray;
use crate::collections::stream::StreamId;
use crate::text::DoubleText;

/// A running SHA-1 fingerprint.
#[derive(Clone, Copy, Default)]
pub struct Digest([u8; 20]);

impl Digest {
    pub fn of_keyspace(keyspace: &Keyspace) -> Result<Self, Unreadable> {
        let mut whole = Self::default();
        for (db, summary) in keyspace.summaries().enumerate() {
            if summary.keys == 0 {
                continue;
            }
            whole.append(&(db as u32).to_be_bytes());
            for entry in keyspace.with_values(keyspace.stored_entries(db)) {
                let entry = entry?;
                let of_entry = Self::of([entry.key()]).with_value(&entry);
                whole.include(&of_entry.0);
            }
        }
        Ok(whole)
    }

    /// Adds an entry's type and value, and whether it has a deadline. The deadline's time is left
    /// out.
    pub fn with_value(mut self, entry: &Entry) -> Self {
        let type_number: u32 = match entry.kind() {
            Kind::String => 0,
            Kind::List => 1,
            Kind::Set => 2,
            Kind::SortedSet => 3,
            Kind::Hash => 4,
            Kind::Module => 5,
            Kind::Stream => 6,
            Kind::Array => 7,
        };
        self.append(&type_number.to_be_bytes());
        match entry.typed() {
            Typed::String(string) => self.append(string.bytes()),
            Typed::List(list) => {
                list.for_each(0..list.len(), End::Front, |item| self.append(&item.text()))
            }
            Typed::Set(set) => {
                for member in set.iter() {
                    self.include(&member.text());
                }
            }
            Typed::SortedSet(set) => {
                for (member, score) in set.iter() {
                    let score = DoubleText::general(score);
                    let pair = Self::of([&member.text(), score.as_bytes()]);
                    self.include(&pair.0);
                }
            }
            Typed::Hash(hash) => {
                for field in hash.fields() {
                    let mut pair = Self::of([&field.name.text(), &field.value.text()]);
                    if field.deadline.is_some() {
                        pair.include(b"!!hexpire!!");
                    }
                    self.include(&pair.0);
                }
            }
            Typed::Array(array) => self.append_array(array),
            Typed::Cold(_) => unreachable!("the caller reads a cold value first"),
            Typed::Module(value) => value.digest(&mut self),
            Typed::Stream(stream) => {
                for entry in stream.entries.range(StreamId::ZERO..=StreamId::MAX) {
                    self.append(format!("{}.{}", entry.id.ms, entry.id.seq).as_bytes());
                    for word in entry.words() {
                        self.append(&word.text());
                    }
                }
            }
        }
        if entry.deadline().is_some() {
            self.include(b"!!expire!!");
        }
        self
    }

    /// Redis mixes in a word for each unused index, which for a very sparse array takes for ever.
    /// Such an array is therefore digested by its indexes, and so differs from Redis's.
    fn append_array(&mut self, array: &SparseArray) {
        const MOST_UNUSED: u64 = 100_000;
        let count = array.count() as u64;
        let is_very_sparse = array.len() - count > MOST_UNUSED.max(16 * count);
        let mut next = 0;
        for (index, value) in array.iter() {
            if is_very_sparse {
                self.append(&index.to_be_bytes());
            } else {
                for _ in next..index {
                    self.append(b"(null)");
                }
            }
            self.append(value);
            next = index + 1;
        }
    }

    pub fn to_hex(self) -> String {
        self.0.map(|byte| format!("{byte:02x}")).concat()
    }

    fn of<const N: usize>(parts: [&[u8]; N]) -> Self {
        let mut digest = Self::default();
        for part in parts {
            digest.append(part);
        }
        digest
    }

    /// Mixes in `bytes` by XOR, so that the order of consecutive calls does not matter.
    pub fn include(&mut self, bytes: &[u8]) {
        for (ours, theirs) in self.0.iter_mut().zip(Sha1::digest(bytes)) {
            *ours ^= theirs;
        }
    }

    /// Mixes in `bytes` and hashes the result again, so that the order of calls matters.
    pub fn append(&mut self, bytes: &[u8]) {
        self.include(bytes);
        self.0 = Sha1::digest(self.0).into();
    }
}
