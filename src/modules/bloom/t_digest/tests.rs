use rand::rngs::SmallRng;
use rand::seq::IndexedRandom;
use rand::{RngExt, SeedableRng};

use super::centroid::Centroid;
use super::digest::{Overflow, TDigest};
use crate::modules::bloom::testing::Field::{Double, Unsigned};
use crate::modules::bloom::testing::Saved;

fn digest_of(compression: u32, values: &[f64]) -> TDigest {
    let mut digest = TDigest::new(compression);
    let centroids: Vec<_> = values.iter().copied().map(Centroid::single).collect();
    digest.extend(&centroids).unwrap();
    digest
}

#[test]
fn merged_digests_estimate_quantiles_best_in_the_tails() {
    let mut rng = SmallRng::seed_from_u64(1);
    let mut values: Vec<_> = (0..40_000).map(|_| -rng.random::<f64>().ln()).collect();
    let mut whole = TDigest::new(100);
    for part in values.chunks(10_000) {
        whole.absorb(&digest_of(100, part)).unwrap();
    }
    values.sort_by(f64::total_cmp);
    let distribution = whole.distribution();
    for (fraction, tolerance) in [(0.001, 0.0005), (0.5, 0.04), (0.99, 0.003), (0.999, 0.0005)] {
        let estimate = distribution.quantile(fraction);
        let below = values.partition_point(|&value| value < estimate) as f64 / 40_000.0;
        assert!((below - fraction).abs() < tolerance, "{fraction}: {below}");
        assert!((distribution.cdf(estimate) - fraction).abs() < 1e-6);
    }
    assert_eq!(distribution.quantile(0.0), values[0]);
    assert_eq!(distribution.quantile(1.0), values[39_999]);
    assert!(whole.centroids().list.len() < 200);
}

#[test]
fn estimates_are_ordered_and_survive_a_save_whatever_the_values() {
    const AWKWARD: [f64; 8] = [f64::MIN, -1e300, -0.0, 0.0, 5e-324, 1.0, 1e308, f64::MAX];
    for seed in 0..200 {
        let mut rng = SmallRng::seed_from_u64(seed);
        let count = rng.random_range(1..200);
        let values: Vec<_> = (0..count)
            .map(|_| *AWKWARD.choose(&mut rng).unwrap())
            .collect();
        let digest = digest_of(rng.random_range(1..30), &values);
        let loaded: TDigest = Saved::of(&digest).load().unwrap();
        assert_eq!(loaded.compressed().list, digest.compressed().list);
        let distribution = digest.distribution();
        for step in 0..=20 {
            let value = distribution.quantile(f64::from(step) / 20.0);
            assert!((digest.min..=digest.max).contains(&value), "seed {seed}");
        }
        let fractions = AWKWARD.map(|value| distribution.cdf(value));
        assert!(
            fractions.is_sorted() && fractions[0] >= 0.0 && fractions[7] <= 1.0,
            "seed {seed}"
        );
    }
}

/// Equal values are the quicksort's worst case, in which this would take minutes.
#[test]
fn a_big_buffer_of_equal_values_is_compressed_quickly() {
    let digest = digest_of(100_000, &vec![7.0; 300_000]);
    assert_eq!(digest.distribution().quantile(0.5), 7.0);
}

#[test]
fn a_save_leaves_the_buffer_as_it_is() {
    let digest = digest_of(100, &[3.0, 1.0]);
    assert_eq!(Saved::of(&digest).0[4], Unsigned(2));
    assert_eq!(digest.centroids().merged, 0);
}

#[test]
fn the_count_of_observations_stops_short_of_overflow() {
    let mut digest = digest_of(10, &[1.0, 2.0, 3.0]);
    let outcome = (0..64).try_for_each(|_| digest.absorb(&digest.clone()));
    assert_eq!(outcome, Err(Overflow));
    assert_eq!(digest.observations(), 3 << 61);
    assert!(Saved::of(&digest).load::<TDigest>().is_ok());
}

#[test]
fn a_lone_observation_that_was_saved_in_the_buffer_is_recovered() {
    let mut saved = Saved::of(&digest_of(100, &[4.5]));
    saved.0.truncate(9);
    // The counts, and then the weights, of the compressed and the buffered centroids.
    saved.0.swap(4, 5);
    saved.0.swap(7, 8);
    let loaded: TDigest = saved.load().unwrap();
    assert_eq!(loaded.distribution().quantile(0.5), 4.5);
}

#[test]
fn a_damaged_encoding_is_refused() {
    let saved = Saved::of(&digest_of(100, &[1.0, 2.0]));
    assert!(saved.clone().load::<TDigest>().is_ok());
    let damage = [
        (0, Double(f64::NAN)),
        (0, Double(100.5)),
        (1, Double(1.5)),
        (2, Double(f64::INFINITY)),
        (3, Unsigned(1)),
        (4, Unsigned(u64::MAX)),
        (5, Unsigned(3)),
        (7, Double(9.0)),
        (7, Double(f64::NAN)),
        (9, Double(3.0)),
        (10, Double(f64::NAN)),
        (11, Double(-1.0)),
        (12, Double(1.5)),
    ];
    for (index, field) in damage {
        assert!(
            saved.clone().with(index, field).load::<TDigest>().is_err(),
            "{index}"
        );
    }
}
