//! A listpack: a sequence of strings and integers laid end to end, which is the compact encoding of
//! small collections.
//!
//! The storage holds a little-endian `u16` count and then the elements, encoded as in a Redis listpack.
//! Empty storage is an empty sequence too. A borrowed sequence, from [`Packed::view`], hands out elements.

mod element;
mod encoding;
mod listpack;
#[cfg(test)]
pub mod tests;

use std::ops::Range;

use super::buffer::Buffer;
pub use element::Element;
use encoding::Encoded;
pub use listpack::EMPTY_LISTPACK_BYTES;

const HEADER_BYTES: usize = 2;
/// The header's value for a sequence of this many elements or more, whose length must be counted by
/// walking it.
const UNCOUNTED: usize = u16::MAX as usize;

/// The bytes that `element` adds to a sequence.
#[inline]
pub fn encoded_len(element: Element) -> usize {
    Encoded::new(element).len()
}

/// A packed sequence in storage `B`. Each element must be shorter than 4 GiB.
#[derive(Clone, Copy, Debug, Default)]
pub struct Packed<B>(B);

/// The start of an element, or the end of the sequence. An edit invalidates the positions after it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Position(usize);

impl Position {
    pub const START: Self = Self(0);
}

impl<B: AsRef<[u8]>> Packed<B> {
    /// Wraps storage that is empty or that a `Packed` filled. Other bytes may make later calls panic.
    pub fn new(storage: B) -> Self {
        Self(storage)
    }

    pub fn storage(&self) -> &B {
        &self.0
    }

    pub fn into_storage(self) -> B {
        self.0
    }

    pub fn as_bytes(&self) -> &[u8] {
        self.0.as_ref()
    }

    pub fn view(&self) -> Packed<&[u8]> {
        Packed(self.as_bytes())
    }

    pub fn len(&self) -> usize {
        match self.stored_count() {
            UNCOUNTED => self.view().iter().count(),
            count => count,
        }
    }

    pub fn is_empty(&self) -> bool {
        self.end() == Position::START
    }

    fn stored_count(&self) -> usize {
        self.as_bytes()
            .first_chunk()
            .map_or(0, |&header| u16::from_le_bytes(header).into())
    }

    /// The position after the last element.
    pub fn end(&self) -> Position {
        Position(self.view().body().len())
    }

    /// The position of the element at `index`, or else the end. Walks from the nearer end.
    pub fn position(&self, index: usize) -> Position {
        let count = self.stored_count();
        if count == UNCOUNTED || index <= count / 2 {
            self.skip(Position::START, index)
        } else {
            self.skip_back(self.end(), count.saturating_sub(index))
        }
    }

    /// The position `count` elements after `from`, stopping at the end.
    #[inline]
    pub fn skip(&self, from: Position, count: usize) -> Position {
        let body = self.view().body();
        let mut offset = from.0;
        let mut left = count;
        while left > 0 && offset < body.len() {
            offset += encoding::first_len(&body[offset..]);
            left -= 1;
        }
        Position(offset)
    }

    /// The position `count` elements before `from`, stopping at the start.
    #[inline]
    pub fn skip_back(&self, from: Position, count: usize) -> Position {
        let body = self.view().body();
        let mut offset = from.0;
        let mut left = count;
        while left > 0 && offset > 0 {
            offset -= encoding::last_len(&body[..offset]);
            left -= 1;
        }
        Position(offset)
    }

    /// Looks for `sought` in the first element of each group of `stride`: 1 for a set, 2 for a hash's fields.
    #[inline]
    pub fn find(&self, sought: Element, stride: usize) -> Option<Position> {
        debug_assert!(stride > 0);
        let body = self.view().body();
        let sought = Encoded::new(sought);
        let mut at = Position::START;
        while at.0 < body.len() {
            if sought.is_first_in(&body[at.0..]) {
                return Some(at);
            }
            at = self.skip(at, stride);
        }
        None
    }

    /// The index of the first element that equals `sought`.
    #[inline]
    pub fn index_of(&self, sought: Element) -> Option<usize> {
        let sought = Encoded::new(sought);
        let mut rest = self.view().body();
        let mut index = 0;
        while !rest.is_empty() {
            if sought.is_first_in(rest) {
                return Some(index);
            }
            rest = &rest[encoding::first_len(rest)..];
            index += 1;
        }
        None
    }
}

impl<'a> Packed<&'a [u8]> {
    #[inline]
    fn body(self) -> &'a [u8] {
        self.0.get(HEADER_BYTES..).unwrap_or_default()
    }

    /// The element at a position; none at the end.
    #[inline]
    pub fn get(self, at: Position) -> Option<Element<'a>> {
        self.iter_from(at).next()
    }

    /// In a sequence of pairs, the element that follows `field`.
    #[inline]
    pub fn value_of(self, field: Element) -> Option<Element<'a>> {
        self.get(self.skip(self.find(field, 2)?, 1))
    }

    #[inline]
    pub fn iter(self) -> Iter<'a> {
        self.iter_from(Position::START)
    }

    #[inline]
    pub fn iter_from(self, start: Position) -> Iter<'a> {
        Iter {
            rest: &self.body()[start.0..],
            offset: start.0,
        }
    }

    #[inline]
    pub fn range(self, span: Range<Position>) -> Iter<'a> {
        Iter {
            rest: &self.body()[span.start.0..span.end.0],
            offset: span.start.0,
        }
    }

    /// The elements two by two. Their number must be even.
    #[inline]
    pub fn pairs(self) -> Pairs<'a> {
        self.iter().pairs()
    }
}

impl<B: Buffer> Packed<B> {
    /// Replaces up to `count` elements from `at` with `elements`, resizing the storage once.
    #[inline]
    pub fn splice(&mut self, at: Position, count: usize, elements: &[Element]) {
        let (end, removed) = self.span(at, count);
        let bytes = elements.iter().map(|&element| encoded_len(element)).sum();
        self.rewrite(at..end, removed, elements.len(), bytes, |mut gap| {
            for &element in elements {
                gap = Encoded::new(element).write(gap);
            }
        });
    }

    /// Adds `elements` ahead of the one at `at`.
    #[inline]
    pub fn insert(&mut self, at: Position, elements: &[Element]) {
        self.splice(at, 0, elements);
    }

    #[inline]
    pub fn push(&mut self, elements: &[Element]) {
        self.insert(self.end(), elements);
    }

    /// Adds `elements` at the end, resizing the storage once for each few of them.
    #[inline]
    pub fn extend<'e>(&mut self, elements: impl Iterator<Item = Element<'e>>) {
        let mut batch = [Element::Int(0); 16];
        let mut len = 0;
        for element in elements {
            batch[len] = element;
            len += 1;
            if len == batch.len() {
                self.push(&batch[..std::mem::take(&mut len)]);
            }
        }
        self.push(&batch[..len]);
    }

    #[inline]
    pub fn replace(&mut self, at: Position, element: Element) {
        self.splice(at, 1, &[element]);
    }

    /// Removes up to `count` elements from `at`.
    #[inline]
    pub fn remove(&mut self, at: Position, count: usize) {
        self.splice(at, count, &[]);
    }

    /// Adds another sequence's elements at the end, without encoding them again.
    pub fn append(&mut self, elements: Iter) {
        let end = self.end();
        let bytes = elements.rest;
        self.rewrite(end..end, 0, elements.count(), bytes.len(), |gap| {
            gap.copy_from_slice(bytes)
        });
    }

    /// Keeps the groups of `stride` elements that `keep` accepts, in one pass. Returns how many
    /// groups were removed.
    pub fn retain(&mut self, stride: usize, mut keep: impl FnMut(Iter) -> bool) -> usize {
        debug_assert!(stride > 0);
        let mut read = Position::START;
        let mut written = 0;
        let mut removed = 0;
        while read < self.end() {
            let (next, count) = self.span(read, stride);
            if keep(self.view().range(read..next)) {
                if removed > 0 {
                    self.0.bytes_mut()[HEADER_BYTES..].copy_within(read.0..next.0, written);
                }
                written += next.0 - read.0;
            } else {
                removed += count;
            }
            read = next;
        }
        if removed > 0 {
            self.rewrite(Position(written)..read, removed, 0, 0, |_| {});
        }
        removed.div_ceil(stride)
    }

    /// Where up to `count` elements from `at` end, and how many there are.
    #[inline]
    fn span(&self, at: Position, count: usize) -> (Position, usize) {
        let mut elements = self.view().iter_from(at);
        let found = elements.by_ref().take(count).count();
        (elements.position(), found)
    }

    /// Swaps the `removed` elements in `span` for `added` others, whose `bytes` are written by `fill`.
    #[inline]
    fn rewrite(
        &mut self,
        span: Range<Position>,
        removed: usize,
        added: usize,
        bytes: usize,
        fill: impl FnOnce(&mut [u8]),
    ) {
        let old_count = self.stored_count();
        if self.as_bytes().is_empty() {
            fill(&mut self.0.splice(0..0, HEADER_BYTES + bytes)[HEADER_BYTES..]);
        } else {
            fill(self.0.splice(
                HEADER_BYTES + span.start.0..HEADER_BYTES + span.end.0,
                bytes,
            ));
        }
        let count = match old_count {
            UNCOUNTED if removed > added => self.view().iter().take(UNCOUNTED).count(),
            _ => (old_count + added - removed).min(UNCOUNTED),
        };
        self.0.bytes_mut()[..HEADER_BYTES].copy_from_slice(&(count as u16).to_le_bytes());
    }
}

/// Walks elements from either end.
#[derive(Clone)]
pub struct Iter<'a> {
    rest: &'a [u8],
    /// Where `rest` starts in the sequence.
    offset: usize,
}

impl<'a> Iter<'a> {
    /// The position of the element that `next` would return.
    pub fn position(&self) -> Position {
        Position(self.offset)
    }

    /// The position of the element that `next_back` last returned.
    pub fn back_position(&self) -> Position {
        Position(self.offset + self.rest.len())
    }

    /// The remaining elements two by two. Their number must be even.
    pub fn pairs(self) -> Pairs<'a> {
        Pairs(self)
    }
}

impl<'a> Iterator for Iter<'a> {
    type Item = Element<'a>;

    #[inline]
    fn next(&mut self) -> Option<Element<'a>> {
        let (element, front_len) = encoding::decode(self.rest)?;
        let len = encoding::with_trailer(front_len);
        self.rest = &self.rest[len..];
        self.offset += len;
        Some(element)
    }
}

impl DoubleEndedIterator for Iter<'_> {
    #[inline]
    fn next_back(&mut self) -> Option<Self::Item> {
        let (rest, last) = self
            .rest
            .split_at(self.rest.len() - encoding::last_len(self.rest));
        self.rest = rest;
        encoding::decode(last).map(|(element, _)| element)
    }
}

/// Walks pairs of elements from either end.
#[derive(Clone)]
pub struct Pairs<'a>(Iter<'a>);

impl<'a> Iterator for Pairs<'a> {
    type Item = (Element<'a>, Element<'a>);

    #[inline]
    fn next(&mut self) -> Option<Self::Item> {
        Some((self.0.next()?, self.0.next()?))
    }
}

impl DoubleEndedIterator for Pairs<'_> {
    #[inline]
    fn next_back(&mut self) -> Option<Self::Item> {
        let second = self.0.next_back()?;
        Some((self.0.next_back()?, second))
    }
}
