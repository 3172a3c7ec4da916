//! HyperLogLogs against a plain array of registers, and against values from Redis.

use proptest::collection::vec;
use proptest::prelude::*;

use super::*;
use crate::collections::buffer::Scribbling;

const SPARSE_MAX_BYTES: usize = 3000;

fn empty() -> HyperLogLog<Scribbling> {
    HyperLogLog::new(Scribbling(EMPTY.to_vec())).unwrap()
}

fn of_numbers(numbers: Range<u32>) -> HyperLogLog<Scribbling> {
    let mut log = empty();
    for number in numbers {
        log.add(format!("visitor-{number}").as_bytes(), SPARSE_MAX_BYTES)
            .unwrap();
    }
    log
}

fn union_of(logs: &[&HyperLogLog<Scribbling>]) -> Union {
    let mut union = Union::new();
    logs.iter().for_each(|log| union.include(log).unwrap());
    union
}

proptest! {
    #![proptest_config(ProptestConfig::with_cases(48))]

    #[test]
    fn behaves_like_an_array(
        max_bytes in 0..300usize,
        writes in vec((prop_oneof![0..24usize, 0..REGISTERS], prop_oneof![200 => 1..4u8, 1 => 1..52u8]), 0..120),
    ) {
        let mut log = empty();
        let mut model = [0; REGISTERS];
        for (index, value) in writes {
            prop_assert_eq!(log.raise(index, value, max_bytes)?, model[index] < value);
            model[index] = model[index].max(value);
        }
        prop_assert!(log.is_dense() || log.0.as_ref().len() <= max_bytes.max(EMPTY.len()));

        let mut copy = empty();
        copy.merge_from(&union_of(&[&log]), max_bytes)?;
        let union = union_of(&[&copy]);
        prop_assert_eq!(union.registers(), model);
        log.invalidate_cache();
        prop_assert_eq!(log.count()?, union.count());
    }

    #[test]
    fn survives_any_runs(body in vec(any::<u8>(), 0..12), items in vec(any::<[u8; 2]>(), 20)) {
        let mut log = HyperLogLog::new([&EMPTY[..HEADER_BYTES], &body].concat())?;
        log.invalidate_cache();
        let is_sound = log.count().is_ok();
        log.describe_runs();
        for item in items {
            prop_assert!(log.add(&item, 40).is_ok() || !is_sound);
        }
    }
}

#[test]
fn spells_runs_as_redis_does() {
    let mut log = of_numbers(0..3);
    assert_eq!(
        log.describe_runs().unwrap(),
        "Z:7290 v:1,1 Z:2222 v:1,1 Z:5944 v:4,1 Z:925"
    );
    assert_eq!(
        (log.cached_count(), log.count(), log.cached_count()),
        (None, Ok(3), Some(3))
    );
    assert_eq!(
        log.0.as_ref(),
        b"HYLL\x01\0\0\0\x03\0\0\0\0\0\0\0\x5c\x79\x80\x48\xad\x80\x57\x37\x8c\x43\x9c"
    );
}

#[test]
fn estimates_as_redis_does() {
    let mut small = of_numbers(0..1000);
    let mut large = of_numbers(500..30_000);
    assert_eq!((small.0.as_ref().len(), small.count()), (1926, Ok(1005)));
    assert_eq!((large.is_dense(), large.count()), (true, Ok(29741)));
    small
        .merge_from(&union_of(&[&large]), SPARSE_MAX_BYTES)
        .unwrap();
    assert_eq!((small.is_dense(), small.count()), (true, Ok(30240)));
}

#[test]
fn tells_other_strings_from_damaged_ones() {
    let with_encoding = |encoding| [MAGIC, &[encoding], &EMPTY[ENCODING_OFFSET + 1..]].concat();
    for string in [
        EMPTY[..15].to_vec(),
        EMPTY.to_ascii_lowercase(),
        with_encoding(DENSE),
        with_encoding(2),
    ] {
        assert_eq!(HyperLogLog::new(string).err(), Some(Error::NotHyperLogLog));
    }
    for body in [&b""[..], b"\x7f\xfe", b"\x7f\xff\x80", b"\x7f\xff\x40"] {
        let mut log = HyperLogLog::new([&EMPTY[..HEADER_BYTES], body].concat()).unwrap();
        assert_eq!(Union::new().include(&log), Err(Error::Corrupt));
        assert_eq!(log.make_dense(), Err(Error::Corrupt));
    }
}
