use rand::SeedableRng;
use rand::rngs::SmallRng;

use super::decay::{Contest, Decay, Dice};
use super::sketch::{Shape, TopK};
use crate::modules::bloom::size::Allowance;
use crate::modules::bloom::testing::Field::{Bytes, Double, Unsigned};
use crate::modules::bloom::testing::{Saved, item, skewed};

fn sketch(k: u32, width: u32, depth: u32) -> TopK {
    let shape = Shape {
        k,
        width,
        depth,
        decay: Decay::new(0.9).unwrap(),
    };
    TopK::new(shape, Allowance::UNLIMITED).unwrap()
}

#[test]
fn the_most_frequent_items_lead_and_none_is_overcounted() {
    let mut rng = SmallRng::seed_from_u64(1);
    let mut sketch = sketch(20, 200, 4);
    let mut counts = [0; 5000];
    for _ in 0..40_000 {
        let number = skewed(&mut rng, 5000);
        counts[number as usize] += 1;
        sketch.add(&item(number), 1);
    }
    for (number, count) in (0..).zip(counts) {
        let estimate = sketch.estimate(&item(number));
        assert!(estimate <= count);
        if (1..=15).contains(&number) {
            assert!(sketch.is_leader(&item(number)) && estimate > count * 9 / 10);
        }
    }
    assert!(sketch.ranking().is_sorted_by(|a, b| a.1 >= b.1));
}

#[test]
fn a_count_decays_with_the_rate_to_its_power() {
    let mut dice = Dice(1);
    for (rate, count) in [(0.9_f64, 2), (0.9, 20), (0.99, 100), (0.9995, 3500)] {
        let decay = Decay::new(rate).unwrap();
        let contests = (0..20_000).map(|_| decay.contest(count, 1, &mut dice));
        let losses = contests.filter(|it| it.count == count - 1).count();
        assert!((losses as f64 / 20_000.0 - rate.powi(count as i32)).abs() < 0.01);
    }
}

#[test]
fn a_big_increment_wears_a_bucket_down_as_single_ones_would() {
    let decay = Decay::new(0.9).unwrap();
    let tries_needed: f64 = (1..=60).map(|count| 0.9_f64.powi(-count)).sum();
    let mut dice = Dice(1);
    let contests = (0..200).map(|_| decay.contest(60, 20_000, &mut dice));
    let tries: u32 = contests.map(|contest| 20_000 - contest.count).sum();
    assert!((0.9..1.1).contains(&(f64::from(tries) / 200.0 / tries_needed)));
    let certain = Decay::new(1.0).unwrap();
    for (held, is_taken, count) in [(700, true, 99_301), (100_001, false, 1)] {
        let contest = certain.contest(held, 100_000, &mut Dice(1));
        assert_eq!(contest, Contest { is_taken, count });
    }
}

#[test]
fn an_item_that_keeps_coming_takes_a_bucket_in_the_end() {
    let mut sketch = sketch(1, 1, 1);
    sketch.add(b"early", 30);
    let expelled = (0..1000).find_map(|_| sketch.add(b"late", 1));
    assert_eq!(expelled.as_deref(), Some(&b"early"[..]));
}

#[test]
fn a_loaded_sketch_goes_on_exactly_as_the_original_does() {
    let mut rng = SmallRng::seed_from_u64(2);
    let mut original = sketch(5, 8, 3);
    original.add(b"", 1000);
    original.add(b"zero\0byte", 1000);
    for _ in 0..20 {
        let mut copy: TopK = Saved::of(&original).load().unwrap();
        for _ in 0..100 {
            let item = item(skewed(&mut rng, 200));
            assert_eq!(copy.add(&item, 1), original.add(&item, 1));
        }
        assert_eq!(Saved::of(&copy), Saved::of(&original));
        assert!(copy.is_leader(b"") && copy.is_leader(b"zero\0byte"));
    }
}

#[test]
fn a_damaged_encoding_is_refused() {
    let saved = Saved::of(&sketch(2, 4, 2));
    assert!(saved.clone().load::<TopK>().is_ok());
    let damage = [
        (0, Unsigned(0)),
        (0, Unsigned((1 << 61) + 2)),
        (1, Unsigned(3)),
        (3, Double(1.5)),
        (3, Double(f64::NAN)),
        (5, Bytes(vec![0; 47])),
        (6, Bytes(Vec::new())),
        (7, Bytes(b"endless".into())),
    ];
    for (index, field) in damage {
        assert!(
            saved.clone().with(index, field).load::<TopK>().is_err(),
            "{index}"
        );
    }
}
