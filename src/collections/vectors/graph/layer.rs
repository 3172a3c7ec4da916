//! The lists of links of one layer.

use crate::collections::IsSparse;
use crate::collections::prefetch::prefetch_slice;
use crate::collections::vectors::{Paged, Slot};

pub const NO_ROW: u32 = u32::MAX;

// The fields of a row.
const NODE: usize = 0;
const ROW_ABOVE: usize = 1;
const LINK_COUNT: usize = 2;
const LINKS: usize = 3;

/// A row for each node, without gaps. In layer 0 a node's row is its slot, and each row says which is
/// the same node's in the layer above.
#[derive(Clone)]
pub struct Layer(Paged<u32>);

impl Layer {
    pub fn new(capacity: usize) -> Self {
        Self(Paged::new(LINKS + capacity))
    }

    pub fn len(&self) -> usize {
        self.0.len()
    }

    pub fn push(&mut self, node: Slot, row_above: u32) -> u32 {
        let row = self.0.push(0);
        row[NODE] = node;
        row[ROW_ABOVE] = row_above;
        self.len() as u32 - 1
    }

    pub fn swap_remove(&mut self, row: u32) {
        self.0.swap_remove(row);
    }

    pub fn node(&self, row: u32) -> Slot {
        self.0.row(row)[NODE]
    }

    pub fn set_node(&mut self, row: u32, node: Slot) {
        self.0.row_mut(row)[NODE] = node;
    }

    #[inline]
    pub fn row_above(&self, row: u32) -> u32 {
        self.0.row(row)[ROW_ABOVE]
    }

    pub fn set_row_above(&mut self, row: u32, above: u32) {
        self.0.row_mut(row)[ROW_ABOVE] = above;
    }

    #[inline]
    pub fn links(&self, row: u32) -> &[Slot] {
        let row = self.0.row(row);
        &row[LINKS..][..row[LINK_COUNT] as usize]
    }

    #[inline]
    pub fn prefetch(&self, row: u32) {
        let row = self.0.row(row);
        prefetch_slice(&row[..row.len().min(LINKS + 32)]);
    }

    pub fn add_link(&mut self, row: u32, to: Slot) {
        let row = self.0.row_mut(row);
        row[LINKS + row[LINK_COUNT] as usize] = to;
        row[LINK_COUNT] += 1;
    }

    pub fn remove_link(&mut self, row: u32, to: Slot) {
        let last = *self.links(row).last().expect("links go both ways");
        self.redirect_link(row, to, last);
        self.0.row_mut(row)[LINK_COUNT] -= 1;
    }

    pub fn redirect_link(&mut self, row: u32, old: Slot, new: Slot) {
        let place = self.links(row).iter().position(|&it| it == old);
        self.0.row_mut(row)[LINKS + place.expect("links go both ways")] = new;
    }

    pub fn heap_bytes(&self) -> usize {
        self.0.heap_bytes()
    }

    pub fn relocate(&mut self, is_sparse: IsSparse) {
        self.0.relocate(is_sparse);
    }
}
