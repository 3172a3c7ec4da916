//! All the samples of a series, as a queue of chunks in the order of time.

use std::collections::{VecDeque, vec_deque};
use std::mem;
use std::ops::Range;

use super::chunk::{Capacity, Chunk};
use super::sample::{Sample, Span, Timestamp};
use crate::collections::{IsSparse, relocate_vec};

/// No two samples have the same timestamp, and no two chunks overlap.
#[derive(Clone, Debug, Default)]
pub struct Samples {
    chunks: VecDeque<Chunk>,
}

impl Samples {
    #[inline]
    pub fn last(&self) -> Option<Sample> {
        self.chunks.back().map(|chunk| chunk.last)
    }

    /// The chunks that reach into `span`.
    pub fn chunks(&self, span: Span) -> vec_deque::Iter<'_, Chunk> {
        self.chunks.range(self.overlapping(span))
    }

    fn overlapping(&self, span: Span) -> Range<usize> {
        if span.is_empty() {
            return 0..0;
        }
        let start = self.chunks.partition_point(|it| it.span().to < span.from);
        let end = self.chunks.partition_point(|it| it.span().from <= span.to);
        start..end
    }

    pub fn count(&self, span: Span) -> usize {
        let count = |chunk: &Chunk| match span.covers(chunk.span()) {
            true => chunk.len(),
            false => within(&chunk.to_vec(), span).len(),
        };
        self.chunks(span).map(count).sum()
    }

    /// Appends a sample that is later than all the others.
    #[inline]
    pub fn push(&mut self, sample: Sample, capacity: Capacity) {
        match self.chunks.back_mut() {
            Some(chunk) if !chunk.is_full(capacity) => chunk.push(sample),
            _ => self.push_in_new_chunk(sample),
        }
    }

    pub fn push_in_new_chunk(&mut self, sample: Sample) {
        match self.chunks.back_mut() {
            Some(chunk) => chunk.seal(),
            // Many series never get a second chunk.
            None => self.chunks.reserve_exact(1),
        }
        self.chunks.push_back(Chunk::new(sample));
    }

    /// Stores a sample at any timestamp. If there is one already, `resolve` gets its value, and gives
    /// the value to keep.
    pub fn upsert<E>(
        &mut self,
        sample: Sample,
        capacity: Capacity,
        resolve: impl FnOnce(f64) -> Result<f64, E>,
    ) -> Result<(), E> {
        let index = (self.chunks).partition_point(|it| it.span().to < sample.timestamp);
        let Some(chunk) = self.chunks.get_mut(index) else {
            self.push(sample, capacity);
            return Ok(());
        };
        if chunk.last.timestamp == sample.timestamp {
            chunk.last.value = resolve(chunk.last.value)?;
            return Ok(());
        }
        let mut samples = chunk.to_vec();
        match samples.binary_search_by_key(&sample.timestamp, |it| it.timestamp) {
            Ok(at) => samples[at].value = resolve(samples[at].value)?,
            Err(at) => samples.insert(at, sample),
        }
        self.repack(index, &samples, capacity);
        Ok(())
    }

    /// Removes the samples in `span`, and returns how many there were.
    pub fn remove(&mut self, span: Span, capacity: Capacity) -> usize {
        let mut removed = 0;
        let Range { mut start, mut end } = self.overlapping(span);
        // Only the two outer chunks can keep any samples. The later one goes first, so that
        // repacking it does not move the earlier.
        let mut trim = |samples: &mut Self, index: usize| {
            let chunk = &samples.chunks[index];
            if span.covers(chunk.span()) {
                return None;
            }
            let mut kept = chunk.to_vec();
            kept.retain(|sample| !span.contains(sample.timestamp));
            removed += chunk.len() - kept.len();
            Some(samples.repack(index, &kept, capacity))
        };
        if start < end && trim(self, end - 1).is_some() {
            end -= 1;
        }
        if start < end
            && let Some(pieces) = trim(self, start)
        {
            start += pieces;
            end += pieces - 1;
        }
        let whole = self.chunks.drain(start..end);
        removed + whole.map(|chunk| chunk.len()).sum::<usize>()
    }

    /// Drops the chunks that end before `timestamp`.
    #[inline]
    pub fn drop_chunks_before(&mut self, timestamp: Timestamp) {
        let has_ended = |chunk: &mut Chunk| chunk.last.timestamp < timestamp;
        while self.chunks.pop_front_if(has_ended).is_some() {}
    }

    /// Replaces the chunk at `index` with `samples`, and returns how many chunks those took.
    fn repack(&mut self, index: usize, samples: &[Sample], capacity: Capacity) -> usize {
        let mut pieces = Vec::new();
        pack_evenly(samples, capacity, &mut pieces);
        let count = pieces.len();
        for (offset, mut chunk) in pieces.into_iter().enumerate() {
            chunk.seal();
            match offset {
                0 => self.chunks[index] = chunk,
                _ => self.chunks.insert(index + offset, chunk),
            }
        }
        count
    }

    /// The memory of the chunks, estimated from `sample_count` of them unless that is 0.
    pub fn heap_bytes(&self, sample_count: usize) -> usize {
        let len = self.chunks.len();
        let counted = match sample_count {
            0 => len,
            _ => len.min(sample_count),
        };
        let packed: usize = (self.chunks.iter().take(counted))
            .map(Chunk::heap_bytes)
            .sum();
        self.chunks.capacity() * size_of::<Chunk>() + packed * len / counted.max(1)
    }

    /// Moves a few chunks from `index` on out of sparsely used pages. Returns the index of the next
    /// few, or 0 after the last.
    pub fn relocate(&mut self, index: usize, is_sparse: IsSparse) -> usize {
        const CHUNKS_PER_STEP: usize = 16;
        if index == 0 {
            let mut chunks = Vec::from(mem::take(&mut self.chunks));
            relocate_vec(&mut chunks, is_sparse);
            self.chunks = chunks.into();
        }
        for chunk in self.chunks.iter_mut().skip(index).take(CHUNKS_PER_STEP) {
            chunk.relocate(is_sparse);
        }
        let next = index + CHUNKS_PER_STEP;
        if next < self.chunks.len() { next } else { 0 }
    }
}

/// Packs samples into one chunk or, if they overflow it, into halves. Filling the first chunk instead
/// would have each further insertion there split off a chunk of one sample.
fn pack_evenly(samples: &[Sample], capacity: Capacity, out: &mut Vec<Chunk>) {
    let mut chunk = Chunk::new(samples[0]);
    for &sample in &samples[1..] {
        if chunk.is_full(capacity) {
            let (earlier, later) = samples.split_at(samples.len() / 2);
            pack_evenly(earlier, capacity, out);
            return pack_evenly(later, capacity, out);
        }
        chunk.push(sample);
    }
    out.push(chunk);
}

/// The indexes of those of the sorted `samples` that lie in `span`.
pub fn within(samples: &[Sample], span: Span) -> Range<usize> {
    let start = samples.partition_point(|it| it.timestamp < span.from);
    let end = samples.partition_point(|it| it.timestamp <= span.to);
    start..end.max(start)
}
