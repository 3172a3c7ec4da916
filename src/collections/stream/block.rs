//! A block of consecutive stream entries, in the listpack layout that a stream node has in an RDB
//! file.
//!
//! ```text
//! head:   field count | field ... | 0
//! entry:  flags | ms offset | seq offset | value ...                     | element count
//!     or  flags | ms offset | seq offset | field count | field value ... | element count
//! ```
//!
//! The head has fields, as a rule the first entry's, which entries with the same ones leave out. IDs are
//! offsets from the first entry's. The count of an entry's other elements lets a reader walk backwards. Deleting
//! an entry only sets a flag. In an RDB file, the counts of live and deleted entries come before the head.

use std::ops::Range;
use std::{array, iter};

use smallvec::SmallVec;

use super::StreamId;
use crate::collections::packed::{Element, Iter, Packed, Position, encoded_len};
use crate::os::memory::Allocation;

const DELETED: i64 = 1;
const SHARES_FIELDS: i64 = 2;

/// The limits at which a block is full.
#[derive(Clone, Copy, Debug)]
pub struct BlockLimits {
    max_bytes: usize,
    max_entries: usize,
}

impl BlockLimits {
    /// The most bytes of fields and values in one entry, or block. It keeps a listpack's size in 32 bits.
    pub const MAX_BYTES: usize = 1 << 30;

    /// From `stream-node-max-bytes` and `stream-node-max-entries`, in which zero is no limit.
    #[inline]
    pub fn new(max_bytes: usize, max_entries: usize) -> Self {
        let at_most = |limit: usize, most: usize| if limit == 0 { most } else { limit.min(most) };
        Self {
            max_bytes: at_most(max_bytes, Self::MAX_BYTES),
            max_entries: at_most(max_entries, usize::MAX),
        }
    }
}

/// An entry, borrowed from its block.
#[derive(Clone)]
pub struct StreamEntry<'a> {
    pub id: StreamId,
    pub field_count: usize,
    flags: i64,
    span: Range<Position>,
    head_fields: Iter<'a>,
    body: Iter<'a>,
}

impl<'a> StreamEntry<'a> {
    /// The entry's fields and their values, in order.
    #[inline]
    pub fn fields(mut self) -> impl Iterator<Item = (Element<'a>, Element<'a>)> {
        let count = self.field_count;
        let shares_fields = self.flags & SHARES_FIELDS != 0;
        let next_pair = move || {
            let field = if shares_fields {
                self.head_fields.next()
            } else {
                self.body.next()
            };
            field.zip(self.body.next())
        };
        iter::from_fn(next_pair).take(count)
    }

    fn is_live(&self) -> bool {
        self.flags & DELETED == 0
    }
}

#[derive(Clone)]
pub struct Block {
    /// The ID of the first entry, even once that is deleted.
    base: StreamId,
    elements: Packed<Vec<u8>>,
    /// No entry before this position is live. Reads start here, so a capped stream does not walk
    /// over what it has trimmed.
    start: Position,
    live: u32,
    deleted: u32,
}

impl Block {
    /// The block exactly as it is, deleted entries included, for this process to read again.
    pub(super) fn to_image(&self) -> Vec<u8> {
        let counts = u64::from(self.live) << 32 | u64::from(self.deleted);
        let header = [
            self.base.ms,
            self.base.seq,
            self.start.offset() as u64,
            counts,
        ];
        [
            header.map(u64::to_ne_bytes).as_flattened(),
            self.elements.as_bytes(),
        ]
        .concat()
    }

    pub(super) fn from_image(image: &[u8]) -> Self {
        let (header, elements) = image.split_at(4 * size_of::<u64>());
        let [ms, seq, start, counts] =
            array::from_fn(|nth| u64::from_ne_bytes(header.as_chunks().0[nth]));
        Self {
            base: StreamId { ms, seq },
            elements: Packed::new(elements.to_vec()),
            start: Position::at_offset(start as usize),
            live: (counts >> 32) as u32,
            deleted: counts as u32,
        }
    }

    pub(super) fn allocation(&self) -> Allocation<'_> {
        self.elements.storage().into()
    }

    /// Creates a block of one entry, with room for `capacity` bytes. `head` has the fields that
    /// entries may share, and `words` alternates the entry's fields and values.
    pub fn new<'a>(
        head: impl ExactSizeIterator<Item = Element<'a>>,
        id: StreamId,
        words: &[&[u8]],
        capacity: usize,
    ) -> Self {
        let mut elements = Packed::new(Vec::with_capacity(capacity));
        elements.push(&[count(head.len())]);
        for field in head {
            elements.push(&[field]);
        }
        elements.push(&[count(0)]);
        let mut block = Self {
            base: id,
            start: elements.end(),
            elements,
            live: 0,
            deleted: 0,
        };
        block.push(id, words);
        block
    }

    pub fn base(&self) -> StreamId {
        self.base
    }

    /// How many entries are not deleted.
    pub fn len(&self) -> u64 {
        self.live.into()
    }

    pub fn heap_bytes(&self) -> usize {
        self.elements.storage().capacity()
    }

    /// Whether an entry of these `words` may be added. Like Redis, this goes by their unencoded lengths.
    #[inline]
    pub fn has_room(&self, words: &[&[u8]], limits: BlockLimits) -> bool {
        let counts =
            [self.live, self.deleted].map(|entries| encoded_len(Element::Int(entries.into())));
        let listpack_bytes = self.elements.listpack_bytes() + counts.iter().sum::<usize>();
        listpack_bytes + words.iter().map(|word| word.len()).sum::<usize>() < limits.max_bytes
            && ((self.live + self.deleted) as usize) < limits.max_entries
    }

    #[inline]
    pub fn push(&mut self, id: StreamId, words: &[&[u8]]) {
        let (field_count, head_fields) = self.head();
        let shares_fields = field_count == words.len() / 2
            && words
                .iter()
                .step_by(2)
                .zip(head_fields)
                .all(|(field, known)| Element::new(field) == known);
        let mut entry = SmallVec::<[Element; 24]>::new();
        entry.push(Element::Int(if shares_fields { SHARES_FIELDS } else { 0 }));
        entry.push(Element::Int(id.ms.wrapping_sub(self.base.ms) as i64));
        entry.push(Element::Int(id.seq.wrapping_sub(self.base.seq) as i64));
        if shares_fields {
            entry.extend(words.chunks_exact(2).map(|pair| Element::new(pair[1])));
        } else {
            entry.push(count(words.len() / 2));
            entry.extend(words.iter().map(|word| Element::new(word)));
        }
        entry.push(count(entry.len()));
        self.elements.push(&entry);
        self.live += 1;
    }

    /// The block as a stream node of an RDB file, which starts with the counts of live and deleted
    /// entries.
    pub fn to_node(&self) -> Packed<Vec<u8>> {
        let mut node = Packed::new(Vec::with_capacity(self.elements.listpack_bytes() + 16));
        node.push(&[self.live, self.deleted].map(|entries| Element::Int(entries.into())));
        node.append(self.elements.view().iter());
        node
    }

    /// Frees the block's spare capacity.
    pub fn shrink(&mut self) {
        let mut storage = std::mem::take(&mut self.elements).into_storage();
        storage.shrink_to_fit();
        self.elements = Packed::new(storage);
    }

    /// The live entries, oldest first.
    #[inline]
    pub fn entries(&self) -> impl Iterator<Item = StreamEntry<'_>> {
        iter::successors(self.entry_at(self.start), |entry| {
            self.entry_at(entry.span.end)
        })
        .filter(StreamEntry::is_live)
    }

    /// The live entries, newest first.
    pub fn entries_reversed(&self) -> impl Iterator<Item = StreamEntry<'_>> {
        iter::successors(self.entry_before(self.elements.end()), |entry| {
            self.entry_before(entry.span.start)
        })
        .take_while(|entry| entry.span.start >= self.start)
        .filter(StreamEntry::is_live)
    }

    /// The ID of the last entry, even if that is deleted.
    pub fn last_id(&self) -> StreamId {
        self.entry_before(self.elements.end())
            .map_or(self.base, |entry| entry.id)
    }

    /// Offers each live entry to `judge`, oldest first. `Some(true)` deletes the entry,
    /// `Some(false)` keeps it, and `None` stops. Returns how many entries were deleted.
    pub fn delete_where(&mut self, mut judge: impl FnMut(StreamId) -> Option<bool>) -> u64 {
        let mut at = self.start;
        let live_before = self.live;
        while let Some(entry) = self.entry_at(at) {
            let mut flags = entry.flags;
            let end = entry.span.end;
            if entry.is_live() {
                let Some(is_deleted) = judge(entry.id) else {
                    break;
                };
                if is_deleted {
                    flags |= DELETED;
                    self.elements.replace(at, Element::Int(flags));
                    self.live -= 1;
                    self.deleted += 1;
                }
            }
            if flags & DELETED != 0 && at == self.start {
                self.start = end;
            }
            at = end;
        }
        (live_before - self.live).into()
    }

    /// How many fields the head has, and the elements from the first of them on.
    #[inline]
    fn head(&self) -> (usize, Iter<'_>) {
        let mut elements = self.elements.view().iter();
        (number(elements.next()).unwrap_or(0) as usize, elements)
    }

    #[inline]
    fn entry_at(&self, at: Position) -> Option<StreamEntry<'_>> {
        let mut body = self.elements.view().iter_from(at);
        let flags = number(body.next())?;
        let ms = number(body.next())?;
        let seq = number(body.next())?;
        let id = StreamId {
            ms: self.base.ms.wrapping_add_signed(ms),
            seq: self.base.seq.wrapping_add_signed(seq),
        };
        let (head_field_count, head_fields) = self.head();
        let (field_count, elements_each) = match flags & SHARES_FIELDS {
            0 => (number(body.next())? as usize, 2),
            _ => (head_field_count, 1),
        };
        let end = self
            .elements
            .skip(body.position(), field_count * elements_each + 1);
        Some(StreamEntry {
            id,
            field_count,
            flags,
            span: at..end,
            head_fields,
            body,
        })
    }

    fn entry_before(&self, end: Position) -> Option<StreamEntry<'_>> {
        // The zero that ends the head stops a walk backwards.
        match number(self.elements.view().range(Position::START..end).next_back())? {
            0 => None,
            others => self.entry_at(self.elements.skip_back(end, others as usize + 1)),
        }
    }
}

fn count(count: usize) -> Element<'static> {
    Element::Int(count as i64)
}

#[inline]
fn number(element: Option<Element>) -> Option<i64> {
    match element? {
        Element::Int(number) => Some(number),
        Element::Bytes(_) => None,
    }
}
