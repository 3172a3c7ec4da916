//! A range query on one series: its samples as they are, or aggregated into buckets.

use std::iter::Peekable;

use smallvec::SmallVec;

use super::aggregate::{Accumulator, Aggregator, Edge, value_of_empty};
use super::grid::Grid;
use super::rows::{Budget, Rows, TooManyValues};
use super::sample::{Direction, Sample, Span, Timestamp};
use super::scan::{Scan, Selection};

/// Which moment of a bucket stands for it in the result.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum BucketTimestamp {
    Start,
    Middle,
    End,
}

#[derive(Clone, Copy, Debug)]
pub struct Bucketing {
    pub grid: Grid,
    pub timestamp: BucketTimestamp,
    /// Buckets without samples are reported too, from the series' first sample to its last.
    pub reports_empty: bool,
}

impl Bucketing {
    fn timestamp_of(&self, bucket: Span) -> Timestamp {
        bucket.from.saturating_add(match self.timestamp {
            BucketTimestamp::Start => 0,
            BucketTimestamp::Middle => self.grid.duration / 2,
            BucketTimestamp::End => self.grid.duration,
        })
    }
}

#[derive(Clone, Copy, Debug)]
pub struct Query {
    pub span: Span,
    pub direction: Direction,
    /// The most rows to give.
    pub count: usize,
    pub bucketing: Option<Bucketing>,
}

impl Query {
    /// Gives a column for each aggregator or, without bucketing, one column of samples.
    pub fn run(
        &self,
        selection: Selection,
        aggregators: &[Aggregator],
        budget: &mut Budget,
    ) -> Result<Rows, TooManyValues> {
        let mut scan = selection.scan(self.span, self.direction);
        let Some(bucketing) = self.bucketing else {
            return Ok(scan.take(self.count).collect());
        };
        let needs_neighbours = aggregators.contains(&Aggregator::Twa)
            || bucketing.reports_empty && aggregators.contains(&Aggregator::Last);
        let mut neighbours = needs_neighbours.then(|| Neighbours::new(selection, self));
        let mut unreported = (bucketing.reports_empty).then(|| self.span_with_data(selection));
        let mut accumulators = SmallVec::<[Accumulator; 2]>::new();
        let mut rows = Rows::new(aggregators.len());
        while rows.len() < self.count {
            let next = match unreported {
                Some(span) => (!span.is_empty()).then(|| span.near(self.direction)),
                None => scan.peek_timestamp(),
            };
            let Some(next) = next else { break };
            let bucket = bucketing.grid.bucket(next);
            unreported = unreported.map(|span| span.intersect(bucket.beyond(self.direction)));

            let [start, end] = self.edges(bucket, neighbours.as_mut());
            let [entry, exit] = match self.direction {
                Direction::Forward => [start, end],
                Direction::Reverse => [end, start],
            };
            accumulators.clear();
            for aggregator in aggregators {
                accumulators.push(Accumulator::new(aggregator.fed(self.direction), entry));
            }
            scan.feed(bucket, &mut accumulators);

            if accumulators.iter().all(|it| it.count == 0) {
                if !bucketing.reports_empty {
                    continue;
                }
                budget.spend(aggregators.len())?;
            }
            let values = accumulators
                .iter()
                .zip(aggregators)
                .map(|(it, &aggregator)| {
                    (it.finish(exit)).unwrap_or_else(|| value_of_empty(aggregator, start, end))
                });
            rows.push(bucketing.timestamp_of(bucket), values);
        }
        Ok(rows)
    }

    /// The part of the query's span that lies between the first and the last sample of the selection.
    fn span_with_data(&self, selection: Selection) -> Span {
        let outermost = |direction| selection.scan(Span::ALL, direction).peek_timestamp();
        match (outermost(Direction::Forward), outermost(Direction::Reverse)) {
            (Some(first), Some(last)) => self.span.intersect(Span::new(first, last)),
            _ => Span::new(1, 0),
        }
    }

    /// The earlier and the later edge of the part of `bucket` that the query covers.
    fn edges(&self, bucket: Span, neighbours: Option<&mut Neighbours>) -> [Edge; 2] {
        let covered = bucket.intersect(self.span);
        let [earlier, later] = neighbours.map_or([None; 2], |it| it.around(covered));
        let start = Edge {
            timestamp: covered.from,
            neighbour: earlier,
        };
        let end = Edge {
            timestamp: bucket.to.saturating_add(1).min(self.span.to),
            neighbour: later,
        };
        [start, end]
    }
}

/// A second scan beside a query's own, which finds the samples on either side of each bucket. Those
/// may be outside the query's span, and are never NaN.
struct Neighbours<'a> {
    direction: Direction,
    behind: Option<Sample>,
    ahead: Peekable<Scan<'a>>,
}

impl<'a> Neighbours<'a> {
    fn new(selection: Selection<'a>, query: &Query) -> Self {
        let direction = query.direction;
        let ahead = selection.scan(query.span.onwards(direction), direction);
        Self {
            direction,
            behind: selection.neighbour(query.span, direction.opposite()),
            ahead: ahead.peekable(),
        }
    }

    /// The earlier and the later neighbour of a span. Spans must come in the query's direction.
    fn around(&mut self, span: Span) -> [Option<Sample>; 2] {
        self.advance_to(span.onwards(self.direction));
        let behind = self.behind;
        self.advance_to(span.beyond(self.direction));
        let ahead = self.ahead.peek().copied();
        match self.direction {
            Direction::Forward => [behind, ahead],
            Direction::Reverse => [ahead, behind],
        }
    }

    fn advance_to(&mut self, span: Span) {
        let is_passed = |it: &Sample| it.value.is_nan() || !span.contains(it.timestamp);
        while let Some(sample) = self.ahead.next_if(is_passed) {
            if !sample.value.is_nan() {
                self.behind = Some(sample);
            }
        }
    }
}
