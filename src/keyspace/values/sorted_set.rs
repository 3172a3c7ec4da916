//! Sorted sets. A small one is packed in its entry, as pairs of member and score in ascending
//! order. A big one is a [`ScoredSet`], which OBJECT ENCODING calls `skiplist`.

use std::cmp::Ordering;
use std::ops::Range;

use rand::{Rng, RngExt};
use ref_cast::RefCast;

use super::set::Extent;
use super::{Form, Kind, Large, Value, sampled_bytes};
use crate::collections::packed::{Element, Packed, Position};
use crate::collections::record::Record;
use crate::collections::scored_set::{Direction, ScoredSet, by_score};
use crate::collections::table::Table;
use crate::config::Encodings;
use crate::keyspace::Entry;
use crate::text::{DoubleText, parse_f64};

/// A member and its score, which is never NaN.
pub type Scored<'a> = (Element<'a>, f64);

/// The order of a sorted set: by score, and among equal scores by the members' bytes.
pub fn compare((left, left_score): &Scored, (right, right_score): &Scored) -> Ordering {
    by_score(*left_score, *right_score, || left.text().cmp(&right.text()))
}

/// A sorted set's members, in whichever encoding it has.
#[derive(Clone, Copy)]
pub enum Storage<'a> {
    Packed(Packed<&'a [u8]>),
    Indexed(&'a ScoredSet),
}

/// An entry that holds a sorted set.
#[derive(RefCast)]
#[repr(transparent)]
pub struct SortedSet(Entry);

impl SortedSet {
    /// A sorted set of distinct `members`, which may come in any order.
    pub fn from_members(key: &[u8], mut members: Vec<Scored>, limits: &Encodings) -> Self {
        members.sort_unstable_by(compare);
        let extent = Extent::of(members.iter().map(|&(member, _)| member));
        if !fits_packed(extent, limits) {
            return Self(Entry::new_large(key, indexed(members.into_iter()), None));
        }
        let mut packed = Packed::new(Vec::new());
        for scored in members {
            with_packed_pair(scored, |pair| packed.push(pair));
        }
        Self(Entry::new(
            key,
            Form::PackedSortedSet,
            packed.as_bytes(),
            None,
        ))
    }

    #[inline]
    pub fn storage(&self) -> Storage<'_> {
        match self.0.large() {
            Some(Large::SortedSet(set)) => Storage::Indexed(set),
            _ => Storage::Packed(Packed::new(self.0.payload())),
        }
    }

    #[inline]
    pub fn len(&self) -> usize {
        match self.storage() {
            Storage::Packed(packed) => packed.len() / 2,
            Storage::Indexed(set) => set.len(),
        }
    }

    #[inline]
    pub fn score(&self, member: &[u8]) -> Option<f64> {
        match self.storage() {
            Storage::Packed(packed) => packed.value_of(Element::new(member)).map(unpack_score),
            Storage::Indexed(set) => set.score(member),
        }
    }

    /// How many members come before `member`, and its score.
    #[inline]
    pub fn rank(&self, member: &[u8]) -> Option<(usize, f64)> {
        match self.storage() {
            Storage::Packed(packed) => {
                let sought = Element::new(member);
                let (rank, (_, score)) = packed
                    .pairs()
                    .enumerate()
                    .find(|(_, pair)| pair.0 == sought)?;
                Some((rank, unpack_score(score)))
            }
            Storage::Indexed(set) => set.rank(member),
        }
    }

    /// Counts the leading members whose scores `accept` holds for. It must hold for a prefix of the
    /// set and for nothing after it, so that a big set can be searched rather than walked.
    pub fn count_scores_while(&self, mut accept: impl FnMut(f64) -> bool) -> usize {
        match self.storage() {
            Storage::Packed(packed) => packed
                .pairs()
                .take_while(|pair| accept(unpack_score(pair.1)))
                .count(),
            Storage::Indexed(set) => set.count_scores_while(accept),
        }
    }

    /// As [`count_scores_while`](Self::count_scores_while), but testing the members' bytes. That is
    /// meaningful only if all scores are equal, as BYLEX assumes.
    pub fn count_members_while(&self, mut accept: impl FnMut(&[u8]) -> bool) -> usize {
        match self.storage() {
            Storage::Packed(packed) => packed
                .pairs()
                .take_while(|pair| accept(&pair.0.text()))
                .count(),
            Storage::Indexed(set) => set.count_members_while(accept),
        }
    }

    pub fn iter(&self) -> impl Iterator<Item = Scored<'_>> {
        self.range(0..self.len(), Direction::Ascending)
    }

    /// The members with these ranks, visited in `direction`. Rank 0 is the lowest in both
    /// directions.
    #[inline]
    pub fn range(
        &self,
        ranks: Range<usize>,
        direction: Direction,
    ) -> impl Iterator<Item = Scored<'_>> {
        let mut pairs = None;
        let mut indexed = None;
        match self.storage() {
            Storage::Packed(packed) => {
                let span = packed.position(2 * ranks.start)..packed.position(2 * ranks.end);
                pairs = Some(direction.walk(packed.range(span).pairs()));
            }
            Storage::Indexed(set) => indexed = Some(set.range(ranks, direction)),
        }
        let pairs = pairs
            .into_iter()
            .flatten()
            .map(|(member, score)| (member, unpack_score(score)));
        let indexed = indexed
            .into_iter()
            .flatten()
            .map(|(member, score)| (Element::new(member), score));
        pairs.chain(indexed)
    }

    pub fn random(&self, rng: &mut impl Rng) -> Option<Scored<'_>> {
        let Some(table) = self.members() else {
            let rank = rng.random_range(0..self.len().max(1));
            return self.range(rank..rank + 1, Direction::Ascending).next();
        };
        let record = table.at(table.sample(rng)?);
        Some((Element::new(record.key()), ScoredSet::score_in(record)))
    }

    /// Converts a packed set ahead of adding `count` members, if that many cannot be packed.
    #[inline]
    pub fn expect(&mut self, count: usize, limits: &Encodings) {
        if count > limits.zset_max_listpack_entries && self.0.large().is_none() {
            self.unpack();
        }
    }

    /// Adds or updates `member` with one look-up. `choose` gets the member's present score, if any,
    /// and returns the score to store, or `None` to change nothing.
    #[inline]
    pub fn insert_with(
        &mut self,
        member: &[u8],
        limits: &Encodings,
        choose: impl FnOnce(Option<f64>) -> Option<f64>,
    ) {
        if let Some(Large::SortedSet(set)) = self.0.large_mut() {
            return set.insert_with(member, choose);
        }
        let packed = Packed::new(self.0.payload());
        let element = Element::new(member);
        let found = packed.find(element, 2);
        let old = found
            .and_then(|at| packed.get(packed.skip(at, 1)))
            .map(unpack_score);
        let Some(score) = choose(old) else { return };
        if let Some(at) = found {
            Packed::new(self.0.payload_mut()).remove(at, 2);
        } else {
            let extent = Extent::packed(self.len(), packed.as_bytes().len());
            if !fits_packed(extent.with(member), limits) {
                return self.unpack().insert_with(member, |_| Some(score));
            }
        }
        let at = position_of((element, score), Packed::new(self.0.payload()));
        with_packed_pair((element, score), |pair| {
            Packed::new(self.0.payload_mut()).insert(at, pair)
        });
    }

    /// Returns whether `member` was there.
    pub fn remove(&mut self, member: &[u8]) -> bool {
        if let Some(Large::SortedSet(set)) = self.0.large_mut() {
            return set.remove(member);
        }
        let mut packed = Packed::new(self.0.payload_mut());
        let Some(at) = packed.find(Element::new(member), 2) else {
            return false;
        };
        packed.remove(at, 2);
        true
    }

    pub fn remove_range(&mut self, ranks: Range<usize>) {
        if let Some(Large::SortedSet(set)) = self.0.large_mut() {
            return set.remove_range(ranks);
        }
        let mut packed = Packed::new(self.0.payload_mut());
        packed.remove(packed.position(2 * ranks.start), 2 * ranks.len());
    }

    #[cold]
    fn unpack(&mut self) -> &mut ScoredSet {
        self.0.set_large(indexed(self.iter()));
        let Some(Large::SortedSet(set)) = self.0.large_mut() else {
            unreachable!("it was just stored")
        };
        set
    }
}

fn fits_packed(extent: Extent, limits: &Encodings) -> bool {
    extent.is_within(
        limits.zset_max_listpack_entries,
        limits.zset_max_listpack_value,
    )
}

fn indexed<'a>(sorted: impl Iterator<Item = Scored<'a>>) -> Large {
    let mut set = ScoredSet::default();
    for (member, score) in sorted {
        set.push_last(&member.text(), score);
    }
    Large::SortedSet(set)
}

/// The position at which a new member belongs. The search starts from the highest score, because
/// scores that are timestamps or counters usually arrive in ascending order.
fn position_of(new: Scored, packed: Packed<&[u8]>) -> Position {
    let mut elements = packed.iter();
    let mut place = packed.end();
    while let (Some(score), Some(member)) = (elements.next_back(), elements.next_back())
        && compare(&(member, unpack_score(score)), &new).is_gt()
    {
        place = elements.back_position();
    }
    place
}

/// Calls `store` on the two packed elements of a member. The score is stored as the text that it
/// prints as, except that -0 becomes 0.
fn with_packed_pair((member, score): Scored, store: impl FnOnce(&[Element])) {
    store(&[
        member,
        Element::new(DoubleText::new(score + 0.0).as_bytes()),
    ]);
}

#[inline]
fn unpack_score(score: Element) -> f64 {
    match score {
        Element::Int(number) => number as f64,
        Element::Bytes(text) => parse_f64(text).unwrap_or_default(),
    }
}

impl Value for SortedSet {
    const KIND: Kind = Kind::SortedSet;

    fn empty(key: &[u8]) -> Self {
        Self(Entry::new(key, Form::PackedSortedSet, &[], None))
    }

    fn into_entry(self) -> Entry {
        self.0
    }

    fn encoding(&self) -> &'static str {
        match self.storage() {
            Storage::Packed(_) => "listpack",
            Storage::Indexed(_) => "skiplist",
        }
    }

    fn outside_bytes(&self, samples: usize) -> usize {
        match self.storage() {
            Storage::Packed(_) => 0,
            Storage::Indexed(set) => set.index_bytes() + sampled_bytes(set.table(), samples),
        }
    }

    fn allocations(&self) -> usize {
        self.members().map_or(1, Table::len)
    }

    #[inline]
    fn members(&self) -> Option<&Table<Record>> {
        if let Storage::Indexed(set) = self.storage() {
            Some(set.table())
        } else {
            None
        }
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    fn score() -> impl Strategy<Value = f64> {
        use prop::num::f64::{INFINITE, NEGATIVE, NORMAL, POSITIVE, SUBNORMAL, ZERO};
        prop_oneof![
            (-2..3).prop_map(f64::from),
            POSITIVE | NEGATIVE | NORMAL | SUBNORMAL | ZERO | INFINITE
        ]
    }

    proptest! {
        #[test]
        fn behaves_like_a_sorted_list_in_every_form(
            max_packed in 0..20usize,
            steps in prop::collection::vec((0..8u8, "[019a]{0,2}", score(), 0..8usize), 0..30),
        ) {
            let limits = Encodings { zset_max_listpack_entries: max_packed, ..Encodings::default() };
            let mut set = SortedSet::empty(b"key");
            let mut model = Vec::<(f64, Vec<u8>)>::new();
            for (action, member, score, offset) in steps {
                let member = member.into_bytes();
                let rank = model.iter().position(|(_, other)| *other == member);
                prop_assert_eq!(set.rank(&member), rank.map(|rank| (rank, model[rank].0)));
                prop_assert_eq!(set.score(&member), rank.map(|rank| model[rank].0));
                let below = model.partition_point(|other| other.0 < score);
                prop_assert_eq!(set.count_scores_while(|other| other < score), below);
                match action {
                    0 => prop_assert_eq!(set.remove(&member), rank.map(|rank| model.remove(rank)).is_some()),
                    1 => {
                        let ranks = Direction::Descending.window(0..model.len(), offset, 2);
                        set.remove_range(ranks.clone());
                        model.drain(ranks);
                    }
                    2 => {
                        let backwards = set.range(0..set.len(), Direction::Descending).collect();
                        set = SortedSet::from_members(b"key", backwards, &limits);
                    }
                    _ => {
                        set.insert_with(&member, &limits, |_| Some(score));
                        model.retain(|(_, other)| *other != member);
                        model.push((score, member));
                        model.sort_by(|left, right| left.partial_cmp(right).unwrap());
                    }
                }
                let members: Vec<_> = set.iter().map(|(member, score)| (score, member.text().to_vec())).collect();
                prop_assert_eq!(&members, &model);
            }
        }
    }
}
