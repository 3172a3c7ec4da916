//! Bitmap operations against the same done one bit at a time.

use proptest::collection::vec;
use proptest::prelude::*;

use super::*;

fn bit(bytes: &[u8], index: u64) -> bool {
    bytes
        .get(index as usize / 8)
        .is_some_and(|byte| byte & (0x80 >> (index % 8)) != 0)
}

/// Runs of zeros, ones and mixed bytes, each shorter than `max_run`.
fn bitmap(max_run: usize) -> impl Strategy<Value = Vec<u8>> {
    let run = (
        prop_oneof![Just(0), Just(0xff), any::<u8>()],
        prop_oneof![0..3usize, 0..max_run],
    );
    vec(run.prop_map(|(byte, len)| vec![byte; len]), 0..6).prop_map(|runs| runs.concat())
}

proptest! {
    #[test]
    fn counts_and_finds(bytes in bitmap(700), start in 0..2000u64, len in prop_oneof![0..20u64, 0..12_000u64]) {
        let existing = start..(start + len).min(bytes.len() as u64 * 8);
        let ones = existing.clone().filter(|&index| bit(&bytes, index)).count();
        prop_assert_eq!(count_ones_in(&bytes, start..start + len), ones as u64);
        for value in [false, true] {
            let first = existing.clone().find(|&index| bit(&bytes, index) == value);
            prop_assert_eq!(find_bit(&bytes, value, start..start + len), first);
        }
    }

    #[test]
    fn counts_each_byte_of_a_long_bitmap_once(bytes in vec(any::<u8>(), 0..4000)) {
        prop_assert_eq!(count_ones(&bytes), bytes.iter().map(|byte| u64::from(byte.count_ones())).sum::<u64>());
    }

    #[test]
    fn reads_and_writes_fields(mut bytes in vec(any::<u8>(), 0..32), offset in 0..200u64, width in 1..=64u32, value: u64) {
        let field = offset..offset + u64::from(width);
        let expected = field.clone().fold(0, |sum, index| sum << 1 | u64::from(bit(&bytes, index)));
        prop_assert_eq!(get_field(&bytes, offset, width), expected);

        bytes.resize(bytes.len().max(field.end.div_ceil(8) as usize), 0);
        let before = bytes.clone();
        set_field(&mut bytes, offset, width, value);
        prop_assert_eq!(get_field(&bytes, offset, width), value & (u64::MAX >> (64 - width)));
        prop_assert!((0..300).all(|index| field.contains(&index) || bit(&bytes, index) == bit(&before, index)));
    }
}

proptest! {
    #![proptest_config(ProptestConfig::with_cases(32))]

    #[test]
    fn combines(sources in vec(bitmap(5000), 1..5)) {
        let sources: Vec<&[u8]> = sources.iter().map(Vec::as_slice).collect();
        let len = sources.iter().map(|source| source.len()).max().unwrap();
        use Operator::*;
        for operator in [And, Or, Xor, Not, Diff, Diff1, AndOr, One] {
            let result = combine(operator, &sources);
            prop_assert_eq!(result.len(), len);
            for index in (0..len as u64 * 8).step_by(61) {
                let first = bit(sources[0], index);
                let count = sources.iter().filter(|source| bit(source, index)).count();
                let expected = match operator {
                    And => count == sources.len(),
                    Or => count > 0,
                    Xor => count % 2 == 1,
                    Not => !first,
                    Diff => first && count == 1,
                    Diff1 => !first && count > 0,
                    AndOr => first && count > 1,
                    One => count == 1,
                };
                prop_assert_eq!(bit(&result, index), expected, "{:?} at bit {}", operator, index);
            }
        }
    }
}
