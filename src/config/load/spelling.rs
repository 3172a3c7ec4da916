//! Guessing which directive a misspelt one was meant to be.

use crate::config::Config;
use crate::text::nearest_name;

/// The known directive that is fewest edits away, unless even that one is far off.
pub(super) fn nearest_directive(word: &[u8], config: &Config) -> Option<&'static str> {
    nearest_name(word, config.directives())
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
