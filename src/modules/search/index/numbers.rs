//! A NUMERIC field, or a GEO field, whose numbers are geohashes.

use std::cmp::Ordering;
use std::ops::Range;

use super::values::Values;
use crate::collections::tree::Tree;
use crate::modules::search::DocId;

/// A range of numbers. An end that is left out is stored as the next number inward.
#[derive(Clone, Copy, Debug)]
pub struct Interval {
    pub min: f64,
    pub max: f64,
}

impl Interval {
    #[inline]
    pub fn contains(self, number: f64) -> bool {
        (self.min <= number) & (number <= self.max)
    }
}

/// The numbers both in order, to find the documents in a narrow range, and by document, to test
/// documents that are already known and to sort them. None is NaN.
#[derive(Default)]
pub struct NumberIndex {
    ordered: Tree<Item>,
    values: Values<f64>,
}

#[derive(Clone, Copy)]
#[repr(C, packed(4))]
struct Item {
    number: f64,
    doc: DocId,
}

impl Item {
    fn compare(self, other: Self) -> Ordering {
        let by_number = { self.number }.total_cmp(&{ other.number });
        by_number.then(self.doc.cmp(&other.doc))
    }
}

impl NumberIndex {
    /// How many numbers can be searched for.
    pub fn len(&self) -> usize {
        self.ordered.len()
    }

    pub fn heap_bytes(&self) -> usize {
        self.ordered.heap_bytes() + self.values.heap_bytes()
    }

    #[inline]
    pub fn of(&self, doc: DocId) -> &[f64] {
        self.values.of(doc)
    }

    /// Gives a document these numbers, in place of those that it had. Those of a field that is not
    /// `is_searchable` serve only for sorting.
    pub fn set(&mut self, doc: DocId, numbers: &[f64], is_searchable: bool) {
        let old = self.values.of(doc);
        if old == numbers {
            return;
        }
        if is_searchable {
            for item in old.iter().map(|&number| Item { number, doc }) {
                self.ordered.remove(|it| it.compare(item));
            }
            for item in numbers.iter().map(|&number| Item { number, doc }) {
                self.ordered.insert(item, |it| it.compare(item));
            }
        }
        self.values.set(doc, numbers);
    }

    /// The places, among all the numbers in order, of those within `interval`.
    pub fn ranks(&self, interval: Interval) -> Range<usize> {
        let start = self.ordered.partition_point(|it| it.number < interval.min);
        let end = self.ordered.partition_point(|it| it.number <= interval.max);
        start..end.max(start)
    }

    pub fn docs_at(&self, ranks: Range<usize>) -> impl Iterator<Item = DocId> {
        self.ordered.range(ranks).map(|item| item.doc)
    }
}
