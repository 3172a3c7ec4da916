//! Cluster hash slots: the slot of a key, and the index of the keys in each slot.
//!
//! Like the deadline index, the slot index holds key hashes rather than pointers, so entries are
//! free to move. A key takes six bytes in a counted B+ tree.

use std::ops::{Range, RangeInclusive};

use super::database::Database;
use super::{Db, Entry, Keyspace, Shared, SlotSet};
use crate::collections::table::KeyHash;
use crate::collections::tree::Tree;

pub const SLOT_COUNT: usize = 16_384;

/// `CRC_TABLES[n][byte]` is the CRC-16/XMODEM of `byte` followed by `n` zero bytes.
static CRC_TABLES: [[u16; 256]; 4] = {
    let mut tables = [[0; 256]; 4];
    let mut byte = 0;
    while byte < 256 {
        let mut crc = (byte as u16) << 8;
        let mut bits = 0;
        while bits < 32 {
            crc = crc << 1 ^ if crc & 0x8000 == 0 { 0 } else { 0x1021 };
            tables[bits / 8][byte] = crc;
            bits += 1;
        }
        byte += 1;
    }
    tables
};

/// Computes CRC-16/XMODEM four bytes at a time. Each step depends on the one before, so fewer and
/// wider steps are faster.
#[inline]
fn crc16(bytes: &[u8]) -> u16 {
    let (steps, rest) = bytes.as_chunks();
    let of = |byte: u8, zeros: usize| CRC_TABLES[zeros][usize::from(byte)];
    let mut crc: u16 = 0;
    for &[first, second, third, fourth] in steps {
        crc = of(first ^ (crc >> 8) as u8, 3)
            ^ of(second ^ crc as u8, 2)
            ^ of(third, 1)
            ^ of(fourth, 0);
    }
    for &byte in rest {
        crc = crc << 8 ^ of(byte ^ (crc >> 8) as u8, 0);
    }
    crc
}

/// The key's hash tag: the bytes between its first `{` and the next `}`, if there are any.
#[inline]
pub fn hash_tag(key: &[u8]) -> Option<&[u8]> {
    let rest = &key[memchr::memchr(b'{', key)? + 1..];
    Some(&rest[..memchr::memchr(b'}', rest)?]).filter(|tag| !tag.is_empty())
}

/// The key's hash slot. If the key has a hash tag, only the tag is hashed.
#[inline]
pub fn slot_of(key: &[u8]) -> u16 {
    crc16(hash_tag(key).unwrap_or(key)) % SLOT_COUNT as u16
}

/// A key in the slot index. Sorting by slot first keeps each slot's keys together.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
#[repr(C, packed(2))]
struct SlotKey {
    slot: u16,
    hash: KeyHash,
}

#[derive(Default)]
pub(super) struct SlotIndex(Tree<SlotKey>);

impl SlotIndex {
    #[inline(never)]
    pub fn insert(&mut self, key: &[u8], hash: KeyHash) {
        let item = SlotKey {
            slot: slot_of(key),
            hash,
        };
        self.0.insert(item, |other| other.cmp(&item));
    }

    #[inline(never)]
    pub fn remove(&mut self, key: &[u8], hash: KeyHash) {
        let item = SlotKey {
            slot: slot_of(key),
            hash,
        };
        self.0.remove(|other| other.cmp(&item));
    }

    /// The ranks in the tree of the keys in `slot`.
    fn ranks(&self, slot: u16) -> Range<usize> {
        self.ranks_of_run(slot..=slot)
    }

    fn ranks_of_run(&self, slots: RangeInclusive<u16>) -> Range<usize> {
        self.0.partition_point(|item| item.slot < *slots.start())
            ..self.0.partition_point(|item| item.slot <= *slots.end())
    }
}

/// Outside a cluster there is no index, and every slot is empty.
impl Db<'_> {
    pub fn count_in_slot(&self, slot: u16) -> usize {
        self.database.slots.ranks(slot).len()
    }

    /// A number, never zero, that differs between tables which put their keys in different orders.
    pub fn fingerprint(&self) -> u64 {
        u64::from(self.database.table.hash(b"")) + 1
    }

    /// Visits about `count` entries in the order of their slots and hashes, from `start` to the end of
    /// `last_slot`. Returns the slot and the hash to go on from, if there are more.
    pub fn scan_slots<'s>(
        &'s self,
        start: (u16, KeyHash),
        last_slot: u16,
        count: usize,
        mut visit: impl FnMut(&'s Entry),
    ) -> Option<(u16, KeyHash)> {
        let index = &self.database.slots;
        let table = &self.database.table;
        let first = index
            .0
            .partition_point(|item| (item.slot, item.hash) < start);
        let mut previous = None;
        for (seen, item) in index.0.range(first..index.ranks(last_slot).end).enumerate() {
            let (slot, hash) = (item.slot, item.hash);
            // One look-up finds all the keys that share a hash, so a page never ends among them.
            if previous.replace((slot, hash)) == Some((slot, hash)) {
                continue;
            }
            if seen >= count {
                return Some((slot, hash));
            }
            for entry in table.near(hash) {
                if table.hash(entry.key()) == hash && slot_of(entry.key()) == slot {
                    visit(entry);
                }
            }
        }
        None
    }

    /// The keys in `slot`, including those that have expired but are not removed yet.
    pub fn keys_in_slot(&self, slot: u16) -> impl Iterator<Item = &[u8]> {
        self.database.entries_in_slot(slot).map(Entry::key)
    }

    /// Copies of up to `limit` keys in `slot`, for a caller that is about to delete them.
    pub fn copy_keys_in_slot(&self, slot: u16, limit: usize) -> Vec<Vec<u8>> {
        (self.keys_in_slot(slot).take(limit).map(<[u8]>::to_vec)).collect()
    }

    pub fn count_in_slots(&self, slots: &SlotSet) -> usize {
        let index = &self.database.slots;
        slots.runs().map(|run| index.ranks_of_run(run).len()).sum()
    }

    /// Whether `key` is in one of the [hidden slots](Keyspace::hide_slots).
    #[inline]
    pub fn is_hidden(&self, key: &[u8]) -> bool {
        self.shared.hides(key)
    }

    pub fn has_hidden_slots(&self) -> bool {
        self.shared.hidden_slots.is_some()
    }

    /// How many keys are outside the [hidden slots](Keyspace::hide_slots).
    pub fn visible_len(&self) -> usize {
        let hidden = self.shared.hidden_slots.as_ref();
        self.len() - hidden.map_or(0, |slots| self.count_in_slots(slots))
    }
}

impl Keyspace {
    /// Chooses the slots whose keys belong to another node, because they are on their way here or
    /// have left. Such keys are not listed, counted, drawn or evicted. Routing already keeps requests
    /// that name them away.
    pub fn hide_slots(&mut self, slots: SlotSet) {
        self.shared.hidden_slots = (!slots.is_empty()).then(|| Box::new(slots));
    }

    #[inline]
    pub fn hides_any_slot(&self) -> bool {
        self.shared.hidden_slots.is_some()
    }

    pub fn hidden_slots(&self) -> &SlotSet {
        (self.shared.hidden_slots.as_deref()).unwrap_or(&SlotSet::EMPTY)
    }

    /// The entries in some slots of a cluster's only database, including those that have expired.
    pub fn entries_in_slots(&self, slots: &SlotSet) -> impl Iterator<Item = &Entry> {
        (slots.iter()).flat_map(|slot| self.databases[0].entries_in_slot(slot))
    }
}

impl Shared {
    #[inline]
    pub(super) fn hides(&self, key: &[u8]) -> bool {
        (self.hidden_slots.as_ref()).is_some_and(|slots| slots.contains(slot_of(key)))
    }
}

impl Database {
    fn entries_in_slot(&self, slot: u16) -> impl Iterator<Item = &Entry> {
        let index = &self.slots;
        let table = &self.table;
        let mut last = None;
        // Keys that share a hash each have an item in the tree, but one look-up in the table finds
        // them all, so repeated hashes are skipped.
        let hashes = index
            .0
            .range(index.ranks(slot))
            .map(|item| item.hash)
            .filter(move |&hash| last.replace(hash) != Some(hash));
        let entries = hashes.flat_map(move |hash| {
            (table.near(hash)).filter(move |entry| table.hash(entry.key()) == hash)
        });
        entries.filter(move |entry| slot_of(entry.key()) == slot)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::config::Config;
    use crate::keyspace::values::List;
    use crate::keyspace::{Event, Keyspace, NewDeadline};

    #[test]
    fn slots_are_those_of_the_specification() {
        assert_eq!(slot_of(b"123456789"), 0x31c3);
        for (key, counted) in [("a{b}c{d}", "b"), ("{{b}}", "{b")] {
            assert_eq!(slot_of(key.as_bytes()), slot_of(counted.as_bytes()));
        }
        assert_ne!(slot_of(b"{}{b}"), slot_of(b"b"));
    }

    #[test]
    fn the_index_follows_every_way_in_and_out() {
        let mut config = Config::default();
        config.cluster.cluster_enabled = true;
        let mut keyspace = Keyspace::new(&config);
        let keys: Vec<_> = (0..200_000)
            .map(|nth| format!("{{tag}}{nth}").into_bytes())
            .collect();
        for (nth, key) in keys.iter().enumerate() {
            let deadline = if nth % 4 == 0 {
                NewDeadline::At(5)
            } else {
                NewDeadline::None
            };
            keyspace
                .db(0)
                .put_string(key, b"v".as_slice().into(), deadline)
                .changed(Event::Set);
        }
        keyspace.set_time(10);
        keyspace.expire_due(usize::MAX);
        let mut db = keyspace.db(0);
        keys.iter()
            .skip(1)
            .step_by(4)
            .for_each(|key| assert!(db.delete(key)));
        drop(db.edit_or_create::<List>(b"{tag}never").unwrap());
        db.put_string(b"elsewhere", b"v".as_slice().into(), NewDeadline::None)
            .changed(Event::Set);

        // Among this many keys, some share a hash.
        let mut listed: Vec<_> = db.keys_in_slot(slot_of(b"tag")).collect();
        let mut wanted: Vec<_> = keys
            .iter()
            .enumerate()
            .filter(|(nth, _)| nth % 4 > 1)
            .map(|(_, key)| &key[..])
            .collect();
        listed.sort_unstable();
        wanted.sort_unstable();
        assert!(listed == wanted && db.count_in_slot(slot_of(b"tag")) == wanted.len());
    }
}
