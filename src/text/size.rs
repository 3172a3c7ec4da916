//! Amounts of memory, as people write and read them.

use super::integer::parse_digits;

/// Parses a count of bytes with an optional unit, in any case: `k`, `m` and `g` are powers of 1000, and
/// `kb`, `mb` and `gb` of 1024. As in Redis, no digits at all mean zero.
///
/// Amounts that do not fit give `u64::MAX`, so that callers refuse them as too large, not as malformed.
pub fn parse_memory(text: &[u8]) -> Option<u64> {
    let (digits, unit) =
        text.split_at(text.iter().take_while(|byte| byte.is_ascii_digit()).count());
    let unit_bytes = match unit.to_ascii_lowercase().as_slice() {
        b"" | b"b" => 1,
        b"k" => 1_000,
        b"m" => 1_000_000,
        b"g" => 1_000_000_000,
        b"kb" => 1 << 10,
        b"mb" => 1 << 20,
        b"gb" => 1 << 30,
        _ => return None,
    };
    Some(
        parse_digits(digits)
            .unwrap_or(u64::MAX)
            .saturating_mul(unit_bytes),
    )
}

/// The form of INFO's `_human` figures, such as `512B` or `1.50M`.
pub fn human_bytes(bytes: u64) -> String {
    const UNITS: [char; 6] = ['B', 'K', 'M', 'G', 'T', 'P'];
    match bytes.checked_ilog(1024) {
        Some(power @ 1..=5) => {
            format!(
                "{:.2}{}",
                bytes as f64 / 1024_u64.pow(power) as f64,
                UNITS[power as usize]
            )
        }
        _ => format!("{bytes}B"),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn units_are_decimal_or_binary() {
        for (text, bytes) in [
            ("7", 7),
            ("7B", 7),
            ("2k", 2000),
            ("2Kb", 2048),
            ("3m", 3_000_000),
            ("", 0),
        ] {
            assert_eq!(parse_memory(text.as_bytes()), Some(bytes), "{text}");
        }
        assert_eq!(parse_memory(b"5gb"), Some(5 << 30));
        assert_eq!(parse_memory(b"99999999999999gb"), Some(u64::MAX));
        for text in ["-1", "+1", "1 kb", "1.5gb", "1tb"] {
            assert_eq!(parse_memory(text.as_bytes()), None, "{text}");
        }
    }

    #[test]
    fn human_figures_have_two_decimals() {
        let texts = [0, 1023, 1024, (1 << 20) - 1, 3 << 29, 1 << 50, 1 << 60].map(human_bytes);
        assert_eq!(
            texts,
            [
                "0B",
                "1023B",
                "1.00K",
                "1024.00K",
                "1.50G",
                "1.00P",
                "1152921504606846976B"
            ]
        );
    }
}
