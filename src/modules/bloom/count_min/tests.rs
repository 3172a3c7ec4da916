use rand::SeedableRng;
use rand::rngs::SmallRng;

use super::sketch::{CountMin, Counters, Overflow, SATURATED, depth_for, width_for};
use crate::modules::bloom::size::Allowance;
use crate::modules::bloom::testing::Field::{Bytes, Unsigned};
use crate::modules::bloom::testing::{Saved, item, skewed};

fn sketch(width: u64, depth: u64) -> CountMin {
    CountMin::new(Counters::new(width, depth, &mut Allowance(1 << 20)).unwrap())
}

#[test]
fn an_estimate_is_never_low_and_seldom_beyond_its_error() {
    let mut rng = SmallRng::seed_from_u64(1);
    let mut sketch = sketch(width_for(0.002), depth_for(0.01).unwrap());
    let mut counts = [0; 5000];
    for _ in 0..20_000 {
        let number = skewed(&mut rng, 5000);
        counts[number as usize] += 1;
        sketch.add(&item(number), 1);
    }
    let excess = |(number, count)| sketch.estimate(&item(number)).checked_sub(count).unwrap();
    let far_off = (0..).zip(counts).map(excess).filter(|&it| it > 40);
    assert!(far_off.count() < 50);
}

#[test]
fn a_weighted_sum_is_the_sketch_of_all_the_streams() {
    let mut rng = SmallRng::seed_from_u64(2);
    let [mut first, mut second, mut both] = [(); 3].map(|()| sketch(50, 4));
    for _ in 0..500 {
        for (part, weight) in [(&mut first, 1), (&mut second, 3)] {
            let item = item(skewed(&mut rng, 300));
            part.add(&item, 2);
            both.add(&item, 2 * weight);
        }
    }
    let sum = CountMin::weighted_sum(&[(&first, 1), (&second, 3)]).unwrap();
    assert_eq!(Saved::of(&sum), Saved::of(&both));
    for weight in [-1, 1 << 32, i64::MAX] {
        let sum = CountMin::weighted_sum(&[(&first, 1), (&second, weight)]);
        assert_eq!(sum.err(), Some(Overflow));
    }
}

#[test]
fn a_counter_stops_at_its_limit() {
    let mut sketch = sketch(4, 2);
    assert_eq!(sketch.add(b"a", (1 << 32) + 1), SATURATED);
    assert_eq!(sketch.add(b"a", 1), SATURATED);
}

#[test]
fn a_damaged_encoding_is_refused() {
    let saved = Saved::of(&sketch(4, 2));
    assert!(saved.clone().load::<CountMin>().is_ok());
    let damaged = [
        saved.clone().with(0, Unsigned(5)),
        saved.clone().with(1, Unsigned((1 << 60) + 2)),
        saved.clone().with(3, Bytes(vec![0; 31])),
        saved.with(0, Unsigned(0)).with(3, Bytes(Vec::new())),
    ];
    assert!(damaged.into_iter().all(|it| it.load::<CountMin>().is_err()));
}
