//! ORDER BY. Under a LIMIT, only the rows that may still be among the first are kept.

use std::cmp::Ordering;
use std::mem;

use super::reader::{Input, Reader};
use super::{Flow, Row, Sink};
use crate::modules::graph::budget::Budget;
use crate::modules::graph::error::Result;
use crate::modules::graph::plan::Sort;
use crate::modules::graph::value::Value;

/// Rows of the keys and then the slots that are kept.
struct Buffer<'a> {
    sort: &'a Sort,
    cells: Vec<Value>,
    width: usize,
}

impl Buffer<'_> {
    fn len(&self) -> usize {
        self.cells.len() / self.width
    }

    fn compare(&self, a: usize, b: usize) -> Ordering {
        let pairs = self.cells[a * self.width..]
            .iter()
            .zip(&self.cells[b * self.width..]);
        let mut orders = self
            .sort
            .keys
            .iter()
            .zip(pairs)
            .map(|(key, (a, b))| if key.1 { b.order(a) } else { a.order(b) });
        orders.find(|it| it.is_ne()).unwrap_or(Ordering::Equal)
    }

    /// The places of the first `count` rows. Those that tie keep their order.
    fn first(&self, count: usize, budget: &Budget) -> Result<Vec<usize>> {
        let mut places = Vec::from_iter(0..self.len());
        // A sort cannot be left half way, so it goes by runs, which the last pass merges.
        const RUN_LEN: usize = 1 << 16;
        for run in places.chunks_mut(RUN_LEN) {
            budget.spend(run.len())?;
            run.sort_by(|&a, &b| self.compare(a, b));
        }
        if places.len() > RUN_LEN {
            places.sort_by(|&a, &b| self.compare(a, b));
        }
        places.truncate(count);
        Ok(places)
    }

    fn take(&mut self, place: usize) -> impl Iterator<Item = Value> {
        self.cells[place * self.width..][..self.width]
            .iter_mut()
            .map(mem::take)
    }
}

impl Reader<'_> {
    pub fn sort(&self, sort: &Sort, input: Input, row: &mut Row, sink: Sink) -> Flow {
        /// How many rows beyond twice the needed ones gather before the surplus is dropped.
        const SLACK: usize = 64;
        let mut needed = if sort.needed.is_some() { 0 } else { usize::MAX };
        for count in sort.needed.iter().flatten() {
            needed = needed.saturating_add(self.row_count("Limit", count, row)?);
        }
        let mut buffer = Buffer {
            sort,
            cells: Vec::new(),
            width: sort.keys.len() + sort.kept.len(),
        };
        let mut held = self.budget.hold();
        let mut is_cut = false;

        input(row, &mut |row| {
            let (start, place) = (buffer.cells.len(), buffer.len());
            for (key, _) in &sort.keys {
                self.budget
                    .spend_on(buffer.cells.push_mut(self.evaluate(key, row)?))?;
            }
            // After a cut the needed rows come first, in order, and a row must beat the last of them.
            if is_cut
                && needed
                    .checked_sub(1)
                    .is_none_or(|last| buffer.compare(place, last).is_ge())
            {
                buffer.cells.truncate(start);
                return Ok(());
            }
            buffer
                .cells
                .extend(sort.kept.iter().map(|&slot| row[slot].clone()));
            if place / 2 > needed.saturating_add(SLACK) {
                let mut kept = Vec::with_capacity(buffer.cells.len());
                for place in buffer.first(needed, self.budget)? {
                    kept.extend(buffer.take(place));
                }
                (buffer.cells, is_cut) = (kept, true);
            }
            Ok(held.set(size_of_val(&*buffer.cells))?)
        })?;

        for place in buffer.first(needed, self.budget)? {
            self.budget.spend(1)?;
            for (value, &slot) in buffer.take(place).skip(sort.keys.len()).zip(&sort.kept) {
                row[slot] = value;
            }
            sink(row)?;
        }
        Ok(())
    }
}
