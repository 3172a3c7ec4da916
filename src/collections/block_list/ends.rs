//! List operations on a packed sequence, from either end. They serve both a block of a long list
//! and the whole of a short one.

use std::ops::{ControlFlow, Range};

use crate::collections::buffer::Buffer;
use crate::collections::packed::{Element, Packed, Position};

/// One end of a list.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum End {
    Front,
    Back,
}

impl End {
    /// The indexes of the `count` elements at this end of a list of `len`, and those of the others.
    #[inline]
    pub fn split(self, count: usize, len: usize) -> (Range<usize>, Range<usize>) {
        let count = count.min(len);
        match self {
            Self::Front => (0..count, count..len),
            Self::Back => (len - count..len, 0..len - count),
        }
    }
}

impl Packed<&[u8]> {
    /// Shows `visitor` the elements at `indexes`, which must exist, starting from one end, until it breaks.
    #[inline]
    pub fn visit<R>(
        self,
        indexes: Range<usize>,
        from: End,
        visitor: impl FnMut(Element) -> ControlFlow<R>,
    ) -> ControlFlow<R> {
        match from {
            End::Front => self
                .iter_from(self.position(indexes.start))
                .take(indexes.len())
                .try_for_each(visitor),
            End::Back => {
                let span = Position::START..self.position(indexes.end);
                self.range(span)
                    .rev()
                    .take(indexes.len())
                    .try_for_each(visitor)
            }
        }
    }

    /// The indexes of the first `limit` elements that `matches` accepts, searching from one end.
    /// They are returned in descending order.
    pub fn matching(
        self,
        from: End,
        limit: usize,
        mut matches: impl FnMut(Element) -> bool,
    ) -> Vec<usize> {
        let elements = self.iter();
        let indexes = 0..self.len();
        let index_of_match = |(index, element)| matches(element).then_some(index);
        let mut found: Vec<usize> = match from {
            End::Front => indexes
                .zip(elements)
                .filter_map(index_of_match)
                .take(limit)
                .collect(),
            End::Back => indexes
                .rev()
                .zip(elements.rev())
                .filter_map(index_of_match)
                .take(limit)
                .collect(),
        };
        if from == End::Front {
            found.reverse();
        }
        found
    }
}

impl<B: Buffer> Packed<B> {
    #[inline]
    pub fn push_at(&mut self, end: End, element: Element) {
        let at = if end == End::Front {
            Position::START
        } else {
            self.end()
        };
        self.insert(at, &[element]);
    }

    /// Removes the element at one end, after lending it to `read`.
    #[inline]
    pub fn pop_at<R>(&mut self, end: End, read: impl FnOnce(Element) -> R) -> Option<R> {
        let at = if end == End::Front {
            Position::START
        } else {
            self.skip_back(self.end(), 1)
        };
        let result = self.view().get(at).map(read);
        self.remove(at, 1);
        result
    }

    /// Removes the elements at `indexes`, which must be in descending order. Returns how many it
    /// removed.
    pub fn remove_each(&mut self, mut indexes: Vec<usize>) -> usize {
        let mut visited = 0..;
        self.retain(1, |_| {
            let index = visited.next();
            indexes.pop_if(|next| Some(*next) == index).is_none()
        })
    }
}
