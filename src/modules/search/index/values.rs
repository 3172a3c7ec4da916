//! The values that each document has in one field: usually one, and sometimes several.

use std::collections::BTreeMap;
use std::slice;

use super::column::Column;
use crate::modules::search::DocId;

#[derive(Default)]
pub struct Values<T> {
    firsts: Column<T>,
    /// All the values of each document that has more than one.
    several: BTreeMap<DocId, Box<[T]>>,
    several_bytes: usize,
}

impl<T: Copy + Default> Values<T> {
    #[inline]
    pub fn of(&self, doc: DocId) -> &[T] {
        if !self.several.is_empty()
            && let Some(values) = self.several.get(&doc)
        {
            return values;
        }
        self.firsts.get(doc).map_or(&[], slice::from_ref)
    }

    pub fn set(&mut self, doc: DocId, values: &[T]) {
        let bytes = |values: &[T]| size_of_val(values) + size_of::<(DocId, Box<[T]>)>();
        self.firsts.set(doc, values.first().copied());
        self.several_bytes -= self.several.remove(&doc).map_or(0, |old| bytes(&old));
        if values.len() > 1 {
            self.several.insert(doc, values.into());
            self.several_bytes += bytes(values);
        }
    }

    pub fn heap_bytes(&self) -> usize {
        self.firsts.heap_bytes() + self.several_bytes
    }
}
