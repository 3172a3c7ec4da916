//! Which databases a request uses, for the ACL rules that limit a user to some.

use smallvec::SmallVec;

use super::{Categories, KeyFlags, Spec};
use crate::text::parse_i64;

/// The databases that a command names, apart from the selected one.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Databases {
    None,
    /// The first argument is the database that the client moves to.
    Selects,
    /// Each argument from this index on is a database.
    From(usize),
    /// A database follows each `DB` from this index on.
    AfterKeyword(usize),
    All,
}

impl Databases {
    /// Each database that a request names, after the index of its word. A word that is not one of
    /// the `count` databases is left out, since the command will fail on it.
    pub fn named_in(self, words: &[&[u8]], count: usize) -> SmallVec<[(usize, usize); 2]> {
        let is_named_at = |&index: &usize| match self {
            Self::None | Self::All => false,
            Self::Selects => index == 1,
            Self::From(first) => index >= first,
            Self::AfterKeyword(first) => {
                index > first && words[index - 1].eq_ignore_ascii_case(b"db")
            }
        };
        let parse = |index: usize| {
            let db = usize::try_from(parse_i64(words[index])?).ok()?;
            (db < count).then_some((index, db))
        };
        (1..words.len())
            .filter(is_named_at)
            .filter_map(parse)
            .collect()
    }
}

impl Spec {
    /// Whether the command reads or writes the database that its client has selected.
    pub fn uses_selected_database(&self) -> bool {
        let of_data = Categories::KEYSPACE | Categories::READ | Categories::WRITE;
        let has_keys = self
            .key_specs()
            .any(|keys| !keys.flags.contains(KeyFlags::NOT_KEY));
        has_keys || self.databases == Databases::None && self.categories.intersects(of_data)
    }
}
