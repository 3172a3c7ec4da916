//! The words that are too common to be indexed.

use std::collections::BTreeSet;

use super::lower_case;

/// `None` stands for the default list, which is English.
#[derive(Clone, Default)]
pub struct StopWords(Option<BTreeSet<Box<[u8]>>>);

impl StopWords {
    pub fn new<'a>(words: impl Iterator<Item = &'a [u8]>) -> Self {
        Self(Some(words.map(|word| lower_case(word).into()).collect()))
    }

    /// The words, unless they are the default ones.
    pub fn custom(&self) -> Option<impl ExactSizeIterator<Item = &[u8]>> {
        Some(self.0.as_ref()?.iter().map(|word| &**word))
    }

    /// `word` must be in lower case.
    #[inline]
    pub fn contains(&self, word: &[u8]) -> bool {
        match &self.0 {
            Some(words) => words.contains(word),
            None => is_default(word),
        }
    }
}

#[inline]
#[rustfmt::skip]
fn is_default(word: &[u8]) -> bool {
    matches!(
        word,
        b"a" | b"an" | b"and" | b"are" | b"as" | b"at" | b"be" | b"but" | b"by" | b"for" | b"if"
            | b"in" | b"into" | b"is" | b"it" | b"no" | b"not" | b"of" | b"on" | b"or" | b"such"
            | b"that" | b"the" | b"their" | b"then" | b"there" | b"these" | b"they" | b"this"
            | b"to" | b"was" | b"will" | b"with"
    )
}
