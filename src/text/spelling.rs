//! Guessing which name a misspelt one was meant to be.

/// The name that is fewest edits away from `word`, unless even that one is far off. The names must
/// be in lower case. Swapping two neighbouring letters counts as one edit.
pub fn nearest_name<'n>(word: &[u8], names: impl IntoIterator<Item = &'n str>) -> Option<&'n str> {
    let word = String::from_utf8_lossy(word).to_ascii_lowercase();
    let tolerance = |name: &str| (name.len() / 3).max(2).min(name.len() / 2);
    names
        .into_iter()
        .filter(|name| name.len().abs_diff(word.len()) <= tolerance(name))
        .map(|name| (strsim::osa_distance(&word, name), name))
        .filter(|&(distance, name)| distance <= tolerance(name))
        .min_by_key(|&(distance, _)| distance)
        .map(|(_, name)| name)
}

#[test]
fn swapped_letters_are_a_near_miss_even_in_a_short_name() {
    let names = ["del", "get", "set"];
    assert_eq!(nearest_name(b"GTE", names), Some("get"));
    assert_eq!(nearest_name(b"xyz", names), None);
}
