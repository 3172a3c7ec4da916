//! Fingerprints of values and of whole keyspaces. They do not depend on encodings or on the order
//! of a table, and are the ones that Redis gives, so that any two servers can be compared.

use sha1::{Digest as _, Sha1};

use super::values::Typed;
use super::{Entry, Keyspace};
use crate::collections::block_list::End;
use crate::collections::stream::StreamId;
use crate::text::DoubleText;

#[derive(Clone, Copy, Default)]
pub struct Digest([u8; 20]);

impl Digest {
    pub fn of_keyspace(keyspace: &Keyspace) -> Self {
        let mut whole = Self::default();
        for (db, _) in keyspace
            .summaries()
            .enumerate()
            .filter(|(_, summary)| summary.keys > 0)
        {
            whole.append(&(db as u32).to_be_bytes());
            keyspace
                .stored_entries(db)
                .for_each(|entry| whole.include(&Self::of([entry.key()]).with_value(entry).0));
        }
        whole
    }

    pub fn with_value(mut self, entry: &Entry) -> Self {
        let type_number: u32 = match entry.typed() {
            Typed::String(_) => 0,
            Typed::List(_) => 1,
            Typed::Set(_) => 2,
            Typed::SortedSet(_) => 3,
            Typed::Hash(_) => 4,
            Typed::Module(_) => 5,
            Typed::Stream(_) => 6,
        };
        self.append(&type_number.to_be_bytes());
        match entry.typed() {
            Typed::String(string) => self.append(string.bytes()),
            Typed::List(list) => {
                list.for_each(0..list.len(), End::Front, |item| self.append(&item.text()))
            }
            Typed::Set(set) => set.iter().for_each(|member| self.include(&member.text())),
            Typed::SortedSet(set) => set.iter().for_each(|(member, score)| {
                self.include(&Self::of([&member.text(), DoubleText::general(score).as_bytes()]).0);
            }),
            Typed::Hash(hash) => hash.fields().for_each(|field| {
                let mut pair = Self::of([&field.name.text(), &field.value.text()]);
                field.deadline.inspect(|_| pair.include(b"!!hexpire!!"));
                self.include(&pair.0);
            }),
            Typed::Module(value) => value.digest(&mut self),
            Typed::Stream(stream) => stream
                .entries
                .range(StreamId::ZERO..=StreamId::MAX)
                .for_each(|entry| {
                    self.append(format!("{}.{}", entry.id.ms, entry.id.seq).as_bytes());
                    entry
                        .fields()
                        .flat_map(<[_; 2]>::from)
                        .for_each(|word| self.append(&word.text()));
                }),
        }
        entry.deadline().inspect(|_| self.include(b"!!expire!!"));
        self
    }

    pub fn to_hex(self) -> String {
        self.0.map(|byte| format!("{byte:02x}")).concat()
    }

    fn of<const N: usize>(parts: [&[u8]; N]) -> Self {
        let mut digest = Self::default();
        parts.into_iter().for_each(|part| digest.append(part));
        digest
    }

    /// Adds something whose place among the others does not matter.
    pub fn include(&mut self, bytes: &[u8]) {
        self.0
            .iter_mut()
            .zip(Sha1::digest(bytes))
            .for_each(|(ours, theirs)| *ours ^= theirs);
    }

    /// Adds something whose place among the others matters.
    pub fn append(&mut self, bytes: &[u8]) {
        self.include(bytes);
        self.0 = Sha1::digest(self.0).into();
    }
}
