//! An array by the numbers of nodes or edges.

use super::Id;
use crate::collections::prefetch::prefetch_slice;
use crate::collections::{IsSparse, relocate_vec};

const PAGE_LEN: usize = 1024;

/// It lies in pages, so it grows without being copied, and a stretch that was never set costs nothing.
#[derive(Clone, Default)]
pub struct Column<T> {
    pages: Vec<Vec<T>>,
}

impl<T: Default> Column<T> {
    /// `None` stands for the default.
    #[inline]
    pub fn get(&self, id: Id) -> Option<&T> {
        self.pages
            .get(id as usize / PAGE_LEN)?
            .get(id as usize % PAGE_LEN)
    }

    #[inline]
    pub fn get_mut(&mut self, id: Id) -> Option<&mut T> {
        self.pages
            .get_mut(id as usize / PAGE_LEN)?
            .get_mut(id as usize % PAGE_LEN)
    }

    #[inline]
    pub fn entry(&mut self, id: Id) -> &mut T {
        let (page, at) = (id as usize / PAGE_LEN, id as usize % PAGE_LEN);
        if page >= self.pages.len() {
            self.pages.resize_with(page + 1, Vec::new);
        }
        let page = &mut self.pages[page];
        if at >= page.len() {
            page.reserve_exact((at + 1).next_power_of_two() - page.len());
            page.resize_with(at + 1, T::default);
        }
        &mut page[at]
    }

    /// Starts loading some items, and then has `further` start loading what each points to.
    #[inline]
    pub fn prefetch(&self, ids: impl Iterator<Item = Id> + Clone, further: impl Fn(&T)) {
        let items = ids.filter_map(|id| self.get(id));
        items
            .clone()
            .for_each(|item| prefetch_slice(std::slice::from_ref(item)));
        items.for_each(further);
    }

    /// Frees the pages that lie wholly at or above `limit`.
    pub fn truncate(&mut self, limit: Id) {
        self.pages.truncate((limit as usize).div_ceil(PAGE_LEN));
    }

    pub fn heap_bytes(&self) -> usize {
        let items: usize = self.pages.iter().map(Vec::capacity).sum();
        items * size_of::<T>() + self.pages.capacity() * size_of::<Vec<T>>()
    }

    /// Defragments a page, and returns its items unless it is past the last.
    pub fn relocate(&mut self, page: usize, is_sparse: IsSparse) -> Option<&mut [T]> {
        let page = self.pages.get_mut(page)?;
        relocate_vec(page, is_sparse);
        Some(page)
    }
}
