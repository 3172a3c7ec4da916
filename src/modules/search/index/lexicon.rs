//! Terms and their postings: the inverted index of the TEXT fields, or of one TAG field.

use super::block::Block;
use super::interner::Interner;
use super::postings::{Posting, Postings};
use crate::collections::prefetch::prefetch;
use crate::collections::tree::Tree;
use crate::modules::search::DocId;

pub type TermId = u32;

/// A term is removed with its last posting.
#[derive(Default)]
pub struct Lexicon {
    terms: Interner<Postings>,
    /// The terms in the order of their bytes, for prefixes and fuzzy matches.
    order: Tree<TermId>,
    posting_count: usize,
    posting_bytes: usize,
}

impl Lexicon {
    pub fn len(&self) -> usize {
        self.terms.len()
    }

    pub fn posting_count(&self) -> usize {
        self.posting_count
    }

    pub fn posting_bytes(&self) -> usize {
        self.posting_bytes
    }

    /// The memory of the terms, without their postings.
    pub fn term_bytes(&self) -> usize {
        self.terms.heap_bytes() + self.order.len() * size_of::<TermId>()
    }

    #[inline]
    pub fn find(&self, term: &[u8]) -> Option<TermId> {
        self.terms.find(term)
    }

    #[inline]
    pub fn text(&self, term: TermId) -> &[u8] {
        self.terms.name(term)
    }

    #[inline]
    pub fn postings(&self, term: TermId) -> &Postings {
        self.terms.value(term)
    }

    #[inline]
    pub fn prefetch(&self, term: &[u8]) {
        self.terms.prefetch(term);
    }

    /// Starts loading the places where postings will be added to these terms.
    pub fn prefetch_ends(&self, terms: impl Iterator<Item = TermId> + Clone) {
        let blocks = terms.filter_map(|term| self.postings(term).last_block());
        blocks.clone().for_each(|block| prefetch(block));
        blocks.for_each(Block::prefetch_end);
    }

    /// Finds or adds a term. One that is added must be given a posting before any is removed.
    #[inline]
    pub fn intern(&mut self, text: &[u8]) -> TermId {
        self.find(text).unwrap_or_else(|| self.add(text))
    }

    fn add(&mut self, text: &[u8]) -> TermId {
        let term = self.terms.add(text, Postings::default());
        self.order.insert(term, |&it| self.terms.name(it).cmp(text));
        term
    }

    #[inline]
    pub fn post(&mut self, term: TermId, posting: Posting) {
        let growth = self.terms.value_mut(term).insert(posting);
        self.posting_bytes = self.posting_bytes.wrapping_add_signed(growth);
        self.posting_count += 1;
    }

    /// Removes a posting. Returns whether that was the term's last, so that its number is free.
    pub fn unpost(&mut self, term: TermId, doc: DocId) -> bool {
        let postings = self.terms.value_mut(term);
        self.posting_bytes = self.posting_bytes.wrapping_add_signed(postings.remove(doc));
        self.posting_count -= 1;
        let was_last = postings.is_empty();
        if was_last {
            let text = self.terms.name(term);
            self.order.remove(|&it| self.terms.name(it).cmp(text));
            self.terms.remove(term);
        }
        was_last
    }

    /// The terms from `start` on, in the order of their bytes.
    pub fn from(&self, start: &[u8]) -> impl Iterator<Item = (TermId, &[u8])> + use<'_> {
        let rank = self.order.partition_point(|&it| self.text(it) < start);
        let terms = self.order.range(rank..self.order.len());
        terms.map(|&term| (term, self.text(term)))
    }

    /// All the terms, in the order that is fastest to read.
    pub fn unordered(&self) -> impl Iterator<Item = (TermId, &[u8])> {
        self.terms.names()
    }
}
