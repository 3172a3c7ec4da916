//! The data structures behind Redis's types. They know nothing of keys, clients or commands.

pub mod address;
pub mod bitmap;
pub mod block_list;
pub mod buffer;
pub mod delta;
pub mod field_table;
pub mod geohash;
pub mod hyperloglog;
pub mod intset;
pub mod lzf;
pub mod murmur;
pub mod name_map;
pub mod packed;
pub mod polygon;
pub mod prefetch;
pub mod record;
pub mod scored_set;
pub mod simd;
pub mod sparse_array;
pub mod stream;
pub mod table;
pub mod timeline;
pub mod tree;
pub mod varint;
#[cfg(any(feature = "search", feature = "vectorset"))]
pub mod vectors;

use std::collections::HashMap;
use std::hash::Hash;

use crate::os::memory::Allocation;

/// The question that active defragmentation asks of each allocation: whether it lies in a sparsely
/// used slab. If so, a structure's `relocate` method copies it to a new allocation and frees the
/// old one.
pub type IsSparse<'a> = &'a mut dyn FnMut(Allocation) -> bool;

/// Moves a boxed slice to a new allocation, if it lies in a sparsely used slab.
pub fn relocate_slice<T>(items: &mut Box<[T]>, is_sparse: IsSparse) {
    if is_sparse(Allocation::from(&*items)) {
        let mut moved = Vec::with_capacity(items.len());
        moved.extend(std::mem::take(items));
        *items = moved.into_boxed_slice();
    }
}

/// Moves a vector's items to a new allocation of the same capacity, if they lie in a sparsely used slab.
pub fn relocate_vec<T>(items: &mut Vec<T>, is_sparse: IsSparse) {
    if is_sparse(Allocation::from(&*items)) {
        let mut moved = Vec::with_capacity(items.capacity());
        moved.append(items);
        *items = moved;
    }
}

/// Shrinks a big map that has become mostly empty.
pub fn release_spare_room<K: Hash + Eq, V>(map: &mut HashMap<K, V>) {
    if is_mostly_spare(map.len(), map.capacity()) {
        map.shrink_to(2 * map.len());
    }
}

/// Whether a table with room for `capacity` items is big, and has few enough to be worth shrinking.
pub fn is_mostly_spare(len: usize, capacity: usize) -> bool {
    capacity > 256 && len < capacity / 8
}
