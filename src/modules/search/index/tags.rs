//! A TAG field.

use std::borrow::Cow;

use smallvec::SmallVec;

use super::column::Column;
use super::lexicon::{Lexicon, TermId};
use super::postings::Posting;
use super::values::Values;
use crate::modules::search::DocId;

#[derive(Default)]
pub struct TagIndex {
    pub lexicon: Lexicon,
    /// Each document's tags, ascending.
    tags: Values<TermId>,
    /// The documents whose field is just one tag, spelt as the index has it.
    verbatim: Column<()>,
}

impl TagIndex {
    pub fn overhead_bytes(&self) -> usize {
        self.lexicon.term_bytes() + self.tags.heap_bytes() + self.verbatim.heap_bytes()
    }

    pub fn verbatim_count(&self) -> usize {
        self.verbatim.len()
    }

    /// The text of a document's field, if that can be told without reading the key.
    #[inline]
    pub fn verbatim(&self, doc: DocId) -> Option<&[u8]> {
        self.verbatim.get(doc)?;
        Some(self.lexicon.text(*self.tags.of(doc).first()?))
    }

    /// Gives a document the `tags` that its field's `texts` have, in place of those that it had.
    pub fn set(&mut self, doc: DocId, tags: &[Cow<[u8]>], texts: &[Cow<[u8]>]) {
        self.verbatim
            .set(doc, (tags.len() == 1 && tags == texts).then_some(()));
        let terms = tags.iter().map(|tag| self.lexicon.intern(tag));
        let mut new: SmallVec<[TermId; 8]> = terms.collect();
        new.sort_unstable();
        new.dedup();
        let old = self.tags.of(doc);
        if old == &new[..] {
            return;
        }
        for &term in new.iter().filter(|it| old.binary_search(it).is_err()) {
            let (code, record) = (0, &[][..]);
            self.lexicon.post(term, Posting { doc, code, record });
        }
        for &term in old.iter().filter(|it| new.binary_search(it).is_err()) {
            self.lexicon.unpost(term, doc);
        }
        self.tags.set(doc, &new);
    }
}
