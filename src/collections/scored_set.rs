//! A big sorted set: a table finds a member's score, and a tree keeps the members in order.
//!
//! A member is one allocation, which the table owns and the tree points to. Both hold the score, so
//! a descent reads no member unless scores tie.

use std::cmp::Ordering;
use std::iter;
use std::ops::Range;

use super::record::{Alias, Record};
use super::table::{KeyHash, Table};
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
        iter::from_fn(move || if self == Self::Ascending { items.next() } else { items.next_back() })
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

/// A member's place in the tree. It leaves the tree before its record leaves the table.
#[derive(Clone, Copy)]
struct Slot {
    score: f64,
    record: Alias,
}

impl Slot {
    #[inline]
    fn of(record: &Record) -> Self {
        Self { score: ScoredSet::score_in(record), record: record.alias() }
    }

    #[inline]
    fn member(&self) -> &[u8] {
        // SAFETY: a slot is only borrowed from the tree or within one method of the set, and in
        // neither case is its record dropped meanwhile.
        unsafe { self.record.key() }
    }

    #[inline]
    fn compare(&self, other: &Self) -> Ordering {
        by_score(self.score, other.score, || self.member().cmp(other.member()))
    }
}

#[derive(Default)]
pub struct ScoredSet {
    table: Table<Record>,
    tree: Tree<Slot>,
}

impl ScoredSet {
    pub fn len(&self) -> usize {
        self.table.len()
    }

    /// The members, whose scores [`score_in`](Self::score_in) reads.
    pub fn table(&self) -> &Table<Record> {
        &self.table
    }

    #[inline]
    pub fn score_in(record: &Record) -> f64 {
        f64::from_ne_bytes(record.value().try_into().expect("a member's value is its score"))
    }

    #[inline]
    pub fn score(&self, member: &[u8]) -> Option<f64> {
        self.table.get(member).map(Self::score_in)
    }

    /// How many members come before `member`, and its score.
    #[inline]
    pub fn rank(&self, member: &[u8]) -> Option<(usize, f64)> {
        let slot = Slot::of(self.table.get(member)?);
        Some((self.tree.partition_point(|other| other.compare(&slot).is_lt()), slot.score))
    }

    /// How many members, from the first on, have a score that `accept` holds for.
    pub fn count_scores_while(&self, mut accept: impl FnMut(f64) -> bool) -> usize {
        self.tree.partition_point(|slot| accept(slot.score))
    }

    /// The same by name, which makes sense if all scores are equal.
    pub fn count_members_while(&self, mut accept: impl FnMut(&[u8]) -> bool) -> usize {
        self.tree.partition_point(|slot| accept(slot.member()))
    }

    pub fn range(&self, ranks: Range<usize>, direction: Direction) -> impl Iterator<Item = (&[u8], f64)> {
        // Members lie all over the heap, so each is asked for well before its turn.
        const AHEAD: usize = 12;
        let slots = self.tree.range(ranks);
        let mut loading = direction.walk(slots.clone()).map(|slot| slot.record.prefetch());
        loading.by_ref().take(AHEAD).count();
        direction.walk(slots).map(move |slot| {
            loading.next();
            (slot.member(), slot.score)
        })
    }

    /// Shows `choose` the member's score, if it has one, and stores the score that it returns, if any.
    #[inline]
    pub fn insert_with(&mut self, member: &[u8], choose: impl FnOnce(Option<f64>) -> Option<f64>) {
        let hash = self.table.hash(member);
        let position = self.table.find(hash, member);
        let Some(score) = choose(position.map(|at| Self::score_in(self.table.at(at)))) else { return };
        assert!(!score.is_nan(), "a slot with no place in the order could outlive its record");
        let slot = match position {
            Some(at) => {
                self.unlink(Slot::of(self.table.at(at)));
                let record = self.table.at_mut(at);
                record.value_mut().copy_from_slice(&score.to_ne_bytes());
                Slot::of(record)
            }
            None => self.add_record(hash, member, score),
        };
        self.tree.insert(slot, |other| other.compare(&slot));
    }

    /// Adds a member that is new and sorts after all the others.
    pub fn push_last(&mut self, member: &[u8], score: f64) {
        let slot = self.add_record(self.table.hash(member), member, score);
        self.tree.push_last(slot);
    }

    pub fn remove(&mut self, member: &[u8]) -> bool {
        let Some(at) = self.table.find(self.table.hash(member), member) else { return false };
        self.unlink(Slot::of(self.table.at(at)));
        self.table.remove_at(at);
        true
    }

    pub fn remove_range(&mut self, ranks: Range<usize>) {
        for slot in iter::from_fn(|| self.tree.remove_at(ranks.start)).take(ranks.len()) {
            let at =
                self.table.find_where(self.table.hash(slot.member()), |record| record.alias() == slot.record);
            self.table.remove_at(at.expect("the table owns every slot's record"));
        }
    }

    /// The bytes of the table and the tree, without the members'.
    pub fn index_bytes(&self) -> usize {
        self.table.heap_bytes() + self.tree.heap_bytes()
    }

    #[inline]
    fn add_record(&mut self, hash: KeyHash, member: &[u8], score: f64) -> Slot {
        let record = Record::new(member, [&score.to_ne_bytes()]);
        let slot = Slot { score, record: record.alias() };
        self.table.insert(hash, record);
        slot
    }

    /// Panics rather than leave a slot behind, so misusing `push_last` cannot make one dangle.
    #[inline]
    fn unlink(&mut self, slot: Slot) {
        let removed = self.tree.remove(|other| other.compare(&slot));
        assert!(removed.is_some_and(|removed| removed.record == slot.record), "the tree is in order");
    }
}

impl Clone for ScoredSet {
    fn clone(&self) -> Self {
        let mut copy = Self::default();
        self.range(0..self.len(), Direction::Ascending)
            .for_each(|(member, score)| copy.push_last(member, score));
        copy
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeMap;

    use proptest::prelude::*;

    use super::*;

    proptest! {
        #![proptest_config(ProptestConfig::with_cases(32))]

        #[test]
        fn behaves_like_a_map_sorted_by_score(
            steps in prop::collection::vec((0..20u8, 0..500usize, -9..9i8), 0..600),
        ) {
            let (mut set, mut model) = (ScoredSet::default(), BTreeMap::new());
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
            let (copy, expected) = (set.clone(), sorted(&model));
            for (rank, (member, score)) in expected.iter().enumerate() {
                prop_assert_eq!(set.rank(member), Some((rank, *score)));
            }
            drop(set);
            let backwards = copy.range(0..copy.len(), Direction::Descending);
            prop_assert!(backwards.eq(expected.iter().rev().map(|(member, score)| (&member[..], *score))));
        }
    }
}
