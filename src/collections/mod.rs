//! Data structures, knowing nothing of keys or commands.

pub mod prefetch;
pub mod tree;
