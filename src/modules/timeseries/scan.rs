//! Reading a span of a series in either direction, one chunk at a time.

use std::collections::vec_deque;
use std::ops::RangeInclusive;

use super::aggregate::Accumulator;
use super::chunk::Chunk;
use super::sample::{Direction, Sample, Span, Timestamp};
use super::samples::within;
use super::series::Series;

/// FILTER_BY_TS and FILTER_BY_VALUE.
#[derive(Clone, Debug, Default)]
pub struct Filter {
    /// In order.
    pub timestamps: Option<Vec<Timestamp>>,
    pub values: Option<RangeInclusive<f64>>,
}

impl Filter {
    pub const NONE: &Self = &Self {
        timestamps: None,
        values: None,
    };

    fn passes_all(&self) -> bool {
        self.timestamps.is_none() && self.values.is_none()
    }

    fn passes(&self, sample: &Sample) -> bool {
        let is_listed = |list: &Vec<_>| list.binary_search(&sample.timestamp).is_ok();
        self.timestamps.as_ref().is_none_or(is_listed)
            && (self.values.as_ref()).is_none_or(|values| values.contains(&sample.value))
    }

    /// False if no sample of the chunk can pass.
    fn may_pass(&self, chunk: &Chunk) -> bool {
        let span = chunk.span();
        let has_listed = |list: &Vec<_>| {
            let next = list.get(list.partition_point(|&it| it < span.from));
            next.is_some_and(|&it| it <= span.to)
        };
        let has_in_range = |values: &RangeInclusive<f64>| {
            let summary = chunk.summary();
            summary.min <= *values.end() && summary.max >= *values.start()
        };
        self.timestamps.as_ref().is_none_or(has_listed)
            && self.values.as_ref().is_none_or(has_in_range)
    }
}

/// The samples of a series that a query can see.
#[derive(Clone, Copy)]
pub struct Selection<'a> {
    pub series: &'a Series,
    /// For LATEST, the value so far of the bucket that the series' source is still filling.
    pub pending: Option<Sample>,
    pub filter: &'a Filter,
}

impl<'a> Selection<'a> {
    pub fn all(series: &'a Series) -> Self {
        Self {
            series,
            pending: None,
            filter: Filter::NONE,
        }
    }

    pub fn scan(self, span: Span, direction: Direction) -> Scan<'a> {
        let span = span.intersect(self.series.retained());
        let samples = &self.series.samples;
        // A client may have written to the compaction itself, at or after the pending bucket.
        let is_last =
            |it: &Sample| (samples.last()).is_none_or(|last| last.timestamp < it.timestamp);
        Scan {
            chunks: samples.chunks(span),
            pending: self.pending.filter(is_last),
            filter: self.filter,
            span,
            direction,
            batch: Vec::new(),
            taken: 0,
            may_have_nan: self.pending.is_some(),
        }
    }

    /// The first sample beyond `span` that is not NaN.
    pub fn neighbour(self, span: Span, direction: Direction) -> Option<Sample> {
        let mut beyond = self.scan(span.beyond(direction), direction);
        beyond.find(|sample| !sample.value.is_nan())
    }
}

pub struct Scan<'a> {
    /// The chunks that are not unpacked yet.
    chunks: vec_deque::Iter<'a, Chunk>,
    pending: Option<Sample>,
    filter: &'a Filter,
    span: Span,
    direction: Direction,
    /// What was selected from the chunk that was unpacked last, in the scan's direction.
    batch: Vec<Sample>,
    taken: usize,
    /// Whether any chunk so far has had a NaN. The pending sample may be one too.
    may_have_nan: bool,
}

impl<'a> Scan<'a> {
    /// The timestamp of the next sample. This avoids unpacking a chunk if it can.
    pub fn peek_timestamp(&mut self) -> Option<Timestamp> {
        match self.whole_chunk_ahead() {
            Some(chunk) => Some(chunk.span().near(self.direction)),
            None => Some(self.ahead().first()?.timestamp),
        }
    }

    /// Gives the accumulators the next samples, for as long as those are in `bucket`.
    pub fn feed(&mut self, bucket: Span, accumulators: &mut [Accumulator]) {
        loop {
            if let Some(chunk) = self.whole_chunk_ahead() {
                if !bucket.contains(chunk.span().near(self.direction)) {
                    return;
                }
                if bucket.covers(chunk.span()) && feed_summary(chunk, accumulators) {
                    self.next_chunk();
                    continue;
                }
            }
            self.ahead();
            let ahead = &self.batch[self.taken..];
            let len = ahead.partition_point(|sample| bucket.contains(sample.timestamp));
            for accumulator in &mut *accumulators {
                accumulator.add_all(&ahead[..len], self.may_have_nan);
            }
            let may_go_on = len > 0 && len == ahead.len();
            self.taken += len;
            if !may_go_on {
                return;
            }
        }
    }

    /// The next chunk, if the next samples are all of its samples.
    fn whole_chunk_ahead(&self) -> Option<&'a Chunk> {
        if self.taken < self.batch.len() || !self.filter.passes_all() {
            return None;
        }
        let chunk = match self.direction {
            Direction::Forward => self.chunks.clone().next(),
            Direction::Reverse if self.pending.is_some() => None,
            Direction::Reverse => self.chunks.clone().next_back(),
        };
        chunk.filter(|chunk| self.span.covers(chunk.span()))
    }

    fn next_chunk(&mut self) -> Option<&'a Chunk> {
        match self.direction {
            Direction::Forward => self.chunks.next(),
            Direction::Reverse => self.chunks.next_back(),
        }
    }

    /// Some of the next samples, or none at the end.
    #[inline]
    fn ahead(&mut self) -> &[Sample] {
        while self.taken == self.batch.len() && self.refill() {}
        &self.batch[self.taken..]
    }

    /// Replaces the batch with what is selected from one more chunk. Returns false at the end.
    fn refill(&mut self) -> bool {
        let is_at_latest = self.direction == Direction::Reverse || self.chunks.len() == 0;
        if let Some(pending) = self.pending.take_if(|_| is_at_latest) {
            self.batch = vec![pending];
        } else {
            match self.next_chunk() {
                Some(chunk) if self.filter.may_pass(chunk) => {
                    chunk.unpack_into(&mut self.batch);
                    self.may_have_nan |= chunk.summary().nans > 0;
                }
                Some(_) => self.batch.clear(),
                None => return false,
            }
        }
        self.taken = 0;
        let kept = within(&self.batch, self.span);
        self.batch.truncate(kept.end);
        self.batch.drain(..kept.start);
        if !self.filter.passes_all() {
            self.batch.retain(|sample| self.filter.passes(sample));
        }
        if self.direction == Direction::Reverse {
            self.batch.reverse();
        }
        true
    }
}

impl Iterator for Scan<'_> {
    type Item = Sample;

    #[inline]
    fn next(&mut self) -> Option<Sample> {
        let sample = *self.ahead().first()?;
        self.taken += 1;
        Some(sample)
    }
}

/// Gives the accumulators a chunk's summary in place of its samples, if that suits them all.
fn feed_summary(chunk: &Chunk, accumulators: &mut [Accumulator]) -> bool {
    let summary = chunk.summary();
    let suits_all = (accumulators.iter()).all(|it| it.with_chunk(&summary).is_some());
    if suits_all {
        for accumulator in accumulators {
            *accumulator = accumulator.with_chunk(&summary).unwrap_or(*accumulator);
        }
    }
    suits_all
}
