//! Which keys the commands of an AOF may touch.

use std::hash::BuildHasher;
use std::path::Path;

use foldhash::fast::RandomState;

use crate::aof::{Item, read_commands};
use crate::tools::progress::ProgressBar;
use crate::tools::{Outcome, open};

/// The size of the filter. With ten million different arguments, one key in 14 is a false match.
const BITS: usize = 1 << 27;
/// The starts of the names of the commands that can read or change keys which they do not name.
const FAR_REACHING: [&str; 10] = [
    "flush",
    "sflush",
    "swapdb",
    "trimslots",
    "sort",
    "eval",
    "fcall",
    "ts.",
    "ft.",
    "_ft.",
];

/// A one-hash Bloom filter of every argument. A false match only costs the memory of that key.
pub struct Mentions {
    bits: Vec<u8>,
    hasher: RandomState,
    may_touch_any_key: bool,
}

impl Mentions {
    pub fn new() -> Self {
        Self {
            bits: vec![0; BITS / 8],
            hasher: RandomState::default(),
            may_touch_any_key: false,
        }
    }

    /// Reads commands up to any damage, and returns whether the file is whole.
    pub fn add_file(&mut self, path: &Path) -> Outcome<bool> {
        let (file, len) = open(path)?;
        let mut bar = ProgressBar::on_terminal(len);
        let outcome = read_commands(file, 0, &mut |item, offset| {
            if let Item::Command([name, arguments @ ..]) = item {
                self.add_command(name, arguments);
            }
            if let Some(bar) = &mut bar {
                bar.show(offset);
            }
            Ok(())
        });
        Ok(outcome.is_ok())
    }

    fn add_command(&mut self, name: &[u8], arguments: &[&[u8]]) {
        let starts_with = |start: &&str| {
            name.get(..start.len())
                .is_some_and(|it| it.eq_ignore_ascii_case(start.as_bytes()))
        };
        self.may_touch_any_key |= FAR_REACHING.iter().any(starts_with);
        for argument in arguments {
            let (byte, mask) = self.place_of(argument);
            self.bits[byte] |= mask;
        }
    }

    fn place_of(&self, word: &[u8]) -> (usize, u8) {
        let bit = self.hasher.hash_one(word) as usize % BITS;
        (bit / 8, 1 << (bit % 8))
    }

    pub fn may_touch_any_key(&self) -> bool {
        self.may_touch_any_key
    }

    pub fn may_name(&self, key: &[u8]) -> bool {
        let (byte, mask) = self.place_of(key);
        self.bits[byte] & mask != 0
    }
}
