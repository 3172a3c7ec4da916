//! A growable array of rows that never makes a big allocation or a big copy.

use crate::collections::{IsSparse, relocate_vec};

const PAGE_BYTES: usize = 64 << 10;

/// Rows of equal width, in pages. The first page starts small, so that a few rows take little room.
#[derive(Clone)]
pub struct Paged<T> {
    pages: Vec<Vec<T>>,
    width: usize,
    /// A page has two to the power of this many rows.
    shift: u32,
    len: usize,
}

impl<T: Clone> Paged<T> {
    pub fn new(width: usize) -> Self {
        let rows_in_page = (PAGE_BYTES / (width * size_of::<T>())).max(1);
        Self {
            pages: Vec::new(),
            width,
            shift: rows_in_page.ilog2(),
            len: 0,
        }
    }

    pub fn len(&self) -> usize {
        self.len
    }

    #[inline(always)]
    fn locate(&self, index: u32) -> (usize, std::ops::Range<usize>) {
        let start = (index as usize & ((1 << self.shift) - 1)) * self.width;
        (index as usize >> self.shift, start..start + self.width)
    }

    #[inline(always)]
    pub fn row(&self, index: u32) -> &[T] {
        let (page, range) = self.locate(index);
        &self.pages[page][range]
    }

    #[inline]
    pub fn row_mut(&mut self, index: u32) -> &mut [T] {
        let (page, range) = self.locate(index);
        &mut self.pages[page][range]
    }

    /// Appends a row that is filled with `item`, and returns it.
    pub fn push(&mut self, item: T) -> &mut [T] {
        let index = u32::try_from(self.len).expect("there are fewer than 2^32 rows");
        let (page, range) = self.locate(index);
        if page == self.pages.len() {
            self.pages.push(Vec::new());
        }
        let full = self.width << self.shift;
        let room = if page == 0 { range.end * 3 / 2 } else { full };
        let page = &mut self.pages[page];
        if page.capacity() < range.end {
            page.reserve_exact(room.min(full) - page.len());
        }
        page.resize(range.end, item);
        self.len += 1;
        &mut page[range]
    }

    /// Removes a row, and moves the last one into its place.
    pub fn swap_remove(&mut self, index: u32) {
        self.len -= 1;
        let (page, hole) = self.locate(index);
        let (last_page, last) = self.locate(self.len as u32);
        let (earlier, tail) = self.pages.split_at_mut(last_page);
        let tail = &mut tail[0];
        let (before, moved) = tail.split_at_mut(last.start);
        if let Some(page) = earlier.get_mut(page) {
            page[hole].swap_with_slice(moved);
        } else if hole != last {
            before[hole].swap_with_slice(moved);
        }
        tail.truncate(last.start);
        if tail.is_empty() {
            self.pages.pop();
        } else if last_page == 0 && tail.len() < tail.capacity() / 4 {
            tail.shrink_to(2 * tail.len());
        }
    }

    pub fn heap_bytes(&self) -> usize {
        let full_pages = self.pages.len().saturating_sub(1);
        let items = full_pages * (self.width << self.shift);
        (items + self.pages.last().map_or(0, Vec::capacity)) * size_of::<T>()
            + self.pages.capacity() * size_of::<Vec<T>>()
    }

    /// Only the first page can be small enough to share a slab with other allocations.
    pub fn relocate(&mut self, is_sparse: IsSparse) {
        if let Some(first) = self.pages.first_mut() {
            relocate_vec(first, is_sparse);
        }
        relocate_vec(&mut self.pages, is_sparse);
    }
}

/// With a width of one, it is an array of items.
impl<T: Clone> std::ops::Index<u32> for Paged<T> {
    type Output = T;

    #[inline]
    fn index(&self, index: u32) -> &T {
        &self.row(index)[0]
    }
}

impl<T: Clone> std::ops::IndexMut<u32> for Paged<T> {
    #[inline]
    fn index_mut(&mut self, index: u32) -> &mut T {
        &mut self.row_mut(index)[0]
    }
}
