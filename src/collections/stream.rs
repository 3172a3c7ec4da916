//! A stream.

#[derive(Clone, Default)]
pub struct StreamLog;
