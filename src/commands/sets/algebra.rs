//! Union, intersection and difference, of sets and sorted sets alike. A set's members all score 1.

use foldhash::{HashMap, HashMapExt, HashSet};

use crate::collections::hyperloglog;
use crate::collections::packed::Element;
use crate::collections::record::Record;
use crate::collections::table::Table;
use crate::keyspace::values::sorted_set::Scored;
use crate::keyspace::values::{Set, SortedSet, Value};
use crate::keyspace::{Entry, WrongType};

#[derive(Clone, Copy)]
pub enum Operation {
    Union,
    Intersection,
    Difference,
}

/// How the scores that a member has in several operands become one.
#[derive(Clone, Copy, Default)]
pub enum Aggregate {
    #[default]
    Sum,
    Min,
    Max,
}

impl Aggregate {
    fn apply(self, total: f64, score: f64) -> f64 {
        match self {
            Self::Sum => zero_if_nan(total + score),
            Self::Min if score < total => score,
            Self::Max if score > total => score,
            _ => total,
        }
    }
}

/// As in Redis, `inf + -inf` and `inf * 0` give a score of zero instead of NaN.
fn zero_if_nan(score: f64) -> f64 {
    if score.is_nan() { 0.0 } else { score }
}

/// One input: a set, a sorted set, or neither for a missing key.
#[derive(Clone, Copy)]
pub struct Operand<'a> {
    plain: Option<&'a Set>,
    sorted: Option<&'a SortedSet>,
    pub weight: f64,
    /// Every member scores 1, as in a set. A sum then counts the operands that have a member.
    pub ignores_scores: bool,
}

impl<'a> Operand<'a> {
    pub fn plain(set: Option<&'a Set>) -> Self {
        Self {
            plain: set,
            sorted: None,
            weight: 1.0,
            ignores_scores: false,
        }
    }

    pub fn of(entry: Option<&'a Entry>) -> Result<Self, WrongType> {
        match entry.map(Set::of).transpose() {
            Ok(set) => Ok(Self::plain(set)),
            Err(_) => Ok(Self {
                sorted: entry.map(SortedSet::of).transpose()?,
                ..Self::plain(None)
            }),
        }
    }

    fn len(&self) -> usize {
        self.plain.map_or(0, Set::len) + self.sorted.map_or(0, SortedSet::len)
    }

    /// The members with their weighted scores.
    pub fn iter(self) -> impl Iterator<Item = Scored<'a>> {
        let plain = self
            .plain
            .into_iter()
            .flat_map(Set::iter)
            .map(|member| (member, 1.0));
        let members = plain.chain(self.sorted.into_iter().flat_map(SortedSet::iter));
        members.map(move |(member, score)| (member, zero_if_nan(self.weigh(score))))
    }

    fn table(&self) -> Option<&'a Table<Record>> {
        self.plain
            .map_or_else(|| self.sorted?.members(), Set::members)
    }

    /// As [`iter`](Self::iter), but may leave out members that cannot be in the result: those
    /// missing from `other` if `is_wanted_in`, or else those in it.
    ///
    /// It does so only if both operands are hash tables, whose look-ups can be batched so that
    /// their cache misses overlap. The caller must therefore still test every member.
    fn iter_sifted(
        self,
        other: Option<&Self>,
        is_wanted_in: bool,
    ) -> impl Iterator<Item = Scored<'a>> + use<'a> {
        let tables = self.table().zip(other.and_then(Self::table));
        let records = tables
            .into_iter()
            .flat_map(move |(own, other)| own.sift(other, is_wanted_in));
        let sifted = records.filter_map(move |record| {
            let score = self
                .sorted
                .map_or(Some(1.0), |set| set.score(record.key()))?;
            Some((Element::new(record.key()), zero_if_nan(self.weigh(score))))
        });
        sifted.chain(tables.is_none().then(|| self.iter()).into_iter().flatten())
    }

    fn score(&self, member: Element) -> Option<f64> {
        let score = match self.plain {
            Some(set) => set.contains_element(member).then_some(1.0),
            None => self.sorted?.score(&member.text()),
        };
        score.map(|score| self.weigh(score))
    }

    fn weigh(&self, score: f64) -> f64 {
        if self.ignores_scores {
            self.weight
        } else {
            score * self.weight
        }
    }
}

impl Operation {
    /// The result, in no particular order. There must be at least one operand.
    pub fn apply<'a>(self, operands: Vec<Operand<'a>>, aggregate: Aggregate) -> Vec<Scored<'a>> {
        match self {
            Self::Union => union(operands, aggregate),
            Self::Intersection => intersection(operands, aggregate).collect(),
            Self::Difference => difference(&operands),
        }
    }
}

/// Walks the smallest operand and looks each member up in the others. The iterator is lazy, so a
/// LIMIT stops the work early.
pub fn intersection(
    mut operands: Vec<Operand<'_>>,
    aggregate: Aggregate,
) -> impl Iterator<Item = Scored<'_>> {
    operands.sort_by_key(Operand::len);
    operands[0]
        .iter_sifted(operands.get(1), true)
        .filter_map(move |(member, score)| {
            let add = |total, other: &Operand| Some(aggregate.apply(total, other.score(member)?));
            Some((member, operands[1..].iter().try_fold(score, add)?))
        })
}

fn union(mut operands: Vec<Operand<'_>>, aggregate: Aggregate) -> Vec<Scored<'_>> {
    // A sum's rounding depends on its order, and Redis adds from the smallest operand up.
    operands.sort_by_key(Operand::len);
    let mut totals = HashMap::with_capacity(operands.last().map_or(0, Operand::len));
    operands
        .into_iter()
        .flat_map(Operand::iter)
        .for_each(|(member, score)| {
            totals
                .entry(member)
                .and_modify(|total| *total = aggregate.apply(*total, score))
                .or_insert(score);
        });
    totals.into_iter().collect()
}

/// Chooses between the two ways to compute a difference. Returns true if removing the other
/// operands' members from a copy of the first is less work than looking up each of its members in
/// all of them. The estimate assumes that a member is found after half of the operands.
pub fn is_removal_cheaper(operands: &[Operand]) -> bool {
    let present = operands.iter().filter(|operand| operand.len() > 0).count();
    operands[0].len().saturating_mul(present) / 2 > operands.iter().map(Operand::len).sum()
}

fn difference<'a>(operands: &[Operand<'a>]) -> Vec<Scored<'a>> {
    if !is_removal_cheaper(operands) {
        return difference_by_lookup(operands).collect();
    }
    let mut left: HashMap<_, _> = operands[0].iter().collect();
    for (member, _) in operands[1..].iter().copied().flat_map(Operand::iter) {
        left.remove(&member);
    }
    left.into_iter().collect()
}

/// Walks the first operand and looks each member up in the others.
fn difference_by_lookup<'a>(
    operands: &[Operand<'a>],
) -> impl Iterator<Item = Scored<'a>> + use<'a> {
    let mut others = operands[1..].to_vec();
    others.retain(|other| other.len() > 0);
    // The biggest operand is the likeliest to have a member, which spares the look-ups in the rest.
    others.sort_by_key(|other| std::cmp::Reverse(other.len()));
    let members = operands[0].iter_sifted(others.first(), false);
    members.filter(move |&(member, _)| others.iter().all(|other| other.score(member).is_none()))
}

/// The size of the difference, or `limit` if that is less.
pub fn count_difference(operands: &[Operand], limit: usize) -> usize {
    if is_removal_cheaper(operands) {
        difference(operands).len().min(limit)
    } else {
        difference_by_lookup(operands).take(limit).count()
    }
}

/// The size of the union, or `limit` if that is less.
pub fn count_union(operands: Vec<Operand>, limit: usize) -> usize {
    if operands.iter().any(|operand| operand.len() >= limit) {
        return limit;
    }
    let mut seen = HashSet::default();
    for (member, _) in operands.into_iter().flat_map(Operand::iter) {
        seen.insert(member);
        if seen.len() == limit {
            break;
        }
    }
    seen.len()
}

/// As [`count_union`], but estimated by a HyperLogLog, whose memory does not grow with the sets.
pub fn estimate_union(operands: Vec<Operand>, limit: usize) -> usize {
    /// An estimate reads every register, so it is compared with the limit only now and then.
    const MEMBERS_PER_ESTIMATE: usize = 4096;
    let mut sketch = hyperloglog::Union::new();
    for (nth, (member, _)) in operands.into_iter().flat_map(Operand::iter).enumerate() {
        sketch.add(&member.text());
        if nth >= limit
            && nth.is_multiple_of(MEMBERS_PER_ESTIMATE)
            && sketch.count() >= limit as u64
        {
            break;
        }
    }
    limit.min(sketch.count() as usize)
}
