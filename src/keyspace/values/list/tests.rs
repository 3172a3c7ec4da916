//! Lists against a vector of strings, as they move between their two forms.

use proptest::collection::vec;
use proptest::prelude::*;

use super::*;

fn item() -> impl Strategy<Value = Vec<u8>> {
    prop_oneof![8 => "[a-c1-3]".prop_map(String::into_bytes), 1 => (0..3000usize).prop_map(|len| vec![b'x'; len])]
}

proptest! {
    #![proptest_config(ProptestConfig::with_cases(128))]

    #[test]
    fn behaves_like_a_vector(
        size in -1..8i64,
        steps in vec((0..12, any::<bool>(), 0..12usize, item(), item()), 0..60),
    ) {
        let limits = Limits::new(size, 1);
        let mut list = List::empty(b"key");
        let mut model = Vec::<Vec<u8>>::new();
        for (action, at_front, index, item, other) in steps {
            let (end, opposite) = if at_front { (End::Front, End::Back) } else { (End::Back, End::Front) };
            let (near, _) = end.split(1, model.len());
            match action {
                0 => {
                    let copy = list.copy_of_end(end);
                    prop_assert_eq!(list.pop(end, limits, owned), copy.clone());
                    prop_assert_eq!(copy.map(OwnedItem::into_vec), model.drain(near).next());
                }
                1 => {
                    list.rotate(end, opposite, limits);
                    if at_front { model.rotate_left(near.len()) } else { model.rotate_right(near.len()) }
                }
                2 => {
                    let existed = list.set(index, &item, limits);
                    prop_assert_eq!(existed, model.get_mut(index).map(|slot| *slot = item).is_some());
                }
                3 | 4 => {
                    let pivot = model.iter().position(|candidate| *candidate == other);
                    prop_assert_eq!(list.insert_beside(&other, end, &item, limits), pivot.is_some());
                    pivot.inspect(|pivot| model.insert(pivot + usize::from(!at_front), item));
                }
                5 => {
                    let matches: Vec<_> = (0..model.len()).filter(|&at| model[at] == item).collect();
                    let doomed = &matches[end.split(index, matches.len()).0];
                    prop_assert_eq!(list.remove(&item, end, index, limits), doomed.len());
                    doomed.iter().rev().for_each(|&at| _ = model.remove(at));
                }
                6 => {
                    let (gone, kept) = end.split(index, model.len());
                    list.trim(kept, limits);
                    model.drain(gone);
                }
                _ => {
                    list.push(end, &[&item, &other], limits);
                    for item in [item, other] {
                        model.insert(if at_front { 0 } else { model.len() }, item);
                    }
                }
            }
            let mut seen = Vec::new();
            list.for_each(0..list.len(), end, |item| seen.push(item.text().to_vec()));
            if !at_front {
                seen.reverse();
            }
            prop_assert_eq!(&seen, &model);
        }
    }
}

#[test]
fn the_longest_packed_item_is_redis_s() {
    for (len, encoding) in [(8185, "listpack"), (8186, "quicklist")] {
        let mut list = List::empty(b"key");
        list.push(End::Back, &[&vec![b'x'; len]], Limits::new(-2, 0));
        assert_eq!(list.encoding(), encoding);
    }
}
