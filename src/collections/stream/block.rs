//! A block of consecutive stream entries. It has those that a stream node has in Redis, in a tighter layout.
//!
//! ```text
//! head:   field sample ...
//! entry:  length and flags | ms offset | seq offset | value ...                     | length, backwards
//!     or  length and flags | ms offset | seq offset | field count | field value ... | length, backwards
//! ```
//!
//! The head has fields, as a rule the first entry's, which entries with the same ones leave out. Their values are
//! written as [differences](delta) from the head's samples. IDs are offsets from the first entry's. The lengths
//! let a reader pass over an entry in either direction. Deleting an entry only sets a flag.

use std::ops::Range;
use std::{array, iter};

use super::StreamId;
use super::node::{self, DELETED, SHARES_FIELDS};
use crate::collections::delta::{self, NO_SAMPLE, Pieces};
use crate::collections::packed::{Element, Packed, encoded_len};
use crate::collections::varint;
use crate::os::memory::{Allocation, cells};

/// An entry's flags are the low bits of its first byte.
const FLAG_BITS: u32 = 2;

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
    pub(super) flags: u8,
    span: Range<usize>,
    head: &'a [u8],
    body: &'a [u8],
}

impl<'a> StreamEntry<'a> {
    /// The entry's fields and their values, in order.
    #[inline]
    pub fn fields(mut self) -> impl Iterator<Item = (Element<'a>, Pieces<'a>)> {
        (0..self.field_count).map(move |_| {
            let (field, sample) = match self.flags & SHARES_FIELDS {
                0 => (delta::read_whole(&mut self.body), NO_SAMPLE),
                _ => read_field(&mut self.head),
            };
            (field, delta::read(&mut self.body, sample))
        })
    }

    /// The fields and values in turn.
    pub fn words(self) -> impl Iterator<Item = Pieces<'a>> {
        (self.fields()).flat_map(|(field, value)| [Pieces::Whole(field), value])
    }

    fn is_live(&self) -> bool {
        self.flags & DELETED == 0
    }
}

/// Takes a field and its sample off the front of a head.
#[inline]
fn read_field<'a>(head: &mut &'a [u8]) -> (Element<'a>, Element<'a>) {
    (delta::read_whole(head), delta::read_whole(head))
}

#[derive(Clone)]
pub struct Block {
    /// The ID of the first entry, even once that is deleted.
    base: StreamId,
    /// Apart from the entries, so that a new entry can be compared with it while it is written.
    head: Box<[u8]>,
    bytes: Vec<u8>,
    /// No entry before this offset is live. Reads start here, so a capped stream does not walk
    /// over what it has trimmed.
    start: usize,
    /// The size that the block would have as a node, without its two counts. It says when the block is full.
    node_bytes: usize,
    head_fields: u32,
    live: u32,
    deleted: u32,
}

impl Block {
    /// The block exactly as it is, deleted entries included, for this process to read again.
    pub(super) fn to_image(&self) -> Vec<u8> {
        let header = [
            self.base.ms,
            self.base.seq,
            self.head.len() as u64,
            self.start as u64,
            self.node_bytes as u64,
            self.head_fields.into(),
            self.live.into(),
            self.deleted.into(),
        ];
        let header = header.map(u64::to_ne_bytes);
        [header.as_flattened(), &self.head, &self.bytes].concat()
    }

    pub(super) fn from_image(image: &[u8]) -> Self {
        let (header, rest) = image.split_at(size_of::<[u64; 8]>());
        let [
            ms,
            seq,
            head_len,
            start,
            node_bytes,
            head_fields,
            live,
            deleted,
        ] = array::from_fn(|nth| u64::from_ne_bytes(header.as_chunks().0[nth]));
        let (head, bytes) = rest.split_at(head_len as usize);
        Self {
            base: StreamId { ms, seq },
            head: head.into(),
            bytes: bytes.into(),
            start: start as usize,
            node_bytes: node_bytes as usize,
            head_fields: head_fields as u32,
            live: live as u32,
            deleted: deleted as u32,
        }
    }

    pub(super) fn allocation(&self) -> Allocation<'_> {
        (&self.bytes).into()
    }

    /// Creates a block of one entry, with room for `capacity` bytes. `fields` are those that entries
    /// may share, and `words` alternates the entry's fields and values.
    pub fn new<'a>(
        fields: impl ExactSizeIterator<Item = Element<'a>> + Clone,
        id: StreamId,
        words: &[&[u8]],
        capacity: usize,
    ) -> Self {
        let mut head = Vec::new();
        let mut values = words.iter().skip(1).step_by(2);
        for field in fields.clone() {
            delta::write(field, NO_SAMPLE, &mut head);
            let sample = values.next().map_or(NO_SAMPLE, |value| Element::new(value));
            delta::write(sample, NO_SAMPLE, &mut head);
        }
        let mut block = Self {
            base: id,
            head: head.into(),
            bytes: Vec::with_capacity(capacity),
            start: 0,
            head_fields: fields.len() as u32,
            node_bytes: node::head_bytes(fields),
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
        cells::capacity(self.head.len()) + cells::capacity(self.bytes.capacity())
    }

    /// Whether an entry of these `words` may be added. Like Redis, this goes by their unencoded lengths.
    #[inline]
    pub fn has_room(&self, words: &[&[u8]], limits: BlockLimits) -> bool {
        let counts =
            [self.live, self.deleted].map(|entries| encoded_len(Element::Int(entries.into())));
        let listpack_bytes = self.node_bytes + counts.iter().sum::<usize>();
        listpack_bytes + words.iter().map(|word| word.len()).sum::<usize>() < limits.max_bytes
            && ((self.live + self.deleted) as usize) < limits.max_entries
    }

    fn fields(&self) -> impl ExactSizeIterator<Item = Element<'_>> {
        let mut head = &self.head[..];
        (0..self.head_fields).map(move |_| read_field(&mut head).0)
    }

    #[inline]
    pub fn push(&mut self, id: StreamId, words: &[&[u8]]) {
        let field_count = words.len() / 2;
        let own_fields = words.iter().step_by(2).map(|field| Element::new(field));
        let shares_fields =
            self.head_fields as usize == field_count && self.fields().eq(own_fields);
        let flags = if shares_fields { SHARES_FIELDS } else { 0 };
        let offsets = node::offsets(id, self.base);
        self.node_bytes += node::frame_bytes(flags, offsets, field_count);

        let out = &mut self.bytes;
        let at = out.len();
        out.push(0);
        for offset in offsets {
            varint::write(varint::zigzag(offset), out);
        }
        let mut write = |word: &[u8], sample, out: &mut Vec<u8>| {
            let element = Element::new(word);
            self.node_bytes += encoded_len(element);
            delta::write(element, sample, out);
        };
        if shares_fields {
            let mut head = &self.head[..];
            for pair in words.chunks_exact(2) {
                write(pair[1], read_field(&mut head).1, out);
            }
        } else {
            varint::write(field_count as u64, out);
            for word in words {
                write(word, NO_SAMPLE, out);
            }
        }
        frame(out, at, flags);
        self.live += 1;
    }

    /// The block as a stream node of an RDB file.
    pub fn to_node(&self) -> Packed<Vec<u8>> {
        let entries = iter::successors(self.entry_at(0), |entry| self.entry_at(entry.span.end));
        let counts = [self.live, self.deleted];
        node::build(self.base, counts, self.fields(), entries, self.node_bytes)
    }

    /// Frees the block's spare capacity, and returns the size of its entries.
    pub fn shrink(&mut self) -> usize {
        self.bytes.shrink_to_fit();
        self.bytes.len()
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
        iter::successors(self.entry_before(self.bytes.len()), |entry| {
            self.entry_before(entry.span.start)
        })
        .take_while(|entry| entry.span.start >= self.start)
        .filter(StreamEntry::is_live)
    }

    /// The ID of the last entry, even if that is deleted.
    pub fn last_id(&self) -> StreamId {
        self.entry_before(self.bytes.len())
            .map_or(self.base, |entry| entry.id)
    }

    /// Offers each live entry to `judge`, oldest first. `Some(true)` deletes the entry,
    /// `Some(false)` keeps it, and `None` stops. Returns how many entries were deleted.
    pub fn delete_where(&mut self, mut judge: impl FnMut(StreamId) -> Option<bool>) -> u64 {
        let mut at = self.start;
        let live_before = self.live;
        while let Some(entry) = self.entry_at(at) {
            let end = entry.span.end;
            if entry.is_live() {
                let Some(is_deleted) = judge(entry.id) else {
                    break;
                };
                if is_deleted {
                    self.bytes[at] |= DELETED;
                    self.live -= 1;
                    self.deleted += 1;
                }
            }
            if self.bytes[at] & DELETED != 0 && at == self.start {
                self.start = end;
            }
            at = end;
        }
        (live_before - self.live).into()
    }

    #[inline(always)]
    fn entry_at(&self, at: usize) -> Option<StreamEntry<'_>> {
        let mut body = &self.bytes[at..];
        let flags = body.first()? & (DELETED | SHARES_FIELDS);
        let len = varint::read(&mut body) as usize >> FLAG_BITS;
        let framed_len = self.bytes.len() - at - body.len() + len;
        let [ms, seq] = [(); 2].map(|()| varint::unzigzag(varint::read(&mut body) as u64));
        Some(StreamEntry {
            id: StreamId {
                ms: self.base.ms.wrapping_add_signed(ms),
                seq: self.base.seq.wrapping_add_signed(seq),
            },
            field_count: match flags & SHARES_FIELDS {
                0 => varint::read(&mut body) as usize,
                _ => self.head_fields as usize,
            },
            flags,
            span: at..at + framed_len + varint::len(framed_len as u64),
            head: &self.head,
            body,
        })
    }

    fn entry_before(&self, end: usize) -> Option<StreamEntry<'_>> {
        let framed_len = varint::read_backwards(&self.bytes[..end])?;
        self.entry_at(end - varint::len(framed_len) - framed_len as usize)
    }
}

/// Puts the lengths around the entry that ends `out`, which starts with one spare byte at offset `at`.
#[inline]
fn frame(out: &mut Vec<u8>, at: usize, flags: u8) {
    let header = ((out.len() - at - 1) as u64) << FLAG_BITS | u64::from(flags);
    if header < 0x80 {
        out[at] = header as u8;
    } else {
        let end = out.len();
        varint::write(header, out);
        out[at] = out.remove(end);
        let rest = out.len() - end;
        out[at + 1..].rotate_right(rest);
    }
    let end = out.len();
    varint::write((end - at) as u64, out);
    out[end..].reverse();
}
