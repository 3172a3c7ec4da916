//! What flows through a pipeline, and where it comes from.

use std::ops::Range;

use super::pipeline::MAX_BYTES;
use crate::modules::search::expression::Value;

/// A property's place in a row. Names are turned into slots once, when a pipeline is built.
pub type Slot = usize;

/// One row is filled again and again, so passing rows along allocates nothing.
#[derive(Clone, Default)]
pub struct Row {
    /// The source's own number for the row's document. A group has none.
    pub origin: Option<usize>,
    values: Vec<Option<Value>>,
    /// What `LOAD *` has read, by name.
    fields: Vec<(Value, Value)>,
    /// The memory behind all the values that the row has been given.
    value_bytes: usize,
}

impl Row {
    #[inline]
    pub fn start(&mut self, origin: Option<usize>) {
        self.origin = origin;
        self.values.clear();
        self.fields.clear();
        self.value_bytes = 0;
    }

    #[inline]
    pub fn get(&self, slot: Slot) -> Option<&Value> {
        self.values.get(slot)?.as_ref()
    }

    #[inline]
    pub fn set(&mut self, slot: Slot, value: Option<Value>) {
        self.value_bytes += value.as_ref().map_or(0, Value::heap_bytes);
        if let Some(old) = self.values.get_mut(slot) {
            *old = value;
            return;
        }
        while self.values.len() < slot {
            self.values.push(None);
        }
        self.values.push(value);
    }

    pub fn slots(&self) -> &[Option<Value>] {
        &self.values
    }

    pub fn fields(&self) -> &[(Value, Value)] {
        &self.fields
    }

    pub fn add_field(&mut self, name: Value, value: Value) {
        self.value_bytes += name.heap_bytes() + value.heap_bytes();
        self.fields.push((name, value));
    }

    #[inline]
    pub fn heap_bytes(&self) -> usize {
        size_of_val(&self.values[..]) + size_of_val(&self.fields[..]) + self.value_bytes
    }

    #[inline]
    pub fn is_too_big(&self) -> bool {
        self.value_bytes > MAX_BYTES
    }
}

/// Gives a pipeline its rows, for the length of one command.
pub trait RowSource {
    /// Starts `row` anew as the next document. Returns false after the last.
    fn next(&mut self, row: &mut Row) -> bool;

    /// Does these of the pipeline's [`Load`](super::layout::Load)s for a row, until that is too big.
    fn load(&mut self, loads: Range<usize>, row: &mut Row);

    /// Whether the document of a row that has been held back is still there for this user to read.
    fn is_readable(&self, row: &Row) -> bool;

    /// Whether the query's time is up. This is asked for every row.
    fn is_late(&mut self) -> bool;
}
