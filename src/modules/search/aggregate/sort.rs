//! SORTBY. The best rows are kept in a heap, which is built and emptied a row at a time, so that
//! a timeout can stop even a big sort.

use std::cmp::Ordering;
use std::collections::BinaryHeap;
use std::mem;
use std::sync::Arc;

use super::pipeline::{Stop, Upstream};
use super::row::{Row, RowSource, Slot};
use crate::modules::search::expression::Value;

/// Slots, and whether each is descending.
type Keys = [(Slot, bool)];

pub struct Sorter {
    keys: Arc<Keys>,
    max_rows: usize,
    arrivals: u64,
    /// The worst row is on top.
    best: BinaryHeap<Entry>,
    is_drained: bool,
    /// The best row is last.
    sorted: Vec<Row>,
}

struct Entry {
    row: Row,
    arrival: u64,
    keys: Arc<Keys>,
}

/// The order of two values of one key. A missing one comes last in either direction.
#[inline]
pub fn compare(left: Option<&Value>, right: Option<&Value>, is_descending: bool) -> Ordering {
    match (left, right) {
        (Some(left), Some(right)) if is_descending => right.sort_order(left),
        (Some(left), Some(right)) => left.sort_order(right),
        _ => left.is_none().cmp(&right.is_none()),
    }
}

impl Entry {
    /// Rows that tie stay in their order of arrival, or its reverse if the last key is descending.
    fn compare_to(&self, row: &Row, arrival: u64) -> Ordering {
        let by_key =
            |&(slot, is_descending)| compare(self.row.get(slot), row.get(slot), is_descending);
        let order = self.keys.iter().map(by_key).find(|order| order.is_ne());
        order.unwrap_or_else(|| match self.keys.last() {
            Some((_, true)) => arrival.cmp(&self.arrival),
            _ => self.arrival.cmp(&arrival),
        })
    }
}

impl Sorter {
    pub fn new(keys: Vec<(Slot, bool)>, max_rows: usize) -> Self {
        Self {
            keys: keys.into(),
            max_rows,
            arrivals: 0,
            best: BinaryHeap::new(),
            is_drained: false,
            sorted: Vec::new(),
        }
    }

    pub fn pull(
        &mut self,
        before: &mut Upstream<impl RowSource>,
        row: &mut Row,
    ) -> Result<bool, Stop> {
        while !self.is_drained && before.pull(row)? {
            self.offer(row, before)?;
        }
        self.is_drained = true;
        while let Some(worst) = self.best.pop() {
            self.sorted.push(worst.row);
            before.check_time()?;
        }
        loop {
            before.check_time()?;
            let Some(next) = self.sorted.pop() else {
                return Ok(false);
            };
            if before.source.is_readable(&next) {
                *row = next;
                return Ok(true);
            }
        }
    }

    fn offer(&mut self, row: &mut Row, before: &mut Upstream<impl RowSource>) -> Result<(), Stop> {
        self.arrivals += 1;
        let arrival = self.arrivals;
        if self.best.len() < self.max_rows {
            before.tally.charge(size_of::<Entry>() + row.heap_bytes())?;
            let keys = Arc::clone(&self.keys);
            self.best.push(Entry {
                row: row.clone(),
                arrival,
                keys,
            });
        } else if let Some(mut worst) = self.best.peek_mut()
            && worst.compare_to(row, arrival).is_gt()
        {
            before.tally.bytes -= worst.row.heap_bytes();
            before.tally.charge(row.heap_bytes())?;
            mem::swap(&mut worst.row, row);
            worst.arrival = arrival;
        }
        Ok(())
    }
}

impl Ord for Entry {
    fn cmp(&self, other: &Self) -> Ordering {
        self.compare_to(&other.row, other.arrival)
    }
}

impl PartialOrd for Entry {
    fn partial_cmp(&self, other: &Self) -> Option<Ordering> {
        Some(self.cmp(other))
    }
}

impl PartialEq for Entry {
    fn eq(&self, other: &Self) -> bool {
        self.arrival == other.arrival
    }
}

impl Eq for Entry {}
