//! Data structures, knowing nothing of keys or commands.

pub mod address;
pub mod bitmap;
pub mod block_list;
pub mod buffer;
pub mod field_table;
pub mod geohash;
pub mod hyperloglog;
pub mod intset;
pub mod lzf;
pub mod packed;
pub mod polygon;
pub mod prefetch;
pub mod record;
pub mod scored_set;
pub mod simd;
pub mod stream;
pub mod table;
pub mod timeline;
pub mod tree;

use crate::os::memory::Allocation;

/// Whether an allocation lies in a page that is worth emptying. Moving it means copying it afresh.
pub type IsSparse<'a> = &'a mut dyn FnMut(Allocation) -> bool;
