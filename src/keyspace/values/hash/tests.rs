use std::collections::BTreeMap;

use proptest::collection::vec;
use proptest::prelude::*;

use super::*;
use crate::config::Config;

#[derive(Clone, Debug)]
enum Step {
    Insert(String, String, Option<Option<Millis>>),
    SetDeadline(String, Option<Millis>),
    Remove(String),
    Expire(Millis),
}

fn step() -> impl Strategy<Value = Step> {
    let name = || "[0-9a-d]";
    let deadline = || proptest::option::of(1..40i64);
    prop_oneof![
        6 => (name(), "[0-9]{0,3}|[a-z]{9,13}", proptest::option::of(deadline())).prop_map(|(a, b, c)| Step::Insert(a, b, c)),
        3 => (name(), deadline()).prop_map(|(a, b)| Step::SetDeadline(a, b)),
        1 => name().prop_map(Step::Remove),
        1 => (0..30i64).prop_map(Step::Expire),
    ]
}

proptest! {
    #[test]
    fn behaves_as_a_map_in_every_encoding(steps in vec(step(), 0..50), max_entries in 0..20usize, first in proptest::collection::btree_map("[0-9a-d]", "[0-9]{0,3}|[a-z]{9,13}", 0..6)) {
        let limits = Encodings { hash_max_listpack_entries: max_entries, hash_max_listpack_value: 12, ..Config::default().encodings };
        let mut names = Packed::new(Vec::new());
        names.extend(first.keys().map(|name| Element::new(name.as_bytes())));
        let values: Vec<_> = first.values().map(|value| Element::new(value.as_bytes())).collect();
        let mut hash = match Template::declared(names.view()) {
            Some(template) => Hash(Hash::from_template(b"key", &template, &values, &limits).0.clone()),
            None => Hash::empty(b"key"),
        };
        let mut model: BTreeMap<Vec<u8>, (Vec<u8>, Option<Millis>)> =
            first.into_iter().map(|(name, value)| (name.into(), (value.into(), None))).collect();
        for step in steps {
            match step {
                Step::Insert(name, value, deadline) => {
                    let deadline = deadline.map_or(NewDeadline::Keep, |new| new.map_or(NewDeadline::None, NewDeadline::At));
                    let is_new = hash.insert(name.as_bytes(), value.as_bytes(), deadline, &limits);
                    let old = model.get(name.as_bytes()).and_then(|field| field.1);
                    prop_assert_eq!(is_new, model.insert(name.into(), (value.into(), deadline.replacing(old))).is_none());
                }
                Step::SetDeadline(name, deadline) => {
                    hash.set_deadline(name.as_bytes(), deadline);
                    model.entry(name.into()).and_modify(|field| field.1 = deadline);
                }
                Step::Remove(name) => prop_assert_eq!(hash.remove(name.as_bytes()), model.remove(name.as_bytes()).is_some()),
                Step::Expire(now) => {
                    while hash.pop_expired(now).is_some() {}
                    model.retain(|_, field| field.1.is_none_or(|deadline| deadline >= now));
                }
            }
            let owned = |field: Field| (field.name.text().to_vec(), (field.value.text().to_vec(), field.deadline));
            prop_assert_eq!(&hash.fields().map(owned).collect::<BTreeMap<_, _>>(), &model);
            prop_assert!(model.iter().all(|(name, field)| hash.get(name).is_some_and(|found| owned(found).1 == *field)));
            prop_assert_eq!((hash.len(), hash.first_deadline()), (model.len(), model.values().filter_map(|field| field.1).min()));
        }
    }
}

#[test]
fn a_document_with_a_long_value_is_called_a_table_and_becomes_one_when_it_grows() {
    let limits = Config::default().encodings;
    for (more_fields, len) in [(LONG_PACKED_FIELDS, 1), (1, LONG_PACKED_BYTES)] {
        let mut hash = Hash::empty(b"key");
        hash.insert(b"text", &[b'x'; 500], NewDeadline::None, &limits);
        assert_eq!((hash.encoding(), hash.allocations()), ("hashtable", 1));
        for name in 0..more_fields as u8 {
            assert!(hash.table().is_none());
            hash.insert(&[name], &vec![b'y'; len], NewDeadline::None, &limits);
        }
        assert_eq!(
            hash.table().map(|it| it.records().len()),
            Some(1 + more_fields)
        );
    }
}
