//! The quoting of inline commands and config lines.
//!
//! Spaces separate words. Double quotes take `\n`, `\r`, `\t`, `\a`, `\b` and `\xHH`; single quotes take
//! only `\'`. A quote may open in the middle of a word, but must close at its end.

use super::{is_space, skip_spaces};

/// A quote was left open, or was closed in the middle of a word.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[error("unbalanced quotes")]
pub struct UnbalancedQuotes;

/// The letter after a backslash, and the byte that it stands for.
const NAMED_ESCAPES: [(u8, u8); 5] = [
    (b'n', b'\n'),
    (b'r', b'\r'),
    (b't', b'\t'),
    (b'a', 7),
    (b'b', 8),
];

/// Splits a line into words, resolving quotes and escapes.
pub fn split_args(line: &[u8]) -> Result<Vec<Vec<u8>>, UnbalancedQuotes> {
    let mut words = Vec::new();
    let mut rest = skip_spaces(line);
    while !rest.is_empty() {
        let bare_len = rest
            .iter()
            .take_while(|byte| !b" \t\r\n\"'".contains(byte))
            .count();
        let mut word = rest[..bare_len].to_vec();
        rest = match &rest[bare_len..] {
            [mark @ (b'"' | b'\''), quoted @ ..] => read_quoted(quoted, *mark, &mut word)?,
            after => after,
        };
        words.push(word);
        rest = skip_spaces(rest);
    }
    Ok(words)
}

/// Appends to `word` what comes before the closing `mark`, and returns what follows it.
fn read_quoted<'a>(
    mut text: &'a [u8],
    mark: u8,
    word: &mut Vec<u8>,
) -> Result<&'a [u8], UnbalancedQuotes> {
    loop {
        let (byte, rest) = match text {
            [] => return Err(UnbalancedQuotes),
            [b'\\', letter, rest @ ..] if mark == b'"' => unescape(*letter, rest),
            [b'\\', b'\'', rest @ ..] => (b'\'', rest),
            [byte, rest @ ..] if *byte != mark => (*byte, rest),
            [_, next, ..] if !is_space(*next) => return Err(UnbalancedQuotes),
            [_, rest @ ..] => return Ok(rest),
        };
        word.push(byte);
        text = rest;
    }
}

fn unescape(letter: u8, text: &[u8]) -> (u8, &[u8]) {
    let nibble = |digit: &u8| char::from(*digit).to_digit(16);
    if let (b'x', [high, low, rest @ ..]) = (letter, text)
        && let (Some(high), Some(low)) = (nibble(high), nibble(low))
    {
        return ((high * 16 + low) as u8, rest);
    }
    let named = NAMED_ESCAPES.iter().find(|(name, _)| *name == letter);
    (named.map_or(letter, |(_, byte)| *byte), text)
}

/// Writes any bytes as one word of printable ASCII that [`split_args`] reads back.
pub fn quote(bytes: &[u8]) -> String {
    let mut text = String::with_capacity(bytes.len() + 2);
    text.push('"');
    for &byte in bytes {
        match byte {
            b'"' | b'\\' => text.extend(['\\', byte.into()]),
            b' '..=b'~' => text.push(byte.into()),
            _ => match NAMED_ESCAPES.iter().find(|(_, named)| *named == byte) {
                Some(&(letter, _)) => text.extend(['\\', letter.into()]),
                None => text.extend(byte.escape_ascii().map(char::from)),
            },
        }
    }
    text.push('"');
    text
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    fn words(line: &str) -> Vec<String> {
        split_args(line.as_bytes())
            .unwrap()
            .into_iter()
            .map(|word| String::from_utf8(word).unwrap())
            .collect()
    }

    #[test]
    fn spaces_separate_words_outside_quotes() {
        assert_eq!(words(" \t\r\n"), [""; 0]);
        assert_eq!(words(" set\tkey  a\\nb\r\n"), ["set", "key", r"a\nb"]);
        assert_eq!(words(r#"'a b' "" pre"c d""#), ["a b", "", "prec d"]);
    }

    #[test]
    fn each_kind_of_quote_has_its_escapes() {
        assert_eq!(words(r#""\x41\n\"\\\q\xZ1'""#), ["A\n\"\\qxZ1'"]);
        assert_eq!(words(r#"'\x41\n\'"'"#), [r#"\x41\n'""#]);
    }

    #[test]
    fn quotes_must_close_at_the_end_of_a_word() {
        for line in [
            r#""a"#, "'a", r#""a"b"#, "'a''b'", r#""a\""#, r#""a\"#, "it's",
        ] {
            assert_eq!(split_args(line.as_bytes()), Err(UnbalancedQuotes), "{line}");
        }
    }

    #[test]
    fn quoting_escapes_only_what_it_must() {
        assert_eq!(
            quote(b"a 'b' \"c\"\\\n\x07\x00\xff"),
            r#""a 'b' \"c\"\\\n\a\x00\xff""#
        );
    }

    proptest! {
        #[test]
        fn quoted_words_split_back(words: Vec<Vec<u8>>) {
            let line = words.iter().map(|word| quote(word)).collect::<Vec<_>>().join(" ");
            prop_assert!(line.bytes().all(|byte| matches!(byte, b' '..=b'~')));
            prop_assert_eq!(split_args(line.as_bytes()), Ok(words));
        }
    }
}
