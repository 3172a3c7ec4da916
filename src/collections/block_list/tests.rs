//! The block list against a deque of strings, and the shape of its blocks.

use proptest::collection::vec;
use proptest::prelude::*;

use super::*;
use crate::collections::packed::encoded_len;
use crate::collections::packed::tests::string;

fn owned(element: Element) -> Vec<u8> {
    element.text().to_vec()
}

fn contents(list: &BlockList, indexes: Range<usize>, from: End) -> Vec<Vec<u8>> {
    let mut seen = Vec::new();
    let _: ControlFlow<()> = list.visit(indexes, from, |element| {
        seen.push(owned(element));
        ControlFlow::Continue(())
    });
    if from == End::Back {
        seen.reverse();
    }
    seen
}

fn check_blocks(list: &BlockList, limits: Limits) {
    assert_eq!(list.blocks().map(Block::len).sum::<usize>(), list.len());
    for (index, block) in list.blocks().enumerate() {
        assert!(block.len() == 1 || (block.len() > 1 && block.has_room(0, 0, limits)));
        let distance = index.min(list.block_count() - 1 - index);
        if limits.compress_depth == 0 || distance < limits.compress_depth {
            assert!(!block.is_compressed());
        } else if !block.is_compressed() {
            let mut copy = block.clone();
            copy.compress();
            assert!(!copy.is_compressed());
        }
    }
}

fn filled(end: End, len: usize, limits: Limits) -> BlockList {
    let mut list = BlockList::new();
    (0..len).for_each(|n| list.push(end, Element::new(format!("item:{n:09}").as_bytes()), limits));
    list
}

proptest! {
    #![proptest_config(ProptestConfig::with_cases(64))]

    #[test]
    fn behaves_like_a_deque(
        size in prop_oneof![-2..6i64, Just(40)],
        depth in 0..3usize,
        steps in vec((0..16, any::<bool>(), 0..50usize, 0..50usize, string()), 0..150),
    ) {
        let limits = Limits::new(size, depth);
        let mut list = BlockList::new();
        let mut model = VecDeque::new();
        for (action, at_front, index, count, string) in steps {
            let end = if at_front { End::Front } else { End::Back };
            let element = Element::new(&string);
            match action {
                0 | 1 => {
                    let expected = if at_front { model.pop_front() } else { model.pop_back() };
                    prop_assert_eq!(list.pop(end, limits, owned), expected);
                }
                2 | 3 => {
                    let expected = model.get_mut(index).map(|slot| *slot = string.clone());
                    prop_assert_eq!(list.set(index, element, limits), expected.is_some());
                }
                4..=6 => {
                    list.insert(index, element, limits);
                    model.insert(index.min(model.len()), string);
                }
                7 => {
                    let matches = |candidate: &[u8]| candidate.len() % 4 == index % 4;
                    let mut indexes: Vec<_> = (0..model.len()).filter(|&n| matches(&model[n])).collect();
                    let spared = indexes.len().saturating_sub(count % 8);
                    indexes.drain(if at_front { indexes.len() - spared..indexes.len() } else { 0..spared });
                    let removed = list.remove_matching(end, count % 8, limits, |element| matches(&element.text()));
                    prop_assert_eq!(removed, indexes.into_iter().rev().filter_map(|n| model.remove(n)).count());
                }
                8 if index < 6 => {
                    list.trim(index..count, limits);
                    model = model.into_iter().take(count).skip(index).collect();
                }
                _ => {
                    list.push(end, element, limits);
                    model.insert(if at_front { 0 } else { model.len() }, string);
                }
            }
            check_blocks(&list, limits);
            prop_assert_eq!(list.get(index, owned), model.get(index).cloned());
            prop_assert!(contents(&list, index..count, end).iter().eq(model.iter().take(count).skip(index)));
        }

        let mut copy = BlockList::new();
        for block in list.blocks() {
            copy.push_block(Packed::new(block.unpack(&mut Vec::new()).as_bytes().to_vec()), limits);
        }
        check_blocks(&copy, limits);
        prop_assert_eq!(model, contents(&copy, 0..usize::MAX, End::Front));
    }
}

#[test]
fn items_that_resemble_each_other_cost_half_their_size() {
    const LEN: usize = 30_000;
    let element_bytes = LEN * encoded_len(Element::new(b"item:000000000"));
    for end in [End::Front, End::Back] {
        assert!(filled(end, LEN, Limits::new(-2, 0)).heap_bytes(0) < element_bytes / 2);
    }
    assert!(filled(End::Back, LEN, Limits::new(-2, 1)).heap_bytes(0) < element_bytes / 2);
}

#[test]
fn a_few_blocks_tell_the_size_of_all() {
    for (len, depth) in [
        (0, 0),
        (1, 0),
        (600, 0),
        (1200, 1),
        (30_000, 0),
        (30_000, 1),
    ] {
        let list = filled(End::Back, len, Limits::new(-2, depth));
        let whole = list.blocks.capacity() * size_of::<Block>()
            + list.blocks().map(Block::heap_bytes).sum::<usize>();
        assert_eq!(list.heap_bytes(0), whole);
        assert!(
            list.heap_bytes(5).abs_diff(whole) <= whole / 20,
            "{len} elements, depth {depth}"
        );
    }
}

#[test]
fn sparse_blocks_merge() {
    let limits = Limits::new(10, 0);
    let mut list = filled(End::Back, 1000, limits);
    list.remove_matching(End::Front, usize::MAX, limits, |element| {
        !element.text().ends_with(b"0")
    });
    assert_eq!((list.len(), list.block_count()), (100, 10));
}

#[test]
fn limits_follow_the_setting() {
    for (setting, bytes, len) in [
        (0, 8192, 1),
        (3, 8192, 3),
        (-1, 4096, 999),
        (-5, 65536, 999),
        (-9, 65536, 999),
    ] {
        let limits = Limits::new(setting, 0);
        assert!(limits.fits(bytes, len) && !limits.fits(bytes + 1, len));
        assert_eq!(limits.fits(bytes, len + 1), setting < 0);
    }
}
