//! Guessing which directive a misspelt one was meant to be.

use crate::config::Config;

/// The known directive that is fewest edits away, unless even that one is far off.
pub(super) fn nearest_directive(word: &[u8], config: &Config) -> Option<&'static str> {
    let word = word.to_ascii_lowercase();
    let tolerance = |name: &str| (name.len() / 3).max(2).min(name.len() / 2);
    config
        .directives()
        .filter(|name| name.len().abs_diff(word.len()) <= tolerance(name))
        .map(|name| (edit_distance(&word, name.as_bytes()), name))
        .filter(|&(distance, name)| distance <= tolerance(name))
        .min_by_key(|&(distance, _)| distance)
        .map(|(_, name)| name)
}

/// The Levenshtein distance, one row of the table at a time.
fn edit_distance(from: &[u8], to: &[u8]) -> usize {
    let mut row: Vec<usize> = (0..=to.len()).collect();
    for from_byte in from {
        let mut diagonal = row[0];
        row[0] += 1;
        for (column, to_byte) in to.iter().enumerate() {
            let replaced = diagonal + usize::from(from_byte != to_byte);
            diagonal = row[column + 1];
            row[column + 1] = replaced.min(diagonal + 1).min(row[column] + 1);
        }
    }
    row[to.len()]
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_near_misses_get_a_suggestion() {
        assert_eq!(nearest_directive(b"prot", &Config::default()), Some("port"));
        assert_eq!(
            nearest_directive(b"MAX_MEMORY_POLICY", &Config::default()),
            Some("maxmemory-policy")
        );
        assert_eq!(
            nearest_directive(b"inclde", &Config::default()),
            Some("include")
        );
        assert_eq!(nearest_directive(b"hovercraft", &Config::default()), None);
        assert_eq!(nearest_directive(b"zzz", &Config::default()), None);
    }
}
