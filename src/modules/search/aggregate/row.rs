//! What flows through a pipeline, and where it comes from.

use std::ops::Range;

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
    pub fields: Vec<(Value, Value)>,
}

impl Row {
    #[inline]
    pub fn start(&mut self, origin: Option<usize>) {
        self.origin = origin;
        self.values.clear();
        self.fields.clear();
    }

    #[inline]
    pub fn get(&self, slot: Slot) -> Option<&Value> {
        self.values.get(slot)?.as_ref()
    }

    #[inline]
    pub fn set(&mut self, slot: Slot, value: Option<Value>) {
        if let Some(old) = self.values.get_mut(slot) {
            *old = value;
            return;
        }
        while self.values.len() < slot {
            self.values.push(None);
        }
        self.values.push(value);
    }

    pub fn heap_bytes(&self) -> usize {
        let values = self.values.iter().flatten().map(Value::heap_bytes);
        let fields = self
            .fields
            .iter()
            .map(|it| it.0.heap_bytes() + it.1.heap_bytes());
        size_of_val(&self.values[..])
            + size_of_val(&self.fields[..])
            + values.chain(fields).sum::<usize>()
    }
}

/// Gives a pipeline its rows, for the length of one command.
pub trait RowSource {
    /// Starts `row` anew as the next document. Returns false after the last.
    fn next(&mut self, row: &mut Row) -> bool;

    /// Does these of the pipeline's [`Load`](super::layout::Load)s for a row.
    fn load(&mut self, loads: Range<usize>, row: &mut Row);

    /// Whether the document of a row that has been held back is still there for this user to read.
    fn is_readable(&self, row: &Row) -> bool;

    /// Whether the query's time is up. This is asked for every row.
    fn is_late(&mut self) -> bool;
}
