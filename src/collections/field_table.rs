//! A big hash.

#[derive(Clone, Default)]
pub struct FieldTable;
