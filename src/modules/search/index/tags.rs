//! A TAG field.

use smallvec::SmallVec;

use super::lexicon::{Lexicon, TermId};
use super::postings::Posting;
use super::values::Values;
use crate::modules::search::DocId;

#[derive(Default)]
pub struct TagIndex {
    pub lexicon: Lexicon,
    /// Each document's tags, ascending.
    tags: Values<TermId>,
}

impl TagIndex {
    pub fn overhead_bytes(&self) -> usize {
        self.lexicon.term_bytes() + self.tags.heap_bytes()
    }

    /// Gives a document these tags, in place of those that it had.
    pub fn set<T: AsRef<[u8]>>(&mut self, doc: DocId, tags: &[T]) {
        let terms = tags.iter().map(|tag| self.lexicon.intern(tag.as_ref()));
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
