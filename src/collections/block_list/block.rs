//! One block of a list: a packed sequence that may be frozen or compressed.

use std::ops::{ControlFlow, Range};

use super::deque_buffer::DequeBuffer;
use super::frozen::Frozen;
use super::{End, Limits};
use crate::collections::lzf;
use crate::collections::packed::{EMPTY_LISTPACK_BYTES, Element, Packed};
use crate::os::memory::Allocation;

/// A smaller block is not compressed, since it cannot save enough to repay the time.
const MIN_COMPRESSIBLE_BYTES: usize = 48;

/// A block of fewer elements is not frozen, since it has little to share.
const MIN_FROZEN_LEN: usize = 3;

#[derive(Clone, Default)]
pub struct Block {
    /// The number of elements. It is kept here so that indexing can skip a block without touching
    /// its bytes.
    len: usize,
    body: Body,
}

#[derive(Clone)]
enum Body {
    Plain(Packed<DequeBuffer>),
    Frozen {
        elements: Frozen,
        listpack_bytes: usize,
    },
    Compressed {
        lzf: Box<[u8]>,
        plain_bytes: usize,
        listpack_bytes: usize,
    },
}

impl Default for Body {
    fn default() -> Self {
        Self::Plain(Packed::default())
    }
}

const _: () = assert!(size_of::<Block>() <= 48);

impl Block {
    pub fn len(&self) -> usize {
        self.len
    }

    pub fn is_empty(&self) -> bool {
        self.len == 0
    }

    pub(super) fn allocation(&self) -> Allocation<'_> {
        match &self.body {
            Body::Plain(elements) => elements.storage().allocation(),
            Body::Frozen { elements, .. } => (&elements.0).into(),
            Body::Compressed { lzf, .. } => lzf.into(),
        }
    }

    pub fn is_compressed(&self) -> bool {
        matches!(self.body, Body::Compressed { .. })
    }

    /// The size of the elements as an uncompressed listpack.
    #[inline]
    pub fn listpack_bytes(&self) -> usize {
        match &self.body {
            Body::Plain(elements) => elements.listpack_bytes(),
            Body::Frozen { listpack_bytes, .. } | Body::Compressed { listpack_bytes, .. } => {
                *listpack_bytes
            }
        }
    }

    /// The block's elements. A frozen or compressed block is unpacked into `scratch`, and stays as it
    /// is itself.
    pub fn unpack<'a>(&'a self, scratch: &'a mut Vec<u8>) -> Packed<&'a [u8]> {
        match &self.body {
            Body::Plain(elements) => elements.view(),
            Body::Frozen { elements, .. } => {
                scratch.reserve(self.listpack_bytes());
                elements.thaw(self.len, scratch);
                Packed::new(scratch)
            }
            Body::Compressed {
                lzf, plain_bytes, ..
            } => {
                lzf::decompress(lzf, *plain_bytes, scratch).expect("we compressed this block");
                Packed::new(scratch)
            }
        }
    }

    /// Shows `visitor` the elements at `offsets`, which must exist, starting from one end, until it breaks.
    #[inline]
    pub(super) fn visit<R>(
        &self,
        offsets: Range<usize>,
        from: End,
        visitor: impl FnMut(Element) -> ControlFlow<R>,
    ) -> ControlFlow<R> {
        match &self.body {
            Body::Frozen { elements, .. } => elements.visit(offsets, from, visitor),
            _ => self.unpack(&mut Vec::new()).visit(offsets, from, visitor),
        }
    }

    pub(super) fn of(element: Element) -> Self {
        let mut block = Self::default();
        block.edit(|elements| elements.push(&[element]));
        block
    }

    pub(super) fn adopt(elements: Packed<Vec<u8>>) -> Self {
        Self {
            len: elements.len(),
            body: Body::Plain(Packed::new(elements.into_storage().into())),
        }
    }

    pub(super) fn heap_bytes(&self) -> usize {
        match &self.body {
            Body::Plain(elements) => elements.storage().capacity(),
            Body::Frozen { elements, .. } => elements.0.len(),
            Body::Compressed { lzf, .. } => lzf.len(),
        }
    }

    /// Whether the block would be within `limits` with `len` more elements of `bytes` in all.
    #[inline]
    pub(super) fn has_room(&self, bytes: usize, len: usize, limits: Limits) -> bool {
        limits.fits_block(self.listpack_bytes() + bytes, self.len + len)
    }

    /// Changes the elements, and leaves them plain.
    #[inline]
    pub(super) fn edit<R>(&mut self, change: impl FnOnce(&mut Packed<DequeBuffer>) -> R) -> R {
        if !matches!(self.body, Body::Plain(_)) {
            self.make_plain();
        }
        let Body::Plain(elements) = &mut self.body else {
            unreachable!("it was just made plain")
        };
        let result = change(elements);
        self.len = elements.len();
        result
    }

    /// Removes up to `limit` matching elements, nearest to one end first. Returns how many.
    pub(super) fn remove_matching(
        &mut self,
        from: End,
        limit: usize,
        matches: &mut impl FnMut(Element) -> bool,
        scratch: &mut Vec<u8>,
    ) -> usize {
        // Searching comes first, so that a block with no match stays as it is.
        let is_without_match = matches!(self.body, Body::Frozen { .. })
            && (self.visit(0..self.len, End::Front, |element| match matches(element) {
                true => ControlFlow::Break(()),
                false => ControlFlow::Continue(()),
            }))
            .is_continue();
        if is_without_match {
            return 0;
        }
        let indexes = self.unpack(scratch).matching(from, limit, matches);
        if indexes.is_empty() {
            0
        } else {
            self.edit(|elements| elements.remove_each(indexes))
        }
    }

    /// Moves the elements from `offset` on to a new block.
    pub(super) fn split_off(&mut self, offset: usize) -> Self {
        let mut rest = Self::default();
        self.edit(|elements| {
            let at = elements.position(offset);
            rest.edit(|rest| rest.append(elements.view().iter_from(at)));
            elements.remove(at, rest.len);
        });
        rest
    }

    pub(super) fn can_absorb(&self, next: &Self, limits: Limits) -> bool {
        !next.is_empty()
            && self.has_room(
                next.listpack_bytes() - EMPTY_LISTPACK_BYTES,
                next.len,
                limits,
            )
    }

    pub(super) fn absorb(&mut self, next: &Self) {
        self.edit(|elements| elements.append(next.unpack(&mut Vec::new()).iter()));
    }

    /// Frees the block's spare capacity.
    pub(super) fn shrink(&mut self) {
        if let Body::Plain(elements) = &mut self.body {
            let mut storage = std::mem::take(elements).into_storage();
            storage.shrink();
            *elements = Packed::new(storage);
        }
    }

    pub(super) fn freeze(&mut self) {
        if let Body::Plain(elements) = &self.body
            && self.len >= MIN_FROZEN_LEN
        {
            self.body = Body::Frozen {
                listpack_bytes: elements.listpack_bytes(),
                elements: Frozen::new(elements.view()),
            };
        }
    }

    /// Compresses the block, if that makes it smaller.
    pub(super) fn compress(&mut self) {
        if matches!(self.body, Body::Frozen { .. }) {
            self.make_plain();
        }
        if let Body::Plain(elements) = &self.body
            && let plain = elements.as_bytes()
            && plain.len() >= MIN_COMPRESSIBLE_BYTES
            && let Some(lzf) =
                lzf::Compressor::default().compress(plain, &mut Vec::with_capacity(plain.len()))
        {
            let listpack_bytes = elements.listpack_bytes();
            self.body = Body::Compressed {
                lzf: lzf.into(),
                plain_bytes: plain.len(),
                listpack_bytes,
            };
        }
    }

    #[inline]
    pub(super) fn decompress(&mut self) {
        if self.is_compressed() {
            self.make_plain();
        }
    }

    #[cold]
    fn make_plain(&mut self) {
        let mut plain = Vec::new();
        self.unpack(&mut plain);
        *self = Self::adopt(Packed::new(plain));
    }
}
