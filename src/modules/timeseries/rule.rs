//! A compaction rule: how the changes of a series become changes of its downsampled copy.
//!
//! The bucket that holds the source's last sample is *open*. It is aggregated as its samples arrive,
//! and is written to the destination once a sample arrives in a later bucket. A change to a bucket
//! that is already closed has that bucket aggregated anew from the source.

use super::aggregate::{Accumulator, Aggregator, Edge};
use super::grid::Grid;
use super::sample::{Direction, Sample, Span, Timestamp};
use super::scan::Selection;
use super::series::{Name, Series};

#[derive(Clone, Debug)]
pub struct Rule {
    pub destination: Name,
    pub grid: Grid,
    /// `None` until a sample is appended under the rule.
    pub open_bucket: Option<Span>,
    pub accumulator: Accumulator,
}

/// A change that a rule wants made to its destination.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Write {
    /// The open bucket has closed.
    Close(Sample),
    /// A closed bucket has a new value.
    Correct(Sample),
    Remove(Span),
}

impl Rule {
    pub fn new(destination: Name, aggregator: Aggregator, grid: Grid) -> Self {
        Self {
            destination,
            grid,
            open_bucket: None,
            accumulator: Accumulator::new(aggregator, Edge::default()),
        }
    }

    pub fn aggregator(&self) -> Aggregator {
        self.accumulator.aggregator
    }

    /// The value of the open bucket so far.
    pub fn pending(&self) -> Option<Sample> {
        let value = self.accumulator.finish(Edge::default())?;
        Some(Sample::new(self.open_bucket?.from, value))
    }

    /// The source has a new last sample.
    #[inline]
    pub fn appended(&mut self, sample: Sample) -> Option<Write> {
        let closed = match self.open_bucket {
            Some(open) if sample.timestamp <= open.to => None,
            Some(open) => self.close(open, sample),
            None => {
                self.open_bucket = Some(self.grid.bucket(sample.timestamp));
                None
            }
        };
        self.accumulator.add(sample);
        closed
    }

    /// Closes the `open` bucket, and opens that of the `next` sample.
    fn close(&mut self, open: Span, next: Sample) -> Option<Write> {
        let finished = self.accumulator;
        let value = finished.finish(Edge {
            timestamp: open.to + 1,
            neighbour: Some(next).filter(|next| !next.value.is_nan()),
        });
        let bucket = self.grid.bucket(next.timestamp);
        let entry = Edge {
            timestamp: bucket.from,
            neighbour: match finished.count {
                0 => finished.entry.neighbour,
                _ => Some(finished.picked),
            },
        };
        self.open_bucket = Some(bucket);
        self.accumulator = Accumulator::new(self.aggregator(), entry);
        Some(Write::Close(Sample::new(open.from, value?)))
    }

    /// The source's sample at `timestamp` is new or changed, and was not appended.
    pub fn upserted(&mut self, source: &Series, timestamp: Timestamp) -> Option<Write> {
        let bucket = self.grid.bucket(timestamp);
        if bucket.contains(source.samples.last()?.timestamp) {
            self.accumulator = self.accumulate(source, bucket);
            return None;
        }
        Some(self.recompute(source, bucket))
    }

    /// The source's samples in `span` are gone. Its last sample was at `was_last`.
    pub fn removed(&mut self, source: &Series, span: Span, was_last: Timestamp) -> Vec<Write> {
        let first = self.grid.bucket(span.from);
        let last = self.grid.bucket(span.to);
        let was_open = self.grid.bucket(was_last);
        let open = (source.samples.last()).map(|last| self.grid.bucket(last.timestamp));

        let mut writes = vec![Write::Remove(Span::new(first.from, last.from))];
        for bucket in [first, last] {
            if open.is_some_and(|open| bucket.from < open.from) {
                writes.push(self.recompute(source, bucket));
            }
        }
        if span.from <= was_open.to && span.to >= was_open.from {
            self.open_bucket = self.open_bucket.and(open);
            self.accumulator = match open {
                Some(bucket) => self.accumulate(source, bucket),
                None => Accumulator::new(self.aggregator(), Edge::default()),
            };
            // The bucket of what is now the last sample is open again.
            writes.extend(open.map(|open| Write::Remove(Span::new(open.from, open.from))));
        }
        writes
    }

    fn recompute(&self, source: &Series, bucket: Span) -> Write {
        let exit = Edge {
            timestamp: bucket.to + 1,
            neighbour: self.neighbour(source, bucket, Direction::Forward),
        };
        match self.accumulate(source, bucket).finish(exit) {
            Some(value) => Write::Correct(Sample::new(bucket.from, value)),
            None => Write::Remove(Span::new(bucket.from, bucket.from)),
        }
    }

    fn accumulate(&self, source: &Series, bucket: Span) -> Accumulator {
        let entry = Edge {
            timestamp: bucket.from,
            neighbour: self.neighbour(source, bucket, Direction::Reverse),
        };
        let mut accumulators = [Accumulator::new(self.aggregator(), entry)];
        let mut scan = Selection::all(source).scan(bucket, Direction::Forward);
        scan.feed(bucket, &mut accumulators);
        accumulators[0]
    }

    fn neighbour(&self, source: &Series, bucket: Span, direction: Direction) -> Option<Sample> {
        let is_needed = self.aggregator() == Aggregator::Twa;
        is_needed.then(|| Selection::all(source).neighbour(bucket, direction))?
    }
}
