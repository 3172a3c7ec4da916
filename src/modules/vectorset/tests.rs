//! Sets against a plain map, through saves and loads, and the limits of filters.

use std::collections::BTreeMap;
use std::ops::Bound::Unbounded;

use rand::rngs::SmallRng;
use rand::{RngExt, SeedableRng};

use super::embedding::Quantization;
use super::filter::Expression;
use super::search::Search;
use super::set::VectorSet;
use crate::modules::saved::{Field, Saved};

fn random_vector(rng: &mut SmallRng) -> [f32; 5] {
    rng.random::<[f32; 5]>().map(|it| it - 0.5)
}

/// Makes one random change, and the same to a map from names to attributes.
fn change(set: &mut VectorSet, model: &mut BTreeMap<String, String>, rng: &mut SmallRng) {
    let name = rng.random_range(0..300).to_string();
    let attributes = format!(r#"{{"n":{}}}"#, rng.random_range(0..4));
    let attributes = if rng.random() { &attributes } else { "" };
    match (rng.random_range(0..5), set.find(name.as_bytes())) {
        (0, Some(slot)) => {
            set.remove(slot);
            model.remove(&name);
        }
        (1, Some(slot)) => {
            set.set_attributes(slot, attributes.as_bytes());
            model.insert(name, attributes.into());
        }
        _ => {
            let is_new = set.add(name.as_bytes(), &random_vector(rng), None, 16);
            assert_eq!(is_new, !model.contains_key(&name));
            model.entry(name).or_default();
        }
    }
}

fn filled(quantization: Quantization, changes: usize) -> (VectorSet, BTreeMap<String, String>) {
    let (mut set, mut model) = (VectorSet::new(quantization, 5, 4, None), BTreeMap::new());
    let mut rng = SmallRng::seed_from_u64(1);
    for _ in 0..changes {
        change(&mut set, &mut model, &mut rng);
    }
    (set, model)
}

#[test]
fn a_set_behaves_like_a_map_and_a_loaded_one_like_the_saved() {
    for quantization in Quantization::ALL {
        let (original, model) = filled(quantization, 500);
        let loaded = Saved::of(&original).load().unwrap();
        let [original, loaded] = [original, loaded].map(|mut set| {
            let (mut model, mut rng) = (model.clone(), SmallRng::seed_from_u64(2));
            for _ in 0..300 {
                change(&mut set, &mut model, &mut rng);
            }
            assert!(
                set.range(Unbounded, Unbounded)
                    .eq(model.keys().map(String::as_bytes))
            );
            for (name, attributes) in &model {
                let found = set.attributes(set.find(name.as_bytes()).unwrap());
                assert_eq!(found.unwrap_or_default(), attributes.as_bytes());
            }
            assert_eq!(
                set.with_attributes(),
                model.values().filter(|it| !it.is_empty()).count()
            );
            Saved::of(&set)
        });
        assert!(original == loaded);
    }
}

#[test]
fn a_filtered_walk_finds_what_a_scan_does() {
    let (set, _) = filled(Quantization::Int8, 1500);
    let mut rng = SmallRng::seed_from_u64(2);
    for _ in 0..10 {
        let vector = random_vector(&mut rng);
        let [walked, scanned] = [false, true].map(|is_exact| {
            let filter = Expression::parse(b".n > 0").ok();
            Search {
                count: 3,
                breadth: 10,
                filter,
                is_exact,
                ..Search::default()
            }
            .run(&set, &vector)
        });
        assert_eq!((walked.len(), walked), (3, scanned));
    }
}

#[test]
fn a_damaged_payload_is_refused_or_harmless() {
    let saved = Saved::of(&filled(Quantization::Int8, 6).0);
    let mut refused = 0;
    for index in 0..saved.0.len() {
        let numbers = [0, 1, 3, 200, u64::MAX].map(Field::Unsigned);
        for field in numbers.into_iter().chain([Field::Bytes(vec![0x80; 5])]) {
            let Ok(mut set) = saved.clone().with(index, field).load::<VectorSet>() else {
                refused += 1;
                continue;
            };
            set.add(b"new", &[1.0; 5], None, 16);
            while set.len() > 0 {
                assert_eq!(Search::default().run(&set, &[1.0; 5]).len(), set.len());
                assert!(Saved::of(&set).load::<VectorSet>().is_ok());
                set.remove(0);
            }
        }
    }
    assert!(refused > 4 * saved.0.len());
}

#[test]
fn filters_and_attributes_nest_only_so_far() {
    let parses = |text: String| Expression::parse(text.as_bytes()).is_ok();
    let nested = |depth| format!("{}1{}", "(".repeat(depth), ")".repeat(depth));
    assert!(parses(nested(128)) && !parses(nested(129)));
    assert!(!parses("!".repeat(5000) + "1") && !parses("1**".repeat(4000) + "1"));
    assert!(parses("1+".repeat(4000) + "1") && !parses("1+".repeat(6000) + "1"));

    let deep = format!(
        r#"{{"a":{}{},"b":1}}"#,
        "[".repeat(100_000),
        "]".repeat(100_000)
    );
    let matches = |filter| Expression::parse(filter).unwrap().matches(deep.as_bytes());
    assert!(!matches(b".a") && matches(b".b"));
}
