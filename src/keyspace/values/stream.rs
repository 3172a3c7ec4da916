//! Stream.

use ref_cast::RefCast;

use super::{Form, Kind, Value};
use crate::keyspace::Entry;

#[derive(RefCast)]
#[repr(transparent)]
pub struct Stream(Entry);

impl Value for Stream {
    const KIND: Kind = Kind::Stream;
    fn empty(key: &[u8]) -> Self {
        Self(Entry::new(key, Form::PackedList, &[], None))
    }
    fn into_entry(self) -> Entry {
        self.0
    }
    fn encoding(&self) -> &'static str {
        todo!()
    }
    fn is_spent(&self) -> bool {
        todo!()
    }
    fn outside_bytes(&self, _samples: usize) -> usize {
        todo!()
    }
    fn allocations(&self) -> usize {
        todo!()
    }
}
