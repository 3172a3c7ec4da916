//! A run of packed samples, with a summary that often spares a query from unpacking them.

use super::packing::{MAX_SAMPLE_BYTES, Packer, unpack};
use super::sample::{Sample, Span, Timestamp};
use crate::collections::{IsSparse, relocate_vec};

/// When a chunk is full.
#[derive(Clone, Copy, Debug)]
pub struct Capacity {
    pub bytes: usize,
    pub samples: usize,
}

impl Capacity {
    /// An edit in the middle of a chunk repacks all of it, and a read unpacks all of it. This bounds
    /// the cost of both, whatever CHUNK_SIZE says.
    pub const MAX_SAMPLES: usize = 1024;
}

/// What is known of some values without reading them.
#[derive(Clone, Copy, Debug)]
pub struct Summary {
    /// How many values are not NaN.
    pub numbers: u32,
    pub nans: u32,
    pub min: f64,
    pub max: f64,
    /// The sum of the numbers, if all are small integers, and otherwise NaN. Any other sum depends on
    /// the order of its additions, so using it would change the last digits of a result.
    whole_sum: f64,
}

impl Summary {
    const EMPTY: Self = Self {
        numbers: 0,
        nans: 0,
        min: f64::INFINITY,
        max: f64::NEG_INFINITY,
        whole_sum: 0.0,
    };

    #[inline]
    fn add(&mut self, value: f64) {
        if value.is_nan() {
            self.nans += 1;
            return;
        }
        self.numbers += 1;
        if value < self.min {
            self.min = value;
        }
        if value > self.max {
            self.max = value;
        }
        let is_whole = f64::from(value as i32) == value;
        self.whole_sum += if is_whole { value } else { f64::NAN };
    }

    /// What adding the numbers to `sum` one by one gives, if that is known exactly.
    pub fn added_to(&self, sum: f64) -> Option<f64> {
        let stays_exact = sum.fract() == 0.0 && sum.abs() < (1_u64 << 52) as f64;
        (stays_exact && !self.whole_sum.is_nan()).then_some(sum + self.whole_sum)
    }
}

/// One or more samples, in order.
///
/// The last is kept apart and unpacked. Counters and duplicate policies change it over and over,
/// which then costs no repacking.
#[derive(Clone, Debug)]
pub struct Chunk {
    start: Timestamp,
    packed: Vec<u8>,
    packer: Packer,
    packed_summary: Summary,
    pub last: Sample,
}

impl Chunk {
    pub fn new(first: Sample) -> Self {
        Self {
            start: first.timestamp,
            packed: Vec::new(),
            packer: Packer::new(first.timestamp),
            packed_summary: Summary::EMPTY,
            last: first,
        }
    }

    pub fn span(&self) -> Span {
        Span::new(self.start, self.last.timestamp)
    }

    pub fn len(&self) -> usize {
        (self.packed_summary.numbers + self.packed_summary.nans) as usize + 1
    }

    pub fn is_full(&self, capacity: Capacity) -> bool {
        self.len() >= capacity.samples || self.packed.len() >= capacity.bytes
    }

    pub fn summary(&self) -> Summary {
        let mut summary = self.packed_summary;
        summary.add(self.last.value);
        summary
    }

    /// Appends a sample that is later than all the others.
    #[inline]
    pub fn push(&mut self, sample: Sample) {
        debug_assert!(sample.timestamp > self.last.timestamp);
        // Doubling would leave a quarter of each series' newest chunk unused, on average.
        if self.packed.capacity() - self.packed.len() < MAX_SAMPLE_BYTES {
            let growth = (self.packed.len() / 4).max(64);
            self.packed.reserve_exact(growth);
        }
        self.packer.pack(self.last, &mut self.packed);
        self.packed_summary.add(self.last.value);
        self.last = sample;
    }

    /// Gives back the spare room of a chunk that is not expected to grow.
    pub fn seal(&mut self) {
        self.packed.shrink_to_fit();
    }

    /// Replaces the contents of `out` with the samples.
    pub fn unpack_into(&self, out: &mut Vec<Sample>) {
        out.resize(self.len(), self.last);
        unpack(self.start, &self.packed, out);
        out[self.len() - 1] = self.last;
    }

    pub fn to_vec(&self) -> Vec<Sample> {
        let mut samples = Vec::new();
        self.unpack_into(&mut samples);
        samples
    }

    pub fn heap_bytes(&self) -> usize {
        self.packed.capacity()
    }

    pub fn relocate(&mut self, is_sparse: IsSparse) {
        relocate_vec(&mut self.packed, is_sparse);
    }
}
