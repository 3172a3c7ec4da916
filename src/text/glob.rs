//! The patterns of KEYS, SCAN, PSUBSCRIBE and CONFIG GET: `*`, `?`, `[a-z]`, `[^abc]` and `\` to escape.
//!
//! No pattern is malformed. A class left open runs to the end, and a final backslash stands for itself.

use std::convert::identity;

/// Whether the pattern matches all of the text.
pub fn glob_match(pattern: &[u8], text: &[u8]) -> bool {
    matches(pattern, text, identity)
}

/// Like [`glob_match`], ignoring ASCII case.
pub fn glob_match_nocase(pattern: &[u8], text: &[u8]) -> bool {
    matches(pattern, text, |byte| byte.to_ascii_lowercase())
}

/// The start of a pattern up to its first special character. Every text that matches begins with it.
pub fn glob_prefix(pattern: &[u8]) -> &[u8] {
    let special = pattern.iter().position(|byte| br"*?[\".contains(byte));
    &pattern[..special.unwrap_or(pattern.len())]
}

/// Matches with backtracking to the most recent star only, since whatever an earlier star could
/// absorb, that one can too. So the time is at most the product of the two lengths, and no stack is
/// needed.
fn matches(mut pattern: &[u8], mut text: &[u8], fold: impl Fn(u8) -> u8 + Copy) -> bool {
    if text.is_empty() {
        // In Redis, not even `**` matches the empty key.
        return matches!(pattern, b"" | b"*");
    }
    let mut after_star = None;
    while let [byte, rest_of_text @ ..] = text {
        if let [b'*', rest @ ..] = pattern {
            if rest.is_empty() {
                return true;
            }
            pattern = rest;
            after_star = Some((pattern, rest_of_text));
        } else if let Some(rest) = match_byte(pattern, *byte, fold) {
            pattern = rest;
            text = rest_of_text;
        } else if let Some(retry) = after_star {
            (pattern, text) = retry;
            after_star = text.get(1..).map(|shorter| (pattern, shorter));
        } else {
            return false;
        }
    }
    pattern.iter().all(|&byte| byte == b'*')
}

/// If the pattern's first element matches `byte`, returns the rest of the pattern.
fn match_byte(pattern: &[u8], byte: u8, fold: impl Fn(u8) -> u8) -> Option<&[u8]> {
    let (matched, rest) = match pattern {
        [] => return None,
        [b'?', rest @ ..] => (true, rest),
        [b'[', b'^', class @ ..] => {
            let (found, rest) = search_class(class, byte, fold);
            (!found, rest)
        }
        [b'[', class @ ..] => search_class(class, byte, fold),
        [b'\\', literal, rest @ ..] | [literal, rest @ ..] => (fold(*literal) == fold(byte), rest),
    };
    matched.then_some(rest)
}

/// Returns whether a `[...]` class contains `byte`, and the pattern that follows the class.
fn search_class(mut class: &[u8], byte: u8, fold: impl Fn(u8) -> u8) -> (bool, &[u8]) {
    let mut found = false;
    loop {
        let (matched, rest) = match class {
            [] => return (found, class),
            [b']', rest @ ..] => return (found, rest),
            [b'\\', escaped, rest @ ..] => (*escaped == byte, rest),
            [from, b'-', to, rest @ ..] => {
                // Redis orders bytes as C's signed `char`, and takes the ends either way round.
                let (low, high) = if (*from as i8) <= (*to as i8) {
                    (from, to)
                } else {
                    (to, from)
                };
                (
                    (fold(*low) as i8..=fold(*high) as i8).contains(&(fold(byte) as i8)),
                    rest,
                )
            }
            [literal, rest @ ..] => (fold(*literal) == fold(byte), rest),
        };
        found |= matched;
        class = rest;
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[track_caller]
    fn check(pattern: &str, matching: &[&str], others: &[&str]) {
        for text in matching.iter().chain(others) {
            let matched = glob_match(pattern.as_bytes(), text.as_bytes());
            assert_eq!(matched, matching.contains(text), "{pattern:?} on {text:?}");
        }
    }

    #[test]
    fn wildcards() {
        check("", &[""], &["a"]);
        check("*", &["", "abc"], &[]);
        check("**", &["a"], &[""]);
        check("a?c", &["abc", "a?c"], &["ac", "abcd", "Abc"]);
        check("a*b*c", &["abc", "aXbbXcc"], &["acb", "abcX"]);
        check("*aab", &["aab", "aaab"], &["aaba", "ab"]);
        check(r"\*\", &[r"*\"], &[r"a\", "*"]);
    }

    #[test]
    fn classes() {
        check("[ac]", &["a", "c"], &["b", "ac"]);
        check("[^a-c]", &["d", "^"], &["b", ""]);
        check("[c-a]", &["a", "b", "c"], &["d", "-"]);
        check(r"[\]]", &["]"], &[r"\"]);
    }

    #[test]
    fn odd_classes() {
        check("[]", &[], &["", "]", "[]"]);
        check("[^]", &["a", "]"], &[""]);
        check("[a", &["a"], &["[", "[a"]);
        check("[a-]", &["]", "^", "a"], &["-"]);
    }

    #[test]
    fn case_can_be_ignored() {
        assert!(glob_match_nocase(b"MAX[L-N]*y", b"maxMemorY"));
        assert!(!glob_match_nocase(b"[^A]", b"a"));
    }

    #[test]
    fn many_stars_take_neither_exponential_time_nor_stack() {
        let pattern = "a*".repeat(100_000);
        check(&format!("{pattern}b"), &[], &[&"a".repeat(200_000)]);
        check(&pattern, &[&"a".repeat(100_000)], &[]);
    }
}
