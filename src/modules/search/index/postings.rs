//! The documents that have a term, in the order of their numbers.
//!
//! A posting is really removed with its document, and a reused number is put in its place. So there
//! is no garbage to collect, and the count of a term's documents is exact.

use std::ops::Range;

use smallvec::SmallVec;

pub use super::block::Posting;
use super::block::{Block, Reader};
use super::hits::Hits;
use crate::modules::search::DocId;

#[derive(Default)]
pub struct Postings {
    blocks: SmallVec<[Block; 1]>,
    len: u32,
}

/// A posting that a walk has come to. Reading its hits is a further step, which many walks skip.
pub struct Found<'r, 'a> {
    reader: &'r mut Reader<'a>,
    at: usize,
}

impl<'a> Found<'_, 'a> {
    #[inline]
    pub fn hits(self) -> Hits<'a> {
        self.reader.hits(self.at)
    }
}

impl Postings {
    pub fn len(&self) -> usize {
        self.len as usize
    }

    pub fn is_empty(&self) -> bool {
        self.len == 0
    }

    #[inline]
    pub(super) fn last_block(&self) -> Option<&Block> {
        self.blocks.last()
    }

    /// The place of the first block that reaches `doc`, or of the last if none does.
    #[inline]
    fn place_of(&self, doc: DocId) -> usize {
        match self.blocks.last() {
            Some(last) if last.first > doc => self.blocks.partition_point(|it| it.last < doc),
            _ => self.blocks.len().saturating_sub(1),
        }
    }

    /// Adds a document that the list does not have. Returns how many bytes the list has grown by.
    #[inline]
    pub fn insert(&mut self, posting: Posting) -> isize {
        self.len += 1;
        let place = self.place_of(posting.doc);
        match self.blocks.get_mut(place) {
            Some(block) if !block.is_full() => {
                let before = block.heap_bytes();
                block.insert(posting);
                block.heap_bytes() as isize - before as isize
            }
            Some(block) if posting.doc < block.last => {
                let mut postings = block.postings();
                let at = postings.partition_point(|it| it.doc < posting.doc);
                postings.insert(at, posting);
                let (front, back) = postings.split_at(postings.len() / 2);
                let halves = [Block::new(front), Block::new(back)];
                self.replace(place..place + 1, halves)
            }
            _ => self.replace(
                self.blocks.len()..self.blocks.len(),
                [Block::new(&[posting])],
            ),
        }
    }

    /// Removes a document that the list has. Returns how many bytes the list has grown by.
    pub fn remove(&mut self, doc: DocId) -> isize {
        self.len -= 1;
        let place = self.place_of(doc);
        let block = &mut self.blocks[place];
        if block.len() == 1 {
            return self.replace(place..place + 1, []);
        }
        let before = block.heap_bytes();
        block.remove(doc);
        let growth = block.heap_bytes() as isize - before as isize;
        match self.blocks.get(place..place + 2) {
            Some([front, back]) if front.is_small() && back.is_small() => {
                let joined = Block::new(&[front.postings(), back.postings()].concat());
                growth + self.replace(place..place + 2, [joined])
            }
            _ => growth,
        }
    }

    fn replace<const N: usize>(&mut self, places: Range<usize>, blocks: [Block; N]) -> isize {
        let bytes = |block: &Block| (block.heap_bytes() + size_of::<Block>()) as isize;
        let added: isize = blocks.iter().map(bytes).sum();
        let removed: isize = self.blocks.drain(places.clone()).map(|it| bytes(&it)).sum();
        self.blocks.insert_many(places.start, blocks);
        if self.blocks.len() < self.blocks.capacity() / 4 {
            self.blocks.shrink_to_fit();
        }
        added - removed
    }

    #[inline]
    fn blocks_from(&self, doc: DocId) -> &[Block] {
        &self.blocks[self.blocks.partition_point(|it| it.last < doc)..]
    }

    pub fn docs(&self) -> impl Iterator<Item = DocId> {
        (self.blocks.iter()).flat_map(|block| block.docs(&mut [0; _]).to_vec())
    }

    /// Appends the documents within `window`.
    pub fn collect(&self, window: &Range<DocId>, out: &mut Vec<DocId>) {
        let mut buffer = [0; _];
        let blocks = self.blocks_from(window.start).iter();
        let blocks = blocks.take_while(|it| it.first < window.end);
        blocks.clone().for_each(Block::prefetch_docs);
        for block in blocks {
            let docs = block.docs(&mut buffer);
            out.extend_from_slice(&docs[span(docs, window)]);
        }
    }

    /// Visits the postings within `window`.
    #[inline]
    pub fn walk<'a>(&'a self, window: &Range<DocId>, mut visit: impl FnMut(DocId, Found<'_, 'a>)) {
        let mut buffer = [0; _];
        let blocks = self.blocks_from(window.start).iter();
        for block in blocks.take_while(|it| it.first < window.end) {
            let (docs, reader) = (block.docs(&mut buffer), &mut block.reader());
            for at in span(docs, window) {
                visit(docs[at], Found { reader, at });
            }
        }
    }

    /// Visits the postings of those of `wanted` that the list has, each with its index in `wanted`.
    #[inline]
    pub fn join<'a>(&'a self, wanted: &[DocId], mut visit: impl FnMut(usize, Found<'_, 'a>)) {
        let mut buffer = [0; _];
        let mut blocks = &self.blocks[..];
        let mut next = 0;
        while let Some(&doc) = wanted.get(next) {
            if blocks.first().is_some_and(|it| it.last < doc) {
                blocks = &blocks[blocks.partition_point(|it| it.last < doc)..];
            }
            let Some(block) = blocks.split_off_first() else {
                return;
            };
            let within = span(&wanted[next..], &(block.first..block.last + 1));
            let start = next + within.start;
            next += within.end;
            if start < next {
                blocks.first().inspect(|it| it.prefetch_docs());
                let reader = &mut block.reader();
                intersect(
                    &wanted[start..next],
                    block.docs(&mut buffer),
                    |index, at| {
                        visit(start + index, Found { reader, at });
                    },
                );
            }
        }
    }
}

/// The indexes of the ascending `docs` that lie within `window`.
#[inline]
pub fn span(docs: &[DocId], window: &Range<DocId>) -> Range<usize> {
    let before = |bound| match docs.last() {
        Some(&last) if last < bound => docs.len(),
        _ => docs.partition_point(|&doc| doc < bound),
    };
    before(window.start)..before(window.end)
}

/// Visits the indexes at which two ascending lists have the same document.
#[inline]
pub fn intersect(left: &[DocId], right: &[DocId], mut visit: impl FnMut(usize, usize)) {
    match left.len() <= right.len() {
        true => find_each(left, right, visit),
        false => find_each(right, left, |in_right, in_left| visit(in_left, in_right)),
    }
}

/// Visits each of the `few` that is among the `many`, with its index in both.
///
/// A merge waits for each comparison before it can make the next. This skips whole runs instead, and
/// compares a document with all of one run at once.
#[inline]
fn find_each(few: &[DocId], many: &[DocId], mut visit: impl FnMut(usize, usize)) {
    const RUN: usize = 16;
    /// How much longer `many` must be for a binary search to beat a walk.
    const LOPSIDED: usize = 8 * RUN;
    let mut index = 0;
    if few.len() * LOPSIDED >= many.len() {
        for (nth, run) in many.as_chunks::<RUN>().0.iter().enumerate() {
            while let Some(&doc) = few.get(index).filter(|&&doc| doc <= run[RUN - 1]) {
                if run.iter().fold(false, |has, &it| has | (it == doc)) {
                    visit(
                        index,
                        nth * RUN + run.iter().filter(|&&it| it < doc).count(),
                    );
                }
                index += 1;
            }
        }
    }
    for (index, doc) in few.iter().enumerate().skip(index) {
        if let Ok(found) = many.binary_search(doc) {
            visit(index, found);
        }
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeMap;

    use rand::prelude::*;

    use super::*;
    use crate::modules::search::index::hits::{self, Hit};

    #[test]
    fn a_list_agrees_with_a_map_however_far_apart_its_documents_are() {
        for (seed, gap) in [(1, 1), (2, 200), (3, 40_000)] {
            let rng = &mut StdRng::seed_from_u64(seed);
            let mut model = BTreeMap::<DocId, Vec<u32>>::new();
            let mut list = Postings::default();
            let mut bytes = 0;
            for step in 0..6000 {
                let doc = rng.random_range(0..1500) * gap;
                let is_growing = step % 3000 < 1500;
                if model.contains_key(&doc) && (!is_growing || rng.random_bool(0.2)) {
                    model.remove(&doc);
                    bytes += list.remove(doc);
                } else if is_growing && !model.contains_key(&doc) {
                    let count = *[1, 1, 1, 2, 3, 200].choose(rng).unwrap();
                    let stride = rng.random_range(1..6000);
                    let positions: Vec<u32> = (1..=count).map(|nth| nth * stride).collect();
                    let hit = |&position| Hit {
                        field: 0,
                        position,
                        weight: 1,
                    };
                    let record = &mut Vec::new();
                    let code = hits::encode(positions.iter().map(hit), record);
                    bytes += list.insert(Posting { doc, code, record });
                    model.insert(doc, positions);
                }
                if step % 500 == 499 {
                    assert!(list.docs().eq(model.keys().copied()));
                    let stride = rng.random_range(1..30);
                    let wanted: Vec<_> = (0..1500).step_by(stride).map(|it| it * gap).collect();
                    let mut joined = Vec::new();
                    list.join(&wanted, |index, found| {
                        joined.push((wanted[index], found.hits().positions().collect()));
                    });
                    let has = |doc: &DocId| Some((*doc, model.get(doc)?.clone()));
                    assert_eq!(joined, Vec::from_iter(wanted.iter().filter_map(has)));
                }
            }
            for doc in model.into_keys() {
                bytes += list.remove(doc);
            }
            assert_eq!((list.len(), bytes), (0, 0));
        }
    }
}
