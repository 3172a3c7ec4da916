//! The result of a query, and the two ways in which the results of several series are merged.

use std::cmp::Reverse;
use std::collections::BinaryHeap;
use std::iter;

use super::aggregate::{Accumulator, Aggregator, Edge};
use super::sample::{Direction, Sample, Timestamp};

/// How many more values one command may report that it did not read from a series.
///
/// Other replies are bounded by the data. Those of EMPTY are not: two samples can have 2^63 empty
/// buckets between them. Nor are those of TS.NRANGE, which grow as keys times timestamps.
pub struct Budget(usize);

#[derive(Debug, PartialEq, Eq)]
pub struct TooManyValues;

impl Default for Budget {
    fn default() -> Self {
        Self(1_000_000)
    }
}

impl Budget {
    pub fn spend(&mut self, values: usize) -> Result<(), TooManyValues> {
        self.0 = self.0.checked_sub(values).ok_or(TooManyValues)?;
        Ok(())
    }
}

/// Timestamps, each with the same number of values.
#[derive(Debug)]
pub struct Rows {
    width: usize,
    timestamps: Vec<Timestamp>,
    values: Vec<f64>,
}

impl Rows {
    pub fn new(width: usize) -> Self {
        Self {
            width,
            timestamps: Vec::new(),
            values: Vec::new(),
        }
    }

    pub fn len(&self) -> usize {
        self.timestamps.len()
    }

    #[inline]
    pub fn push(&mut self, timestamp: Timestamp, values: impl IntoIterator<Item = f64>) {
        self.timestamps.push(timestamp);
        self.values.extend(values);
        debug_assert_eq!(self.values.len(), self.len() * self.width);
    }

    pub fn iter(&self) -> impl Iterator<Item = (Timestamp, &[f64])> {
        let values = self.values.chunks_exact(self.width);
        self.timestamps.iter().copied().zip(values)
    }

    fn values(&self, row: usize) -> &[f64] {
        &self.values[row * self.width..][..self.width]
    }
}

impl FromIterator<Sample> for Rows {
    fn from_iter<I: IntoIterator<Item = Sample>>(samples: I) -> Self {
        let mut rows = Self::new(1);
        for sample in samples {
            rows.push(sample.timestamp, [sample.value]);
        }
        rows
    }
}

/// Walks several results together, one timestamp at a time.
struct Merge<'a> {
    inputs: &'a [Rows],
    direction: Direction,
    /// The next row of each input: its rank in the direction, the input's index and its own.
    heads: BinaryHeap<Reverse<(Timestamp, usize, usize)>>,
}

impl<'a> Merge<'a> {
    fn new(inputs: &'a [Rows], direction: Direction) -> Self {
        let mut merge = Self {
            inputs,
            direction,
            heads: BinaryHeap::new(),
        };
        for input in 0..inputs.len() {
            merge.enqueue(input, 0);
        }
        merge
    }

    fn enqueue(&mut self, input: usize, row: usize) {
        if let Some(&timestamp) = self.inputs[input].timestamps.get(row) {
            let rank = match self.direction {
                Direction::Forward => timestamp,
                Direction::Reverse => -timestamp,
            };
            self.heads.push(Reverse((rank, input, row)));
        }
    }

    /// Visits each input that has the next timestamp, with its values there. Returns that timestamp.
    fn step(&mut self, mut visit: impl FnMut(usize, &[f64])) -> Option<Timestamp> {
        let Reverse((next, ..)) = *self.heads.peek()?;
        while let Some(&Reverse((rank, input, row))) = self.heads.peek()
            && rank == next
        {
            self.heads.pop();
            visit(input, self.inputs[input].values(row));
            self.enqueue(input, row + 1);
        }
        Some(next.abs())
    }
}

/// GROUPBY: reduces the values that the inputs have at each timestamp to one.
pub fn reduce(inputs: &[Rows], reducer: Aggregator, direction: Direction, count: usize) -> Rows {
    let mut merge = Merge::new(inputs, direction);
    let if_none_counts = if reducer.is_count() { 0.0 } else { f64::NAN };
    let next = || {
        let mut accumulator = Accumulator::new(reducer, Edge::default());
        let timestamp = merge.step(|_, values| accumulator.add(Sample::new(0, values[0])))?;
        let value = accumulator.finish(Edge::default());
        Some(Sample::new(timestamp, value.unwrap_or(if_none_counts)))
    };
    iter::from_fn(next).take(count).collect()
}

/// TS.NRANGE: puts the inputs' columns side by side, with NaN where an input lacks a timestamp.
pub fn join(
    inputs: &[Rows],
    direction: Direction,
    count: usize,
    budget: &mut Budget,
) -> Result<Rows, TooManyValues> {
    let mut offsets = Vec::new();
    let mut width = 0;
    for input in inputs {
        offsets.push(width);
        width += input.width;
    }
    let mut merge = Merge::new(inputs, direction);
    let mut rows = Rows::new(width);
    let mut row = vec![f64::NAN; width];
    while rows.len() < count {
        let mut missing = width;
        let fill = |input: usize, values: &[f64]| {
            row[offsets[input]..][..values.len()].copy_from_slice(values);
            missing -= values.len();
        };
        let Some(timestamp) = merge.step(fill) else {
            break;
        };
        budget.spend(missing)?;
        rows.push(timestamp, row.iter().copied());
        row.fill(f64::NAN);
    }
    Ok(rows)
}
