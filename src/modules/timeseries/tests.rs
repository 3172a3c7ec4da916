//! Both chunk formats must give back every bit of every sample.

use std::collections::VecDeque;

use proptest::prelude::*;

use super::chunk::Chunk;
use super::gorilla;
use super::sample::Sample;
use crate::keyspace::values::{BadEncoding, Decoder, Encoder};

/// Runs of samples that reach every token of both formats.
fn samples() -> impl Strategy<Value = Vec<Sample>> {
    let step = prop_oneof![4 => Just(1000), 1 => 990..1010_i64, 1 => (0..54).prop_map(|bits| 1_i64 << bits)];
    let value = prop_oneof![
        (-90..90_i32).prop_map(f64::from),
        (-5000..5000_i32).prop_map(|units| f64::from(units) / 10.0),
        (any::<i64>(), 0..64, 0..12)
            .prop_map(|(it, shift, places)| (it >> shift) as f64 / 10_f64.powi(places)),
        any::<f32>().prop_map(f64::from),
        any::<u64>().prop_map(f64::from_bits),
        proptest::sample::select(&[0.0, -0.0, f64::NAN, f64::INFINITY, f64::MIN][..]),
    ];
    let repeats = prop_oneof![5 => Just(1), 1 => 1..40_usize];
    proptest::collection::vec((step, value, repeats), 1..12).prop_map(|runs| {
        let mut timestamp = 0;
        let mut samples = Vec::new();
        for (step, value, repeats) in runs {
            for _ in 0..repeats {
                timestamp += step;
                samples.push(Sample::new(timestamp, value));
            }
        }
        samples
    })
}

fn bits(samples: &[Sample]) -> Vec<(i64, u64)> {
    (samples.iter().map(|it| (it.timestamp, it.value.to_bits()))).collect()
}

/// The fields of a Gorilla chunk.
#[derive(Default)]
struct Fields {
    numbers: VecDeque<u64>,
    bytes: Vec<u8>,
}

impl Encoder for Fields {
    fn unsigned(&mut self, number: u64) {
        self.numbers.push_back(number);
    }

    fn double(&mut self, number: f64) {
        Encoder::unsigned(self, number.to_bits());
    }

    fn bytes(&mut self, bytes: &[u8]) {
        self.bytes = bytes.into();
    }
}

impl Decoder for Fields {
    fn unsigned(&mut self) -> Result<u64, BadEncoding> {
        self.numbers.pop_front().ok_or(gorilla::DAMAGED)
    }

    fn double(&mut self) -> Result<f64, BadEncoding> {
        Decoder::unsigned(self).map(f64::from_bits)
    }

    fn bytes(&mut self) -> Result<Vec<u8>, BadEncoding> {
        Ok(self.bytes.clone())
    }
}

proptest! {
    #[test]
    fn a_chunk_gives_back_its_samples(samples in samples()) {
        let mut chunk = Chunk::new(samples[0]);
        samples[1..].iter().for_each(|&sample| chunk.push(sample));
        prop_assert_eq!(bits(&chunk.to_vec()), bits(&samples));
        prop_assert_eq!(chunk.len(), samples.len());
    }

    #[test]
    fn a_gorilla_chunk_gives_back_its_samples(samples in samples()) {
        let mut fields = Fields::default();
        gorilla::save(&samples, &mut fields);
        let mut loaded = Vec::new();
        let take = |sample| {
            loaded.push(sample);
            Ok(())
        };
        gorilla::load(&mut fields, take).unwrap();
        prop_assert_eq!(bits(&loaded), bits(&samples));
    }
}

#[test]
fn a_gorilla_chunk_has_the_bits_that_the_real_module_writes() {
    let samples = [(1000, 2.0), (1005, 3.0), (1010, 3.0), (1011, 2.0)];
    let mut fields = Fields::default();
    gorilla::save(&samples.map(|(at, it)| Sample::new(at, it)), &mut fields);
    let two = 2.0_f64.to_bits();
    assert_eq!(fields.numbers, [48, 4, 33, two, 1000, 1011, 1, two, 12, 51]);
    assert_eq!(fields.bytes[..6], [0x95, 0x19, 0x90, 0x78, 0x01, 0]);
}
