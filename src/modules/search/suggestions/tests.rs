use rand::prelude::*;

use super::complete::{Completions, EXACT_SCORE, rank};
use super::dictionary::Dictionary;

fn distance(left: &[u8], right: &[u8]) -> u8 {
    match (left, right) {
        ([], rest) | (rest, []) => rest.len() as u8,
        ([a, left @ ..], [b, right @ ..]) if a == b => distance(left, right),
        ([_, left_rest @ ..], [_, right_rest @ ..]) => {
            let skipped = distance(left_rest, right).min(distance(left, right_rest));
            1 + skipped.min(distance(left_rest, right_rest))
        }
    }
}

/// Ranks every suggestion of a list that is in the order of addition.
fn scan<'a>(all: &'a [(Vec<u8>, f32)], prefix: &[u8], max_typos: u8) -> Vec<(&'a [u8], f32)> {
    let prefix = prefix.to_ascii_lowercase();
    let mut ranked = Vec::new();
    for (text, score) in all {
        let lower = text.to_ascii_lowercase();
        let typos = (0..=lower.len())
            .map(|len| distance(&lower[..len], &prefix))
            .min()
            .unwrap();
        let score = if *text == prefix { EXACT_SCORE } else { *score };
        if typos <= max_typos {
            ranked.push((
                &text[..],
                rank(score, typos, text.len().abs_diff(prefix.len())),
            ));
        }
    }
    ranked.sort_by(|a, b| b.1.total_cmp(&a.1));
    ranked
}

#[test]
fn completions_agree_with_a_scan() {
    let mut rng = StdRng::seed_from_u64(1);
    let word = |rng: &mut StdRng, lens| -> Vec<u8> {
        (0..rng.random_range(lens))
            .map(|_| *b"aabcA".choose(rng).unwrap())
            .collect()
    };
    let mut dictionary = Dictionary::default();
    let mut model: Vec<(Vec<u8>, f32)> = Vec::new();
    for _ in 0..400 {
        let text = word(&mut rng, 1..6);
        let score = *[-1.0, 1.0, 2.0, 7.5].choose(&mut rng).unwrap();
        let place = model.iter().position(|it| it.0 == text);
        if rng.random_bool(0.4) {
            assert_eq!(
                dictionary.remove(&text),
                place.map(|it| model.remove(it)).is_some()
            );
        } else {
            dictionary.set(&text, score, b"");
            match place {
                Some(place) => model[place].1 = score,
                None => model.push((text, score)),
            }
        }
        let prefix = word(&mut rng, 0..5);
        let max_typos = rng.random_range(0..2);
        let found = Completions::new(&dictionary, &prefix, max_typos);
        let found: Vec<_> = found.map(|(it, rank)| (&*it.text, rank)).collect();
        assert_eq!(found, scan(&model, &prefix, max_typos));
    }
    for (text, _) in model {
        assert!(dictionary.remove(&text));
    }
    assert!(dictionary.root.children.is_empty());
    assert_eq!(dictionary.estimated_bytes(), 0);
}

#[test]
fn a_few_completions_open_a_few_nodes_even_among_ties() {
    let mut dictionary = Dictionary::default();
    for number in 10_000..30_000 {
        dictionary.set(format!("item {number}").as_bytes(), 1.0, b"");
    }
    let mut completions = Completions::new(&dictionary, b"it", 0);
    assert_eq!(&*completions.nth(4).unwrap().0.text, b"item 10004");
    assert!(completions.queued() < 50);
}
