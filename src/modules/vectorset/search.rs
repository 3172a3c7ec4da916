//! Finding the elements that are most similar to a vector.

use super::embedding::Embedding;
use super::filter::Expression;
use super::set::VectorSet;
use crate::collections::vectors::{Deadline, Filter, Neighbour, Query};

/// With a filter, the search takes this many steps for each element wanted, unless it is told another
/// number.
const FILTER_STEPS_PER_ELEMENT: usize = 100;

/// The options of VSIM that decide which elements it finds.
pub struct Search<'a> {
    pub count: usize,
    pub breadth: usize,
    pub filter: Option<Expression<'a>>,
    pub filter_steps: Option<usize>,
    /// How far below 1 a score may be.
    pub epsilon: f64,
    /// Every element is measured.
    pub is_exact: bool,
}

impl Default for Search<'_> {
    fn default() -> Self {
        Self {
            count: 10,
            breadth: 100,
            filter: None,
            filter_steps: None,
            epsilon: 1.0,
            is_exact: false,
        }
    }
}

/// The similarity that clients see: 1 for the same direction, and 0 for the opposite.
pub fn score(neighbour: &Neighbour) -> f64 {
    1.0 - neighbour.distance.clamp(0.0, 2.0) / 2.0
}

impl Search<'_> {
    /// The most similar come first. `vector` has the set's dimensions.
    pub fn run(&self, set: &VectorSet, vector: &[f32]) -> Vec<Neighbour> {
        let mut found = self.nearest(set, &Embedding::new(vector, set.vectors.format()).row);
        found.retain(|it| 1.0 - score(it) <= self.epsilon);
        found
    }

    fn nearest(&self, set: &VectorSet, row: &[u8]) -> Vec<Neighbour> {
        let (vectors, deadline) = (&set.vectors, &mut Deadline::default());
        let (count, breadth) = (self.count.min(set.len()), self.breadth);
        let query = Query {
            row,
            count,
            breadth,
        };
        let accepts = |slot| {
            let passes =
                |filter: &Expression| set.attributes(slot).is_some_and(|it| filter.matches(it));
            self.filter.as_ref().is_none_or(passes)
        };
        let eligible = set.slots().filter(|&slot| accepts(slot));
        if self.is_exact {
            return vectors.scan_exactly(row, eligible, count, f64::INFINITY, deadline);
        }
        if !vectors.prefers_scan(query, set.len()) {
            let steps = self
                .filter_steps
                .unwrap_or(count * FILTER_STEPS_PER_ELEMENT);
            let filter = self.filter.is_some().then_some(Filter {
                accepts: &accepts,
                max_steps: steps.max(breadth),
            });
            let found = vectors.walk(query, filter, deadline);
            if found.len() == count || filter.is_some() {
                return found;
            }
        }
        vectors.scan(query, eligible, deadline)
    }
}
