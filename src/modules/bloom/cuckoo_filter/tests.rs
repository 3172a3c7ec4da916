use rand::rngs::SmallRng;
use rand::{RngExt, SeedableRng};

use super::filter::{Filter, Full, MAX_TABLES, Shape};
use crate::modules::bloom::chunks::Chunked;
use crate::modules::bloom::size::Allowance;
use crate::modules::bloom::testing::Field::{Bytes, Unsigned};
use crate::modules::bloom::testing::{Saved, item};

fn filter(capacity: u64, bucket_size: u8, expansion: u16) -> Filter {
    let shape = Shape {
        capacity,
        bucket_size,
        max_iterations: 20,
        expansion,
    };
    Filter::new(shape, Allowance::UNLIMITED).unwrap()
}

fn occupied_slots(filter: &Filter) -> usize {
    filter.arrays().flatten().filter(|&&slot| slot != 0).count()
}

#[test]
fn no_item_is_lost_by_kicks_growth_or_compaction() {
    for seed in 0..20 {
        let mut rng = SmallRng::seed_from_u64(seed);
        let mut filter = filter(64, rng.random_range(1..5), rng.random_range(0..2));
        let mut held = Vec::new();
        for step in 0..1000 {
            if held.is_empty() || rng.random_bool(if step < 500 { 0.7 } else { 0.3 }) {
                let new = item(rng.random_range(0..500));
                held.extend(filter.insert(&new).is_ok().then_some(new));
            } else {
                assert!(filter.remove(&held.swap_remove(rng.random_range(0..held.len()))));
            }
            if step % 100 == 0 {
                filter.compact();
            }
            assert_eq!(occupied_slots(&filter), held.len(), "seed {seed}");
        }
        assert!(held.iter().all(|it| filter.contains(it)), "seed {seed}");
    }
}

#[test]
fn a_filter_shrinks_as_it_empties() {
    let mut filter = filter(100, 2, 1);
    (0..1000).for_each(|number| filter.insert(&item(number)).unwrap());
    assert!(filter.tables().len() >= 8);
    assert!((10..1000).all(|number| filter.remove(&item(number))));
    assert_eq!(filter.tables().len(), 1);
}

#[test]
fn a_refused_item_leaves_every_slot_as_it_was() {
    let mut filter = filter(32, 4, 0);
    let mut refused = 0;
    for number in 0..100 {
        let before = Saved::of(&filter);
        if filter.insert(&item(number)) == Err(Full::NeverGrows) {
            assert_eq!(Saved::of(&filter), before);
            refused += 1;
        }
    }
    assert!(refused >= 68);
}

#[test]
fn growth_ends_at_the_limits() {
    let fill = |filter: &mut Filter| (0..).find_map(|_| filter.insert(b"same").err());
    let mut many = filter(2, 1, 1);
    assert_eq!(fill(&mut many), Some(Full::TooManyTables));
    assert_eq!(many.tables().len(), MAX_TABLES);
    assert_eq!(
        fill(&mut filter(1 << 17, 2, 32_768)),
        Some(Full::TableTooBig)
    );
}

#[test]
fn an_encoding_without_options_gets_the_old_defaults() {
    let mut original = filter(4, 2, 1);
    original.insert(b"a").unwrap();
    let slots = original.tables()[0].slots.to_vec();
    let old = Saved([Unsigned(1), Unsigned(2), Unsigned(1), Bytes(slots)].into());
    let loaded: Filter = old.load_version(3).unwrap();
    assert_eq!(Saved::of(&loaded), Saved::of(&original));
}

#[test]
fn a_damaged_encoding_is_refused() {
    let saved = Saved::of(&filter(8, 2, 1));
    assert!(saved.clone().load::<Filter>().is_ok());
    let damage = [
        (0, Unsigned(0)),
        (0, Unsigned(u64::MAX)),
        (1, Unsigned(3)),
        (1, Unsigned(1 << 63)),
        (4, Unsigned(0)),
        (4, Unsigned(258)),
        (5, Unsigned(0)),
        (6, Unsigned(3)),
        (7, Unsigned(8)),
        (8, Bytes(vec![0; 7])),
    ];
    for (index, field) in damage {
        assert!(
            saved.clone().with(index, field).load::<Filter>().is_err(),
            "{index}"
        );
    }
}

#[test]
fn a_header_may_ask_for_just_the_allowance() {
    let mut grown = filter(4, 2, 2);
    (0..8).for_each(|number| grown.insert(&item(number)).unwrap());
    let bytes = grown.arrays().flatten().count() as u64;
    assert!(grown.tables().len() > 1);
    assert!(Filter::decode_header(&grown.encode_header(), Allowance(bytes)).is_some());
    assert!(Filter::decode_header(&grown.encode_header(), Allowance(bytes - 1)).is_none());
}
