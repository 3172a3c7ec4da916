//! Where a command's keys are among its words: Redis's key specifications.
//!
//! ACLs, cluster routing, tracking and COMMAND GETKEYS all need a request's keys without running
//! it. A specification has a [`Start`], where to begin, and an [`Extent`], which words from there
//! on are keys. A command whose keys depend on its options also has a [`KeyFinder`], which is then
//! used instead.

use super::{KeyFlags, Spec};
use crate::keyspace::{hash_tag, slot_of};
use crate::text::parse_i64;

/// A key's index among the words, and what the command does to it.
pub type FoundKey = (usize, KeyFlags);

/// Finds the keys of a request by parsing its options. Gives `None` if the request is malformed.
pub type KeyFinder = fn(&[&[u8]]) -> Option<Vec<FoundKey>>;

/// Where a run of keys begins: Redis's `begin_search`.
#[derive(Clone, Copy)]
pub enum Start {
    Index(usize),
    /// After a keyword, sought forwards from an index, or backwards from a negative one.
    Keyword(&'static str, i32),
    Unknown,
}

/// Which words from the [`Start`] on are keys: Redis's `find_keys`.
#[derive(Clone, Copy)]
pub enum Extent {
    /// Every `step`th word up to `last`, which counts from the first key or, if negative, from the
    /// end of the request. With a `limit` of 2, as for XREAD, only the first half of the remaining
    /// words are keys.
    Range {
        last: i32,
        step: usize,
        limit: usize,
    },
    /// The word at the start says how many keys follow it.
    Counted {
        step: usize,
    },
    Unknown,
}

/// One run of keys: what Redis calls a key specification.
#[derive(Clone, Copy)]
pub struct Keys {
    pub start: Start,
    pub extent: Extent,
    pub flags: KeyFlags,
}

impl Keys {
    pub const fn new(start: Start, extent: Extent, flags: &str) -> Self {
        Self {
            start,
            extent,
            flags: KeyFlags::parse(flags.as_bytes()),
        }
    }

    pub const fn at(index: usize, flags: &str) -> Self {
        Self::range(index, 0, 1, flags)
    }

    pub const fn range(index: usize, last: i32, step: usize, flags: &str) -> Self {
        Self::new(
            Start::Index(index),
            Extent::Range {
                last,
                step,
                limit: 0,
            },
            flags,
        )
    }

    pub const fn counted(index: usize, step: usize, flags: &str) -> Self {
        Self::new(Start::Index(index), Extent::Counted { step }, flags)
    }

    /// Appends this specification's keys to `found`. Gives `None` if the request does not fit it. A
    /// keyword that is absent, such as an optional STORE, adds no keys and is no failure.
    fn find(&self, words: &[&[u8]], found: &mut Vec<FoundKey>) -> Option<()> {
        let start = match self.start {
            Start::Index(index) => index,
            Start::Keyword(keyword, from) => {
                let is_keyword =
                    |&index: &usize| words[index].eq_ignore_ascii_case(keyword.as_bytes());
                let index = match usize::try_from(from) {
                    Ok(from) => (from..words.len() - 1).find(is_keyword),
                    Err(_) => {
                        (1..=words.len().saturating_add_signed(from as isize)).rfind(is_keyword)
                    }
                };
                let Some(index) = index else { return Some(()) };
                index + 1
            }
            Start::Unknown => return None,
        };
        let (first, last, step) = match self.extent {
            Extent::Range {
                last: last @ 0..,
                step,
                ..
            } => (start, start + last as usize, step),
            // Any number of further keys may be none, as in PFMERGE.
            Extent::Range { .. } if start == words.len() && !found.is_empty() => return Some(()),
            Extent::Range { last, step, limit } => {
                let end = start + words.len().checked_sub(start)? / limit.max(1);
                (start, end.checked_add_signed(last as isize)?, step)
            }
            Extent::Counted { step } => {
                let count = usize::try_from(parse_i64(words.get(start)?)?).ok()?;
                (
                    start + 1,
                    count.checked_mul(step)?.checked_add(start)?,
                    step,
                )
            }
            Extent::Unknown => return None,
        };
        if first > last || last >= words.len() {
            return None;
        }
        for index in (first..=last).step_by(step) {
            found.push((index, self.flags));
        }
        Some(())
    }
}

/// A pattern from which a command makes the names of keys that it reads, such as SORT's `weight_*`.
/// Those keys cannot be known ahead, so ACLs and clusters must judge the pattern instead.
pub struct KeyPattern<'a> {
    /// The option that the pattern belongs to, for errors.
    pub option: &'static str,
    pub pattern: &'a [u8],
}

impl KeyPattern<'_> {
    /// Whether the pattern can name a key in another hash slot than `key`'s. A hash tag ahead of
    /// the first wildcard can rule that out.
    pub fn may_leave_slot_of(&self, key: &[u8]) -> bool {
        // In SORT, `#` stands for the item itself, and names no key.
        if self.pattern == b"#" {
            return false;
        }
        let mut parts = self.pattern.split(|byte| b"*?[\\".contains(byte));
        let fixed = parts.next().unwrap_or_default();
        hash_tag(fixed).is_none() || slot_of(fixed) != slot_of(key)
    }
}

impl Spec {
    /// The keys in a request of the right arity. If they cannot be told, there are none.
    pub fn keys_in<'a>(&self, words: &[&'a [u8]]) -> impl Iterator<Item = &'a [u8]> {
        let found = self.find_keys(words).unwrap_or_default();
        found.into_iter().map(|(index, _)| words[index])
    }

    pub fn key_patterns<'a>(&self, words: &[&'a [u8]]) -> Vec<KeyPattern<'a>> {
        self.pattern_finder.map_or(Vec::new(), |find| find(words))
    }

    pub fn key_specs(&self) -> impl Iterator<Item = &Keys> {
        self.keys.iter().flatten()
    }

    /// The keys in a request of the right arity, or `None` if they cannot be told.
    pub fn find_keys(&self, words: &[&[u8]]) -> Option<Vec<FoundKey>> {
        if let Some(finder) = self.key_finder {
            return finder(words);
        }
        let mut found = Vec::new();
        for keys in self.key_specs() {
            keys.find(words, &mut found)?;
        }
        Some(found)
    }

    /// Returns the first key, last key and step that COMMAND INFO gives for clients that predate
    /// key specifications. The flag is true if those miss some keys, which Redis calls
    /// `movablekeys`.
    pub fn fixed_keys(&self) -> ([i64; 3], bool) {
        let mut range = None::<[i64; 3]>;
        let mut partial = false;
        for keys in self.key_specs() {
            let (Start::Index(first), Extent::Range { last, step, .. }) = (keys.start, keys.extent)
            else {
                partial = true;
                continue;
            };
            let first = first as i64;
            let last = i64::from(last);
            let last = if last < 0 { last } else { first + last };
            match &mut range {
                None => range = Some([first, last, step as i64]),
                Some([_, end, 1]) if *end == first - 1 && step == 1 => *end = last,
                Some(_) => partial = true,
            }
        }
        (range.unwrap_or_default(), partial)
    }
}
