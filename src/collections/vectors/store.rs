//! Vectors of one format, and the distances from a query to many of them at once.
//!
//! The format and the CPU's instructions are looked at once for a batch, and the rows of a batch are
//! fetched from memory together.

use wide::{f32x8, f64x4};

#[cfg(target_arch = "x86_64")]
use super::avx2;
use super::float16::{widen_bfloat, widen_half};
use super::kernels::{
    Lanes, components, hamming, product, signed, singles, squared_difference, sum_bytes, sum_floats,
};
use super::{Element, Format, Metric, Neighbour, Paged, Quantized, Slot};
use crate::collections::prefetch::prefetch_slice;
use crate::collections::simd::vectorized;

/// How many rows are fetched together. It is a multiple of four.
const GROUP: usize = 32;
/// The CPU fetches the rest of a longer row by itself, once it sees it being read in order.
const PREFETCHED_BYTES: usize = 256;

#[derive(Clone)]
pub struct Store {
    pub format: Format,
    pub rows: Paged<u8>,
}

impl Store {
    pub fn new(format: Format) -> Self {
        let rows = Paged::new(format.row_bytes());
        Self { format, rows }
    }

    pub fn push(&mut self, row: &[u8]) {
        self.rows.push(0).copy_from_slice(row);
    }

    /// Replaces the contents of `distances` with the distance from `query` to each of `slots`. One
    /// that is not a number counts as infinite.
    pub fn measure(&self, query: &[u8], slots: &[Slot], distances: &mut Vec<f64>) {
        distances.resize(slots.len(), 0.0);
        let batch = Batch {
            store: self,
            query,
            slots,
            distances,
        };
        #[cfg(target_arch = "x86_64")]
        if avx2::is_available() {
            // SAFETY: the CPU has AVX2 and F16C.
            return unsafe { batch.measure_with_avx2() };
        }
        batch.measure();
    }

    /// Each of `slots` with its distance from `query`.
    pub fn neighbours(&self, query: &[u8], slots: &[Slot]) -> Vec<Neighbour> {
        let mut distances = Vec::new();
        self.measure(query, slots, &mut distances);
        let pairs = slots.iter().zip(distances);
        pairs
            .map(|(&slot, distance)| Neighbour { slot, distance })
            .collect()
    }
}

struct Batch<'a> {
    store: &'a Store,
    query: &'a [u8],
    slots: &'a [Slot],
    distances: &'a mut [f64],
}

impl Batch<'_> {
    #[cfg(target_arch = "x86_64")]
    #[target_feature(enable = "avx2,f16c")]
    fn measure_with_avx2(self) {
        match self.store.format.element {
            Element::Quantized => self.quantized(|query, rows| avx2::dots_of_codes(query, rows)),
            Element::Float32 => self.floats(|block| avx2::singles(block)),
            Element::Float16 => self.floats(|block| avx2::halves(block)),
            Element::BFloat16 => self.floats(|block| avx2::bfloats(block)),
            _ => self.measure(),
        }
    }

    #[inline(never)]
    fn measure(self) {
        let (query, dimensions) = (self.query, self.store.format.dimensions as f32);
        let half = |bytes| widen_half(u16::from_le_bytes(bytes));
        let bfloat = |bytes| widen_bfloat(u16::from_le_bytes(bytes));
        vectorized(
            #[inline(always)]
            || match self.store.format.element {
                Element::Float32 => self.floats(singles),
                Element::Float64 => self
                    .floats(|it: &[u8; 32]| f64x4::from_array(components(it, f64::from_le_bytes))),
                Element::BFloat16 => {
                    self.floats(|it: &[u8; 16]| f32x8::from_array(components(it, bfloat)))
                }
                Element::Float16 => {
                    self.floats(|it: &[u8; 16]| f32x8::from_array(components(it, half)))
                }
                Element::Int8 => self.integers(signed),
                Element::Uint8 => self.integers(i32::from),
                Element::Quantized => self.quantized(
                    #[inline(always)]
                    |query, rows| {
                        let mut dots = [0; 4];
                        for (dot, row) in dots.iter_mut().zip(rows) {
                            *dot = sum_bytes(query, row, signed, product);
                        }
                        dots
                    },
                ),
                Element::Sign => self.each(
                    #[inline(always)]
                    |row| hamming(query, row) as f32 * 2.0 / dimensions,
                ),
            },
        );
    }

    #[inline(always)]
    fn floats<const N: usize, V: Lanes>(self, load: impl Fn(&[u8; N]) -> V + Copy) {
        let (query, metric) = (self.query, self.store.format.metric);
        self.each(
            #[inline(always)]
            |row| match metric {
                Metric::L2 => sum_floats(query, row, load, squared_difference),
                _ => V::Float::from(1) - sum_floats(query, row, load, product),
            },
        );
    }

    #[inline(always)]
    fn integers(self, read: impl Fn(u8) -> i32 + Copy) {
        let (query, metric) = (self.query, self.store.format.metric);
        let query_length = (sum_bytes(query, query, read, product) as f32).sqrt();
        self.each(
            #[inline(always)]
            |row| match metric {
                Metric::L2 => sum_bytes(query, row, read, squared_difference) as f32,
                Metric::InnerProduct => (1 - sum_bytes(query, row, read, product)) as f32,
                Metric::Cosine => {
                    let length = (sum_bytes(row, row, read, product) as f32).sqrt();
                    // Only a vector of zeros is shorter than 1, and it makes the dot product 0.
                    let lengths = (query_length * length).max(1.0);
                    1.0 - sum_bytes(query, row, read, product) as f32 / lengths
                }
            },
        );
    }

    #[inline(always)]
    fn quantized(self, dots: impl Fn(&[u8], [&[u8]; 4]) -> [i32; 4]) {
        let (query, metric) = (Quantized::of(self.query), self.store.format.metric);
        self.each_group(
            #[inline(always)]
            |rows, distances| {
                for (&rows, distances) in rows.as_chunks().0.iter().zip(distances.chunks_mut(4)) {
                    let dots = dots(query.codes, rows);
                    for ((distance, row), dot) in distances.iter_mut().zip(rows).zip(dots) {
                        *distance = query.distance(Quantized::of(row), metric, dot).into();
                    }
                }
            },
        );
    }

    #[inline(always)]
    fn each<T: Into<f64>>(self, distance_to: impl Fn(&[u8]) -> T) {
        self.each_group(
            #[inline(always)]
            |rows, distances| {
                for (distance, row) in distances.iter_mut().zip(rows) {
                    *distance = distance_to(row).into();
                }
            },
        );
    }

    /// Has `measure` fill in the distances of each group of rows. A short group is padded with rows of
    /// the right length.
    #[inline(always)]
    fn each_group(self, measure: impl Fn(&[&[u8]; GROUP], &mut [f64])) {
        let prefetched = self.query.len().min(PREFETCHED_BYTES);
        let mut rows = [self.query; GROUP];
        for (slots, distances) in self
            .slots
            .chunks(GROUP)
            .zip(self.distances.chunks_mut(GROUP))
        {
            for (row, &slot) in rows.iter_mut().zip(slots) {
                *row = self.store.rows.row(slot);
                prefetch_slice(&row[..prefetched]);
            }
            measure(&rows, distances);
        }
        for distance in self.distances {
            *distance = distance.min(f64::INFINITY);
        }
    }
}

#[test]
fn every_cpu_gives_the_same_bits() {
    use Element::*;
    for element in [Float32, Float16, BFloat16, Quantized] {
        for metric in [Metric::L2, Metric::InnerProduct] {
            let format = Format {
                element,
                dimensions: 77,
                metric,
            };
            let mut store = Store::new(format);
            for row in 1..=6 {
                let vector: Vec<_> = (0..77).map(|it| f64::from(it * row).sin()).collect();
                store.push(&format.encode(&vector));
            }
            let (query, slots) = (store.rows.row(0), &[1, 2, 3, 4, 5]);
            let (mut native, mut portable) = (Vec::new(), [0.0; 5]);
            store.measure(query, slots, &mut native);
            Batch {
                store: &store,
                query,
                slots,
                distances: &mut portable,
            }
            .measure();
            assert_eq!(native, portable);
        }
    }
}
