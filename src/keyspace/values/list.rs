//! Lists. A short one is packed in its entry; a long one is a deque of packed blocks.
//!
//! As in Redis, a list is converted to blocks when an edit could make it outgrow one block, and is
//! packed again when it is down to half of one. The gap keeps it from converting back and forth.

#[cfg(test)]
mod tests;

use std::convert::Infallible;
use std::ops::{ControlFlow, Range};

use ref_cast::RefCast;
use smallvec::SmallVec;

use super::{Form, Kind, Large, Value};
use crate::collections::block_list::{BlockList, End, Limits};
use crate::collections::packed::{Element, Packed, Position};
use crate::config::Config;
use crate::keyspace::Entry;
use crate::keyspace::entry::Payload;

/// An item copied out of its list. Most need no allocation.
pub type OwnedItem = SmallVec<[u8; 128]>;

/// An entry that holds a list.
#[derive(RefCast)]
#[repr(transparent)]
pub struct List(Entry);

/// A list's items in either encoding, borrowed for reading or for writing.
enum Items<P, B> {
    Packed(Packed<P>),
    Blocks(B),
}

impl List {
    /// The settings for block size and compression, which every edit needs.
    #[inline]
    pub fn limits(config: &Config) -> Limits {
        let encodings = &config.encodings;
        Limits::new(
            encodings.list_max_listpack_size.into(),
            encodings.list_compress_depth,
        )
        .with_blocks_up_to(encodings.list_block_bytes)
    }

    /// Makes a list from loaded blocks. A single block that is within `limits` is packed in the
    /// entry.
    pub fn from_blocks(key: &[u8], blocks: BlockList, limits: Limits) -> Self {
        let scratch = &mut Vec::new();
        match blocks
            .only_block()
            .filter(|block| limits.fits(block.listpack_bytes(), block.len()))
        {
            Some(block) => Self(Entry::new(
                key,
                Form::PackedList,
                block.unpack(scratch).as_bytes(),
                None,
            )),
            None => Self(Entry::new_large(key, Large::List(blocks), None)),
        }
    }

    pub fn block_count(&self) -> usize {
        if let Items::Blocks(blocks) = self.items() {
            blocks.block_count()
        } else {
            1
        }
    }

    /// Shows `read` each block, uncompressed, from the front. A packed list is one block.
    pub fn for_each_block(&self, mut read: impl FnMut(Packed<&[u8]>)) {
        let scratch = &mut Vec::new();
        match self.items() {
            Items::Packed(packed) => read(packed),
            Items::Blocks(blocks) => {
                for block in blocks.blocks() {
                    read(block.unpack(scratch));
                }
            }
        }
    }

    #[inline]
    pub fn len(&self) -> usize {
        match self.items() {
            Items::Packed(packed) => packed.len(),
            Items::Blocks(blocks) => blocks.len(),
        }
    }

    /// Calls `read` on the item at `index`. The item is only lent, since its block may have had to
    /// be decompressed.
    pub fn get<R>(&self, index: usize, read: impl FnOnce(Element) -> R) -> Option<R> {
        match self.items() {
            Items::Packed(packed) => packed.get(packed.position(index)).map(read),
            Items::Blocks(blocks) => blocks.get(index, read),
        }
    }

    /// A copy of the item at one end.
    pub fn copy_of_end(&self, end: End) -> Option<OwnedItem> {
        let (at_end, _) = end.split(1, self.len());
        self.get(at_end.start, owned)
    }

    /// Calls `visitor` on the items at `indexes`, which must exist, until it breaks. `from` is the
    /// end of the range to start at.
    #[inline]
    pub fn visit<R>(
        &self,
        indexes: Range<usize>,
        from: End,
        visitor: impl FnMut(Element) -> ControlFlow<R>,
    ) -> ControlFlow<R> {
        match self.items() {
            Items::Packed(packed) => packed.visit(indexes, from, visitor),
            Items::Blocks(blocks) => blocks.visit(indexes, from, visitor),
        }
    }

    #[inline]
    pub fn for_each(&self, indexes: Range<usize>, from: End, mut read: impl FnMut(Element)) {
        let ControlFlow::<Infallible>::Continue(()) = self.visit(indexes, from, |item| {
            read(item);
            ControlFlow::Continue(())
        });
    }

    /// Adds `items` at one end, one after another.
    #[inline]
    pub fn push(&mut self, end: End, items: &[&[u8]], limits: Limits) {
        let elements = items.iter().map(|item| Element::new(item));
        match self.with_room_for(items, limits) {
            Items::Packed(mut packed) => elements.for_each(|element| packed.push_at(end, element)),
            Items::Blocks(blocks) => elements.for_each(|element| blocks.push(end, element, limits)),
        }
    }

    /// Removes the item at one end, after lending it to `read`.
    #[inline]
    pub fn pop<R>(
        &mut self,
        end: End,
        limits: Limits,
        read: impl FnOnce(Element) -> R,
    ) -> Option<R> {
        let result = self.take(end, limits, read);
        self.pack_if_short(limits);
        result
    }

    /// Moves the item at one end to an end of the same list.
    pub fn rotate(&mut self, from: End, to: End, limits: Limits) {
        if let Some(item) = self.take(from, limits, owned) {
            self.push(to, &[&item], limits);
            self.pack_if_short(limits);
        }
    }

    /// Replaces the item at `index`. Returns whether there was one.
    pub fn set(&mut self, index: usize, item: &[u8], limits: Limits) -> bool {
        let exists = index < self.len();
        match self.with_room_for(&[item], limits) {
            _ if !exists => return false,
            Items::Packed(mut packed) => packed.replace(packed.position(index), Element::new(item)),
            Items::Blocks(blocks) => _ = blocks.set(index, Element::new(item), limits),
        }
        self.pack_if_short(limits);
        true
    }

    /// Adds `item` on one side of the first item that equals `pivot`. Returns whether there was one.
    pub fn insert_beside(&mut self, pivot: &[u8], side: End, item: &[u8], limits: Limits) -> bool {
        let pivot = Element::new(pivot);
        let mut index = match side {
            End::Front => 0,
            End::Back => 1,
        };
        let search = self.visit(0..self.len(), End::Front, |candidate| {
            if candidate == pivot {
                return ControlFlow::Break(());
            }
            index += 1;
            ControlFlow::Continue(())
        });
        match self.with_room_for(&[item], limits) {
            _ if search.is_continue() => return false,
            Items::Packed(mut packed) => {
                packed.insert(packed.position(index), &[Element::new(item)])
            }
            Items::Blocks(blocks) => blocks.insert(index, Element::new(item), limits),
        }
        true
    }

    /// Removes up to `count` items that equal `item`, nearest to one end first. Returns how many.
    pub fn remove(&mut self, item: &[u8], from: End, count: usize, limits: Limits) -> usize {
        let sought = Element::new(item);
        let matches = |candidate: Element| candidate == sought;
        let removed = match self.items_mut() {
            Items::Packed(mut packed) => {
                packed.remove_each(packed.view().matching(from, count, matches))
            }
            Items::Blocks(blocks) => blocks.remove_matching(from, count, limits, matches),
        };
        if removed > 0 {
            self.pack_if_short(limits);
        }
        removed
    }

    /// Keeps only the items at `indexes`.
    pub fn trim(&mut self, indexes: Range<usize>, limits: Limits) {
        match self.items_mut() {
            Items::Packed(mut packed) => {
                packed.remove(packed.position(indexes.end), usize::MAX);
                packed.remove(Position::START, indexes.start);
            }
            Items::Blocks(blocks) => blocks.trim(indexes, limits),
        }
        self.pack_if_short(limits);
    }

    #[inline]
    fn take<R>(&mut self, end: End, limits: Limits, read: impl FnOnce(Element) -> R) -> Option<R> {
        match self.items_mut() {
            Items::Packed(mut packed) => packed.pop_at(end, read),
            Items::Blocks(blocks) => blocks.pop(end, limits, read),
        }
    }

    #[inline]
    fn items(&self) -> Items<&[u8], &BlockList> {
        match self.0.large() {
            Some(Large::List(blocks)) => Items::Blocks(blocks),
            _ => Items::Packed(Packed::new(self.0.payload())),
        }
    }

    #[inline]
    fn items_mut(&mut self) -> Items<Payload<'_>, &mut BlockList> {
        if self.0.form() == Form::PackedList {
            return Items::Packed(Packed::new(self.0.payload_mut()));
        }
        let Some(Large::List(blocks)) = self.0.large_mut() else {
            unreachable!("a list's entry")
        };
        Items::Blocks(blocks)
    }

    /// Returns the items for editing, after converting the list to blocks if the `new` items would
    /// not fit in a packed one. Like Redis, this goes by their unencoded lengths.
    #[inline]
    fn with_room_for(
        &mut self,
        new: &[&[u8]],
        limits: Limits,
    ) -> Items<Payload<'_>, &mut BlockList> {
        if let Items::Packed(packed) = self.items()
            && let new_bytes = new.iter().map(|item| item.len()).sum::<usize>()
            && !limits.fits(
                packed.listpack_bytes() + new_bytes,
                packed.len() + new.len(),
            )
        {
            let mut blocks = BlockList::new();
            blocks.push_block(Packed::new(packed.as_bytes().to_vec()), limits);
            self.0.set_large(Large::List(blocks));
        }
        self.items_mut()
    }

    #[inline]
    fn pack_if_short(&mut self, limits: Limits) {
        if let Items::Blocks(blocks) = self.items()
            && let Some(block) = blocks.only_block()
            && limits.fits_twice(block.listpack_bytes(), block.len())
        {
            let payload = block.unpack(&mut Vec::new()).as_bytes().to_vec();
            self.0.set_payload(Form::PackedList, &payload);
        }
    }
}

fn owned(item: Element) -> OwnedItem {
    OwnedItem::from_slice(&item.text())
}

impl Value for List {
    const KIND: Kind = Kind::List;

    fn empty(key: &[u8]) -> Self {
        Self(Entry::new(key, Form::PackedList, &[], None))
    }

    fn into_entry(self) -> Entry {
        self.0
    }

    fn encoding(&self) -> &'static str {
        match self.items() {
            Items::Packed(_) => "listpack",
            Items::Blocks(_) => "quicklist",
        }
    }

    fn outside_bytes(&self, samples: usize) -> usize {
        match self.items() {
            Items::Packed(_) => 0,
            Items::Blocks(blocks) => blocks.heap_bytes(samples),
        }
    }

    fn allocations(&self) -> usize {
        match self.items() {
            Items::Packed(_) => 1,
            Items::Blocks(blocks) => blocks.block_count(),
        }
    }
}
