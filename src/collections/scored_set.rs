//! A big sorted set.

#[derive(Clone, Default)]
pub struct ScoredSet;
