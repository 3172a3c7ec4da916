//! Groups of words that find each other.

use std::collections::BTreeMap;

use super::lower_case;

type Name = Box<[u8]>;

#[derive(Clone, Default)]
pub struct Synonyms {
    /// The groups of each word.
    groups: BTreeMap<Name, Vec<Name>>,
    revision: u64,
}

impl Synonyms {
    /// Changes whenever a word joins a group, after which the same text has other terms.
    pub fn revision(&self) -> u64 {
        self.revision
    }

    pub fn add(&mut self, group: &[u8], word: &[u8]) {
        let groups = self.groups.entry(lower_case(word).into()).or_default();
        if !groups.iter().any(|it| **it == *group) {
            groups.push(group.into());
            self.revision += 1;
        }
    }

    #[inline]
    pub fn groups_of(&self, word: &[u8]) -> &[Name] {
        self.groups.get(word).map_or(&[], Vec::as_slice)
    }

    /// Each word, with its groups.
    pub fn iter(&self) -> impl ExactSizeIterator<Item = (&[u8], &[Name])> {
        self.groups
            .iter()
            .map(|(word, groups)| (&**word, &groups[..]))
    }
}
