//! The small languages inside arguments and config lines: numbers, sizes, globs, regular expressions
//! and quoting.

#[cfg(any(feature = "json", feature = "vectorset"))]
mod comparison;
mod double;
mod float_literal;
mod glob;
mod grisu;
mod integer;
mod long_double;
mod posix_regex;
mod quoting;
mod significant;
mod size;
mod spelling;

#[cfg(any(feature = "json", feature = "vectorset"))]
pub use comparison::Comparison;
pub use double::{DoubleText, parse_f64};
pub use glob::{glob_match, glob_match_nocase, glob_prefix};
pub use integer::{parse_i64, parse_u64};
pub use long_double::LongDouble;
pub use posix_regex::compile_regex;
pub use quoting::{UnbalancedQuotes, quote, split_args};
pub use significant::Significant;
pub use size::{human_bytes, parse_memory};
pub use spelling::nearest_name;

/// Encodes bytes as lower-case hexadecimal.
pub fn hex(bytes: &[u8]) -> String {
    bytes
        .iter()
        .flat_map(|byte| [byte >> 4, byte & 15])
        .map(|digit| char::from(b"0123456789abcdef"[usize::from(digit)]))
        .collect()
}

/// Whitespace as C sees it. Unlike [`u8::is_ascii_whitespace`], that includes the vertical tab.
pub fn is_space(byte: u8) -> bool {
    matches!(byte, b' ' | b'\t'..=b'\r')
}

fn skip_spaces(text: &[u8]) -> &[u8] {
    &text[text.iter().take_while(|&&byte| is_space(byte)).count()..]
}

/// Takes off an optional `+` or `-`, and says whether it was a minus.
fn split_sign(text: &[u8]) -> (bool, &[u8]) {
    match text {
        [b'-', rest @ ..] => (true, rest),
        [b'+', rest @ ..] => (false, rest),
        _ => (false, text),
    }
}
