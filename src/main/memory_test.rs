//! `--test-memory`: writes patterns over a block of memory, and sees whether they are still there.

use std::error::Error;
use std::hint::black_box;
use std::io::{self, Write};

const PASSES: u64 = 4;
const WORDS_PER_MEGABYTE: usize = (1 << 20) / size_of::<u64>();

/// Gives the value that a word should hold, from its index and a seed.
type Pattern = fn(u64, u64) -> u64;

const PATTERNS: [(&str, Pattern); 5] = [
    ("addresses", |index, _| index),
    ("solid bits", |_, _| 0),
    ("checkerboard", |index, _| {
        0x5555_5555_5555_5555 << (index % 2)
    }),
    ("walking bit", |index, seed| {
        1 << (index.wrapping_add(seed) % 64)
    }),
    ("noise", |index, seed| {
        (index ^ seed)
            .wrapping_mul(0x9e37_79b9_7f4a_7c15)
            .rotate_left(29)
    }),
];

pub fn run(megabytes: usize) -> Result<(), Box<dyn Error>> {
    let len = megabytes.saturating_mul(WORDS_PER_MEGABYTE);
    let mut block = Vec::new();
    block
        .try_reserve_exact(len)
        .map_err(|_| format!("Unable to allocate {megabytes} megabytes"))?;
    block.resize(len, 0);
    for pass in 1..=PASSES {
        writeln!(io::stdout(), "Pass {pass} of {PASSES} over {megabytes} MB")?;
        // Every other pass inverts the patterns, so that each bit has to hold both values.
        let seed = rand::random();
        let inversion = if pass % 2 == 0 { u64::MAX } else { 0 };
        for (name, pattern) in PATTERNS {
            let expected = |index| pattern(index, seed) ^ inversion;
            for (word, index) in block.iter_mut().zip(0..) {
                *word = expected(index);
            }
            check(black_box(&block), expected).map_err(|fault| format!("{fault} ({name})"))?;
        }
    }
    Ok(writeln!(io::stdout(), "Your memory passed this test.")?)
}

#[derive(Debug, PartialEq, thiserror::Error)]
#[error("*** MEMORY ERROR DETECTED: {address:#x} holds {found:#x}, not {written:#x}")]
struct Corruption {
    address: usize,
    found: u64,
    written: u64,
}

fn check(block: &[u64], expected: impl Fn(u64) -> u64) -> Result<(), Corruption> {
    for (word, index) in block.iter().zip(0..) {
        let found = *word;
        let written = expected(index);
        if found != written {
            let address = std::ptr::from_ref(word).addr();
            return Err(Corruption {
                address,
                found,
                written,
            });
        }
    }
    Ok(())
}

#[test]
fn a_flipped_bit_is_found() {
    assert_eq!(check(&[0, 1, 2], |index| index), Ok(()));
    assert!(
        check(&[0, 1, 6], |index| index)
            .unwrap_err()
            .to_string()
            .ends_with("holds 0x6, not 0x2")
    );
}
