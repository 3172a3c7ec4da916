use std::collections::{HashMap, HashSet};

use proptest::collection::vec;
use proptest::prelude::*;
use rand::SeedableRng;
use rand::rngs::SmallRng;

use super::{Keyed, SEGMENT_BUCKETS, Table, is_same};

#[derive(Clone)]
struct Item([u8; 4]);

impl Item {
    fn number(&self) -> u32 {
        u32::from_le_bytes(self.0)
    }
}

impl Keyed for Item {
    fn key(&self) -> &[u8] {
        &self.0
    }

    fn prefetch(&self) {}
}

fn insert(table: &mut Table<Item>, number: u32) -> bool {
    let key = number.to_le_bytes();
    let hash = table.hash(&key);
    let is_new = table.find(hash, &key).is_none();
    if is_new {
        let position = table.insert(hash, Item(key));
        assert_eq!(table.at(position).number(), number);
    }
    is_new
}

fn remove(table: &mut Table<Item>, number: u32) -> Option<u32> {
    let key = number.to_le_bytes();
    table
        .find(table.hash(&key), &key)
        .map(|position| table.remove_at(position).number())
}

fn filled(numbers: impl Iterator<Item = u32>) -> Table<Item> {
    let mut table = Table::default();
    numbers.for_each(|number| _ = insert(&mut table, number));
    table
}

proptest! {
    #![proptest_config(ProptestConfig::with_cases(64))]

    #[test]
    fn behaves_as_a_set(runs in vec((any::<bool>(), 0..600u32, 0..300u32), 1..20)) {
        let mut table = Table::default();
        let mut model = HashSet::new();
        for (adding, start, count) in runs {
            for number in start..start + count {
                if adding {
                    prop_assert_eq!(insert(&mut table, number), model.insert(number));
                } else {
                    prop_assert_eq!(remove(&mut table, number), model.take(&number));
                }
            }
            prop_assert_eq!((table.len(), table.iter().count()), (model.len(), model.len()));
            prop_assert_eq!(&table.iter().map(Item::number).collect::<HashSet<_>>(), &model);
        }
    }

    #[test]
    fn a_scan_sees_all_that_stayed_while_the_table_grew_and_shrank(
        stable in 1..200u32,
        sizes in vec((0..1500u32, 1..30usize), 1..12),
    ) {
        let mut table = filled(0..stable);
        let mut seen = HashSet::new();
        let mut cursor = 0;
        let mut extra = 0;
        'scan: for (size, steps) in sizes.into_iter().chain([(0, usize::MAX)]) {
            (extra..size).for_each(|number| _ = insert(&mut table, stable + number));
            (size..extra).for_each(|number| _ = remove(&mut table, stable + number));
            extra = size;
            for _ in 0..steps {
                cursor = table.scan(cursor, |item| _ = seen.insert(item.number()));
                if cursor == 0 {
                    break 'scan;
                }
            }
        }
        prop_assert!((0..stable).all(|number| seen.contains(&number)));
    }

    #[test]
    fn a_scan_of_a_still_table_repeats_nothing(len in 0..500u32) {
        let table = filled(0..len);
        let mut seen = Vec::new();
        let mut cursor = table.scan(0, |item| seen.push(item.number()));
        while cursor != 0 {
            cursor = table.scan(cursor, |item| seen.push(item.number()));
        }
        seen.sort_unstable();
        prop_assert_eq!(seen, (0..len).collect::<Vec<_>>());
    }
}

#[test]
fn memory_follows_the_count_across_segments() {
    let count = 30 * SEGMENT_BUCKETS as u32;
    let mut table = filled(0..count);
    assert!(table.segments.len() > 3);
    assert!(table.heap_bytes() < 14 * count as usize);
    for number in 0..count {
        assert_eq!(remove(&mut table, number), Some(number));
    }
    assert_eq!(
        (
            table.buckets,
            table.segments.len(),
            table.segments[0].capacity()
        ),
        (1, 1, 1)
    );
}

#[test]
fn samples_are_close_to_uniform() {
    let table = filled(0..100);
    let mut rng = SmallRng::seed_from_u64(1);
    let mut counts = HashMap::new();
    for _ in 0..50_000 {
        *counts
            .entry(table.at(table.sample(&mut rng).unwrap()).number())
            .or_insert(0) += 1;
    }
    assert_eq!(counts.len(), 100);
    assert!(
        counts.values().all(|count| (200..800).contains(count)),
        "{counts:?}"
    );
    assert!(filled(0..0).sample(&mut rng).is_none());
}

#[test]
fn keys_that_collide_in_one_table_spread_in_another() {
    let probe = filled(0..0);
    let colliding = (0u32..)
        .filter(|number| probe.hash(&number.to_le_bytes()) & 0xff == 0)
        .take(500);
    let table = filled(colliding);
    assert!((0..table.buckets).all(|index| table.bucket(index).len() < 50));
}

#[test]
fn sifting_parts_the_items_by_another_table() {
    let own = filled(0..1000);
    let other = filled(700..5000);
    for (is_in_other, wanted) in [(true, 700..1000), (false, 0..700)] {
        let mut found: Vec<_> = own
            .sift(&other, is_in_other)
            .map(|item| item.number())
            .collect();
        found.sort_unstable();
        assert_eq!(found, wanted.collect::<Vec<_>>());
    }
}

#[test]
fn keys_that_differ_in_any_one_byte_or_in_length_are_not_the_same() {
    for len in 0..40 {
        let key = vec![b'k'; len];
        assert!(is_same(&key, &key.clone()) && !is_same(&key, &vec![b'k'; len + 1]));
        for at in 0..len {
            let mut other = key.clone();
            other[at] = b'x';
            assert!(!is_same(&key, &other), "byte {at} of {len}");
        }
    }
}
