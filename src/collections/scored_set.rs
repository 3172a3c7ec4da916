//! A big sorted set: a table finds a member's score, and a tree keeps the members in order.
//!
//! A member is one allocation, which the table owns and the tree points to. The tree also holds the
//! first 48 bits of its score, so a descent reads no member unless scores agree to ten digits.

use std::cmp::Ordering;
use std::iter;
use std::ops::Range;

use super::IsSparse;
use super::record::{Alias, Record};
use super::table::{KeyHash, Layout, Table};
use super::tree::Tree;

/// Which end of a sorted set a walk starts from.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Direction {
    Ascending,
    Descending,
}

impl Direction {
    #[inline]
    pub fn walk<I: DoubleEndedIterator>(self, mut items: I) -> impl Iterator<Item = I::Item> {
        iter::from_fn(move || {
            if self == Self::Ascending {
                items.next()
            } else {
                items.next_back()
            }
        })
    }

    /// What is left of `ranks` after skipping `offset` from this end and keeping at most `count`.
    pub fn window(self, ranks: Range<usize>, offset: usize, count: usize) -> Range<usize> {
        let offset = offset.min(ranks.len());
        let count = count.min(ranks.len() - offset);
        match self {
            Self::Ascending => ranks.start + offset..ranks.start + offset + count,
            Self::Descending => ranks.end - offset - count..ranks.end - offset,
        }
    }
}

/// The order of a sorted set: by score, with the two zeros equal, and then as `members` says.
#[inline]
pub fn by_score(left: f64, right: f64, members: impl FnOnce() -> Ordering) -> Ordering {
    if left == right {
        members()
    } else if left < right {
        Ordering::Less
    } else {
        Ordering::Greater
    }
}

const SIGN: u64 = 1 << 63;
/// The low bits of a score, which the tree does not store.
const FINE_BITS: u64 = 0xffff;

/// Maps a score to an integer, such that integers compare as their scores do.
#[inline]
fn to_ordered(score: f64) -> u64 {
    // Adding zero turns -0 into +0, so that both map to the same integer.
    let bits = (score + 0.0).to_bits();
    if bits & SIGN == 0 { bits | SIGN } else { !bits }
}

#[inline]
fn from_ordered(ordered: u64) -> f64 {
    f64::from_bits(if ordered & SIGN == 0 {
        !ordered
    } else {
        ordered ^ SIGN
    })
}

#[inline]
fn score_from(value: &[u8]) -> f64 {
    f64::from_ne_bytes(value.try_into().expect("a member's value is its score"))
}

/// A member's entry in the tree: a pointer to its record, and the top 48 bits of its ordered score.
///
/// Reading a member through an entry is sound only while the record is in the table. The type is
/// private to this file, and every method of [`ScoredSet`] that drops or replaces a record also
/// removes or replaces its entry, without reading through the entry afterwards.
#[derive(Clone, Copy)]
#[repr(C, packed(2))]
struct TreeEntry {
    record: Alias,
    middle: u16,
    top: u32,
}

const _: () = assert!(size_of::<TreeEntry>() == 12);

impl TreeEntry {
    #[inline]
    fn of(record: &Record) -> Self {
        let ordered = to_ordered(ScoredSet::score_in(record));
        Self {
            record: record.alias(),
            middle: (ordered >> 16) as u16,
            top: (ordered >> 32) as u32,
        }
    }

    /// The score as [`to_ordered`] maps it, with [`FINE_BITS`] cleared.
    #[inline]
    fn coarse(&self) -> u64 {
        u64::from(self.top) << 32 | u64::from(self.middle) << 16
    }

    #[inline]
    fn scored(&self) -> (&[u8], f64) {
        // SAFETY: an entry is only borrowed from the tree or within one method of the set, and in
        // neither case is its record dropped or changed meanwhile.
        let (member, value) = unsafe { self.record.parts() };
        (member, score_from(value))
    }

    #[inline]
    fn member(&self) -> &[u8] {
        self.scored().0
    }

    #[inline]
    fn compare(&self, other: &Self) -> Ordering {
        self.coarse().cmp(&other.coarse()).then_with(|| {
            let (member, score) = self.scored();
            let (other_member, other_score) = other.scored();
            by_score(score, other_score, || member.cmp(other_member))
        })
    }

    /// Whether `accept` holds for this member's score. `accept` must hold for all scores below some
    /// limit and for none above. The record is read only if the stored 48 bits leave the answer
    /// open.
    #[inline]
    fn has_score(&self, mut accept: impl FnMut(f64) -> bool) -> bool {
        let [least, most] = [self.coarse(), self.coarse() | FINE_BITS].map(from_ordered);
        let answer = accept(least);
        if least < most && answer == accept(most) {
            answer
        } else {
            accept(self.scored().1)
        }
    }
}

#[derive(Default)]
pub struct ScoredSet {
    table: Table<Record>,
    tree: Tree<TreeEntry>,
}

impl ScoredSet {
    pub fn with_layout(layout: Layout) -> Self {
        Self {
            table: Table::with_layout(layout),
            tree: Tree::default(),
        }
    }

    pub fn len(&self) -> usize {
        self.table.len()
    }

    /// The members, whose scores [`score_in`](Self::score_in) reads.
    pub fn table(&self) -> &Table<Record> {
        &self.table
    }

    #[inline]
    pub fn score_in(record: &Record) -> f64 {
        score_from(record.value())
    }

    #[inline]
    pub fn score(&self, member: &[u8]) -> Option<f64> {
        self.table.get(member).map(Self::score_in)
    }

    /// A member's rank, counted from the lowest score, and its score.
    #[inline]
    pub fn rank(&self, member: &[u8]) -> Option<(usize, f64)> {
        let entry = TreeEntry::of(self.table.get(member)?);
        let rank = self
            .tree
            .partition_point(|other| other.compare(&entry).is_lt());
        Some((rank, entry.scored().1))
    }

    /// Counts the members, from the lowest, whose scores `accept` holds for. It must hold for a
    /// prefix of the set.
    pub fn count_scores_while(&self, mut accept: impl FnMut(f64) -> bool) -> usize {
        self.tree
            .partition_point(|entry| entry.has_score(&mut accept))
    }

    /// Counts the members, from the lowest, whose names `accept` holds for. This is for ranges by
    /// name, which assume that all scores are equal.
    pub fn count_members_while(&self, mut accept: impl FnMut(&[u8]) -> bool) -> usize {
        self.tree.partition_point(|entry| accept(entry.member()))
    }

    pub fn range(
        &self,
        ranks: Range<usize>,
        direction: Direction,
    ) -> impl Iterator<Item = (&[u8], f64)> {
        // Records lie all over the heap, so each is prefetched this many members before it is read.
        const AHEAD: usize = 12;
        let entries = self.tree.range(ranks);
        let mut loading = direction
            .walk(entries.clone())
            .map(|entry| entry.record.prefetch());
        loading.by_ref().take(AHEAD).count();
        direction.walk(entries).map(move |entry| {
            loading.next();
            entry.scored()
        })
    }

    /// Adds or updates a member. `choose` gets the member's current score, if any, and returns the
    /// score to store, or `None` to change nothing.
    #[inline]
    pub fn insert_with(&mut self, member: &[u8], choose: impl FnOnce(Option<f64>) -> Option<f64>) {
        let hash = self.table.hash(member);
        let position = self.table.find(hash, member);
        let Some(score) = choose(position.map(|at| Self::score_in(self.table.at(at)))) else {
            return;
        };
        assert!(
            !score.is_nan(),
            "an entry with no place in the order could outlive its record"
        );
        let entry = match position {
            Some(at) => {
                self.unlink(TreeEntry::of(self.table.at(at)));
                let record = self.table.at_mut(at);
                record.value_mut().copy_from_slice(&score.to_ne_bytes());
                TreeEntry::of(record)
            }
            None => self.add_record(hash, member, score),
        };
        self.tree.insert(entry, |other| other.compare(&entry));
    }

    /// Adds a member that is new and sorts after all the others.
    pub fn push_last(&mut self, member: &[u8], score: f64) {
        let entry = self.add_record(self.table.hash(member), member, score);
        self.tree.push_last(entry);
    }

    pub fn remove(&mut self, member: &[u8]) -> bool {
        let Some(at) = self.table.find(self.table.hash(member), member) else {
            return false;
        };
        self.unlink(TreeEntry::of(self.table.at(at)));
        self.table.remove_at(at);
        true
    }

    pub fn relocate(&mut self, cursor: usize, is_sparse: IsSparse) -> usize {
        self.table.relocate(cursor, is_sparse, |record, is_sparse| {
            if is_sparse(record.allocation()) {
                let old = TreeEntry::of(record);
                let copy = record.clone();
                let replaced = self
                    .tree
                    .replace(TreeEntry::of(&copy), |other| other.compare(&old));
                assert!(
                    replaced.is_some_and(|entry| entry.record == old.record),
                    "every member has its own entry"
                );
                *record = copy;
            }
        })
    }

    pub fn remove_range(&mut self, ranks: Range<usize>) {
        // Removing by rank compares no members, so each record can be dropped just before its entry
        // leaves the tree.
        self.tree.remove_range(ranks, |entries| {
            for entry in entries {
                entry.record.prefetch();
            }
            for entry in entries {
                let hash = self.table.hash(entry.member());
                let at = self
                    .table
                    .find_where(hash, |record| record.alias() == entry.record);
                self.table
                    .remove_at(at.expect("the table owns every entry's record"));
            }
        });
    }

    /// The memory that the tree holds.
    pub fn index_bytes(&self) -> usize {
        self.tree.heap_bytes()
    }

    #[inline]
    fn add_record(&mut self, hash: KeyHash, member: &[u8], score: f64) -> TreeEntry {
        let record = Record::new(member, [&score.to_ne_bytes()]);
        let entry = TreeEntry::of(&record);
        self.table.insert(hash, record);
        entry
    }

    /// Removes a member's entry from the tree. It panics if the entry is not found, as it could be
    /// after a misuse of `push_last`, because the entry would otherwise outlive its record.
    #[inline]
    fn unlink(&mut self, entry: TreeEntry) {
        let removed = self.tree.remove(|other| other.compare(&entry));
        assert!(
            removed.is_some_and(|removed| removed.record == entry.record),
            "the tree is in order"
        );
    }
}

impl Clone for ScoredSet {
    fn clone(&self) -> Self {
        let mut copy = Self::default();
        for (member, score) in self.range(0..self.len(), Direction::Ascending) {
            copy.push_last(member, score);
        }
        copy
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeMap;

    use proptest::prelude::*;

    use super::*;

    #[test]
    fn scores_that_differ_only_in_their_fine_bits_keep_their_order() {
        let around = |score: f64| [score.next_down(), score, score.next_up()];
        let mut scores = [around(-1.0), around(0.0), around(1.7e12)].concat();
        scores.extend([f64::NEG_INFINITY, f64::MIN, f64::MAX, f64::INFINITY]);
        scores.sort_by(f64::total_cmp);
        let mut set = ScoredSet::default();
        scores
            .iter()
            .rev()
            .zip(0..)
            .for_each(|(&score, name)| set.insert_with(&[name], |_| Some(score)));
        assert!(
            set.range(0..set.len(), Direction::Ascending)
                .map(|(_, score)| score)
                .eq(scores.iter().copied())
        );
        for (rank, &score) in scores.iter().enumerate() {
            assert_eq!(set.count_scores_while(|other| other < score), rank);
            assert_eq!(set.count_scores_while(|other| other <= score), rank + 1);
        }
    }

    #[test]
    fn no_entry_points_to_where_a_moved_member_was() {
        let mut set = ScoredSet::default();
        const MEMBERS: u32 = if cfg!(miri) { 200 } else { 10_000 };
        let mut cursor = 0;
        (0..MEMBERS).for_each(|name| set.push_last(&name.to_be_bytes(), 0.0));
        loop {
            cursor = set.relocate(cursor, &mut |_| true);
            if cursor == 0 {
                break;
            }
        }
        let live: std::collections::HashSet<_> = set
            .table
            .iter()
            .map(|record| record.key().as_ptr())
            .collect();
        for name in (0..MEMBERS).map(u32::to_be_bytes) {
            let rank = set.count_members_while(|member| {
                assert!(live.contains(&member.as_ptr()));
                member < &name[..]
            });
            assert_eq!(rank as u32, u32::from_be_bytes(name));
        }
    }

    proptest! {
        #![proptest_config(ProptestConfig::with_cases(32))]

        #[test]
        fn behaves_like_a_map_sorted_by_score(
            steps in prop::collection::vec((0..20u8, 0..500usize, -9..9i8), 0..600),
        ) {
            let mut set = ScoredSet::default();
            let mut model = BTreeMap::new();
            let sorted = |model: &BTreeMap<Vec<u8>, f64>| {
                let mut members: Vec<_> = model.clone().into_iter().collect();
                members.sort_by(|left, right| left.1.total_cmp(&right.1));
                members
            };
            for (action, number, score) in steps {
                let member = number.to_string().into_bytes();
                match action {
                    0 => {
                        set.remove_range(number..number + 5);
                        sorted(&model).iter().skip(number).take(5).for_each(|gone| _ = model.remove(&gone.0));
                    }
                    1..5 => prop_assert_eq!(set.remove(&member), model.remove(&member).is_some()),
                    _ => set.insert_with(&member, |old| {
                        assert_eq!(old, model.insert(member.clone(), score.into()));
                        Some(score.into())
                    }),
                }
            }
            let copy = set.clone();
            let expected = sorted(&model);
            for (rank, (member, score)) in expected.iter().enumerate() {
                prop_assert_eq!(set.rank(member), Some((rank, *score)));
            }
            drop(set);
            let backwards = copy.range(0..copy.len(), Direction::Descending);
            prop_assert!(backwards.eq(expected.iter().rev().map(|(member, score)| (&member[..], *score))));
        }
    }
}
