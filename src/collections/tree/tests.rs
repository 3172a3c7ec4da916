//! The tree against a sorted vector, and its memory overhead.

use std::ops::Range;

use proptest::prelude::*;

use super::Tree;

/// A key, a serial number that tells duplicates apart, and padding that makes small trees tall.
type Wide = (u16, usize, [u8; 112]);

fn by_key(key: u16) -> impl Fn(&Wide) -> std::cmp::Ordering {
    move |item| item.0.cmp(&key)
}

fn removed<T: Copy>(tree: &mut Tree<T>, ranks: Range<usize>) -> Vec<T> {
    let mut items = Vec::new();
    tree.remove_range(ranks, |run| items.extend_from_slice(run));
    items
}

proptest! {
    #![proptest_config(ProptestConfig::with_cases(24))]

    #[test]
    fn behaves_like_a_sorted_vector(
        preloaded in 0..600u16,
        steps in prop::collection::vec((0..6u8, 0..400u16), 0..1200),
    ) {
        let mut model: Vec<Wide> = (0..preloaded).map(|key| (key / 2, 0, [0; 112])).collect();
        let mut tree = Tree::new();
        model.iter().for_each(|&item| tree.push_last(item));

        for (serial, (action, key)) in steps.into_iter().enumerate() {
            let end = model.partition_point(|item| item.0 <= key);
            let found = end.checked_sub(1).filter(|&index| model[index].0 == key);
            let rank = usize::from(key);
            prop_assert_eq!(tree.partition_point(|item| item.0 <= key), end);
            prop_assert_eq!(tree.find(by_key(key)), found.map(|index| &model[index]));
            let newer = (key, serial, [1; 112]);
            prop_assert_eq!(tree.replace(newer, by_key(key)), found.map(|index| std::mem::replace(&mut model[index], newer)));
            prop_assert_eq!(tree.get(rank), model.get(rank));
            match action {
                0 => prop_assert_eq!(tree.remove(by_key(key)), found.map(|index| model.remove(index))),
                1 => {
                    let expected = Vec::from_iter((rank < model.len()).then(|| model.remove(rank)));
                    prop_assert_eq!(removed(&mut tree, rank..rank + 1), expected);
                }
                _ => {
                    model.insert(end, (key, serial, [0; 112]));
                    tree.insert(model[end], by_key(key));
                }
            }
            prop_assert_eq!((tree.len(), tree.first(), tree.last()), (model.len(), model.first(), model.last()));
        }
        prop_assert!(tree.iter().eq(&model));

        while !model.is_empty() {
            if model.len().is_multiple_of(16) {
                tree.root.check();
            }
            let rank = [0, model.len() / 3, model.len() - 1][model.len() % 3];
            prop_assert_eq!(removed(&mut tree, rank..rank + 1), [model.remove(rank)]);
        }
        prop_assert_eq!(tree.heap_bytes(), 0);
    }

    #[test]
    fn removing_ranges_leaves_a_sound_tree(spans in prop::collection::vec((0..9000usize, 0..4000usize), 1..8)) {
        let mut model: Vec<Wide> = (0..9000).map(|key| (key, 0, [0; 112])).collect();
        let mut tree = Tree::new();
        model.iter().for_each(|&item| tree.push_last(item));
        for (start, len) in spans {
            let start = start.saturating_sub(2000).min(model.len());
            let expected: Vec<_> = model.drain(start..model.len().min(start + len)).collect();
            prop_assert!(removed(&mut tree, start..start + len) == expected);
            prop_assert!(tree.len() == model.len() && tree.iter().eq(&model));
            tree.root.check();
        }
    }

    #[test]
    fn ranges_run_from_both_ends(start in 0..600usize, end in 0..600usize, turns: u64) {
        let mut tree = Tree::new();
        (0..500usize).for_each(|item| tree.push_last(item));
        let mut actual = tree.range(start..end).copied();
        let mut expected = start..end.min(500);
        for step in 0..=500 {
            prop_assert_eq!(actual.len(), expected.len());
            match turns.rotate_left(step) & 1 {
                0 => prop_assert_eq!(actual.next(), expected.next()),
                _ => prop_assert_eq!(actual.next_back(), expected.next_back()),
            }
        }
    }
}

#[test]
fn a_range_takes_a_descent_for_each_leaf_and_not_each_element() {
    for ranks in [0..20_000, 0..15_000, 777..15_000, 5000..20_000] {
        let mut tree = Tree::new();
        let mut descents = 0;
        (0..20_000usize).for_each(|item| tree.push_last(item));
        tree.remove_range(ranks.clone(), |_| descents += 1);
        assert!(
            tree.iter()
                .copied()
                .eq((0..ranks.start).chain(ranks.end..20_000))
        );
        assert!(descents < ranks.len() / 50, "{descents} for {ranks:?}");
    }
}

#[test]
fn comparisons_never_see_a_removed_element() {
    const LEN: usize = 5000;
    let mut tree = Tree::new();
    (0..LEN).for_each(|item| tree.push_last(item));
    let mut removed = [false; LEN];
    for sought in (0..LEN).map(|step| step * 2417 % LEN) {
        let found = tree.remove(|&item| {
            assert!(!removed[item]);
            item.cmp(&sought)
        });
        removed[found.unwrap()] = true;
    }
}

#[test]
fn overhead_stays_small_in_any_order() {
    const LEN: u128 = 20_000;
    let overhead_percent = |tree: &Tree<u128>| tree.heap_bytes() * 100 / (tree.len() * 16) - 100;
    let scrambled = |step: u128| step.pow(5) % 999_983;
    let orders: [(&dyn Fn(u128) -> u128, usize); 3] = [
        (&|step| step, 6),
        (&|step| LEN - step, 12),
        (&scrambled, 26),
    ];
    for (order, limit) in orders {
        let mut tree = Tree::new();
        (0..LEN)
            .map(order)
            .for_each(|key| tree.insert(key, |item| item.cmp(&key)));
        assert!(
            overhead_percent(&tree) <= limit,
            "{}% when full",
            overhead_percent(&tree)
        );
        for step in 0..LEN * 9 / 10 {
            let rank = scrambled(step) as usize % tree.len();
            removed(&mut tree, rank..rank + 1);
        }
        assert!(
            overhead_percent(&tree) <= 100,
            "{}% after removals",
            overhead_percent(&tree)
        );
    }
}
