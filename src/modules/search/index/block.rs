//! A run of one term's postings.
//!
//! Each posting is the step from the previous document's number, and a [code](super::hits). The
//! steps of a block all have the width of the longest, so that they are read without a branch. The
//! postings' records follow them, in the same order.

use super::hits::{self, Hits, RECORDED};
use crate::collections::prefetch::{prefetch, prefetch_slice};
use crate::modules::search::DocId;

/// A change in the middle of a block rewrites it, and a seek reads it whole, so blocks are short.
pub const MAX_LEN: usize = 128;
const MAX_BYTES: usize = 4096;
const CODE_BYTES: usize = size_of::<u16>();

/// Room for a block's documents, and for one that is being added.
pub type Docs = [DocId; MAX_LEN + 1];

/// Never empty.
pub struct Block {
    bytes: Vec<u8>,
    pub first: DocId,
    pub last: DocId,
    len: u8,
    /// The bytes of a step: 1, 2 or 4.
    width: u8,
}

/// A posting apart from its block. The record includes its length, and is empty if there is none.
#[derive(Clone, Copy)]
pub struct Posting<'a> {
    pub doc: DocId,
    pub code: u16,
    pub record: &'a [u8],
}

fn width_of(step: u32) -> usize {
    match step {
        ..0x100 => 1,
        0x100..0x1_0000 => 2,
        _ => 4,
    }
}

impl Block {
    /// `postings` must be in order, and not empty.
    pub fn new(postings: &[Posting]) -> Self {
        let steps = postings.windows(2).map(|pair| pair[1].doc - pair[0].doc);
        let width = width_of(steps.max().unwrap_or(0));
        let record_bytes: usize = postings.iter().map(|it| it.record.len()).sum();
        let mut bytes = Vec::with_capacity(postings.len() * (width + CODE_BYTES) + record_bytes);
        let first = postings[0].doc;
        let mut last = first;
        for posting in postings {
            bytes.extend_from_slice(&(posting.doc - last).to_le_bytes()[..width]);
            bytes.extend_from_slice(&posting.code.to_le_bytes());
            last = posting.doc;
        }
        for posting in postings {
            bytes.extend_from_slice(posting.record);
        }
        Self {
            bytes,
            first,
            last,
            len: postings.len() as u8,
            width: width as u8,
        }
    }

    #[inline]
    pub fn len(&self) -> usize {
        self.len.into()
    }

    pub fn is_full(&self) -> bool {
        self.len() >= MAX_LEN || self.bytes.len() >= MAX_BYTES
    }

    pub fn is_small(&self) -> bool {
        self.len() < MAX_LEN / 4 && self.bytes.len() < MAX_BYTES / 4
    }

    pub fn heap_bytes(&self) -> usize {
        self.bytes.capacity()
    }

    #[inline]
    pub fn prefetch_docs(&self) {
        prefetch_slice(&self.bytes[..self.records_at()]);
    }

    /// Starts loading what adding a posting after the last will touch.
    #[inline]
    pub fn prefetch_end(&self) {
        prefetch(self.bytes.as_ptr().wrapping_add(self.records_at()));
        prefetch(self.bytes.as_ptr_range().end);
    }

    #[inline]
    fn stride(&self) -> usize {
        usize::from(self.width) + CODE_BYTES
    }

    /// Where the records start.
    #[inline]
    fn records_at(&self) -> usize {
        self.len() * self.stride()
    }

    #[inline]
    fn code(&self, at: usize) -> u16 {
        let end = (at + 1) * self.stride();
        u16::from_le_bytes([self.bytes[end - 2], self.bytes[end - 1]])
    }

    fn set_step(&mut self, at: usize, step: u32) {
        let (start, width) = (at * self.stride(), usize::from(self.width));
        self.bytes[start..start + width].copy_from_slice(&step.to_le_bytes()[..width]);
    }

    /// Reads the documents' numbers into `out`.
    #[inline]
    pub fn docs<'o>(&self, out: &'o mut Docs) -> &'o [DocId] {
        #[inline(always)]
        fn add_up<const STRIDE: usize>(mut doc: DocId, postings: &[u8], out: &mut [DocId]) {
            for (posting, out) in postings.as_chunks::<STRIDE>().0.iter().zip(out) {
                let mut step = [0; 4];
                step[..STRIDE - CODE_BYTES].copy_from_slice(&posting[..STRIDE - CODE_BYTES]);
                doc += u32::from_le_bytes(step);
                *out = doc;
            }
        }
        let (postings, out) = (&self.bytes[..self.records_at()], &mut out[..self.len()]);
        match self.width {
            1 => add_up::<3>(self.first, postings, out),
            2 => add_up::<4>(self.first, postings, out),
            _ => add_up::<6>(self.first, postings, out),
        }
        out
    }

    pub fn reader(&self) -> Reader<'_> {
        Reader {
            block: self,
            passed: 0,
            records: &self.bytes[self.records_at()..],
        }
    }

    pub fn postings(&self) -> Vec<Posting<'_>> {
        let mut reader = self.reader();
        let mut docs = [0; _];
        let docs = self.docs(&mut docs).iter().enumerate();
        let postings = docs.map(|(at, &doc)| Posting {
            doc,
            code: self.code(at),
            record: &self.bytes[reader.record_span(at)],
        });
        postings.collect()
    }

    /// Adds a posting to a block that is not full and does not have its document.
    #[inline]
    pub fn insert(&mut self, posting: Posting) {
        if posting.doc > self.last && width_of(posting.doc - self.last) <= self.width.into() {
            let records_end = self.bytes.len();
            self.splice_in(self.len(), records_end, posting.doc - self.last, posting);
            self.last = posting.doc;
            if self.is_full() {
                self.bytes.shrink_to_fit();
            }
        } else {
            self.insert_within(posting);
        }
    }

    fn insert_within(&mut self, posting: Posting) {
        let mut docs = [0; _];
        let docs = self.docs(&mut docs);
        let at = docs.partition_point(|&doc| doc < posting.doc);
        if at == 0 || at == docs.len() {
            let mut postings = self.postings();
            postings.insert(at, posting);
            *self = Self::new(&postings);
            return;
        }
        let record_at = match posting.record.is_empty() {
            true => self.bytes.len(),
            false => self.reader().record_span(at).start,
        };
        self.set_step(at, docs[at] - posting.doc);
        self.splice_in(at, record_at, posting.doc - docs[at - 1], posting);
    }

    /// Makes `posting` the one at index `at`, with its record at the byte `record_at`.
    #[inline]
    fn splice_in(&mut self, at: usize, record_at: usize, step: u32, posting: Posting) {
        let (stride, old_len) = (self.stride(), self.bytes.len());
        let more = stride + posting.record.len();
        if self.bytes.capacity() < old_len + more {
            // Doubling would waste a quarter of the memory of all the terms' last blocks.
            self.bytes.reserve_exact(more.max(old_len / 4).max(16));
        }
        self.bytes.resize(old_len + more, 0);
        let start = at * stride;
        if !posting.record.is_empty() {
            self.bytes.copy_within(record_at..old_len, record_at + more);
            self.bytes[record_at + stride..record_at + more].copy_from_slice(posting.record);
        }
        if start < record_at {
            self.bytes.copy_within(start..record_at, start + stride);
        }
        let packed = u64::from(step) | u64::from(posting.code) << (8 * self.width);
        for (byte, packed) in self.bytes[start..start + stride]
            .iter_mut()
            .zip(packed.to_le_bytes())
        {
            *byte = packed;
        }
        self.len += 1;
    }

    /// Removes a document from a block that has it, and has another.
    pub fn remove(&mut self, doc: DocId) {
        let mut docs = [0; _];
        let docs = self.docs(&mut docs);
        let at = docs
            .binary_search(&doc)
            .expect("the block has the document");
        let before = docs[..at].last().copied();
        match (before, docs.get(at + 1)) {
            (None, _) => {
                self.first = docs[1];
                self.set_step(1, 0);
            }
            (Some(before), None) => self.last = before,
            (Some(before), Some(after)) if width_of(after - before) <= self.width.into() => {
                self.set_step(at + 1, after - before);
            }
            _ => {
                let mut postings = self.postings();
                postings.remove(at);
                *self = Self::new(&postings);
                return;
            }
        }
        if self.code(at) == RECORDED {
            let record = self.reader().record_span(at);
            self.bytes.drain(record);
        }
        self.bytes
            .drain(at * self.stride()..(at + 1) * self.stride());
        self.len -= 1;
        if self.bytes.len() < self.bytes.capacity() / 2 {
            self.bytes.shrink_to_fit();
        }
    }
}

/// Finds the hits of a block's postings, which must be asked for in order.
pub struct Reader<'a> {
    block: &'a Block,
    /// How many postings' records come before `records`.
    passed: usize,
    records: &'a [u8],
}

impl<'a> Reader<'a> {
    #[inline]
    pub fn hits(&mut self, at: usize) -> Hits<'a> {
        match self.block.code(at) {
            RECORDED => {
                self.pass_to(at);
                Hits::Recorded(hits::next_record(&mut { self.records }))
            }
            code => Hits::Coded(code),
        }
    }

    #[inline]
    fn pass_to(&mut self, at: usize) {
        let passed = self.passed..at;
        for _ in 0..passed.filter(|&it| self.block.code(it) == RECORDED).count() {
            hits::next_record(&mut self.records);
        }
        self.passed = at;
    }

    /// Where the record of the posting at `at` lies in the block's bytes, or would lie.
    fn record_span(&mut self, at: usize) -> std::ops::Range<usize> {
        self.pass_to(at);
        let start = self.block.bytes.len() - self.records.len();
        self.pass_to(at + 1);
        start..self.block.bytes.len() - self.records.len()
    }
}
