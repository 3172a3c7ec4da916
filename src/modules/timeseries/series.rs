//! A time series: its samples, and the options that decide which samples it takes and keeps.

use std::sync::Arc;

use super::chunk::Capacity;
use super::labels::Labels;
use super::rule::Rule;
use super::sample::{Sample, Span, Timestamp};
use super::samples::Samples;
use crate::config::syntax::choices;

/// The key of a series. The label index shares it.
pub type Name = Arc<[u8]>;

choices! {
    /// What becomes of a sample whose timestamp is taken.
    pub enum DuplicatePolicy {
        Block = "block",
        Last = "last",
        First = "first",
        Min = "min",
        Max = "max",
        Sum = "sum",
    }
}

impl DuplicatePolicy {
    fn resolve(self, old: f64, new: f64) -> Result<f64, Refused> {
        match self {
            Self::Block => Err(Refused::Duplicate),
            Self::Last => Ok(new),
            Self::First => Ok(old),
            _ if old.is_nan() != new.is_nan() => Err(Refused::NanWithNumber),
            Self::Min => Ok(if old < new { old } else { new }),
            Self::Max => Ok(if old > new { old } else { new }),
            Self::Sum => Ok(old + new),
        }
    }
}

choices! {
    /// Which of the real module's two kinds of chunk a series is saved in. In memory, both are packed.
    pub enum Encoding {
        Compressed = "compressed",
        Uncompressed = "uncompressed",
    }
}

/// How close a sample must be to the last one to be ignored, under the duplicate policy LAST.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Ignore {
    pub max_time_diff: Timestamp,
    pub max_value_diff: f64,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Options {
    /// How much older than the last sample another may be. With 0, samples are kept for ever.
    pub retention: Timestamp,
    pub chunk_size: usize,
    pub encoding: Encoding,
    /// `None` follows the setting `ts-duplicate-policy`.
    pub duplicate_policy: Option<DuplicatePolicy>,
    pub ignore: Ignore,
}

impl Options {
    pub fn is_chunk_size(bytes: i64) -> bool {
        (48..=1 << 20).contains(&bytes) && bytes % 8 == 0
    }

    #[inline]
    pub fn capacity(&self) -> Capacity {
        let samples = match self.encoding {
            Encoding::Compressed => Capacity::MAX_SAMPLES,
            Encoding::Uncompressed => self.chunk_size / size_of::<Sample>(),
        };
        Capacity {
            bytes: self.chunk_size,
            samples: samples.min(Capacity::MAX_SAMPLES),
        }
    }
}

/// Why a series does not take a sample.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Refused {
    OlderThanRetention,
    Duplicate,
    /// The duplicate policy would have to compare or add NaN and a number.
    NanWithNumber,
}

/// What a series did with a sample.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Added {
    /// It is later than all the others.
    Appended,
    /// It went in between others, or replaced one.
    Upserted,
    /// It is too like the last sample, which has this timestamp.
    Ignored(Timestamp),
}

#[derive(Clone, Debug)]
pub struct Series {
    pub name: Name,
    pub options: Options,
    pub labels: Labels,
    /// The first chunk may begin with samples that have outlived the retention. Nothing may ever show
    /// them, since a replica or a reloaded copy may have cut its chunks elsewhere. So read only the
    /// [`retained`](Self::retained) span.
    pub samples: Samples,
    /// The series that this one is a compaction of. See [`compaction`](super::compaction) for when
    /// this and the rules count.
    pub source: Option<Name>,
    pub rules: Vec<Rule>,
}

impl Series {
    pub fn new(name: &[u8], options: Options, labels: Labels) -> Self {
        Self {
            name: name.into(),
            options,
            labels,
            samples: Samples::default(),
            source: None,
            rules: Vec::new(),
        }
    }

    /// The time in which samples are within the retention.
    #[inline]
    pub fn retained(&self) -> Span {
        match (self.options.retention, self.samples.last()) {
            (0, _) | (_, None) => Span::ALL,
            (retention, Some(last)) => Span::since((last.timestamp - retention).max(0)),
        }
    }

    /// Whether the duplicate policy can have a say about a sample at `timestamp`.
    #[inline]
    pub fn may_be_duplicate(&self, timestamp: Timestamp) -> bool {
        let is_near =
            |last: Sample| timestamp - last.timestamp <= self.options.ignore.max_time_diff;
        self.samples.last().is_some_and(is_near)
    }

    /// Adds a client's sample.
    #[inline]
    pub fn add(&mut self, sample: Sample, policy: DuplicatePolicy) -> Result<Added, Refused> {
        if policy == DuplicatePolicy::Last
            && self.source.is_none()
            && let Some(last) = self.samples.last()
            && (0..=self.options.ignore.max_time_diff)
                .contains(&(sample.timestamp - last.timestamp))
            && (sample.value - last.value).abs() <= self.options.ignore.max_value_diff
        {
            return Ok(Added::Ignored(last.timestamp));
        }
        self.store(sample, policy)
    }

    /// Adds a sample, however like the last one it is.
    #[inline]
    pub fn store(&mut self, sample: Sample, policy: DuplicatePolicy) -> Result<Added, Refused> {
        let capacity = self.options.capacity();
        if (self.samples.last()).is_none_or(|last| last.timestamp < sample.timestamp) {
            self.samples.push(sample, capacity);
            if self.options.retention > 0 {
                self.samples.drop_chunks_before(self.retained().from);
            }
            return Ok(Added::Appended);
        }
        if !self.retained().contains(sample.timestamp) {
            return Err(Refused::OlderThanRetention);
        }
        let resolve = |old| policy.resolve(old, sample.value);
        self.samples.upsert(sample, capacity, resolve)?;
        Ok(Added::Upserted)
    }

    /// Removes the samples in `span`, and returns how many there were.
    pub fn remove(&mut self, span: Span) -> usize {
        self.drop_expired();
        self.samples.remove(span, self.options.capacity())
    }

    pub fn set_options(&mut self, options: Options) {
        self.drop_expired();
        self.options = options;
        self.drop_expired();
    }

    /// This must come before any change that can widen the retained span.
    fn drop_expired(&mut self) {
        let expired = Span::new(0, self.retained().from - 1);
        self.samples.remove(expired, self.options.capacity());
    }
}
