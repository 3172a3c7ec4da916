use std::collections::BTreeMap;

use proptest::collection::vec;
use proptest::prelude::*;

use super::{MAX_INDEX, SparseArray};

fn index() -> impl Strategy<Value = u64> {
    prop_oneof![4 => 0..200_u64, 1 => MAX_INDEX - 80..=MAX_INDEX, 1 => 0..=MAX_INDEX]
}

fn value() -> impl Strategy<Value = Vec<u8>> {
    prop_oneof![4 => vec(any::<u8>(), 0..4), 1 => vec(any::<u8>(), 126..131)]
}

proptest! {
    #![proptest_config(ProptestConfig::with_cases(64))]

    #[test]
    fn an_array_behaves_like_a_map(steps in vec((0..20, index(), index(), value()), 0..150)) {
        let mut array = SparseArray::default();
        let mut model = BTreeMap::new();
        for (action, first, second, value) in steps {
            let range = first.min(second)..=first.max(second);
            match action {
                0 => {
                    let removed = model.extract_if(range.clone(), |_, _| true).count();
                    prop_assert_eq!(array.remove(range.clone()), removed);
                }
                1..4 => prop_assert_eq!(array.remove(first..=first) == 1, model.remove(&first).is_some()),
                4 => _ = array.relocate(first, &mut |_| true),
                _ => {
                    let run = if action == 5 { 70 } else { 1 };
                    for index in (first..=MAX_INDEX).take(run) {
                        prop_assert_eq!(array.set(index, &value), model.insert(index, value.clone()).is_none());
                    }
                }
            }
            let expected = || model.range(range.clone()).map(|(&index, value)| (index, value.as_slice()));
            prop_assert!(array.range(range.clone()).eq(expected()));
            prop_assert!(array.range(range.clone()).rev().eq(expected().rev()));
            prop_assert_eq!(array.get(second), model.get(&second).map(Vec::as_slice));
            prop_assert_eq!(array.count(), model.len());
            prop_assert_eq!(array.len(), model.last_key_value().map_or(0, |(index, _)| index + 1));
            prop_assert!(array.slice_counts().all(|count| count > 0));
        }
    }
}

#[test]
fn a_run_of_values_costs_under_three_bytes_each_beyond_their_own() {
    let mut array = SparseArray::default();
    for index in 0..6400 {
        array.set(index, b"12345");
    }
    assert!(array.heap_bytes(0) < 6400 * (5 + 3));
}
